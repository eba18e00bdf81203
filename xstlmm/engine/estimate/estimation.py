"""Estimating the covariance parameters: which searches are run, from where, and which result is kept."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from xstlmm.engine.arrays import Array, Values, silent
from xstlmm.engine.covariance.kernels import ANGLE, RATIO
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.estimate.data import ModelData
from xstlmm.engine.estimate.estimator import Estimator
from xstlmm.engine.estimate.kinks import settled
from xstlmm.engine.estimate.likelihood import Likelihood
from xstlmm.engine.estimate.newton.search import Optimum, minimise
from xstlmm.engine.estimate.posterior import Posterior
from xstlmm.engine.estimate.restarts import further_starts, relative_errors
from xstlmm.engine.estimate.variogram import Variogram, empirical_variogram
from xstlmm.engine.estimate.wls import Cressie
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import StlmmError

_RUN = 160
"""A record is sampled for a start once it has this many times, with one run for each so many."""
_TIED_RANGES = {
    "station_range": "space_range",
    "transient_range": "space_range",
    "time_effect_range": "time_range",
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted model and how the search ended. ``information`` is by the free parameters, if it is at hand."""

    posterior: Posterior
    solver: str
    objective: float
    converged: bool
    evaluations: int
    shortfall: float = 0.0
    information: Array | None = None
    singular: bool = False


def _upright(values: Values, estimator: Estimator) -> dict[str, float]:
    """The same anisotropy with its ratio at most 1 and its angle in [0, 180), as far as they were free."""
    values = dict(values)
    ranges = estimator.family.names(Kind.DISTANCE)
    if values.get(RATIO, 0) > 1 and {ANGLE, RATIO, *ranges} <= set(estimator.names):
        values |= {name: values[name] * values[RATIO] for name in ranges}
        values |= {RATIO: 1 / values[RATIO], ANGLE: values[ANGLE] + 90}
    if ANGLE in estimator.names:
        values[ANGLE] %= 180
    return values


def _start(estimator: Estimator) -> dict[str, float]:
    """The first guess; for a long record, the optimum for a few runs of times, a tenth of them in all."""
    start, sites = estimator.first_guess(), estimator.data.sites
    if (
        estimator.start
        or sites.count < 20_000
        or len(sites.times) < _RUN
        or estimator.spec.covariance == "independent"
    ):
        return start
    phase = (np.cumsum(sites.mask.sum(axis=1)) / sites.count * min(8, len(sites.times) // _RUN)) % 1
    keep = sites.mask & (np.abs(phase - 0.5) < 0.05)[:, None]
    if not estimator.free or keep.any(axis=1).sum() < 12:
        return start
    sample, residuals = (
        Sites(sites.places, sites.times, keep).trimmed()[0],
        estimator.data.least_squares(start)[1][keep],
    )
    part = replace(
        estimator,
        data=ModelData(sample, residuals, np.ones((sample.count, 1))),
        solver="auto",
        tick=silent,
    )
    try:
        with part.plans[0].threads():
            found = minimise(
                part.likelihood(part.plans[0], restricted=True),
                start,
                part.free,
                part.extent,
                tolerance=0.3,
                limit=12,
            )
    except StlmmError:
        return start
    # A sample that leaves one of the main ranges undetermined is no guide to the whole.
    errors = relative_errors(found, part.free, part.extent)
    vague = {p.name for p in part.free if p.kind.logarithmic and errors[p.name] > 1}
    return start if vague - set(_TIED_RANGES) else found.values | {name: start[name] for name in vague}


def _with_further_starts(estimator: Estimator, likelihood: Likelihood, first: Optimum) -> Optimum:
    """The best optimum after as many further starts as the cost model allows, whichever solver was asked for."""
    affordable = max(2, int(0.25 / replace(estimator, solver="auto").plans[0].cost.seconds))
    others = further_starts(
        first, estimator.first_guess(own=True), estimator.spec, estimator.free, estimator.extent
    )
    return estimator.improve(likelihood, first, islice(others, affordable))


def _at_least_product_sum(estimator: Estimator, likelihood: Likelihood, best: Optimum) -> Optimum:
    """A flexible optimum that is no worse than the product-sum, which the family contains."""
    inner = replace(estimator, spec=replace(estimator.spec, covariance="product_sum"))
    inner_likelihood = inner.likelihood(likelihood.plan, restricted=likelihood.restricted)
    # The product-sum's search is given up once it is plain that it will end well above.
    ceiling = replace(best, objective=best.objective + 10)
    found = inner.search(inner_likelihood, _start(inner), ceiling)
    if found.objective < ceiling.objective and inner.free:
        found = settled(inner, inner_likelihood, _with_further_starts(inner, inner_likelihood, found))
    best = replace(best, evaluations=best.evaluations + found.evaluations)
    if found.objective >= best.objective:
        return best
    nested = {
        name: found.values.get(_TIED_RANGES.get(name, name), 0.0) for name in estimator.family.parameters
    }
    return estimator.improve(likelihood, best, [nested | dict(estimator.fixed)], 0.0)


def maximise_likelihood(estimator: Estimator, *, restricted: bool) -> Estimate:
    """REML or ML."""
    candidates, start = estimator.plans, _start(estimator)

    def job(plan: Plan) -> tuple[Plan, Optimum]:
        likelihood = estimator.likelihood(plan, restricted=restricted)
        with plan.threads():
            best = estimator.search(likelihood, start)
            if not estimator.free or best.evaluations >= estimator.limit or best.singular:
                return plan, best
            further = (
                _at_least_product_sum if estimator.spec.covariance == "flexible" else _with_further_starts
            )
            return plan, settled(estimator, likelihood, further(estimator, likelihood, best))

    plan, best = first_that_works(candidates, job)
    values = _upright(best.values, estimator)
    posterior = Posterior(
        estimator.data, estimator.family, values, estimator.solver, estimator.memory, best.result
    )
    information = best.curvature if values.get(RATIO) == best.values.get(RATIO) else None
    return Estimate(
        posterior,
        estimator.name_of(plan),
        best.objective,
        best.converged,
        best.evaluations,
        best.shortfall,
        information,
        best.singular,
    )


def weighted_least_squares(estimator: Estimator, variogram: Variogram | None, rounds: int) -> Estimate:
    """Cressie's weighted least squares, then feasible GLS; each further round starts from the GLS residuals."""
    data, plan = estimator.data, estimator.plans[0]
    start, spent = estimator.first_guess(), 0
    plain, plain_residuals = data.least_squares(start)
    residuals, edges = (
        plain_residuals,
        () if variogram is None else (variogram.space_edges, variogram.time_edges),
    )
    for done in range(rounds):
        if done or variogram is None:
            with plan.threads():
                variogram = empirical_variogram(data.sites, residuals, *edges)
        cressie = Cressie(variogram, estimator.family, estimator.names, estimator.profiled)
        with blas_threads(single=True):
            first, *others = (
                [*cressie.screen(start, estimator.extent, 3), start] if estimator.free else [start]
            )
            best = estimator.improve(cressie, estimator.search(cressie, first), others)
        start, spent = best.values, spent + best.evaluations
        posterior = Posterior(data, estimator.family, best.values, estimator.solver, estimator.memory)
        residuals = plain_residuals - np.tensordot(posterior.gls.coefficients - plain, data.design, 1)
    return Estimate(
        posterior,
        estimator.name_of(posterior.plans[0]),
        best.objective,
        best.converged,
        spent,
        best.shortfall,
    )
