"""Variances that change smoothly over the region: a kernel K becomes ``a(s) a(s') K(s, s')``.

``ln a(s) = Σ_j w_j b_j(s)`` is a surface on a radial basis b. The weights w have independent normal priors, so
estimation adds a ridge penalty to -2 log likelihood.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.sites import Pairs, Places, spread_out

PRIOR_DEVIATION = 0.4
"""Of a weight. Two of them either way change a variance by a factor of five."""
PRIOR_CURVATURE = 2 / PRIOR_DEVIATION**2
"""The second derivative of the penalty by a weight."""
_WIDTH = 0.8  # Of a basis function, over the spacing of the knots.
_MOST_KNOTS, _ROUNDS = 100, 30


def _knots(points: Array) -> Array:
    """The positions nearest to √S centres of k-means, among the S distinct ones.

    The points are sorted and rounded first, so that neither their order nor their unit breaks a tie.
    """
    points = np.unique(points, axis=0)
    plain = points - points.mean(axis=0)
    plain = np.round(plain / (np.abs(plain).max() or 1), 9)
    centres = plain[spread_out(plain, min(int(np.ceil(np.sqrt(len(points)))), _MOST_KNOTS))]
    for _ in range(_ROUNDS):
        nearest = cdist(plain, centres).argmin(axis=1)
        centres = np.array([plain[nearest == cluster].mean(axis=0) for cluster in np.unique(nearest)])
    return points[np.unique(cdist(centres, plain).round(8).argmin(axis=1))]


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """Gaussians ``exp(-h² / (2 width²))`` of the distances h to K ``knots``, over their sum, less ``means`` (K,).

    Dividing by the sum keeps a surface within the range of its weights at any distance from the knots. The means are
    those over the fitted stations, where a surface so has the mean zero.
    """

    knots: Array
    width: float
    means: Array

    @classmethod
    def of(cls, points: Array) -> "RadialBasis":
        """The basis for stations at these points (S, d)."""
        knots = _knots(points)
        spacing = np.median(np.sort(cdist(knots, knots), axis=1)[:, 1]) if len(knots) > 1 else 1.0
        plain = cls(knots, _WIDTH * float(spacing), np.zeros(len(knots)))
        return cls(knots, plain.width, plain(points).mean(axis=0))

    def __call__(self, points: Array) -> Array:
        """(G, K), from (G, d)."""
        squares = cdist(points, self.knots, "sqeuclidean") / (2 * self.width**2)
        heights = np.exp(np.maximum(squares.min(axis=1, keepdims=True) - squares, -150))
        return heights / heights.sum(axis=1, keepdims=True) - self.means


@dataclass(frozen=True)
class Surface:
    """One function a. Like a correlation, it reads its weights from a mapping, by their `names`."""

    name: str
    basis: RadialBasis = field(compare=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the weights."""
        return tuple(f"local {self.name} {knot}" for knot in range(len(self.basis.knots)))

    def at(self, places: Places, values: Values) -> Array:
        """a (G,), the factor of the standard deviation."""
        return np.exp(self.basis(places.points) @ [values[name] for name in self.names])

    def product(self, pairs: Pairs, values: Values) -> Array | float:
        """``a(s) a(s')``. It is 1 for pairs that are known only by their distance."""
        if pairs.ends is None:
            return 1.0
        first, second = pairs.ends
        own = self.at(first, values)
        if second is None:
            return own**2
        return np.outer(own, own if second is first else self.at(second, values))


def penalty(names: Iterable[str], values: Values) -> float:
    """-2 log prior of the named weights, without its constant."""
    return PRIOR_CURVATURE / 2 * sum(values[name] ** 2 for name in names)


def effective_count(curvature: Array) -> float:
    """``tr(F (F + R)⁻¹)``, the effective number of weights, from the sum of their information F and the ridge R."""
    return float(len(curvature) - PRIOR_CURVATURE * np.trace(np.linalg.inv(curvature)))
