"""The units of measured quantities: their spellings, their kinds, and conversions between them."""

import re

from xstlmm.stations.units import SUPERSCRIPTS, known_unit, same_units

# Each unit's kind, and the factor and offset that take it to the first of that kind.
_SCALES: dict[str, tuple[str, float, float]] = {
    unit: (kind, factor, {"degF": -160 / 9, "K": -273.15}.get(unit, 0))
    for kind, factors in {
        "concentration": {"ug/m3": 1, "ng/m3": 1e-3, "mg/m3": 1e3},
        "dissolved": {"mg/l": 1, "ug/l": 1e-3, "ng/l": 1e-6, "g/l": 1e3},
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
    r"[ .]l\^?-1$": "/l",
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


def convertible_kind(text: str) -> str:
    """A name that the units share which `linear_map` links."""
    return _SCALES.get(unit := usual_unit(text), (unit,))[0]


def linear_map(source: str, target: str) -> tuple[float, float] | None:
    """The factor and then the offset that take a value from one unit to another; None if they are not known.

    >>> linear_map("µg/L", "mg l-1"), linear_map("degC", "K"), linear_map("ppb", "ug/m3")
    ((0.001, 0.0), (1.0, 273.15), None)
    """
    if same_units(source, target) or usual_unit(source) == usual_unit(target):
        return 1.0, 0.0
    first, second = (_SCALES.get(usual_unit(unit)) for unit in (source, target))
    if not (first and second and first[0] == second[0]):
        return None
    return first[1] / second[1], (first[2] - second[2]) / second[1]


def root_unit(text: str) -> str | None:
    """The unit whose square this is; None if it is no square.

    >>> root_unit("ug2 m-6"), root_unit("(mm/day)^2"), root_unit("°C²"), root_unit("mg2/L2"), root_unit("mm")
    ('ug m-3', 'mm/day', '°C', 'mg/L', None)
    """
    text = re.sub(r"\s*(\^|\*\*)\s*", "", text.strip().translate(SUPERSCRIPTS))
    if whole := re.fullmatch(r"\((.*)\)2", text):
        return whole[1]
    if not re.fullmatch(r"([^\d/.-]+-?[2468][ /.]?)+", text):
        return None
    return re.sub(r"-?\d", lambda power: "" if power[0] == "2" else str(int(power[0]) // 2), text)
