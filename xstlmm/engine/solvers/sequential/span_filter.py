"""A Kalman filter and smoother over the spans, with one whole span as each observation. The scheme is our own.

The state holds the rank-one effects, such as station effects, and the exponential series at the end of the
previous span. It has one block for each, over the stations that are still to report. C is its covariance given
the earlier spans. With one span there is one update and no transition, which is the Sherman-Morrison-Woodbury
step for the effects.

Z and F are those of `span_update`. Φ is the diagonal decay of the state over a span, and Q the covariance of
the series' innovations in it. The next state's covariance with the span's data is ``cross Z'``. Here ``cross``
is ``Φ C`` in the columns of the incoming effects, and the series' stationary covariance in those of the
outgoing boundary profile (see `span`). So

    C ← Φ C Φ + Q - cross (Z' F⁻¹ Z) cross'.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.sequential.span_update import SpanInformation, SpanUpdate


class SpanSummary(NamedTuple):
    """What the filter needs of a span with J modes.

    ``rows`` (J,) are its positions among all stations and time effects, and ``basis`` (J, J) takes those to its
    modes. ``lag`` is the time from the end of the previous span to its own end, and is ∞ for the first span.
    """

    rows: Array
    basis: Array
    span_information: SpanInformation
    lag: float


class SpanTransition(NamedTuple):
    """The step from one span's state, of n numbers, to the next one's, of n'.

    The rows ``kept`` of the earlier state become the first rows of the later one, and ``decay`` is Φ for them.
    ``cross`` is (n', q), and ``update = white cross'``. ``inherited`` is the series' rows of the later C before
    Q is added.
    """

    kept: Array
    decay: Array
    cross: Array
    update: Array
    inherited: Array

    def onto(self, later: Array, columns: Array) -> Array:
        """Add ``Φ columns`` (n, c) to ``later`` (n', c) in place, and return it."""
        later[: len(self.kept)] += self.decay * columns[self.kept]
        return later


class SmootherAdjoints(NamedTuple):
    """The derivatives of ``ln|Σ|`` at one span.

    ``posterior`` (q, q) is Ψ, the derivative by the span's information; for the incoming effects this is their
    covariance given all the data. ``by_covariance`` is the derivative by the C before the span. ``by_cross`` is
    half of that by the block of ``cross`` that joins the series to the outgoing profile.
    """

    posterior: Array
    by_covariance: Array
    by_cross: Array


def _in_blocks(positions: Array, blocks: int, size: int) -> Array:
    """The same positions in each of several consecutive blocks of one size."""
    return (np.arange(blocks)[:, None] * size + positions).ravel()


class SpanFilter:
    """The forward pass, which the constructor runs. n counts all stations and time effects.

    Parameters
    ----------
    summaries : sequence of SpanSummary
        The spans, in order of time.
    priors : sequence of (n, n) arrays
        The covariance of the effects of each rank-one profile.
    stationary : (n, n) array
        The stationary covariance of the series: A, and 1 for each time effect.
    rates : (n,) array
        Their decay rates.

    Attributes
    ----------
    active : list of int arrays
        Before each span, which of the n rows each block of the state has.
    log_determinant : float
        ``ln|Σ|`` less the sum of the spans' ``ln|Σ₀|``.
    """

    def __init__(
        self, summaries: Sequence[SpanSummary], priors: Sequence[Array], stationary: Array, rates: Array
    ) -> None:
        self.summaries, self._stationary, self._rates, self._low_rank = (
            summaries,
            stationary,
            rates,
            len(priors),
        )
        self.active = [
            np.unique(np.concatenate([m.rows for m in summaries[i:]])) for i in range(len(summaries))
        ]
        self.updates: list[SpanUpdate] = []
        self.transitions: list[SpanTransition] = []
        covariance = block_diag(np.empty((0, 0)), *priors)
        for index, summary in enumerate(summaries):
            seen = self.observed(index, covariance).T
            self.updates.append(SpanUpdate(self.observed(index, seen), summary.span_information))
            if index + 1 < len(summaries):
                covariance = self._advance(index, covariance, seen)
        self.log_determinant = sum(step.log_determinant for step in self.updates)

    def _rows(self, index: int) -> tuple[int, Array]:
        """The number of blocks in the state before a span, and the rows of the span's stations in that state."""
        blocks, active = self._low_rank + (index > 0), self.active[index]
        return blocks, _in_blocks(active.searchsorted(self.summaries[index].rows), blocks, len(active))

    def observed(self, index: int, columns: Array) -> Array:
        """Take columns over the state before a span to its incoming effects: select its stations, and apply W'."""
        (blocks, rows), basis, count = self._rows(index), self.summaries[index].basis, columns.shape[1]
        return (basis.T @ columns[rows].reshape(blocks, len(basis), count)).reshape(len(rows), count)

    def _placed(self, index: int, columns: Array) -> Array:
        """Apply the transpose of `observed`."""
        (blocks, rows), basis, count = self._rows(index), self.summaries[index].basis, columns.shape[1]
        found = np.zeros((blocks * len(self.active[index]), count))
        found[rows] = (basis @ columns.reshape(blocks, len(basis), count)).reshape(len(rows), count)
        return found

    def _advance(self, index: int, covariance: Array, seen: Array) -> Array:
        """Record a span's transition and return the next C. ``seen`` is C's columns for the incoming effects."""
        summary, step, (before, active) = (
            self.summaries[index],
            self.updates[index],
            self.active[index : index + 2],
        )
        kept = _in_blocks(before.searchsorted(active), self._low_rank + (index > 0), len(before))
        rates, series = self._rates[active, None], slice(-len(active), None)
        decay = np.append(np.ones(self._low_rank * len(active)), decayed(rates * summary.lag))[
            : len(kept), None
        ]
        cross = np.zeros(((self._low_rank + 1) * len(active), step.white.shape[1]))
        cross[: len(kept), step.incoming] = decay * seen[kept]
        cross[series, step.incoming.stop :] = self._stationary[np.ix_(active, summary.rows)] @ summary.basis
        update = step.white @ cross.T
        later = -(update.T @ update)
        later[: len(kept), : len(kept)] += decay * decay.T * covariance[np.ix_(kept, kept)]
        self.transitions.append(SpanTransition(kept, decay, cross, update, later[series].copy()))
        later[series, series] += renewed(rates, summary.lag)[0] * self._stationary[np.ix_(active, active)]
        return later

    def _smooth(self, scores: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Filter and smooth the means. Returns the `effects` before refinement, and each span's ``Z' Σ⁻¹ y``."""
        mean = np.zeros((self._low_rank * len(self.active[0]), scores[0].shape[1]))
        found, errors, solved = [np.zeros(given.shape) for given in scores], [], []
        for index, (step, given) in enumerate(zip(self.updates, scores, strict=True)):
            expected = found[index][step.incoming] = self.observed(index, mean)
            error, rest = step.errors(given, expected)
            errors.append(error)
            solved.append(rest)
            for transition in self.transitions[index : index + 1]:
                mean = transition.onto(transition.update.T @ error + transition.cross @ rest, mean)
        score = np.empty(0)
        for index, step in reversed(list(enumerate(self.updates))):
            onward, later = self.transitions[index : index + 1], score
            for transition in onward:
                errors[index] -= transition.update @ later
            solved[index] += step.white.T @ errors[index]
            found[index][step.incoming] += step.prior @ solved[index][step.incoming]
            score = self._placed(index, solved[index][step.incoming])
            for kept, decay, cross, _, _ in onward:
                found[index] += cross.T @ later
                score[kept] += decay * later[: len(kept)]
        return found, solved

    def effects(self, scores: Sequence[Array]) -> list[Array]:
        """Each span's e (q, c) with ``Σ⁻¹ y = Σ₀⁻¹ (y - Z e)``, from the scores ``Z' Σ₀⁻¹ y`` (q, c).

        With one span, e is the BLUP of the effects. Σ₀⁻¹ magnifies any error in e, so with several spans e gets
        one step of iterative refinement.
        """
        found, solved = self._smooth(scores)
        if not self.transitions:
            return found
        parts = zip(self.summaries, scores, found, solved, strict=True)
        missed = [
            given - summary.span_information.information @ effects - own
            for summary, given, effects, own in parts
        ]
        return list(map(np.add, found, self._smooth(missed)[0]))

    @cached_property
    def smoother_adjoints(self) -> list[SmootherAdjoints]:
        """The derivatives at each span, from one backward pass."""
        last = self._placed(len(self.transitions), self.updates[-1].white.T)
        found = [SmootherAdjoints(self.updates[-1].posterior(), last @ last.T, np.empty(0))]
        for index, (kept, decay, cross, update, _) in reversed(list(enumerate(self.transitions))):
            step, later, active = self.updates[index], found[-1].by_covariance, self.active[index + 1]
            moved = cross - update.T @ step.update
            posterior = step.posterior() - moved.T @ (later @ moved)
            ahead, white = later @ update.T, self._placed(index, step.white[:, step.incoming].T)
            half = white @ ((np.eye(len(update)) + update @ ahead) / 2)
            half[kept] -= decay * ahead[: len(kept)]
            half = half @ white.T
            by_covariance = half + half.T
            by_covariance[np.ix_(kept, kept)] += decay * decay.T * later[: len(kept), : len(kept)]
            by_cross = -ahead[-len(active) :] @ step.white[:, step.incoming.stop :]
            found.append(SmootherAdjoints((posterior + posterior.T) / 2, by_covariance, by_cross))
        return found[::-1]

    def derivatives(self) -> tuple[list[Array], Array, Array]:
        """The derivatives of ``ln|Σ|`` by ``priors``, ``stationary`` and ``rates``, with the spans held fixed."""
        size = len(self._stationary)
        by_stationary, by_rates = np.zeros((size, size)), np.zeros(size)
        for index, transition in enumerate(self.transitions):
            summary, active, by_cross = (
                self.summaries[index],
                self.active[index + 1],
                self.smoother_adjoints[index].by_cross,
            )
            later, both = (
                self.smoother_adjoints[index + 1].by_covariance[-len(active) :],
                np.ix_(active, active),
            )
            by_new, (share, slope) = later[:, -len(active) :], renewed(self._rates[active], summary.lag)
            by_stationary[np.ix_(active, summary.rows)] += by_cross @ summary.basis.T
            by_stationary[both] += share * by_new / 2
            by_rates[active] += slope * row_dots(by_new, self._stationary[both])
            if index:
                onward = transition.cross[-len(active) :, -len(summary.basis) :]
                by_rates[active] -= (
                    2 * summary.lag * (row_dots(later, transition.inherited) - row_dots(by_cross, onward))
                )
        blocks = [slice(first, first + size) for first in range(0, self._low_rank * size, size)]
        by_priors = [self.smoother_adjoints[0].by_covariance[own, own] for own in blocks]
        return by_priors, by_stationary + by_stationary.T, by_rates
