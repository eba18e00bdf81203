"""Readings put on one time axis."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, LayoutError, SizeError, collect_warnings, warn
from xstlmm.io.axis import TimeAxis
from xstlmm.io.binning import TimedValues, binned, longer_than_days, usual_method, without_overlaps
from xstlmm.io.labels import chosen, label, station_variables
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import CALM, EXTREME, LIMIT, Columns, Readings, SparseColumns
from xstlmm.io.reductions import CELL_METHODS, combine, full_turn, speed_of
from xstlmm.io.tables.columns import is_given
from xstlmm.io.tables.vocabulary import key
from xstlmm.memory import format_size
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import show_time
from xstlmm.wording import agreeing, counted, near_names

_LARGE = 500_000_000
_RARE = 1 / 3
"""The bytes of a large result, and the share of its cells that a rare variable fills at most."""


def unstack(readings: Readings, options: ReadOptions, *, lean: bool = False) -> xr.Dataset:
    """The Dataset on (station, time), with the sorted times that occur.

    If it is large, a `lean` one holds only the readings of its rare variables, behind dask arrays.
    """
    known = list(readings.values)
    names = chosen(known, list(readings.stations), options.variables)
    measured = [name for name in names if name not in readings.of_time]
    asked = _asked(options.how, known)
    axis = TimeAxis.of(readings, options.freq)
    _check_size((len(readings.stations), len(axis.times)), len(measured), len(axis.step), options)
    lean &= 8 * len(readings.stations) * len(axis.times) * len(measured) > _LARGE
    days = cache(lambda: TimeAxis.of(readings, "1D"))
    variables: dict[str, xr.Variable] = {}

    def made(readings: Readings, name: str) -> xr.Variable:
        return _variable(readings, name, axis, days, asked.get(name), options, measured, lean)

    for name in sorted(known, key=lambda name: name.endswith(LIMIT)):
        owner = name.removesuffix(LIMIT)
        if name in measured and owner in variables and (options.freq or options.duplicates):
            variables[name] = _limits(readings, owner, variables[owner], made)
        elif name in measured or name in readings.of_time:
            variables[name] = made(readings, name)
    variables = {name: variables[name] for name in known if name in variables}
    coords = station_variables(readings.stations, readings.attrs)
    return label(coords, readings.axes, variables, axis.times)


def _asked(how: str | dict[str, str] | None, names: list[str]) -> dict[str, str]:
    """What `how=` states for each variable."""
    if not isinstance(how, dict):
        return dict.fromkeys(names, how) if how else {}
    asked: dict[str, str] = {}
    for given, method in how.items():
        matches = [given] if given in names else [name for name in names if key(name) == key(given)]
        if not matches:
            raise LayoutError(f"how= names {given!r}, which is no measurement. {near_names(given, names)}")
        asked |= dict.fromkeys(matches, method)
    return asked


def _check_size(shape: tuple[int, int], variables: int, count: int, options: ReadOptions) -> None:
    size = 8 * shape[0] * shape[1] * max(variables, 1)
    if size > options.memory:
        raise SizeError(
            f"{counted(count, 'reading(s)')} would unstack to {counted(shape[0], 'station(s)')} × "
            f"{counted(shape[1], 'time(s)')} × {counted(variables, 'variable(s)')}, or {format_size(size)}, "
            f"more than the memory budget of {format_size(options.memory)}. "
            "Put times that differ between stations into wider bins with freq=, as in freq='1h' or freq='1D'; "
            "or read fewer variables=, name the stations' column with station=, or raise memory=."
        )


def _variable(
    readings: Readings, name: str, axis: TimeAxis, days: Callable[[], TimeAxis], asked: str | None,
    options: ReadOptions, measured: list[str], lean: bool,
) -> xr.Variable:  # fmt: skip
    """One variable, with repeats settled and then bins filled. Text and dates take a cell's first reading."""
    attrs = dict(readings.attrs.get(name, {}))
    calm, declared = attrs.pop(CALM, None), attrs.pop(EXTREME, None)
    placed = name in measured
    rows, values, text = _given(readings, name)
    values = values if values.dtype.kind in "fMmO" else values.astype(float)
    numbers = values.dtype.kind == "f" and (asked is not None or name not in readings.remarks)
    turn = full_turn(name, attrs, values) if numbers else None
    period = None if readings.period is None or not (placed and numbers) else readings.period[rows]
    series = TimedValues(name, rows, values, None if period is None or np.isnan(period).any() else period)
    if placed and numbers:
        check_values(name, values)
    how = "first"
    if options.freq and numbers:
        how = asked or usual_method(series, attrs, axis, bool(declared))
        how = "first" if how == "mean" and not asked and options.duplicates == "first" else how
    series = without_overlaps(series, axis, how == "sum")
    cells = axis.moment[series.rows] + (axis.station[series.rows] * len(axis.moments) if placed else 0)
    if turn and (how == "mean" or options.duplicates == "mean"):
        averaged = np.full(len(cells), True) if how == "mean" else pd.Index(cells).duplicated(keep=False)
        kept = ~(averaged & _without_direction(readings, series, axis, turn, calm))
        series, cells = series.at(kept), cells[kept]
    if not ((cells[1:] > cells[:-1]).all() or pd.Index(cells).is_unique):
        if placed and options.duplicates is None and name not in readings.remarks:
            _refuse_repeats(
                readings,
                [other for other in measured if other not in readings.remarks],
                axis.station * len(axis.moments) + axis.moment,
            )
        values = combine(series.values, cells, (options.duplicates or "mean") if numbers else "first", turn)[
            0
        ]
        series = replace(series.at(combine(np.arange(len(cells)), cells, "first", None)[0]), values=values)
    if options.freq:
        if declared and not asked and (np.diff(axis.elapsed) < 86_000).any():
            if longer_than_days(axis):  # the mean of the days' extremes, as daily files give it
                series = binned(series, days(), declared, None, placed=placed, keep=False)
                series = series.at(~np.isnan(series.values))
            else:
                how = declared
        series = binned(series, axis, how, turn, placed=placed, keep=asked is not None)
        if how != "first" and (how != "mean" or "cell_methods" in attrs):
            methods = str(attrs.get("cell_methods", ""))
            last = f"time: {CELL_METHODS[how]}"
            attrs["cell_methods"] = methods if methods.endswith(last) else f"{methods} {last}".strip()
    values, cells = series.values, axis.cells(series.rows) if placed else axis.step[series.rows]
    sizes = {"station": len(readings.stations)} if placed else {}
    shape = (*sizes.values(), len(axis.times))
    blank = "" if text else None
    if lean and placed and values.dtype.kind == "f" and len(cells) <= _RARE * math.prod(shape):
        cells = cells.astype(np.min_scalar_type(math.prod(shape)))
        cube = da.from_delayed(dask.delayed(_scattered)(shape, cells, values, blank), shape, values.dtype)
    else:
        cube = _scattered(shape, cells, values, blank)
    return xr.Variable((*sizes, "time"), cube, attrs)


def _given(readings: Readings, name: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """The readings that have a value, those values, and whether they are text."""
    if isinstance(readings.values, SparseColumns):
        return *readings.values.given(name), False
    column = readings.values[name]
    rows = np.flatnonzero(is_given(column))
    return rows, np.asarray(column[rows]), isinstance(column, pd.Categorical)


def _scattered(
    shape: tuple[int, ...], cells: np.ndarray, values: np.ndarray, blank: str | None
) -> np.ndarray:
    cube = np.full(shape, blank, values.dtype)
    cube.ravel()[cells] = values
    return cube


def _without_direction(
    readings: Readings, series: TimedValues, axis: TimeAxis, turn: float, calm: float | None
) -> np.ndarray:
    """Which readings of a direction are calms, or codes beyond the circle such as 990 for a variable wind."""
    values = series.values
    coded = np.abs(values) > 1.5 * turn
    if coded.any():
        warn(
            f"{series.name!r} is a direction, but holds {values[coded][0]:g}. Such values were left out of its "
            f"means. Confirm that with missing=[{values[coded][0]:g}]."
        )
    if (
        turn == 360
        and len(values) > 20
        and (values % 1 == 0).all()
        and 18 < np.ptp(values) <= values.max() <= 36
    ):
        warn(
            f"{series.name!r} was averaged as a direction in degrees, but never exceeds {values.max():g}. If it is in "
            "tens of degrees, end its name with (10s deg)."
        )
    coded |= values == (0 if turn in (32, 36) else calm)
    in_tens = (values == turn).any() and (values % 10 == 0).all()  # north is 360, which leaves 0 for a calm
    speed = speed_of(series.name, list(readings.values))
    speeds = None if speed is None else readings.values[speed]
    if speeds is None or speeds.dtype.kind not in "fiu":
        return coded | (in_tens & (values == 0))
    cells = (
        axis.station * len(axis.moments) + axis.moment
    )  # a table of parameters has the speed in another row
    own = speeds[series.rows]
    return coded | (own == 0) | (np.isnan(own) & np.isin(cells[series.rows], cells[speeds == 0]))


def _limits(
    readings: Readings, name: str, combined: xr.Variable, made: Callable[[Readings, str], xr.Variable]
) -> xr.Variable:
    """The detection limits of values that combine several readings.

    A non-detect entered at its limit, so a result is an upper bound. It is a non-detect itself if limits make
    up more than half of it.
    """
    values, limits = readings.values[name], readings.values[name + LIMIT]
    if {values.dtype.kind, limits.dtype.kind} - set("fiu"):
        return made(readings, name + LIMIT)
    lowest = np.where(values <= limits, values - np.abs(values), values)
    columns = Columns(list(readings.values), lambda own: lowest if own == name else readings.values[own])
    with collect_warnings():
        doubt = combined.values - made(replace(readings, values=columns), name).values
    below = doubt > 0.5 * np.abs(combined.values)
    if partly := int(((doubt > 0) & ~below).sum()):
        warn(
            f"{counted(partly, 'value(s)')} of {name!r} {agreeing(partly, '(combines|combine)')} detected values "
            "with non-detects, which entered at their limit. Such values count as detected, and are somewhat too high."
        )
    return xr.Variable(
        combined.dims, np.where(below, combined.values, np.nan), readings.attrs.get(name + LIMIT)
    )


def _refuse_repeats(readings: Readings, names: list[str], cells: np.ndarray) -> None:
    """Refuse readings that would replace a value. Those that only fill each other's gaps do not count."""
    shared = np.flatnonzero(pd.Index(cells).duplicated(keep=False))
    repeats = np.zeros(len(cells), bool)
    given = {name: shared[is_given(readings.values[name][shared])] for name in names}
    for rows in given.values():
        repeats[rows[pd.Index(cells[rows]).duplicated()]] = True
    second = int(repeats.argmax())
    first = min(int(rows[cells[rows] == cells[second]][0]) for rows in given.values() if second in rows)
    pairs = {name: list(np.asarray(readings.values[name][[first, second]]).tolist()) for name in names}
    differences = [f"{name!r} is {a!r} and {b!r}" for name, (a, b) in pairs.items() if str(a) != str(b)]
    time = readings.time[second]
    raise DataError(
        f"{counted(repeats.sum(), 'reading(s) (repeats|repeat)')} a station and time, such as "
        f"{str(readings.stations.index[readings.station[second]])!r} at "
        f"{show_time(time)} ({readings.where(first)} and {readings.where(second)}), where "
        f"{'; '.join(differences[:3]) or 'the values agree'}. Pass duplicates='mean' or duplicates='first'; or, "
        f"if another column tells them apart, list it in station= or time= too.{readings.advice}"
    )
