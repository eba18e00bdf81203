"""The yearly workbooks of Poland's Chief Inspectorate of Environmental Protection (GIOŚ)."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xstlmm.errors import LayoutError
from xstlmm.io.archives.format import Format, naming
from xstlmm.io.options import Options
from xstlmm.io.tables.columns import read_column
from xstlmm.io.tables.long import dated_rows
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table, categories
from xstlmm.io.tables.vocabulary import key

# Before 2016 no row gives the unit, which is that of the limit values.
_UNITS = {"CO": "mg/m3", r"(?!Pb)\S+\(PM10\)|Hg\(TGM\)": "ng/m3", ".*": "ug/m3"}


def _one_row_a_reading(table: Table) -> Table:
    """A sheet has a column for each station, under rows that give its code, its pollutant and its unit."""
    first, *names = table.names
    heads = {key(head[first])[:4]: [head.get(name, "") for name in names] for head in table.heads[::-1]}
    if not {"kods", "wska"} <= set(heads):
        raise LayoutError(f"{table.source} lacks the rows 'Kod stacji' and 'Wskaźnik' above its dates.")
    units = heads.get("jedn") or [
        next(unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, name))
        for name in heads["wska"]
    ]
    table, (time, _) = dated_rows(table, [first], Options())
    numerals, column = Numerals(table, Options()), np.repeat(np.arange(len(names)), len(time))
    rows = {
        "station": categories(column, heads["kods"]),
        # The hours were filled down in a spreadsheet, and drift by seconds.
        "time": np.tile(pd.DatetimeIndex(time).round("10min").to_numpy(), len(names)),
        "parameter": categories(column, heads["wska"]),
        "unit": categories(column, units),
        "value": np.concatenate([read_column(numerals, name, None) for name in names]),
    }
    return replace(table, rows=pd.DataFrame(rows, index=np.tile(table.rows.index, len(names))), attrs={})


FORMATS = (
    Format(
        "GIOŚ",
        start="Kod stacji ",
        mark=r"Wska\wnik ",
        mend=_one_row_a_reading,
        time=("time",),
        quantity=("parameter", "value"),
    ),
    Format(
        "the station list of GIOŚ",
        start=naming("Kod stacji", r"WGS84 \w N", r"WGS84 \w E"),
        station=("Kod stacji",),
        places={"lon": r"WGS84 \w E", "lat": r"WGS84 \w N", "name": "Nazwa stacji"},
    ),
)
