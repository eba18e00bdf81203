"""The Cholesky factorisation of Σ (n, n) itself, in O(n³) operations.

With ``Σ = LL'`` and ``W = L⁻¹``: ``ln|Σ| = 2 Σ ln L_ii``, ``Σ⁻¹y = W'Wy`` and ``c'Σ⁻¹c = |Wc|²``. This is the
standard method that Dumelle, Ver Hoef, Fuentes and Gitelman (arXiv:2005.00952) compare with. It is the only
solver for a non-separable interaction, and the fastest when few of the grid's cells are observed.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import require_regular, row_dots, whitener
from xstlmm.engine.sites import Pairs, Sites
from xstlmm.engine.solvers.base import FLOP, Cost, CrossCovariance, Solver
from xstlmm.engine.solvers.parts import ComponentKind

_BLOCK = 2e5
"""The entries of Σ that are built at once."""


class DenseSolver(Solver):
    """Holds the lower triangular W (n, n) with ``W' W = Σ⁻¹``."""

    name = "dense"
    takes: ClassVar = {
        ComponentKind.GENERAL: np.inf,
        ComponentKind.INTERACTION: 1,
        ComponentKind.CELL_NOISE: 1,
    }

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        n, parts = float(sites.count), len(covariance.components)
        square = sum(size**2 for size in sites.mask.shape)
        seconds = 5e-4 + 2.2 * n**3 * FLOP + n * n * (parts * 1.2e-8 + 1e-7 * bool(covariance.interaction))
        return Cost(
            2 * n**3, seconds, 8 * (n * n * (16 if covariance.interaction else 3) + 10 * square), n > 400
        )

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        self._mask = sigma.sites.mask
        self._time, self._station = np.nonzero(self._mask)
        matrix = np.zeros((len(self._time),) * 2)
        matrix += sigma.joint()
        if sigma.sites.cell_noise is not None:
            matrix[np.diag_indices_from(matrix)] += sigma.sites.cell_noise[self._mask]
        for rows in blocks(len(matrix), _BLOCK / len(matrix)):
            for component in sigma.spatial:
                matrix[rows] += self._temporal(component, rows) * self._spatial(component, rows)
        self._whitener, self._log_determinant = whitener(matrix)
        self.condition = require_regular(self.precision_diagonal().max(), sigma.variance)

    def _temporal(self, component: Correlation, rows: slice) -> Array:
        """``R[t_i, t_j]`` for the cells i in ``rows`` and all cells j."""
        return self.sigma.temporal(component)[self._time[rows]].take(self._time, axis=1)

    def _spatial(self, component: Correlation, rows: slice) -> Array:
        """``A[s_i, s_j]`` for the cells i in ``rows`` and all cells j."""
        return self.sigma.spatial[component][self._station[rows]].take(self._station, axis=1)

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def solve(self, columns: Array) -> Array:
        result = np.zeros(columns.shape)
        result[:, self._mask] = columns[:, self._mask] @ self._whitener.T @ self._whitener
        return result

    def precision_diagonal(self) -> Array:
        return row_dots(self._whitener.T, self._whitener.T)

    def sensitivity(self) -> Sensitivity:
        sigma, found = self.sigma, Sensitivity()
        inverse = self._whitener.T @ self._whitener
        for component in sigma.spatial:
            found.spatial[component] = np.zeros_like(sigma.spatial[component])
            changes = sigma.temporal_derivatives(component)
            in_time = np.zeros((len(self._mask),) * 2)
            for rows in blocks(len(inverse), _BLOCK / len(inverse)):
                weighted = inverse[rows] * self._temporal(component, rows)
                _pool(found.spatial[component], weighted, self._station, rows)
                if changes:
                    _pool(in_time, inverse[rows] * self._spatial(component, rows), self._time, rows)
            for name, change in changes.items():
                found.add(name, np.vdot(in_time, change))
        for name, change in sigma.joint_derivatives.items():
            found.add(name, np.vdot(inverse, change))
        return found

    def _whitened(self, cross: CrossCovariance, time: Array, rows: Array | slice) -> Array:
        """``(W c)'`` (rows, n) for some of the predictands at one time."""
        sigma = self.sigma
        covariance, times = sigma.covariance, sigma.sites.times
        total: Any = sum(
            matrix[rows][:, self._station] * component.between(time, times, sigma.values)[self._time]
            for component, matrix in cross.spatial.items()
        )
        if cross.places is not None and covariance.interaction:
            pairs = Pairs(cross.places[rows], sigma.sites.places[self._station])
            total = total + covariance.joint(pairs, np.abs(times - time)[self._time], sigma.values)
        return total @ self._whitener.T

    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        for time in times:
            whitened = self._whitened(cross, time, slice(None))
            yield whitened @ whitened.T

    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        for time, chosen in zip(times, wanted, strict=True):
            rows = np.flatnonzero(chosen)
            result = np.empty(len(rows))
            for part in blocks(len(rows), 2e6 / len(self._time)):
                whitened = self._whitened(cross, time, rows[part])
                result[part] = row_dots(whitened, whitened)
            yield result

    def station_blocks(self) -> Iterator[Array]:
        for station in range(self._mask.shape[1]):
            columns = self._whitener[:, self._station == station]
            yield columns.T @ columns


def _pool(total: Array, entries: Array, group: Array, rows: slice) -> None:
    """Add ``entries[i, j]`` to ``total[group[i], group[j]]``, for the cells i in ``rows`` and all cells j."""
    np.add.at(total.reshape(-1), (group[rows, None] * len(total) + group).ravel(), entries.ravel())
