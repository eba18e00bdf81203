"""What a record has taught about its own stations, and the covariance that follows from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.arma import regular_step
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import RankOne
from xstlmm.engine.covariance.kernels import Field, Kernel, WhiteKernel
from xstlmm.engine.covariance.learned import Learned, ScaledWhiteKernel
from xstlmm.engine.covariance.terms import Covariance, Term, Weight
from xstlmm.engine.sites import Places


def learnable(covariance: Covariance, values: Values) -> list[Term]:
    """The fields and own effects that are drawn again and again, so that a record can show their matrices."""
    return [
        term
        for term in covariance.terms
        if isinstance(term.kernel, Field | WhiteKernel)
        and not isinstance(term.correlation, RankOne)
        and term.weight(values)
    ]


def _role(term: Term) -> tuple[object, ...]:
    return term.correlation, term.effect, term.is_nugget


def groups(covariance: Covariance, values: Values) -> dict[str, list[Term]]:
    """The terms that make one learned matrix, under the name of the first. The nugget has its own."""
    terms = learnable(covariance, values)
    found = {}
    for term in terms:
        together = [t for t in terms if _role(t) == _role(term)]
        if term is together[0]:
            found[term.name] = together
    return found


@dataclass(frozen=True, eq=False)
class EmpiricalCovariance:
    """For the ``stations``: the ``factors`` (S,) of own variances, and the ``departures`` (S, S) of `Learned`
    kernels, both by the name of a term. One field may have a ``transition`` (S, S) over the steps of ``times``.

    The ``weights`` say how far the record was trusted. Unless the lessons are ``local``, which those of older files
    are not, distant pairs of stations were trusted as much as near ones.
    """

    stations: Places
    times: Array
    factors: dict[str, Array] = field(default_factory=dict)
    departures: dict[str, Array] = field(default_factory=dict)
    transitions: dict[str, Array] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    local: bool = True

    def _kernel(self, term: Term) -> Kernel:
        return (
            ScaledWhiteKernel(self.stations, self.factors[term.name], surface=term.kernel.surface)
            if term.name in self.factors
            else term.kernel
        )

    def kernel(self, terms: list[Term], values: Values) -> Learned:
        """That of one group."""
        parts = tuple((term.weight(values), self._kernel(term)) for term in terms)
        departure = self.departures.get(terms[0].name, np.zeros((len(self.stations),) * 2))
        return Learned(parts, dict(values), self.stations, departure)

    def applied(self, covariance: Covariance, values: Values) -> Covariance:
        """The family's covariance at these values, with what was learned in place of its terms."""
        merged, gone = [], []
        for name, terms in groups(covariance, values).items():
            if name in self.departures:
                kernel, correlation = self.kernel(terms, values), terms[0].correlation
                if name in self.transitions:
                    step = regular_step(self.times)
                    memory = float(correlation(np.array(step), values))
                    correlation = VectorAutoregression(
                        kernel, self.transitions[name], memory, float(self.times[0]), step
                    )
                merged.append(Term(name, terms[0].effect, Weight(()), correlation, kernel))
                gone += terms
        kept = [replace(t, kernel=self._kernel(t)) for t in covariance.terms if t not in gone]
        # An idle term would keep a component of its own beside an autoregression, which costs the solver a state.
        return replace(
            covariance,
            terms=(*merged, *(term for term in kept if term.weight(values) or not self.transitions)),
        )
