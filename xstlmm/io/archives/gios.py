"""The yearly workbooks of Poland's Chief Inspectorate of Environmental Protection (GIOŚ)."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xstlmm.errors import LayoutError
from xstlmm.io.archives.format import Format, columns_like, naming
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.columns import read_column
from xstlmm.io.tables.long import dated_rows
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table, categories
from xstlmm.io.tables.vocabulary import key

_HOURS = "end"
"""The column of times, where they are the ends of hours."""


def _usual_unit(name: str, values: np.ndarray) -> str:
    """Before 2016 no row gives the unit. It is that of the limit values, unless the numbers rule that out."""
    if name == "CO":
        return "ug/m3" if (values > 50).sum() > (values <= 50).sum() else "mg/m3"
    return "ng/m3" if re.fullmatch(r"(?!Pb)\S+\(PM10\)|Hg\(TGM\)", name) else "ug/m3"


def _with_earlier_codes(table: Table) -> Table:
    """The list with a further row for each code that a station had before, as the earlier years use them."""
    columns = columns_like(table, "Kod stacji", r"Stary Kod[\s\S]*")
    if len(columns) < 2:
        return table
    present, earlier = (table.rows[name].astype(str).tolist() for name in columns)
    rows = {code: row for row, codes in enumerate(earlier) for code in re.findall(r"[^\s,;]+", codes)}
    rows |= {code: row for row, code in enumerate(present)}
    listed = replace(table, rows=table.rows.iloc[list(rows.values())])
    return listed.with_columns(**{columns[0]: categories(np.arange(len(rows)), rows)})


def _one_row_a_reading(table: Table) -> Table:
    """A sheet has a column for each station, under rows that give its code, its pollutant and its unit."""
    first, *names = table.names
    heads = {key(head[first])[:4]: [head.get(name, "") for name in names] for head in table.heads[::-1]}
    if not {"kods", "wska"} <= set(heads):
        raise LayoutError(f"{table.source} lacks the rows 'Kod stacji' and 'Wskaźnik' above its dates.")
    table, (time, _) = dated_rows(table, [first], ReadOptions())
    numerals = Numerals(table, ReadOptions())
    column = np.repeat(np.arange(len(names)), len(time))
    values = [read_column(numerals, name, None) for name in names]
    units = heads.get("jedn") or [*map(_usual_unit, heads["wska"], values)]
    stamps = pd.DatetimeIndex(time).round(
        "10min"
    )  # they were filled down in a spreadsheet, and drift by seconds
    rows = {
        "station": categories(column, heads["kods"]),
        "time" if stamps.is_normalized else _HOURS: np.tile(stamps.to_numpy(), len(names)),
        "parameter": categories(column, heads["wska"]),
        "unit": categories(column, units),
        "value": np.concatenate(values),
    }
    return replace(table, rows=pd.DataFrame(rows, index=np.tile(table.rows.index, len(names))), attrs={})


FORMATS = (
    Format(
        "GIOŚ",
        start="Kod stacji ",
        mark=r"Wska\wnik ",
        mend=_one_row_a_reading,
        time=(f"time|{_HOURS}",),
        ending=lambda table: _HOURS in table.names,
        quantity=("parameter", "value"),
    ),
    Format(
        "the station list of GIOŚ",
        start=naming("Kod stacji", r"WGS84 \w N", r"WGS84 \w E"),
        mend=_with_earlier_codes,
        station=("Kod stacji",),
        missing=(-999,),
        places={"lon": r"WGS84 \w E", "lat": r"WGS84 \w N", "name": "Nazwa stacji"},
    ),
)
