"""What every solver offers."""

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
"""The seconds per operation that the cost models assume. Only their ratios matter."""


class Cost(NamedTuple):
    """Estimates for one likelihood with derivatives; ``threaded`` if more than one BLAS thread pays."""

    flops: float
    seconds: float
    memory: float
    threaded: bool


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    """K quantities, by their covariance with the data: at time t*, quantity k has with cell (t, s)

        Σ_R R(t*, t) spatial[R][k, s].

    With a non-separable interaction the quantities are values at ``places``, which adds its part.
    """

    spatial: dict[Correlation, Array]
    places: Places | None = None

    def __len__(self) -> int:
        return len(next(iter(self.spatial.values())))


class Solver(ABC):
    """Σ is the covariance of the observed cells. Vectors are stacks (c, T, S), zero where not observed."""

    name: str
    takes: ClassVar[dict[ComponentKind, float]]
    """How many of each kind of part it takes. The planner refuses any other model."""
    needs: ClassVar[ComponentKind | None] = None
    full_grid = False
    """Whether it starts from the precision of the grid without gaps, which must then be regular too."""
    condition = 1.0
    """About how many times rounding errors are magnified."""

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        self.sigma, self.memory = sigma, memory

    @classmethod
    @abstractmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        """What one likelihood with derivatives takes."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """``ln|Σ|``."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """``Σ⁻¹ columns``."""

    def gram(self, columns: Array) -> Array:
        """``columns' Σ⁻¹ columns``, shape (c, c)."""
        return inner(columns, self.solve(columns))

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """The derivatives of ``ln|Σ|``."""

    @abstractmethod
    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        """For each of the increasing times, ``c' Σ⁻¹ c`` (K, K), where c holds the K covariances with the data."""

    @abstractmethod
    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        """For each time, the diagonal of that form at the quantities where ``wanted`` (M, K) is true."""

    @abstractmethod
    def station_blocks(self) -> Iterator[Array]:
        """For each station, the block of ``Σ⁻¹`` between its observed times."""

    def unit_vectors(self) -> CrossCovariance:
        """The `CrossCovariance` whose forms are the blocks of ``Σ⁻¹`` within one time."""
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
