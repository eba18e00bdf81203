"""Further starts for a likelihood that may have several optima.

Rival optima differ in a range: one that the data barely determine, or one of a correlation with a kink. A
well-determined range of a smooth correlation gets no further start, so large fits pay nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.kernels import ANGLE, RATIO
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter, Spacing
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum


def relative_errors(optimum: Optimum, parameters: Sequence[Parameter], extent: Extent) -> dict[str, float]:
    """Each parameter's standard error, relative for those on a log scale. Infinite on a bound."""
    inside = np.array(
        [extent.bounds(p)[0] < optimum.values[p.name] < extent.bounds(p)[1] for p in parameters]
    )
    information = optimum.information[np.ix_(inside, inside)]
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-200))
    errors = np.full(len(parameters), np.inf)
    inverse = np.linalg.inv(information / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    errors[inside] = np.sqrt(2 * np.abs(inverse.diagonal())) / scale
    return {
        p.name: error / optimum.values[p.name] if p.kind.logarithmic else error
        for p, error in zip(parameters, errors, strict=True)
    }


def further_starts(
    optimum: Optimum, first: Values, spec: CovarianceSpec, parameters: Sequence[Parameter], extent: Extent
) -> Iterator[dict[str, float]]:
    """Starts with other ranges than the optimum's, the most promising first. ``first`` is the first start."""
    errors, found = relative_errors(optimum, parameters, extent), optimum.values
    ranges = [p for p in parameters if p.kind in (Kind.DISTANCE, Kind.DURATION)]
    base = {**first, **{p.name: found[p.name] for p in ranges if errors[p.name] <= thresholds.VAGUE}}
    if extent.sites.count >= thresholds.SAMPLED_VALUES:
        # So many values would only lead the variances back, at a high price.
        base |= {p.name: found[p.name] for p in parameters if p.kind is Kind.VARIANCE and found[p.name]}
    if errors.get(ANGLE, 0) > thresholds.VAGUE_ANGLE:
        for turn in (60, 120):
            yield base | {ANGLE: found[ANGLE] + turn} | ({RATIO: 0.5} if RATIO in errors else {})
    for parameter in ranges:
        shape = spec.space_correlation if parameter.kind is Kind.DISTANCE else spec.time_correlation
        for factor in thresholds.KINK_FACTORS if shape in ("spherical", "tent") else ():
            if found[parameter.name] * min(factor, 1) < extent.span(parameter).longest:
                yield found | {parameter.name: found[parameter.name] * factor}
    vague = [p for p in ranges if errors[p.name] > thresholds.VAGUE]
    if not vague:
        return

    # Middling, short and long, in space and in time; then with the variances shuffled too, by a fixed seed.
    kinds, rng = list(dict.fromkeys(p.kind for p in vague)), np.random.default_rng(0)
    variances = [p.name for p in parameters if p.kind is Kind.VARIANCE]
    for levels in product((0.45, 0.0, 1.0), repeat=len(kinds)):
        yield base | {p.name: across(extent.span(p), levels[kinds.index(p.kind)]) for p in vague}
    for _ in range(3 * len(kinds)):
        shuffled = {name: first[name] * float(np.exp(rng.uniform(-2.5, 1))) for name in variances}
        yield base | shuffled | {p.name: across(extent.span(p), rng.uniform(-0.1, 1.2)) for p in vague}


def stretched_again(optimum: Optimum, estimator: Estimator) -> list[dict[str, float]]:
    """A start for each stretch that has all but vanished. Distance is stationary at zero, so no gradient leads back."""
    extent = estimator.extent
    stretches = [p for p in estimator.free if p.kind is Kind.STRETCH]
    lost = [
        p.name for p in stretches if optimum.values[p.name] < extent.stretch(p, extent.space.typical / 10)
    ]
    return [optimum.values | {name: estimator.first_guess(own=True)[name]} for name in lost]


def across(span: Spacing, level: float) -> float:
    """A range between the typical spacing (0) and three times the extent (1)."""
    return float(span.typical * (3 * span.longest / span.typical) ** level)


def holding(
    estimator: Estimator, likelihood: Likelihood, best: Optimum, start: Values, *names: str
) -> Optimum:
    """The optimum from a start with some of its values held, as one of the whole search."""
    held = replace(estimator, fixed={**estimator.fixed, **{name: start[name] for name in names}})
    found = held.search(
        replace(likelihood, names=held.names, profiled=held.profiled and likelihood.profiled), start
    )
    information = likelihood(found.values).information()
    return replace(found, information=information, evaluations=best.evaluations + found.evaluations + 1)
