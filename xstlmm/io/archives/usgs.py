"""The tab-delimited files (RDB) of the US Geological Survey, whose preamble describes each series."""

import math
import re

from xstlmm.io.archives.format import Element, Format, line_pattern, naming
from xstlmm.io.tables.table import Table

_UNITS = {
    "cubic feet per second": "ft3/s",
    "cubic meters per second": "m3/s",
    "feet per second": "ft/s",
    "meters per second": "m/s",
    "millimeters of mercury": "mmHg",
    "inches of mercury": "inHg",
    "watts per square meter": "W/m2",
    "thousand acre.f[eo]+t": "1000 acre_foot",
    "miles per hour": "mile/h",
    "degrees celsius": "degC",
    "degrees fahrenheit": "degF",
    "milligrams per liter": "mg/L",
    "micrograms per liter": "ug/L",
    "microsiemens per centimeter": "uS/cm",
    "tons per day": "ton/day",
    "acre.f[eo]+t": "acre_foot",
    "percent": "%",
    "inches": "inch",
    "millimeters": "mm",
    "meters": "m",
    "feet": "ft",
}
_UNIT = re.compile(rf"(?<!cubic )(?<!square )\b(?:{'|'.join(f'({words})' for words in _UNITS)})\b(?! per\b)")
"""The first unit in a title is its own: a conductance is "at 25 degrees Celsius"."""


def _series(preamble: str, _: Table) -> dict[str, Element]:
    """Columns are named by the number of a series, and the codes of its parameter and statistic."""
    found = {}
    for parameter, statistic, title in line_pattern(r"\d+ (\d{5})(?: (\d{5}))? (.+)").findall(preamble):
        named = _UNIT.search(title.lower())
        unit = list(_UNITS.values())[named.lastindex - 1] if named and named.lastindex else ""
        kind = "amount" if statistic == "00006" or (parameter == "00045" and not statistic) else ""
        name = rf"\d+_{parameter}" + (f"_{statistic}" if statistic else "")
        found[name] = Element(
            unit, kind=kind, hours=math.nan if kind and not statistic else None, title=title.strip(' \t,;"')
        )
    return found


FORMATS = (
    Format(
        "USGS RDB",
        start=naming("agency_cd", "site_no", "datetime"),
        depth=5000,
        station=("site_no",),
        digits=(8,),
        described=_series,
        elements={  # for the later sites of a file, whose own preambles stand amid the data
            r"\d+_00060(_\d{5})?": Element("ft3/s"),
            r"\d+_(00065|72019)(_\d{5})?": Element("ft"),
            r"\d+_00010(_\d{5})?": Element("degC"),
            r"(\d+_)?\d{5}(_\d{5})?": Element(),
        },
        missing=(-999999,),
        marks=r"[A-Za-z]{2,3}|\*+",  # such as Ice, Eqp or Ssn, which say why there is no value
    ),
)
