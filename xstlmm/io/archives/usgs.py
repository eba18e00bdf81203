"""The tab-delimited files (RDB) of the US Geological Survey, whose preamble describes each series."""

import re

from xstlmm.io.archives.format import Element, Format, line_pattern, naming
from xstlmm.io.tables.table import Table

_UNITS = {
    "cubic feet per second": "ft3/s",
    "cubic meters per second": "m3/s",
    "feet per second": "ft/s",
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


def _series(preamble: str, _: Table) -> dict[str, Element]:
    """Columns are named by the number of a series, and the codes of its parameter and statistic."""
    found = {}
    for parameter, statistic, title in line_pattern(r"\d+ (\d{5})(?: (\d{5}))? (.+)").findall(preamble):
        unit = next((unit for words, unit in _UNITS.items() if re.search(rf"\b{words}\b", title.lower())), "")
        kind = "amount" if statistic == "00006" or (parameter == "00045" and not statistic) else ""
        name = rf"\d+_{parameter}" + (f"_{statistic}" if statistic else "")
        found[name] = Element(unit, kind=kind, title=title.strip(' \t,;"'))
    return found


FORMATS = (
    Format(
        "USGS RDB",
        start=naming("agency_cd", "site_no", "datetime"),
        depth=5000,
        station=("site_no",),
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
