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
from xstlmm.engine.solvers.sequential.link import Evidence, Link


class Member(NamedTuple):
    """A span as the chain sees it: its ``rows`` among all stations and time effects, their ``basis`` of modes, its
    ``evidence``, and the ``lag`` from the end of the span before to its own, which is endless for the first."""

    rows: Array
    basis: Array
    evidence: Evidence
    lag: float


class Passage(NamedTuple):
    """From one span to the next. ``kept`` are the rows of the earlier C that go on, to the first rows of the later one.

    Φ is diagonal, with ``decay``, and ``update = white reach'``. ``inherited`` is the series' rows of the later C,
    without Q.
    """

    kept: Array
    decay: Array
    reach: Array
    update: Array
    inherited: Array

    def onto(self, later: Array, columns: Array) -> Array:
        """Add Φ times columns over the earlier C to those over the ``later``, and return these."""
        later[: len(self.kept)] += self.decay * columns[self.kept]
        return later


class SmootherAdjoints(NamedTuple):
    """The log determinant's derivatives at one span: by its information, which for the incoming effects is their
    covariance given all data; by the C before it; and half of that by the last block of its passage's reach."""

    spread: Array
    by_carried: Array
    by_reach: Array


def _in_blocks(positions: Array, blocks: int, size: int) -> Array:
    """The same positions in each of so many blocks."""
    return (np.arange(blocks)[:, None] * size + positions).ravel()


class Chain:
    """``priors`` are the low-rank effects' covariances. ``stationary`` is that of the series, and ``rates`` are how
    fast they decay. ``live`` are the rows that a block of C has before each of the ``members``."""

    def __init__(
        self, members: Sequence[Member], priors: Sequence[Array], stationary: Array, rates: Array
    ) -> None:
        self.members, self._stationary, self._rates, self._steady = members, stationary, rates, len(priors)
        self.live = [np.unique(np.concatenate([m.rows for m in members[i:]])) for i in range(len(members))]
        self.links: list[Link] = []
        self.passages: list[Passage] = []
        carried = block_diag(np.empty((0, 0)), *priors)
        for index, member in enumerate(members):
            seen = self.observed(index, carried).T
            self.links.append(Link(self.observed(index, seen), member.evidence))
            if index + 1 < len(members):
                carried = self._pass(index, carried, seen)
        self.log_determinant = sum(link.log_determinant for link in self.links)

    def _rows(self, index: int) -> tuple[int, Array]:
        """The number of blocks in the C before a span, and the span's rows in it."""
        blocks, live = self._steady + (index > 0), self.live[index]
        return blocks, _in_blocks(live.searchsorted(self.members[index].rows), blocks, len(live))

    def observed(self, index: int, columns: Array) -> Array:
        """Columns over the C before a span, as columns over its incoming effects."""
        (blocks, rows), basis, count = self._rows(index), self.members[index].basis, columns.shape[1]
        return (basis.T @ columns[rows].reshape(blocks, len(basis), count)).reshape(len(rows), count)

    def _placed(self, index: int, columns: Array) -> Array:
        """The transpose of `observed`."""
        (blocks, rows), basis, count = self._rows(index), self.members[index].basis, columns.shape[1]
        found = np.zeros((blocks * len(self.live[index]), count))
        found[rows] = (basis @ columns.reshape(blocks, len(basis), count)).reshape(len(rows), count)
        return found

    def _pass(self, index: int, carried: Array, seen: Array) -> Array:
        """Add a span's passage, and return the later C."""
        member, link, (before, live) = self.members[index], self.links[index], self.live[index : index + 2]
        kept = _in_blocks(before.searchsorted(live), self._steady + (index > 0), len(before))
        rates, series = self._rates[live, None], slice(-len(live), None)
        decay = np.append(np.ones(self._steady * len(live)), decayed(rates * member.lag))[: len(kept), None]
        reach = np.zeros(((self._steady + 1) * len(live), link.white.shape[1]))
        reach[: len(kept), link.incoming] = decay * seen[kept]
        reach[series, link.incoming.stop :] = self._stationary[np.ix_(live, member.rows)] @ member.basis
        update = link.white @ reach.T
        later = -(update.T @ update)
        later[: len(kept), : len(kept)] += decay * decay.T * carried[np.ix_(kept, kept)]
        self.passages.append(Passage(kept, decay, reach, update, later[series].copy()))
        later[series, series] += renewed(rates, member.lag)[0] * self._stationary[np.ix_(live, live)]
        return later

    def _smooth(self, coupled: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The `effects`, and each span's ``Z' Σ⁻¹ y``."""
        mean = np.zeros((self._steady * len(self.live[0]), coupled[0].shape[1]))
        found, errors, solved = [np.zeros(given.shape) for given in coupled], [], []
        for index, (link, given) in enumerate(zip(self.links, coupled, strict=True)):
            expected = found[index][link.incoming] = self.observed(index, mean)
            error, rest = link.errors(given, expected)
            errors.append(error)
            solved.append(rest)
            for passage in self.passages[index : index + 1]:
                mean = passage.onto(passage.update.T @ error + passage.reach @ rest, mean)
        score = np.empty(0)
        for index, link in reversed(list(enumerate(self.links))):
            onward, later = self.passages[index : index + 1], score
            for passage in onward:
                errors[index] -= passage.update @ later
            solved[index] += link.white.T @ errors[index]
            found[index][link.incoming] += link.prior @ solved[index][link.incoming]
            score = self._placed(index, solved[index][link.incoming])
            for kept, decay, reach, _, _ in onward:
                found[index] += reach.T @ later
                score[kept] += decay * later[: len(kept)]
        return found, solved

    def effects(self, coupled: Sequence[Array]) -> list[Array]:
        """From each span's ``Z' Σ₀⁻¹ y`` (q, c): the effects e with which ``Σ⁻¹ y`` is ``Σ₀⁻¹ (y - Z e)`` there.

        Σ₀⁻¹ magnifies any error in e, and several spans make larger ones, so these are refined once.
        """
        found, solved = self._smooth(coupled)
        if not self.passages:
            return found
        parts = zip(self.members, coupled, found, solved, strict=True)
        missed = [
            given - member.evidence.information @ effects - own for member, given, effects, own in parts
        ]
        return list(map(np.add, found, self._smooth(missed)[0]))

    @cached_property
    def smoother_adjoints(self) -> list[SmootherAdjoints]:
        """For each span, from one pass back along the chain."""
        last = self._placed(len(self.passages), self.links[-1].white.T)
        found = [SmootherAdjoints(self.links[-1].spread(), last @ last.T, np.empty(0))]
        for index, (kept, decay, reach, update, _) in reversed(list(enumerate(self.passages))):
            link, later, live = self.links[index], found[-1].by_carried, self.live[index + 1]
            moved = reach - update.T @ link.update
            spread = link.spread() - moved.T @ (later @ moved)
            ahead, white = later @ update.T, self._placed(index, link.white[:, link.incoming].T)
            half = white @ ((np.eye(len(update)) + update @ ahead) / 2)
            half[kept] -= decay * ahead[: len(kept)]
            half = half @ white.T
            by_carried = half + half.T
            by_carried[np.ix_(kept, kept)] += decay * decay.T * later[: len(kept), : len(kept)]
            by_reach = -ahead[-len(live) :] @ link.white[:, link.incoming.stop :]
            found.append(SmootherAdjoints((spread + spread.T) / 2, by_carried, by_reach))
        return found[::-1]

    def derivatives(self) -> tuple[list[Array], Array, Array]:
        """Those of the log determinant by the priors, by the stationary covariance and by the rates."""
        size = len(self._stationary)
        by_stationary, by_rates = np.zeros((size, size)), np.zeros(size)
        for index, passage in enumerate(self.passages):
            member, live, by_reach = (
                self.members[index],
                self.live[index + 1],
                self.smoother_adjoints[index].by_reach,
            )
            later, both = self.smoother_adjoints[index + 1].by_carried[-len(live) :], np.ix_(live, live)
            by_new, (share, slope) = later[:, -len(live) :], renewed(self._rates[live], member.lag)
            by_stationary[np.ix_(live, member.rows)] += by_reach @ member.basis.T
            by_stationary[both] += share * by_new / 2
            by_rates[live] += slope * row_dots(by_new, self._stationary[both])
            if index:
                onward = passage.reach[-len(live) :, -len(member.basis) :]
                by_rates[live] -= (
                    2 * member.lag * (row_dots(later, passage.inherited) - row_dots(by_reach, onward))
                )
        blocks = [slice(first, first + size) for first in range(0, self._steady * size, size)]
        by_priors = [self.smoother_adjoints[0].by_carried[own, own] for own in blocks]
        return by_priors, by_stationary + by_stationary.T, by_rates
