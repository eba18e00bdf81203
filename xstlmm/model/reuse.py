"""Parameters of another fit, brought onto the scale of this one: its transform, and its units."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.observation.transforms import POWER, SCALE
from xstlmm.errors import ModelError, warn
from xstlmm.stations.formula.scale import BASIS
from xstlmm.stations.units import conversion
from xstlmm.wording import counted

Origins = dict[str, tuple[str, str]]
"""For each parameter that comes from a fit: that fit's transform, or "", and the parameter's unit there."""


def origins_of(given: Any) -> Origins:
    """What the labels of a mapping's values say."""
    labels = {str(name): getattr(value, "attrs", {}) for name, value in (given or {}).items()}
    return {
        name: (str(attrs.get("transform", "")), str(attrs.get("units", "")))
        for name, attrs in labels.items()
        if {"status", "transform", "units"} & set(attrs)
    }


def with_scale(given: Any, values: dict[str, float], transform: str | None) -> dict[str, float]:
    """Fixed values, with the Box-Cox scale that their coordinate carries. It goes with the power."""
    if transform == "boxcox" and SCALE in (coords := getattr((given or {}).get(POWER), "coords", ())):
        values = {SCALE: float(coords[SCALE])} | values  # type: ignore[call-overload]
    if SCALE in values and not (transform == "boxcox" and POWER in values and 0 < values[SCALE] < np.inf):
        raise ModelError(
            f"fixed has {SCALE}={values[SCALE]!r}. It must be above 0, and needs transform='boxcox' and "
            f"a fixed {POWER}."
        )
    return values


def basis_of(given: Any) -> str | None:
    """The basis of ``scale=`` that the coordinate of a mapping's values carries."""
    labels = (getattr(value, "coords", {}) for value in (given or {}).values())
    return next((str(coords[BASIS].item()) for coords in labels if BASIS in coords), None)


def _factor(parameter: Parameter, source: str, target: str) -> float | None:
    if parameter.kind is Kind.STRETCH:
        (length, _, per), (own_length, _, own_per) = source.partition("/"), target.partition("/")
        above, below = conversion(length, own_length), conversion(per, own_per) if per and own_per else 1.0
        return above and below and above / below
    if parameter.kind is not Kind.VARIANCE or source == target:
        return conversion(source, target)
    if source.endswith("2") and target.endswith("2"):
        return (root := conversion(source[:-1], target[:-1])) and root**2
    return conversion(source, target)


def rescaled(
    values: Mapping[str, float],
    origins: Origins,
    parameters: Mapping[str, Parameter],
    unit_of: Callable[[Parameter], str],
    transform: str | None,
    option: str = "fixed=",
) -> dict[str, float]:
    """The values in this model's units. What cannot be converted is kept, with a warning."""
    result = dict(values)
    doubts = []
    for name in [name for name in parameters if name in origins and values.get(name)]:
        parameter = parameters[name]
        other, unit = origins[name]
        own = unit_of(parameter)
        if parameter.kind is Kind.VARIANCE and other != (transform or ""):
            doubts.append(
                f"{name}={values[name]:.4g} comes from a fit with transform={other or None!r}, and this one has "
                f"transform={transform!r}. Variances are on the transformed scale, so give the same transform"
            )
        elif not {unit, own} & {"", "1"} and not (unit.endswith(" units") and own.endswith(" units")):
            if factor := _factor(parameter, unit, own):
                result[name] *= factor
            else:
                doubts.append(
                    f"{name}={values[name]:.4g} is in the units {unit!r}, and this fit needs {own!r}. Convert the "
                    "data or the parameters"
                )
    if doubts:
        warn(
            f"In {option}, {doubts[0]}. {counted(len(doubts), 'such value(s) (is|are) used as (it is|they are)')}."
        )
        return result
    if (
        transform == "boxcox"
        and SCALE not in values
        and any(values.get(name) for name, parameter in parameters.items() if parameter.kind is Kind.VARIANCE)
    ):
        warn(
            "fixed= holds variances of a Box-Cox transform, whose scale is here the geometric mean of these data. "
            f"If they come from other data, fix that fit's {POWER} and {SCALE} too, as fixed=fit.parameters does."
        )
    return result
