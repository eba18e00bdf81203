"""Estimating the covariance parameters: which searches are run, from where, and which result is kept."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.families import Choice, Family
from xstlmm.engine.fitted import Fitted
from xstlmm.engine.kernels import ANGLE, RATIO
from xstlmm.engine.likelihood import Likelihood
from xstlmm.engine.observations import Observations
from xstlmm.engine.optimiser import Optimum, minimise
from xstlmm.engine.parameters import Extent, Kind, Parameter
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.restarts import further_starts, relative_errors
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.choice import Plan, first_that_works, plans
from xstlmm.engine.starts import starting_values
from xstlmm.engine.threads import blas_threads
from xstlmm.engine.transforms import POWER
from xstlmm.engine.variogram import Variogram, empirical_variogram
from xstlmm.engine.wls import Cressie
from xstlmm.errors import StlmmError
from xstlmm.memory import DEFAULT_BUDGET


def family_of(choice: Choice, observations: Observations) -> Family:
    """The chosen family, with the transform's parameters."""
    family = choice.family(observations.sites.times)
    return replace(
        family, parameters=family.parameters | {p.name: p for p in observations.transform.parameters}
    )


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted model and how the search ended. ``information`` is by the free parameters, if it is at hand."""

    fitted: Fitted
    solver: str
    objective: float
    converged: bool
    evaluations: int
    shortfall: float = 0.0
    information: Array | None = None
    variogram: Variogram | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """What to estimate. ``limit`` caps the evaluations of one search."""

    observations: Observations
    choice: Choice = field(default_factory=Choice)
    start: Values = field(default_factory=dict)
    fixed: Values = field(default_factory=dict)
    solver: str = "auto"
    memory: float = DEFAULT_BUDGET
    limit: int = 200
    tick: Tick = silent

    def __post_init__(self) -> None:
        family = family_of(self.choice, self.observations)
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "extent", Extent(self.observations.sites))
        object.__setattr__(
            self, "free", [p for name, p in family.parameters.items() if name not in self.fixed]
        )

    family: Family = field(init=False)
    extent: Extent = field(init=False)
    free: list[Parameter] = field(init=False)

    @property
    def names(self) -> list[str]:
        """Of the free parameters."""
        return [parameter.name for parameter in self.free]

    @property
    def profiled(self) -> bool:
        """Whether all variances may be scaled together: some are free, and those that are fixed are zero."""
        variances = self.family.names(Kind.VARIANCE)
        return not any(self.fixed.get(name) for name in variances) and any(
            name not in self.fixed for name in variances
        )

    def first_guess(self) -> dict[str, float]:
        """Values from the data, overridden by the user's."""
        given = {
            name: value
            for name, value in {**self.start, **self.fixed}.items()
            if name in self.family.parameters
        }
        if len(given) == len(self.family.parameters):
            return {name: given[name] for name in self.family.parameters}
        known = {POWER: given.get(POWER, 0.5)} if POWER in self.family.parameters else {}
        return starting_values(self.observations, self.family, self.extent, known) | known | given

    def search(self, objective: Likelihood | Cressie, start: Values, rival: Optimum | None = None) -> Optimum:
        """One local search. It gives up once it is plain that it will not beat a ``rival``."""
        tolerance = 1e-6 + 1e-10 * self.observations.sites.count
        return minimise(
            objective,
            start,
            self.free,
            self.extent,
            tolerance=tolerance,
            limit=self.limit,
            tick=self.tick,
            rival=rival,
        )

    def improve(self, objective: Likelihood | Cressie, best: Optimum, starts: Iterable[Values]) -> Optimum:
        """The best optimum after searching from further starts. Of two that are level, a converged one wins."""
        spent = best.evaluations
        for start in starts:
            with suppress(SingularCovarianceError):
                other = self.search(objective, start, best)
                spent += other.evaluations
                if other.objective < best.objective + (1e-3 if other.converged > best.converged else -1e-3):
                    best = other
        return replace(best, evaluations=spent)


def _upright(values: Values, task: Task) -> dict[str, float]:
    """The same anisotropy with its ratio at most 1 and its angle in [0, 180), as far as they were free."""
    values = dict(values)
    ranges = task.family.names(Kind.DISTANCE)
    if values.get(RATIO, 0) > 1 and {ANGLE, RATIO, *ranges} <= set(task.names):
        values |= {name: values[name] * values[RATIO] for name in ranges}
        values |= {RATIO: 1 / values[RATIO], ANGLE: values[ANGLE] + 90}
    if ANGLE in task.names:
        values[ANGLE] %= 180
    return values


def _from_product_sum(task: Task, restricted: bool) -> tuple[dict[str, float], int]:
    """The point of the flexible family that is the best product-sum, and the evaluations that it took."""
    estimate = maximise_likelihood(
        replace(task, choice=replace(task.choice, covariance="product_sum")), restricted=restricted
    )
    values = estimate.fitted.values
    same = {
        "station_range": "space_range",
        "transient_range": "space_range",
        "time_effect_range": "time_range",
    }
    nested = {name: values.get(same.get(name, name), 0.0) for name in task.family.parameters}
    return nested | dict(task.start) | dict(task.fixed), estimate.evaluations


def _from_sample(task: Task, start: dict[str, float]) -> dict[str, float]:
    """A better start for a long record: the optimum for a few runs of times, a tenth of them in all."""
    sites = task.observations.sites
    runs = min(8, len(sites.times) // 160)
    phase = (np.cumsum(sites.mask.sum(axis=1)) / sites.count * runs) % 1
    keep = sites.mask & (np.abs(phase - 0.5) < 0.05)[:, None]
    residuals = task.observations.least_squares(start)[1][keep]
    sample = Sites(sites.places, sites.times, keep).trimmed()[0]
    if min(sample.mask.shape) < 3 or len(sample.times) < 12 or not residuals.any():
        return start
    part = replace(
        task,
        observations=Observations(sample, residuals, np.ones((sample.count, 1))),
        solver="auto",
        tick=silent,
    )
    try:
        plan = plans(part.family.covariance, part.fixed, sample, "auto", task.memory)[0]
        with plan.threads():
            likelihood = Likelihood(part.observations, part.family, plan, part.names, True, part.profiled)
            found = minimise(likelihood, start, part.free, part.extent, tolerance=0.3, limit=12)
    except StlmmError:
        return start
    # A sample that leaves a range undetermined is no guide to the whole.
    errors = relative_errors(found, part.free, part.extent)
    sure = all(errors[p.name] < 1 for p in part.free if p.kind.logarithmic)
    return found.values if sure else start


def _start(task: Task, restricted: bool) -> tuple[dict[str, float], int]:
    """Where the first search starts, and the evaluations that finding it took."""
    start, sites = task.first_guess(), task.observations.sites
    if set(task.names) <= set(task.start):
        return start, 0
    if task.choice.covariance == "flexible":
        return _from_product_sum(task, restricted)
    long = sites.count >= 20_000 and len(sites.times) >= 160 and task.choice.covariance != "independent"
    return _from_sample(task, start) if long and not task.start and set(task.names) != {POWER} else start, 0


def maximise_likelihood(task: Task, *, restricted: bool) -> Estimate:
    """REML or ML."""
    observations, family = task.observations, task.family
    candidates = plans(family.covariance, task.fixed, observations.sites, task.solver, task.memory)
    start, spent = _start(task, restricted)

    def job(plan: Plan) -> tuple[Plan, Optimum]:
        likelihood = Likelihood(observations, family, plan, task.names, restricted, task.profiled)
        with plan.threads():
            best = task.search(likelihood, start)
            if task.free and best.evaluations < task.limit and task.choice.covariance != "flexible":
                others = further_starts(best, start, task.choice, task.free, task.extent)
                best = task.improve(
                    likelihood, best, islice(others, max(2, 200_000 // observations.sites.count))
                )
            return plan, best

    plan, best = first_that_works(candidates, job)
    values = _upright(best.values, task)
    fitted = Fitted(observations, family, values, task.solver, task.memory, best.result)
    information = best.curvature if values.get(RATIO) == best.values.get(RATIO) else None
    return Estimate(
        fitted,
        plan.solver.name,
        best.objective,
        best.converged,
        best.evaluations + spent,
        best.shortfall,
        information,
    )


def weighted_least_squares(task: Task, variogram: Variogram | None, rounds: int) -> Estimate:
    """Cressie's weighted least squares, then feasible GLS; each further round starts from the GLS residuals."""
    observations, sites = task.observations, task.observations.sites
    plan = plans(task.family.covariance, task.fixed, sites, task.solver, task.memory)[0]
    start, spent = task.first_guess(), 0
    residuals = observations.least_squares(start)[1]
    edges = () if variogram is None else (variogram.space_edges, variogram.time_edges)
    for done in range(rounds):
        if done or variogram is None:
            with plan.threads():
                variogram = empirical_variogram(sites, residuals, *edges)
        cressie = Cressie(variogram, task.family, task.names, task.profiled)
        with blas_threads(single=True):
            first, *others = [*cressie.screen(start, task.extent, 3), start] if task.free else [start]
            best = task.improve(cressie, task.search(cressie, first), others)
        start, spent = best.values, spent + best.evaluations
        fitted = Fitted(observations, task.family, best.values, task.solver, task.memory)
        shift = fitted.gls.coefficients - observations.least_squares(start)[0]
        residuals = observations.least_squares(start)[1] - np.tensordot(shift, observations.design, 1)
    return Estimate(
        fitted,
        fitted.plans[0].solver.name,
        best.objective,
        best.converged,
        spent,
        best.shortfall,
        None,
        variogram,
    )
