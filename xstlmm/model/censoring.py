"""From ``bounds=``, ``detection_limit=`` and ``robust=`` to the engine's data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.likelihood.marginal import tail_variance
from xstlmm.engine.observation.bounded import bounded
from xstlmm.engine.observation.models import Censored, StudentT
from xstlmm.engine.observation.transforms import POWER, transform_for
from xstlmm.errors import DataError, FormulaError, ModelError
from xstlmm.stations.formula.rank import check_rank
from xstlmm.stations.panel import Panel
from xstlmm.stations.values import is_real
from xstlmm.wording import counted

Bounds = tuple[float | None, float | None]
_SINGLE = float(np.finfo(np.float32).eps)
"""A value is at a limit if they agree in single precision, in which many files hold them."""
_FARTHEST = 1e8
"""A robust fit takes a value for no more than so many typical deviations off. It has no weight there already."""


def checked_bounds(given: Any) -> Bounds | None:
    """The option as plain data; None if it bounds nothing."""
    if given is None:
        return None
    pair = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
    if len(pair) == 2 and all(value is None or is_real(value) for value in pair):
        low, high = (
            open_ if value is None else float(value)
            for value, open_ in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            found = (low if np.isfinite(low) else None, high if np.isfinite(high) else None)
            return None if found == (None, None) else found
    raise ModelError(
        f"bounds={given!r} will not do. Give (low, high) with low below high; either may be None, as in (0, None)."
    )


def checked_limit(given: Any) -> float | str | None:
    """The option as plain data."""
    if given is None or isinstance(given, str):
        return given
    if not (is_real(given) and np.isfinite(given)):
        shown = type(given).__name__ if np.ndim(given) else repr(given)
        raise ModelError(
            f"detection_limit={shown} will not do. Give a number, or put the limits in the Dataset and give their name."
        )
    return float(given)


@dataclass(frozen=True, eq=False)
class Limits:
    """A panel's bounds, and each used value's ``detection`` limit, which is -∞ if it has none."""

    panel: Panel
    low: float
    high: float
    detection: Array

    @classmethod
    def of(cls, panel: Panel, bounds: Bounds | None, limit: float | str | None) -> "Limits":
        """From the options."""
        low, high = bounds or (None, None)
        if isinstance(limit, str):
            given = panel.network.read(panel.data[limit])
        else:
            given = np.array(np.nan if limit is None else limit)
        if given.dtype.kind not in "iuf":
            raise DataError(f"detection_limit={limit!r} names a variable that holds no numbers.")
        detection = np.broadcast_to(given, panel.used.shape)[panel.used].astype(float)
        detection[np.isnan(detection)] = -np.inf
        return cls(panel, -np.inf if low is None else low, np.inf if high is None else high, detection)

    def _refuse(self, wrong: Array, values: Array, fault: str, cure: str) -> None:
        if wrong.any():
            panel = self.panel
            first = wrong.argmax()
            time, station = (index[first] for index in np.nonzero(panel.used))
            raise DataError(
                f"{panel.response!r} has {counted(wrong.sum(), fault)}, such as {values[first]:.7g} at "
                f"{panel.network.place_and_time(station, time)}. {cure}"
            )

    def censored(self) -> tuple[Array, Array]:
        """The values with each censored one at its limit, and the side of it on which they lie."""
        y = self.panel.y[self.panel.used]
        low = self.low
        high = self.high
        slack = _SINGLE * np.abs(y)
        self._refuse(
            (y + slack < low) | (y - slack > high),
            y,
            f"value(s) outside the bounds ({low:g}, {high:g})",
            "Mask them with .where(), move them onto the bound with .clip(), or widen bounds=.",
        )
        cure = "Give finite limits below the upper bound, and NaN where there is none."
        self._refuse(self.detection >= high, self.detection, f"detection limit(s) of {high:g} or more", cure)
        floor = np.maximum(self.detection, low)
        side = (y + slack >= high).astype(np.int8) - (y - slack <= floor)
        return np.select([side < 0, side > 0], [floor, high], y), side


def _require_exact(panel: Panel, y: Array, side: Array) -> None:
    """Limits alone can tell neither a spread nor a coefficient, which would run off to infinity."""
    exact = side == 0
    name = repr(panel.response)
    if len(np.unique(y[exact])) < 2 or exact.sum() <= len(panel.columns):
        share = f"all {len(y):,}" if not exact.any() else f"{len(y) - exact.sum():,} of its {len(y):,}"
        raise DataError(
            f"{name} is censored in {share} values, at limits such as {y[~exact][0]:g}, which leaves too little to "
            "fit. Check bounds= and detection_limit=, or fit a longer period."
        )
    try:
        check_rank(panel.design, panel.X[panel.used][exact])
    except FormulaError as error:
        raise DataError(
            f"The uncensored values of {name} do not determine the formula, as when all values of one level are "
            f"censored. Merge that level with another, or leave its values out. {error}"
        ) from None


def with_readings(
    data: ModelData, limits: Limits, transform: str | None, fixed: Values, *, robust: bool
) -> ModelData:
    """The data with their transform and bounds; and with the observation model of any censored or robust fit."""
    y, side = limits.censored()
    if side.any():
        _require_exact(limits.panel, y, side)
    if robust:
        middle = np.median(y)
        reach = _FARTHEST * np.median(np.abs(y - middle)[y != middle])
        y = np.clip(y, middle - reach, middle + reach)
    inner = transform_for(transform, y, repr(limits.panel.response), fixed, side != 0)
    data = replace(data, source=InMemory(y, data.X), transform=bounded(inner, limits.low, limits.high))
    model = StudentT(tail_variance(data, side == 0, {POWER: 0.5}), side == 0) if robust else data.observation
    return replace(data, observation=Censored(side, model) if side.any() else model).withholding(False)
