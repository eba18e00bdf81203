"""Kernels that are learned at some stations, and carried from there to any place by the family's kernel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.kernels import Kernel, WhiteKernel
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.sites import Pairs, Places


def rows_among(stations: Places, places: Places) -> Array:
    """Each place's position among the stations, or -1."""
    order = np.argsort(stations.ids)
    rows = order[np.minimum(np.searchsorted(stations.ids, places.ids, sorter=order), len(order) - 1)]
    return np.where(stations.ids[rows] == places.ids, rows, -1)


@dataclass(frozen=True, eq=False)
class ScaledWhiteKernel(WhiteKernel):
    """A station's own effect, whose variance is multiplied by its entry of ``factors``; elsewhere by one."""

    stations: Places
    factors: Array

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if pairs.ends is None:
            return pairs.same
        factors = np.append(self.factors, 1.0)[rows_among(self.stations, pairs.ends[0])]
        return (super().__call__(pairs, values).T * factors).T


@dataclass(frozen=True, eq=False)
class Learned(Kernel):
    """``K(p, q) + K(p, S) G K(S, q)``, where K is the weighted sum of the ``parts`` and G the ``departure``.

    At the stations S this is the learned matrix. Any other place is their kriged value under K plus the error of
    that kriging (Loader and Switzer, 1992), so the kernel is valid whenever the matrix is.
    """

    parts: tuple[tuple[float, Kernel], ...]
    values: Values
    stations: Places
    departure: Array

    def prior(self, pairs: Pairs) -> Array:
        """K."""
        return np.asarray(sum(weight * kernel(pairs, self.values) for weight, kernel in self.parts))

    @cached_property
    def at_stations(self) -> Array:
        """K(S, S)."""
        return self.prior(Pairs(self.stations, self.stations))

    @cached_property
    def inverse(self) -> Array:
        """Its inverse."""
        return np.linalg.inv(self.at_stations)

    def reach(self, places: Places) -> Array:
        """K(p, S), shape (G, S)."""
        rows = rows_among(self.stations, places)
        return self.at_stations[rows] if (rows >= 0).all() else self.prior(Pairs(places, self.stations))

    def weights(self, places: Places) -> Array:
        """The kriging weights ``K(p, S) K(S, S)⁻¹``."""
        rows, found = rows_among(self.stations, places), self.reach(places) @ self.inverse
        found[rows >= 0] = np.eye(len(self.stations))[rows[rows >= 0]]
        return found

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if pairs.ends is None:
            return self.prior(pairs)
        first, second = pairs.ends
        near = self.reach(first)
        if second is None:
            return self.prior(pairs) + row_dots(near @ self.departure, near)
        far = near if second is first else self.reach(second)
        return self.prior(pairs) + np.linalg.multi_dot([near, self.departure, far.T])
