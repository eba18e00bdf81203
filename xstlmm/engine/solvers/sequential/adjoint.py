"""The sweep in reverse: the derivatives of ``ln|M| + tr(Ψ (-X' M⁻¹ X))`` by all that M and X are made of.

With Ψ the effects' posterior covariance, these are the derivatives of the log determinant of gaps and effects together.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.sweep import EFFECTS, INCOMING, OUTGOING, SAME, Block, Sweep


class Derivatives(NamedTuple):
    """By the stations' rows (J, J); by the modes' d, p and q (J, T); and by the solved profiles (r, J, T)."""

    vectors: Array
    d: Array
    p: Array
    q: Array
    solved: Array


def _step_back(
    block: Block, state: Array, by_state: Array, spread: Array, spare: Array, by_rows: Array
) -> Array:
    """Move the derivative by the state to before a block, and fill in those by the block's P, Q and X.

    Returns twice the derivative by its matrix, which is the covariance of its gaps given the data. ``spread`` is 2Ψ.
    The state's first J columns are symmetric, and ``by_state`` holds twice the derivative by these.
    """
    size, P, solved = len(state), block.P, block.root.T @ block.gain
    by_right = solved[:, :size] @ by_state
    by_right[:, :size] += solved[:, size:] @ by_state[:, size:].T
    by_right[:, size:] -= solved[:, size:] @ spread
    by_matrix = block.root.T @ block.root - 0.5 * (by_right @ solved.T)
    by_matrix = by_matrix + by_matrix.T
    by_right *= block.fade
    by_rows[:, OUTGOING:] = by_right.reshape(by_rows[:, OUTGOING:].shape)
    through = by_matrix @ P
    by_right[:, :size] += through
    np.negative(by_right @ state.T, out=by_rows[:, INCOMING])
    through *= 0.5
    by_right[:, :size] -= through
    by_state *= block.fade
    by_state *= block.fade[:size, None]
    by_state -= np.matmul(P.T, by_right, out=spare)
    by_state[:, :size] -= spare[:, :size].T
    return by_matrix


def adjoint(sweep: Sweep, spread: Array) -> Derivatives:
    """``spread`` (q, q) is Ψ."""
    room, spread, by_factors = sweep.room_for_states(), 2 * spread, np.empty(sweep.factors.shape)
    by_state, spare = np.zeros((2, *room.shape[1:]))
    spans = [sweep.gaps(sweep.span(segment)) for segment in range(len(sweep.segments))]
    by_vectors, by_w = (
        np.zeros((sweep.size,) * 2),
        np.empty((max(s.stop - s.start for s in spans), sweep.size)),
    )
    for segment, whole in reversed(list(enumerate(spans))):
        found = sweep.blocks(segment)
        for block, state in zip(found[::-1], sweep.states(segment, found, room)[::-1], strict=True):
            (w, factors), time, times = sweep.rows(block.gaps), sweep.time[block.gaps], block.times
            by_rows = np.empty(factors.shape)
            by_matrix = _step_back(block, state, by_state, spread, spare, by_rows)
            if times.stop - times.start > 1:
                lower = by_matrix * (time[:, None] > time)
                by_rows[:, INCOMING] += lower @ (w[:, 0] * factors[:, OUTGOING])
                by_rows[:, OUTGOING] += lower.T @ block.P
                by_matrix *= time[:, None] == time
            np.matmul(by_matrix, w[:, 0], out=by_rows[:, SAME])
            np.einsum("gkj,gkj->gj", by_rows, factors, out=by_w[block.gaps.start - whole.start :][: len(w)])
            by_rows *= w
            members, flat = (np.arange(times.start, times.stop)[:, None] == time) * 1.0, by_factors[0].size
            np.matmul(members, by_rows.reshape(len(w), flat), out=by_factors[times].reshape(-1, flat))
        count = whole.stop - whole.start
        stations = csc_array(
            (np.ones(count), sweep.station[whole], np.arange(count + 1)), (sweep.size, count)
        )
        by_vectors += stations @ by_w[:count]
    by_modes = (
        by_factors[:, SAME] / 2,
        by_factors[:, INCOMING] * sweep.before,
        by_factors[:, OUTGOING] / sweep.after,
    )
    by_d, by_p, by_q = (part.T.copy() for part in by_modes)
    return Derivatives(by_vectors, by_d, by_p, by_q, by_factors[:, EFFECTS].transpose(1, 2, 0).copy())
