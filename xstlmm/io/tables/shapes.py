"""The shape of a table: long, wide, or a list of places."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xstlmm.errors import LayoutError, warn
from xstlmm.io.labels import label, station_variables
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import Readings, join_readings
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.columns import holds_numbers
from xstlmm.io.tables.ids import find_ids
from xstlmm.io.tables.long import listed_column, read_long
from xstlmm.io.tables.numerals import is_code, read_alike
from xstlmm.io.tables.positions import find_axes
from xstlmm.io.tables.single import as_stations
from xstlmm.io.tables.sites import read_places
from xstlmm.io.tables.table import Table, stack_tables
from xstlmm.io.tables.times import find_time
from xstlmm.io.tables.wide import read_wide, stack_times, time_columns
from xstlmm.io.unstack import unstack
from xstlmm.stations.space import could_be_degrees

_ANY_DAY = "stlmm date"


def has_times(table: Table, options: ReadOptions) -> bool:
    """Whether a table holds readings, and not only places or notes."""
    if options.time:
        return all(map(table.find, options.time))
    if find_time(table, options, by_content=False) or time_columns(table):
        return True
    ids = find_ids(table, replace(options, station=()))
    listed = ids and table.rows[ids[0]].is_unique and find_axes(table, replace(options, sites=table))
    return not listed and bool(find_time(table, options))


def names_places(table: Table, options: ReadOptions) -> bool:
    """Whether a table has columns of ids or of positions."""
    stated = (*options.station, *filter(None, (options.x, options.y)))
    return any(map(table.find, stated)) or bool(
        find_ids(table, ReadOptions()) or find_axes(table, ReadOptions())
    )


def _as_places(tables: Sequence[Table], options: ReadOptions) -> xr.Dataset | None:
    """The Dataset of tables that list places without times; None if they have times."""
    if any(find_time(table, options, by_content=False) for table in tables):
        return None
    if not find_axes(tables[0], options) and find_time(tables[0], options):
        return None
    places = read_places(stack_tables(tables), options)
    return label(station_variables(places.stations, places.attrs), places.axes, {})


def table_readings(tables: Sequence[Table], sites: Table | None, options: ReadOptions) -> Readings:
    """The readings of some tables."""
    if _is_wide(tables[0], sites, options):
        single = as_stations(tables, find_time(tables[0], options) or tables[0].names[:1], sites, options)
        if single is None:
            parts = [read_wide(table, _clock(table, options), sites, options) for table in tables]
            return join_readings(parts, [table.source for table in tables])
        tables, sites = single
    return _read_long(stack_tables(tables if options.decimal else read_alike(tables)), sites, options)


def from_tables(
    tables: Sequence[Table], sites: Table | None, options: ReadOptions, *, target: bool
) -> xr.Dataset:
    """The Dataset of some tables. Those without times give one value for each station, or places for a `target`."""
    if target and (places := _as_places(tables, options)) is not None:
        return places
    untimed = _untimed_readings(tables, sites, options)
    readings = untimed or table_readings(tables, sites, options)
    axes, stations = readings.axes, readings.stations
    if (
        axes
        and not (target or axes.crs or axes.unit)
        and could_be_degrees(*stations[[axes.x, axes.y]].to_numpy().T)
    ):
        warn(
            f"{axes.x!r} and {axes.y!r} have no CRS, so distances will be planar, in their own unit. If they "
            "are longitude and latitude, pass crs='EPSG:4326'."
        )
    if untimed:
        result = unstack(readings, options).isel(time=0, drop=True)
        del result.attrs["featureType"]
        return result
    return unstack(readings, options)


def _untimed_readings(tables: Sequence[Table], sites: Table | None, options: ReadOptions) -> Readings | None:
    """The readings of tables with positions and no time, as if all were of one day. None for any other tables."""
    if options.freq or options.name or any(find_time(t, options) or time_columns(t) for t in tables):
        return None
    table = stack_tables(tables if options.decimal else read_alike(tables))
    axes, ids = find_axes(table, options), find_ids(table, options)
    repeated = ids and not options.duplicates and table.rows.duplicated(ids).any()
    if repeated or not (axes or (sites and ids)):
        return None
    placing = (*ids, *((axes.x, axes.y) if axes else ()))
    others = [name for name in table.names if name not in placing and known.key(name) not in known.PROPERTIES]
    measured = frozenset(name for name in others if holds_numbers(table, name) and not is_code(name))
    dated = replace(table.with_constants(**{_ANY_DAY: "2000-01-01"}), measured=measured)
    return read_long(dated, [_ANY_DAY], axes, sites, options)


def _clock(table: Table, options: ReadOptions) -> list[str]:
    if clock := find_time(table, options):
        return clock
    raise LayoutError(
        f"No time was found among the columns of {table.source}: {', '.join(table.names[:20])}. "
        "Name its column with time=, or several as in time=['year', 'month', 'day']. A table "
        "without times needs positions, and one row for each station."
    )


def _is_wide(table: Table, sites: Table | None, options: ReadOptions) -> bool:
    """Whether a table has neither positions nor ids in its columns."""
    if find_axes(table, options):
        return False
    if options.station:
        return (sites is not None and not any(map(table.find, options.station))) or _heads_dates(
            table, options
        )
    if find_ids(table, options) and not _heads_dates(table, options):
        return False
    return not (sites and listed_column(table, find_time(table, options), sites))


def _heads_dates(table: Table, options: ReadOptions) -> bool:
    """Whether the first column holds the times, though its name is the caption of the stations' ids."""
    return (
        len(table.heads) > 1
        and known.key(table.names[0]) in known.IDS
        and find_time(table, options) == table.names[:1]
    )


def _read_long(table: Table, sites: Table | None, options: ReadOptions) -> Readings:
    timed = options.time or table.named(known.DATES)
    stacked = None if timed else stack_times(table, options)
    table, clock = stacked or (table, _clock(table, options))
    if options.name and not stacked:
        raise LayoutError(
            f"name={options.name!r} names the variable of a wide table, but {table.source} is long, and its "
            "columns keep their names. To choose among them, use variables=."
        )
    axes = find_axes(table, options)
    if axes is None and sites is None and not find_ids(table, options):
        raise LayoutError(
            f"Neither stations nor positions were found among the columns of {table.source}: "
            f"{', '.join(table.names[:20])}. Name them with station=, or with x= and y=."
        )
    if axes is None and sites and not (find_ids(table, options) or listed_column(table, clock, sites)):
        raise LayoutError(f"No column of {table.source} names the stations of {sites.source}. Pass station=.")
    return read_long(table, clock, axes, sites, options)
