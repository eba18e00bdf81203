"""A bounded, damped Newton search, for any objective that comes with a gradient and a curvature.

The curvature (average information, or Gauss-Newton) is positive semi-definite and nearly right. The last few
steps correct it, as in BFGS, which restores fast convergence where the model does not suit the data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.arma import NonStationaryError
from xstlmm.engine.covariance.parameters import Extent, Parameter
from xstlmm.engine.likelihood.ranges import RangeDerivatives
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.newton.coordinates import Coordinates
from xstlmm.engine.optimize.newton.quadratic import bounded_step


class ObjectivePoint(Protocol):
    """The objective at one point. ``values`` may be better than those asked for, as after profiling."""

    values: dict[str, float]
    objective: float
    variance: float
    """About that of one value."""

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""

    def transform_terms(self) -> Array | float:
        """Terms of the Hessian's diagonal that the information takes to be half of its own."""

    def ranges(self) -> RangeDerivatives | None:
        """What else is known about the spatial ranges."""

    def hessian_correction(self) -> Array | None:
        """An estimate of the Hessian less the curvature, if there is one."""

    def result(self) -> Any:
        """What to keep of this point if it is the best."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended. ``predicted_reduction`` is that of the quadratic model there, and ``onward`` is
    where it would have stepped next.

    It is ``singular`` if it did not converge, and was held back by singular covariances.
    """

    values: dict[str, float]
    objective: float
    information: Array
    result: Any
    converged: bool
    predicted_reduction: float
    evaluations: int
    singular: bool = False
    onward: dict[str, float] | None = None


@dataclass(frozen=True, eq=False)
class _Region:
    """The parameters that are searched, their bounds, and what makes each a variance of the response."""

    parameters: Sequence[Parameter]
    names: list[str]
    lower: Array
    upper: Array
    sizes: Array

    def vector(self, values: Values) -> Array:
        return np.array([values[name] for name in self.names])

    def inside(self, values: Values, vector: Array) -> dict[str, float]:
        return {
            **values,
            **dict(zip(self.names, np.clip(vector, self.lower, self.upper).tolist(), strict=True)),
        }


class _Quadratic:
    """The quadratic model around one point. It keeps no factorisation."""

    def __init__(self, point: ObjectivePoint, region: _Region, previous: "_Quadratic | None") -> None:
        self.values = point.values
        self.objective = point.objective
        self.result = point.result()
        self.region = region
        gradient, self.information = point.derivatives()
        here, masking = region.vector(point.values), thresholds.MOST_MASKING * point.variance / region.sizes
        self.coordinates = coordinates = Coordinates(region.parameters, here, self.information, masking)
        self.history: list[tuple[Array, Array, Array]] = (
            previous.history[-thresholds.REMEMBERED :] if previous else []
        )
        self.ranges, information = point.ranges(), self.information
        information = information + np.diag(
            np.maximum(point.transform_terms() - information.diagonal() / 2, 0)
        )
        self.below, self.above = coordinates.step_to(np.array([region.lower, region.upper]))
        if (hessian_correction := point.hessian_correction()) is not None:
            jacobian, inside = coordinates.jacobian(here), (region.lower < here) & (here < region.upper)
            self.gradient, self.hessian = gradient @ jacobian, jacobian.T @ information @ jacobian
            least = thresholds.SOFTEST if self._step(0.0)[1] < thresholds.NEAR else 1.0
            information = coordinates.corrected_hessian(
                gradient, information, hessian_correction, inside, least
            )
        elif self.ranges and previous:
            information = information + coordinates.range_correction(
                gradient, self.ranges.second_derivatives()
            )
        self.history.append((coordinates.point, gradient, information))
        self.gradient, self.hessian = self._corrected()
        self.predicted_reduction = self._step(0.0)[1]

    def _corrected(self) -> tuple[Array, Array]:
        """The gradient, and the curvature made to agree with the change of gradient over the last steps.

        A step counts only if it was short, the curvature held steady along it, and the correction is modest.
        """
        points, gradients, curvatures = map(np.array, zip(*self.history, strict=True))
        jacobians = self.coordinates.jacobian(points)
        gradients, curvatures = (gradients[:, None] @ jacobians)[:, 0], jacobians.mT @ curvatures @ jacobians
        past = zip(self.coordinates.step_to(points), gradients, curvatures, strict=True)
        plain = hessian = curvatures[-1]
        for (before, old, first), (after, new, second) in pairwise(past):
            step = after - before
            pushed, change = hessian @ step, new - old + (plain - (first + second) / 2) @ step
            modelled, actual = step @ pushed, step @ change
            steady = abs(step @ (first - second) @ step) < thresholds.STEADY * modelled
            if steady and np.abs(before).max() < thresholds.NEARBY:
                if actual < thresholds.POWELL * modelled:
                    change = pushed + (1 - thresholds.POWELL) * modelled / (modelled - actual) * (
                        change - pushed
                    )
                added = np.outer(change, change) / (step @ change)
                if (added.diagonal() <= thresholds.MODEST * plain.diagonal() + 1e-9).all():
                    hessian = hessian - np.outer(pushed, pushed) / modelled + added
        return gradients[-1], hessian

    def _step(self, damping: float) -> tuple[Array, float]:
        below, above = np.clip([self.below, self.above], -thresholds.LONGEST_STEP, thresholds.LONGEST_STEP)
        return bounded_step(self.gradient, self.hessian + damping * np.eye(len(below)), below, above)

    def propose(self, damping: float) -> tuple[dict[str, float], float, float]:
        """The next point, the decrease that it promises, and the squared length of the step."""
        step, predicted = self._step(damping)
        vector = np.where(
            step <= self.below, -np.inf, np.where(step >= self.above, np.inf, self.coordinates.after(step))
        )
        return self.region.inside(self.values, vector), predicted, float(step @ step)

    def loses_to(self, rival: Optimum, age: int) -> bool:
        """Whether this search is running into the rival's optimum, or settling above it."""
        behind = self.objective - rival.objective
        near = (
            np.abs(self.coordinates.step_to(self.region.vector(rival.values))).max() < thresholds.SAME_PLACE
        )
        margin = next((margin for steps, margin in thresholds.MARGINS.items() if age > steps), np.inf)
        joining = near and thresholds.SAME_LEVEL > behind > thresholds.SAME_PROMISE * self.predicted_reduction
        return joining or behind > margin + thresholds.DISTRUST * self.predicted_reduction


def minimise(
    objective: Callable[[Values], ObjectivePoint],
    start: Values,
    parameters: Sequence[Parameter],
    extent: Extent,
    tolerance: float,
    limit: int,
    tick: Tick = silent,
    rival: Optimum | None = None,
) -> Optimum:
    """Search over ``parameters`` until the model promises less than ``tolerance``, or for ``limit`` evaluations.

    With a ``rival``, give up once it is plain that this search will end no lower.
    """
    bounds = np.array([extent.bounds(parameter) for parameter in parameters]).reshape(-1, 2)
    sizes = np.array([extent.slope_square(parameter) for parameter in parameters])
    region = _Region(
        parameters, [parameter.name for parameter in parameters], bounds[:, 0], bounds[:, 1], sizes
    )
    evaluations, damping, levels, walls, checked = 1, thresholds.FIRST_DAMPING, [], 0, np.inf

    def attempt(values: Values, previous: _Quadratic | None) -> _Quadratic | None:
        nonlocal evaluations
        evaluations += 1
        tick(1)
        try:
            return _Quadratic(objective(values), region, previous)
        except (SingularCovarianceError, NonStationaryError):
            return None

    if not parameters:
        point = objective(start)
        return Optimum(point.values, point.objective, np.zeros((0, 0)), point.result(), True, 0.0, 1)
    here = _Quadratic(objective(region.inside(start, region.vector(start))), region, None)
    tick(1)
    while True:
        values, predicted, size = here.propose(damping)
        levels.append(here.objective)
        headway = (
            levels[-thresholds.PATIENCE - 1] - here.objective if len(levels) > thresholds.PATIENCE else np.inf
        )
        stalled = predicted < tolerance / thresholds.STALL or headway < thresholds.STALL * tolerance
        converged = here.predicted_reduction < max(thresholds.FLAT * stalled, tolerance)
        ended = stalled or evaluations >= limit or walls >= thresholds.WALLS
        if (
            converged
            and here.ranges
            and here.objective < checked - max(thresholds.FLAT, tolerance)
            and evaluations < limit
        ):
            checked, ranges = here.objective, here.ranges.boundary_check(extent.space)
            if ranges and (there := attempt(here.values | ranges, None)):
                here, damping, levels = there, thresholds.FIRST_DAMPING, []
                continue
        if converged or ended or (rival and here.loses_to(rival, len(levels))):
            ending = converged, here.predicted_reduction, evaluations, not converged and walls > 0, values
            return Optimum(here.values, here.objective, here.information, here.result, *ending)

        there = attempt(values, here)
        zeroed = [name for name in region.names if here.values[name] > values[name] == 0]
        if not there and zeroed and evaluations < limit:
            there = attempt(values | {name: here.values[name] / thresholds.SHRINK for name in zeroed}, here)
        walls += not there
        gain = (here.objective - there.objective) / predicted if there else thresholds.SINGULAR_GAIN
        if there and gain < thresholds.POOR_GAIN and evaluations < limit:
            # The step may have left a curved valley, which one cautious step from there regains.
            values, more, _ = there.propose(damping + 2 * (1 - gain) * predicted / size)
            further = attempt(values, there) if more > (thresholds.RECOVERY - gain) * predicted else None
            if further and further.objective < min(here.objective, there.objective):
                there, gain = further, (here.objective - further.objective) / predicted
        if gain < thresholds.POOR_GAIN:  # Add the curvature that the model lacked along this step.
            damping += 2 * (1 - max(gain, thresholds.WORST_GAIN)) * predicted / size
        damping /= next((factor for level, factor in thresholds.EASING.items() if gain > level), 1)
        if there and gain > 0:
            here, damping = there, min(damping, there.predicted_reduction + thresholds.SPARE_DAMPING)
