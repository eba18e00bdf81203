"""A bounded trust-region Newton search, for any objective that comes with a gradient and a curvature.

The curvature (average information, or Gauss-Newton) is positive semi-definite and nearly right. The last few
steps correct it, as in BFGS, which restores fast convergence where the model does not suit the data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arma import NonStationaryError
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.parameters import Extent, Kind, Parameter

MODE = dict(memory=4, near=0.5, curve=1.0, radius=1.5)
TRACE = False


class Point(Protocol):
    """The objective at one point. ``values`` may be better than those asked for, as after profiling."""

    values: dict[str, float]
    objective: float

    def slopes(self) -> tuple[Array, Array]: ...
    def result(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended. ``shortfall`` is how much more the quadratic model there promises."""

    values: dict[str, float]
    objective: float
    curvature: Array
    result: Any
    converged: bool
    shortfall: float
    evaluations: int


class _Chart:
    """Coordinates around one point, in which a step of 1 is a large one for every parameter.

    Ranges are logged. A variance s is charted as ``ln(s + c)``, where c is the variance that other effects
    would mask it with. That is a logarithm where s dominates, which straightens the ridge between a long range
    and its variance, and is linear near zero, so s can reach zero and leave it.
    """

    def __init__(self, parameters: Sequence[Parameter], point: Array, curvature: Array) -> None:
        kinds = [parameter.kind for parameter in parameters]
        variance = np.array([kind is Kind.VARIANCE for kind in kinds])
        self.logged = variance | [kind.logarithmic for kind in kinds]
        diagonal = np.maximum(curvature.diagonal(), 1e-300)
        masked = np.maximum(curvature @ (point * variance) / diagonal * MODE["curve"], point + diagonal**-0.5)
        self.offset = np.where(variance, masked - point, 0.0)
        self.unit = np.array([_UNITS.get(kind, 1.0) for kind in kinds])
        self.point = point

    def slope(self, point: Array) -> Array:
        """d parameter / d coordinate."""
        return np.where(self.logged, point + self.offset, self.unit)

    def step_to(self, point: Array) -> Array:
        relative = (point - self.point) / self.slope(self.point)
        return np.where(self.logged, np.log1p(np.maximum(relative * self.logged, -1 + 1e-15)), relative)

    def after(self, step: Array) -> Array:
        return self.point + self.slope(self.point) * np.where(self.logged, np.expm1(step), step)


_UNITS = {Kind.SHARE: 0.25, Kind.ANGLE: 20.0, Kind.COEFFICIENT: 0.2, Kind.POWER: 0.3}


def boxed_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """Minimise ``g's + s'Hs / 2`` for ``lower <= s <= upper`` by active sets. Returns s and the decrease."""
    hessian = hessian + np.diag(1e-11 * hessian.diagonal() + 1e-9)
    step = np.zeros(len(gradient))
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    for _ in range(6 * len(step)):
        free = ~held
        direction = np.zeros(len(step))
        if free.any():
            direction[free] = -lapack.dgesv(hessian[free][:, free], (gradient + hessian @ step)[free])[2]
        wall = np.where(direction > 0, upper, lower)
        room = np.divide(wall - step, direction, out=np.full(len(step), np.inf), where=direction != 0)
        first = room.argmin()
        if room[first] < 1:
            step += room[first] * direction
            step[first], held[first] = wall[first], True
            continue
        step += direction
        inward = (gradient + hessian @ step) * np.where(step >= upper, 1, -1) * held
        if inward.max() <= 1e-12:
            break
        held[inward.argmax()] = False
    return step, -float(step @ (gradient + hessian @ step / 2))


def _corrected(hessian: Array, chart: _Chart, history: list[tuple[Array, Array]]) -> Array:
    """The curvature, made to agree with the change of gradient over the last short steps."""
    charted = [(chart.step_to(point), gradient * chart.slope(point)) for point, gradient in history]
    for (before, old), (after, new) in zip(charted, charted[1:]):
        step, change = after - before, new - old
        pushed = hessian @ step
        modelled, actual = step @ pushed, step @ change
        if np.abs(before).max() < MODE["near"] and modelled > 0:
            if actual < 0.2 * modelled:  # Powell's damping keeps the curvature positive.
                change = pushed + 0.8 * modelled / (modelled - actual) * (change - pushed)
            hessian = (
                hessian - np.outer(pushed, pushed) / modelled + np.outer(change, change) / (step @ change)
            )
    return hessian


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
    """Search over ``parameters`` until the model promises less than ``tolerance``, or for ``limit`` evaluations."""
    names = [parameter.name for parameter in parameters]
    lower, upper = np.array([extent.bounds(parameter) for parameter in parameters]).reshape(-1, 2).T
    point = np.clip([start[name] for name in names], lower, upper)
    history: list[tuple[Array, Array]] = []
    trial: Point | None = objective({**start, **dict(zip(names, point.tolist(), strict=True))})
    evaluations, radius = 1, MODE["radius"]
    while True:
        tick(1)
        if trial is not None:
            values, best, result = trial.values, trial.objective, trial.result()
            if not names:
                return Optimum(values, best, np.zeros((0, 0)), result, True, 0.0, evaluations)
            gradient, curvature = trial.slopes()
            trial = None  # Free its factorisation before the next is made.
            point = np.array([values[name] for name in names])
            chart = _Chart(parameters, point, curvature)
            history = [*history[-MODE["memory"] :], (point, gradient)] if MODE["memory"] else []
            slope = chart.slope(point)
            pull, hessian = gradient * slope, _corrected(curvature * np.outer(slope, slope), chart, history)
            below, above = (
                chart.step_to(np.maximum(lower, -1e9)),
                chart.step_to(np.minimum(upper, point + 1e3 * slope)),
            )
            shortfall = boxed_step(pull, hessian, np.maximum(below, -1), np.minimum(above, 1))[1]
        step, promised = boxed_step(pull, hessian, np.maximum(below, -radius), np.minimum(above, radius))
        if TRACE:
            print(
                evaluations,
                f"{best:.6f} short {shortfall:.2g} r {radius:.2g}",
                np.array2string(point, precision=3, suppress_small=True, max_line_width=200),
            )
        if shortfall < tolerance or promised < tolerance / 100 or evaluations >= limit:
            converged = shortfall < (tolerance if evaluations >= limit else 1000 * tolerance)
            return Optimum(values, best, curvature, result, converged, shortfall, evaluations)

        proposal = np.where(step <= below, lower, np.where(step >= above, upper, chart.after(step)))
        evaluations += 1
        try:
            trial = objective(
                values | dict(zip(names, np.clip(proposal, lower, upper).tolist(), strict=True))
            )
            gain = (best - trial.objective) / promised
        except (SingularCovarianceError, NonStationaryError):
            gain = -np.inf
        size = float(np.abs(step).max())
        if not gain > 0:
            trial = None
        if not gain > 0.25:
            radius = size * (max(0.2, 1 / (2 - gain)) if gain > -np.inf else 0.4)
        elif gain > 0.6:
            radius = min(max(radius, 2 * size), 3.0)
