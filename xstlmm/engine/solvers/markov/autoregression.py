"""The part of ``c' Σ⁻¹ c`` that comes from a vector autoregression. The notation is that of `quadratic_forms`.

Let z be the field at the stations, which is a block of the state, and A its stationary covariance. The field at
any other place is ``B z``, with the kriging weights ``B = cross A⁻¹``, plus a remainder that is independent of
the data (see `covariance.autoregression`). So its Γ is B times z's rows of the filtered covariance, and only
those are tracked.
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.markov.recursions import FilterStep
from xstlmm.engine.solvers.markov.state import State, StateBlock, Transition


class AutoregressivePredictands:
    """The field at K predictands, from their covariance ``cross`` (K, S) with it at the stations.

    ``loadings`` (K, S) is B, and ``gamma`` (S, n) is z's rows of the filtered covariance.
    """

    def __init__(self, state: State, part: StateBlock, cross: Array) -> None:
        self.part, self.loadings = part, np.linalg.solve(part.spatial, cross.T).T
        self.gamma = state.prior()[part.span]

    def _moved(self, transition: Transition) -> Array:
        """z's rows of ``M P M' + Q``."""
        step, noise = next((step, noise) for part, step, noise in transition.steps if part is self.part)
        gamma = step @ self.gamma
        transition.columns(gamma)
        gamma[:, self.part.span] += noise
        return gamma

    def assimilate(self, step: FilterStep) -> None:
        """Advance to a step, and update with its reports."""
        self.gamma = self._moved(step.transition) - step.update[:, self.part.span].T @ step.update

    def add(
        self, gamma: Array, explained: Array, transition: Transition | None, chosen: Array | slice
    ) -> Array:
        """Add the field to the other components' Λ in place, and return the joint Γ (K, n).

        All are taken a ``transition`` after the last step. With P_z the covariance of z given the data so far,
        and Γ_z the other components' Γ in z's columns, Λ gains ``B (A - P_z) B' - Γ_z B' - B Γ_z'``.
        """
        loadings, span = self.loadings[chosen], self.part.span
        own = loadings @ (self.gamma if transition is None else self._moved(transition))
        half = loadings @ self.part.spatial - own[:, span] - 2 * gamma[:, span]
        if explained.ndim == 1:
            explained += row_dots(half, loadings)
        else:
            explained += (half @ loadings.T + loadings @ half.T) / 2
        return gamma + own
