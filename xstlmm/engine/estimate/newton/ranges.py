"""What the likelihood's derivatives by the spatial matrices say about the spatial ranges, at no new factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.kernels import Field
from xstlmm.engine.covariance.parameters import Span
from xstlmm.engine.covariance.terms import Covariance, Term
from xstlmm.engine.estimate import thresholds
from xstlmm.engine.sites import Sites

_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class RangeDerivatives:
    """The derivative of the objective by each spatial matrix is ``traces`` less ``squares``, at ``values``."""

    covariance: Covariance
    sites: Sites
    values: Values
    names: Sequence[str]
    traces: dict[Correlation, Array]
    squares: dict[Correlation, Array]

    def _fields(self) -> list[tuple[Term, Field]]:
        """The terms whose range is searched."""
        fields = [(term, term.kernel) for term in self.covariance.terms if isinstance(term.kernel, Field)]
        return [(term, field) for term, field in fields if field.decay.range in self.names]

    def bends(self) -> Array:
        """For the logarithm of each range, the part of the second derivative that the average information omits.

        It has mean zero if the model is true. On real data it can be ten times the part that is kept, where two
        fields compete.
        """
        found, changes = dict.fromkeys(self.names, 0.0), {}
        for term, field in self._fields():
            if weight := term.weight(self.values):
                if field not in changes:
                    distance = field.distance(self.sites.pairs, self.values)
                    changes[field] = field.decay.stretch(distance * np.exp(-_NUDGE), self.values)
                    changes[field] -= field.decay.stretch(distance, self.values)
                slope = self.traces[term.correlation] - self.squares[term.correlation]
                found[field.decay.range] += weight * float(np.vdot(slope, changes[field])) / _NUDGE
        return np.array(list(found.values()))

    def revivals(self, span: Span) -> dict[str, float]:
        """Other ranges for fields whose variance is zero, at which that variance would rise.

        Such a range has no effect, so no derivative leads there, and the point is an optimum only in seeming.
        """
        dead = [(term, field) for term, field in self._fields() if not term.weight(self.values)]
        acting, found = self.covariance.acting(self.values) if dead else set(), {}
        steepest = dict.fromkeys(self.names, -thresholds.REVIVAL_SLOPE / np.sqrt(self.sites.count))
        for term, field in dead:
            name = field.decay.range
            if name in acting or term.name not in self.names:
                continue
            for trial in np.geomspace(span.typical, 10 * span.longest, thresholds.REVIVAL_RANGES).tolist():
                matrix = field(self.sites.pairs, {**self.values, name: trial})
                slope = 1 - np.vdot(self.squares[term.correlation], matrix) / np.vdot(
                    self.traces[term.correlation], matrix
                )
                if slope < steepest[name]:
                    steepest[name], found[name] = slope, trial
        return found
