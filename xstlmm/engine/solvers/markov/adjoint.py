"""The derivatives of ``ln|Σ|``, gathered along the backward pass.

A spatial matrix acts through the noise of each move, and through the prior. With ``P = P∞ - M Δ M'``, a time
parameter acts through ``-2 tr(dM' Ω M Δ)``. Δ is a decayed sum of the earlier ``update' update``, so the decayed sum
of ``dM' Ω M`` is carried back to meet them, and no P is stored.
"""

from collections.abc import Collection

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import WHITE, Correlation
from xstlmm.engine.covariance.matrix import Sensitivity
from xstlmm.engine.solvers.markov.recursions import Filter
from xstlmm.engine.solvers.markov.state import State


def _weigh(small: Array, runs: Array) -> Array:
    """``Σ_ab small[a, b] runs[a, :, b, :]``."""
    return small[0, 0] * runs[0, :, 0] if len(small) == 1 else np.einsum("ab,aibj->ij", small, runs)


def _zeros(state: State) -> dict[Correlation, Array]:
    by_white = np.zeros((state.stations,) * 2)
    return {WHITE: by_white, **{part.component: np.zeros_like(part.spatial) for part in state.parts}}


def _add_totals(totals: dict[Correlation, Array], state: State, found: Sensitivity) -> None:
    """Add the totals over a state's stations to those over all stations."""
    shared = {part.component for part in state.parts if part.shared}
    for component, total in totals.items():
        if component in shared:
            found.spatial[component] += total / found.spatial[component].size
        else:
            found.spatial[component][np.ix_(state.active, state.active)] += total


def adjoint(filtered: Filter, names: Collection[str]) -> Sensitivity:
    """By each spatial matrix, and by the named parameters of the correlations in time."""
    state, totals = filtered.last_state, _zeros(filtered.last_state)
    found = Sensitivity({component: np.zeros((filtered.state.stations,) * 2) for component in totals})
    carried = {}
    for part in state.moving:
        shape = part.model.order * part.width, state.size
        carried[part.component] = {name: np.zeros(shape) for name in part.model.slopes if name in names}
    for step, _, precision, _, information in filtered.backward():
        totals[WHITE][step.local] += precision
        for part, matrix, noise in step.transition.steps:
            totals[part.component] += _weigh(noise, part.diagonal_block(information))
            for name, total in carried[part.component].items():
                found.add(name, -2 * np.vdot(step.update[:, part.span] @ total, step.update))
                total += part.kronecker(
                    step.transition.lag * part.model.slopes[name].T, information[part.span]
                )
                part.kronecker_in_place(matrix.T, total)
                step.transition.columns(total, back=True)
        if reduction := step.reduction:
            _add_totals(totals, step.state, found)
            totals = _zeros(reduction.wide)
            for part in reduction.wide.moving:
                rows, count = reduction.by_component[part.component], part.model.order * part.width
                carried[part.component] = {
                    name: reduction.widen(total, rows, count)
                    for name, total in carried[part.component].items()
                }
    for part in filtered.state.parts:
        totals[part.component] += _weigh(part.model.stationary, part.diagonal_block(information))
    _add_totals(totals, filtered.state, found)
    return found
