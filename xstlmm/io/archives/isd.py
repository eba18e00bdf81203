"""NOAA's Integrated Surface Database: ISD-Lite after isd-lite-format.txt, and the daily summaries (GSOD)."""

from dataclasses import replace

import numpy as np

from xstlmm.io.archives.format import DIRECTION_OR_CALM, NUMBER, Element, Format, naming
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table

_RAIN = Element("mm", 10, "amount", trace=-1, hours=1)
_HOURLY = {
    "Air Temperature": Element("degC", 10),
    "Dew Point Temperature": Element("degC", 10),
    "Sea Level Pressure": Element("hPa", 10),
    "Wind Direction": DIRECTION_OR_CALM,
    "Wind Speed Rate": Element("m s-1", 10),
    "Sky Condition Total Coverage Code": Element("1"),
    "Liquid Precipitation Depth Dimension - One Hour Duration": _RAIN,
    "Liquid Precipitation Depth Dimension - Six Hour Duration": replace(_RAIN, hours=6),
}
_DAILY = {
    "TEMP|DEWP|MAX|MIN": Element("degF", missing=(9999.9,)),
    "SLP|STP": Element("hPa", missing=(9999.9,)),
    "VISIB": Element("mile", missing=(999.9,)),
    "WDSP|MXSPD|GUST": Element("knot", missing=(999.9,)),
    "PRCP": Element("inch", kind="amount", missing=(99.99,)),
    "SNDP": Element("inch", missing=(999.9,)),
}
_DAILY_ROW = " ".join(
    [
        r"(?P<STN>\w{6}) (?P<WBAN>\d{1,5}) (?P<YEARMODA>\d{8})",
        *(
            rf"(?P<{name}>{NUMBER}) (?P<{name}_ATTRIBUTES>\d+)"
            for name in ("TEMP", "DEWP", "SLP", "STP", "VISIB", "WDSP")
        ),
        rf"(?P<MXSPD>{NUMBER}) (?P<GUST>{NUMBER})",
        *(rf"(?P<{name}>{NUMBER})(?P<{name}_ATTRIBUTES>[*A-I]?)" for name in ("MAX", "MIN", "PRCP")),
        rf"(?P<SNDP>{NUMBER}) (?P<FRSHTT>[01]{{6}})",
    ]
)
_LIST = {"lon": "LON", "lat": "LAT", "elevation": r"ELEV\(M\)", "name": "STATION.NAME", "country": "CTRY"}


def _whole_pressures(table: Table) -> Table:
    """The CSV files drop the thousands of STP, so 999.9 is missing only where no report went into it."""
    name, count = table.find("STP"), table.find("STP_ATTRIBUTES")
    if name is None or count is None:
        return table
    pressure, reports = (Numerals(table, ReadOptions()).read(column)[0] for column in (name, count))
    whole = np.where(pressure < 300, np.round(pressure + 1000, 1), pressure)
    return table.with_columns(**{name: np.where(reports == 0, 9999.9, whole)})


_HISTORY = Format(
    "the station list of ISD",
    start=naming("USAF", "WBAN", "CTRY", "LAT", "LON"),
    station=("USAF+WBAN",),
    digits=(6, 5),
    missing=(-999, -999.9, -99999, -99.999, -999.999),
    places=_LIST,
)
FORMATS = (
    Format(
        "ISD-Lite",
        start=r"(19|20)\d\d [01]?\d [0-3]?\d [0-2]?\d( -?\d{1,5}){8} ?$",
        mark=r".*-9999|\d{4}(\x20\d\d){3}[\x20\d-]{48}$",
        depth=50,
        columns=("year", "month", "day", "hour", *_HOURLY),
        headless=True,
        file_name=r"\w{6}-\d{5}",
        time=("year", "month", "day", "hour"),
        elements=_HOURLY,
        missing=(-9999,),
        companions=r"isd-(inventory|lite).*|country-list\.txt",
    ),
    Format(
        "GSOD",
        start=naming("STATION", "DATE", "MXSPD", "FRSHTT"),
        mend=_whole_pressures,
        digits=(11,),
        elements=_DAILY,
    ),
    Format(
        "GSOD in fixed width",
        start="STN--- WBAN YEARMODA TEMP",
        row=_DAILY_ROW,
        station=("STN+WBAN",),
        digits=(6, 5),
        time=("YEARMODA",),
        elements=_DAILY,
    ),
    replace(
        _HISTORY,
        start=r"USAF\x20+WBAN\x20+STATION\x20NAME\x20+CTRY\x20+ST\x20+CALL",
        depth=40,
        row=r"(?P<USAF>\w{6})\s(?P<WBAN>\d{5})\s(?P<name>.{29})\s(?P<country>.{4}).{10}(?P<lat>.{8})(?P<lon>.{9})"
        r"(?P<elevation>.{8}).*",
        places={name: name for name in _LIST},
    ),
    _HISTORY,
)
