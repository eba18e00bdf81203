"""The approximate likelihood of censored or heavy-tailed readings.

Where the pseudo-values have settled it is stationary in them, so its gradient is the Gaussian one with them held.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.estimate.gls import Gls
from xstlmm.engine.estimate.likelihood import Likelihood
from xstlmm.engine.estimate.newton.ranges import RangeDerivatives
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.sweeps import settle
from xstlmm.engine.linalg import SingularCovarianceError


class Settled(NamedTuple):
    """What outlives the sweeps at one point."""

    data: PseudoData
    gls: Gls | None
    objective: float


@dataclass(frozen=True, eq=False)
class PseudoLikelihood(Likelihood):
    """Each evaluation starts from the pseudo-values of the best one so far."""

    data: PseudoData
    best: list[Settled] = field(default_factory=list)

    def __call__(self, values: Values) -> "PseudoEvaluation":  # type: ignore[override]
        if not np.isfinite(self.data.transform.forward(self.data.y.min(), values)):
            raise SingularCovarianceError  # At a Box-Cox power of 0 a zero is impossible.
        found = PseudoEvaluation(self, self.best[0].data if self.best else self.data, values)
        if not self.best or found.objective < self.best[0].objective:
            self.best[:] = [found.result()]
        return found


class PseudoEvaluation:
    """The likelihood at one point."""

    def __init__(self, likelihood: Likelihood, start: PseudoData, values: Values) -> None:
        self._likelihood = likelihood
        self._sweep, self._settled = settle(likelihood, start, values)
        point, data = self._sweep.point, self._sweep.data
        self.values, self.variance = point.values, point.variance
        # A probability has no unit, but its pseudo-value's density has that of the scale.
        unit = 2 * np.sum(np.log(self._sweep.scale) * (data.side != 0))
        self.objective = point.objective + self._sweep.cavities.correction - float(unit)

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""
        sweep, names, data = self._sweep, self._likelihood.names, self._sweep.data
        gradient, curvature = sweep.point.slopes()
        # The solver scales a pseudo-value's noise with all else, but a limit's is to be held.
        held = (data.side != 0) * data.extra * (sweep.precision - sweep.pull**2)
        gradient -= [2 * data.scale[name] @ held if name in data.scale else 0 for name in names]
        return gradient, curvature

    def gradient(self) -> Array:
        """By the likelihood's parameters."""
        return self.slopes()[0]

    def curvature(self) -> Array:
        """The average information of the pseudo-values."""
        return self.slopes()[1]

    def ranges(self) -> RangeDerivatives:
        """What else is known here about the spatial ranges."""
        return self._sweep.point.ranges()

    def result(self) -> Settled:
        """What to keep of this point if it is the best."""
        return Settled(
            replace(self._sweep.data, settled=self._settled), self._sweep.point.result(), self.objective
        )
