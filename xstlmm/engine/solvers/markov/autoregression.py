"""The part of ``c' Σ⁻¹ c`` that comes from a field with a transition matrix."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.markov.recursions import FilterStep
from xstlmm.engine.solvers.markov.state import State, StateBlock, Transition


class AutoregressivePredictands:
    """As far as the data can tell, the quantities' share of the field is ``B z``, with z the stations' own state.

    So it is enough to follow z's rows of the filter's covariance, the ``link`` (S, n).
    """

    def __init__(self, state: State, part: StateBlock, cross: Array) -> None:
        self.part, self.loadings = part, np.linalg.solve(part.spatial, cross.T).T
        self.gamma = state.prior()[part.span]

    def _moved(self, transition: Transition) -> Array:
        step, noise = next((step, noise) for part, step, noise in transition.steps if part is self.part)
        gamma = step @ self.gamma
        transition.columns(gamma)
        gamma[:, self.part.span] += noise
        return gamma

    def assimilate(self, step: FilterStep) -> None:
        """Take in one time's reports."""
        self.gamma = self._moved(step.transition) - step.update[:, self.part.span].T @ step.update

    def add(
        self, gamma: Array, explained: Array, transition: Transition | None, chosen: Array | slice
    ) -> Array:
        """Add to the other components' Λ in place, and return the joint Γ. Both are a ``move`` after the last step."""
        loadings, span = self.loadings[chosen], self.part.span
        own = loadings @ (self.gamma if transition is None else self._moved(transition))
        half = loadings @ self.part.spatial - own[:, span] - 2 * gamma[:, span]
        if explained.ndim == 1:
            explained += row_dots(half, loadings)
        else:
            explained += (half @ loadings.T + loadings @ half.T) / 2
        return gamma + own
