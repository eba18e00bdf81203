"""Fields that can take each other's roles: further starts for them, and one way to report equivalent optima."""

from dataclasses import replace
from itertools import cycle
from math import log
from typing import NamedTuple

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.kernels import ANGLE, RATIO
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum, minimise
from xstlmm.engine.optimize.restarts import across, holding, relative_errors


class _Role(NamedTuple):
    """A range, the variances that decay with it, and those that each of them turns into as it goes to zero."""

    range: str
    variances: tuple[str, ...]
    limits: tuple[str, ...]


_ROLES = (
    _Role("transient_range", ("transient_variance",), ("nugget",)),
    _Role("station_range", ("space_variance",), ("space_nugget",)),
    _Role("time_effect_range", ("time_variance",), ("time_nugget",)),
    _Role("space_range", ("interaction_variance",), ("interaction_nugget",)),
    _Role("time_range", ("interaction_variance", "interaction_nugget"), ("transient_variance", "nugget")),
    _Role("drift_space_range", ("drift_variance",), ("drift_nugget",)),
)
_NEW_AND_LASTING = {"transient_range": "space_range", "transient_variance": "interaction_variance"}
_SLOW_AND_FAST = {
    "drift_time_range": "time_range",
    "drift_space_range": "space_range",
    "drift_variance": "interaction_variance",
    "drift_nugget": "interaction_nugget",
}


def _exchanged(values: Values, pairs: dict[str, str], estimator: Estimator) -> dict[str, float]:
    found = dict(values)
    for first, second in pairs.items():
        if {first, second} <= set(estimator.names):
            found[first], found[second] = values[second], values[first]
    return found


def _other_roles(best: Optimum, role: _Role, estimator: Estimator) -> list[dict[str, float]]:
    """With a range middling, short and long, and its variances shared anew with their limits.

    A field that has a variance skips the range that is nearest its own, from which it would only come back.
    """
    values, parameter = best.values, estimator.family.parameters[role.range]
    pairs = [
        pair for pair in zip(role.variances, role.limits, strict=True) if set(pair) <= set(estimator.names)
    ]
    guess = estimator.first_guess(own=True)
    shared = {
        name: min(max(values[first] + values[second], 0.1 * guess[first]), 3 * guess[first] + values[second])
        / 2
        for first, second in pairs
        for name in (first, second)
    }
    ranges = [across(estimator.extent.span(parameter), level) for level in thresholds.ROLE_LEVELS]
    if any(values[name] for name in role.variances):
        ranges.remove(min(ranges, key=lambda length: abs(log(length / values[role.range]))))
    return [values | shared | {role.range: length} for length in ranges]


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

    The roles hardly interact, so they are tried in turn, each from the best optimum so far, until none gains.
    """
    budget = int(thresholds.ROLE_BUDGET / estimator.effort)
    if (swapped := _exchanged(best.values, _NEW_AND_LASTING, estimator)) != best.values:
        best = _improved(estimator, likelihood, best, [swapped])
    roles, idle = [role for role in _ROLES if role.range in estimator.names], 0
    for role in cycle(roles):
        if idle == len(roles) or budget <= 0 or best.singular:
            break
        level = best.objective
        if relative_errors(best, estimator.free, estimator.extent)[role.range] > thresholds.VAGUE_ROLE:
            starts = _other_roles(best, role, estimator)[:budget]
            best, budget = _improved(estimator, likelihood, best, starts), budget - len(starts)
        idle = 1 if best.objective < level - thresholds.FLAT else idle + 1
    return best


def upright(values: Values, estimator: Estimator) -> dict[str, float]:
    """The same anisotropy with its ratio at most 1 and its angle in [0, 180), as far as they were free."""
    values = dict(values)
    ranges = estimator.family.names(Kind.DISTANCE)
    if values.get(RATIO, 0) > 1 and {ANGLE, RATIO, *ranges} <= set(estimator.names):
        values |= {name: values[name] * values[RATIO] for name in ranges}
        values |= {RATIO: 1 / values[RATIO], ANGLE: values[ANGLE] + 90}
    if ANGLE in estimator.names:
        values[ANGLE] %= 180
    return values


def with_slow_drift(estimator: Estimator, likelihood: Likelihood, best: Optimum) -> Optimum:
    """The best optimum at which the drift lasts at least as long as the other evolving field."""
    values, names = (
        best.values,
        [name for name in ("drift_time_range", "time_range") if name in estimator.names],
    )

    def slow(found: Values) -> bool:
        return found["drift_time_range"] >= found["time_range"]

    if not names or not {"drift_time_range", "time_range"} <= set(values) or slow(values):
        return best
    tied = values | dict.fromkeys(
        names, values["time_range" if "drift_time_range" in names else "drift_time_range"]
    )
    variances = [name for name in ("drift_variance", "drift_nugget") if name in estimator.names]
    if "drift_time_range" in names and not (values["drift_variance"] or values["drift_nugget"]):
        return replace(best, values=tied)
    found = []
    if len(names) == 2:
        swapped = estimator.search(likelihood, _exchanged(values, _SLOW_AND_FAST, estimator))
        found = [replace(swapped, evaluations=swapped.evaluations + best.evaluations)] * slow(swapped.values)
    if not found or found[0].objective > best.objective + thresholds.TIE:
        found.append(holding(estimator, likelihood, best, tied, *names))
        if len(variances) == 2 and "drift_time_range" in names:
            without = holding(estimator, likelihood, best, tied | dict.fromkeys(variances, 0.0), *variances)
            found.append(with_slow_drift(estimator, likelihood, without))
    return min(found, key=lambda optimum: optimum.objective)


def with_finite_stations(
    estimator: Estimator, likelihood: Likelihood, best: Optimum, ceiling: float
) -> Optimum:
    """The same optimum with ``station_range`` off its bounds, and an objective no higher than the ceiling.

    On the lower bound the field is the stations' own effect, which then takes its variance. Towards the upper one only
    variance over range matters, so the range becomes the shortest that the data cannot tell from an endless one.
    """
    values, name = best.values, "station_range"
    if (
        not {name, "space_variance"} <= set(estimator.names)
        or not values["space_variance"]
        or not best.converged
    ):
        return best
    lower, upper = estimator.extent.bounds(estimator.family.parameters[name])
    if values[name] <= lower * (1 + 1e-9) and "space_nugget" in estimator.names:
        start = values | {
            "space_variance": 0.0,
            "space_nugget": values["space_nugget"] + values["space_variance"],
        }
        found = holding(estimator, likelihood, best, start, name, "space_variance")
        return (
            found
            if found.objective < min(best.objective + thresholds.TIE, ceiling + thresholds.TIE)
            else best
        )
    if (turned := upright(values, estimator))[name] > upper:
        # The bound holds for the range that is reported, which is the one along the major axis.
        start = turned | {name: upper, "space_variance": turned["space_variance"] * upper / turned[name]}
        found = estimator.search(likelihood, start)
        if not found.converged or found.objective > ceiling:
            return best
        best, values = replace(found, evaluations=best.evaluations + found.evaluations), found.values
    room = min(thresholds.ENDLESS, ceiling - best.objective)
    if values[name] < upper * (1 - 1e-9) or room < thresholds.TIE:
        return best
    # The objective is about linear in one over the range, and this is its slope.
    slope = -upper * likelihood(values).gradient()[estimator.names.index(name)]
    factor = max(1 / (1 + 0.8 * room / max(slope, 1e-9)), estimator.extent.space.longest / upper)
    for shorter in (factor, factor**0.5):
        start = values | {name: upper * shorter, "space_variance": values["space_variance"] * shorter}
        found = holding(estimator, likelihood, best, start, name)
        if found.converged and found.objective < best.objective + room:
            return found
    return best
