"""What a covariance parameter is: its kind, the values it may take and the bounds of the search."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.sites import Sites
from xstlmm.errors import ModelError
from xstlmm.wording import did_you_mean

FINITE = 3
"""A range counts as endless beyond this multiple of the network's extent, or of the record's length."""


class Kind(Enum):
    """Each kind's legal values: the lowest, the highest, and whether it is searched on a log scale."""

    VARIANCE = ("variance", 0.0, math.inf, False)
    SHARE = ("share", 0.0, 1.0, False)
    DISTANCE = ("distance", 0.0, math.inf, True)
    STRETCH = ("stretch", 0.0, math.inf, True)
    DURATION = ("duration", 0.0, math.inf, True)
    PERIOD = ("period", 0.0, math.inf, True)
    SMOOTHNESS = ("smoothness", 0.0, 30.0, True)
    RATIO = ("ratio", 0.0, math.inf, True)
    ANGLE = ("angle", -math.inf, math.inf, False)
    COEFFICIENT = ("coefficient", -math.inf, math.inf, False)
    SCALE = ("scale", -math.inf, math.inf, False)
    POWER = ("power", 0.0, 2.0, False)

    def __init__(self, label: str, lowest: float, highest: float, logarithmic: bool) -> None:
        self.lowest, self.highest, self.logarithmic = lowest, highest, logarithmic


class Entry(NamedTuple):
    """A place in the ``matrix`` that stands for a variance, where there are several responses.

    ``unit`` is the product of the two responses' standard deviations.
    """

    matrix: str
    row: int
    column: int
    unit: float


@dataclass(frozen=True)
class Parameter:
    """A named parameter. A variance names the ``ranges`` of its term, and the ``column`` of any station
    covariate whose slope it varies. A stretch, the km that a unit of a covariate counts for, has that column too.

    ``square`` is the mean square of the known column that it goes with: a term of time, or one of the scale.
    """

    name: str
    kind: Kind
    column: int | None = None
    ranges: tuple[str, ...] = ()
    guess: float = 1.0
    square: float = 1.0
    entry: Entry | None = None

    @property
    def signed(self) -> bool:
        """Whether it is a covariance between two responses. It scales as the variances do, but may be negative."""
        return self.entry is not None and self.entry.row != self.entry.column

    @property
    def domain(self) -> Kind:
        """The kind whose legal values it has."""
        return Kind.COEFFICIENT if self.signed else self.kind

    def stem(self, responses: Sequence[str]) -> str:
        """Its name without that of the responses that it belongs to."""
        suffix = next((f"[{each}]" for each in responses if self.name.endswith(f"[{each}]")), "")
        return self.entry.matrix if self.entry else self.name.removesuffix(suffix)

    def check(self, value: float, option: str) -> None:
        """Refuse an illegal value."""
        kind = self.domain
        positive = kind.logarithmic and kind is not Kind.STRETCH
        if math.isfinite(value) and kind.lowest <= value <= kind.highest and (value or not positive):
            return
        rules = ["finite"]
        if kind.lowest == 0:
            rules.append("above 0" if positive else "0 or more")
        if kind.highest < math.inf:
            rules.append(f"{kind.highest:g} or less")
        raise ModelError(f"{option} has {self.name}={value!r}. Give a value that is {' and '.join(rules)}.")


def plain_values(given: object, option: str) -> dict[str, float]:
    """The user's mapping of names to numbers, as a dict of floats."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{option} is {given!r}. Give a mapping of parameter names to values.")
    for name, value in given.items():
        if (not np.isscalar(value) and getattr(value, "shape", None) != ()) or np.asarray(
            value
        ).dtype.kind not in "iuf":
            raise ModelError(f"{option} has {name}={value!r}, which is not a number.")
    return {str(name): float(value) for name, value in given.items()}


def checked_values(
    given: Values, parameters: Mapping[str, Parameter], option: str, *, complete: bool = False
) -> dict[str, float]:
    """The values, if they are legal ones of the model's parameters, and with ``complete`` of all of them."""
    for name, value in given.items():
        if name not in parameters:
            fault = f"{option} names {name!r}, but this model's parameters are {', '.join(parameters)}."
            raise ModelError(f"{fault} {did_you_mean(name, parameters)}".rstrip())
        parameters[name].check(value, option)
    if complete and (missing := [name for name in parameters if name not in given]):
        raise ModelError(
            f"{option} lacks {', '.join(missing)}. Give a value for each parameter of the covariance."
        )
    return {name: given[name] for name in parameters if name in given}


@dataclass(frozen=True)
class Spacing:
    """The shortest, the typical nearest and the longest separation in space or in time."""

    shortest: float
    typical: float
    longest: float

    @classmethod
    def of(cls, nearest: Array, longest: float) -> "Spacing":
        """From each point's distance to its nearest distinct neighbour."""
        nearest = nearest[np.isfinite(nearest)]
        if not len(nearest):
            return cls(1.0, 1.0, 1.0)
        return cls(float(nearest.min()), float(np.median(nearest)), longest)


@dataclass(frozen=True, eq=False)
class Extent:
    """The scales of the data, which bound the search and make it independent of units.

    ``limits`` holds the longest range of a kind, where that is to be shorter than 100 times the data's span.
    """

    sites: Sites
    limits: Mapping[Kind, float] = field(default_factory=dict)

    @cached_property
    def space(self) -> Spacing:
        """In km."""
        return Spacing.of(self.sites.neighbours.apart, self.sites.neighbours.longest)

    @cached_property
    def time(self) -> Spacing:
        """In the unit of time."""
        return Spacing.of(np.diff(self.sites.times), float(np.ptp(self.sites.times)))

    def finite(self, ratio: float = 1.0) -> dict[Kind, float]:
        """The longest ranges that data of this extent can tell from endless ones: `FINITE` times their span.

        With an anisotropy ``ratio``, that holds for the geometric mean of the ranges along the axis and across it.
        """
        along = FINITE * self.space.longest / math.sqrt(ratio)
        return {Kind.DISTANCE: along, Kind.DURATION: FINITE * self.time.longest}

    def span(self, parameter: Parameter) -> Spacing:
        """The span that a range is measured against."""
        return self.space if parameter.kind is Kind.DISTANCE else self.time

    def slope_square(self, parameter: Parameter) -> float:
        """What a variance is multiplied by, on average, to give a variance of the response."""
        if parameter.column is None:
            return parameter.square
        return float(np.mean(self.sites.places.covariates[:, parameter.column] ** 2)) or 1.0

    def stretch(self, parameter: Parameter, length: float) -> float:
        """The stretch at which one standard deviation of its covariate counts for this length."""
        column = self.sites.places.covariates[:, parameter.column]
        return length / (float(column.std()) if np.ptp(column) else 1.0)

    def bounds(self, parameter: Parameter) -> tuple[float, float]:
        """The bounds of the search. At a range's lower bound, no two distinct points are correlated."""
        kind = parameter.domain
        if kind in (Kind.DISTANCE, Kind.DURATION):
            span = self.span(parameter)
            return span.shortest / 5, self.limits.get(kind, span.longest * 100)
        if kind is Kind.STRETCH:
            unit = self.stretch(parameter, 1.0)
            return unit * self.space.typical / 100, unit * self.space.longest * 100
        if kind is Kind.PERIOD:
            return 2 * self.time.typical, self.time.longest * 100
        return {Kind.SMOOTHNESS: (0.1, 10.0), Kind.RATIO: (0.01, 100.0)}.get(
            kind, (kind.lowest, kind.highest)
        )
