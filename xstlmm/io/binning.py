"""What one variable's readings give in each bin of time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.io.axis import TimeAxis
from xstlmm.io.reductions import CELL_METHODS, combine, extreme, implied
from xstlmm.stations.clock import show_time
from xstlmm.wording import agreeing, counted

_ALMOST_A_DAY, _LONGEST_DAY = 86_000, 90_000
_LONGER = 1.9
"""The ratio from which two periods are of different kinds; months are not."""


@dataclass(frozen=True, eq=False)
class TimedValues:
    """The `values` of one variable at some `rows` of the readings, and their periods if all are known."""

    name: str
    rows: np.ndarray
    values: np.ndarray
    period: np.ndarray | None = None

    def at(self, kept: np.ndarray) -> "TimedValues":
        """Some of the readings, by a mask or by their places."""
        period = None if self.period is None else self.period[kept]
        return TimedValues(self.name, self.rows[kept], self.values[kept], period)


def usual_method(series: TimedValues, attrs: dict[str, Any], axis: TimeAxis, declared: bool) -> str:
    """How a variable's readings fill a bin, with a warning where that is in doubt.

    An extreme that its archive has `declared` raises no doubt.
    """
    assert axis.widths is not None
    name = series.name
    how, sure = implied(name, attrs)
    named = None if declared or "cell_methods" in attrs or how != "mean" else extreme(name)
    if not series.rows.size or (sure and how in ("mean", "sum") and not named):
        return how
    step = np.median(axis.rhythm(series.rows)[0])
    if not step < 0.75 * axis.widths.min():
        return how
    if not sure:
        warn(
            f"{name!r} was summed in each bin, because its name is that of an amount. "
            f"Confirm that with how={{{name!r}: 'sum'}}, or if it is none pass how={{{name!r}: 'mean'}}."
        )
    elif named and step < 0.75 * _ALMOST_A_DAY:
        warn(
            f"{name!r} was averaged in each bin, though its name is that of a {CELL_METHODS[named]}. Confirm that "
            f"with how={{{name!r}: 'mean'}}, or for each bin's {CELL_METHODS[named]} pass how={{{name!r}: {named!r}}}."
        )
    elif not named and step > _ALMOST_A_DAY:
        warn(
            f"{name!r} is a {CELL_METHODS[how]}, so each bin holds its {CELL_METHODS[how]}. Confirm that "
            f"with how={{{name!r}: {how!r}}}, or for the mean of the readings pass how={{{name!r}: 'mean'}}."
        )
    return how


def longer_than_days(axis: TimeAxis) -> bool:
    """Whether the bins hold several days."""
    return axis.widths is not None and axis.widths.max() > _LONGEST_DAY


def without_overlaps(series: TimedValues, axis: TimeAxis, summed: bool) -> TimedValues:
    """The readings without those that cover the same time twice, as a day's total does beside its hours.

    In a bin with such readings, the periods of one length count: those that cover most of it. For a sum they
    must also follow one another. Without bins the shorter periods count, and a mix of lengths draws a warning.
    """
    if series.period is None or not series.rows.size:
        return series
    length = np.abs(series.period)
    mixed = length.max() >= _LONGER * length.min()
    if not (mixed or summed):
        return series
    station = axis.station[series.rows]
    start = axis.elapsed[axis.moment[series.rows]] + np.minimum(series.period, 0)
    if axis.widths is None:
        series = _without_longer(series, station, start, axis)
        _check_lengths(series, axis)
        return series
    rows = pd.DataFrame({"cell": axis.cells(series.rows), "start": start, "length": length})
    rows["phase"] = start % length if summed else 0
    periods = rows.drop_duplicates().sort_values(["cell", "start"])
    earlier = (periods.start + periods.length).groupby(periods.cell).cummax().groupby(periods.cell).shift()
    crowded = periods.cell[earlier - periods.start > 0.2 * length.min()]
    kinds = ["cell", "length", "phase"]
    covered = periods[periods.cell.isin(crowded)].groupby(kinds)["length"].sum()
    best = covered.groupby(level="cell").idxmax()
    return series.at(
        (~rows.cell.isin(crowded)).to_numpy() | pd.MultiIndex.from_frame(rows[kinds]).isin(best.tolist())
    )


def _without_longer(
    series: TimedValues, station: np.ndarray, start: np.ndarray, axis: TimeAxis
) -> TimedValues:
    assert series.period is not None
    length = np.abs(series.period)
    start = start - start.min() + station * 2 * (np.ptp(start) + length.max())  # one station after another
    doubled = np.zeros(len(start), bool)
    lengths = np.unique(length)
    for own in lengths[1:] if len(lengths) <= 10 else ():
        middles = np.sort((start + length / 2)[_LONGER * length <= own])
        rows = length == own
        doubled[rows] = np.searchsorted(middles, start[rows] + own) > np.searchsorted(middles, start[rows])
    if doubled.any():
        at = int(doubled.argmax())
        warn(
            f"{counted(doubled.sum(), 'value(s)')} of {series.name!r}, such as that of {length[at] / 3600:g} h at "
            f"{show_time(axis.moments[axis.moment[series.rows[at]]])}, "
            f"{agreeing(doubled.sum(), '(covers|cover) shorter periods of the same station and (was|were)')} left "
            "out. To use whichever periods fill a day best, pass freq='1D'."
        )
    return series.at(~doubled)


def _check_lengths(series: TimedValues, axis: TimeAxis) -> None:
    """Warn of a few distinct lengths. Many are irregular samples, and a rare extra hour is a change of clocks."""
    assert series.period is not None
    lengths, first, counts = np.unique(np.abs(series.period), return_index=True, return_counts=True)
    usual = lengths[counts.argmax()]
    odd = np.maximum(lengths / usual, usual / lengths) >= _LONGER
    odd &= (abs(lengths - usual) != 3600) | (counts > 0.01 * counts.sum())
    if odd.any() and len(lengths) <= 4:
        at = odd.argmax()
        when = show_time(axis.moments[axis.moment[series.rows[first[at]]]])
        warn(
            f"{series.name!r} mixes values of {usual / 3600:g} h with {counted(counts[at], 'value(s)')} of "
            f"{lengths[at] / 3600:g} h, such as that at {when}. "
            "Totals and extremes of different periods do not compare. Put them into common bins, as with freq='1D'."
        )


def binned(
    series: TimedValues, axis: TimeAxis, how: str, turn: float | None, *, placed: bool, keep: bool
) -> TimedValues:
    """One value for each bin of each station, at the row of its first reading.

    A sum that lacks readings is NaN, unless told to `keep` it; so is an extreme that lacks some of its periods.
    """
    series = series.at(np.argsort(axis.moment[series.rows], kind="stable"))
    cells = axis.cells(series.rows) if placed else axis.step[series.rows]
    values, _, counts = combine(series.values, cells, how, turn)
    result = TimedValues(series.name, combine(series.rows, cells, "first", None)[0], values)
    if not (placed and len(values)):
        return result
    assert axis.widths is not None
    widths = axis.widths[axis.step[result.rows]]
    period = series.period
    if period is not None and period.max() <= _LONGEST_DAY and len(np.unique(period)) <= 6:
        covered, unit = (combine(period, cells, each, None)[0] for each in ("sum", "min"))
        if how == "mean" and not turn and period.max() >= _LONGER * period.min():
            return replace(result, values=combine(series.values * period, cells, "sum", None)[0] / covered)
        checked = np.full(len(values), how == "sum") | ((how in ("min", "max")) & (unit >= 6 * 3600))
        checked &= how == "sum" or not longer_than_days(axis)
    elif how == "sum":
        unit, checked = (each[axis.station[result.rows]] for each in axis.rhythm(series.rows))
        covered = counts * unit
    else:
        return result
    short = checked & (covered + 0.5 * unit < widths)
    if not short.any():
        return result
    at = int(short.argmax())
    name, kind = series.name, "sum" if how == "sum" else "extreme"
    warn(
        f"{short.sum():,} of {counted(len(values), f'{kind}(s)')} of {name!r} "
        f"{agreeing(short.sum(), '(is|are)')} incomplete: one from {show_time(axis.times[axis.step[result.rows[at]]])} "
        f"has {covered[at] / unit[at]:.0f} of {widths[at] / unit[at]:.0f} readings. "
        + (
            f"Such partial {kind}s are left missing. To keep them, pass how={{{name!r}: {how!r}}}."
            if not keep
            else "Such sums are kept, and are too low unless an absent reading means zero. To avoid them, fill the "
            "gaps before adding up."
            if how == "sum"
            else "Such extremes are kept, and may miss the true one."
        )
    )
    return result if keep else replace(result, values=np.where(short, np.nan, values))
