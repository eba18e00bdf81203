"""What a variable's readings stand for, and one value from several of them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.io.tables.vocabulary import bare, bracketed, is_flag, key, words
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.units import known_unit

CELL_METHODS = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}
"""The values of `how=`, and what CF calls them."""

_FALLEN = re.compile(
    r"(precipitation|rainfall|snowfall|runoff|evaporation|transpiration|melt)_amount$|^duration_of_sunshine$"
    r"|^integral_wrt_time_of|^integral_of_.*_wrt_time$"
)
_AMOUNT_WORDS = re.compile(
    r"(precip(?!itable)\w*|prcp|prec|ppt|rain|rainfall|snowfall|niederschlag\w*|neerslag|pluie|lluvia|pioggia|"
    r"chuva|opad|evap|evaporation|evapotranspiration|runoff|sunshine)\d*"
)
_SYMBOLS = {"p", "pr", "pp", "pcp", "rr", "rs", "rsk", "tp", "et", "et0", "eto", "pet"}
# These make a rate, a running total or a code of what would be an amount.
_OTHER_WORDS = {
    *("rate", "intensity", "flux", "per", "prob", "probability", "chance", "type", "form", "flag", "code"),
    *("qc", "quality", "attributes", "cum", "cumulative", "ph", "anomaly", "mean", "avg", "max", "min"),
}
_DIRECTION_WORDS = re.compile(
    r"(w[ie]nd|vind|wave)?(dir|direction|richtung|richting|riktning|retning|direccion|direcao|direzione)|wdir|wd|"
    r"wdf\d|mwd|drct|bearing|azimuth"
)
_SPEED_WORDS = re.compile(
    r"(w[ie]nd|vind)?(speed|spd|geschwindigkeit|snelheid|hastighet)|ws|wspd?|sknt|awnd|ff?|velocidade?|velocita|vitesse"
)
_GUST_WORDS = {"gust", "max", "maximum", "peak", "rajada"}


def implied(name: str, attrs: Mapping[str, Any]) -> tuple[str, bool]:
    """How a variable's readings combine over time, and whether more than its bare name says so.

    >>> implied("rain (mm)", {"units": "mm"}), implied("rain", {"units": "mm/h"}), implied("rain", {})
    (('sum', True), ('mean', True), ('sum', False))
    """
    unit = str(attrs.get("units") or bracketed(name))
    rate = bool(re.search(r"(/ ?|\bper )\d*(s|sec|min|h|hr|hour|d|day)\b|\b(s|h|hr|d|day)(\^|\*\*)?-1", unit))
    stated = re.findall(
        r"time: *(?:\w+: *)*(\w+)", re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
    )
    if stated:
        how = next((how for how, method in CELL_METHODS.items() if method == stated[-1]), "mean")
        return "mean" if rate and how == "sum" else how, True
    if "standard_name" in attrs:
        return "sum" if _FALLEN.search(str(attrs["standard_name"])) and not rate else "mean", True
    said = {*words(name.split("(")[0]), *words(str(attrs.get("long_name", "")).split("(")[0])}
    extent = known_unit(unit) in ("mm", "cm", "m", "inch", "hours", "minutes", "seconds")
    extent |= plain(unit) in ("kg_m_2", "kg_m2", "l_m2", "l_m²", "kg_m²")
    if (
        any(map(_AMOUNT_WORDS.fullmatch, said))
        and not said & _OTHER_WORDS
        and not rate
        and (extent or not unit)
    ):
        return "sum", bool(unit) and not any(word.startswith("acc") for word in said)  # or a running total
    if said & _SYMBOLS and not said & _OTHER_WORDS and known_unit(unit) in ("mm", "inch"):
        return "sum", False
    if not unit and re.fullmatch(r"rr\d*", key(name)):
        return "sum", False
    return "mean", True


def full_turn(name: str, attrs: Mapping[str, Any], values: np.ndarray) -> float | None:
    """The angle of a full turn if the values are directions, else None."""
    unit = str(attrs.get("units") or bracketed(name)).lower()
    said = [
        *words(name),
        *words(str(attrs.get("long_name", ""))),
        *words(str(attrs.get("standard_name", ""))),
    ]
    spread = {"std", "stddev", "deviation", "spread", "sd", "sd1", "sigma"} & set(said)
    coded = key(name) == "dd" and bool((values > 36).any())  # the symbol in synoptic reports, but also a day
    if spread or not (coded or any(map(_DIRECTION_WORDS.fullmatch, said))):
        return None
    if unit.startswith("rad"):
        return 2 * np.pi
    if points := re.search(r"compass of (\d+)", str(attrs.get("long_name"))):
        return float(points[1])
    if re.search(r"\b(10'?s?|tens)( of)? ?(deg|°)", f"{unit} {name.replace('_', ' ').lower()}"):
        return 36.0
    in_degrees = not unit or (unit.startswith(("deg", "°", "grad")) and not known_unit(unit))
    beyond = np.abs(values[np.abs(values) > 360])
    return 360.0 if in_degrees and (len(np.unique(beyond)) <= 3 or beyond.max() <= 540) else None


def speed_of(name: str, names: Sequence[str]) -> str | None:
    """The wind speed that belongs to a direction: of several, the one whose name has most in common with it."""
    own = set(words(bare(name)))
    if not (own & {"d", "dd", "awdr"} or any(map(_DIRECTION_WORDS.fullmatch, own))):
        return None
    if any(word.startswith(("wave", "mwd", "swell")) for word in own):
        return None
    speeds = {other: set(words(bare(other))) for other in names if other != name and not is_flag(other)}
    fitting = [
        other
        for other, said in speeds.items()
        if any(map(_SPEED_WORDS.fullmatch, said)) and bool(said & _GUST_WORDS) == bool(own & _GUST_WORDS)
        if not said & {"unit", "id", "std", "min"} and ("current" in said) == ("current" in own)
    ]
    return max(fitting, key=lambda other: len(speeds[other] & own), default=None)


def extreme(name: str) -> str | None:
    """Whether a name is that of a "max" or a "min".

    >>> extreme("AirT_Max"), extreme("tmin"), extreme("temp 10 min"), extreme("max_gust_dir")
    ('max', 'min', None, None)
    """
    said = words(re.sub(r"\d[ _-]?min", "", name.split("(")[0], flags=re.IGNORECASE))
    if any(_DIRECTION_WORDS.fullmatch(word) or word.endswith("time") for word in said) or is_flag(name):
        return None
    found = {match[1] for word in said if (match := re.fullmatch(r"t?(max|min)(im(um|a|o|ale?))?", word))}
    return found.pop() if len(found) == 1 else None


def combine(values: np.ndarray, cells: np.ndarray, how: str, turn: float | None) -> tuple[np.ndarray, ...]:
    """One value for each cell that occurs, those cells, and the number of readings in each.

    `how` is a key of `CELL_METHODS` or "first". With a `turn`, a mean is the direction of the mean unit vector.
    """
    groups, cells = pd.factorize(cells)
    counts = np.bincount(groups)
    first = np.empty(len(cells), values.dtype)
    first[groups[::-1]] = values[::-1]
    if how == "first" or len(cells) == len(values):
        return first, cells, counts
    if how in ("min", "max"):
        (np.minimum if how == "min" else np.maximum).at(first, groups, values)
        return first, cells, counts
    if how == "mean" and turn:
        angles = (values - first[groups]) * (2 * np.pi / turn)
        east, north = (np.bincount(groups, part(angles)) for part in (np.sin, np.cos))
        shift = np.round(np.arctan2(east, north) * turn / (2 * np.pi), 9)
        lowest = -turn / 2 if values.min() < 0 else 0
        mean = np.where(shift == 0, first, (first + shift - lowest) % turn + lowest)
        return np.where(np.hypot(east, north) > 1e-9, mean, np.nan), cells, counts
    return np.bincount(groups, values) / (counts if how == "mean" else 1), cells, counts
