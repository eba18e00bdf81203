"""The effects of all spans: a Kalman filter that takes in one whole span at a step.

Within a span's own Σ₀ the series start from zero at the end of the span before. What they were then is an effect with
a decaying profile. The *carried* covariance C is that of those values and of the effects of low rank, given the earlier
spans, for the stations that are still to report. The series at the span's own end are tied to its values through one
more profile. With Z the columns of all profiles, what is carried on has the covariance ``reach Z'`` with the values:

    C ← Φ C Φ + Q - reach (Z' F⁻¹ Z) reach',

where Φ is the series' decay over the span and Q what is new in them.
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
    """A span as the chain sees it: its ``rows`` among all stations and time effects, their ``basis`` of modes, its
    ``evidence``, and the ``lag`` from the end of the span before to its own, which is endless for the first."""

    rows: Array
    basis: Array
    span_information: SpanInformation
    lag: float


class SpanTransition(NamedTuple):
    """From one span to the next. ``kept`` are the rows of the earlier C that go on, to the first rows of the later one.

    Φ is diagonal, with ``decay``, and ``update = white reach'``. ``inherited`` is the series' rows of the later C,
    without Q.
    """

    kept: Array
    decay: Array
    cross: Array
    update: Array
    inherited: Array

    def onto(self, later: Array, columns: Array) -> Array:
        """Add Φ times columns over the earlier C to those over the ``later``, and return these."""
        later[: len(self.kept)] += self.decay * columns[self.kept]
        return later


class SmootherAdjoints(NamedTuple):
    """The log determinant's derivatives at one span: by its information, which for the incoming effects is their
    covariance given all data; by the C before it; and half of that by the last block of its passage's reach."""

    posterior: Array
    by_covariance: Array
    by_cross: Array


def _in_blocks(positions: Array, blocks: int, size: int) -> Array:
    """The same positions in each of so many blocks."""
    return (np.arange(blocks)[:, None] * size + positions).ravel()


class SpanFilter:
    """``priors`` are the low-rank effects' covariances. ``stationary`` is that of the series, and ``rates`` are how
    fast they decay. ``live`` are the rows that a block of C has before each of the ``members``."""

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
        """The number of blocks in the C before a span, and the span's rows in it."""
        blocks, active = self._low_rank + (index > 0), self.active[index]
        return blocks, _in_blocks(active.searchsorted(self.summaries[index].rows), blocks, len(active))

    def observed(self, index: int, columns: Array) -> Array:
        """Columns over the C before a span, as columns over its incoming effects."""
        (blocks, rows), basis, count = self._rows(index), self.summaries[index].basis, columns.shape[1]
        return (basis.T @ columns[rows].reshape(blocks, len(basis), count)).reshape(len(rows), count)

    def _placed(self, index: int, columns: Array) -> Array:
        """The transpose of `observed`."""
        (blocks, rows), basis, count = self._rows(index), self.summaries[index].basis, columns.shape[1]
        found = np.zeros((blocks * len(self.active[index]), count))
        found[rows] = (basis @ columns.reshape(blocks, len(basis), count)).reshape(len(rows), count)
        return found

    def _advance(self, index: int, covariance: Array, seen: Array) -> Array:
        """Add a span's passage, and return the later C."""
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
        """The `effects`, and each span's ``Z' Σ⁻¹ y``."""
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
        """From each span's ``Z' Σ₀⁻¹ y`` (q, c): the effects e with which ``Σ⁻¹ y`` is ``Σ₀⁻¹ (y - Z e)`` there.

        Σ₀⁻¹ magnifies any error in e, and several spans make larger ones, so these are refined once.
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
        """For each span, from one pass back along the chain."""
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
        """Those of the log determinant by the priors, by the stationary covariance and by the rates."""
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
