"""Further starts for a likelihood that may have several optima.

Rival optima differ in a range: one that the data barely determine, or one of a correlation with a kink. A
well-determined range of a smooth correlation gets no further start, so large fits pay nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xstlmm.engine.arrays import Values
from xstlmm.engine.families import Choice
from xstlmm.engine.kernels import ANGLE, RATIO
from xstlmm.engine.optimiser import Optimum
from xstlmm.engine.parameters import Extent, Kind, Parameter

_VAGUE = 0.33
"""A range is barely determined if its logarithm has a standard error above this."""


def relative_errors(optimum: Optimum, parameters: Sequence[Parameter], extent: Extent) -> dict[str, float]:
    """Each parameter's standard error, relative for those on a log scale. Infinite on a bound."""
    inside = np.array([extent.bounds(p)[0] < optimum.values[p.name] < extent.bounds(p)[1] for p in parameters])
    curvature = optimum.curvature[np.ix_(inside, inside)]
    scale = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    errors = np.full(len(parameters), np.inf)
    inverse = np.linalg.inv(curvature / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    errors[inside] = np.sqrt(2 * np.abs(inverse.diagonal())) / scale
    return {p.name: error / optimum.values[p.name] if p.kind.logarithmic else error for p, error in zip(parameters, errors, strict=True)}


def further_starts(optimum: Optimum, first: Values, choice: Choice, parameters: Sequence[Parameter], extent: Extent) -> Iterator[dict[str, float]]:
    """Starts that differ from the optimum in one range, the most promising first. ``first`` is the first start."""
    errors = relative_errors(optimum, parameters, extent)
    found = optimum.values
    ranges = [p for p in parameters if p.kind in (Kind.DISTANCE, Kind.DURATION)]
    # A variance that has run up a ridge, or died, starts afresh; so does a range on its bound.
    base = {**first, **{p.name: found[p.name] for p in ranges if errors[p.name] < 1}}
    for parameter in sorted(ranges, key=lambda p: -errors[p.name]):
        name, span = parameter.name, extent.span(parameter)
        shape = choice.space_correlation if parameter.kind is Kind.DISTANCE else choice.time_correlation
        if errors[name] > _VAGUE:
            for value in (np.sqrt(span.typical * span.longest) * 1.5, span.typical * 1.2, span.longest * 3):
                if not 0.6 < value / found[name] < 1.7 or errors[name] == np.inf:
                    yield base | {name: float(value)}
        if shape in ("spherical", "tent"):
            for factor in (1.25, 0.8, 1.7, 0.6, 2.5, 0.4):
                if found[name] * min(factor, 1) < span.longest:
                    yield found | {name: found[name] * factor}
    if errors.get(ANGLE, 0) > 20:
        for turn in (60, 120):
            yield base | {ANGLE: found[ANGLE] + turn} | ({RATIO: 0.5} if RATIO in errors else {})
