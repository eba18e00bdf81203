"""Independent errors: the case of the spectral solver in which the covariance is diagonal already."""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.terms import Covariance, Slot
from xstlmm.engine.linalg import SingularCovarianceError, row_dots
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import Cost, Cross, Solver


class DiagonalSolver(Solver):
    """``Σ = σ² I``, whatever the gaps."""

    name = "spectral"

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        return Cost(float(sites.count), 1e-8 * sites.mask.size, 32.0 * sites.mask.size, False)

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        if not sigma.variance > 0:
            raise SingularCovarianceError

    @property
    def log_determinant(self) -> float:
        return self.sigma.sites.count * float(np.log(self.sigma.variance))

    def solve(self, columns: Array) -> Array:
        return columns / self.sigma.variance

    def sensitivity(self) -> Sensitivity:
        return Sensitivity({Slot.FRESH: np.diag(self.sigma.sites.mask.sum(0) / self.sigma.variance)})

    def _whitened(self, cross: Cross, time: float) -> Array:
        sites = self.sigma.sites
        observed = sites.mask[sites.times == time].any(axis=0)
        return cross.spatial.get(Slot.FRESH, 0) * observed / np.sqrt(self.sigma.variance)

    def forms(self, cross: Cross, times: Array) -> Iterator[Array]:
        for time in times:
            whitened = self._whitened(cross, time)
            yield whitened @ whitened.T

    def diagonals(self, cross: Cross, times: Array, wanted: Array) -> Iterator[Array]:
        for time, chosen in zip(times, wanted, strict=True):
            whitened = self._whitened(cross, time)[chosen]
            yield row_dots(whitened, whitened)

    def station_blocks(self) -> Iterator[Array]:
        for count in self.sigma.sites.mask.sum(0):
            yield np.eye(count) / self.sigma.variance
