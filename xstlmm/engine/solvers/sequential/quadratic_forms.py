"""The quadratic forms ``c' Σ⁻¹ c`` of kriging variances, within one span. The algorithm is our own.

c is the covariance of a predictand with the data. In the notation of `span_factors` and `sweep`,

    c' Σ₀⁻¹ c = c' K c - |L⁻¹ E' K c|².

``K c`` has the same semiseparable form as a column of K (see `modes.KrigingWeights`), so the predictand is
treated as one more gap. The square splits in three. The gaps before its block contribute through the sweep's
state, those in its block directly, and those after it through an *information* matrix from a backward pass, as
in a Kalman smoother. The cost for each predictand does not grow with the record. `variance_correction` adds the
random effects.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.sequential.span_factors import SpanFactors
from xstlmm.engine.solvers.sequential.sweep import FEW_MODES, INCOMING, OUTGOING, Sweep, TimeBlock, signed
from xstlmm.engine.solvers.sequential.variance_correction import VarianceCorrection
from xstlmm.engine.threads import parallel_map

_CELLS = 30_000
"""Predictands are batched so that their rows hold about this many numbers, which fit in the processor's cache."""
_WIDE = 100
"""From this many modes on, it pays to share the times among threads."""


class BlockContext(NamedTuple):
    """A block, the target ``times`` in it, its gaps' w and Q, the state before it and the information after it."""

    times: range
    block: TimeBlock
    w: Array
    Q: Array
    state: Array
    information: Array


def _information_before(block: TimeBlock, information: Array) -> Array:
    """One step of the backward pass: the information (J, J + q) before a block, from that after it.

    Let b be ``P s`` at all later gaps, for any s (J,), and let L and X be restricted to those gaps given the
    earlier ones. Then ``|L⁻¹b|² = s' information[:, :J] s`` and ``(L⁻¹b)' L⁻¹X = s' information[:, J:]``.
    """
    size, plain = len(information), block.root @ block.P
    white, ahead = signed(block.signs, plain), block.gain[:, :size] @ information
    middle = plain + ahead[:, :size] @ block.gain[:, :size].T @ white
    if block.rescale is not None:
        ahead *= block.rescale
        information = block.rescale[:size, None] * information * block.rescale
    ahead[:, :size] -= middle / 2
    ahead[:, size:] -= block.gain[:, size:]
    change = white.T @ ahead
    change[:, :size] += change[:, :size].T.copy()
    return np.subtract(information, change, out=change)


def _informations(found: list[TimeBlock], known: list[Array]) -> list[Array]:
    """The information after each of a segment's blocks, given that after the last few."""
    known = known[::-1]
    for block in found[len(found) - len(known) : 0 : -1]:
        known.append(_information_before(block, known[-1]))
    return known[::-1]


def checkpoints(sweep: Sweep) -> list[list[Array]]:
    """For each segment, the information after its last block; or after every block, if the modes are few."""
    kept, information = [], np.zeros((sweep.size, sweep.width))
    for segment in range(len(sweep.segments) - 1, 0, -1):
        found = sweep.blocks(segment)
        informations = _informations(found, [information])
        kept.append(informations if sweep.size <= FEW_MODES else [information])
        information = _information_before(found[0], informations[0])
    return [[information], *kept[::-1]]


def _block_contexts(sweep: Sweep, ends: list[list[Array]], steps: Array) -> Iterator[list[BlockContext]]:
    """For each segment, the blocks that hold any of the increasing time indices ``steps``.

    ``ends`` are the `checkpoints`. A segment's states are overwritten by the next one's.
    """
    room = sweep.room_for_states()

    def within(times: slice) -> range:
        return range(*steps.searchsorted([times.start, times.stop]).tolist())

    for segment, end in enumerate(ends):
        if not within(sweep.segment_times(segment)):
            continue
        found = sweep.blocks(segment)
        around = zip(found, sweep.states(segment, found, room), _informations(found, end), strict=True)
        chosen = []
        for block, state, information in around:
            if inside := within(block.times):
                w, _, generators = sweep.rows(block.gaps)
                chosen.append(BlockContext(inside, block, w, w * generators[:, OUTGOING], state, information))
        yield chosen


@dataclass(frozen=True, eq=False)
class Predictands:
    """K predictands at each of M increasing times, within one span.

    Attributes
    ----------
    system, correction
        The span's factorisation, and the correction for the random effects.
    times : (M,) array
        The target times.
    state, noise : (K, J) arrays
        The predictands' covariance with the modes' autoregressive part, and with their white noise, at lag zero.
    loadings : (L, M) array
        The profiles of the correction's L parts at the target times.
    smoothed : (M, r, J) array
        ``ρ' V⁻¹ u`` for each profile u, where ρ is the state's correlation between a target time and the data's.
    """

    system: SpanFactors
    correction: VarianceCorrection
    times: Array
    state: Array
    noise: Array
    loadings: Array
    smoothed: Array

    @cached_property
    def _steps(self) -> Array:
        """The index of the last of the data's times up to each target time, or 0."""
        return np.maximum(np.searchsorted(self.system.modes.times, self.times, side="right") - 1, 0)

    @cached_property
    def _of_state(self) -> tuple[Array, Array, Array]:
        """The counterparts of the sweep's d and generators for the state at the target times, and ``ρ'V⁻¹ρ``."""
        sweep, steps = self.system.sweep, self._steps
        earlier, centre, later, explained = self.system.modes.of_state(steps, self.times)
        ends = np.stack([earlier * sweep.scaling.before[steps], later / sweep.scaling.after[steps]], axis=1)
        return centre, np.concatenate([ends, self.smoothed], axis=1), explained

    @cached_property
    def _noisy(self) -> Array:
        """(M, K): whether a predictand shares white noise with the data."""
        return np.outer(self.times == self.system.modes.times[self._steps], self.noise.any(axis=1))

    def _each(self, job: Callable[[Any], Array], items: Sequence[Any]) -> Iterator[Array]:
        """Map a job over items, on threads if the modes are many."""
        return parallel_map(job, items) if self.system.sweep.size >= _WIDE else map(job, items)

    def quadratic_forms(self, ends: list[list[Array]]) -> Iterator[Array]:
        """``c' Σ⁻¹ c`` (K, K) at each time. ``ends`` are the `checkpoints`."""
        quadratic = np.ascontiguousarray(self.correction.quadratic)

        def form(item: tuple[BlockContext, int]) -> Array:
            here, time = item
            total = np.tensordot(np.outer(self.loadings[:, time], self.loadings[:, time]), quadratic)
            for left, right in self._reductions(here, np.array([time]), np.arange(len(self.state))):
                used = right.any(axis=1)  # Few predictands share noise with the data.
                own = np.flatnonzero(used) if used.mean() < 0.5 else slice(None)
                total[own] -= right[own] @ left.T
            return (total + total.T) / 2

        for segment in _block_contexts(self.system.sweep, ends, self._steps):
            yield from self._each(form, [(here, time) for here in segment for time in here.times])

    def diagonals(self, ends: list[list[Array]], wanted: Array) -> Iterator[Array]:
        """For each time, the diagonal of ``c' Σ⁻¹ c`` where ``wanted`` (M, K) is true."""
        quadratic = self.correction.quadratic
        most = max(_CELLS // self.system.sweep.size, 128)

        def diagonal(item: tuple[BlockContext, Array, Array]) -> Array:
            return sum((row_dots(*pair) for pair in self._reductions(*item)), np.zeros(len(item[1])))

        for segment in _block_contexts(self.system.sweep, ends, self._steps):
            span, items = slice(segment[0].times.start, segment[-1].times.stop), []
            for here in segment:
                time, row = np.nonzero(wanted[here.times.start : here.times.stop])
                parts = blocks(len(time), np.ceil(len(time) / (1 + len(time) // most)))
                items += [(here, time[part] + here.times.start, row[part]) for part in parts]
            loadings = self.loadings[:, span]
            found = np.tensordot(loadings[:, None] * loadings, quadratic, ((0, 1), (0, 1)))[wanted[span]]
            found -= np.concatenate([np.empty(0), *self._each(diagonal, items)])
            counts = np.append(0, wanted[span].sum(axis=1).cumsum())
            yield from (found[start:stop] for start, stop in pairwise(counts.tolist()))

    def _with_block_gaps(self, here: BlockContext, step: Array, centre: Array, rows: Array) -> Array:
        """``c' K E`` between predictands at increasing time indices and the gaps of their own block."""
        block, time = here.block, self.system.sweep.gaps.time[here.block.gaps]
        # Where the gaps of the first and the last step begin, and where they end.
        first, last, after_first, after_last = time.searchsorted(step[[0, -1, 0, -1]] + [0, 0, 1, 1]).tolist()
        found, during = np.empty((len(rows), len(time))), slice(first, after_last)
        found[:, :last] = rows[:, INCOMING] @ here.Q[:last].T
        later = rows[:, OUTGOING] @ block.P[after_first:].T
        np.copyto(found[:, after_first:], later, where=step[:, None] < time[after_first:])
        np.copyto(found[:, during], centre @ here.w[during].T, where=step[:, None] == time[during])
        return found

    def _reductions(self, here: BlockContext, time: Array, row: Array) -> Iterator[tuple[Array, Array]]:
        """The terms of ``c' Σ⁻¹ c`` for the predictands ``row`` at the target indices ``time``, as pairs (left, right).

        ``c' Σ⁻¹ c`` is the correction's quadratic term less the symmetric part of ``Σ left right'``. In order,
        the pairs are for: the full grid with the earlier gaps; the same for any shared white noise; the gaps of
        the block; the later gaps; and the random effects.
        """
        sweep, block, size = self.system.sweep, here.block, self.system.sweep.size
        step, state = self._steps[time], self.state[row]
        d, generators, explained = (part[time] for part in self._of_state)
        centre, rows = d * state, generators * state[:, None]
        if (noisy := self._noisy[time, row]).any():
            noise, own_generators = self.noise[row] * noisy[:, None], sweep.generators[step]
            # At a sparse time the noise is shared with the observed cells, and not with the grid.
            beside = noise * (sparse := self.system.modes.is_sparse[step, None])
            noise *= ~sparse
            own = noise * sweep.d[step]
            centre += own
            rows += own_generators * noise[:, None]
        propagated = rows[:, INCOMING] @ here.state
        yield generators[:, INCOMING] * propagated[:, :size] - explained * state, state
        if noisy.any():
            yield own_generators[:, INCOMING] * propagated[:, :size] - 2 * centre + own, noise
            centre += beside

        plain = (
            self._with_block_gaps(here, step, centre, rows) - propagated[:, :size] @ block.P.T
        ) @ block.root.T
        white = signed(block.signs, plain.T).T
        yield white, plain

        if block.rescale is not None:
            propagated *= block.rescale
            rows[:, OUTGOING] *= sweep.scaling.exits(step)
        passed = np.subtract(rows[:, OUTGOING:].reshape(propagated.shape), propagated, out=propagated)
        passed -= white @ block.gain
        ahead = passed[:, :size] @ here.information
        yield passed[:, :size], ahead[:, :size]

        effects = passed[:, size:] - ahead[:, size:]
        weighted = effects @ self.correction.posterior
        for linear, loading in zip(self.correction.linear, 2 * self.loadings[:, time], strict=True):
            weighted -= linear[row] * loading[:, None]
        yield weighted, effects
