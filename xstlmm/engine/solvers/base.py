"""The interface of a solver: the log determinant of Σ, solves, derivatives and quadratic forms.

From these, `gls` assembles the ML and REML likelihoods, and `predict` the kriging means and variances. The
notation is that of the package `solvers`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE, Correlation
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import inner
from xstlmm.engine.sites import Places, Sites
from xstlmm.engine.solvers.parts import ComponentKind

FLOP = 1 / 50e9
"""The seconds per floating-point operation that the cost models assume. Only the ratios of costs matter."""


class Cost(NamedTuple):
    """The estimated cost of one likelihood with derivatives. ``memory`` is in bytes.

    ``threaded`` is true if more than one BLAS thread pays.
    """

    flops: float
    seconds: float
    memory: float
    threaded: bool


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    """The covariance of K predictands with the data. At time t*, predictand k has with cell (t, s) the covariance

        Σ_R R(t*, t) spatial[R][k, s].

    The sum is over the components' correlations in time R, and each matrix is (K, S). With a non-separable
    interaction, the predictands are the values at ``places``, from which the interaction's covariance is added.
    """

    spatial: dict[Correlation, Array]
    places: Places | None = None

    def __len__(self) -> int:
        return len(next(iter(self.spatial.values())))


class Solver(ABC):
    """A factorisation of ``sigma`` within ``memory`` bytes, computed by the constructor.

    Vectors over the data are stacks (c, T, S), which are zero where nothing is observed. Results of shape (n,)
    are in order of time, and then of station.
    """

    name: str
    takes: ClassVar[dict[ComponentKind, float]]
    """How many components of each kind it takes. The planner refuses any other model."""
    needs: ClassVar[ComponentKind | None] = None
    """A kind of component that the model must have."""
    full_grid = False
    """Whether it starts from the precision of the grid without gaps, which must then be regular too."""
    condition = 1.0
    """The factor by which rounding errors are magnified, roughly: see `linalg.require_regular`."""

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        self.sigma, self.memory = sigma, memory

    @classmethod
    @abstractmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        """The cost for a model at these sites, where ``known`` holds the fixed parameters."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """``ln|Σ|``."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """``Σ⁻¹ columns``, from (c, T, S) to (c, T, S)."""

    def gram(self, columns: Array) -> Array:
        """``columns' Σ⁻¹ columns``, shape (c, c)."""
        return inner(columns, self.solve(columns))

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """The derivatives of ``ln|Σ|`` by each spatial matrix, and by the parameters of the correlations in time.

        They follow from ``d ln|Σ| = tr(Σ⁻¹ dΣ)``. That by A_k is ``Σ_tu R_k[t, u] Σ⁻¹[t, u]`` (S, S), where
        ``Σ⁻¹[t, u]`` is the block between two times, with zeros at the gaps.
        """

    @abstractmethod
    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        """``c' Σ⁻¹ c`` (K, K) at each of M increasing times, where c (n, K) is the covariance ``cross``."""

    @abstractmethod
    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        """The diagonal of ``c' Σ⁻¹ c`` at each of M increasing times, where ``wanted`` (M, K) is true."""

    @abstractmethod
    def station_blocks(self) -> Iterator[Array]:
        """For each station, the block of ``Σ⁻¹`` between its observed times."""

    def unit_vectors(self) -> CrossCovariance:
        """The c whose columns are the unit vectors of one time's cells, so that ``c' Σ⁻¹ c`` is a block of Σ⁻¹."""
        return CrossCovariance({WHITE: np.eye(len(self.sigma.sites.places))})

    def time_blocks(self) -> Iterator[tuple[int, Array]]:
        """Each time's index with the block of ``Σ⁻¹`` between its observed stations, in any order."""
        sites = self.sigma.sites
        forms = zip(self.quadratic_forms(self.unit_vectors(), sites.times), sites.reporting, strict=True)
        return enumerate(form[np.ix_(seen, seen)] for form, seen in forms)

    def precision_diagonal(self) -> Array:
        """The diagonal of ``Σ⁻¹`` (n,)."""
        sites = self.sigma.sites
        return np.concatenate(list(self.diagonals(self.unit_vectors(), sites.times, sites.mask)))
