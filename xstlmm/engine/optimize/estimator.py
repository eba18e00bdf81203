"""What to estimate, and the local searches that do it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.families import CovarianceSpec, Family
from xstlmm.engine.covariance.kernels import ConstantKernel
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter
from xstlmm.engine.data import ModelData
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.optimize.newton.search import Optimum, minimise
from xstlmm.engine.optimize.starts import starting_values
from xstlmm.engine.optimize.wls import Cressie
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites, spread_out
from xstlmm.engine.solvers.planner import Plan, plans
from xstlmm.memory import DEFAULT_BUDGET


def family_of(spec: CovarianceSpec, data: ModelData) -> Family:
    """The chosen family, with the parameters of the scale and the transform."""
    family = spec.family(data.sites.times, data.time_slopes)
    scale = (Parameter(name, Kind.SCALE, square=float(h @ h) / len(h)) for name, h in data.scale.items())
    others = {parameter.name: parameter for parameter in (*scale, *data.transform.parameters)}
    return replace(family, parameters=family.parameters | others)


def sampled_times(sites: Sites, share: float) -> Array:
    """(T,): true in a few runs of times, spread over the record, which hold this share of the values."""
    runs = min(thresholds.SAMPLED_RUNS, len(sites.times) // thresholds.SAMPLED_TIMES)
    phase = (np.cumsum(sites.mask.sum(axis=1)) / sites.count * runs) % 1
    return np.abs(phase - 0.5) < share / 2


def _residuals_at(data: ModelData, keep: Array, values: Values) -> ModelData:
    """Errors of the least-squares trend would pass for station effects, so a sample gets a trend of its own."""
    basis, sizes, _ = np.linalg.svd(data.design[:, keep].T, full_matrices=False)
    design = basis[:, sizes > 1e-6 * sizes.max(initial=0)]
    return ModelData(data.sites.subset(keep), data.least_squares(values)[1][keep], design)


def sampled_runs(data: ModelData, values: Values) -> ModelData | None:
    """The least-squares residuals in such runs; None unless the record is long."""
    times = sampled_times(data.sites, thresholds.SAMPLED_SHARE)
    if data.sites.count < thresholds.SAMPLED_VALUES or times.sum() < thresholds.SAMPLED_FEWEST:
        return None
    return _residuals_at(data, data.sites.mask & times[:, None], values)


@dataclass(frozen=True, eq=False)
class Estimator:
    """Observations, a model and the user's options. ``limit`` caps the evaluations of one search."""

    data: ModelData
    spec: CovarianceSpec = field(default_factory=CovarianceSpec)
    start: Values = field(default_factory=dict)
    fixed: Values = field(default_factory=dict)
    solver: str = "auto"
    memory: float = DEFAULT_BUDGET
    limit: int = 200
    tick: Tick = silent

    @cached_property
    def family(self) -> Family:
        """The covariance and all parameters."""
        return family_of(self.spec, self.data)

    @cached_property
    def extent(self) -> Extent:
        """The scales of the data."""
        return Extent(self.data.sites)

    @cached_property
    def plans(self) -> list[Plan]:
        """The solvers that can do it, cheapest first."""
        return plans(self.family.covariance, self.fixed, self.data.sites, self.solver, self.memory)

    @cached_property
    def free(self) -> list[Parameter]:
        """The parameters to estimate."""
        return [parameter for name, parameter in self.family.parameters.items() if name not in self.fixed]

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [parameter.name for parameter in self.free]

    @property
    def profiled(self) -> bool:
        """Whether all variances may be scaled together: some are free, and all that are known are zero."""
        variances = self.family.names(Kind.VARIANCE)
        known = self.data.sites.noise is not None or any(self.fixed.get(name) for name in variances)
        return not known and not set(variances) <= set(self.fixed)

    @property
    def tolerance(self) -> float:
        """A search ends once it promises less."""
        return thresholds.TOLERANCE + thresholds.TOLERANCE_PER_VALUE * self.data.sites.count

    @property
    def effort(self) -> float:
        """What an evaluation takes from the budgets for further starts: the values times the stations."""
        return self.data.sites.count * max(len(self.data.sites.places), thresholds.FEWEST_STATIONS)

    def name_of(self, plan: Plan) -> str:
        """The solver to report. For independent errors, the spectral and the Markov solver are one."""
        return plan.solver.name if self.solver == "auto" else self.solver

    def likelihood(self, plan: Plan, *, restricted: bool) -> Likelihood:
        """The objective for REML or ML."""
        eager = bool(self.free) and plan.leaves_a_core()
        return Likelihood(self.data, self.family, plan, self.names, restricted, self.profiled, eager=eager)

    def posterior(self, values: Values, result: Any = None) -> Posterior:
        """The model at these values. ``result`` is what the likelihood kept there."""
        return Posterior(self.data, self.family, values, self.solver, self.memory, result)

    def guide(self, values: Values) -> ModelData:
        """The data whose moments give the first guess."""
        return self.data

    def sample(self, values: Values) -> "Estimator | None":
        """The same search on so small a part of the data that it pays to do it first."""
        runs = sampled_runs(self.data, values)
        return None if runs is None else replace(self, data=runs, solver="auto")

    def time_effects(self, values: Values) -> "Estimator | None":
        """The search for the time effects alone, at a few stations of a wide network, with all else at these values.

        A sample of the times hardly shows them, while a few stations show them nearly as well as all.
        """
        sites, terms = self.data.sites, self.family.covariance.terms
        shared = {term.name for term in terms if term.kernel == ConstantKernel()} & set(self.names)
        if not shared or len(sites.places) < thresholds.WIDE_NETWORK:
            return None
        merit = np.sqrt(sites.mask.mean(axis=0))
        chosen = spread_out(sites.places.points, thresholds.SAMPLED_STATIONS, merit)
        keep = sites.mask & np.isin(np.arange(len(sites.places)), chosen)
        fixed = {name: value for name, value in values.items() if name not in shared}
        few = replace(self, data=_residuals_at(self.data, keep, values), fixed=fixed, solver="auto")
        return (
            few if few.plans[0].cost.seconds < thresholds.SAMPLED_COST * self.plans[0].cost.seconds else None
        )

    def first_guess(self, *, own: bool = False) -> dict[str, float]:
        """Values from the data, overridden by the fixed ones and, unless ``own``, by the user's start."""
        parameters = self.family.parameters
        given = {**({} if own else self.start), **self.fixed}
        if not set(parameters) <= set(given):
            known = {POWER: given.get(POWER, 0.5)} if POWER in parameters else {}
            given = starting_values(self.guide(known), self.family, self.extent, known) | known | given
        return {name: given[name] for name in parameters}

    def search(self, objective: Likelihood | Cressie, start: Values, rival: Optimum | None = None) -> Optimum:
        """One local search. It gives up once it is plain that it will not beat a ``rival``."""
        return minimise(
            objective, start, self.free, self.extent, self.tolerance, self.limit, self.tick, rival
        )

    def improve(
        self,
        objective: Likelihood | Cressie,
        best: Optimum,
        starts: Iterable[Values],
        margin: float = thresholds.TIE,
    ) -> Optimum:
        """The best optimum after searching from further starts. Within the ``margin``, a converged one wins."""
        spent = best.evaluations
        for start in starts:
            with suppress(SingularCovarianceError):
                other = self.search(objective, start, best)
                spent += other.evaluations
                if other.objective < best.objective + (
                    margin if other.converged > best.converged else -margin
                ):
                    best = other
        return replace(best, evaluations=spent)
