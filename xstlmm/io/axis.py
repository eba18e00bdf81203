"""The one time axis of readings that each have a time of their own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.io.bins import bin_starts, parse_freq
from xstlmm.io.readings import Readings
from xstlmm.io.zones import offsets
from xstlmm.stations.clock import show_time

_DAY = 86_400
_EARLY = 600
"""The most seconds by which a stamp may come before the time that it stands for."""
_CLOSE = 1 / 6
"""The share of a station's step within which two stamps stand for one time."""
_WIDTHS = {"1min": 60, "5min": 300, "10min": 600, "15min": 900, "30min": 1800, "1h": 3600, "3h": 10_800}
_WIDTHS |= {"6h": 21_600, "12h": 43_200, "1D": _DAY, "W": 7 * _DAY, "MS": 30 * _DAY, "YS": 365 * _DAY}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Where N readings lie in time.

    Attributes
    ----------
    moments, moment : ndarray
        The sorted distinct times in UTC, and the (N,) places in them.
    times, step : ndarray
        The axis, and the (N,) places in it. Without bins these are `moments` and `moment`.
    widths : ndarray or None
        The seconds in each bin.
    """

    station: np.ndarray
    moments: np.ndarray
    moment: np.ndarray
    times: np.ndarray
    step: np.ndarray
    widths: np.ndarray | None = None

    @classmethod
    def of(cls, readings: Readings, freq: str | None) -> "TimeAxis":
        """The times that occur, or their bins. Bins of whole days follow the local clock."""
        local = readings.time
        station = readings.station.astype(int, copy=False)
        shift = None if readings.zone is None else offsets(readings.zone, local, station, readings.longitudes)
        moment, moments = pd.factorize(local if shift is None else local - shift, sort=True)
        exact = cls(station, moments, moment, moments, moment)
        if not freq:
            exact._check_stagger()
            if shift is not None:
                _check_local_days(local, shift)
            return exact
        daily = shift is not None and parse_freq(freq)[0] % _DAY == 0
        stamp, stamps = pd.factorize(local, sort=True) if daily else (moment, moments)
        edges = np.concatenate([bin_starts(stamps, freq), bin_starts(stamps, freq, later=1)])
        since, until = (np.abs(_seconds(edge, stamps)) for edge in np.split(edges, 2))
        edge = stamp + len(stamps) * exact._early(since[stamp], until[stamp])
        used = np.bincount(edge, minlength=len(edges)) > 0
        bins, times = pd.factorize(edges[used], sort=True)
        step = bins[(np.cumsum(used) - 1)[edge]]
        widths = _seconds(bin_starts(times, freq, later=1), times)
        if daily and shift is not None:  # summer time begins with a day of 23 hours
            spread = pd.Series(shift.astype(float)).groupby(step).agg(["min", "max"])
            widths -= np.minimum(spread["max"] - spread["min"], 3600).to_numpy()
        return cls(station, moments, moment, times, step, widths)

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The seconds from the first moment to each."""
        return _seconds(self.moments, self.moments[:1])

    def cells(self, rows: np.ndarray) -> np.ndarray:
        """The flat places of some readings in an array on (station, time)."""
        return self.station[rows] * len(self.times) + self.step[rows]

    def rhythm(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Each station's usual seconds between some readings, and whether half of its steps are that long."""
        cells = np.sort(self.station[rows] * len(self.moments) + self.moment[rows])
        station, moment = np.divmod(cells, len(self.moments))
        follows = (np.diff(station) == 0) & (np.diff(moment) > 0)
        steps = pd.Series(np.diff(self.elapsed[moment])[follows])
        owners = station[1:][follows]
        every = range(self.station.max() + 1)
        usual = steps.groupby(owners).quantile(0.5, "lower").reindex(every).fillna(steps.median()).to_numpy()
        kept = (np.abs(steps / usual[owners] - 1) <= _CLOSE).groupby(owners).mean().reindex(every)
        return usual, ~(kept < 0.5).to_numpy()

    def _early(self, since: np.ndarray, until: np.ndarray) -> np.ndarray:
        """The readings stamped just before a bin, in a network whose others are stamped at its start."""
        early = until <= _EARLY
        if early.any():
            room = np.minimum(_CLOSE * self.rhythm()[0], _EARLY)[self.station]
            early = (until <= room) & (until < since)
            early &= (since <= room).sum() >= 0.05 * early.sum()
        return early

    def _check_stagger(self) -> None:
        """Warn if stamps that differ a little make several times of one."""
        if self.moments.dtype.kind not in "MO" or len(self.moments) < 4:
            return
        gaps = np.diff(self.elapsed)
        if gaps.min() > _CLOSE * gaps.max() or len(self.station) > 0.7 * len(gaps) * (self.station.max() + 1):
            return
        usual = self.rhythm(np.flatnonzero(self.station % (self.station.max() // 200 + 1) == 0))[0]
        step = np.quantile(usual, 0.1)
        apart = gaps > _CLOSE * step
        if 1 < apart.sum() + 1 <= 0.9 * len(self.moments):
            at = int(apart.argmin())
            freq = min(_WIDTHS, key=lambda freq: abs(np.log(_WIDTHS[freq] / step)))
            warn(
                f"Stamps such as {show_time(self.moments[at])} and {show_time(self.moments[at + 1])} differ a "
                f"little, which makes {len(self.moments):,} times of about {apart.sum() + 1:,}, with gaps at "
                f"every station. To align them, pass freq={freq!r}."
            )


def _seconds(times: np.ndarray, origins: np.ndarray) -> np.ndarray:
    return (times - origins).astype("m8[us]") / np.timedelta64(1, "s")


def _check_local_days(local: np.ndarray, shift: np.ndarray) -> None:
    """Warn if dates, written as local midnight, fall on the day before in UTC."""
    if (shift > np.timedelta64(0)).any() and (local == local.astype("M8[D]")).all():
        row = int(shift.argmax())
        warn(
            f"Every time is local midnight, and in UTC {show_time(local[row])} became "
            f"{show_time(local[row] - shift[row])}. To keep the local days, pass freq='1D'."
        )
