"""Tables without ids that hold the quantities of one station, and not one quantity at several stations."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xstlmm.io.options import ReadOptions
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.columns import column_attrs, holds_numbers
from xstlmm.io.tables.preamble import Preamble
from xstlmm.io.tables.sites import id_columns
from xstlmm.io.tables.table import Table, from_frame
from xstlmm.io.tables.times import other_end
from xstlmm.io.tables.wide import time_columns
from xstlmm.stations.quantities import unit_kind

_SAMPLE = 60
"""The columns by which a table is judged."""


def as_stations(
    tables: Sequence[Table], clock: list[str], sites: Table | None, options: ReadOptions
) -> tuple[list[Table], Table | None] | None:
    """If each table is one station: the tables with a column of ids, and the sites that they or `sites` give.

    A table is one if `sites` lists its file, or if its columns or the lines above them say so.
    """
    preambles = [Preamble.of(table) for table in tables]
    stems = [_stem(table) for table in tables]
    ids = [
        own.facts.get("station") or own.facts.get("name") or stem
        for own, stem in zip(preambles, stems, strict=True)
    ]
    if sites is not None:
        if id_columns(sites, np.array(tables[0].names, object), options)[1]:
            return None
        matches = [id_columns(sites, np.array(list({*names}), object), options)[1] for names in (stems, ids)]
        ids = stems if matches[0] >= matches[1] else ids
        if 2 * max(matches) <= len(set(ids)):
            return None
    elif not _holds_quantities(tables[0], clock, preambles[0], options):
        return None
    elif listed := [
        own.listed(name, table.source)
        for own, name, table in zip(preambles, ids, tables, strict=True)
        if own.places
    ]:
        sites = from_frame(pd.concat(listed, ignore_index=True), "the lines above the tables")
        sites = replace(sites, attrs={"elevation": {"units": "m"}} if "elevation" in sites.names else {})
    column = options.station[0] if options.station else "station"
    named = (table.with_constants(**{column: name}) for table, name in zip(tables, ids, strict=True))
    return [
        _with_unit(table, [*clock, column], own) for table, own in zip(named, preambles, strict=True)
    ], sites


def _stem(table: Table) -> str:
    return "0" if table.source == "the DataFrame" else table.source.rpartition("/")[2].partition(".")[0]


def _numeric(table: Table, taken: list[str]) -> list[str]:
    names = [
        name for name in table.names[:_SAMPLE] if name not in (*taken, "column_1") and not known.is_flag(name)
    ]
    return [name for name in names if holds_numbers(table, name)]


def _holds_quantities(table: Table, clock: list[str], preamble: Preamble, options: ReadOptions) -> bool:
    if any(known.key(name) in known.MONTHS for name in time_columns(table)):
        return True
    names = [name for name in table.names if name not in (*clock, "column_1")]
    captioned = any(known.key(head.get(clock[0], "")) in known.IDS for head in table.heads)
    distinct = any(all(head.get(name) == name for name in names) for head in table.heads)
    flagged = any(map(known.is_flag, names))
    if options.name or captioned or not (distinct or flagged):
        return False
    numeric = _numeric(table, [*clock, *other_end(table, clock)])
    kinds = {_kind(table, name) for name in numeric} - {None}
    said = [known.quantities(name) for name in numeric]
    if len(kinds) > 1 or "logger" in preamble.facts or table.named(known.VALUES):
        return True
    if preamble.located and (len(numeric) == 1 or flagged or any(said)):
        return True
    lettered = [
        own or tuple(re.findall(r"^[tpuq](?![a-z\d])", n.lower()))
        for own, n in zip(said, numeric, strict=True)
    ]
    several = len(set(filter(None, lettered))) > 1 and 2 * sum(map(bool, lettered)) > len(numeric)
    return any(said) and (
        several or (len(numeric) == 1 and len(known.words(known.bare(numeric[0]))) <= len(said[0]))
    )


def _kind(table: Table, name: str) -> str | None:
    """What a column measures, by its unit: in the header, in brackets, or as the last word of its name."""
    last = re.split(r"[_ ]", name)[1:][-1:]
    stated = [str(table.attrs.get(name, {}).get("units", "")), known.bracketed(name)]
    return next(filter(None, map(unit_kind, [*stated, *(word for word in last if len(word) > 1)])), None)


def _with_unit(table: Table, taken: list[str], preamble: Preamble) -> Table:
    """The table with the unit that its preamble gives, if that can belong to only one column."""
    numeric = _numeric(table, taken)
    if "units" not in preamble.facts or len(numeric) != 1:
        return table
    attrs = {"units": preamble.facts["units"]} | column_attrs(table, numeric[0])
    return replace(table, attrs=table.attrs | {numeric[0]: attrs})
