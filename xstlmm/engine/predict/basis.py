"""The covariance of any place with the data, as a few features of the place times fixed rows.

For the product-sum, a new place has S + 1 features: its spatial correlation with each station, and a one. So
whatever prediction needs of Σ⁻¹ is reduced once per time, and each place then costs a small product.
"""

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.kernels import Kernel, WhiteKernel
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import CrossCovariance


def _is_own(kernel: Kernel) -> bool:
    return isinstance(kernel, WhiteKernel)


class Basis:
    """K rows for a covariance, which may be a part of the fitted one, that serve any of the given places.

    Places that are fitted stations have a row each for their own effects. These come last.
    """

    def __init__(self, posterior: Neighbourhood, covariance: Covariance, places: Places) -> None:
        self.posterior, self.covariance = posterior, covariance
        stations = posterior.sites.places
        met = np.isin(stations.station, places.station)
        self._met = stations[met]
        terms = [term for term in covariance.terms if term.weight(posterior.values)]
        self.kernels = sorted(dict.fromkeys(term.kernel for term in terms), key=_is_own)
        rows = {
            kernel: kernel.basis(stations, posterior.values)[met if _is_own(kernel) else slice(None)]
            for kernel in self.kernels
        }
        starts = dict(zip(rows, np.cumsum([0, *map(len, rows.values())]), strict=False))
        self.size = sum(map(len, rows.values()))
        self.rows: dict[Correlation, Array] = {}
        for term in terms:
            matrix = self.rows.setdefault(term.correlation, np.zeros((self.size, len(stations))))
            matrix[starts[term.kernel] :][: len(rows[term.kernel])] += (
                term.weight(posterior.values) * rows[term.kernel]
            )

    @property
    def cross(self) -> CrossCovariance:
        """The rows, for a solver."""
        return CrossCovariance(self.rows)

    def features(self, places: Places) -> Array:
        """(k, G) with k ≤ K: trailing features that are zero for all these places are left off."""
        met = self._met if np.isin(self._met.station, places.station).any() else self._met[:0]
        stations, values = self.posterior.sites.places, self.posterior.values
        found = [
            kernel.features(met if _is_own(kernel) else stations, places, values) for kernel in self.kernels
        ]
        return np.concatenate([np.empty((0, len(places))), *found])

    def reduce(self, columns: Array, times: Array) -> Array:
        """The rows' covariance with the data at each time, times columns: from (c, T, S) to (c, M, K)."""
        sigma, total = self.posterior.sigma(), np.zeros((len(columns), len(times), self.size))
        for component, rows in self.rows.items():
            total += sigma.in_time(component, columns, times) @ rows.T
        return total

    def expand(self, reduced: Array, features: Array, columns: Array, places: Places, times: Array) -> Array:
        """The places' covariance with the data, times columns: (c, M, G), from `reduce` and `features`."""
        flat = reduced.reshape(len(columns) * len(times), self.size)[:, : len(features)]
        total = (flat @ features).reshape(len(columns), len(times), len(places))
        if self.covariance.interaction:
            sites = self.posterior.sites
            for part in blocks(len(places), 1e6 / sites.mask.size):
                pairs = Pairs(sites.places, places[part])
                for index, time in enumerate(times):
                    joint = self.covariance.joint(
                        pairs, np.abs(sites.times - time)[:, None, None], self.posterior.values
                    )
                    total[:, index, part] += np.tensordot(columns, joint, 2)
        return total


def cross_product(
    posterior: Neighbourhood, covariance: Covariance, columns: Array, places: Places, times: Array
) -> Array:
    """``Σ_target,data @ columns`` without forming that matrix: from (c, T, S) to (c, M, G)."""
    basis = Basis(posterior, covariance, places)
    reduced, result = basis.reduce(columns, times), np.empty((len(columns), len(times), len(places)))
    for part in blocks(len(places), 1e6 / max(basis.size, 1)):
        result[..., part] = basis.expand(reduced, basis.features(places[part]), columns, places[part], times)
    return result
