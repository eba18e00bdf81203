"""Units as text: their spellings, lengths in km, and squares."""

import re

from xstlmm.stations.recognition.rules import plain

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
_RARER_LENGTHS = {
    **dict.fromkeys(
        ("foot_us", "feet_us", "ft_us", "survey_foot", "survey_feet", "us_foot", "us_feet"), 1.2 / 3937
    ),
    **dict.fromkeys(("hm", "hectometer", "hectometre"), 0.1),
    **dict.fromkeys(("dam", "decameter", "decametre", "dekameter"), 0.01),
    **dict.fromkeys(("dm", "decimeter", "decimetre"), 1e-4),
    **dict.fromkeys(("yd", "yard"), 9.144e-4),
    **dict.fromkeys(("nmi", "nmile", "nautical_mile"), 1.852),
    "mm": 1e-6,
    "inch": 2.54e-5,
}
_SCALED = re.compile(r"\s*(\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+)[ *.]*(\D.*)")
# The size of a difference of one unit, among the units of one quantity.
_SIZES = [
    {"degC": 1.0, "K": 1.0, "degF": 5 / 9},
    {"Pa": 1.0, "hPa": 100.0},
    {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0, "years": 31_556_952.0},
]
RADIANS = ("rad", "radian", "radians", "radian_east", "radians_east", "radian_north", "radians_north")
_POWER = re.compile(r"([A-Za-zµμ_]+|°[CFK]?)(?:\^|\*\*)?(-?\d+)?")
_OPERATORS = {"per", "since", "after", "from", "ref"}
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")


def known_unit(text: object) -> str | None:
    """The usual spelling of a common unit, or None for any other.

    >>> known_unit("Metres"), known_unit("°C"), known_unit("furlong")
    ('m', 'degC', None)
    """
    return None if text is None else _KNOWN.get(plain(text))


def kilometres(text: object) -> float | None:
    """The km in one unit of length, which may be scaled as in UDUNITS; None for anything else.

    >>> kilometres("100 m"), kilometres("Yards"), kilometres("K")
    (0.1, 0.0009144, None)
    """
    factor, name = match.groups() if (match := _SCALED.fullmatch(str(text))) else ("1", text)
    name = known_unit(name) or plain(name).removesuffix("s")
    size = KILOMETRES.get(name) or _RARER_LENGTHS.get(name) or _RARER_LENGTHS.get(f"{name}s")
    return size and (float(factor) * size or None)


def conversion(source: object, target: object) -> float | None:
    """What a difference in one unit is multiplied by to be in another; None if that is not known.

    >>> conversion("km", "m"), conversion("degC", "degF"), conversion("mm", "K")
    (1000.0, 1.7999999999999998, None)
    """
    if same_units(source, target):
        return 1.0
    pairs = [[sizes.get(known_unit(unit) or "") for unit in (source, target)] for sizes in _SIZES]
    return next((a / b for a, b in [*pairs, [kilometres(source), kilometres(target)]] if a and b), None)


def same_units(first: object, second: object) -> bool:
    """Whether two texts spell one unit."""
    return (known_unit(first) or plain(first)) == (known_unit(second) or plain(second))


def square_units(text: str) -> str:
    """The units of a variance, in UDUNITS syntax.

    A variance of temperatures is a squared difference, which the offset of the scale does not touch.

    >>> square_units("ug m-3"), square_units("degrees Celsius"), square_units("mm/day"), square_units("1")
    ('ug2 m-6', 'degC2', '(mm/day)^2', '1')
    """
    text = text.strip().translate(SUPERSCRIPTS)
    if text in ("", "1"):
        return text
    if known_unit(text) in ("degC", "degF", "K") and text not in ("C", "F"):
        return f"{known_unit(text)}2"
    text = re.sub(r"\bdeg(?:rees?)? (C|F|K)(?:elsius|ahrenheit|elvin)?\b", r"deg\1", text)
    powers = [_POWER.fullmatch(part) for part in text.split()]
    if not all(powers) or _OPERATORS & set(text.lower().split()):
        return f"({text})^2"
    return " ".join(f"{power[1]}{2 * int(power[2] or 1)}" for power in powers if power)
