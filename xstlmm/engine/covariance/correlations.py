"""Correlation as a function of one distance or lag h.

A correlation holds the names of its parameters, and reads their values from a mapping. Equal ones are one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance import matern


class Correlation:
    """A function of h that is 1 at h = 0."""

    def __call__(self, h: Array, values: Values) -> Array:
        raise NotImplementedError

    def between(self, first: Array, second: Array, values: Values) -> Array:
        """The correlation of times, which are broadcast together."""
        return self(np.abs(first - second), values)

    def derivatives(self, h: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        """The derivative with respect to each of ``names`` that it depends on."""
        return {}


@dataclass(frozen=True)
class White(Correlation):
    """No correlation between different times."""

    def __call__(self, h: Array, values: Values) -> Array:
        return (h == 0).astype(float)


@dataclass(frozen=True)
class RankOne(Correlation):
    """``u(t) u(t')``, of rank one: an effect that is drawn once and then follows the known function u of time.

    It has no value by lag alone, so it adds nothing to a variogram.
    """

    name: str
    at: Callable[[Array], Array] = field(compare=False)

    def __call__(self, h: Array, values: Values) -> Array:
        return np.zeros(np.shape(h))

    def between(self, first: Array, second: Array, values: Values) -> Array:
        return self.at(first) * self.at(second)


class Constant(RankOne):
    """The same value at all times."""

    def __call__(self, h: Array, values: Values) -> Array:
        return np.ones(np.shape(h))


WHITE = White()
CONSTANT = Constant("constant", np.ones_like)


def decayed(x: Array) -> Array:
    """exp(-x), held above the subnormal numbers that slow a processor down."""
    return np.exp(-np.minimum(x, 150.0))


def renewed(rates: Array, lags: Array | float) -> tuple[Array, Array]:
    """The share of an exponential series' variance that is new after a lag, even an endless one; and its slope
    in the rate."""
    exponent = np.minimum(2 * rates * lags, 150.0)
    return -np.expm1(-exponent), exponent * np.exp(-exponent) / rates


class Shape(NamedTuple):
    """A correlation of ``x = h / range``, and its derivative with respect to the log of the range."""

    value: Callable[..., Array]
    stretch: Callable[..., Array]


SHAPES = {
    "exponential": Shape(lambda x: decayed(3 * x), lambda x: 3 * x * decayed(3 * x)),
    "gaussian": Shape(lambda x: decayed(3 * x * x), lambda x: 6 * x * x * decayed(3 * x * x)),
    "spherical": Shape(
        lambda x: (x < 1) * (1 - x * (1.5 - 0.5 * x * x)), lambda x: (x < 1) * 1.5 * x * (1 - x * x)
    ),
    "tent": Shape(lambda x: (x < 1) * (1 - x), lambda x: (x < 1) * x),
    "matern": Shape(matern.matern, matern.by_log_range),
}


@dataclass(frozen=True)
class Decay(Correlation):
    """``shape(h / range)``, times ``cos(2π h / period)`` if it has a period.

    ``range``, ``smoothness`` (Matérn only) and ``period`` are parameter names.
    """

    shape: str
    range: str
    smoothness: str | None = None
    period: str | None = None

    def _arguments(self, h: Array, values: Values) -> tuple[Array] | tuple[Array, float]:
        x = np.minimum(h / values[self.range], 1e6)
        return (x, values[self.smoothness]) if self.smoothness else (x,)

    def _phase(self, h: Array, values: Values) -> Array:
        return 2 * np.pi * np.minimum(h / values[str(self.period)], 1e15)

    def __call__(self, h: Array, values: Values) -> Array:
        value = SHAPES[self.shape].value(*self._arguments(h, values))
        return value * np.cos(self._phase(h, values)) if self.period else value

    def stretch(self, h: Array, values: Values) -> Array:
        """The derivative with respect to the log of the range."""
        value = SHAPES[self.shape].stretch(*self._arguments(h, values))
        return value * np.cos(self._phase(h, values)) if self.period else value

    def derivatives(self, h: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        found = {}
        if self.range in names:
            found[self.range] = self.stretch(h, values) / values[self.range]
        if self.smoothness and self.smoothness in names:
            found[self.smoothness] = matern.by_smoothness(
                self._arguments(h, values)[0], values[self.smoothness]
            )
        if self.period and self.period in names:
            phase = self._phase(h, values)
            envelope = SHAPES[self.shape].value(*self._arguments(h, values))
            found[self.period] = envelope * np.sin(phase) * phase / values[self.period]
        return found
