"""The tables by which positions, times, ids, CRSs and fill values are recognised.

Names are compared whole, after `plain`: ``latent_heat`` is no latitude.
"""

import re
from dataclasses import dataclass


def plain(name: object) -> str:
    """A name or a unit in lower case, with one underscore between its words.

    >>> plain(" Site Latitude ")
    'site_latitude'
    """
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _of_station(*names: str) -> tuple[str, ...]:
    return tuple(f"{owner}_{name}" for owner in ("station", "site", "stn", "gauge") for name in names)


LONGITUDE_NAMES = (
    *_words("lon longitude long lng lons longitudes nav_lon xlong lon_dd longitude_dd lon_deg"),
    *_words("dec_long_va decimallongitude decimal_longitude"),
    *_of_station("lon", "longitude", "long"),
)
LATITUDE_NAMES = (
    *_words("lat latitude lats latitudes nav_lat xlat lat_dd latitude_dd lat_deg"),
    *_words("dec_lat_va decimallatitude decimal_latitude"),
    *_of_station("lat", "latitude"),
)
X_NAMES = (*_words("x easting eastings utm_x utmx x_utm x_coord xcoord xc rlon"), *_of_station("x"))
Y_NAMES = (*_words("y northing northings utm_y utmy y_utm y_coord ycoord yc rlat"), *_of_station("y"))
TIME_NAMES = _words(
    "time date datetime date_time timestamp valid_time times dates t year month day hour step"
)
ID_NAMES = (
    *_of_station("id", "code", "number", "no"),
    *_words("station stationid site siteid id stid stn gauge location_id location stations sites"),
    *_of_station("name"),
    "name",
)
ID_ROLES = ("timeseries_id", "station_id")


@dataclass(frozen=True)
class Rule:
    """How one coordinate is recognised: by its CF attributes, else by its name."""

    role: str
    standard_names: tuple[str, ...]
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    axis: str | None = None


LONGITUDE = Rule(
    "longitude",
    ("longitude",),
    LONGITUDE_NAMES,
    units=_words("degrees_east degree_east degrees_e degree_e degreese degreee"),
)
LATITUDE = Rule(
    "latitude",
    ("latitude",),
    LATITUDE_NAMES,
    units=_words("degrees_north degree_north degrees_n degree_n degreesn degreen"),
)
X = Rule("x", ("projection_x_coordinate", "grid_longitude"), X_NAMES, axis="x")
Y = Rule("y", ("projection_y_coordinate", "grid_latitude"), Y_NAMES, axis="y")
TIME = Rule("time", ("time",), TIME_NAMES, axis="t")

# Attributes whose value is a whole CRS, best first.
CRS_ATTRIBUTES = _words(
    "crs_wkt spatial_ref esri_pe_string epsg_code epsg crs proj4 proj4text proj4string proj4_params"
)
CRS_NAMES = ("crs", "spatial_ref")
# Attributes that mark a variable as a CRS, and as the link of a ragged file.
CRS_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
RAGGED_MARKS = {"sample_dimension", "instance_dimension"}

# What a formula may ask of dates, as in ``C(time.month)``.
DATE_PARTS = _words("year quarter season month day dayofyear dayofweek hour minute")

# Numbers that producers write for "missing".
FILL_VALUES = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0),
    *(-888.0, -8888.0, -32766.0, -32767.0, -32768.0, -2147483647.0, -2147483648.0),
    *(99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 65535.0, 2147483647.0),
)
# From this magnitude on, a value far from the rest is a fill: 1e20, 9.97e36, -3.4e38.
HUGE_FILL = 9e18
