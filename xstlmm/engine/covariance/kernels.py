"""The spatial part of a covariance term, as a function of pairs of places."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Decay
from xstlmm.engine.covariance.local import RadialBasis, Surface
from xstlmm.engine.sites import Pairs, Places

ANGLE, RATIO = "anisotropy_angle", "anisotropy_ratio"


class Kernel:
    """A positive semi-definite function of two places."""

    surface: Surface | None = None

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        raise NotImplementedError

    def derivatives(self, pairs: Pairs, values: Values, names: Collection[str]) -> dict[str, Array]:
        """The derivative with respect to each of ``names`` that it depends on."""
        return {}

    def basis(self, stations: Places, values: Values) -> Array:
        """Rows (k, S) that span the kernel between any place and the stations."""
        return np.eye(len(stations))

    def features(self, stations: Places, places: Places, values: Values) -> Array:
        """The places' coordinates (k, G) in that basis."""
        return self(Pairs(stations, places), values)

    @property
    def base(self) -> "Kernel":
        """The kernel of one response that this one is made from."""
        return self

    def vanishes(self, values: Values) -> bool:
        """Whether its own parameters make it zero."""
        return False

    def correlated(self, noise: Array, places: Places, values: Values) -> Array:
        """Independent draws (..., G) of a white kernel, with the correlation that a station's responses have.

        No place's draw depends on a later one's.
        """
        return noise

    def localised(self, basis: RadialBasis, prefix: str) -> "Kernel":
        """With a local variance on this basis, if it can have one. The name of its surface starts with the prefix."""
        return self


@dataclass(frozen=True)
class LocalKernel(Kernel):
    """One whose variance can change over the region: it is multiplied by the product of any ``surface``."""

    surface: Surface | None = field(default=None, kw_only=True)
    role: ClassVar[str]
    """Kernels of one role share their surfaces."""

    def localised(self, basis: RadialBasis, prefix: str) -> Kernel:
        return replace(self, surface=Surface(prefix + self.role, basis))

    def scaled(self, matrix: Array, pairs: Pairs, values: Values) -> Array:
        """A matrix for these pairs, times the surface's product."""
        return matrix * self.surface.product(pairs, values) if self.surface else matrix


@dataclass(frozen=True)
class WhiteKernel(LocalKernel):
    """A station's own effect: 1 with itself, 0 with any other station however near."""

    role = "nugget"

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.scaled(pairs.same, pairs, values)


@dataclass(frozen=True)
class ConstantKernel(Kernel):
    """An effect common to all places."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return np.ones(pairs.distance.shape)

    def basis(self, stations: Places, values: Values) -> Array:
        return np.ones((1, len(stations)))

    def features(self, stations: Places, places: Places, values: Values) -> Array:
        return np.ones((1, len(places)))


@dataclass(frozen=True)
class Slope(Kernel):
    """A random slope on one station covariate x: ``x x'``."""

    column: int

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return pairs.slope_product(self.column)

    def basis(self, stations: Places, values: Values) -> Array:
        return stations.covariates[None, :, self.column]

    def features(self, stations: Places, places: Places, values: Values) -> Array:
        return self.basis(places, values)


def _rotated(pairs: Pairs, values: Values) -> tuple[Array, Array]:
    """Offsets along and across the major axis, which points ``ANGLE`` degrees clockwise from north."""
    angle = np.radians(values[ANGLE])
    east, north = pairs.offset(0), pairs.offset(1)
    return east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)


@dataclass(frozen=True)
class Field(LocalKernel):
    """A correlation that decays with the distance h, where ``h² = along² + (across / RATIO)² + Σ (c Δx)²``.

    The ratio is 1 unless it is ``anisotropic``. ``stretches`` holds the name of each c with the column of its station
    covariate x.
    """

    decay: Decay
    anisotropic: bool = False
    stretches: tuple[tuple[str, int], ...] = ()
    role = "field"

    def distance(self, pairs: Pairs, values: Values) -> Array:
        """The distance that the correlation is a function of."""
        if self.anisotropic:
            along, across = _rotated(pairs, values)
            horizontal = np.hypot(along, across / values[RATIO])
        else:
            horizontal = pairs.distance
        if not self.stretches:
            return horizontal
        further = sum(
            (values[name] * pairs.covariate_difference(column)) ** 2 for name, column in self.stretches
        )
        return np.sqrt(np.minimum(horizontal, 1e100) ** 2 + further)

    def log_distance_derivatives(
        self, pairs: Pairs, values: Values, names: Collection[str]
    ) -> dict[str, Array]:
        """The derivatives of the logarithm of that distance: those of ``h² / 2``, over ``h²``."""
        found = {
            name: values[name] * pairs.covariate_difference(column) ** 2
            for name, column in self.stretches
            if name in names
        }
        if self.anisotropic:
            (along, across), ratio = _rotated(pairs, values), values[RATIO]
            found |= {ANGLE: np.radians(along * across * (1 - ratio**-2)), RATIO: -(across**2) / ratio**3}
        if not found:
            return {}
        square = self.distance(pairs, values) ** 2
        square[square == 0] = 1
        return {name: change / square for name, change in found.items() if name in names}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.scaled(self.decay(self.distance(pairs, values), values), pairs, values)

    def derivatives(self, pairs: Pairs, values: Values, names: Collection[str]) -> dict[str, Array]:
        distance = self.distance(pairs, values)
        found = self.decay.derivatives(distance, values, names)
        if changes := self.log_distance_derivatives(pairs, values, names):
            stretch = self.decay.stretch(distance, values)
            found |= {name: -stretch * change for name, change in changes.items()}
        return {name: self.scaled(change, pairs, values) for name, change in found.items()}
