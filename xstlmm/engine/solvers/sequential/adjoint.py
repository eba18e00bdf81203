"""Reverse-mode differentiation of the sweep, at a small multiple of its own cost. The derivation is our own.

In the notation of `sweep`, the function is ``ln|M| - tr(Ψ X' M⁻¹ X)`` with Ψ held fixed. If Ψ is the effects'
posterior covariance, its derivatives are those of ``ln|Σ|`` through M and X. The blocks are visited from last
to first, carrying the derivative by the state, and the result is passed on to the generators d, p and q and to
the gaps' rows w. Many intermediate derivatives are held halved, because M is symmetric.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.sweep import EFFECTS, INCOMING, OUTGOING, Sweep, TimeBlock, signed


class Derivatives(NamedTuple):
    """The derivatives by `GapIndex.vectors`, by the modes' d, p and q (J, T), and by the solved profiles (r, J, T)."""

    vectors: Array
    d: Array
    p: Array
    q: Array
    solved: Array


def _step_back(block: TimeBlock, state: Array, by_state: Array, spare: Array, by_rows: Array) -> Array:
    """Reverse one block of g gaps. Returns the derivative (g, g) by its diagonal block of M.

    Parameters
    ----------
    block, state
        The block, and the state (J, J + q) before it.
    by_state : (J + q, J + q) array
        The derivative by the symmetric matrix whose first J rows are the state and whose last block is ``X' M⁻¹ X``.
        It is moved from after the block to before it, in place. Its lower left block is not kept.
    spare : (J, J + q) array
        Work space.
    by_rows : (g, 2J + q) array
        Receives half the derivatives by ``[-P, Q, X]``.
    """
    size, P = len(state), block.P
    root = signed(block.signs, block.root)
    top, solved = by_state[:size], root.T @ block.gain
    by_right = np.empty(solved.shape)
    by_outgoing = by_right[:, :size]
    np.matmul(solved, top.T, out=by_outgoing)
    np.matmul(solved, by_state[:, size:], out=by_right[:, size:])
    by_matrix = root.T.dot(block.root)
    by_matrix -= by_right.dot(solved.T)
    if block.rescale is not None:
        by_right *= block.rescale
        top *= block.rescale
        top *= block.rescale[:size, None]
    by_rows[:, size:] = by_right
    through = by_matrix @ P
    by_outgoing += through
    np.matmul(by_right, state.T, out=by_rows[:, :size])
    through *= 0.5
    by_outgoing -= through
    top -= np.matmul(P.T, by_right, out=spare)
    top[:, :size] -= spare[:, :size].T
    return by_matrix


def _pooling(index: Array, count: int) -> csc_array:
    """The sparse matrix (count, len(index)) that adds up the rows with the same index."""
    return csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (count, len(index)))


def _through_segment(sweep: Sweep, segment: int, by_state: Array, room: Array) -> tuple[Array, Array, Array]:
    """Reverse a segment. Returns the derivatives by each gap's w (halved), d and generators (halved)."""
    whole, found = sweep.gaps.during(sweep.segment_times(segment)), sweep.blocks(segment)
    w, d, generators = sweep.rows(whole)
    Q = w * generators[:, OUTGOING]
    flat = np.empty((len(w), sweep.size + sweep.width))
    # What comes from pairs of gaps in one block: at different times, and at the same time.
    within, same = np.zeros(generators[:, :2].shape), np.empty(w.shape)
    for block, state in zip(found[::-1], sweep.states(segment, found, room)[::-1], strict=True):
        own = slice(block.gaps.start - whole.start, block.gaps.stop - whole.start)
        by_matrix = _step_back(block, state, by_state, room[0], flat[own])
        if block.earlier is not None:
            lower = by_matrix * block.earlier
            np.matmul(lower, Q[own], out=within[own, INCOMING])
            np.matmul(lower.T, block.P, out=within[own, OUTGOING])
            by_matrix -= lower
            by_matrix -= lower.T
        by_matrix.dot(w[own], same[own])
    by_rows = flat.reshape(generators.shape)
    np.subtract(within[:, INCOMING], by_rows[:, INCOMING], out=by_rows[:, INCOMING])
    by_rows[:, OUTGOING] += within[:, OUTGOING]
    by_w = np.einsum("gkj,gkj->gj", by_rows, generators)
    by_w += np.multiply(d, same, out=d)
    by_rows *= w[:, None]
    return by_w, np.multiply(same, w, out=same), flat


def adjoint(sweep: Sweep, posterior: Array) -> Derivatives:
    """Run the whole sweep in reverse, for the effects' ``posterior`` covariance Ψ (q, q)."""
    size, room = sweep.size, sweep.room_for_states()
    by_state, by_vectors = np.zeros((sweep.width, sweep.width)), np.zeros(sweep.gaps.vectors.shape)
    by_state[size:, size:] = -posterior
    by_d, by_generators = np.empty(sweep.d.shape), np.empty(sweep.generators.shape)
    for segment in reversed(range(len(sweep.segments))):
        by_w, by_own_d, by_own_generators = _through_segment(sweep, segment, by_state, room)
        times = sweep.segment_times(segment)
        gaps = sweep.gaps.during(times)
        by_vectors += _pooling(sweep.gaps.station[gaps], len(by_vectors)) @ by_w
        by_time = _pooling(sweep.gaps.time[gaps] - times.start, times.stop - times.start)
        by_d[times] = by_time @ by_own_d
        np.multiply(
            (by_time @ by_own_generators).reshape(by_generators[times].shape), 2, out=by_generators[times]
        )
    by_p, by_q = (
        by_generators[:, INCOMING] * sweep.scaling.before,
        by_generators[:, OUTGOING] / sweep.scaling.after,
    )
    by_solved = by_generators[:, EFFECTS].transpose(1, 2, 0).copy()
    return Derivatives(2 * by_vectors, by_d.T.copy(), by_p.T.copy(), by_q.T.copy(), by_solved)
