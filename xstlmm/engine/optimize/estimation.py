"""Estimating the covariance parameters: which searches are run, from where, and which result is kept."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.arma import NonStationaryError
from xstlmm.engine.covariance.coregional import completed, unseen
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.kernels import RATIO
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.joint_starts import joined
from xstlmm.engine.optimize.label_switching import (
    exchanged,
    in_canonical_order,
    upright,
    with_finite_range,
    with_switched_labels,
)
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.optimize.nondifferentiable import settled
from xstlmm.engine.optimize.restarts import further_starts, relative_errors, stretched_again
from xstlmm.engine.optimize.semidefinite import minimise
from xstlmm.engine.optimize.variogram import Variogram, empirical_variogram
from xstlmm.engine.optimize.wls import Cressie
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import StlmmError


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted model and how the search ended. ``information`` is by the free parameters, if it is at hand.

    ``held`` are the ranges that ended at the estimator's ``longest``. They count as fixed, not as free.
    """

    posterior: Posterior
    solver: str
    objective: float
    converged: bool
    evaluations: int
    predicted_reduction: float = 0.0
    information: Array | None = None
    singular: bool = False
    held: dict[str, float] = field(default_factory=dict)
    effective_weights: float = 0.0
    """How many parameters the estimated weights of local variances count for. The objective lacks their penalty."""


def _roughly(part: Estimator, start: Values, tolerance: float) -> Optimum | None:
    """About the optimum for a sample, unless that cannot be fitted. Its last step is taken on trust."""
    try:
        with part.plans[0].threads():
            likelihood = part.likelihood(part.plans[0], restricted=True)
            found = minimise(
                likelihood, start, part.free, part.extent, tolerance, thresholds.SAMPLED_EVALUATIONS
            )
    except StlmmError:
        return None
    return replace(found, values=found.onward) if found.converged and found.onward else found


def _is_costly(estimator: Estimator) -> bool:
    """Whether sites are iterated in many blocks of large data, or the data of several responses are very large.

    Further starts are then tried on the sample alone.
    """
    if estimator.data.responses and estimator.effort > thresholds.ROLE_BUDGET:
        return True
    large = estimator.data.sites.count >= thresholds.SAMPLED_VALUES
    return large and not (estimator.data.gaussian or estimator.partition.single)


def _from_separate_fits(estimator: Estimator, start: dict[str, float]) -> dict[str, float]:
    """For several responses: the fullest is fitted alone, then each other one with the parameters that all share."""
    found: dict[int, Values] = {}
    shared: Values = {}
    for index, alone in estimator.alone.items():
        alone = replace(alone, fixed={**alone.fixed, **shared})
        guess, variances = alone.first_guess(), alone.family.names(Kind.VARIANCE)
        best = _roughly(alone.sample() or alone, guess, thresholds.SEPARATE_TOLERANCE)
        values = best.values if best else guess
        found[index] = values | {
            name: max(values[name], thresholds.SEPARATE_LEAST * guess[name]) for name in variances
        }
        shared = {name: value for name, value in values.items() if name in estimator.family.parameters}
    return start | joined(estimator.data, estimator.family, found) | dict(estimator.fixed)


def _start(estimator: Estimator) -> dict[str, float]:
    """The first guess; for large data, the optimum for a sample."""
    start = estimator.first_guess()
    if sampled := {name: estimator.sampled[name] for name in estimator.names if name in estimator.sampled}:
        return estimator.with_nuggets(start | sampled)
    if estimator.data.responses and estimator.free and not estimator.start:
        start = _from_separate_fits(estimator, start)
    plain = estimator.spec.covariance == "independent"
    if estimator.start or not estimator.free or plain or (part := estimator.sample()) is None:
        return start
    if (found := _roughly(part, start, thresholds.SAMPLED_TOLERANCE)) is None:
        return start
    if _is_costly(estimator):
        swapped = _roughly(
            part, exchanged(found.values, part.family.exchangeable, part), thresholds.SAMPLED_TOLERANCE
        )
        found = (
            swapped
            if swapped and swapped.objective < found.objective - thresholds.SAMPLED_TOLERANCE
            else found
        )
    # Runs that leave the range in time undetermined cannot tell the effects apart, and are no guide to the whole.
    errors = relative_errors(found, part.free, part.extent)
    vague = {p.name for p in part.free if p.kind.logarithmic and errors[p.name] > thresholds.UNDETERMINED}
    dispensable = set(part.family.names(Kind.DISTANCE, Kind.STRETCH, Kind.DURATION)) - {"time_range"}
    if vague - dispensable:
        return start
    # All times show the main range in space alike. If it is vague, that is for want of stations, in the whole too.
    start = found.values | {name: start[name] for name in vague - {"space_range"}}
    few = estimator.time_effects(start)
    better = _roughly(few, start, thresholds.SAMPLED_TIGHT) if few else None
    return better.values if better else start


def _first_search(
    estimator: Estimator, likelihood: Likelihood, start: Values, rival: Optimum | None = None
) -> Optimum:
    """From the start; or, if a sample has led to a singular covariance of the whole, with nuggets or from the guess."""
    found = None
    with suppress(SingularCovarianceError, NonStationaryError):
        if not (found := estimator.search(likelihood, start, rival)).singular:
            return found
    if start == (guess := estimator.first_guess()):
        return found or estimator.search(likelihood, start, rival)
    with suppress(SingularCovarianceError, NonStationaryError):
        if (lifted := estimator.with_nuggets(start)) != start:
            return estimator.search(likelihood, lifted, rival)
    return estimator.search(likelihood, guess, rival)


def _refined(estimator: Estimator, likelihood: Likelihood, best: Optimum) -> Optimum:
    """The best optimum after further starts, and from any simpler model that the family contains."""
    spec = estimator.spec
    if not estimator.free or best.evaluations >= estimator.limit or best.singular:
        return best
    best = estimator.improve(likelihood, best, stretched_again(best, estimator))
    if not estimator.family.limits:
        count = max(thresholds.FEWEST_STARTS, int(thresholds.START_BUDGET / estimator.effort))
        others = further_starts(best, estimator.first_guess(own=True), spec, estimator.free, estimator.extent)
        best = estimator.improve(likelihood, best, islice(others, count))
    else:
        best = with_switched_labels(estimator, likelihood, best)
    ceiling = np.inf
    if spec.nested:
        best, ceiling = _at_least(spec.nested, estimator, likelihood, best)
    return _reported(estimator, likelihood, settled(estimator, likelihood, best), ceiling)


def _reported(
    estimator: Estimator, likelihood: Likelihood, best: Optimum, ceiling: float = np.inf
) -> Optimum:
    """Of equivalent optima, the one whose parameters mean what their names say."""
    return with_finite_range(estimator, likelihood, in_canonical_order(estimator, likelihood, best), ceiling)


def _at_least(
    nested: CovarianceSpec, estimator: Estimator, likelihood: Likelihood, best: Optimum
) -> tuple[Optimum, float]:
    """An optimum that is no worse than the nested model's, and that one's objective.

    Its search is given up once it plainly ends above.
    """
    inner = replace(estimator, spec=nested)
    ceiling = replace(best, objective=best.objective + thresholds.NESTED_MARGIN)

    def job(plan: Plan) -> Optimum:
        simpler = inner.likelihood(plan, restricted=likelihood.restricted)
        found = _first_search(inner, simpler, _start(inner), ceiling)
        if found.objective >= ceiling.objective:
            return found
        # Its further starts matter only if they come near the larger model's optimum, so they must beat that.
        level = min(found.objective, best.objective + thresholds.NESTED_RIVAL)
        return _refined(inner, simpler, replace(found, objective=level))

    found = first_that_works(inner.plans, job)
    best = replace(best, evaluations=best.evaluations + found.evaluations)
    if found.objective >= best.objective:
        return best, found.objective
    tied = {name: found.values[other] for name, other in estimator.family.ties.items() if name in best.values}
    start = best.values | dict.fromkeys(estimator.family.names(Kind.VARIANCE), 0.0) | tied | found.values
    return estimator.improve(likelihood, best, [start | dict(estimator.fixed)], 0.0), found.objective


def maximise_likelihood(estimator: Estimator, *, restricted: bool) -> Estimate:
    """REML or ML. Values that were ``sampled`` are trusted to lie by the best optimum."""
    candidates, start = estimator.plans, _start(estimator)
    further = not (estimator.sampled or _is_costly(estimator))

    def job(plan: Plan) -> tuple[Plan, Optimum]:
        likelihood = estimator.likelihood(plan, restricted=restricted)
        with plan.threads():
            found = _first_search(estimator, likelihood, start)
            return plan, (_refined if further else _reported)(estimator, likelihood, found)

    plan, best = first_that_works(candidates, job)
    idle = unseen(estimator.family, estimator.data.sites) & set(estimator.names)
    values = completed(upright(best.values, estimator), estimator.family, idle)
    posterior = estimator.posterior(values, best.result)
    information = best.information if values.get(RATIO) == best.values.get(RATIO) else None
    held = {
        p.name: values[p.name]
        for p in estimator.free
        if values[p.name] >= (1 - 1e-9) * estimator.longest.get(p.kind, np.inf)
    }
    if information is not None:
        inside = [name not in held for name in estimator.names]
        information = information[np.ix_(inside, inside)]
    objective, weights = estimator.unpenalised(best)
    ending = (
        best.converged and posterior.converged,
        best.evaluations,
        best.predicted_reduction,
        information,
        best.singular,
        held,
    )
    return Estimate(
        posterior, estimator.partition.name_of(plan), objective, *ending, effective_weights=weights
    )


def weighted_least_squares(estimator: Estimator, variogram: Variogram | None, rounds: int) -> Estimate:
    """Cressie's weighted least squares, then feasible GLS; each further round starts from the GLS residuals."""
    data, plan = estimator.data, estimator.plans[0]
    start, spent = estimator.first_guess(), 0
    plain, plain_residuals = data.least_squares(start)
    residuals = plain_residuals
    edges = () if variogram is None else (variogram.space_edges, variogram.time_edges)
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
        posterior = estimator.posterior(best.values)
        residuals = plain_residuals - np.tensordot(posterior.gls.coefficients - plain, data.design, 1)
    solver = estimator.partition.name_of(posterior.plans[0])
    return Estimate(posterior, solver, best.objective, best.converged, spent, best.predicted_reduction)
