"""The sweep in reverse: the derivatives of ``ln|M| + tr(Ψ (-X' M⁻¹ X))`` by all that M and X are made of.

With Ψ the effects' posterior covariance, these are the derivatives of the log determinant of gaps and effects together.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.sweep import Sweep


class Derivatives(NamedTuple):
    """By the stations' rows (J, J); by the modes' d, p and q (J, T); and by the solved profiles (r, S, T)."""

    vectors: Array
    d: Array
    p: Array
    q: Array
    solved: Array


def _pooling(index: Array, count: int) -> csc_array:
    """The matrix that adds up the rows with equal index."""
    return csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (count, len(index)))


def adjoint(sweep: Sweep, spread: Array) -> Derivatives:
    """``spread`` (q, q) is Ψ."""
    size, (_, count, stations), room = sweep.size, sweep.solved.shape, sweep.room_for_states()
    by_vectors, by_solved = np.zeros((size, size)), np.empty_like(sweep.solved)
    spread = 2 * spread
    by_d, by_p, by_q = np.empty((3, *sweep.d.shape))
    # The first J columns of `by_state` are kept as twice their symmetric part.
    by_state, spare = np.zeros((2, *room.shape[1:]))
    for segment in reversed(range(len(sweep.segments))):
        span, found = sweep.span(segment), sweep.blocks(segment)
        whole = sweep.gaps(span)
        (w, _, Q), time = sweep.rows(whole), sweep.time[whole]
        by_P, by_Q, by_wd = np.zeros((3, *w.shape))
        by_X = np.empty((len(w), count * stations))
        for block, state in zip(found[::-1], sweep.states(segment, found, room)[::-1], strict=True):
            own, P = slice(block.gaps.start - whole.start, block.gaps.stop - whole.start), block.P
            solved = block.root.T @ block.gain
            by_right = solved[:, :size] @ by_state
            by_right[:, :size] += solved[:, size:] @ by_state[:, size:].T
            by_right[:, size:] -= solved[:, size:] @ spread
            # This becomes twice the covariance of the block's gaps given the data.
            by_matrix = by_right @ solved.T
            by_matrix = 2 * (block.root.T @ block.root) - (by_matrix + by_matrix.T) / 2
            by_right *= block.fade
            by_Q[own], by_X[own] = by_right[:, :size], by_right[:, size:]
            through = by_matrix @ P
            by_right[:, :size] += through
            by_P[own] = -by_right @ state.T
            by_right[:, :size] -= through / 2
            by_state *= block.fade
            by_state *= block.fade[:size, None]
            np.matmul(P.T, by_right, out=spare)
            by_state -= spare
            by_state[:, :size] -= spare[:, :size].T
            if block.times.stop - block.times.start > 1:
                lower = by_matrix * (time[own, None] > time[own])
                by_P[own] += lower @ Q[own]
                by_Q[own] += lower.T @ P
                by_matrix -= lower + lower.T
            np.matmul(by_matrix, w[own], out=by_wd[own])

        by_time = _pooling(time - span.start, span.stop - span.start)
        by_d[span], by_p[span], by_q[span] = (by_time @ (part * w) for part in (by_wd, by_P, by_Q))
        by_effects = by_X.reshape(len(w), count, stations)
        weighted = (by_effects * w[:, None, :stations]).reshape(by_X.shape)
        by_solved[span] = (by_time @ weighted).reshape(by_solved[span].shape)
        by_w = by_wd * sweep.d[time] + by_P * sweep.incoming[time] + by_Q * sweep.outgoing[time]
        by_w[:, :stations] += (by_effects * sweep.solved[time]).sum(axis=1)
        by_vectors += _pooling(sweep.station[whole], size) @ by_w
    by_d, by_p, by_q = (part.T.copy() for part in (by_d / 2, by_p * sweep.before, by_q / sweep.after))
    return Derivatives(by_vectors, by_d, by_p, by_q, by_solved.transpose(1, 2, 0).copy())
