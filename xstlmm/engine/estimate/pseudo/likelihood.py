"""The approximate likelihood of censored or heavy-tailed readings.

Where the pseudo-values have settled it is stationary in them, so its gradient is the Gaussian one with them held.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.sweeps import propagate
from xstlmm.engine.gls import Gls
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.likelihood.ranges import RangeDerivatives
from xstlmm.engine.linalg import SingularCovarianceError


class Settled(NamedTuple):
    """What outlives the sweeps at one point."""

    data: PseudoData
    gls: Gls | None
    objective: float
    values: Values


def _distance(first: Values, second: Values) -> float:
    pairs = ((first.get(name, 0.0), second.get(name, 0.0)) for name in first.keys() | second.keys())
    return math.fsum(abs(a - b) / (abs(a) + abs(b)) for a, b in pairs if a != b)


@dataclass(frozen=True, eq=False)
class PseudoLikelihood(Likelihood):
    """Each evaluation starts from the pseudo-values of the best one so far or of the last, whichever is nearer."""

    data: PseudoData
    past: list[Settled] = field(default_factory=list)

    def __call__(self, values: Values) -> "PseudoEvaluation":  # type: ignore[override]
        if not np.isfinite(self.data.transform.forward(self.data.y.min(), values)):
            raise SingularCovarianceError  # At a Box-Cox power of 0 a zero is impossible.
        start = min(self.past, key=lambda past: _distance(past.values, values), default=None)
        best = self.past[0].objective if self.past else np.inf
        found = PseudoEvaluation(self, start.data if start else self.data, values, best)
        self.past[found.objective >= best :] = [found.result()]
        return found


class PseudoEvaluation:
    """The likelihood at one point."""

    def __init__(self, likelihood: Likelihood, start: PseudoData, values: Values, best: float) -> None:
        self._likelihood = likelihood
        self._sweep, self._settled = propagate(likelihood, start, values, best=best)
        point = self._sweep.point
        self.values, self.variance = point.values, point.variance
        self.objective = self._sweep.objective

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""
        sweep, names, data = self._sweep, self._likelihood.names, self._sweep.data
        gradient, information = sweep.point.derivatives()
        # The solver scales a pseudo-value's noise with all else, but a limit's is to be held.
        held = (data.side != 0) * data.extra * (sweep.precision - sweep.score**2)
        gradient -= [2 * data.scale[name] @ held if name in data.scale else 0 for name in names]
        return gradient, information

    def gradient(self) -> Array:
        """By the likelihood's parameters."""
        return self.derivatives()[0]

    def information(self) -> Array:
        """The average information of the pseudo-values."""
        return self.derivatives()[1]

    def ranges(self) -> RangeDerivatives:
        """What else is known here about the spatial ranges."""
        return self._sweep.point.ranges()

    def hessian_correction(self) -> None:
        """Unknown, as the pseudo-values move with the parameters."""

    def result(self) -> Settled:
        """What to keep of this point if it is the best."""
        return Settled(
            replace(self._sweep.data, settled=self._settled),
            self._sweep.point.result(),
            self.objective,
            self.values,
        )
