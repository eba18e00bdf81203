"""Label switching: further starts for fields that can take each other's place, and one way to report equal optima.

The `Family` says which fields these are.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from math import log

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.families import Limit
from xstlmm.engine.covariance.kernels import ANGLE, RATIO
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.optimize.restarts import across, holding, relative_errors
from xstlmm.engine.optimize.semidefinite import minimise


def exchanged(values: Values, pairs: dict[str, str], estimator: Estimator) -> dict[str, float]:
    """The values with those of each pair in each other's place, if both are free."""
    found = dict(values)
    for first, second in pairs.items():
        if {first, second} <= set(estimator.names):
            found[first], found[second] = values[second], values[first]
    return found


def _other_ranges(best: Optimum, limit: Limit, estimator: Estimator) -> list[dict[str, float]]:
    """With a range middling, short and long, and its variances shared anew with their limits.

    A field that has a variance skips the range that is nearest its own, from which it would only come back.
    """
    values, parameter = best.values, estimator.family.parameters[limit.range]
    pairs = [pair for pair in limit.variances.items() if set(pair) <= set(estimator.names)]
    guess = estimator.first_guess(own=True)
    shared = {
        name: min(max(values[first] + values[second], 0.1 * guess[first]), 3 * guess[first] + values[second])
        / 2
        for first, second in pairs
        for name in (first, second)
    }
    ranges = [across(estimator.extent.span(parameter), level) for level in thresholds.ROLE_LEVELS]
    if any(values[name] for name in limit.variances):
        ranges.remove(min(ranges, key=lambda length: abs(log(length / values[limit.range]))))
    return [values | shared | {limit.range: length} for length in ranges]


def _improved(
    estimator: Estimator, likelihood: Likelihood, best: Optimum, starts: list[dict[str, float]]
) -> Optimum:
    """The best optimum from these starts. One that runs into a singular covariance displaces no true optimum.

    Most end where the best one lies, so each is searched roughly, and to the end only if it has got lower.
    """
    rough = max(thresholds.ROUGH, estimator.tolerance), estimator.limit, estimator.tick
    for start in starts:
        if best.converged:
            try:
                scout = minimise(likelihood, start, estimator.free, estimator.extent, *rough, best)
            except SingularCovarianceError:
                continue
            best = replace(best, evaluations=best.evaluations + scout.evaluations)
            if scout.objective > best.objective - thresholds.TIE:
                continue
            start = scout.values
        found = estimator.improve(likelihood, best, [start])
        best = replace(best, evaluations=found.evaluations) if found.singular and best.converged else found
    return best


def with_switched_labels(estimator: Estimator, likelihood: Likelihood, best: Optimum) -> Optimum:
    """The best optimum after the two fields have changed places, and each vague range has been tried elsewhere.

    The ranges hardly interact, so they are tried in turn, each from the best optimum so far, until none gains.
    """
    budget = int(thresholds.ROLE_BUDGET / estimator.effort)
    if (swapped := exchanged(best.values, estimator.family.exchangeable, estimator)) != best.values:
        best = _improved(estimator, likelihood, best, [swapped])
    limits, idle = [limit for limit in estimator.family.limits if limit.range in estimator.names], 0
    for limit in cycle(limits):
        if idle == len(limits) or budget <= 0 or best.singular:
            break
        level = best.objective
        if relative_errors(best, estimator.free, estimator.extent)[limit.range] > thresholds.VAGUE_ROLE:
            starts = _other_ranges(best, limit, estimator)[:budget]
            best, budget = _improved(estimator, likelihood, best, starts), budget - len(starts)
        idle = 1 if best.objective < level - thresholds.FLAT else idle + 1
    return best


def upright(values: Values, estimator: Estimator) -> dict[str, float]:
    """The same anisotropy with its ratio at most 1 and its angle in [0, 180), as far as they were free."""
    values = dict(values)
    ranges = estimator.family.names(Kind.DISTANCE, Kind.STRETCH)
    if values.get(RATIO, 0) > 1 and {ANGLE, RATIO, *ranges} <= set(estimator.names):
        values |= {name: values[name] * values[RATIO] for name in ranges}
        values |= {RATIO: 1 / values[RATIO], ANGLE: values[ANGLE] + 90}
    if ANGLE in estimator.names:
        values[ANGLE] %= 180
    return values


def in_canonical_order(estimator: Estimator, likelihood: Likelihood, best: Optimum) -> Optimum:
    """The best optimum at which the field that is called the slower of two lasts at least as long as the other."""
    values, pairs = best.values, estimator.family.ordered
    slow, fast = next(iter(pairs.items()), ("", ""))
    names = [name for name in (slow, fast) if name in estimator.names]
    if not names or fast not in values or values[slow] >= values[fast]:
        return best
    tied = values | dict.fromkeys(names, values[fast if slow in names else slow])
    variances = [name for name in estimator.family.names(Kind.VARIANCE) if name in pairs]
    if slow in names and not any(values[name] for name in variances):
        return replace(best, values=tied)
    found = []
    if len(names) == 2:
        swapped = estimator.search(likelihood, exchanged(values, pairs, estimator))
        if swapped.values[slow] >= swapped.values[fast]:
            found = [replace(swapped, evaluations=swapped.evaluations + best.evaluations)]
    if not found or found[0].objective > best.objective + thresholds.TIE:
        found.append(holding(estimator, likelihood, best, tied, *names))
        if {slow, *variances} <= set(estimator.names):
            with suppress(SingularCovarianceError):  # Without a nugget, the slow field may be needed.
                without = holding(
                    estimator, likelihood, best, tied | dict.fromkeys(variances, 0.0), *variances
                )
                found.append(in_canonical_order(estimator, likelihood, without))
    return min(found, key=lambda optimum: optimum.objective)


def with_finite_range(estimator: Estimator, likelihood: Likelihood, best: Optimum, ceiling: float) -> Optimum:
    """The same optimum with the family's ``endless`` range off its bounds, and an objective no higher than the ceiling.

    On the lower bound the field is the stations' own effect, which then takes its variance. Towards the upper one only
    variance over range matters, so the range becomes the shortest that the data cannot tell from an endless one.
    """
    if not estimator.family.endless:
        return best
    values, (name, variances) = best.values, estimator.family.endless
    ((variance, nugget),) = variances.items()
    if not {name, variance} <= set(estimator.names) or not values[variance] or not best.converged:
        return best
    lower, upper = estimator.extent.bounds(estimator.family.parameters[name])
    if values[name] <= lower * (1 + 1e-9) and nugget in estimator.names:
        start = values | {
            variance: 0.0,
            nugget: values[nugget] + values[variance],
        }
        found = holding(estimator, likelihood, best, start, name, variance)
        return (
            found
            if found.objective < min(best.objective + thresholds.TIE, ceiling + thresholds.TIE)
            else best
        )
    if (turned := upright(values, estimator))[name] > upper:
        # The bound holds for the range that is reported, which is the one along the major axis.
        start = turned | {name: upper, variance: turned[variance] * upper / turned[name]}
        found = estimator.search(likelihood, start)
        if not found.converged or found.objective > ceiling:
            return best
        best, values = replace(found, evaluations=best.evaluations + found.evaluations), found.values
    room = min(thresholds.ENDLESS, ceiling - best.objective)
    if values[name] < upper * (1 - 1e-9) or room < thresholds.TIE or estimator.longest:
        return best
    # The objective is about linear in one over the range, and this is its slope.
    slope = -upper * likelihood(values).gradient()[estimator.names.index(name)]
    factor = max(1 / (1 + 0.8 * room / max(slope, 1e-9)), estimator.extent.space.longest / upper)
    for shorter in (factor, factor**0.5):
        start = values | {name: upper * shorter, variance: values[variance] * shorter}
        found = holding(estimator, likelihood, best, start, name)
        if found.converged and found.objective < best.objective + room:
            return found
    return best
