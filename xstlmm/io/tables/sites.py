"""Tables with one row for each place."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError, collect_warnings, warn
from xstlmm.io.codes import without_unlisted_fills
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import Readings
from xstlmm.io.tables.columns import column_attrs, read_column
from xstlmm.io.tables.ids import find_ids, ids_of_places, match_ids, read_ids
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.positions import Axes, find_axes, read_pair, usual_rows
from xstlmm.io.tables.table import SINCE, Table, distinct_names
from xstlmm.io.tables.times import read_time
from xstlmm.io.tables.vocabulary import END_WORDS, START_WORDS, words
from xstlmm.wording import agreeing, counted


@dataclass(frozen=True, eq=False)
class SiteList:
    """Places: their positions and other properties, indexed by id."""

    stations: pd.DataFrame
    axes: Axes
    attrs: dict[str, dict[str, Any]]


def _no_positions(table: Table) -> LayoutError:
    """The error for a table in which no positions were found."""
    return LayoutError(
        f"No positions were found among the columns of {table.source}: {', '.join(table.names[:20])}. "
        "Call them lon and lat, or name them with x= and y=, and crs= if they are projected."
    )


def _describe(
    table: Table, options: ReadOptions, ids: list[str], labels: np.ndarray, axes: Axes | None = None
) -> SiteList:
    """Every row as a place. Positions are looked for unless the readings have their own `axes`."""
    columns = {}
    if axes is None:
        axes = find_axes(table, replace(options, sites=None))
        if axes is None:
            raise _no_positions(table)
        columns = dict(zip((axes.x, axes.y), read_pair(table, options, (axes.x, axes.y)), strict=True))
    numerals = Numerals(table, options)
    rows = np.arange(len(labels))
    for name in table.names:
        if name not in (*columns, SINCE) and [name] != ids:
            columns[name] = without_unlisted_fills(name, read_column(numerals, name, rows), options)
    stations = pd.DataFrame(columns, index=rows).set_axis(labels)
    return SiteList(stations, axes, {name: column_attrs(table, name) for name in columns})


def read_places(table: Table, options: ReadOptions) -> SiteList:
    """A table of places in its own order. Ids that repeat get a count."""
    ids = find_ids(table, options)
    codes, labels = read_ids(table, ids) if ids else (np.arange(len(table.rows)), None)
    labels = ids_of_places(table, codes, []) if labels is None else labels
    return _describe(table, options, ids, np.array(distinct_names(labels[codes]), dtype=object))


def id_columns(sites: Table, ids: np.ndarray, options: ReadOptions) -> tuple[list[str], int]:
    """The columns of a site table that name the given stations, and how many of them they name."""
    stated = bool(options.station) and all(map(sites.find, options.station))
    named = find_ids(sites, options if stated else replace(options, station=()))
    choices = [named] if stated else [*filter(None, [named]), *([name] for name in sites.names)]
    counts = []
    for names in choices:
        counts.append(int((match_ids(ids, read_ids(sites, names)[1]) >= 0).sum()))
        if 2 * counts[0] > len(ids):
            break
    # Numbers in any column may match by chance, so a column that is named as ids gives way only to a far better one.
    best = 0 if 2 * counts[0] > max(counts) else int(np.argmax(counts))
    return choices[best], counts[best]


def with_sites(readings: Readings, sites: Table, options: ReadOptions) -> Readings:
    """The readings with the positions and other properties that they lack, from a site table."""
    own, axes = readings.stations, readings.axes
    unplaced = axes is not None and own[axes.x].isna().any() and find_axes(sites, options) is not None
    listed = _look_up(sites, readings, options, None if unplaced else axes)
    more = {name: column.array for name, column in listed.stations.items() if name not in readings.attrs}
    if axes and unplaced and (listed.axes.crs, listed.axes.unit) == (axes.crs, axes.unit):
        for ours, theirs in ((axes.x, listed.axes.x), (axes.y, listed.axes.y)):
            more[ours] = own[ours].fillna(listed.stations[theirs]).array
    attrs = listed.attrs | readings.attrs
    return replace(readings, stations=own.assign(**more), axes=axes or listed.axes, attrs=attrs)


def _readings_by_row(sites: Table, owners: np.ndarray, places: np.ndarray, readings: Readings) -> np.ndarray:
    """How many readings each row of a station's history stands for, by the dates of the rows; without dates, 1.

    `owners` numbers the station of each row, and `places` gives that number to each station of the readings.
    """
    weights = np.ones(len(owners))
    several = np.bincount(owners)[owners] > 1
    if not several.any() or readings.time.dtype.kind != "M" or not (changes := _dates_of_change(sites)):
        return weights
    dates, starts = changes
    own = pd.Series(readings.time).groupby(places[readings.station]).indices
    for owner in np.unique(owners[several & ~np.isnat(dates)]):
        rows = np.flatnonzero((owners == owner) & ~(starts & np.isnat(dates)))
        rows = rows[np.argsort(dates[rows], kind="stable")]  # a period that has not ended comes last
        edges = dates[rows[1:]] if starts else dates[rows[:-1]] + np.timedelta64(1, "D")
        if owner in own:
            weights[owners == owner] = 0
            weights[rows] = np.bincount(
                np.searchsorted(edges, readings.time[own[owner]], "right"), minlength=len(rows)
            )
    return weights


def _dates_of_change(sites: Table) -> tuple[np.ndarray, bool] | None:
    """The dates at which the rows of a history start, or else end; and whether they are the starts."""
    for side in (START_WORDS | {"opened"}, END_WORDS | {"closed"}):
        for name in (name for name in sites.names if side & set(words(name))):
            with suppress(DataError), collect_warnings():
                column = sites.with_columns(year=sites.rows[name])
                dates = read_time(column, ["year"], ReadOptions()).time
                if dates.dtype.kind == "M" and not np.isnat(dates).all():
                    return dates, "opened" in side
    return None


def _look_up(sites: Table, readings: Readings, options: ReadOptions, axes: Axes | None = None) -> SiteList:
    """The rows of a site table for the given stations; `axes` are the readings' own positions, if any."""
    ids = readings.stations.index.to_numpy()
    names, count = id_columns(sites, ids, options)
    codes, labels = read_ids(sites, names)
    if not count:
        raise LayoutError(
            f"None of the stations, such as {str(ids[0])!r}, is in {sites.source}, which lists "
            f"{str(labels[0])!r}. Use the same ids in both, and name their column with station=."
        )
    places = match_ids(ids, labels)
    used = np.isin(codes, places)
    found = _describe(sites.select(used), options, names, codes[used], axes)
    weights = _readings_by_row(sites.select(used), codes[used], places, readings)
    rows = found.stations
    texts = {name: rows[name].where(rows[name] != "") for name in rows.select_dtypes("category")}
    cure = "To keep the places apart, read their periods separately, or give each an id of its own."
    stations = usual_rows(
        labels, codes[used], rows.assign(**texts), None if axes else found.axes, weights, cure
    )
    if lacking := len(ids) - count:
        warn(
            f"{counted(lacking, 'station(s)')}, such as {str(ids[places < 0][0])!r}, "
            f"{agreeing(lacking, '(is|are)')} not in {sites.source}. "
            f"{agreeing(lacking, 'Add (it|them) there, or leave (it|them) out')} before a fit."
        )
    return replace(found, stations=stations.reindex(places).set_axis(ids))
