"""The effects of all spans: a Kalman filter that takes in one whole span at a step.

A span's own Σ₀ has the stationary covariance. What the earlier spans change of that, and the effects of low rank, is
the *carried* covariance C: of the low-rank effects and of the series at the span's start, less the series' stationary
one. It covers the stations that are still to report. With Z_in the columns of the low-rank and the starting profiles,
and Z those with the profile that leads to the next span, the span's values have, given the earlier ones,

    the covariance F = Σ₀ + Z_in C Z_in',    and with the next span's start the covariance reach Z'.

So ``C ← Φ C Φ - reach (Z' F⁻¹ Z) reach'``, where Φ is the decay of the series from one start to the next.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed
from xstlmm.engine.linalg import SingularCovarianceError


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


class _Passage(NamedTuple):
    """From one span to the next, over a ``lag``. ``kept`` are the rows of the earlier C that go on, to the first rows
    of the later one, which is ``carried``. Φ is diagonal, with ``decay``, and ``gain = reach precision``."""

    lag: float
    kept: Array
    decay: Array
    reach: Array
    gain: Array
    carried: Array


def _in_blocks(positions: Array, blocks: int, size: int) -> Array:
    """The same positions in each of so many blocks."""
    return (np.arange(blocks)[:, None] * size + positions).ravel()


class Chain:
    """The ``members`` follow one another forward or backward in time. ``priors`` are the low-rank effects'
    covariances. ``stationary`` is that of the series, and ``rates`` are how fast they decay."""

    def __init__(
        self, members: Sequence[Member], priors: Sequence[Array], stationary: Array, rates: Array
    ) -> None:
        self._members, self._stationary, self._steady = members, stationary, len(priors)
        self._live = [np.unique(np.concatenate([m.rows for m in members[i:]])) for i in range(len(members))]
        self.links: list[Link] = []
        self._passages: list[_Passage] = []
        carried = block_diag(np.empty((0, 0)), *priors)
        for index, member in enumerate(members):
            seen = self._observed(index, carried)
            self.links.append(Link(self._observed(index, seen.T), member.information))
            if index + 1 < len(members):
                self._passages.append(self._pass(index, carried, seen.T, rates))
                carried = self._passages[-1].carried
        self.log_determinant = sum(link.log_determinant for link in self.links)

    def _rows(self, index: int) -> tuple[int, Array]:
        """The number of blocks in the C before a span, and the span's rows in it."""
        blocks, live = self._steady + (index > 0), self._live[index]
        return blocks, _in_blocks(live.searchsorted(self._members[index].rows), blocks, len(live))

    def _observed(self, index: int, columns: Array) -> Array:
        """Columns over the C before a span, as columns over its incoming effects."""
        (blocks, rows), basis = self._rows(index), self._members[index].basis
        count = columns.shape[1]
        return (basis.T @ columns[rows].reshape(blocks, len(basis), count)).reshape(len(rows), count)

    def _placed(self, index: int, columns: Array) -> Array:
        """The transpose of `_observed`."""
        (blocks, rows), basis = self._rows(index), self._members[index].basis
        count = columns.shape[1]
        found = np.zeros((blocks * len(self._live[index]), count))
        found[rows] = (basis @ columns.reshape(blocks, len(basis), count)).reshape(len(rows), count)
        return found

    def _pass(self, index: int, carried: Array, seen: Array, rates: Array) -> _Passage:
        member, link, live = self._members[index], self.links[index], self._live[index + 1]
        lag, before = abs(self._members[index + 1].start - member.start), self._live[index]
        kept = _in_blocks(before.searchsorted(live), self._steady + (index > 0), len(before))
        decay = np.append(np.ones(self._steady * len(live)), decayed(rates[live] * lag))[: len(kept), None]
        reach = np.zeros(((self._steady + 1) * len(live), len(link.information)))
        reach[: len(kept), link.incoming] = decay * seen[kept]
        reach[-len(live) :, link.incoming.stop :] = self._stationary[np.ix_(live, member.rows)] @ member.basis
        gain = reach @ link.precision
        following = -gain @ reach.T
        following[: len(kept), : len(kept)] += decay * carried[np.ix_(kept, kept)] * decay.T
        return _Passage(lag, kept, decay, reach, gain, (following + following.T) / 2)

    def effects(self, coupled: Sequence[Array]) -> list[Array]:
        """From each span's ``Z' Σ₀⁻¹ y`` (q, c): the effects e with which ``Σ⁻¹ y`` is ``Σ₀⁻¹ (y - Z e)`` there."""
        mean = np.zeros((self._steady * len(self._live[0]), coupled[0].shape[1]))
        found, errors = [], []
        for index, (link, given) in enumerate(zip(self.links, coupled, strict=True)):
            expected = self._observed(index, mean)
            error = given - link.information[:, link.incoming] @ expected
            found.append(np.zeros(given.shape))
            found[-1][link.incoming] = expected + link.spread @ error[link.incoming]
            errors.append(link.shrunk(error))
            for _, kept, decay, reach, _, _ in self._passages[index : index + 1]:
                mean, before = reach @ errors[-1], mean
                mean[: len(kept)] += decay * before[kept]
        pull = self._placed(len(self.links) - 1, errors[-1])
        for index, (_, kept, decay, reach, _, _) in reversed(list(enumerate(self._passages))):
            link, ahead, later = self.links[index], reach.T @ pull, pull
            found[index] += link.passed(ahead)
            pull = self._placed(index, (errors[index] - link.precision @ ahead)[link.incoming])
            pull[kept] += decay * later[: len(kept)]
        return found

    def derivatives(self) -> tuple[list[Array], list[Array], Array, Array]:
        """Those of the log determinant: by each span's information, by the priors, by the stationary covariance
        and by the rates."""
        last, size = len(self.links) - 1, len(self._stationary)
        spreads, by_stationary, by_rates = [self.links[last].spread], np.zeros((size, size)), np.zeros(size)
        by_carried = self._placed(last, self._placed(last, self.links[last].precision).T)
        for index, (lag, kept, decay, reach, gain, carried) in reversed(list(enumerate(self._passages))):
            member, link, live = self._members[index], self.links[index], self._live[index + 1]
            incoming, series, later = link.incoming, slice(-len(live), None), by_carried
            weighted = later @ reach
            ahead, by_reach = reach.T @ weighted, -weighted @ link.precision  # The last is half of it.
            spreads.append(-link.passed(link.passed(ahead).T))
            spreads[-1][incoming, incoming] += link.spread
            onward = by_reach[series, incoming.stop :]
            by_stationary[np.ix_(live, member.rows)] += 2 * onward @ member.basis.T
            by_decay = (later[series] * carried[series]).sum(axis=1)
            by_rates[live] -= 2 * lag * (by_decay - (onward * reach[series, incoming.stop :]).sum(axis=1))
            by_prior = link.precision[incoming, incoming] - gain[:, incoming].T @ by_reach[:, incoming]
            half = self._placed(index, by_prior / 2)
            half[kept] += decay * by_reach[: len(kept), incoming]
            by_carried = self._placed(index, half.T)
            by_carried = by_carried + by_carried.T
            by_carried[np.ix_(kept, kept)] += decay * later[: len(kept), : len(kept)] * decay.T
        blocks = [slice(first, first + size) for first in range(0, len(by_carried), size)]
        return (
            spreads[::-1],
            [by_carried[own, own] for own in blocks],
            (by_stationary + by_stationary.T) / 2,
            by_rates,
        )
