"""What is asked of a predictive distribution, and the stack of arrays that answers it."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.neighbourhood import Conditioned
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.predict.kriging import KINDS
from xstlmm.errors import ModelError, require_one_of
from xstlmm.stations.targets.outputs import result_dataset


def _levels(option: str, given: Any, lowest: float, highest: float, rule: str) -> tuple[float, ...]:
    if given is None:
        return ()
    try:
        levels = np.atleast_1d(given)
    except ValueError:
        levels = np.empty(0)
    if (
        levels.dtype.kind not in "iuf"
        or levels.ndim > 1
        or not 0 < len(np.unique(levels)) == len(levels)
        or not ((lowest < levels) & (levels < highest)).all()
    ):
        raise ModelError(f"{option}={given!r} will not do. Give one or more distinct {rule}.")
    return tuple(levels.astype(float).tolist())


def _exceedance(
    transform: Transform, values: Values, mean: Array, variance: Array, threshold: float
) -> Array:
    """The chance of y above the threshold. A point mass at the threshold is not above it."""
    lowest, highest = transform.inverse(np.array([-np.inf, np.inf]), values)
    if not lowest <= threshold < highest:
        return 0 * mean + float(threshold < lowest)
    with np.errstate(divide="ignore"):
        gap = mean - transform.forward(np.array(threshold), values)
    return np.where(
        variance > 0, special.ndtr(gap / np.sqrt(np.maximum(variance, 1e-200))), np.heaviside(gap, 0)
    )


@dataclass(frozen=True)
class Request:
    """Its stack is the mean, the variance, any interval's two ends, the quantiles and the chances of exceeding."""

    kind: str = "observation"
    interval: float | None = None
    quantiles: tuple[float, ...] = ()
    exceed: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, kind: str = "observation", interval: Any = None, quantiles: Any = None, exceed: Any = None
    ) -> "Request":
        """From the user's values, checked."""
        require_one_of("kind", kind, KINDS)
        if interval is not None and not (isinstance(interval, numbers.Real) and 0 < float(interval) < 1):
            raise ModelError(
                f"interval={interval!r} will not do. Give a probability between 0 and 1, such as 0.95."
            )
        return cls(
            kind,
            None if interval is None else float(interval),
            _levels("quantiles", quantiles, 0, 1, "probabilities between 0 and 1, such as [0.5, 0.9]"),
            _levels("exceed", exceed, -np.inf, np.inf, "finite values of the response, such as [0, 20]"),
        )

    @property
    def _probabilities(self) -> list[float]:
        ends = () if self.interval is None else ((1 - self.interval) / 2, (1 + self.interval) / 2)
        return [*ends, *self.quantiles]

    @property
    def size(self) -> int:
        """The height of the stack."""
        return 2 + len(self._probabilities) + len(self.exceed)

    def beyond_moments(
        self, transform: Transform, values: Values, mean: Array, variance: Array
    ) -> list[Array]:
        """The stack without its first two, from the mean and variance on the modelled scale."""
        return [
            *(transform.quantile(mean, variance, level, values) for level in self._probabilities),
            *(_exceedance(transform, values, mean, variance, threshold) for threshold in self.exceed),
        ]

    def predicted(self, posterior: Conditioned, mean: Array, variance: Array) -> list[Array]:
        """The stack, from the mean and variance on the modelled scale."""
        transform, values = posterior.data.transform, posterior.values
        moments = transform.moments(mean, variance, values)
        return [*moments, *self.beyond_moments(transform, values, mean, variance)]

    def measured(self, y: Array) -> list[Array]:
        """The stack for values that are known. One that equals a threshold in single precision is not above it."""
        single = y.astype(np.float32)
        above = (
            np.heaviside(y - threshold, 0) * ((single != y) | (single != np.float32(threshold)))
            for threshold in self.exceed
        )
        return [y, 0 * np.abs(y), *[y] * len(self._probabilities), *above]

    def labelled(
        self, response: str, attrs: Mapping[Any, Any], stack: Sequence[xr.DataArray], kind: str | None = None
    ) -> xr.Dataset:
        """The Dataset of a stack. ``kind`` describes the mean, if the request's own does not."""
        plain = self.size - len(self.quantiles) - len(self.exceed)
        return result_dataset(
            response,
            attrs,
            *stack[:plain],
            level=self.interval,
            kind=kind or self.kind,
            quantiles=dict(zip(self.quantiles, stack[plain:], strict=False)),
            chances=dict(zip(self.exceed, stack[plain + len(self.quantiles) :], strict=True)),
        )
