"""Long tables: one row for each station and time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.io.codes import without_unlisted_fills
from xstlmm.io.flags import flags_of
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import LIMIT, Columns, Readings
from xstlmm.io.reductions import speed_of
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.columns import (
    column_attrs,
    first_rows,
    holds_numbers,
    per_station,
    read_column,
    stays_measured,
    usual_values,
)
from xstlmm.io.tables.ids import find_ids, ids_of_places, number_places, read_ids
from xstlmm.io.tables.marks import unmarked, with_flags, with_limits
from xstlmm.io.tables.mixed_units import by_unit
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.periods import read_periods
from xstlmm.io.tables.positions import Axes, read_pair, usual_positions
from xstlmm.io.tables.sites import id_columns, with_sites
from xstlmm.io.tables.table import NONDETECT, PERIOD, Table
from xstlmm.io.tables.times import check_counter, read_time
from xstlmm.io.zones import Stamps
from xstlmm.wording import agreeing, counted


def dated_rows(table: Table, clock: list[str], options: ReadOptions) -> tuple[Table, Stamps]:
    """The rows that have a time, and their times."""
    time, zone = read_time(table, clock, options)
    dated = ~pd.isna(time)
    stamps = Stamps(time[dated], None if zone is None else zone[dated])
    return _only(table, dated, f"time in {' and '.join(map(repr, clock))}"), stamps


def _only(table: Table, rows: np.ndarray, lacking: str) -> Table:
    if not rows.any():
        raise DataError(f"No row of {table.source} has a {lacking}. Fill it in, or name another column.")
    if lost := int((~rows).sum()):
        warn(
            f"{counted(lost, 'row(s)')} without a {lacking} {agreeing(lost, '(was|were)')} left out, "
            f"such as {table.where(rows.argmin())}."
        )
    return table.select(rows)


def read_long(
    table: Table,
    clock: list[str],
    axes: Axes | None,
    sites: Table | None,
    options: ReadOptions,
    *,
    spread: bool = False,
) -> Readings:
    """The readings of a long table, whose positions are in `axes`, in `sites` or nowhere.

    A column that names several quantities gives a variable for each; with `spread`, also if it names only one.
    """
    table, stamps = dated_rows(table, clock, options)
    time, zone = stamps
    if PERIOD in table.rows:  # an archive's rows, whose periods are settled
        period: np.ndarray | None = table.rows[PERIOD].to_numpy()
    else:
        time, period = read_periods(table, clock, stamps, options)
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
        return read_long(table, clock, axes, sites, options, spread=spread)
    regions = [
        name for name in clock[1:] if known.key(name) in known.ZONES and "/" in table.labels(name)[1][0]
    ]
    taken = [
        *(name for name in clock if name not in regions),
        *(names if len(names) == 1 else []),
        *([axes.x, axes.y] if axes else []),
    ]
    if not names:
        assert places is not None
        station = places
        ids = ids_of_places(table, places, taken)

    check_counter(table, clock[0], time, station, options)

    properties: dict[str, Any] = {}
    settled = np.ones(len(station), bool)
    if axes:
        cure = f"To make each place a station of its own, pass station={[*names, axes.x, axes.y]}."
        usual = usual_positions(ids, station, positions[0], positions[1], cure)
        properties[axes.x], properties[axes.y] = usual
        settled = ((positions == usual[:, station]) | np.isnan(positions)).all(axis=0)
    values = {}
    first = first_rows(station)
    pair = _quantity_columns(table, spread)
    units = _unit_columns(table, pair)
    others = [name for name in table.names if name not in (*taken, PERIOD) and not name.endswith(NONDETECT)]
    wanted = _wanted(table, others, options)
    read = [
        name
        for name in others
        if not wanted
        or name in (*wanted, *pair, *units, *units.values())
        or _may_be_property(table, name, station, first)
    ]
    read = [
        name for name in read if not (known.key(name) in known.CLOCKS and table.labels(name)[1] == ["--:--"])
    ]
    table = unmarked(table, [name for name in read if name not in pair[:1]], options)
    numerals = Numerals(table, options)
    measured = {*table.measured, *pair, *units, *units.values()}
    for name in read:
        column = read_column(numerals, name, None if name in table.measured else station)
        constant = None if name in measured else per_station(name, column, station, first)
        if constant is not None and stays_measured(table, name, constant, name in wanted):
            constant = None
        elif constant is None and name not in measured:
            constant = usual_values(name, column, station, places, ids, settled)
        if constant is None:
            values[name] = column
        else:
            properties[name] = without_unlisted_fills(name, constant, options)
    below = _apply_flags(table, others, values, options)
    values = {name: without_unlisted_fills(name, column, options) for name, column in values.items()}
    attrs = {name: column_attrs(table, name) for name in (*properties, *values)}
    for name in {*table.named(known.VALUES)[:1]} & {*values}:
        for attribute, keys in (("long_name", known.QUANTITIES), ("units", known.UNITS)):
            texts = [text for column in table.named(keys)[:1] for text in table.labels(column)[1] if text]
            if len(texts) == 1:
                attrs[name].setdefault(attribute, texts[0])
    stations = pd.DataFrame(properties, index=range(len(ids))).set_axis(ids)
    readings = Readings(stations, axes, station, time, values, attrs, table.where, zone=zone, period=period)
    readings = replace(readings, remarks=frozenset(table.named(known.PERIOD_HOURS)))
    readings, sources = _separated(readings, table, pair, units)
    readings = with_limits(readings, {name: below[own] for name, own in sources.items() if own in below})
    return with_sites(readings, sites, options) if sites else readings


def _wanted(table: Table, names: list[str], options: ReadOptions) -> list[str | None]:
    """The columns that `variables=` names, and those that are needed to read them."""
    wanted = [table.find(own) for name in options.variables for own in {name, name.removesuffix(LIMIT)}]
    speeds = [speed_of(name, names) for name in wanted if name and (options.freq or options.duplicates)]
    return [*wanted, *filter(None, speeds), *(f"{name}{LIMIT}" for name in wanted)]


def _apply_flags(
    table: Table, names: list[str], values: dict[str, Any], options: ReadOptions
) -> dict[str, np.ndarray]:
    """Blank the `values` that a flag among the columns `names` rejects. Gives the rows of the non-detects."""
    below = {}
    numeric = [name for name, column in values.items() if column.dtype.kind == "f"]
    unread = [name for name in names if name not in values and _may_vary(table, name, options)]
    flags = flags_of(names, {*numeric, *unread})
    for name in numeric:
        values[name], below[name] = with_flags(table, name, values[name], flags.get(name, []), options)
    return below


def _may_vary(table: Table, name: str, options: ReadOptions) -> bool:
    """Whether a column that `variables=` left unread may be a measurement."""
    return bool(options.variables) and known.key(name) not in known.PROPERTIES and holds_numbers(table, name)


def _may_be_property(table: Table, name: str, station: np.ndarray, first: np.ndarray) -> bool:
    column = table.rows[name]
    return known.key(name) in known.PROPERTIES or (
        per_station(name, column.array if table.is_text(name) else column.to_numpy(), station, first)
        is not None
    )


def listed_column(table: Table, clock: list[str], sites: Table) -> list[str]:
    """The column of a table that has its name, and most of its values, in common with a site table."""
    for name in table.names:
        if name not in clock and sites.find(name):
            labels = read_ids(table, [name])[1]
            if 2 * id_columns(sites, labels, ReadOptions(station=(name,)))[1] > len(labels):
                return [name]
    return []


def _quantity_columns(table: Table, even_one: bool) -> list[Any]:
    """The column that names several quantities and the one with their values, if there are such."""
    pair = table.named(known.QUANTITIES)[:1] + table.named(known.VALUES)[:1]
    return pair if len(pair) == 2 and (even_one or table.rows[pair[0]].nunique() > 1) else []


def _unit_columns(table: Table, pair: list[str]) -> dict[str, str]:
    """The columns of values whose unit varies, or belongs to one of several quantities; and that of the unit."""
    found = {}
    for name in filter(table.is_text, table.names):
        *stem, last = known.words(name)
        owners = [other for other in table.names if known.words(other) == stem and last in known.UNITS]
        if known.key(name) in known.UNITS:
            rest = [other for other in table.names if known.key(other) not in {*known.ROLES, *known.HEIGHTS}]
            numeric = [other for other in rest if holds_numbers(table, other)]
            owners = table.named(known.VALUES) or (numeric if len(numeric) == 1 else [])
        several = len(set(table.labels(name)[1]) - {""}) > 1
        if owners and (several or owners[0] in pair):
            found[owners[0]] = name
    return found


def _separated(
    readings: Readings, table: Table, spread: list[str], units: dict[str, str]
) -> tuple[Readings, dict[str, str]]:
    """One variable for each quantity and kind of unit, and one for each flag or other column of a quantity.

    Also gives the column that each variable came from.
    """
    if not (spread or units):
        return readings, {name: name for name in readings.values}
    quantity, value = spread or (None, None)
    codes, labels = table.labels(quantity) if quantity else (np.zeros(len(table.rows), int), [""])
    if len(labels) > 200:
        raise LayoutError(f"{quantity!r} names {len(labels):,} quantities. Keep the rows of 200 or fewer.")

    def part(name: str, code: int) -> Any:
        own = readings.values[name].copy()
        own[codes != code] = "" if isinstance(own, pd.Categorical) else None
        return own

    makers: dict[str, Callable[[], Any]] = {}
    sources = {}
    attrs = dict(readings.attrs)
    for code, label in enumerate(labels):
        stem = label or value
        for name in (name for name in readings.values if name != quantity and name not in units.values()):
            title = name if stem is None else stem if name == value else f"{stem}_{name}"
            if name in units and readings.values[name].dtype.kind == "f":
                for own, (numbers, unit) in by_unit(
                    title, part(name, code), table.rows[units[name]].array
                ).items():
                    makers[own], sources[own] = numbers.view, name
                    attrs[own] = attrs.get(name, {}) | table.attrs.get(title, {}) | unit
            else:
                makers[title], sources[title] = partial(part, name, code), name
                attrs[title] = table.attrs.get(title, attrs.get(title, {}))
    return replace(readings, values=Columns(list(makers), lambda name: makers[name]()), attrs=attrs), sources
