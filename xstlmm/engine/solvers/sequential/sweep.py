"""The Cholesky factor L of M, the gaps' block of the full grid's precision, from one forward sweep over time.

Gap g has the time t_g and the row w_g (see `gaps`), and ``M[g, h] = Σ_j w_gj w_hj V_j⁻¹[t_g, t_h]``. By the
product form of V⁻¹ in `modes`, M is block semiseparable of rank J. With the cumulative products of `scaling`,

    M[g, h] = P_g Q_h'  for t_g > t_h,    P_g = w_g p[t_g] before[t_g],    Q_h = w_h q[t_h] / after[t_h],

where products of rows are elementwise. X (m, q) is the full grid's precision between the gaps and the columns
of Z. Everything that earlier gaps contribute to later ones passes through a state (J, J + q), which starts at
zero. For each block b of consecutive gaps:

    L_bb L_bb' = M_bb - P_b state[:, :J] P_b'          root = L_bb⁻¹
    gain_b = root ([Q_b, X_b] - P_b state)
    state ← state + gain_b[:, :J]' gain_b

Below the diagonal, ``L_cb = P_c gain_b[:, :J]'``, which is never formed. The last q columns of the gains are
``L⁻¹X``. The cost is O(m J (J + q) + m q²). Foreman-Mackey, Agol, Ambikasaran and Angus (2017) factorise a
semiseparable covariance by a recursion of this kind; applying it to the gaps of a precision matrix is our own.

With sparse times M is indefinite, and is factorised as ``L diag(signs) L'``. The sign is -1 for each observed
cell of a sparse time, and the signs stand between the two factors of each product above. The last block of a
run has a ``rescale`` vector (J + q,), which multiplies the columns of its gain, and the rows and columns of the
state.

To save memory the blocks are grouped in *segments*, which can be recomputed from a checkpoint of the state.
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
    """The rows times their signs (g, 1), if there are any."""
    return rows if signs is None else signs * rows


class TimeBlock(NamedTuple):
    """One block of g gaps, with the module's ``P`` (g, J), ``root`` (g, g), ``gain`` (g, J + q) and ``signs`` (g, 1).

    ``earlier[g, h]`` is true if gap h is at an earlier time than gap g; it is None if all share one time.
    ``state`` is the state before the block, and is kept only if the modes are few.
    """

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
"""Positions among a time's generators: the vectors that multiply a gap's w to give its rows of P, Q and X."""
FEW_MODES = 80
"""Up to this many modes a state is no larger than a block, so it is stored and not recomputed."""


class Sweep:
    """The factorisation, which the constructor computes.

    Parameters
    ----------
    modes, gaps
        The filtered modes, and the list of gaps.
    solved : (r, J, T) array
        ``V⁻¹u`` for each profile u, as `Modes.solve` gives it.
    memory : float
        The bytes for storing blocks. Segments beyond that are recomputed when they are needed.

    Attributes
    ----------
    log_determinant : float
        ``ln|det M|``.
    explained : (q, q) array
        ``X' M⁻¹ X``.
    generators : (T, 2 + r, J) array
        For each time: ``p before``, ``q / after`` and the solved profiles.
    precision : float
        The largest conditional precision of a value at a sparse time, for the test of singularity.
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
            signs = None if self.signs is None else self.signs[gaps.during(self.segment_times(index))]
            self.explained += gains[:, self.size :].T @ signed(signs, gains[:, self.size :])
            if signs is not None:
                self.precision = (pivots[signs[:, 0] < 0] ** 2).max(initial=self.precision)
            memory -= gains.nbytes + sum(block.P.nbytes + block.root.nbytes for block in found)
            memory -= (self.size <= FEW_MODES) * len(found) * state.nbytes
            self._kept.append(found if memory > 0 else None)

    def segment_times(self, segment: int) -> slice:
        """The times of a segment."""
        return slice(self.segments[segment][0].start, self.segments[segment][-1].stop)

    def rows(self, gaps: slice) -> tuple[Array, Array, Array]:
        """These gaps' w (g, J), and the d (g, J) and the generators (g, 2 + r, J) of their times."""
        w, time = self.gaps.vectors.take(self.gaps.station[gaps], axis=0), self.gaps.time[gaps]
        return w, self.d.take(time, axis=0), self.generators.take(time, axis=0)

    def _factorise(self, segment: int, state: Array, spare: Array) -> tuple[list[TimeBlock], Array, Array]:
        """A segment's blocks, their stacked gains, and the diagonals of their roots. ``state`` is advanced in place."""
        whole, size = self.gaps.during(self.segment_times(segment)), self.size
        w, weighted, rows = self.rows(whole)
        weighted *= w
        rows *= w[:, None]
        rows = rows.reshape(len(w), size + self.width)
        found, pivots = [], np.empty(len(w))
        for times in self.segments[segment]:
            gaps, rescale = self.gaps.during(times), self._rescales.get(times.stop)
            own, time = slice(gaps.start - whole.start, gaps.stop - whole.start), self.gaps.time[gaps]
            P, gain = rows[own, :size], rows[own, size:]
            propagated = P @ state
            # Only the lower triangle is right, and only that is read.
            matrix = weighted[own].dot(w[own].T)
            earlier = None
            if len(time) and time[0] < time[-1]:
                earlier = time[:, None] > time
                np.copyto(matrix, P @ gain[:, :size].T, where=earlier)
            matrix -= P @ propagated[:, :size].T
            root, signs = self._root(matrix, gaps, earlier, pivots[own])
            np.subtract(gain, propagated, out=propagated)
            if rescale is not None:
                propagated *= rescale
            np.matmul(root, propagated, out=gain)
            before = state.copy() if size <= FEW_MODES else None
            found.append(TimeBlock(times, gaps, earlier, rescale, P, root, gain, signs, before))
            self._advance(found[-1], state, state, spare)
        if not (np.isfinite(pivots) & (pivots > 0)).all():
            raise SingularCovarianceError
        return found, rows[:, size:], pivots

    def _root(
        self, matrix: Array, gaps: slice, earlier: Array | None, pivots: Array
    ) -> tuple[Array, Array | None]:
        """A block's root and signs, with the true gaps eliminated first. Writes the root's diagonal into ``pivots``."""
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
        """Write the state after a block into ``result``. ``spare`` is work space."""
        if block.rescale is not None:
            state = np.multiply(state, block.rescale, out=result)
            state *= block.rescale[: self.size, None]
        np.matmul(signed(block.signs, block.gain[:, : self.size]).T, block.gain, out=spare)
        np.add(state, spare, out=result)

    def blocks(self, segment: int) -> list[TimeBlock]:
        """The blocks of a segment, from storage or recomputed."""
        return self._kept[segment] or self._factorise(segment, *self._states[[segment, segment]])[0]

    def room_for_states(self) -> Array:
        """Work space for `states`, large enough for any segment."""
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
        """All blocks, forwards (1) or backwards (-1)."""
        for segment in range(len(self.segments))[::order]:
            yield from self.blocks(segment)[::order]

    def forward_substitute(self, columns: Array) -> Array:
        """Overwrite columns (m, c) with ``L⁻¹ columns``. Returns ``X' M⁻¹ columns`` (q, c)."""
        propagated = np.zeros((self.width, columns.shape[1]))
        signal = propagated[: self.size]
        for _, gaps, _, rescale, P, root, gain, signs, _ in self._in_order(1):
            own = columns[gaps]
            root.dot(own - P @ signal, own)
            if rescale is not None:
                propagated *= rescale[:, None]
            propagated += gain.T @ signed(signs, own)
        return propagated[self.size :]

    def back_substitute(self, white: Array, effects: Array) -> None:
        """Overwrite ``white = L⁻¹ columns`` (m, c) with ``M⁻¹ (columns - X effects)``, for effects (q, c)."""
        propagated = np.concatenate([np.zeros((self.size, white.shape[1])), effects])
        signal = propagated[: self.size]
        for _, gaps, _, rescale, P, root, gain, signs, _ in self._in_order(-1):
            own = white[gaps]
            root.T.dot(signed(signs, own - gain @ propagated), own)
            if rescale is not None:
                propagated *= rescale[:, None]
            signal += P.T @ own
