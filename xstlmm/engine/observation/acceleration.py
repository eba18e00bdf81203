"""Anderson's acceleration of the updates of censored values, which alone converge slowly, or not at all."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.cavities import Cavities, SiteParameters

_REMEMBERED = 3
_TRUSTED = 0.7
"""The extrapolation may change a precision by this share."""


def _natural(ep: SiteParameters) -> Array:
    return np.array([1 / ep.variance, ep.mean / ep.variance])


class Acceleration:
    """Mixes the last few updates so that their changes cancel, in each of the sorted ``groups`` of cells apart."""

    def __init__(self, groups: Array, damping: float) -> None:
        _, self._starts, self._groups = np.unique(groups, return_index=True, return_inverse=True)
        self._damping = np.full(len(self._starts), damping)
        self._misfit = np.full(len(self._starts), np.inf)
        self._past: list[tuple[Array, Array]] = []

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def __call__(self, cavities: Cavities, misfit: Array, wanted: SiteParameters) -> SiteParameters:
        """The next site parameters, from those that are held and those that a plain update gives."""
        misfit = self._sums(misfit)
        self._damping[misfit > self._misfit] *= 0.7
        self._damping = np.maximum(self._damping, 0.2)
        self._misfit = misfit
        held = _natural(cavities.held)
        change = _natural(wanted) - held
        damping = self._damping[self._groups]
        found = plain = held + damping * change
        if self._past:
            points, changes = (
                np.array(part) - now
                for part, now in zip(zip(*self._past, strict=True), (held, change), strict=True)
            )
            # A change counts by what it does to its cell's variance and mean.
            variance = 1 / (1 / cavities.variance + held[0])
            mean = variance * (held[1] - cavities.error / cavities.variance)
            precision, score = np.concatenate([change[None], changes]).swapaxes(0, 1)
            effects = precision * variance * np.sqrt(0.5), (score - mean * precision) * np.sqrt(variance)
            gram = sum(self._sums(effect[1:, None] * effect) for effect in effects).transpose(2, 0, 1)  # type: ignore[union-attr]
            normal = gram[..., 1:] * (1 + 1e-6 * np.eye(len(points))) + 1e-200 * np.eye(len(points))
            weights = np.linalg.solve(normal, -gram[..., :1])[self._groups, :, 0]
            mixed = plain + np.einsum("nk,kan->an", weights, points + damping * changes)
            found = np.where(np.abs(mixed[0] / plain[0] - 1) < _TRUSTED, mixed, plain)
        self._past = [*self._past, (held, change)][-_REMEMBERED:]
        return SiteParameters(found[1] / found[0], 1 / found[0])


class Updates:
    """The steps of one iteration: accelerated for the ``approximated`` (n,) readings, and plain for the others."""

    def __init__(self, approximated: Array, groups: Array, damping: float) -> None:
        self._rows = np.flatnonzero(approximated)
        self._acceleration = Acceleration(groups[self._rows], damping)

    def __call__(self, cavities: Cavities, wanted: SiteParameters) -> SiteParameters:
        found = np.array(wanted)
        if len(rows := self._rows):
            found[:, rows] = self._acceleration(cavities.take(rows), cavities.misfit[rows], wanted.take(rows))
        return SiteParameters(*found)
