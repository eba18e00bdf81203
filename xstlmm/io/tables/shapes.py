"""The shape of a table: long, wide, or a list of places."""

from collections.abc import Sequence

import xarray as xr

from xstlmm.errors import LayoutError, warn
from xstlmm.io.labels import label, station_variables
from xstlmm.io.options import Options
from xstlmm.io.readings import Readings, join_readings
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.ids import find_ids
from xstlmm.io.tables.long import listed_column, read_long
from xstlmm.io.tables.numerals import read_alike
from xstlmm.io.tables.positions import find_axes
from xstlmm.io.tables.sites import read_places
from xstlmm.io.tables.table import Table, stack_tables
from xstlmm.io.tables.times import find_time
from xstlmm.io.tables.wide import read_wide, stack_times
from xstlmm.io.unstack import unstack
from xstlmm.stations.space import could_be_degrees


def from_tables(
    tables: Sequence[Table], sites: Table | None, options: Options, *, target: bool
) -> xr.Dataset:
    """The Dataset of some tables. A `target` needs no times."""
    first = tables[0]
    if _is_wide(first, sites, options):
        parts = [read_wide(table, _clock(table, options), sites, options) for table in tables]
        readings = join_readings(parts, [table.source for table in tables])
    else:
        table = stack_tables(tables if options.decimal else read_alike(tables))
        if target and not find_time(table, options, by_content=False):
            places = read_places(table, options)
            return label(station_variables(places.stations, places.attrs), places.axes, {})
        readings = _read_long(table, sites, options)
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
    return unstack(readings, options)


def _clock(table: Table, options: Options) -> list[str]:
    if clock := find_time(table, options):
        return clock
    raise LayoutError(
        f"No time was found among the columns of {table.source}: {', '.join(table.names[:20])}. "
        "Name its column with time=, or several as in time=['year', 'month', 'day']."
    )


def _is_wide(table: Table, sites: Table | None, options: Options) -> bool:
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


def _heads_dates(table: Table, options: Options) -> bool:
    """Whether the first column holds the times, though its name is the caption of the stations' ids."""
    return (
        len(table.heads) > 1
        and known.key(table.names[0]) in known.IDS
        and find_time(table, options) == table.names[:1]
    )


def _read_long(table: Table, sites: Table | None, options: Options) -> Readings:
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
