"""Readings put on one time axis."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, LayoutError, SizeError, warn
from xstlmm.io.axis import TimeAxis
from xstlmm.io.labels import chosen, label, station_variables
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import Readings, SparseColumns
from xstlmm.io.reductions import CELL_METHODS, combine, full_turn, implied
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
    variables = {}
    for name in known:
        if name in measured or name in readings.of_time:
            variables[name] = _variable(readings, name, axis, asked.get(name), options, measured, lean)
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
    readings: Readings, name: str, axis: TimeAxis, asked: str | None, options: ReadOptions, measured: list[str],
    lean: bool,
) -> xr.Variable:  # fmt: skip
    """One variable, with repeats settled and then bins filled. Text and dates take a cell's first reading."""
    attrs = dict(readings.attrs.get(name, {}))
    placed = name in measured
    rows, values, text = _given(readings, name)
    values = values if values.dtype.kind in "fMmO" else values.astype(float)
    numbers = values.dtype.kind == "f" and (asked is not None or name not in readings.remarks)
    turn = full_turn(name, attrs, values) if numbers else None
    if placed and numbers:
        check_values(name, values)
    cells = axis.moment[rows] + (axis.station[rows] * len(axis.moments) if placed else 0)
    if not ((cells[1:] > cells[:-1]).all() or pd.Index(cells).is_unique):
        if placed and options.duplicates is None and name not in readings.remarks:
            _refuse_repeats(
                readings,
                [other for other in measured if other not in readings.remarks],
                axis.station * len(axis.moments) + axis.moment,
            )
        rows = combine(rows, cells, "first", None)[0]
        values, cells, _ = combine(
            values, cells, (options.duplicates or "mean") if numbers else "first", turn
        )
    if options.freq:
        how = _method(name, attrs, asked, axis, rows, options) if numbers else "first"
        order = np.argsort(cells, kind="stable")
        values, rows = values[order], rows[order]
        cells = axis.step[rows] + (axis.station[rows] * len(axis.times) if placed else 0)
        values, cells, counts = combine(values, cells, how, turn)
        if how == "sum" and placed:
            values = _whole_sums(name, values, cells, counts, axis, rows, keep=asked is not None)
        if how != "first" and (how != "mean" or "cell_methods" in attrs):
            methods = str(attrs.get("cell_methods", ""))
            last = f"time: {CELL_METHODS[how]}"
            attrs["cell_methods"] = methods if methods.endswith(last) else f"{methods} {last}".strip()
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


def _method(
    name: str,
    attrs: dict[str, Any],
    asked: str | None,
    axis: TimeAxis,
    rows: np.ndarray,
    options: ReadOptions,
) -> str:
    """How a variable's readings fill a bin, with a warning where that is in doubt."""
    if asked:
        return asked
    how, sure = implied(name, attrs)
    if how == "mean":
        return "first" if options.duplicates == "first" else how
    if axis.widths is not None and rows.size and (not sure or how != "sum"):
        step = np.median(axis.rhythm(rows)[0])
        if not sure and step < 0.75 * axis.widths.min():
            warn(
                f"{name!r} was summed in each bin, because its name is that of an amount. "
                f"Confirm that with how={{{name!r}: 'sum'}}, or if it is none pass how={{{name!r}: 'mean'}}."
            )
        elif sure and 86_000 < step < 0.75 * axis.widths.min():
            warn(
                f"{name!r} is a {CELL_METHODS[how]}, so each bin holds its {CELL_METHODS[how]}. Confirm that "
                f"with how={{{name!r}: {how!r}}}, or for the mean of the readings pass how={{{name!r}: 'mean'}}."
            )
    return how


def _whole_sums(
    name: str, sums: np.ndarray, cells: np.ndarray, counts: np.ndarray, axis: TimeAxis, rows: np.ndarray,
    *, keep: bool,
) -> np.ndarray:  # fmt: skip
    """Sums without those that lack readings of a station that reports at even steps, unless told to `keep`."""
    assert axis.widths is not None
    steps, even = axis.rhythm(rows)
    station, step = np.divmod(cells, len(axis.times))
    short = even[station] & ((counts + 0.5) * steps[station] < axis.widths[step])
    if not short.any():
        return sums
    at = int(short.argmax())
    warn(
        f"{short.sum():,} of {counted(len(sums), 'sum(s)')} of {name!r} "
        f"{agreeing(short.sum(), '(is|are)')} incomplete: one from "
        f"{show_time(axis.times[step[at]])} has {counts[at]} of {axis.widths[step[at]] / steps[station[at]]:.0f} "
        + (
            "readings. Such sums are kept, and are too low unless an absent reading means zero. To avoid them, fill "
            "the gaps before adding up."
            if keep
            else f"readings. Such partial sums are left missing. To keep them, pass how={{{name!r}: 'sum'}}."
        )
    )
    return sums if keep else np.where(short, np.nan, sums)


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
        "if another column tells them apart, list it in station= or time= too."
    )
