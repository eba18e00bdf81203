"""Wide tables: one column for each station, or one for each time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError
from xstlmm.io.codes import without_unlisted_fills
from xstlmm.io.flags import flags_of
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import Readings
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.columns import read_column
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.long import dated_rows
from xstlmm.io.tables.marks import nondetects, unmarked, with_flags, with_limits
from xstlmm.io.tables.mixed_units import by_unit
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.periods import read_periods
from xstlmm.io.tables.sites import id_columns, with_sites
from xstlmm.io.tables.table import NONDETECT, Table, categories, from_frame
from xstlmm.io.tables.times import check_counter, other_end
from xstlmm.io.tables.vocabulary import bracketed, key
from xstlmm.stations.quantities import is_unit
from xstlmm.stations.units import known_unit

_VALUE = "value"
_POSITIONS = {*known.LONGITUDES, *known.LATITUDES, *known.XS, *known.YS, "elevation", "elev", "altitude"}


def read_wide(table: Table, clock: list[str], sites: Table | None, options: ReadOptions) -> Readings:
    """The readings of a table with a row for each time and a column for each station."""
    table, stamps = dated_rows(table, clock, options)
    (time, period), zone = read_periods(table, clock, stamps, options), stamps.zone
    check_counter(table, clock[0], time, np.zeros(len(time), int), options)
    counter = table.names[0] if table.names[0] == "column_1" else None  # unnamed row numbers
    names = [name for name in table.names if name not in (*clock, counter, *other_end(table, clock))]
    flags = flags_of(names, set(names))
    attached = {flag for own in flags.values() for flag in own}
    names = [name for name in names if name not in attached]
    if not names:
        raise DataError(f"{table.source} has times, but no columns of stations.")
    heads = [np.array([head.get(name, "") for name in names], dtype=object) for head in table.heads]
    captions = [head.get(clock[0], "") for head in table.heads]
    own = {caption: head for caption, head in zip(captions, heads, strict=True) if key(caption) in _POSITIONS}
    others = [head for caption, head in zip(captions, heads, strict=True) if caption not in own]
    if not others:
        raise LayoutError(f"No row of the header of {table.source} names the stations. Add one.")
    matches = [id_columns(sites, pd.unique(head), options)[1] if sites else len(set(head)) for head in others]
    titled = [at for at, head in enumerate(others) if key(clock[0]) in known.IDS and head[0] == names[0]]
    header = others.pop(titled[0] if titled and not sites else int(np.argmax(matches)))
    if sites is None and len(own) >= 2:
        sites = from_frame(pd.DataFrame({"station": header, **own}), f"the header of {table.source}")
    columns, ids = pd.factorize(header)

    labels = _labels(others, header, options.name, table.source)
    table = unmarked(table, names, options, options.name or _VALUE)
    numerals = Numerals(table, options)
    flagged = [with_flags(table, n, read_column(numerals, n, None), flags.get(n, []), options) for n in names]
    numbers, below = map(np.concatenate, zip(*flagged, strict=True))
    numbers = without_unlisted_fills(options.name or _VALUE, numbers, options)
    units = next((head for head in others if all(is_unit(bracketed(t) or t) for t in head)), None)
    values, attrs = {}, {}
    for label in dict.fromkeys(labels):
        mine = labels == label
        values[label] = numbers if mine.all() else np.where(np.repeat(mine, len(time)), numbers, np.nan)
        shared = [
            head[mine][0] for head in others if len(set(head[mine])) == 1 and head[mine][0] not in ("", label)
        ]
        unit = next(
            (bracketed(text) or known_unit(text) for text in shared if bracketed(text) or known_unit(text)),
            None,
        )
        attrs[label] = ({"long_name": " ".join(shared)} if shared else {}) | ({"units": unit} if unit else {})
        if units is not None and len(set(units[mine])) > 1:
            of_rows = categories(
                np.repeat(np.arange(len(names)), len(time)), (bracketed(t) or t for t in units)
            )
            about = attrs.pop(label)
            for part, (converted, stated) in by_unit(label, values.pop(label), of_rows).items():
                values[part] = converted
                attrs[part] = about | stated
    rows = np.tile(np.arange(len(time)), len(names))
    limited = dict.fromkeys(values, below)
    if attached:
        marks = (
            table.labels(flags[name][0]) if flags.get(name) else (0 * rows[: len(time)], [""])
            for name in names
        )
        texts = np.concatenate([np.array(levels, object)[codes] for codes, levels in marks])
        for label in dict.fromkeys(labels):
            values[f"{label}_flag"] = categories(
                *pd.factorize(np.where(np.repeat(labels == label, len(time)), texts, ""))
            )
    readings = Readings(
        pd.DataFrame(index=ids), None, np.repeat(columns, len(time)), time[rows], values, attrs,
        lambda row: f"column {names[row // len(time)]!r} in {table.where(row % len(time))}",
        zone=None if zone is None else zone[rows], period=None if period is None else period[rows],
    )  # fmt: skip
    readings = with_limits(readings, limited)
    return with_sites(readings, sites, options) if sites else readings


def _labels(others: list[np.ndarray], ids: np.ndarray, name: str | None, source: str) -> np.ndarray:
    """The variable of each column. Where stations have several columns, another row tells them apart."""
    if len(set(ids)) < len(ids):
        for head in others:
            if all(head) and len(set(zip(head, ids, strict=True))) == len(ids):
                if name:
                    raise LayoutError(
                        f"{source} has several variables, which its header names. Leave name= out."
                    )
                return head
    return np.full(len(ids), name or _VALUE, dtype=object)


def _heading(name: str) -> str:
    return re.sub(r"^X(?=\d)", "", name)  # R puts an X before digits


def time_columns(table: Table) -> list[str]:
    """The columns of a table that has one for each month of a year, or for each date or year; else none."""
    months = [name for name in table.names if key(name) in known.MONTHS]
    if len(months) == 12 and table.named(known.DATE_PARTS["year"]):
        return months
    dates = [n for n in table.names if is_date(_heading(n)) or re.fullmatch(r"X?(1[6-9]|2[01])\d\d", n)]
    return dates if len(dates) > 1 else []


def stack_times(table: Table, options: ReadOptions) -> tuple[Table, list[str]] | None:
    """A table with a column for each date, year or month as a long one, and its time's columns."""
    if not (names := time_columns(table)):
        return None
    texts = {name: _heading(name) for name in names}
    year = table.named(known.DATE_PARTS["year"])[:1]
    by_month = key(names[0]) in known.MONTHS
    table = unmarked(table, names, options, options.name or _VALUE)
    numerals = Numerals(table, options)
    count = len(table.rows)
    values = np.concatenate([read_column(numerals, name, None) for name in names])
    heading = "month" if by_month else "date" if any(is_date(texts[name]) for name in names) else "year"
    value = options.name or _VALUE
    rows = table.rows.drop(columns=[*names, *(name + NONDETECT for name in names)], errors="ignore")
    rows = rows.iloc[np.tile(np.arange(count), len(names))]
    added = {
        heading: categories(np.repeat(np.arange(len(names)), count), (texts[name] for name in names)),
        value: values,
        value + NONDETECT: nondetects(table, names).astype(float),
    }
    if taken := [name for name in added if name in rows]:
        raise LayoutError(
            f"{table.source} has a column for each time, and one called {taken[0]!r}. Rename that."
        )
    return replace(table, rows=rows.assign(**added), measured=frozenset({value})), [
        *year,
        heading,
    ] if by_month else [heading]
