"""The periods that the rows of a table cover, and the time by which a row is binned."""

import numpy as np

from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.dates import from_seconds
from xstlmm.io.tables.header import LOGGER
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.times import marks_ends, other_end, read_time
from xstlmm.io.tables.vocabulary import PERIOD_HOURS, START_WORDS, words
from xstlmm.io.zones import Stamps, zone_seconds


def read_periods(
    table: Table, clock: list[str], stamps: Stamps, options: ReadOptions, *, ending: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """The times and the periods of rows, as `Readings` holds them. To be binned, a period counts from its start.

    The times are known to be the ends of periods if the table is `ending`.
    """
    time = stamps.time
    if time.dtype.kind != "M":
        return time, None
    period = None
    if other := other_end(table, clock):
        own, partner = (_instants(each) for each in (stamps, read_time(table, other, options)))
        period = np.round((partner - own) / np.timedelta64(1, "s"))
        period += np.sign(period) * np.select([abs(period) % 60 == 59, abs(period) % 3600 == 3540], [1, 60])
        period[period == 0] = np.nan
    elif counts := table.named(PERIOD_HOURS):
        hours = Numerals(table, options).read(counts[0])[0]
        period = np.where(hours > 0, hours, np.nan) * (3600 if START_WORDS & set(words(clock[0])) else -3600)
    logged = (
        bool(table.preamble) and LOGGER in table.preamble[0][:6]
    )  # Campbell's loggers stamp an interval's end
    closing = options.freq and (marks_ends(table, clock) or (period is not None and (period < 0).any()))
    if options.freq and (ending or logged or (closing and (time != time.astype("M8[D]")).any())):
        return from_starts(time, period)
    return time, period


def from_starts(ends: np.ndarray, period: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The starts and lengths of periods that are stamped at their ends.

    One of unknown length is taken to last for the shortest step between the stamps, and an hour at most.
    """
    step = np.append(np.diff(np.unique(ends)), np.timedelta64(1, "h")).min()
    if period is None:
        return ends - step, None
    return np.where(np.isnan(period), ends - step, _closed(ends) - from_seconds(abs(period))), abs(period)


def _closed(ends: np.ndarray) -> np.ndarray:
    """The ends of periods, with 23:59 as the midnight that it stands for."""
    midnight = (ends + np.timedelta64(1, "m")).astype("M8[D]")
    return np.maximum(ends, midnight)


def _instants(stamps: Stamps) -> np.ndarray:
    if stamps.zone is None:
        return stamps.time
    offsets = np.nan_to_num([zone_seconds(name) for name in stamps.zone.categories])
    return stamps.time - from_seconds(offsets[stamps.zone.codes])
