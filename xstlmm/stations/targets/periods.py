"""What ``time=`` means: instants, or every step of a year, a month, a day or an hour that is given as text."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import warn, warning_once
from xstlmm.stations.clock import (
    DAY,
    DURATIONS,
    NUMBERS,
    Clock,
    in_utc,
    show_time,
    ticks,
    time_labels,
    wall_clock,
)
from xstlmm.stations.steps import Step
from xstlmm.stations.values import ZONE, time_marks

_PERIOD = re.compile(r"(\d{4})(?:-?(Q[1-4])|-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?))?)?)?")
_ZONED = re.compile(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$")


@warning_once()
def requested_times(time: Any, clock: Clock, axis: np.ndarray) -> np.ndarray:
    """The labels that ``time=`` stands for. A period has the times of `axis`, continued at its step if need be.

    As in xarray, a list holds instants.
    """
    if isinstance(time, xr.DataArray) and ZONE in time_marks(time.variable):
        return clock.adopt(time_labels(time.variable, "time="), "time=")
    labels = clock.adopt(time, "time=")
    if clock.calendar in (NUMBERS, DURATIONS):
        return labels
    given = np.ravel(np.asarray(time))
    # Text and whole days are read by the local clock. Other times without a zone are UTC, as xarray gives them.
    local = [isinstance(item, str | pd.Period) or type(item) is datetime.date for item in given]
    from_data = (
        isinstance(time, np.ndarray | np.generic | xr.DataArray) and np.isin(ticks(labels), ticks(axis)).all()
    )
    if not (any(local) or from_data or getattr(given[0], "tzinfo", None)):
        warn_if_naive(labels, clock, "time=")
    if not any(local):
        return labels
    axis = np.unique(axis)
    step = Step.of(axis, clock.zone)
    found = []
    for item, label, by_clock in zip(given, labels[:, None], local, strict=True):
        start = in_utc(label, clock.zone) if by_clock and not _ZONED.search(str(item)) else label
        end = _end(item, label, clock)
        inside = start[:0] if end is None else _within(axis, step, ticks(start)[0], ticks(end)[0] - 1)
        brief = end is None or ticks(end)[0] - ticks(start)[0] < 2 * DAY
        if (len(given) > 1 and len(inside) > 1) or not (brief or len(inside) or step):
            warn(
                f"time= holds {str(item)!r}, which is taken as its first instant, {show_time(label[0])}, not as the "
                "whole period. For more, list the times, as from ds.time.sel(time=...).",
                topic="period",
            )
            inside = start
        found.append(inside if len(inside) else start)
    return np.concatenate(found)


def _end(item: Any, start: np.ndarray, clock: Clock) -> np.ndarray | None:
    """The first instant after the period that an item names, if it names one."""
    if isinstance(item, pd.Period):
        end = clock.adopt((item + 1).start_time, "time=")
    elif isinstance(item, str) and (match := _PERIOD.fullmatch(item.strip())):
        _, quarter, month, day, hour = match.groups()
        span = Step(DAY // 24 if hour else DAY) if day else Step(months=1 if month else 3 if quarter else 12)
        end = span.labels(start, ticks(start)[0] + 1, ticks(start)[0] + 1.5 * span.size)
    else:
        return None
    return in_utc(end, clock.zone)


def _within(axis: np.ndarray, step: Step | None, start: float, stop: float) -> np.ndarray:
    own = axis[(start <= ticks(axis)) & (ticks(axis) <= stop)]
    if step is None:
        return own
    return np.unique(
        np.concatenate([own, step.apart(step.labels(axis, start, stop), axis).astype(own.dtype)])
    )


def warn_if_naive(labels: np.ndarray, clock: Clock, name: str) -> None:
    """Dates without a zone are UTC, which a user with local times may not expect."""
    if (wall_clock(labels, clock.zone) != labels).any():
        warn(
            f"{name} holds times without a zone, such as {show_time(labels[0])}, which are taken as UTC; the "
            f"fitted times are in {clock.zone}. For local times, use .tz_localize({clock.zone!r}) or give text.",
            topic="zone",
        )
