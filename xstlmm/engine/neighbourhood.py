"""The exact Gaussian posterior given the data of some stations, which one factorisation serves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.learned import rows_among
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.data import ModelData
from xstlmm.engine.gls import Gls, Solution, Statistics
from xstlmm.engine.likelihood.propagation import PREDICTIVE, Tolerance, propagate, tolerance_for
from xstlmm.engine.linalg import ILL_CONDITIONED, SingularCovarianceError
from xstlmm.engine.observation.cavities import SiteParameters
from xstlmm.engine.partition.base import Planner
from xstlmm.engine.sites import Places
from xstlmm.engine.solvers.base import Solver
from xstlmm.engine.solvers.planner import Plan, first_that_works, plans

_SMALL = 3e8
_FULL_GRID_LIMIT = 3e7
"""Past this condition a full-grid solver's predictions keep fewer than five digits."""


class Conditioned(ABC):
    """Data with a covariance at known ``values``, and the site parameters ``ep``, whose variances ``sites`` hold."""

    def __init__(
        self, data: ModelData, covariance: Covariance, values: Values, ep: SiteParameters, memory: float
    ) -> None:
        self.data, self.covariance, self.values, self.ep = data, covariance, dict(values), ep
        self.sites, self.memory = data.noisy_sites(ep), memory

    @property
    @abstractmethod
    def gls(self) -> Gls:
        """The coefficients and their covariance, on the orthonormal design."""

    @property
    def coefficients(self) -> Array:
        """β (p,), for the design as the user built it."""
        return self.data.to_design @ self.gls.coefficients

    @property
    def coefficient_root(self) -> Array:
        """L (p, p), where ``L L'`` is the covariance of β."""
        return self.data.to_design @ self.gls.root.T

    def sigma(self, names: Sequence[str] = ()) -> CovarianceMatrix:
        """The covariance's matrices, with derivatives by the named parameters."""
        return CovarianceMatrix(self.covariance, self.values, self.sites, names)

    @cached_property
    def rounding(self) -> float:
        """A kriging variance below this is rounding error, as at a measured cell."""
        return 1e-11 * self.data.deviations[self.data.transform.shown] ** 2

    @cached_property
    def _readings(self) -> Array:
        """(T + 1, S + 1): `readings_at` for the sites, and a last row and column without any."""
        found = np.full(np.add(self.sites.mask.shape, 1), -1)
        found[:-1, :-1][self.sites.mask] = np.arange(self.sites.count)
        return found

    def readings_at(self, times: Array, places: Places) -> Array:
        """(M, G): the index of each cell's reading; -1 where it has none."""
        row = np.minimum(self.sites.times.searchsorted(times), len(self.sites.times) - 1)
        row[self.sites.times[row] != times] = -1
        return self._readings[np.ix_(row, rows_among(self.sites.places, places))]

    @cached_property
    def _censored(self) -> tuple[Array, Array, Array]:
        """For each reading (n,): its z, whether it is censored at a bound, and its known noise variance."""
        data = self.data
        z, (floor, ceiling) = data.transform.forward(data.y, self.values), data.transform.limits(self.values)
        noise = np.zeros(len(z)) if data.sites.noise is None else data.sites.noise[data.sites.mask]
        return z, ((z <= floor) | (z >= ceiling)) & (data.side != 0), noise

    @cached_property
    def _bounds(self) -> Array:
        z, at_bound, noise = self._censored
        return np.append(np.where(at_bound & (noise == 0), z, np.nan), np.nan)

    def at_bounds(self, times: Array, places: Places) -> Array:
        """(M, G): the limit of z where a cell was measured at a bound, which settles its y; elsewhere NaN."""
        return self._bounds[self.readings_at(times, places)]

    @cached_property
    def non_detects(self) -> tuple[Array, Array]:
        """The index (r,) of the readings below a detection limit; and (4, r) their limits of z, their sites' means and
        variances, and their known noise variances."""
        z, at_bound, noise = self._censored
        rows = np.flatnonzero((self.data.side < 0) & ~at_bound)
        square = self.data.own_scale(self.values) ** 2 + 0 * z
        return rows, np.array([z, z + self.ep.mean, self.ep.variance * square, noise * square])[:, rows]


class Neighbourhood(Conditioned):
    """Factorises on first need. None of that is pickled, and of a fit's only neighbourhood nothing large is kept.

    One of several has the coefficients of the ``whole`` network: the other stations add their statistics to its own.
    """

    def __init__(
        self,
        data: ModelData,
        covariance: Covariance,
        values: Values,
        ep: SiteParameters,
        memory: float,
        planner: Planner,
        whole: Gls | None = None,
    ) -> None:
        super().__init__(data, covariance, values, ep, memory)
        self._planner, self._whole = planner, whole
        self._outside: Statistics | None = None
        self._solver: Solver | None = None
        self.known: tuple[Gls, Any] | None = None
        """The `gls` and `solved`, once they are."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solver": None}

    @cached_property
    def plans(self) -> list[Plan]:
        """The solvers that can do it, cheapest first."""
        return self._planner(self.covariance, self.values, self.sites)

    def _factorise(self, plan: Plan) -> tuple[Plan, Solver]:
        with plan.threads():
            return plan, plan(self.sigma())

    def _steadier(self, plan: Plan, solver: Solver) -> tuple[Plan, Solver]:
        """Near a singular covariance a full-grid solver's likelihood stays right, but its predictions lose
        digits to cancellation, so they go through another solver."""
        able = plans(self.covariance, self.values, self.sites, "auto", self.memory)
        others = [other for other in able if not other.solver.full_grid]
        if solver.condition > _FULL_GRID_LIMIT:
            if not others:
                raise SingularCovarianceError
        elif not others or others[0].cost.seconds > 1 + 10 * plan.cost.seconds:
            return plan, solver
        return self._factorise(others[0])

    def _estimate(self, own: Statistics, centre: Array) -> Gls:
        if self._whole is None:
            return Gls.of(own, centre)
        self._outside = self._outside or Statistics(0.0, self._whole.statistics.gram - own.gram)
        return Gls.of(own.plus(self._outside), centre)

    def solver(self) -> Solver:
        """The factorised covariance."""
        if self._solver is not None:
            return self._solver
        plan, solver = first_that_works(self.plans, self._factorise)
        if solver.full_grid and solver.condition > ILL_CONDITIONED:
            plan, solver = self._steadier(plan, solver)
        if self.known is None:
            with plan.threads():
                solution = Solution(self.data, solver, self.ep, self._estimate)
                self.known = solution.gls, solution.solved
        self._solver = solver if plan.cost.memory < _SMALL or self._whole else None
        return solver

    def _solution(self) -> tuple[Gls, Array]:
        if self.known is None:
            self.solver()
        assert self.known is not None
        return self.known

    @property
    def gls(self) -> Gls:
        return self._solution()[0]

    @property
    def solved(self) -> Array:
        """(1 + p, T, S): ``Σ⁻¹ r``, and then ``Σ⁻¹ X root'``."""
        return self._solution()[1]

    def subset(self, keep: Array) -> "Neighbourhood":
        """The same covariance, sites and other stations, with only the readings where ``keep`` (n,) is true."""
        given = self.covariance, self.values, self.ep.take(keep), self.memory, self._planner, self._whole
        rest = Neighbourhood(self.data.subset(keep), *given)
        if self._whole:
            self._solution()
            rest._outside = self._outside
        return rest

    def propagate(self, absent: Array) -> Array:
        """(3, n): the site means and variances at convergence, and whether that was reached.

        Those of ``absent`` (n,) readings are held until the end. One of several neighbourhoods holds the coefficients.
        """
        data, plan, whole = self.data, self.plans[0], self._whole
        estimation = partial(Gls.known, whole.coefficients) if whole else Gls.of

        def solution(ep: SiteParameters) -> Solution:
            sigma = CovarianceMatrix(self.covariance, self.values, data.noisy_sites(ep))
            return Solution(data, plan(sigma), ep, estimation)

        with plan.threads():
            tolerance = Tolerance(PREDICTIVE * len(absent)) if whole else tolerance_for(len(absent))
            found = propagate(solution, self.ep, tolerance, restricted=True, absent=absent)
        ep = found.matched if absent.any() else found.solution.ep
        return np.array([*ep, np.full(len(absent), found.converged)])
