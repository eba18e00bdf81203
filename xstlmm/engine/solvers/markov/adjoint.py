"""The derivatives of ``ln|Σ|``, gathered along the backward pass.

A spatial matrix acts through the noise of each move, and through the prior. With ``P = P∞ - M Δ M'``, a time
parameter acts through ``-2 tr(dM' Ω M Δ)``. Δ is a decayed sum of the earlier ``update' update``, so the decayed sum
of ``dM' Ω M`` is carried back to meet them, and no P is stored.
"""

from collections.abc import Collection

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.matrix import Sensitivity
from xstlmm.engine.covariance.terms import Slot
from xstlmm.engine.solvers.markov.recursions import Filter
from xstlmm.engine.solvers.markov.state import State


def _weigh(small: Array, runs: Array) -> Array:
    """``Σ_ab small[a, b] runs[a, :, b, :]``."""
    return small[0, 0] * runs[0, :, 0] if len(small) == 1 else np.einsum("ab,aibj->ij", small, runs)


def _zeros(state: State) -> dict[Slot, Array]:
    return {part.slot: np.zeros_like(part.spatial) for part in state.parts} | {
        Slot.FRESH: np.zeros((state.stations,) * 2)
    }


def _hand_over(totals: dict[Slot, Array], state: State, found: Sensitivity) -> None:
    """Add the totals over a state's stations to those over all stations."""
    for slot, total in totals.items():
        if slot is Slot.COMMON:
            found.spatial[slot] += total / found.spatial[slot].size
        else:
            found.spatial[slot][np.ix_(state.active, state.active)] += total


def adjoint(filtered: Filter, names: Collection[str]) -> Sensitivity:
    """By each spatial matrix, and by the named parameters of the correlations in time."""
    state, totals = filtered.last_state, _zeros(filtered.last_state)
    found = Sensitivity({slot: np.zeros((filtered.state.stations,) * 2) for slot in totals})
    carried = {
        part.slot: {
            name: np.zeros((part.model.order * part.width, state.size))
            for name in part.model.slopes
            if name in names
        }
        for part in state.moving
    }
    for step, _, precision, _, information in filtered.backward():
        totals[Slot.FRESH][step.local] += precision
        for part, transition, noise in step.move.steps:
            totals[part.slot] += _weigh(noise, part.runs(information))
            for name, total in carried[part.slot].items():
                found.add(name, -2 * np.vdot(step.update[:, part.span] @ total, step.update))
                change = information[part.span].copy()
                part.mix_rows(step.move.lag * part.model.slopes[name].T, change)
                total += change
                part.mix_rows(transition.T, total)
                step.move.columns(total, back=True)
        if shrinking := step.shrinking:
            _hand_over(totals, step.state, found)
            totals = _zeros(shrinking.wide)
            for part in shrinking.wide.moving:
                rows, count = shrinking.by_slot[part.slot], part.model.order * part.width
                carried[part.slot] = {
                    name: shrinking.widen(total, rows, count) for name, total in carried[part.slot].items()
                }
    for part in filtered.state.parts:
        totals[part.slot] += _weigh(part.model.stationary, part.runs(information))
    _hand_over(totals, filtered.state, found)
    return found
