"""The Cholesky factor of the gaps' block M of the full grid's precision, from one sweep over time.

A gap at time t has the row w of its station in the modes, so ``M[g, h] = Σ_j w_gj w_hj V_j⁻¹[t_g, t_h]``. Runs of
times are taken as blocks, and the products of a are folded into ``P = w p a⋯`` and ``Q = w q / a⋯``. All that earlier
gaps say about later ones then passes through a *state* of J rows. Its first J columns serve M itself; the others carry
the q effects, whose columns of the precision at the gaps are X. For each block:

    root' root = (M_block - P state P')⁻¹,    gain = root ([Q, X] - P state),    state ← state + gain[:, :J]' gain.

Values at thin times make M indefinite. A block with any has ``signs``, which stand between the two factors of each
of these products.

Before the products of a can overflow, they start afresh. The block before that has a ``fade``, J factors and q ones,
which multiplies the columns of its gain, and the rows and columns of the state.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import isqrt
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import SingularCovarianceError, cholesky, invert_lower, signed_whitener
from xstlmm.engine.solvers.sequential.gaps import GapIndex
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.scaling import Scaling


def signed(signs: Array | None, rows: Array) -> Array:
    """Rows times their signs (g, 1), if they have any."""
    return rows if signs is None else signs * rows


class TimeBlock(NamedTuple):
    """A run of times, its gaps among all, and its factors. ``earlier`` says which of two gaps' times is the earlier,
    unless all have one time. The ``state`` before it is kept if the modes are few."""

    times: slice
    gaps: slice
    earlier: Array | None
    rescale: Array | None
    P: Array
    root: Array
    gain: Array
    signs: Array | None
    state: Array | None


INCOMING, OUTGOING, EFFECTS = 0, 1, slice(2, None)
"""What a gap's w is multiplied by to give P, Q and X."""
FEW_MODES = 80
"""Up to so many, a state takes about the memory of a block, and keeping it beats making it again."""


class Sweep:
    """Runs once. Blocks are kept as far as ``memory`` allows; the rest are redone from their segment's first state.

    ``solved`` (r, J, T) is ``V⁻¹u`` for each of the effects' profiles u. ``precision`` is the largest of a value at
    a thin time, given the full grid and the earlier such values.
    """

    def __init__(self, modes: Modes, gaps: GapIndex, solved: Array, memory: float) -> None:
        self.modes, self.gaps, self.size = modes, gaps, len(modes.rates)
        effects = len(solved) * self.size
        self.width = self.size + effects

        self.scaling = scaling = Scaling(modes.a, gaps.first)
        self._rescales = {
            time: np.append(rescale, np.ones(effects)) for time, rescale in scaling.rescales.items()
        }
        self.segments = [
            scaling.blocks[part] for part in blocks(len(scaling.blocks), isqrt(len(scaling.blocks)) + 1)
        ]

        self.d = modes.d.T.copy()
        self.generators = np.empty((len(self.d), 2 + len(solved), self.size))
        np.multiply(modes.p.T, scaling.before, out=self.generators[:, INCOMING])
        np.divide(modes.q.T, scaling.after, out=self.generators[:, OUTGOING])
        self.generators[:, EFFECTS] = solved.transpose(2, 0, 1)

        self.log_determinant, self.precision, self.explained = 0.0, 0.0, np.zeros((effects, effects))
        self._states = np.empty((len(self.segments), self.size, self.width))
        self._kept: list[list[TimeBlock] | None] = []
        self.signs = np.ones((len(gaps), 1)) if len(modes.sparse) else None
        state, spare = np.zeros((2, self.size, self.width))
        for index in range(len(self.segments)):
            self._states[index] = state
            found, gains, pivots = self._factorise(index, state, spare)
            self.log_determinant -= 2 * float(np.log(pivots).sum())
            signs = None if self.signs is None else self.signs[gaps.during(self.span(index))]
            self.explained += gains[:, self.size :].T @ signed(signs, gains[:, self.size :])
            if signs is not None:
                self.precision = (pivots[signs[:, 0] < 0] ** 2).max(initial=self.precision)
            memory -= gains.nbytes + sum(block.P.nbytes + block.root.nbytes for block in found)
            memory -= (self.size <= FEW_MODES) * len(found) * state.nbytes
            self._kept.append(found if memory > 0 else None)

    def span(self, segment: int) -> slice:
        """The times of a segment."""
        return slice(self.segments[segment][0].start, self.segments[segment][-1].stop)

    def rows(self, gaps: slice) -> tuple[Array, Array, Array]:
        """These gaps' w (g, J), and the d (g, J) and the factors (g, 2 + r, J) of their times."""
        w, time = self.gaps.vectors.take(self.gaps.station[gaps], axis=0), self.gaps.time[gaps]
        return w, self.d.take(time, axis=0), self.generators.take(time, axis=0)

    def _factorise(self, segment: int, state: Array, spare: Array) -> tuple[list[TimeBlock], Array, Array]:
        """A segment's blocks, and their gains and pivots together. The state moves to its end."""
        whole, size = self.gaps.during(self.span(segment)), self.size
        w, weighted, rows = self.rows(whole)
        weighted *= w
        rows *= w[:, None]
        rows = rows.reshape(len(w), size + self.width)
        found, pivots = [], np.empty(len(w))
        for times in self.segments[segment]:
            gaps, rescale = self.gaps.during(times), self._rescales.get(times.stop)
            own, time = slice(gaps.start - whole.start, gaps.stop - whole.start), self.gaps.time[gaps]
            P, gain = rows[own, :size], rows[own, size:]
            carried = P @ state
            # Only the lower triangle is right, and only that is read.
            matrix = weighted[own].dot(w[own].T)
            earlier = None
            if len(time) and time[0] < time[-1]:
                earlier = time[:, None] > time
                np.copyto(matrix, P @ gain[:, :size].T, where=earlier)
            matrix -= P @ carried[:, :size].T
            root, signs = self._root(matrix, gaps, earlier, pivots[own])
            np.subtract(gain, carried, out=carried)
            if rescale is not None:
                carried *= rescale
            np.matmul(root, carried, out=gain)
            before = state.copy() if size <= FEW_MODES else None
            found.append(TimeBlock(times, gaps, earlier, rescale, P, root, gain, signs, before))
            self._advance(found[-1], state, state, spare)
        if not (np.isfinite(pivots) & (pivots > 0)).all():
            raise SingularCovarianceError
        return found, rows[:, size:], pivots

    def _root(
        self, matrix: Array, gaps: slice, earlier: Array | None, pivots: Array
    ) -> tuple[Array, Array | None]:
        """A block's root and signs. The rows of the gaps proper come first. The ``pivots`` are filled in."""
        if self.signs is None or not (count := int(np.count_nonzero(added := self.gaps.added[gaps]))):
            root = invert_lower(cholesky(matrix))
            pivots[:] = root.diagonal()
            return root, None
        order = added.argsort(kind="stable")
        if earlier is not None:
            matrix = np.where(earlier.T, matrix.T, matrix).take(order, axis=0).take(order, axis=1)
        root = signed_whitener(matrix, len(order) - count)
        pivots[:], self.signs[gaps.stop - count : gaps.stop] = root.diagonal(), -1
        return root.take(order.argsort(), axis=1), self.signs[gaps]

    def _advance(self, block: TimeBlock, state: Array, result: Array, spare: Array) -> None:
        if block.rescale is not None:
            state = np.multiply(state, block.rescale, out=result)
            state *= block.rescale[: self.size, None]
        np.matmul(signed(block.signs, block.gain[:, : self.size]).T, block.gain, out=spare)
        np.add(state, spare, out=result)

    def blocks(self, segment: int) -> list[TimeBlock]:
        """Those of a segment."""
        return self._kept[segment] or self._factorise(segment, *self._states[[segment, segment]])[0]

    def room_for_states(self) -> Array:
        """An array that serves `states` for any segment."""
        return np.empty((len(self.segments[0]), self.size, self.width))

    def states(self, segment: int, found: list[TimeBlock], room: Array) -> list[Array]:
        """The state before each of a segment's blocks."""
        if kept := [block.state for block in found if block.state is not None]:
            return kept
        states = [self._states[segment], *room[1 : len(found)]]
        for block, (state, following) in zip(found, pairwise(states), strict=False):
            self._advance(block, state, following, room[0])
        return states

    def _in_order(self, order: int) -> Iterator[TimeBlock]:
        for segment in range(len(self.segments))[::order]:
            yield from self.blocks(segment)[::order]

    def forward_substitute(self, columns: Array) -> Array:
        """Overwrite columns (m, c) with ``L⁻¹ columns``, for ``L signs L' = M``. Returns ``X' M⁻¹ columns`` (q, c)."""
        carried = np.zeros((self.width, columns.shape[1]))
        signal = carried[: self.size]
        for _, gaps, _, rescale, P, root, gain, signs, _ in self._in_order(1):
            own = columns[gaps]
            root.dot(own - P @ signal, own)
            if rescale is not None:
                carried *= rescale[:, None]
            carried += gain.T @ signed(signs, own)
        return carried[self.size :]

    def back_substitute(self, white: Array, effects: Array) -> None:
        """Overwrite ``white = L⁻¹ columns`` with ``M⁻¹ (columns - X effects)``."""
        carried = np.concatenate([np.zeros((self.size, white.shape[1])), effects])
        signal = carried[: self.size]
        for _, gaps, _, rescale, P, root, gain, signs, _ in self._in_order(-1):
            own = white[gaps]
            root.T.dot(signed(signs, own - gain @ carried), own)
            if rescale is not None:
                carried *= rescale[:, None]
            signal += P.T @ own
