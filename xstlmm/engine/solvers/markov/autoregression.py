"""The part of ``c' Σ⁻¹ c`` that comes from a field with a transition matrix."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.markov.recursions import Step
from xstlmm.engine.solvers.markov.state import Move, State, StateBlock


class AutoregressiveQuantities:
    """As far as the data can tell, the quantities' share of the field is ``B z``, with z the stations' own state.

    So it is enough to follow z's rows of the filter's covariance, the ``link`` (S, n).
    """

    def __init__(self, state: State, part: StateBlock, cross: Array) -> None:
        self.part, self.loadings = part, np.linalg.solve(part.spatial, cross.T).T
        self.link = state.prior()[part.span]

    def _moved(self, move: Move) -> Array:
        step, noise = next((step, noise) for part, step, noise in move.steps if part is self.part)
        link = step @ self.link
        move.columns(link)
        link[:, self.part.span] += noise
        return link

    def absorb(self, step: Step) -> None:
        """Take in one time's reports."""
        self.link = self._moved(step.move) - step.update[:, self.part.span].T @ step.update

    def add(self, link: Array, explained: Array, move: Move | None, chosen: Array | slice) -> Array:
        """Add to the other components' Λ in place, and return the joint Γ. Both are a ``move`` after the last step."""
        loadings, span = self.loadings[chosen], self.part.span
        own = loadings @ (self.link if move is None else self._moved(move))
        half = loadings @ self.part.spatial - own[:, span] - 2 * link[:, span]
        if explained.ndim == 1:
            explained += row_dots(half, loadings)
        else:
            explained += (half @ loadings.T + loadings @ half.T) / 2
        return link + own
