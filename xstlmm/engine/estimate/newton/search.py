"""A bounded, damped Newton search, for any objective that comes with a gradient and a curvature.

The curvature (average information, or Gauss-Newton) is positive semi-definite and nearly right. The last few
steps correct it, as in BFGS, which restores fast convergence where the model does not suit the data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.arma import NonStationaryError
from xstlmm.engine.covariance.parameters import Extent, Parameter
from xstlmm.engine.estimate.newton.coordinates import Coordinates
from xstlmm.engine.estimate.newton.quadratic import boxed_step
from xstlmm.engine.estimate.newton.ranges import RangeDerivatives
from xstlmm.engine.linalg import SingularCovarianceError

_LONGEST_STEP = 1.0
_REMEMBERED = 10
_WALLS = 12
"""A search ends once this many of its steps have met a singular covariance."""
_FLAT = 0.01
"""A search that makes no more headway has converged if its model promises less than this."""


class Point(Protocol):
    """The objective at one point. ``values`` may be better than those asked for, as after profiling."""

    values: dict[str, float]
    objective: float
    variance: float
    """About that of one value."""

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""

    def reach(self) -> RangeDerivatives | None:
        """What else is known about the spatial ranges."""

    def result(self) -> Any:
        """What to keep of this point if it is the best."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended. ``shortfall`` is how much more the quadratic model there promises.

    It is ``singular`` if it did not converge, and was held back by singular covariances.
    """

    values: dict[str, float]
    objective: float
    curvature: Array
    result: Any
    converged: bool
    shortfall: float
    evaluations: int
    singular: bool = False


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


class _Model:
    """The quadratic model around one point. It keeps no factorisation."""

    def __init__(self, point: Point, region: _Region, previous: "_Model | None") -> None:
        self.values, self.objective, self.result, self.region = (
            point.values,
            point.objective,
            point.result(),
            region,
        )
        gradient, self.curvature = point.slopes()
        self.coordinates = coordinates = Coordinates(
            region.parameters,
            region.vector(point.values),
            self.curvature,
            1e4 * point.variance / region.sizes,
        )
        self.history: list[tuple[Array, Array, Array]] = previous.history[-_REMEMBERED:] if previous else []
        self.reach, curvature = point.reach(), self.curvature
        if self.reach and previous:
            curvature = curvature + coordinates.stiffening(gradient, self.reach.bends())
        self.history.append((coordinates.point, gradient, curvature))
        self.gradient, self.hessian = self._charted()
        self.below, self.above = coordinates.step_to(np.array([region.lower, region.upper]))
        self.shortfall = self._step(0.0)[1]

    def _charted(self) -> tuple[Array, Array]:
        """The gradient, and the curvature made to agree with the change of gradient over the last steps.

        A step counts only if it was short, the curvature held steady along it, and the correction is modest.
        """
        points, gradients, curvatures = map(np.array, zip(*self.history, strict=True))
        jacobians = self.coordinates.jacobian(points)
        gradients, curvatures = (gradients[:, None] @ jacobians)[:, 0], jacobians.mT @ curvatures @ jacobians
        charted = zip(self.coordinates.step_to(points), gradients, curvatures, strict=True)
        plain = hessian = curvatures[-1]
        for (before, old, first), (after, new, second) in pairwise(charted):
            step = after - before
            pushed, change = hessian @ step, new - old + (plain - (first + second) / 2) @ step
            modelled, actual = step @ pushed, step @ change
            if np.abs(before).max() < 1.2 and abs(step @ (first - second) @ step) < 0.3 * modelled:
                if actual < 0.2 * modelled:  # Powell's damping keeps the curvature positive.
                    change = pushed + 0.8 * modelled / (modelled - actual) * (change - pushed)
                added = np.outer(change, change) / (step @ change)
                if (added.diagonal() <= 100 * plain.diagonal() + 1e-9).all():
                    hessian = hessian - np.outer(pushed, pushed) / modelled + added
        return gradients[-1], hessian

    def _step(self, damping: float) -> tuple[Array, float]:
        below, above = np.maximum(self.below, -_LONGEST_STEP), np.minimum(self.above, _LONGEST_STEP)
        return boxed_step(self.gradient, self.hessian + damping * np.eye(len(below)), below, above)

    def propose(self, damping: float) -> tuple[dict[str, float], float, float]:
        """The next point, the decrease that it promises, and the squared length of the step."""
        step, promised = self._step(damping)
        vector = np.where(
            step <= self.below, -np.inf, np.where(step >= self.above, np.inf, self.coordinates.after(step))
        )
        return self.region.inside(self.values, vector), promised, float(step @ step)

    def loses_to(self, rival: Optimum, age: int) -> bool:
        """Whether this search is running into the rival's optimum, or settling above it."""
        behind = self.objective - rival.objective
        near = np.abs(self.coordinates.step_to(self.region.vector(rival.values))).max() < 0.4
        margin = 0.3 if age > 3 else 20.0 if age > 1 else np.inf
        return (near and 1 > behind > 0.9 * self.shortfall) or behind > margin + 5 * self.shortfall


def minimise(
    objective: Callable[[Values], Point],
    start: Values,
    parameters: Sequence[Parameter],
    extent: Extent,
    *,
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
    evaluations, damping, levels, walls, revived = 1, 0.1, [], 0, np.inf

    def attempt(values: Values, previous: _Model | None) -> _Model | None:
        nonlocal evaluations
        evaluations += 1
        tick(1)
        try:
            return _Model(objective(values), region, previous)
        except (SingularCovarianceError, NonStationaryError):
            return None

    if not parameters:
        point = objective(start)
        return Optimum(point.values, point.objective, np.zeros((0, 0)), point.result(), True, 0.0, 1)
    here = _Model(objective(region.inside(start, region.vector(start))), region, None)
    tick(1)
    while True:
        values, promised, size = here.propose(damping)
        levels.append(here.objective)
        stalled = promised < tolerance / 100 or (
            len(levels) > 10 and levels[-11] - here.objective < 100 * tolerance
        )
        converged = here.shortfall < (_FLAT if stalled else tolerance)
        ended = stalled or evaluations >= limit or walls >= _WALLS
        if converged and here.reach and here.objective < revived - _FLAT and evaluations < limit:
            revived, ranges = here.objective, here.reach.revivals(extent.space)
            if ranges and (there := attempt(here.values | ranges, None)):
                here, damping, levels = there, 0.1, []
                continue
        if converged or ended or (rival and here.loses_to(rival, len(levels))):
            return Optimum(
                here.values,
                here.objective,
                here.curvature,
                here.result,
                converged,
                here.shortfall,
                evaluations,
                not converged and walls > 0,
            )

        there = attempt(values, here)
        zeroed = {
            name: here.values[name] / 10 for name in region.names if here.values[name] > values[name] == 0
        }
        if (
            not there and zeroed and evaluations < limit
        ):  # A variance that cannot be zero may still be much smaller.
            there = attempt(values | zeroed, here)
        walls += not there
        gain = (here.objective - there.objective) / promised if there else -2.0
        if there and gain < 0.3 and evaluations < limit:
            # The step may have left a curved valley, which one cautious step from there regains.
            values, more, _ = there.propose(damping + 2 * (1 - gain) * promised / size)
            further = attempt(values, there) if more > (0.6 - gain) * promised else None
            if further and further.objective < min(here.objective, there.objective):
                there, gain = further, (here.objective - further.objective) / promised
        if gain < 0.3:  # Add the curvature that the model lacked along this step.
            damping += 2 * min(1 - gain, 4) * promised / size
        elif gain > 0.7:
            damping /= 5 if gain > 0.9 else 2
        if there and gain > 0:  # Damping from a distant failure must not hold the weak parameters back.
            here, damping = there, min(damping, there.shortfall + 0.3)
