"""What the likelihood's derivatives by the spatial matrices say about the spatial ranges, at no new factorisation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.kernels import Field
from xstlmm.engine.covariance.parameters import Spacing
from xstlmm.engine.covariance.terms import Covariance, Term
from xstlmm.engine.sites import Sites

_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class RangeDerivatives(ABC):
    """The objective's derivative along a spatial matrix is a pair: a trace, less a sum of squares."""

    sites: Sites
    names: Sequence[str]

    @abstractmethod
    def second_derivative_terms(self) -> dict[Any, Array]:
        """For each range, the pair along the matrices' second derivative by its logarithm."""

    @abstractmethod
    def boundary_terms(self, span: Spacing) -> dict[Any, Array]:
        """For each field whose variance is zero, by (variance, range, trial value), the pair along its matrix."""

    def second_derivatives(self) -> Array:
        """For the logarithm of each range, the part of the second derivative that the average information omits.

        It has mean zero if the model is true. On real data it can be ten times the part that is kept, where two
        fields compete.
        """
        found = {name: trace - squares for name, (trace, squares) in self.second_derivative_terms().items()}
        return np.array([found.get(name, 0.0) for name in self.names])

    def boundary_check(self, span: Spacing) -> dict[str, float]:
        """Other ranges for fields whose variance is zero, at which that variance would rise.

        Such a range has no effect, so no derivative leads there, and the point is an optimum only in seeming.
        """
        steepest, found = (
            dict.fromkeys(self.names, -thresholds.BOUNDARY_SLOPE / np.sqrt(self.sites.count)),
            {},
        )
        for (_, name, trial), (trace, squares) in self.boundary_terms(span).items():
            if (slope := 1 - squares / trace) < steepest[name]:
                steepest[name], found[name] = slope, trial
        return found


@dataclass(frozen=True, eq=False)
class RangeProducts(RangeDerivatives):
    """The derivative of the objective by each spatial matrix is ``traces`` less ``squares``, at ``values``."""

    covariance: Covariance
    values: Values
    traces: dict[Correlation, Array]
    squares: dict[Correlation, Array]

    def _fields(self) -> list[tuple[Term, Field]]:
        """The terms whose range is searched."""
        fields = [(term, term.kernel) for term in self.covariance.terms if isinstance(term.kernel, Field)]
        return [(term, field) for term, field in fields if field.decay.range in self.names]

    def _along(self, term: Term, matrix: Array) -> Array:
        return np.array([np.vdot(side[term.correlation], matrix) for side in (self.traces, self.squares)])

    def second_derivative_terms(self) -> dict[Any, Array]:
        found, changes = dict[Any, Array](), {}
        for term, field in self._fields():
            if weight := term.weight(self.values):
                if field not in changes:
                    distance = field.distance(self.sites.pairs, self.values)
                    changes[field] = field.decay.stretch(distance * np.exp(-_NUDGE), self.values)
                    changes[field] -= field.decay.stretch(distance, self.values)
                    changes[field] = field.scaled(changes[field], self.sites.pairs, self.values)
                pair = weight * self._along(term, changes[field]) / _NUDGE
                found[field.decay.range] = found.get(field.decay.range, 0) + pair
        return found

    def boundary_terms(self, span: Spacing) -> dict[Any, Array]:
        dead = [(term, field) for term, field in self._fields() if not term.weight(self.values)]
        acting, found = self.covariance.acting(self.values) if dead else set(), {}
        for term, field in dead:
            name = field.decay.range
            if name in acting or term.name not in self.names:
                continue
            for trial in np.geomspace(span.typical, 10 * span.longest, thresholds.BOUNDARY_RANGES).tolist():
                matrix = field(self.sites.pairs, {**self.values, name: trial})
                found[term.name, name, trial] = self._along(term, matrix)
        return found


@dataclass(frozen=True, eq=False)
class RangeSums(RangeDerivatives):
    """The same pairs, summed over blocks."""

    sums: dict[Any, Array]

    def second_derivative_terms(self) -> dict[Any, Array]:
        return {key: pair for key, pair in self.sums.items() if key in self.names}

    def boundary_terms(self, span: Spacing) -> dict[Any, Array]:
        return {key: pair for key, pair in self.sums.items() if key not in self.names}
