"""NOAA's National Data Buoy Center: real-time and historical files, after its measurement descriptions."""

from dataclasses import replace

import numpy as np

from xstlmm.io.archives.format import DIRECTION, Element, Format
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table

_TIME = ("year", "month", "day", "hour", "minute", "second")


def _named_times(table: Table) -> Table:
    """Only their place tells the month MM from the minute mm. Years before 1999 have two digits."""
    parts = 4 + sum(name.lower()[:2] in ("mm", "ss") for name in table.names[4:6])
    names = dict(zip(table.names, _TIME[:parts], strict=False))
    attrs = {name: value for name, value in table.attrs.items() if name not in names}
    table = replace(table, rows=table.rows.rename(columns=names), attrs=attrs)
    year = Numerals(table, ReadOptions()).read("year")[0]
    return table.with_columns(year=np.where(year < 100, year + 1900, year))


def _uncoded(_: str, table: Table) -> dict[str, Element]:
    """Real-time files write MM for a gap, so there nines are readings wherever they can be."""
    marked = any("MM" in table.labels(name)[1] for name in table.names if table.is_text(name))
    return {"DEPTH|COND|CLCON|TURB|EH": Element()} if marked else {}


FORMATS = (
    Format(
        "NDBC",
        start="YY(YY)? MM DD hh( mm)? (WDIR|WD|DIR|WVHT|DEPTH|SRAD1|ACCUM|RATE|PRES PTIME|DEP01|ss T HEIGHT)\\b",
        ragged=True,  # TIDE was added amid the year 2000
        file_name=r"^[A-Za-z0-9]{5}(?=[a-z]?\d{4,6}\b|[._]|$)",
        mend=_named_times,
        time=_TIME,
        elements={
            "WDIR|WD|DIR|MWD|GDR|DIR\\d\\d": replace(DIRECTION, missing=(999,)),
            "WSPD|SPD|GST|GSP": Element("m s-1", missing=(99,)),
            "WVHT|SwH|WWH|DEPTH": Element("m", missing=(99, 999, 9999)),
            "DPD|APD|SwP|WWP": Element("s", missing=(99,)),
            "PRES|BARO?": Element("hPa", missing=(9999,)),
            "PTDY": Element("hPa", missing=(99,)),
            "ATMP|WTMP|DEWP|OTMP": Element("degC", missing=(99, 999)),
            "VIS": Element("nautical_mile", missing=(99,)),
            "TIDE": Element("ft", missing=(99,)),
            "ACCUM": Element("mm", kind="amount", missing=(99, 999), hours=1),
            "GMN": Element(missing=(99, 999, 9999)),  # the minute of the gust
            "SRAD1|SWRAD": Element("W m-2", missing=(9999,)),
            "LWRAD": Element("W m-2", missing=(999, 9999)),
            "SAL|COND|O2PPM|CLCON|TURB|PH|EH": Element(missing=(99, 999)),
            ".*": Element(missing=(999, 9999)),
        },
        described=_uncoded,
        marks="MM",
        renamed={"WD": "WDIR", "BAR": "PRES", "BARO": "PRES", "GSP": "GST", "DIR": "WDIR", "SPD": "WSPD"},
    ),
    Format(
        "the station table of NDBC",
        start="STATION_ID OWNER TTYPE HULL NAME PAYLOAD LOCATION",
        row=r"(?P<station>\w+)(?:\|[^|]*){3}\|(?P<name>[^|]*)\|[^|]*\|(?P<lat>[\d.]+\s[NS])\s(?P<lon>[\d.]+\s[EW]).*",
        places={},
    ),
)
