"""Data with a covariance at known parameters: what prediction, validation and inference work on."""

from functools import cached_property
from typing import Any

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.data import ModelData
from xstlmm.engine.gls import Gls
from xstlmm.engine.linalg import DELICATE, SingularCovarianceError
from xstlmm.engine.solvers.base import Solver
from xstlmm.engine.solvers.planner import Plan, first_that_works, plans

_SMALL = 3e8
_FULL_GRID_LIMIT = 3e7
"""Past this condition a full-grid solver's predictions keep fewer than five digits."""


class Posterior:
    """Factorises on first need. A small factorisation is kept; a large one is not, and none is pickled.

    Its ``covariance`` is the family's, changed by any ``empirical``.
    """

    def __init__(
        self,
        data: ModelData,
        family: Family,
        values: Values,
        solver: str,
        memory: float,
        gls: Gls | None = None,
        empirical: EmpiricalCovariance | None = None,
    ) -> None:
        self.data, self.family, self.values = data, family, dict(values)
        self.sites, self.empirical = data.sites, empirical
        self.covariance = empirical.applied(family.covariance, values) if empirical else family.covariance
        self.requested, self.memory = solver, memory
        self.plans = self._planned()
        self._gls = gls
        self._solver: Solver | None = None

    def _planned(self) -> list[Plan]:
        return plans(self.covariance, self.values, self.sites, self.requested, self.memory)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solver": None}

    def sigma(self, names: tuple[str, ...] = ()) -> CovarianceMatrix:
        """The covariance's matrices, with derivatives by the named parameters."""
        return CovarianceMatrix(self.covariance, self.values, self.sites, names)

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

    def solver(self) -> Solver:
        """The factorised covariance."""
        if self._solver is not None:
            return self._solver
        plan, solver = first_that_works(self.plans, self._factorise)
        if solver.full_grid and solver.condition > DELICATE:
            plan, solver = self._steadier(plan, solver)
        if self._gls is None:
            with plan.threads():
                self._gls = Gls.of(self.data, solver)
        self._solver = solver if plan.cost.memory < _SMALL else None
        return solver

    @property
    def gls(self) -> Gls:
        """The coefficients and the solved residuals."""
        if self._gls is None:
            self.solver()
        assert self._gls is not None
        return self._gls

    @property
    def coefficients(self) -> Array:
        """β, for the design as the user built it."""
        return self.data.to_design @ self.gls.coefficients

    @property
    def coefficient_root(self) -> Array:
        """L (p, p), where ``L L'`` is the covariance of β."""
        return self.data.to_design @ self.gls.root.T

    def refitted(self, data: ModelData) -> "Posterior":
        """The same covariance with other data."""
        return Posterior(data, self.family, self.values, self.requested, self.memory, None, self.empirical)

    def with_empirical(self, empirical: EmpiricalCovariance | None) -> "Posterior":
        """The same data and family with other lessons, or with none."""
        return Posterior(self.data, self.family, self.values, self.requested, self.memory, None, empirical)

    @cached_property
    def _untaught(self) -> "Posterior":
        return self.with_empirical(None)

    @property
    def parametric(self) -> "Posterior":
        """The family alone, which is what the parameters and their errors describe."""
        return self._untaught if self.empirical else self
