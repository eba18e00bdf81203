"""OpenAQ: its downloads of several years, its archive, and tables saved from its API."""

import numpy as np

from xstlmm.io.archives.format import Element, Format, columns_like, naming
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.ids import number_places, read_ids
from xstlmm.io.tables.positions import find_axes, read_pair
from xstlmm.io.tables.table import Table, categories, distinct_names

_IDS = ("location_?id", "location(_?name)?")
_MISSING = (-999, -9999)


def _located(table: Table) -> Table:
    """Without ids, a location is a position, named after its city."""
    axes = find_axes(table, ReadOptions())
    city = table.find("city")
    if axes is None or any(name.lower().startswith("location") for name in table.names):
        return table
    places = number_places(*read_pair(table, ReadOptions(), (axes.x, axes.y)))
    codes, labels = read_ids(table, [city] if city else [axes.x, axes.y])
    names = labels[codes[np.unique(places, return_index=True)[1]]]
    return table.with_columns(location=categories(places, distinct_names(names)))


FORMATS = (
    Format(
        "OpenAQ",
        start=naming(
            "location(_?id)?",
            "parameter",
            "value",
            "units?",
            "utc|datetimeUtc|sensors_id|sensor_id location datetime",
        ),
        station=_IDS,
        time=("(datetime)?local|datetime",),  # with its offset, so that bins of days are local
        ending=lambda table: bool(
            columns_like(table, "datetime(local)?")
        ),  # earlier downloads promise nothing
        quantity=("parameter", "value"),
        keeps_value=True,
        missing=_MISSING,
        instrument="sensors?_id",
        dropped="(datetime)?utc|attribution|sensors?_id",
    ),
    Format(
        "OpenAQ, saved from its API",
        start=naming("sensorType"),
        mark=r".*\b(reference\sgrade|low-cost\ssensor)\b",
        mend=_located,
        station=_IDS,
        quantity=("parameter", "value"),
        keeps_value=True,
        elements={r"pm ?(1|2\.?5|10)": Element("ug/m3"), "o3|no2?|nox|so2|co2?|bc|value": Element()},
        missing=_MISSING,
    ),
)
