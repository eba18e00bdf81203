"""The derivatives of ``ln|Σ|``, from the smoother's backward pass. The notation is that of `recursions`.

The derivative by the noise covariance Q_t is Ω_t, that by the prior P∞ is the first Ω, and that by N_t is D_t
(Koopman and Shephard, 1992). A spatial matrix enters Q and P∞ linearly, so its derivative is a weighted sum of
blocks of Ω.

A parameter of a correlation in time changes M. Write the predicted covariance as ``P = P∞ - M Δ M'``, where Δ
is the reduction of P∞ by the data so far. The parameter then has the derivative ``-2 Σ_t tr(dM' Ω M Δ)``. Δ is
a sum of the earlier steps' ``update' update``, propagated by M. So we propagate the sum of ``dM' Ω M``
backwards to meet each of these, and no P has to be stored. This rearrangement is our own.
"""

from collections.abc import Collection

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import WHITE, Correlation
from xstlmm.engine.covariance.matrix import Sensitivity
from xstlmm.engine.solvers.markov.recursions import Filter
from xstlmm.engine.solvers.markov.state import State


def _weigh(small: Array, subvectors: Array) -> Array:
    """``Σ_ab small[a, b] subvectors[a, :, b, :]``: the derivative by A of ``small ⊗ A``, given that by the product."""
    return (
        small[0, 0] * subvectors[0, :, 0] if len(small) == 1 else np.einsum("ab,aibj->ij", small, subvectors)
    )


def _zeros(state: State) -> dict[Correlation, Array]:
    """A zero derivative for each spatial matrix, over the state's stations."""
    by_white = np.zeros((state.stations,) * 2)
    return {WHITE: by_white, **{part.component: np.zeros_like(part.spatial) for part in state.parts}}


def _add_totals(totals: dict[Correlation, Array], state: State, found: Sensitivity) -> None:
    """Add the derivatives over a state's stations to those over all stations."""
    shared = {part.component for part in state.parts if part.shared}
    for component, total in totals.items():
        if component in shared:
            found.spatial[component] += total / found.spatial[component].size
        else:
            found.spatial[component][np.ix_(state.active, state.active)] += total


def adjoint(filtered: Filter, names: Collection[str]) -> Sensitivity:
    """The derivatives by each spatial matrix, and by those of ``names`` that belong to a correlation in time."""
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
