"""What is asked of a predictive distribution, and the stack of arrays that answers it."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.predict.kriging import KINDS
from xstlmm.engine.predict.marginals import Distribution, Marginals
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

    def beyond_moments(self, distribution: Distribution) -> list[Array]:
        """The stack without its first two."""
        return [*map(distribution.quantile, self._probabilities), *map(distribution.exceedance, self.exceed)]

    def predicted(self, marginals: Marginals) -> list[Array]:
        """The stack."""
        return [*marginals.moments, *self.beyond_moments(marginals)]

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
