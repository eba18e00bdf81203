"""The words by which the columns of tables are recognised, beyond those that Datasets use.

Names are compared as keys: without letter case, accents, separators and a unit in brackets.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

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


def bare(name: str) -> str:
    """A name without those brackets."""
    return _BRACKETS.sub("", name)


@lru_cache(maxsize=1 << 14)
def key(name: str) -> str:
    """A name as it is compared, without the words that only give a unit, a datum or a time zone.

    >>> key("Site Latitude (°N)"), key("dateTimeUTC"), key("lon_wgs84")
    ('sitelatitude', 'datetime', 'lon')
    """
    first, *rest = words(bare(name))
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
# Words in the names of columns that tell the quality of another.
FLAG_WORDS = {
    *(
        "flag",
        "flags",
        "qc",
        "qa",
        "q",
        "quality",
        "validity",
        "valid",
        "status",
        "qualifier",
        "remark",
        "cd",
    ),
    *("kvalitet", "qualite", "qualitat", "qualitaet", "calidad"),
}

DATES = _keys(
    "datetime timestamp date time valid_time valid observation_time observation_date obs_time obs_date "
    "sample_date timestep times dates datum mess_datum fecha data zeit zeitstempel yyyymmdd"
)
CLOCKS = _keys("time hour hr hh hhmm hrmn time_of_day uhrzeit zeit stunde heure hora ora tid tijd")
COUNTERS = _keys("timestep", rules.TIME_NAMES)
ZONES = _keys("tz_cd tz time_zone")
DATE_PARTS = {
    "year": _keys("year yr yyyy yy aaaa jjjj jahr jaar annee an ano anno"),
    "month": _keys("month mon mo mm monat maand manad mois mes mese"),
    "day": _keys("day dy dd da day_of_month tag dag jj jour dia giorno"),
    "dayofyear": _keys("doy day_of_year yday jday julian_day"),
}
MINUTES = _keys("minute minutes mn mi")
SECONDS = _keys("second seconds sec ss")
START_WORDS = {"start", "begin", "beginn", "from", "since", "debut", "von", "fran", "inicio"}
END_WORDS = {"end", "ending", "ende", "to", "until", "stop", "fin", "bis", "till"}
# A name that spells the digits of a date, in English, French or German.
DIGITS_OF_DATE = re.compile(r"(yyyy|aaaa|jjjj|year)(mm|mo)((dd|jj|tt|da)(hh(mm|mn|mi)?(ss)?)?)?")

# Tables with one column that names the quantity and one that holds its value.
QUANTITIES = _keys("parameter parameter_name variable element datatype pollutant")
VALUES = _keys("value data_value result arithmetic_mean sample_measurement concentration")
UNITS = _keys("unit units units_of_measure unit_of_measure unit_of_measurement uom einheit unite unidad")
LIMITS = _keys("detection_limit method_detection_limit reporting_limit limit_of_detection mdl lod loq dl rl")
PERIOD_HOURS = _keys(
    "ob_hour_count hour_count period_hours period_h duration_hours duration_h accumulation_hours"
)

MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "missing", "<na>", "\\n"),
    *(
        "-",
        "--",
        "---",
        "--:--",
        "–",
        "—",
        ".",
        "?",
        "#n/a",
        "#nv",
        "#div/0!",
        "#value!",
        "#num!",
        "#ref!",
        "#name?",
    ),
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

_MEASURED = re.compile(
    r"(?:(?:air|soil|water|luft|sea)?temp(?:eratur[ea]?|eratuur)?|t(?:max|min|mean|avg|air|soil|a|c|d|g|m|n|x|2m)|[aw]tmp|air|"
    r"dew|dewpoint|dewp|rh|rhum|relhum|humidity|hum|feuchte|pressure|press?|bp|baro|slp|mslp|luftdruck|wind|"
    r"windspeed|winddir|ws|wspd|wd|wdir|ff|dd|speed|direction|gust|rain|rainfall|precip|precipitation|prcp|prec|ppt|rr|"
    r"niederschlag|neerslag|pluie|lluvia|pioggia|chuva|snow|snowfall|snowdepth|snwd|swe|sun|sunshine|solar|radiation|"
    r"irradiance|ghi|cloud|visibility|evap|evaporation|discharge|flow|streamflow|runoff|level|stage|moisture|vwc|"
    r"humidite|humedad|umidita|umidade|luftfeuchte|pression|pressione|presion|pressao|vent|viento|vento|"
    r"precipitacion|precipitazione|precipitacao|sw|lw|netrad|vpd|debit|abfluss|caudal|pegel|"
    r"salinity|conductivity|turbidity|oxygen|nitrate|ph|ozone|pm|battery|batt|voltage)\d*|o3|no[23x]|so2|co2"
)
_STATISTICS = {
    "max",
    "maximum",
    "min",
    "minimum",
    "mean",
    "avg",
    "total",
    "tot",
    "depth",
    "soil",
    "water",
    "dir",
}


def quantities(name: str) -> tuple[str, ...]:
    """The words of a name that tell what was measured; none if it names no common quantity.

    >>> quantities("Temp_max (°C)"), quantities("rain_2"), quantities("Windsor")
    (('temp', 'max'), ('rain',), ())
    """
    said = [key(name)] if _MEASURED.fullmatch(key(name)) else words(bare(name))
    found = [word if word[:2] == "pm" else re.sub(r"(?<=[a-z]{3})\d+$", "", word) for word in said]
    own = [word for word in found if _MEASURED.fullmatch(word)]
    return tuple(word for word in found if word in own or word in _STATISTICS) if own else ()


def is_flag(name: str) -> bool:
    """Whether a column's name is that of a flag. Q alone is a discharge, and Cd is cadmium."""
    said = words(re.sub(r"(?<=[a-z])_\d+$", "", bare(name)))
    ends = {said[0], said[-2 if said[-1] == "code" and len(said) > 1 else -1]}
    return said != ["q"] and bool((ends & FLAG_WORDS) - ({"cd"} if said[0] == "cd" else set()))


ROLES = {*LONGITUDES, *LATITUDES, *XS, *YS, *IDS, *DATES, *COUNTERS, *DATE_PARTS["year"]}
