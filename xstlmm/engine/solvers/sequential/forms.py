"""Prediction variances within one span of the sequential solver.

A predicted quantity meets the gaps as one more gap would: the earlier ones through the sweep's state, those of its own
block directly, and the later ones through the information that a backward pass gathers.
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
"""The numbers in the rows of the cells that are taken together, which keeps them in the processor's cache."""
_WIDE = 100
"""From so many modes on, the products are long enough for threads to share the times."""


class BlockContext(NamedTuple):
    """The predicted ``times`` in a block, its gaps' w and Q, the state before it and the information after it."""

    times: range
    block: TimeBlock
    w: Array
    Q: Array
    state: Array
    information: Array


def _information_before(block: TimeBlock, information: Array) -> Array:
    """The information (J, J + q) before a block, from that after it.

    A signal s in the state has the square ``s' information[:, :J] s`` in the later gaps' whitened terms, and its
    products with the effects' are ``s' information[:, J:]``.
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
    """For each segment, its blocks that hold some of the increasing steps. ``ends`` are the `checkpoints`.

    The next segment overwrites their states.
    """
    room = sweep.room_for_states()

    def within(times: slice) -> range:
        return range(*steps.searchsorted([times.start, times.stop]).tolist())

    for segment, end in enumerate(ends):
        if not within(sweep.span(segment)):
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
    """K quantities at M increasing ``times``, by the rows in the modes of their covariances with a span's data.

    ``state`` and ``noise`` are (K, J). The ``coupling`` has parts, whose ``loadings`` at the times are (L, M).
    ``smoothed`` (M, r, J) is the state's correlation with the data, times the solved profiles.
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
        return np.maximum(np.searchsorted(self.system.modes.times, self.times, side="right") - 1, 0)

    @cached_property
    def _of_state(self) -> tuple[Array, Array, Array]:
        """What is to the state's rows as the sweep's d and factors are to a gap's; and the modes' explained share."""
        sweep, steps = self.system.sweep, self._steps
        earlier, centre, later, explained = self.system.modes.of_state(steps, self.times)
        ends = np.stack([earlier * sweep.scaling.before[steps], later / sweep.scaling.after[steps]], axis=1)
        return centre, np.concatenate([ends, self.smoothed], axis=1), explained

    @cached_property
    def _noisy(self) -> Array:
        """(M, K): whether a quantity shares noise with a value."""
        return np.outer(self.times == self.system.modes.times[self._steps], self.noise.any(axis=1))

    def _each(self, job: Callable[[Any], Array], items: Sequence[Any]) -> Iterator[Array]:
        return parallel_map(job, items) if self.system.sweep.size >= _WIDE else map(job, items)

    def quadratic_forms(self, ends: list[list[Array]]) -> Iterator[Array]:
        """``c' Σ⁻¹ c`` at each time."""
        quadratic = np.ascontiguousarray(self.correction.quadratic)

        def form(item: tuple[BlockContext, int]) -> Array:
            here, time = item
            total = np.tensordot(np.outer(self.loadings[:, time], self.loadings[:, time]), quadratic)
            for left, right in self._reductions(here, np.array([time]), np.arange(len(self.state))):
                used = right.any(axis=1)  # Few quantities share noise with the values.
                own = np.flatnonzero(used) if used.mean() < 0.5 else slice(None)
                total[own] -= right[own] @ left.T
            return (total + total.T) / 2

        for segment in _block_contexts(self.system.sweep, ends, self._steps):
            yield from self._each(form, [(here, time) for here in segment for time in here.times])

    def diagonals(self, ends: list[list[Array]], wanted: Array) -> Iterator[Array]:
        """Its diagonal where ``wanted`` (M, K). The cells of a block's times are taken together."""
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
        """The precision between quantities at increasing steps and the gaps of their own block."""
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
        """For the quantities ``row`` at the ``time``: pairs whose products sum to a matrix with the symmetric part
        by which ``c' Σ⁻¹ c`` falls short of what the effects alone make."""
        sweep, block, size = self.system.sweep, here.block, self.system.sweep.size
        step, state = self._steps[time], self.state[row]
        d, generators, explained = (part[time] for part in self._of_state)
        centre, rows = d * state, generators * state[:, None]
        if (noisy := self._noisy[time, row]).any():
            noise, own_generators = self.noise[row] * noisy[:, None], sweep.generators[step]
            # At a thin time the noise is shared with the values there, and not with the grid.
            beside = noise * (sparse := self.system.modes.is_sparse[step, None])
            noise *= ~sparse
            own = noise * sweep.d[step]
            centre += own
            rows += own_generators * noise[:, None]
        carried = rows[:, INCOMING] @ here.state
        yield generators[:, INCOMING] * carried[:, :size] - explained * state, state
        if noisy.any():
            yield own_generators[:, INCOMING] * carried[:, :size] - 2 * centre + own, noise
            centre += beside

        plain = (
            self._with_block_gaps(here, step, centre, rows) - carried[:, :size] @ block.P.T
        ) @ block.root.T
        white = signed(block.signs, plain.T).T
        yield white, plain

        if block.rescale is not None:
            carried *= block.rescale
            rows[:, OUTGOING] *= sweep.scaling.exits(step)
        passed = np.subtract(rows[:, OUTGOING:].reshape(carried.shape), carried, out=carried)
        passed -= white @ block.gain
        ahead = passed[:, :size] @ here.information
        yield passed[:, :size], ahead[:, :size]

        effects = passed[:, size:] - ahead[:, size:]
        posterior = effects @ self.correction.posterior
        for linear, loading in zip(self.correction.linear, 2 * self.loadings[:, time], strict=True):
            posterior -= linear[row] * loading[:, None]
        yield posterior, effects
