"""A run of times with the stations that report in it, in the modes that diagonalise A against N.

A time effect with a range of its own is one more mode, and one more station that is missing at every time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import WHITE, Correlation, Profile, decayed
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import StateSpace
from xstlmm.engine.linalg import diagonalise_pair, inner, require_regular, row_dots
from xstlmm.engine.solvers.base import Cross
from xstlmm.engine.solvers.sequential.adjoint import adjoint
from xstlmm.engine.solvers.sequential.forms import Quantities, checkpoints
from xstlmm.engine.solvers.sequential.gaps import Gaps, thin_times
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.shadow import Coupling
from xstlmm.engine.solvers.sequential.sweep import signed
from xstlmm.engine.solvers.sequential.system import System, combined

_TIE = 3e-9
"""The derivatives divide by the eigenvalues and by their differences. If one of those, times the number of modes that
share in the result, is below this, they would keep under seven digits."""


class Components(NamedTuple):
    """The ``series`` with their models: the field, and then any time effects. And the effects of low rank."""

    series: dict[Correlation, StateSpace]
    profiles: list[Profile]

    def rates(self, stations: int) -> Array:
        """How fast each station's field decays, and then each time effect."""
        first, *others = (model.rate for model in self.series.values())
        return np.append(np.full(stations, first), others)

    def by_parameters(self, by_rates: Array, names: tuple[str, ...], found: Sensitivity) -> None:
        """Add the derivatives by the ranges, from those by the `rates`."""
        stations = len(by_rates) + 1 - len(self.series)
        totals = [by_rates[:stations].sum(), *by_rates[stations:]]
        for model, total in zip(self.series.values(), totals, strict=True):
            for name in model.slopes.keys() & set(names):
                found.add(name, -model.slopes[name][0, 0] * total)


class Started(NamedTuple):
    """Columns on their way through a span: in the modes, times V⁻¹, that whitened at the gaps, and ``Z' Σ₀⁻¹`` times
    the columns."""

    rotated: Array
    solved: Array
    white: Array
    coupled: Array


class Span:
    """``sigma`` covers the span's own cells. Its effects follow the profiles of low rank, and then one profile that
    decays from each of the ``anchors``, the times at which it is joined to other spans."""

    def __init__(
        self, sigma: CovarianceMatrix, components: Components, anchors: list[float], memory: float
    ) -> None:
        self.sigma, self.components, self._anchors, self._memory = sigma, components, anchors, memory
        spatial, (times, mask) = sigma.spatial, (sigma.sites.times, sigma.sites.mask)
        field, *shared = components.series
        self._fresh, rotation, log_determinant = diagonalise_pair(spatial[field], spatial[WHITE])
        stations, self._rates = len(rotation), components.rates(len(rotation))

        # A time effect's variance has a derivative at zero too, which the smallest trace of that effect reveals.
        self.deviations = np.sqrt([max(spatial[k][0, 0], 1e-30 * sigma.variance) for k in shared])
        self.basis = block_diag(rotation, np.eye(len(shared)))
        self.rotation, self._vectors = self.basis[:stations], self.basis.copy()
        self._vectors[stations:, :stations] = -np.outer(self.deviations, rotation.sum(axis=0))
        self._thin = thin_times(mask.sum(axis=1), len(self.basis))
        self._gaps = Gaps(
            np.hstack([~mask, np.ones((len(times), len(shared)), bool)]), self._vectors, self._thin
        )

        fading = self._fading(times, self._rates[: None if shared and anchors else 1])
        steady = np.reshape([profile.at(times) for profile in components.profiles], (-1, 1, len(times)))
        self._profiles = np.concatenate([np.repeat(steady, fading.shape[1], axis=1), fading])
        self.system = self._factorise(self._fresh)
        precision = self.rotation**2 @ self.system.modes.d[:, self.system.modes.full].mean(axis=1)
        self.condition = require_regular(max(precision.max(), self.system.sweep.precision), sigma.variance)
        self.log_determinant = (~self._thin).sum() * log_determinant + self.system.log_determinant

    def _lags(self, times: Array) -> Array:
        return np.abs(np.subtract.outer(self._anchors, times))[:, None]

    def _fading(self, times: Array, rates: Array) -> Array:
        """(anchors, rates, times)."""
        return decayed(self._lags(times) * rates[:, None])

    def _series(self) -> Iterator[tuple[Correlation, slice]]:
        """Each with its modes."""
        edges = [0, *range(len(self.rotation), len(self._rates) + 1)]
        return zip(self.components.series, map(slice, edges, edges[1:]), strict=True)

    def _factorise(self, fresh: Array, share: float = 1.0) -> System:
        fresh = np.append(fresh, np.zeros(len(self.deviations)))
        modes = Modes(fresh, self._rates, self.sigma.sites.times, self._thin)
        return System(modes, self._gaps, self._profiles, share * self._memory)

    def start(self, columns: Array) -> Started:
        """The first half of a solve, for columns (c, T, S)."""
        system, rotated = self.system, self.rotation.T @ columns.mT
        solved = system.modes.solve(rotated)
        coupled = system.along_profiles(solved).reshape(len(system.information), len(columns))
        white = self._gaps.read(solved)
        return Started(rotated, solved, white, coupled - system.sweep.whiten(white))

    def gram(self, started: Started, effects: Array) -> Array:
        """``columns' Σ₀⁻¹ (columns - Z effects)``."""
        rotated, solved, white, coupled = started
        return inner(rotated, solved) - white.T @ signed(self.system.sweep.signs, white) - coupled.T @ effects

    def finish(self, started: Started, effects: Array) -> Array:
        """``Σ₀⁻¹ (columns - Z effects)``. It uses up what was started."""
        system, (rotated, solved, white, _) = self.system, started
        system.sweep.unwhiten(white, effects)
        rotated -= combined(effects.reshape(*system.solved.shape[:2], len(rotated)), system.profiles, solved)
        self._gaps.subtract(white, rotated)
        result = system.modes.solve_back(rotated, solved).mT @ self.rotation.T
        result *= self.sigma.sites.mask
        return result

    @cached_property
    def checkpoints(self) -> list[Array]:
        """What the forms need of the sweep, whatever is predicted."""
        return checkpoints(self.system.sweep)

    def quantities(self, cross: Cross, times: Array, coupling: Coupling) -> Quantities:
        """For quantities at increasing times, whose covariances ``cross`` are with this span's stations."""
        components, (field, *shared), stations = self.components, self.components.series, len(self.rotation)
        absent = np.zeros((len(cross), stations))
        state, noise = (cross.spatial.get(k, absent) @ self.rotation for k in (field, WHITE))
        for index, (component, deviation) in enumerate(zip(shared, self.deviations, strict=True)):
            state[:, stations + index] = cross.spatial.get(component, absent)[:, 0] / deviation
        steady = np.reshape([profile.at(times) for profile in components.profiles], (-1, len(times)))
        fading = self._fading(times, self._rates[stations - 1 :]).reshape(-1, len(times))
        solved = np.ascontiguousarray(self.system.solved.mT)
        smoothed = np.concatenate(
            [self.sigma.in_time(k, solved[..., own], times) for k, own in self._series()], axis=2
        )
        return Quantities(
            self.system, coupling, times, state, noise, np.vstack([steady, fading]), smoothed.swapaxes(0, 1)
        )

    def sensitivity(self, spread: Array) -> Sensitivity:
        """The derivatives of ``ln|Σ₀| + tr(spread information)``, with the spread held in terms of the stations."""
        fresh, count = self._fresh, len(self._fresh)
        if np.linalg.norm(1 / np.maximum(np.diff(fresh, prepend=0), 1e-100)) < count / _TIE:
            return self._derivatives(self.system, spread)
        # The derivatives are smooth in the eigenvalues, so their limit at a tie follows from two points that have
        # none. The step balances the rounding error against the curvature, which grows with R's largest eigenvalue.
        ones = np.ones((1, len(self.sigma.sites.times), 1))
        largest = self.sigma.in_time(next(iter(self.components.series)), ones).max()
        step = (1e-16 * count / largest**2) ** (1 / 3) * (np.arange(1, count + 1) / (count + 1) - fresh)
        near, far = (self._derivatives(self._factorise(fresh + k * step, 0.5), spread) for k in (1, 2))
        return Sensitivity(
            {component: 2 * matrix - far.spatial[component] for component, matrix in near.spatial.items()},
            {name: 2 * change - far.direct[name] for name, change in near.direct.items()},
        )

    def _derivatives(self, system: System, spread: Array) -> Sensitivity:
        """Back through the gaps, the modes' filters and the eigenproblem."""
        sigma, stations, found = self.sigma, len(self.rotation), Sensitivity()
        field, *shared = self.components.series
        by = adjoint(system.sweep, spread)
        by_alpha, by_rates = system.modes.chain(by.d, by.p, by.q)
        weights, anchored = system.paired(spread), slice(len(self.components.profiles), None)
        solved = system.modes.solve_back(by.solved + combined(weights, system.profiles))
        by_fading = solved[anchored] + combined(weights[..., anchored], system.solved)
        by_rates -= (by_fading * self._lags(sigma.sites.times) * self._profiles[anchored]).sum(axis=(0, 2))
        self.components.by_parameters(by_rates, sigma.names, found)
        left, right = solved.mT, np.ascontiguousarray(system.solved.mT)
        by_alpha = (by_alpha - (left * sigma.in_time(field, right)).sum(axis=(0, 1)))[:stations]
        left = left * system.modes.alpha.T
        for component, own in self._series():
            for name, product in sigma.in_time_derivatives(component, right[..., own]).items():
                found.add(name, -np.vdot(left[..., own], product))

        # `turn` is the derivative by E when the modes W become W (I + E).
        by_vectors, by_inverse = np.split(by.vectors, [len(self._vectors)])
        if len(by_inverse):
            inverse = self._gaps.vectors[len(self._vectors) :]
            by_vectors = by_vectors - inverse @ by_inverse.T @ inverse
        rotation, turn = self.rotation[:, :stations], self._vectors[:, :stations].T @ by_vectors[:, :stations]
        for first in range(0, len(spread), len(self._rates)):
            own = slice(first, first + stations)
            turn += 2 * spread[own] @ system.information[:, own]
        alpha, nu = system.modes.alpha[:stations, 0], system.modes.nu[:stations, 0]
        apart = 2 * (nu - nu[:, None]) + np.eye(stations)
        by_nu = ((~self._thin).sum() - turn.diagonal() / 2 - alpha * by_alpha) / nu
        for component, weighted, diagonal in ((field, -turn * nu, by_alpha), (WHITE, turn * alpha, by_nu)):
            matrix = (weighted - weighted.T) / apart + np.diag(diagonal)
            found.spatial[component] = rotation @ matrix @ rotation.T
        by_logs = row_dots(by_vectors[stations:, :stations], self._vectors[stations:, :stations])
        for component, total in zip(shared, by_logs / 2 / self.deviations**2, strict=True):
            found.spatial[component] = np.array(total)
        return found
