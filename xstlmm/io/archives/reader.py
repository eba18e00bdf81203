"""The one reader of every declared format."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import LayoutError, warn
from xstlmm.io.archives.cutting import cut, match_rows
from xstlmm.io.archives.format import COUNTS, Element, Format, columns_like, line_pattern, lookup, spells
from xstlmm.io.bins import bin_starts, parse_freq
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import EXTREME, LIMIT, Columns, Readings
from xstlmm.io.reductions import extreme
from xstlmm.io.tables.columns import holds_numbers, read_column
from xstlmm.io.tables.ids import read_ids
from xstlmm.io.tables.long import dated_rows, read_long
from xstlmm.io.tables.marks import unmarked
from xstlmm.io.tables.numerals import Numerals, is_number
from xstlmm.io.tables.periods import from_starts, read_periods
from xstlmm.io.tables.positions import Axes, find_axes, read_pair
from xstlmm.io.tables.table import NONDETECT, PERIOD, Table, categories, stack_tables, without_series
from xstlmm.io.tables.times import find_time
from xstlmm.io.tables.vocabulary import HEIGHTS, LATITUDES, LONGITUDES, key
from xstlmm.io.unpacking import Content
from xstlmm.stations.crs import wgs84

_ZONE = "tz_cd"
_NO_HEIGHT = (-999.9, -999, -9999)
_USUAL = {"lon": LONGITUDES, "lat": LATITUDES, "elevation": (*HEIGHTS, "height")}


class Archives:
    """Takes files one at a time, and gives their readings in physical units."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.formats: Counter[Format] = Counter()
        self._tables: list[Table] = []
        self._parts: list[Readings] = []
        self._removed: Counter[tuple[str, str]] = Counter()
        self._spellings: dict[str, str] = {}
        self._measured: set[str] = set()
        self._advice = ""
        self._bins: list[np.ndarray] = []
        self._moved = False

    def accompanied_by(self, name: str) -> bool:
        """Whether a file is one of those that the producers put beside their data."""
        return any(re.fullmatch(form.companions, name, re.IGNORECASE) for form in self.formats)

    def add(self, form: Format, content: Content, body: bytes | Table) -> list[Table]:
        """Read a file. Returns the station lists that it holds."""
        if form.places is None:
            self.formats[form] += 1
        if form.read and isinstance(body, bytes):
            readings, removed = form.read(body, content.name, self.options.variables)
            self._parts.append(readings)
            self._removed.update(removed)
            return []
        preamble, tables = (
            ("", [body]) if isinstance(body, Table) else cut(form, body, self.options, content.name)
        )
        tables = [table.with_constants(**self._constants(form, preamble, content)) for table in tables]
        tables = [form.mend(table) for table in tables] if form.mend else tables
        if form.places is not None:
            return [_as_list(form, form.places, table) for table in tables]
        self._tables += [self._standard(form, preamble, table) for table in tables]
        listed = match_rows(form.listing, preamble, 0, content.name) if form.listing else None
        return (
            [_as_list(replace(form, station=("station",)), {}, listed)] if listed and len(listed.rows) else []
        )

    def _constants(self, form: Format, preamble: str, content: Content) -> dict[str, str]:
        matches = [line_pattern(pattern).search(preamble) for pattern in form.preamble]
        found = {name: text for match in matches if match for name, text in match.groupdict("").items()}
        if form.file_name:
            named = re.search(form.file_name, content.file_name)
            text = named[0] if named else content.file_name.partition(".")[0]
            found["station"] = self._spellings.setdefault(text.casefold(), text)
        return found

    def _standard(self, form: Format, preamble: str, table: Table) -> Table:
        """A table with its elements decoded, and its ids, times and positions under fixed names."""
        options = self.options
        clock = (
            columns_like(table, *form.time) if form.time and not options.time else find_time(table, options)
        )
        if not clock:
            raise LayoutError(f"{table.source} lacks the times that {form.name} has. Name them with time=.")
        table, stamps = dated_rows(table, clock, options)
        ending = bool(form.ending and form.ending(table))
        (time, period), zone = read_periods(table, clock, stamps, options, ending=ending), stamps.zone
        ids = table.require(options.station, "station") or _id_columns(form, table)
        own: dict[str, Any] = {"station": _ids(form, table, ids), "time": time}
        self._note_instruments(form, table, ids, time)
        if period is not None:
            own[PERIOD] = period
        if zone is not None:
            own[_ZONE] = categories(zone.codes, zone.categories)
        if axes := find_axes(table, options):
            own["lon"], own["lat"] = read_pair(table, options, (axes.x, axes.y))
        for name in table.named(HEIGHTS):
            heights = read_column(Numerals(table, options), name, None)
            own[name] = np.where(np.isin(heights, _NO_HEIGHT), np.nan, heights)
        idle = [
            *clock,
            *ids,
            *(name for name in table.names if spells(form.dropped, name)),
        ]
        elements = dict(form.described(preamble, table) if form.described else {})
        elements |= {
            pattern: element for pattern, element in form.elements.items() if pattern not in elements
        }
        quantity = columns_like(table, *form.quantity)
        table = unmarked(table, [n for n in table.names if n in quantity[1:] or lookup(elements, n)], options)
        marks = [name for name in table.names if name.endswith(NONDETECT)]
        table = self._decoded(form, table, elements, [*idle, *own, *marks])
        units = {"elevation": {"units": "m"}} if "elevation" in table.names else {}
        idle += [name for name in table.names if table.is_text(name) and table.labels(name)[1] == [""]]
        kept = table.rows.drop(columns=idle).assign(**own)
        attrs = units | {name: known for name, known in table.attrs.items() if name not in idle}
        table = replace(table, rows=kept, attrs=attrs, preamble=())
        if not options.freq or time.dtype.kind != "M":
            return table
        self._bins.append(np.unique(bin_starts(np.unique(time), options.freq)))
        self._moved |= any(element.hours is not None for element in elements.values())
        return _by_period(table, elements, options.freq)

    def _note_instruments(self, form: Format, table: Table, ids: list[str], time: np.ndarray) -> None:
        """Remember the column of instruments, if two of them report at one station and time."""
        for name in columns_like(table, form.instrument) if form.instrument else ():
            keys = table.rows[[*ids, *columns_like(table, *form.quantity)[:1]]].assign(**{PERIOD: time})
            if name not in ids and keys.duplicated().sum() > keys.join(table.rows[name]).duplicated().sum():
                self._advice = (
                    f" In {table.source} the column {name!r} tells a station's instruments apart: to make each a "
                    f"station, pass station={[*ids, name]}."
                )

    def _decoded(self, form: Format, table: Table, elements: Mapping[str, Element], idle: list[str]) -> Table:
        columns = {}
        attrs = dict(table.attrs)
        quantity = columns_like(table, *form.quantity)
        for name in table.names:
            element = lookup(elements, name) if name not in (*idle, *quantity) else None
            if element and (element.units or _holds_values(form, table, name)):
                element = replace(element, kind=element.kind or extreme(name) or "")
                columns[name] = self._values(form, table, name, name, element)
                attrs[name] = attrs.get(name, {}) | element.attrs
        if len(quantity) == 2:
            codes, labels = table.labels(quantity[0])
            values = columns[quantity[1]] = np.empty(len(codes))
            narrow = replace(table, rows=table.rows[[quantity[1], *_flag_columns(form, table, quantity[1])]])
            for code, label in enumerate(labels):
                element = lookup(elements, label) or Element()
                rows = codes == code
                values[rows] = self._values(form, narrow.select(rows), quantity[1], label, element)
                attrs[label] = element.attrs
        return replace(table.with_columns(**columns), attrs=attrs, measured=frozenset(columns))

    def _values(self, form: Format, table: Table, column: str, name: str, element: Element) -> np.ndarray:
        """A column in physical units, without the values that are coded as missing or flagged as failed."""
        marked = _matching(table, column, form.marks) if form.marks and table.is_text(column) else None
        words = () if marked is None else tuple(table.rows[column][marked].unique())
        numerals = Numerals(table, replace(self.options, missing=(*self.options.missing, *words)))
        stored = read_column(numerals, column, None)
        coded = np.isin(stored, (*form.missing, *element.missing))
        failed = np.zeros(len(stored), bool)
        for flag in _flag_columns(form, table, column):
            assert form.flag is not None
            failed = _matching(table, flag, form.flag.failed) & ~coded & ~np.isnan(stored)
        for kind, rows in zip(COUNTS, (coded if marked is None else coded | marked, failed), strict=True):
            self._removed[name, kind] += int(rows.sum())
        stored = np.where(coded | failed, np.nan, stored)
        if element.divisor != 1 and (fractions := stored % 1 > 0).any():
            warn(
                f"{table.cell(column, fractions)}, where {form.name} has whole numbers. The column was taken to "
                f"be in {element.units} already. If it is not, read the file as it was downloaded."
            )
            return stored
        return element.physical(stored)

    def readings(self) -> list[Readings]:
        """The readings of all files, in one or more parts."""
        if not self._tables:
            return self._parts
        table = stack_tables(self._renamed())
        self._tables.clear()
        if _ZONE in table.names:  # the files without a zone are in UTC
            codes, zones = table.labels(_ZONE)
            table = table.with_columns(**{_ZONE: categories(codes, (zone or "UTC" for zone in zones))})
        axes = Axes("lon", "lat", self.options.crs or wgs84()) if "lon" in table.names else None
        options = replace(self.options, station=("station",))
        found = {form: columns_like(table, *form.quantity) for form in self.formats}
        quantities = {form: pair for form, pair in found.items() if len(pair) == 2}
        readings = read_long(
            table, ["time", *columns_like(table, _ZONE)], axes, None, options, spread=bool(quantities)
        )
        for form, (quantity, value) in quantities.items():
            if (
                form.keeps_value
                and len(labels := table.labels(quantity)[1]) == 1
                and labels[0] in readings.values
            ):
                readings = self._twice(readings, labels[0], value)
        measured = self._measured = {*table.measured, *(name for name, _ in self._removed)}
        remarks = (name for name in readings.values if name not in measured and not readings.attrs.get(name))
        return [*self._parts, replace(readings, remarks=frozenset(remarks), advice=self._advice)]

    def _twice(self, readings: Readings, name: str, other: str) -> Readings:
        """The readings with a variable under another name too."""
        self._removed.update({(other, kind): self._removed[name, kind] for kind in COUNTS})
        same = {other + end: name + end for end in ("", LIMIT) if name + end in readings.values}
        values = Columns([*same, *readings.values], lambda own: readings.values[same.get(own, own)])
        attrs = {new: readings.attrs[old] for new, old in same.items()}
        return replace(readings, values=values, attrs=readings.attrs | attrs)

    def _renamed(self) -> list[Table]:
        present = {name for table in self._tables for name in table.names}
        names = {old: new for form in self.formats for old, new in form.renamed.items() if new in present}
        for (old, kind), count in list(self._removed.items()):
            self._removed[names.get(old, old), kind] += count * (old in names)
        return [
            replace(
                table,
                rows=table.rows.rename(columns=names),
                attrs={names.get(name, name): attrs for name, attrs in table.attrs.items()},
                measured=frozenset(names.get(name, name) for name in table.measured),
            )
            for table in self._tables
        ]

    def described(self, ds: xr.Dataset) -> xr.Dataset:
        """The Dataset, with the formats that were found and the counts of what was removed."""
        if self._moved and not self._parts:  # a total that began before the first row adds no empty bin
            added = np.flatnonzero(~np.isin(ds.time, np.concatenate(self._bins)))
            given = [
                ds[name][:, added].notnull().any("station") for name in self._measured & set(ds.data_vars)
            ]
            ds = (
                ds.drop_isel(time=added[~np.any(given, axis=0)])
                if given and len(added) < ds.time.size
                else ds
            )
        for (name, kind), count in self._removed.items():
            name = name if name in ds.data_vars else without_series(name)
            if name in ds.data_vars and count:
                ds[name].attrs[kind] = ds[name].attrs.get(kind, 0) + count
        return ds.assign_attrs(
            source="; ".join(f"{form.name}, {n:,} file(s)" for form, n in self.formats.items())
        )


def _by_period(table: Table, elements: Mapping[str, Element], freq: str) -> Table:
    """The table with further rows for the elements that have a period of their own, and so another bin."""
    time = table.rows["time"].to_numpy()
    seconds, months = parse_freq(freq)
    moved = {}
    for name in (name for name in table.names if name in table.measured):
        element = lookup(elements, name)
        if element and element.hours is not None:
            starts, period = from_starts(time, np.full(len(time), 3600 * element.hours))
            moved[name] = {"time": starts, PERIOD: period}
        elif (
            table.attrs.get(name, {}).get(EXTREME) == "min"
            and PERIOD in table.rows
            and (months or seconds >= 86_400)
        ):
            # A day of observation ends at 09:00, and its minimum, which comes near dawn, has the date of that end.
            moved[name] = {"time": time + np.timedelta64(15, "h") * (table.rows[PERIOD].to_numpy() >= 43_200)}
    shared = [name for name in table.names if name not in table.measured]
    parts = [
        table.rows[[*shared, name]].assign(**own)[table.rows[name].notna()] for name, own in moved.items()
    ]
    if not any(map(len, parts)):
        return table
    rest = table.rows[: 0 if len(moved) == len(table.measured) else None].assign(
        **dict.fromkeys(moved, np.nan)
    )
    return replace(table, rows=pd.concat([rest, *parts]))


def _ids(form: Format, table: Table, names: list[str]) -> pd.Categorical:
    """Each row's id as the producer writes it, whatever a spreadsheet made of its digits."""
    whole = {}
    for name, digits in zip(names, chain(form.digits, repeat(0)), strict=False):
        codes, labels = table.labels(name)
        matches = ((re.fullmatch(r"(\d+)(?:[.,]0+)?", label), label) for label in labels)
        whole[name] = categories(codes, (m[1].zfill(digits) if m else label for m, label in matches))
    return categories(*read_ids(replace(table, rows=pd.DataFrame(whole)), names))


def _id_columns(form: Format, table: Table) -> list[str]:
    for choice in form.station:
        if len(found := columns_like(table, *choice.split("+"))) == choice.count("+") + 1:
            return found
    raise LayoutError(f"{table.source} lacks the ids that {form.name} has. Name their column with station=.")


def _flag_columns(form: Format, table: Table, name: str) -> list[str]:
    return columns_like(table, form.flag.column.format(re.escape(name))) if form.flag else []


def _holds_values(form: Format, table: Table, name: str) -> bool:
    """Whether a column holds numbers, apart from the words for missing."""
    if not (form.marks and table.is_text(name)):
        return holds_numbers(table, name)
    labels = [label for label in table.labels(name)[1] if label and not re.fullmatch(form.marks, label)]
    return holds_numbers(table, name) or all(map(is_number, labels))


def _matching(table: Table, column: str, pattern: str) -> np.ndarray:
    codes, labels = table.labels(column)
    return np.array([bool(re.fullmatch(pattern, label)) for label in labels])[codes]


def _as_list(form: Format, places: Mapping[str, str], table: Table) -> Table:
    """A station list with the columns `station`, `lon`, `lat` and what else it has."""
    names = {
        column: name
        for name, pattern in places.items()
        for column in (columns_like(table, pattern) or table.named((key(pattern), *_USUAL.get(name, ()))))[:1]
    }
    rows = table.rows[list(names)].rename(columns=names) if places else table.rows
    listed = replace(table, rows=rows, attrs={}).with_columns(
        station=_ids(form, table, _id_columns(form, table))
    )
    numerals = Numerals(listed, ReadOptions(missing=tuple(map(str, form.missing))))
    numbers = {
        name: numerals.read(name, angle=name != "elevation")[0]
        for name in ("lon", "lat", "elevation")
        if name in rows
    }
    if not {"lon", "lat"} <= set(numbers):
        raise LayoutError(f"{table.source} lacks the positions that {form.name} has. Download it again.")
    nowhere = (numbers["lon"] == 0) & (numbers["lat"] == 0)
    listed = listed.with_columns(**{name: np.where(nowhere, np.nan, v) for name, v in numbers.items()})
    return replace(listed, attrs={"elevation": {"units": "m"}} if "elevation" in rows else {})
