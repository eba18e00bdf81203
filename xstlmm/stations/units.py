"""Units as text: their spellings, lengths in km, and squares."""

import re

from xstlmm.stations.rules import plain

_SPELLINGS = {
    "m": "m meter meters metre metres masl m_asl m_a_s_l",
    "km": "km kilometer kilometers kilometre kilometres",
    "cm": "cm centimeter centimeters centimetre centimetres",
    "mm": "mm millimeter millimeters millimetre millimetres",
    "ft": "ft foot feet international_foot",
    "us_survey_foot": "us_survey_foot us_survey_feet us_ft ftus",
    "inch": "in inch inches",
    "mile": "mi mile miles",
    "degC": "degc deg_c c celsius degree_c degrees_c degree_celsius degrees_celsius",
    "degF": "degf deg_f f fahrenheit degree_f degrees_f degree_fahrenheit degrees_fahrenheit",
    "K": "k kelvin degk deg_k degree_k degrees_k",
    "Pa": "pa pascal",
    "hPa": "hpa mbar mb millibar",
    "seconds": "s sec second seconds",
    "minutes": "min minute minutes",
    "hours": "h hr hour hours",
    "days": "d day days",
    "years": "yr year years",
}
_KNOWN = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
KILOMETRES = {
    "km": 1.0,
    "m": 1e-3,
    "cm": 1e-5,
    "ft": 3.048e-4,
    "us_survey_foot": 1.2 / 3937,
    "mile": 1.609344,
}
_POWER = re.compile(r"([^\W\d]+|°[CFK]?|%)(?:\^|\*\*)?(-?\d+)?")


def known_unit(text: object) -> str | None:
    """The usual spelling of a common unit, or None for any other.

    >>> known_unit("Metres"), known_unit("°C"), known_unit("furlong")
    ('m', 'degC', None)
    """
    return None if text is None else _KNOWN.get(plain(text))


def same_units(first: object, second: object) -> bool:
    """Whether two texts spell one unit."""
    return (known_unit(first) or plain(first)) == (known_unit(second) or plain(second))


def square_units(text: str) -> str:
    """The units of a variance, in UDUNITS syntax.

    A variance of temperatures is a squared difference, which the offset of the scale does not touch.

    >>> square_units("ug m-3"), square_units("degrees Celsius"), square_units("mm/day"), square_units("1")
    ('ug2 m-6', 'degC2', '(mm/day)^2', '1')
    """
    text = text.strip()
    if text in ("", "1"):
        return text
    if known_unit(text) in ("degC", "degF", "K") and text not in ("C", "F"):
        return f"{known_unit(text)}2"
    powers = [_POWER.fullmatch(part) for part in text.split()]
    if not all(powers) or "%" in text:
        return f"({text})^2"
    return " ".join(f"{power[1]}{2 * int(power[2] or 1)}" for power in powers if power)
