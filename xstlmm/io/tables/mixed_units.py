"""A column of values whose unit differs from row to row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.stations.units import known_unit

# Each unit's kind, and the factor and offset that take it to the first of that kind.
_SCALES: dict[str, tuple[str, float, float]] = {
    unit: (kind, factor, {"degF": -160 / 9, "K": -273.15}.get(unit, 0))
    for kind, factors in {
        "concentration": {"ug/m3": 1, "ng/m3": 1e-3, "mg/m3": 1e3},
        "dissolved": {"mg/l": 1, "ug/l": 1e-3, "g/l": 1e3},
        "fraction": {"ppb": 1, "ppm": 1e3},
        "length": {"m": 1, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "inch": 0.0254, "ft": 0.3048, "mile": 1609.344},
        "pressure": {"hPa": 1, "Pa": 0.01, "kpa": 10},
        "speed": {"m/s": 1, "km/h": 1 / 3.6, "knot": 1852 / 3600, "mph": 0.44704},
        "temperature": {"degC": 1, "degF": 5 / 9, "K": 1},
    }.items()
    for unit, factor in factors.items()
}
_OTHER_KINDS = {
    "share": r"% ?(rh)?|percent|pct",
    "angle": r"°|deg(rees?)?(_true|t)?",
    "radiation": r"[km]?[wj][/ ]m\^?-?[2²]",
    "discharge": r"(m\^?[3³]|l|ft3)/s|cfs",
    "voltage": r"m?v|volts?",
    "duration": r"hours|minutes|days",
    "conductivity": r"[umd]?s/c?m",
    "turbidity": r"[nf][tn]u",
    "salinity": r"psu",
    "photons": r"umol[/ ].*",
}
_SPELLINGS = {
    r"[µμ]|micro(?=g)": "u",
    r"milli(?=g)": "m",
    r"grams?": "g",
    r"(?:[ .]m\^?-3|(?:/| per )(?:m\^?[3³]|cubic met(?:er|re))).*": "/m3",
    r"[ .]s\^?-1": "/s",
    r"^(?:knots|kts?|kn)$": "knot",
    r"^parts per (.)illion$": r"pp\1",
}


def usual_unit(text: str) -> str:
    """One spelling for the many of a unit.

    >>> usual_unit("µg/m³"), usual_unit("ug.m-3"), usual_unit("Parts per million"), usual_unit("°F")
    ('ug/m3', 'ug/m3', 'ppm', 'degF')
    """
    if unit := known_unit(text):
        return unit
    text = text.strip().lower()
    for pattern, usual in _SPELLINGS.items():
        text = re.sub(pattern, usual, text)
    return text


def is_unit(text: str) -> bool:
    """Whether a text spells one of the units that can be converted."""
    return usual_unit(text) in _SCALES


def unit_kind(text: str) -> str | None:
    """What a unit measures, with all concentrations as one kind; None if it is not known."""
    unit = usual_unit(text)
    if unit in _SCALES:
        return {"dissolved": "concentration", "fraction": "concentration"}.get(
            _SCALES[unit][0], _SCALES[unit][0]
        )
    return next((kind for kind, pattern in _OTHER_KINDS.items() if re.fullmatch(pattern, unit)), None)


def by_unit(
    name: str, values: np.ndarray, units: pd.Categorical
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Variables that each have one unit, with their attributes.

    Units of one kind are converted to the most frequent. Kinds that no factor links are kept apart.
    """
    counts = np.bincount(units.codes[~np.isnan(values)], minlength=len(units.categories))
    kinds: dict[str, list[int]] = {}
    for code in np.argsort(-counts, kind="stable").tolist():
        if counts[code] and (unit := usual_unit(units.categories[code])):
            kinds.setdefault(_SCALES.get(unit, (unit,))[0], []).append(code)
    found: dict[str, tuple[np.ndarray, dict[str, Any]]] = {}
    for main, *others in kinds.values():
        unit = units.categories[main]
        # Rows that state no unit go with the most frequent one.
        own = np.where((units.codes == main) | ((units == "") & (not found)), values, np.nan)
        for code in others:
            (_, factor, offset), (_, to_factor, to_offset) = (
                _SCALES.get(usual_unit(units.categories[at]), ("", 1, 0)) for at in (code, main)
            )
            converted = values * (factor / to_factor) + (offset - to_offset) / to_factor
            own = np.where(units.codes == code, converted, own)
        label = name if len(kinds) == 1 else f"{name}_{re.sub(r'[^A-Za-z0-9]+', '_', usual_unit(unit))}"
        found[label] = own, {"units": unit}
    if len(found) > 1:
        warn(
            f"{name!r} comes in units that no factor links: "
            f"{' and '.join(repr(attrs['units']) for _, attrs in found.values())}. They were kept apart, as "
            f"{' and '.join(map(repr, found))}. To fit them together, convert one and use combine_first."
        )
    return found or {name: (values, {})}
