"""The step of a time axis, and the times that the axis would have without its holes or beyond its ends."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import SizeError
from xstlmm.stations.clock import DAY, in_utc, ticks, wall_clock
from xstlmm.stations.network import Network
from xstlmm.stations.values import PERIOD, RANGES

MONTH = 30.436875 * DAY
_MOST = 20_000_000
_UNITS = {"D": DAY, "h": DAY // 24, "min": 60_000_000, "s": 1_000_000}


@dataclass(frozen=True)
class Step:
    """So many calendar ``months``, or else a fixed ``length``: in microseconds, or in the unit of numeric times.

    Steps of a day or more follow the wall clock of the time ``zone``.
    """

    length: float = 0
    months: int = 0
    zone: str | None = None

    @classmethod
    def of(cls, labels: np.ndarray, zone: str | None = None) -> "Step | None":
        """The step of increasing labels: one that most of them keep, and of which all others are multiples."""
        local = wall_clock(labels, zone)
        gaps = np.diff(ticks(local))
        if not gaps.size:
            return None
        if labels.dtype.kind in "MO" and gaps.min() >= 28 * DAY:
            months, days = _months_and_days(local)
            steady = np.ptp(days) <= 3 and (np.ptp(gaps) > 0 or gaps[0] % (7 * DAY) > 0)
            if steady and (count := _common(np.diff(months))):
                return cls(months=int(count), zone=zone)
        if zone and (gaps % DAY).any():
            gaps = np.diff(ticks(labels))
        length = _common(gaps)
        return cls(length, zone=zone) if length else None

    @property
    def size(self) -> float:
        """The mean length."""
        return self.length or self.months * MONTH

    def as_freq(self, numeric: bool) -> str:
        """As a user would type it."""
        if self.months or numeric:
            return f"'{self.months}MS'" if self.months else f"{self.length:.10g}"
        name = next((name for name, unit in _UNITS.items() if not self.length % unit), "s")
        return f"'{self.length / _UNITS[name]:.10g}{name}'"

    def labels(self, anchors: np.ndarray, start: float, stop: float) -> np.ndarray:
        """The labels a whole number of steps from the first anchor, between two `ticks`, inclusive."""
        origin = ticks(anchors[:1])[0]
        first, last = (start - origin) // self.size - 1, (stop - origin) // self.size + 2
        if last - first > _MOST:
            raise SizeError(f"That makes {last - first:,.0f} times. Give a longer step or a shorter period.")
        counts = np.arange(int(first), int(last) + 1)
        zone = self.zone if self.size >= DAY else None
        local = wall_clock(anchors, zone)
        if self.months:
            found = _months_on(local, counts * self.months)
        elif anchors.dtype.kind in "fiu":
            found = local[0] + counts * (int(self.length) if self.length % 1 == 0 else self.length)
        else:
            shifts = (counts * int(self.length)).astype("m8[us]")
            found = local[0] + (shifts.astype(object) if anchors.dtype.kind == "O" else shifts)
        found = in_utc(found, zone)
        return found[(start <= ticks(found)) & (ticks(found) <= stop)]

    def apart(self, steps: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The steps that have none of the increasing labels within half a step."""
        have, wanted = ticks(labels), ticks(steps)
        after = np.searchsorted(have, wanted).clip(1, len(have) - 1)
        return steps[np.minimum(abs(have[after] - wanted), abs(wanted - have[after - 1])) > self.size / 2]

    def lacking(self, labels: np.ndarray) -> np.ndarray:
        """The steps that increasing labels skip."""
        return self.apart(self.labels(labels, *ticks(labels[[0, -1]])), labels)


def at_times(network: Network, ds: xr.Dataset, labels: np.ndarray) -> xr.Dataset:
    """A network's plain data on other time labels, and missing at those that it lacks."""
    name, dim, order = network.layout.time, network.layout.time_dim, network.frame.order
    rows = pd.Index(ticks(network.time_labels)).get_indexer(ticks(labels))
    known = xr.Variable(dim, rows >= 0)
    moved = {
        key: variable.isel({dim: rows if order is None else order[rows]}).where(
            known, *([variable.dtype.type()] if variable.dtype.kind in "US" else [])
        )
        for key in ds.variables
        if key not in (name, dim) and dim in (variable := ds.variables[key]).dims
    }
    moved = {key: xr.Variable(new.dims, new.data, ds.variables[key].attrs) for key, new in moved.items()}
    stale = {*RANGES, *(() if network.numeric_time else ("units", "calendar"))}
    attrs = {key: value for key, value in ds.variables[name].attrs.items() if key not in stale}
    if PERIOD in attrs:
        periods = pd.DatetimeIndex(labels).to_period(attrs[PERIOD])
        labels, attrs = (np.array(periods.astype(str), str), attrs) if periods.is_unique else (labels, {})
    coords = {key: moved.pop(key) for key in ds.coords if key in moved}
    return ds.drop_dims(dim).assign_coords({name: (dim, labels, attrs), **coords}).assign(moved)


def _common(gaps: np.ndarray) -> float:
    """The median gap, if none is shorter and all are multiples of it; else 0."""
    step = np.sort(gaps)[(len(gaps) - 1) // 2].item()
    ratio = gaps / step if step > 0 else np.zeros(1)
    return step if (np.abs(ratio - np.rint(ratio)) < 1e-3).all() and ratio.min() > 0.5 else 0


def _months_and_days(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dates: Any = pd.DatetimeIndex(labels) if labels.dtype.kind == "M" else labels
    months, days = np.array([(12 * date.year + date.month - 1, date.day) for date in dates]).T
    return months, days


def _length(date: Any) -> int:
    return date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth


def _months_on(anchors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first anchor so many months on. It stays at the end of the month if all anchors are there."""
    months, days = _months_and_days(anchors)
    day = days.max() if days.min() >= 28 else days[0]
    first = pd.Timestamp(anchors[0]) if anchors.dtype.kind == "M" else anchors[0]
    starts = (first.replace(year=n // 12, month=n % 12 + 1, day=1) for n in (months[0] + counts).tolist())
    dates = [start + datetime.timedelta(days=int(min(day, _length(start))) - 1) for start in starts]
    return np.array(dates, "M8[us]" if anchors.dtype.kind == "M" else object)
