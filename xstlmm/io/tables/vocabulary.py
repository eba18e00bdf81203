"""The words by which the columns of tables are recognised, beyond those that Datasets use.

Names are compared as keys: without letter case, accents, separators and a unit in brackets.
"""

import re
import unicodedata
from collections.abc import Iterable

from xstlmm.stations.recognition import rules

_BRACKETS = re.compile(r"[(\[](?:unit=)?([^()\[\]]*)[)\]]\s*$")


def words(name: str) -> list[str]:
    """The words of a name, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    letters = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return rules.plain("".join(letters)).split("_")


def bracketed(name: str) -> str:
    """What a name says in brackets at its end."""
    match = _BRACKETS.search(name)
    return match[1].strip('" ') if match else ""


def key(name: str) -> str:
    """A name as it is compared, without the words that only give a unit, a datum or a time zone.

    >>> key("Site Latitude (°N)"), key("dateTimeUTC"), key("lon_wgs84")
    ('sitelatitude', 'datetime', 'lon')
    """
    first, *rest = words(_BRACKETS.sub("", name))
    kept = [word for word in rest if word not in _QUALIFIERS]
    return "".join(kept if first in UTC_WORDS | {"local"} and kept else [first, *kept])


def _keys(text: str, names: Iterable[str] = ()) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(key, (*names, *text.split()))))


UTC_WORDS = {"utc", "gmt"}
_QUALIFIERS = UTC_WORDS | {"local", "lst", "iso", "wgs84", "wgs", "84", "nad83", "deg", "degrees", "m", "km"}

LONGITUDES = _keys("lon_e longitud longitudine lange laenge geolaenge langengrad", rules.LONGITUDE_NAMES)
LATITUDES = _keys("lat_n latitud latitudine breite geobreite breitengrad", rules.LATITUDE_NAMES)
XS = _keys("east utm_e utm_easting point_x coord_x coords_x1 rechtswert", rules.X_NAMES)
YS = _keys("north utm_n utm_northing point_y coord_y coords_x2 hochwert", rules.Y_NAMES)
_NAMES = tuple(name for name in rules.ID_NAMES if name.endswith("name"))
IDS = (
    *_keys(
        "site_num station_num stations_id staid climate_id aqs_site_id aqs_id aqsid sensor_id sensor "
        "monitoring_location_id monitoring_location_identifier monitor_id well_id well buoy platform "
        "num_poste estacion stazione wmo wmo_id wban icao",
        (name for name in rules.ID_NAMES if name not in _NAMES),
    ),
    *_keys("location_name", _NAMES),
)
# A site's number is unique only within these.
ID_PREFIXES = _keys("state_code county_code")
LOCAL_IDS = _keys("site_num site_number")
# Properties of a station, even where some rows leave them empty.
PROPERTIES = _keys("elevation elev altitude alt", _NAMES)
HEIGHTS = _keys("elevation elev altitude alt")
# Last words of the names of columns that hold codes and not quantities.
CODE_WORDS = {"id", "code", "cd", "fips", "zip", "name", "flag", "flags", "attributes", "qualifier", "wban"}

DATES = _keys(
    "datetime timestamp date time valid_time valid observation_time observation_date obs_time obs_date "
    "sample_date timestep times dates datum mess_datum fecha data zeit zeitstempel yyyymmdd"
)
CLOCKS = _keys("time hour hr hh hhmm hrmn time_of_day uhrzeit zeit stunde heure hora ora")
COUNTERS = _keys("timestep", rules.TIME_NAMES)
ZONES = _keys("tz_cd tz time_zone")
DATE_PARTS = {
    "year": _keys("year yr yyyy yy jahr annee ano anno"),
    "month": _keys("month mon mo mm monat mois mes mese"),
    "day": _keys("day dy dd da day_of_month tag jour dia giorno"),
    "dayofyear": _keys("doy day_of_year yday jday julian_day"),
}
MINUTES = _keys("minute minutes mn mi")
START_WORDS = {"start", "begin", "from", "debut"}

# Tables with one column that names the quantity and one that holds its value.
QUANTITIES = _keys("parameter parameter_name variable element datatype pollutant")
VALUES = _keys("value data_value result arithmetic_mean sample_measurement concentration")
UNITS = _keys("unit units units_of_measure unit_of_measure unit_of_measurement uom einheit unite unidad")

MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "missing", "<na>", "\\n"),
    *("-", "--", "---", "–", "—", ".", "?", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
}
TOTALS = _keys("total totals grand_total sum mean average summe gesamt mittelwert")

_MONTH_NAMES = (
    "january januar janvier enero gennaio|february februar fevrier febrero febbraio|march marz mrz mars marzo|"
    "april avril abril aprile|may mai mayo maggio|june juni juin junio giugno|july juli juillet julio luglio|"
    "august aout agosto|september septembre septiembre settembre|october oktober octobre octubre ottobre|"
    "november novembre noviembre|december dezember decembre diciembre dicembre"
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}

ROLES = {*LONGITUDES, *LATITUDES, *XS, *YS, *IDS, *DATES, *COUNTERS, *DATE_PARTS["year"]}
