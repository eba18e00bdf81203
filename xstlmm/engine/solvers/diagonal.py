"""Independent errors, for which generalised least squares is weighted least squares.

The cell (t, s) has the variance ``v = N[s, s] + noise[t, s]``. So ``ln|Σ| = Σ ln v``, and a solve divides by v.
The planner puts this solver in place of any but the dense one, and it reports itself as the spectral solver.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import SingularCovarianceError, row_dots
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import Cost, CrossCovariance, Solver
from xstlmm.engine.solvers.parts import ComponentKind


class DiagonalSolver(Solver):
    """Holds the precisions ``1 / v`` (T, S), with zeros at the gaps."""

    name = "spectral"
    takes: ClassVar = {ComponentKind.NUGGET: 1, ComponentKind.CELL_NOISE: 1}

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        # The solver needs no S × S matrix, but the search around it holds six.
        size = 32.0 * sites.mask.size + 48.0 * len(sites.places) ** 2
        return Cost(float(sites.count), 1e-8 * sites.mask.size, size, False)

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        sites = sigma.sites
        variances = sigma.spatial[WHITE].diagonal() + (0 if sites.cell_noise is None else sites.cell_noise)
        if not ((variances > 0) | ~sites.mask).all():
            raise SingularCovarianceError
        self._precision = sites.mask / np.where(sites.mask, variances, 1)

    @property
    def log_determinant(self) -> float:
        return -float(np.log(self._precision[self.sigma.sites.mask]).sum())

    def solve(self, columns: Array) -> Array:
        return columns * self._precision

    def sensitivity(self) -> Sensitivity:
        return Sensitivity({WHITE: np.diag(self._precision.sum(axis=0))})

    def _whitened(self, cross: CrossCovariance, time: float) -> Array:
        """``c / √v`` (K, S) at one time. It is zero unless that is a time of the data."""
        return cross.spatial[WHITE] * np.sqrt(self._precision[self.sigma.sites.times == time].sum(axis=0))

    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        for time in times:
            whitened = self._whitened(cross, time)
            yield whitened @ whitened.T

    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        for time, chosen in zip(times, wanted, strict=True):
            whitened = self._whitened(cross, time)[chosen]
            yield row_dots(whitened, whitened)

    def station_blocks(self) -> Iterator[Array]:
        return (np.diag(column[column > 0]) for column in self._precision.T)
