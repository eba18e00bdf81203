"""The quadratic forms ``c' Σ⁻¹ c`` of kriging variances, by the Kalman filter and smoother.

c is the covariance of K predictands with the data, so the form is the part of their covariance that the data
explain. The filter is run with the predictands appended to the state, as rows that are never observed. Given
the data up to a time, let Λ (K, K) be the covariance explained so far, and Γ (K, n) the predictands' remaining
covariance with the state. With M and Ω of the next time of the data (see `recursions`), the later data explain
the rest:

    c' Σ⁻¹ c = Λ + Γ M' Ω M Γ'.

This is the state smoother's variance formula (Durbin and Koopman, 2012) for the augmented state. No spatial
matrix is inverted, so stations may share a position.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import WHITE, Correlation
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.base import CrossCovariance
from xstlmm.engine.solvers.markov.autoregression import AutoregressivePredictands
from xstlmm.engine.solvers.markov.recursions import Filter, FilterStep
from xstlmm.engine.solvers.markov.state import State, Transition, loadings, weighted

_ONE = np.ones((1, 1))


class _AugmentedState:
    """The unobserved state of K predictands: r subvectors of K numbers, r being the components' total order.

    ``gamma`` (r, K, n) is Γ. ``explained`` is Λ: (r, r, K, K) if ``full``, or else its diagonal (r, r, K).
    """

    def __init__(self, state: State, cross: CrossCovariance, full: bool) -> None:
        self.state, self.full = state, full
        self.white_cross = cross.spatial.get(WHITE)
        self.parts = [part for part in state.parts if part.component in cross.spatial]
        moving = next((part for part in self.parts if isinstance(part.component, VectorAutoregression)), None)
        self.parts = [part for part in self.parts if part is not moving]
        self.autoregressive = moving and AutoregressivePredictands(
            state, moving, cross.spatial[moving.component]
        )
        self.spatial = {part.component: cross.spatial[part.component][:, : part.width] for part in self.parts}
        starts = np.cumsum([0] + [part.model.order for part in self.parts])
        self.subvectors = {
            part.component: slice(starts[i], starts[i + 1]) for i, part in enumerate(self.parts)
        }
        self.outputs = starts[:-1].tolist()
        self.gamma = np.zeros((starts[-1], len(cross), state.size))
        self.explained = np.zeros((starts[-1], starts[-1]) + (len(cross),) * (2 if full else 1))
        self._add(self.gamma, {part.component: part.model.stationary for part in self.parts})

    def _add(
        self, gamma: Array, in_time: dict[Correlation, Array], chosen: Array | slice = slice(None)
    ) -> None:
        """Add ``in_time ⊗ spatial`` of each given component to Γ: the prior, or the noise of a transition."""
        for part in self.parts:
            if part.component in in_time:
                block = gamma[self.subvectors[part.component], :, part.span]
                subvectors = block.reshape(*block.shape[:2], part.model.order, part.width)
                subvectors += (
                    in_time[part.component][:, None, :, None] * self.spatial[part.component][chosen][:, None]
                )

    def product(self, left: Array, right: Array) -> Array:
        """``left right'``, or only its diagonal unless ``full``."""
        return left @ right.swapaxes(-1, -2) if self.full else row_dots(left, right)

    def advance(
        self, gamma: Array, explained: Array, transition: Transition, chosen: Array | slice = slice(None)
    ) -> None:
        """The prediction step for Γ and Λ, in place."""
        if not self.parts:
            return
        steps = {part.component: step for part, step, _ in transition.steps}
        blocks = [steps.get(part.component, _ONE) for part in self.parts]
        if len(gamma) == len(self.parts):
            factors = np.concatenate(blocks)
            gamma *= factors[:, None]
            explained.T[:] *= factors * factors.T
        else:
            small = block_diag(*blocks)
            gamma[:] = np.tensordot(small, gamma, 1)
            explained[:] = np.tensordot(np.einsum("ac,bd->abcd", small, small), explained, 2)
        transition.columns(gamma)
        self._add(gamma, {part.component: noise for part, _, noise in transition.steps}, chosen)

    def assimilate(self, step: FilterStep) -> Array:
        """Advance to a step and update: with ``E = Γ H' white'`` (r, K, k), ``Γ -= E update`` and ``Λ += E E'``.

        Returns E, the covariance with the step's whitened innovations.
        """
        self.advance(self.gamma, self.explained, step.transition)
        if self.autoregressive:
            self.autoregressive.assimilate(step)
        subvectors, count, size = self.gamma.shape
        seen = (
            self.state.observe(self.gamma.reshape(subvectors * count, size), step.stations, step.time)
            @ step.white.T
        )
        self.gamma -= (seen @ step.update).reshape(self.gamma.shape)
        seen = seen.reshape(subvectors, count, len(step.stations))
        self.explained += self.product(seen[:, None], seen[None])
        return seen

    def _output(self, subvectors: Array, weights: list[float]) -> Array:
        """The weighted sum of each component's first subvector."""
        parts = (
            weighted(weight, subvectors[subvector])
            for subvector, weight in zip(self.outputs, weights, strict=True)
        )
        return sum(parts, np.zeros(subvectors.shape[1:]))

    def read(
        self,
        transition: Transition | None,
        weights: list[float],
        chosen: Array | slice,
        now: tuple[FilterStep, Array] | None,
    ) -> tuple[Array, Array]:
        """Γ (K, n) and Λ of the chosen predictands, whose components are added with the ``weights``.

        They are a ``transition`` after the last step. Or they are at that step, and ``now`` gives it with its
        E, so that any white noise that they share with its data is allowed for.
        """
        gamma, explained = self.gamma[:, chosen], self.explained[..., chosen]
        if transition:
            gamma, explained = gamma.copy(), explained.copy()
            self.advance(gamma, explained, transition, chosen)
        gamma, explained = (
            self._output(gamma, weights),
            self._output(self._output(explained, weights), weights),
        )
        if now is not None and self.white_cross is not None:
            step, seen = now[0], self._output(now[1][:, chosen], weights)
            white_cross = self.white_cross[chosen].take(step.stations, axis=1)
            if white_cross.any():
                white_cross = white_cross @ step.white.T
                gamma -= white_cross @ step.update
                explained += self.product(white_cross + seen, white_cross) + self.product(white_cross, seen)
        if self.autoregressive:
            explained = explained.copy()
            gamma = self.autoregressive.add(gamma, explained, transition, chosen)
        return gamma, explained


def prediction_forms(
    filtered: Filter, known: Array, cross: CrossCovariance, times: Array, wanted: Array | None, memory: float
) -> Iterator[Array]:
    """``c' Σ⁻¹ c`` (K, K) at each of M increasing times, or its diagonal where ``wanted`` (M, K) is true.

    ``known`` (T,) are the data's times, and ``memory`` is the bytes for storing Ω.
    """
    state, augmented = filtered.state, _AugmentedState(filtered.state, cross, wanted is None)
    weights = loadings([part.component for part in augmented.parts], times)
    following = np.searchsorted(known, times, side="right")
    informations = filtered.informations(np.unique(following[following < len(known)]), memory)
    steps, assimilated, last, information = filtered.steps(), 0, None, None
    for index, (time, upcoming) in enumerate(zip(times.tolist(), following.tolist(), strict=True)):
        if index == 0 or upcoming > assimilated:
            information = next(informations) if upcoming < len(known) else None
        for _ in range(upcoming - assimilated):
            step = next(steps)
            last = step, augmented.assimilate(step)
        assimilated = upcoming
        lag = time - float(known[assimilated - 1]) if assimilated else 0.0
        transition = state.transition_between(float(known[assimilated - 1]), time) if lag else None
        gamma, explained = augmented.read(
            transition,
            weights[index],
            slice(None) if wanted is None else wanted[index],
            None if lag else last,
        )
        if information is not None:
            state.transition_between(time, float(known[assimilated])).columns(gamma)
            explained += augmented.product(gamma @ information, gamma)
        yield explained
