"""Whether a grid's field holds a quantity, classes or directions, by its metadata."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.io.tables.vocabulary import words
from xstlmm.stations.formula.uses import CLASSES, DIRECTION, QUANTITY

KIND = "stlmm_kind"
"""The attribute that keeps a field's kind once the type that it was stored in is gone."""
_NO_UNIT = re.compile(r"|1|-|none|n/?a|unitless|dimensionless|unknown|(class|categor|code|flag|index|type).*")
_CLASS_WORDS = re.compile(
    r"class(es|ification)?|categor(y|ies)|types?|codes?|zones?|mask|id|lulc|lccs|clc\d*|nlcd|corine|land(use|cover)"
)
_SHARE_WORDS = re.compile(
    r"percent(age)?|pct|frac(tion)?|share|proportion|density|probability|distance|count"
)
_DIRECTION_WORDS = re.compile(r"aspect|exposition|azimuth|bearing|(wind|wave)?direction|w(in)?ddir|wdir")
_NO_ANGLE_WORDS = re.compile(r"(sin|cos)(ine|e)?|ratio|std|stddev|deviation|spread|northness|eastness")


def _unit(attrs: Any) -> str:
    return str(attrs.get("units", "")).strip().lower()


def full_turn(attrs: Any) -> float:
    """360, or 2π if the unit is the radian."""
    return 2 * np.pi if _unit(attrs).startswith("rad") else 360.0


def kind_of(field: xr.Variable, name: str, use: str | None = None) -> str:
    """By what the metadata state, else by its `use` in a formula, else by its name and the type of its numbers."""
    attrs, unit = field.attrs, _unit(field.attrs)
    stored = np.dtype(field.encoding.get("dtype", field.dtype))
    packed = np.ravel(field.encoding.get("scale_factor", attrs.get("scale_factor", 1)))[0] != 1
    whole = stored.kind in "iub" and not packed
    said = [
        word
        for text in (name, attrs.get("long_name"), attrs.get("standard_name"))
        for word in words(str(text))
    ]
    said += ["land" + word for word in said if "land" in said]

    def says(pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, said))

    unitless = bool(_NO_UNIT.fullmatch(unit))
    angular = unit.startswith(("deg", "°", "rad")) or (not unit and not (whole and stored.itemsize == 1))
    if use == CLASSES or (unitless and {"flag_values", "flag_masks", "flag_meanings"} & set(attrs)):
        return CLASSES
    if use == DIRECTION or (
        (attrs.get(KIND) == DIRECTION or (angular and says(_DIRECTION_WORDS))) and not says(_NO_ANGLE_WORDS)
    ):
        return DIRECTION
    if use or not unitless or says(_SHARE_WORDS):
        return QUANTITY
    if attrs.get(KIND) in (CLASSES, QUANTITY):
        return attrs[KIND]
    named = says(_CLASS_WORDS) or unit.startswith(("class", "categor", "code"))
    return CLASSES if whole and (stored.itemsize == 1 or named) else QUANTITY
