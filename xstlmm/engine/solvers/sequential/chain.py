"""The effects of all spans: a Kalman filter that takes in one whole span at a step.

A span's own Σ₀ has the stationary covariance. What the earlier spans change of that, and the effects of low rank, is
the *carried* covariance C: of the low-rank effects and of the series at the span's start, less the series' stationary
one. It covers the stations that are still to report. With Z_in the columns of the low-rank and the starting profiles,
and Z those with the profile that leads to the next span, the span's values have, given the earlier ones,

    the covariance F = Σ₀ + Z_in C Z_in',    and with the next span's start the covariance reach Z'.

So ``C ← Φ C Φ - reach (Z' F⁻¹ Z) reach'``, where Φ is the decay of the series from one start to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed
from xstlmm.engine.linalg import SingularCovarianceError, row_dots


class Member(NamedTuple):
    """A span as the chain sees it: its ``rows`` among all stations and time effects, their ``basis`` of modes, its
    ``information`` (q, q), and the time at which it starts."""

    rows: Array
    basis: Array
    information: Array
    start: float


class Link:
    """One step. The ``prior`` (i, i) is C in the modes, for the i incoming effects, which come first.

    ``shrink = (I + prior information)⁻¹`` for these, ``spread = shrink prior`` is their covariance given this span
    too, and ``precision = Z' F⁻¹ Z``.
    """

    def __init__(self, prior: Array, information: Array) -> None:
        self.information, self.incoming = information, slice(len(prior))
        inner = np.eye(len(prior)) + prior @ information[self.incoming, self.incoming]
        sign, log_determinant = np.linalg.slogdet(inner)
        if not sign > 0:
            raise SingularCovarianceError
        self.log_determinant, self.shrink = float(log_determinant), np.linalg.inv(inner)
        self.spread = self.shrink @ prior

    @cached_property
    def _explained(self) -> Array:
        return self.spread @ self.information[self.incoming, self.incoming.stop :]

    def shrunk(self, columns: Array) -> Array:
        """``Z' F⁻¹ y`` from ``Z' Σ₀⁻¹ y`` (q, c)."""
        given = columns[self.incoming]
        return np.vstack([self.shrink.T @ given, columns[self.incoming.stop :] - self._explained.T @ given])

    def passed(self, columns: Array) -> Array:
        """The transpose of `shrunk`."""
        onward = columns[self.incoming.stop :]
        return np.vstack([self.shrink @ columns[self.incoming] - self._explained @ onward, onward])

    @cached_property
    def precision(self) -> Array:
        """(q, q)."""
        return self.shrunk(self.information)


class Passage(NamedTuple):
    """From one span to the next, over a ``lag``. ``kept`` are the rows of the earlier C that go on, to the first rows
    of the later one, which is ``carried``. Φ is diagonal, with ``decay``, and ``gain = reach precision``."""

    lag: float
    kept: Array
    decay: Array
    reach: Array
    gain: Array
    carried: Array

    def onto(self, later: Array, columns: Array) -> Array:
        """Add Φ times columns over the earlier C to those over the ``later``, and return these."""
        later[: len(self.kept)] += self.decay * columns[self.kept]
        return later


class Hindsight(NamedTuple):
    """The log determinant's derivatives at one span: by its information, which is its effects' covariance given all
    data; by the C before it; and half of that by the stationary covariance's block of its passage's reach."""

    spread: Array
    by_carried: Array
    by_reach: Array


def _in_blocks(positions: Array, blocks: int, size: int) -> Array:
    """The same positions in each of so many blocks."""
    return (np.arange(blocks)[:, None] * size + positions).ravel()


class Chain:
    """The ``members`` follow one another forward or backward in time. ``priors`` are the low-rank effects'
    covariances. ``stationary`` is that of the series, and ``rates`` are how fast they decay.

    ``live`` are the rows that a block of C has before each span.
    """

    def __init__(
        self, members: Sequence[Member], priors: Sequence[Array], stationary: Array, rates: Array
    ) -> None:
        self.members, self._stationary, self._steady = members, stationary, len(priors)
        self.live = [np.unique(np.concatenate([m.rows for m in members[i:]])) for i in range(len(members))]
        self.links: list[Link] = []
        self.passages: list[Passage] = []
        carried = block_diag(np.empty((0, 0)), *priors)
        for index, member in enumerate(members):
            seen = self.observed(index, carried)
            self.links.append(Link(self.observed(index, seen.T), member.information))
            if index + 1 < len(members):
                self.passages.append(self._pass(index, carried, seen.T, rates))
                carried = self.passages[-1].carried
        self.log_determinant = sum(link.log_determinant for link in self.links)

    def _rows(self, index: int) -> tuple[int, Array]:
        """The number of blocks in the C before a span, and the span's rows in it."""
        blocks, live = self._steady + (index > 0), self.live[index]
        return blocks, _in_blocks(live.searchsorted(self.members[index].rows), blocks, len(live))

    def observed(self, index: int, columns: Array) -> Array:
        """Columns over the C before a span, as columns over its incoming effects."""
        (blocks, rows), basis = self._rows(index), self.members[index].basis
        count = columns.shape[1]
        return (basis.T @ columns[rows].reshape(blocks, len(basis), count)).reshape(len(rows), count)

    def _placed(self, index: int, columns: Array) -> Array:
        """The transpose of `observed`."""
        (blocks, rows), basis = self._rows(index), self.members[index].basis
        count = columns.shape[1]
        found = np.zeros((blocks * len(self.live[index]), count))
        found[rows] = (basis @ columns.reshape(blocks, len(basis), count)).reshape(len(rows), count)
        return found

    def _pass(self, index: int, carried: Array, seen: Array, rates: Array) -> Passage:
        member, link, live = self.members[index], self.links[index], self.live[index + 1]
        lag, before = abs(self.members[index + 1].start - member.start), self.live[index]
        kept = _in_blocks(before.searchsorted(live), self._steady + (index > 0), len(before))
        decay = np.append(np.ones(self._steady * len(live)), decayed(rates[live] * lag))[: len(kept), None]
        reach = np.zeros(((self._steady + 1) * len(live), len(link.information)))
        reach[: len(kept), link.incoming] = decay * seen[kept]
        reach[-len(live) :, link.incoming.stop :] = self._stationary[np.ix_(live, member.rows)] @ member.basis
        gain = reach @ link.precision
        following = -gain @ reach.T
        following[: len(kept), : len(kept)] += decay * carried[np.ix_(kept, kept)] * decay.T
        return Passage(lag, kept, decay, reach, gain, (following + following.T) / 2)

    def effects(self, coupled: Sequence[Array]) -> list[Array]:
        """From each span's ``Z' Σ₀⁻¹ y`` (q, c): the effects e with which ``Σ⁻¹ y`` is ``Σ₀⁻¹ (y - Z e)`` there."""
        mean = np.zeros((self._steady * len(self.live[0]), coupled[0].shape[1]))
        found, errors = [], []
        for index, (link, given) in enumerate(zip(self.links, coupled, strict=True)):
            expected = self.observed(index, mean)
            error = given - link.information[:, link.incoming] @ expected
            found.append(np.zeros(given.shape))
            found[-1][link.incoming] = expected + link.spread @ error[link.incoming]
            errors.append(link.shrunk(error))
            if index < len(self.passages):
                mean = self.passages[index].onto(self.passages[index].reach @ errors[-1], mean)
        pull = self._placed(len(self.passages), errors[-1])
        for index, passage in reversed(list(enumerate(self.passages))):
            link, ahead, later = self.links[index], passage.reach.T @ pull, pull
            found[index] += link.passed(ahead)
            pull = self._placed(index, (errors[index] - link.precision @ ahead)[link.incoming])
            pull[passage.kept] += passage.decay * later[: len(passage.kept)]
        return found

    @cached_property
    def hindsight(self) -> list[Hindsight]:
        """For each span, from one pass back along the chain."""
        last, link = len(self.passages), self.links[-1]
        found = [
            Hindsight(link.spread, self._placed(last, self._placed(last, link.precision).T), np.empty(0))
        ]
        for index, (_, kept, decay, reach, gain, _) in reversed(list(enumerate(self.passages))):
            link, later = self.links[index], found[-1].by_carried
            incoming, weighted = link.incoming, later @ reach
            spread, by_reach = -link.passed(link.passed(reach.T @ weighted).T), -weighted @ link.precision
            spread[incoming, incoming] += link.spread
            by_prior = link.precision[incoming, incoming] - gain[:, incoming].T @ by_reach[:, incoming]
            half = self._placed(index, by_prior / 2)
            half[kept] += decay * by_reach[: len(kept), incoming]
            half = self._placed(index, half.T)
            by_carried = half + half.T
            by_carried[np.ix_(kept, kept)] += decay * later[: len(kept), : len(kept)] * decay.T
            found.append(
                Hindsight(spread, by_carried, by_reach[-len(self.live[index + 1]) :, incoming.stop :].copy())
            )
        return found[::-1]

    def derivatives(self) -> tuple[list[Array], Array, Array]:
        """Those of the log determinant by the priors, by the stationary covariance and by the rates."""
        size = len(self._stationary)
        by_stationary, by_rates = np.zeros((size, size)), np.zeros(size)
        for index, passage in enumerate(self.passages):
            member, live, (here, later) = (
                self.members[index],
                self.live[index + 1],
                self.hindsight[index : index + 2],
            )
            series, onward = slice(-len(live), None), passage.reach[-len(live) :, -len(member.basis) :]
            by_stationary[np.ix_(live, member.rows)] += here.by_reach @ member.basis.T
            by_decay = row_dots(later.by_carried[series], passage.carried[series]) - row_dots(
                here.by_reach, onward
            )
            by_rates[live] -= 2 * passage.lag * by_decay
        blocks = [slice(first, first + size) for first in range(0, self._steady * size, size)]
        return (
            [self.hindsight[0].by_carried[own, own] for own in blocks],
            by_stationary + by_stationary.T,
            by_rates,
        )
