"""The European Environment Agency's air-quality downloads: Parquet, the earlier CSV, and the list of stations."""

from dataclasses import replace

from xstlmm.io.archives.format import Flag, Format, naming
from xstlmm.io.tables.table import Table, categories
from xstlmm.stations.quantities import usual_unit

# The most reported entries of the agency's vocabulary aq/pollutant. Others keep their number.
_POLLUTANTS = {
    1: "SO2",
    5: "PM10",
    7: "O3",
    8: "NO2",
    9: "NOX",
    10: "CO",
    20: "C6H6",
    38: "NO",
    5012: "Pb in PM10",
    5014: "Cd in PM10",
    5015: "Ni in PM10",
    5018: "As in PM10",
    5029: "BaP in PM10",
    6001: "PM2.5",
}
_COLUMNS = {"airpollutant": "Pollutant", "unitofmeasurement": "Unit"}


def _readable(table: Table) -> Table:
    """Pollutants by name, and units in one spelling."""
    names = {name: _COLUMNS.get(name.lower(), name) for name in table.names}
    table = replace(table, rows=table.rows.rename(columns=names))
    pollutant, unit = table.require(["Pollutant", "Unit"], "variables")
    codes, labels = table.labels(pollutant)
    named = (
        _POLLUTANTS.get(int(label), f"pollutant_{label}") if label.isdecimal() else label for label in labels
    )
    of_unit, units = table.labels(unit)
    return table.with_columns(
        **{pollutant: categories(codes, named), unit: categories(of_unit, map(usual_unit, units))}
    )


FORMATS = (
    Format(
        "EEA air quality",
        start=naming(
            "Samplingpoint", "(Air)?Pollutant", "Value|Concentration", "Unit(OfMeasurement)?", "Validity"
        ),
        mend=_readable,
        station=("Samplingpoint",),
        time=("Start|DatetimeBegin",),
        quantity=("Pollutant", "Value|Concentration"),
        keeps_value=True,
        missing=(-999, -9999),
        flag=Flag("Validity", r"(?![1-9](\.0*)?$).+"),
        dropped="End|DatetimeEnd|ResultTime|DataCapture|FkObservationLog|Namespace|AirPollutantCode|Sample"
        "|SamplingProcess|Validity|Verification",
    ),
    Format(
        "the station list of the EEA",
        start=naming("Sampling ?Point( Id)?", "Air ?Quality ?Station ?EoI ?Code", "Longitude", "Latitude"),
        station=("Sampling ?Point( Id)?",),
        missing=(-999, -9999),
        places={
            "lon": "Longitude",
            "lat": "Latitude",
            "elevation": "Altitude",
            "name": "Air Quality Station Name",
            "area": "Air ?Quality ?Station ?Area",
            "type": "Air ?Quality ?Station ?Type",
        },
    ),
)
