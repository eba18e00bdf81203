"""The Cholesky factor of the gaps' block M of the full grid's precision, from one sweep over time.

A gap at time t has the row w of its station in the modes, so ``M[g, h] = Σ_j w_gj w_hj V_j⁻¹[t_g, t_h]``. Runs of
times are taken as blocks, within which the products of a are folded into ``P = w p a⋯`` and ``Q = w q / a⋯``. All that
earlier gaps say about later ones then passes through a *state* of J rows. Its first J columns serve M itself; the
others carry the q effects, whose columns of the precision at the gaps are X. For each block:

    root' root = (M_block - P state P')⁻¹,    gain = root ([Q, X] - P state) ∘ fade,
    state ← decay ∘ state ∘ fade + gain[:, :J]' gain,

where ``decay`` (J,) is the product of a over the block, and ``fade`` is that followed by q ones.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import isqrt
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import whitener
from xstlmm.engine.solvers.sequential.modes import Modes

_MOST_DECAY = 500.0
"""A block ends before the logarithm of its decay passes this, so that Q cannot overflow."""


def block_gaps(modes: int) -> int:
    """About how many gaps make a block: enough for wide products, and few enough to keep its own factor cheap."""
    return max(48, modes // 3)


class Block(NamedTuple):
    """A run of times, its gaps among all, and its factors."""

    times: slice
    gaps: slice
    fade: Array
    P: Array
    root: Array
    gain: Array


INCOMING, SAME, OUTGOING, EFFECTS = 0, 1, 2, slice(3, None)
"""What a gap's w is multiplied by to give P, its product with gaps of the same time, Q and X."""


class Sweep:
    """Runs once. Blocks are kept as far as ``memory`` allows; the rest are redone from their segment's first state.

    ``vectors`` (J, J) has each station's row, ``missing`` is (T, J), and ``solved`` (r, J, T) is ``V⁻¹u`` for each of
    the effects' profiles u.
    """

    def __init__(self, modes: Modes, vectors: Array, missing: Array, solved: Array, memory: float) -> None:
        self.modes, self.vectors, self.size = modes, vectors, len(vectors)
        self.time, self.station = np.nonzero(missing)
        self.first_gap = np.append(0, np.cumsum(missing.sum(axis=1)))
        effects = len(solved) * self.size

        runs, a = [slice(*pair) for pair in pairwise(self._edges())], modes.a.T.copy()
        self.after = np.concatenate([np.cumprod(a[run], axis=0) for run in runs])
        self.before = self.after / a
        self.factors = np.stack(
            [modes.p.T * self.before, modes.d.T, modes.q.T / self.after, *solved.mT], axis=1
        )
        self.segments = [runs[part] for part in blocks(len(runs), isqrt(len(runs)) + 1)]

        self.log_determinant, self.explained = 0.0, np.zeros((effects, effects))
        self._states = np.empty((len(self.segments), self.size, self.size + effects))
        self._kept: list[list[Block] | None] = []
        state, spare = np.zeros((2, *self._states.shape[1:]))
        for index in range(len(self.segments)):
            self._states[index] = state
            found, gains, log_determinant = self._factorise(index, state, spare)
            self.log_determinant += log_determinant
            self.explained += gains[:, self.size :].T @ gains[:, self.size :]
            memory -= gains.nbytes + sum(block.P.nbytes + block.root.nbytes for block in found)
            self._kept.append(found if memory > 0 else None)

    def _edges(self) -> list[int]:
        count, decay = self.first_gap, np.append(0, np.cumsum(-np.log(self.modes.a.min(axis=0))))
        full = np.searchsorted(count, count + block_gaps(self.size))
        ends = np.minimum(full, np.searchsorted(decay, decay + _MOST_DECAY) - 1).tolist()
        edges = [0]
        while edges[-1] < len(count) - 1:
            edges.append(ends[edges[-1]])
        return edges

    def gaps(self, times: slice) -> slice:
        """The gaps of a run of times."""
        return slice(int(self.first_gap[times.start]), int(self.first_gap[times.stop]))

    def span(self, segment: int) -> slice:
        """The times of a segment."""
        return slice(self.segments[segment][0].start, self.segments[segment][-1].stop)

    def rows(self, gaps: slice) -> tuple[Array, Array]:
        """These gaps' w (g, 1, J), and the factors of their times (g, 3 + r, J)."""
        return self.vectors.take(self.station[gaps, None], axis=0), self.factors.take(self.time[gaps], axis=0)

    def _factorise(self, segment: int, state: Array, spare: Array) -> tuple[list[Block], Array, float]:
        """A segment's blocks, their gains together and their log determinant. The state moves to its end."""
        whole, size, found, total = self.gaps(self.span(segment)), self.size, [], 0.0
        kept = np.empty((whole.stop - whole.start, size + state.shape[1]))
        for times in self.segments[segment]:
            gaps, fade = self.gaps(times), np.ones(state.shape[1])
            (w, rows), time, own = (
                self.rows(gaps),
                self.time[gaps],
                kept[gaps.start - whole.start : gaps.stop - whole.start],
            )
            rows *= w
            P, gain, fade[:size] = own[:, :size], own[:, size:], self.after[times.stop - 1]
            P[:] = rows[:, INCOMING]
            carried = P @ state
            # Only the lower triangle is right, and only that is read.
            matrix = rows[:, SAME] @ w[:, 0].T
            if times.stop - times.start > 1:
                np.copyto(matrix, P @ rows[:, OUTGOING].T, where=time[:, None] > time)
            matrix -= P @ carried[:, :size].T
            root, log_determinant = whitener(matrix)
            np.subtract(rows[:, OUTGOING:].reshape(carried.shape), carried, out=carried)
            carried *= fade
            found.append(Block(times, gaps, fade, P, root, np.matmul(root, carried, out=gain)))
            self._advance(found[-1], state, state, spare)
            total += log_determinant
        return found, kept[:, size:], total

    def _advance(self, block: Block, state: Array, result: Array, spare: Array) -> None:
        np.multiply(state, block.fade, out=result)
        result *= block.fade[: self.size, None]
        result += np.matmul(block.gain[:, : self.size].T, block.gain, out=spare)

    def blocks(self, segment: int) -> list[Block]:
        """Those of a segment."""
        return self._kept[segment] or self._factorise(segment, *self._states[[segment, segment]])[0]

    def room_for_states(self) -> Array:
        """An array that serves `states` for any segment."""
        return np.empty((len(self.segments[0]) + 1, *self._states[0].shape))

    def states(self, segment: int, found: list[Block], room: Array) -> Array:
        """The state before each of a segment's blocks."""
        room[0] = self._states[segment]
        for index, block in enumerate(found[:-1]):
            self._advance(block, room[index], room[index + 1], room[-1])
        return room[: len(found)]

    def _in_order(self, order: int) -> Iterator[Block]:
        for segment in range(len(self.segments))[::order]:
            yield from self.blocks(segment)[::order]

    def whiten(self, columns: Array) -> Array:
        """Overwrite columns (m, c) with ``L⁻¹ columns``, where ``L L' = M``. Returns ``X' M⁻¹ columns`` (q, c)."""
        size, carried = self.size, np.zeros((self._states[0].shape[1], columns.shape[1]))
        for block in self._in_order(1):
            white = np.matmul(
                block.root, columns[block.gaps] - block.P @ carried[:size], out=columns[block.gaps]
            )
            carried *= block.fade[:, None]
            carried += block.gain.T @ white
        return carried[size:]

    def unwhiten(self, white: Array, effects: Array) -> None:
        """Overwrite ``white = L⁻¹ columns`` with ``M⁻¹ (columns - X effects)``."""
        size, carried = self.size, np.concatenate([np.zeros((self.size, white.shape[1])), effects])
        for block in self._in_order(-1):
            solved = np.matmul(block.root.T, white[block.gaps] - block.gain @ carried, out=white[block.gaps])
            carried *= block.fade[:, None]
            carried[:size] += block.P.T @ solved
