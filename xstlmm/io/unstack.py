"""Readings put on one time axis."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, SizeError
from xstlmm.io.bins import bin_starts
from xstlmm.io.labels import chosen, label, station_variables
from xstlmm.io.options import Options
from xstlmm.io.readings import Readings
from xstlmm.io.tables.columns import is_given
from xstlmm.memory import format_size
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import show_time


def unstack(readings: Readings, options: Options) -> xr.Dataset:
    """The Dataset on (station, time), with the sorted times that occur."""
    names = chosen(list(readings.values), list(readings.stations), options.variables)
    values = {
        name: column for name, column in readings.values.items() if name in names or name in readings.of_time
    }
    measured = {name: column for name, column in values.items() if name not in readings.of_time}
    exact, times = pd.factorize(readings.time, sort=True)
    step = exact
    if options.freq:
        bins, times = pd.factorize(bin_starts(times, options.freq), sort=True)
        step = bins[exact]
    shape = (len(readings.stations), len(times))
    _check_size(shape, len(measured), len(step), options)
    if options.duplicates is None:
        _refuse_repeats(readings, measured, readings.station * (exact.max() + 1) + exact)
    order = np.argsort(exact, kind="stable") if options.freq else slice(None)
    cells = (readings.station * shape[1] + step)[order]
    variables = {}
    for name, column in values.items():
        if name in measured and not isinstance(column, pd.Categorical):
            check_values(name, column)
        dims, places = (("station", "time"), cells) if name in measured else (("time",), step[order])
        cube = _scatter(column[order], places, shape[-len(dims) :], options.duplicates != "first")
        variables[name] = xr.Variable(dims, cube, readings.attrs.get(name, {}))
    coords = station_variables(readings.stations, readings.attrs)
    return label(coords, readings.axes, variables, times)


def _check_size(shape: tuple[int, int], variables: int, count: int, options: Options) -> None:
    size = 8 * shape[0] * shape[1] * max(variables, 1)
    if size > options.memory:
        raise SizeError(
            f"{count:,} readings would unstack to {shape[0]:,} stations × {shape[1]:,} times × {variables} "
            f"variable(s), or {format_size(size)}, more than the memory budget of {format_size(options.memory)}. "
            "Put times that differ between stations into wider bins with freq=, as in freq='1h' or freq='1D'; "
            "or read fewer variables=, name the stations' column with station=, or raise memory=."
        )


def _refuse_repeats(readings: Readings, values: dict[str, Any], cells: np.ndarray) -> None:
    """Refuse readings that would replace a value. Those that only fill each other's gaps pass."""
    shared = np.flatnonzero(pd.Index(cells).duplicated(keep=False))
    repeats = np.zeros(len(cells), bool)
    given = {name: shared[is_given(column[shared])] for name, column in values.items()}
    for rows in given.values():
        repeats[rows[pd.Index(cells[rows]).duplicated()]] = True
    if not repeats.any():
        return
    second = int(repeats.argmax())
    first = min(int(rows[cells[rows] == cells[second]][0]) for rows in given.values() if second in rows)
    pairs = {name: list(np.asarray(column[[first, second]]).tolist()) for name, column in values.items()}
    differences = [f"{name!r} is {a!r} and {b!r}" for name, (a, b) in pairs.items() if str(a) != str(b)]
    time = readings.time[second]
    raise DataError(
        f"{repeats.sum():,} reading(s) repeat a station and time, such as "
        f"{str(readings.stations.index[readings.station[second]])!r} at "
        f"{show_time(time)} ({readings.where(first)} and {readings.where(second)}), where "
        f"{'; '.join(differences[:3]) or 'the values agree'}. Pass duplicates='mean' or duplicates='first'; or, "
        "if another column tells them apart, list it in station= or time= too."
    )


def _scatter(column: Any, cells: np.ndarray, shape: tuple[int, ...], mean: bool) -> np.ndarray:
    """The mean or the first of the given values in each cell. Text and dates always take the first."""
    given = is_given(column)
    values, cells = np.asarray(column)[given], cells[given]
    text = isinstance(column, pd.Categorical)
    dtype = values.dtype if values.dtype.kind in "fMmO" else np.dtype(float)
    cube = np.full(int(np.prod(shape)), "" if text else None, dtype)
    if mean and dtype.kind == "f":
        groups, cells = pd.factorize(cells)
        cube[cells] = np.bincount(groups, values) / np.bincount(groups)
    else:
        first = ~pd.Index(cells).duplicated()
        cube[cells[first]] = values[first]
    return cube.reshape(shape)
