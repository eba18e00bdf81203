"""Long tables: one row for each station and time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.io.options import Options
from xstlmm.io.readings import Readings
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.columns import column_attrs, first_rows, per_station, read_column
from xstlmm.io.tables.ids import find_ids, ids_of_places, number_places, read_ids
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.positions import Axes, read_pair, settle
from xstlmm.io.tables.sites import id_columns, look_up
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.times import read_time


def dated_rows(table: Table, clock: list[str], options: Options) -> tuple[Table, np.ndarray]:
    """The rows that have a time, and their times."""
    time = read_time(table, clock, options)
    dated = ~pd.isna(time)
    return _only(table, dated, f"time in {' and '.join(map(repr, clock))}"), time[dated]


def _only(table: Table, rows: np.ndarray, lacking: str) -> Table:
    if not rows.any():
        raise DataError(f"No row of {table.source} has a {lacking}. Fill it in, or name another column.")
    if not rows.all():
        warn(
            f"{(~rows).sum():,} row(s) without a {lacking} were left out, such as {table.where(rows.argmin())}."
        )
    return table.select(rows)


def read_long(
    table: Table, clock: list[str], axes: Axes | None, sites: Table | None, options: Options
) -> Readings:
    """The readings of a long table, whose positions are in `axes` or else in `sites`."""
    table, time = dated_rows(table, clock, options)
    positions = np.array(read_pair(table, options, (axes.x, axes.y))) if axes else np.empty((0, len(time)))
    places = number_places(*positions) if axes else None
    names = find_ids(table, options, places) or (
        [] if axes or not sites else listed_column(table, clock, sites)
    )
    if names:
        station, ids = read_ids(table, names)
        placed = (ids != "")[station]
    else:
        placed = ~np.isnan(positions).any(axis=0)
    if not placed.all():
        table = _only(table, placed, f"station in {names[0]!r}" if names else "position")
        return read_long(table, clock, axes, sites, options)
    taken = [*clock, *(names if len(names) == 1 else []), *([axes.x, axes.y] if axes else [])]
    if not names:
        assert places is not None
        station, ids = places, ids_of_places(table, places, taken)

    properties: dict[str, Any] = {}
    if axes:
        cure = f"To make each place a station of its own, pass station={[*names, axes.x, axes.y]}."
        properties[axes.x], properties[axes.y] = settle(ids, station, positions[0], positions[1], cure)
    values, numerals, first = {}, Numerals(table, options), first_rows(station)
    wanted = [table.find(name) for name in options.variables]
    spread = _quantity_columns(table)
    for name in table.names:
        if name in taken or (
            wanted and name not in wanted + spread and not _may_be_property(table, name, station, first)
        ):
            continue
        column = read_column(numerals, name, station)
        constant = None if name in spread else per_station(name, column, station, first)
        if constant is None:
            values[name] = column
        else:
            properties[name] = constant
    attrs = {name: column_attrs(table, name) for name in (*properties, *values)}
    stations = pd.DataFrame(properties, index=range(len(ids))).set_axis(ids)
    if sites:
        listed = look_up(sites, ids, options, axes)
        more = [name for name in listed.stations if name not in attrs]
        stations = stations.assign(**{name: listed.stations[name].array for name in more})
        axes, attrs = axes or listed.axes, listed.attrs | attrs
    assert axes is not None
    readings = Readings(stations, axes, station, time, values, attrs, table.where)
    return _spread(readings, table, *spread) if spread else readings


def _may_be_property(table: Table, name: str, station: np.ndarray, first: np.ndarray) -> bool:
    column = table.rows[name]
    return (
        per_station(name, column.array if table.is_text(name) else column.to_numpy(), station, first)
        is not None
    )


def listed_column(table: Table, clock: list[str], sites: Table) -> list[str]:
    """The column of a table that has its name, and most of its values, in common with a site table."""
    for name in table.names:
        if name not in clock and sites.find(name):
            labels = read_ids(table, [name])[1]
            if 2 * id_columns(sites, labels, Options(station=(name,)))[1] > len(labels):
                return [name]
    return []


def _quantity_columns(table: Table) -> list[Any]:
    """The column that names several quantities and the one with their values, if there are such."""
    pair = table.named(known.QUANTITIES)[:1] + table.named(known.VALUES)[:1]
    return pair if len(pair) == 2 and table.rows[pair[0]].nunique() > 1 else []


def _spread(readings: Readings, table: Table, quantity: str, value: str) -> Readings:
    """One variable for each quantity, and one for each of its flags and other columns."""
    codes, labels = table.labels(quantity)
    if len(labels) > 200:
        raise LayoutError(f"{quantity!r} names {len(labels):,} quantities. Keep the rows of 200 or fewer.")
    values, attrs = {}, dict(readings.attrs)
    for code, label in enumerate(labels):
        rows, label = codes == code, label or value
        for name, column in readings.values.items():
            own = column.copy()
            own[~rows] = "" if isinstance(own, pd.Categorical) else None
            if known.key(name) in ("unit", "units", "unitsofmeasure") and len(units := set(own[rows])) == 1:
                attrs[label] = {"units": str(units.pop())}
            elif name != quantity:
                values[label if name == value else f"{label}_{name}"] = own
    return replace(readings, values=values, attrs=attrs)
