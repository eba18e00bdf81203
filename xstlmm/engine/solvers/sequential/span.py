"""A run of times with the stations that report in it, in the modes that diagonalise A against N.

A time effect with a range of its own is one more mode, and one more station that is missing at every time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import WHITE, Correlation, RankOne, decayed, renewed
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import StateSpace
from xstlmm.engine.linalg import diagonalise_pair, inner, require_regular, row_dots
from xstlmm.engine.solvers.sequential.adjoint import adjoint
from xstlmm.engine.solvers.sequential.forms import Predictands, checkpoints
from xstlmm.engine.solvers.sequential.gaps import GapIndex, sparse_times
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.span_factors import SpanFactors, combined
from xstlmm.engine.solvers.sequential.span_update import SpanInformation
from xstlmm.engine.solvers.sequential.sweep import signed
from xstlmm.engine.solvers.sequential.variance_correction import VarianceCorrection

_TIE = 3e-9
"""The derivatives divide by the eigenvalues and by their differences. If one of those, times the number of modes that
share in the result, is below this, they would keep under seven digits."""


class Components(NamedTuple):
    """The ``series`` with their models: the field, and then any time effects. And the effects of low rank."""

    series: dict[Correlation, StateSpace]
    profiles: list[RankOne]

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


class PartialSolve(NamedTuple):
    """Columns on their way through a span: in the modes, times V⁻¹, that whitened at the gaps, and ``Z' Σ₀⁻¹`` times
    the columns."""

    rotated: Array
    solved: Array
    white: Array
    scores: Array


class Span:
    """It covers some of sigma's ``times`` and ``stations``. Its effects follow the profiles of low rank; then, if a
    span comes before it, the profile that decays from that one's end; and if one comes after, that of its own end.

    The span before ended at the time ``since``, which is -∞ for the first, and this one ends a ``lag`` later.
    """

    def __init__(
        self, sigma: CovarianceMatrix, components: Components, times: slice, stations: Array, memory: float
    ) -> None:
        self._components, self._memory, self._names = components, memory, sigma.names
        self._times, self._mask = sigma.sites.times[times], sigma.sites.mask[times].take(stations, axis=1)
        self.since = float(sigma.sites.times[times.start - 1]) if times.start else -np.inf
        self.lag = float(self._times[-1]) - self.since
        self._neighbours = [times.start > 0, times.stop < len(sigma.sites.times)]
        field, *shared = components.series
        pair = (sigma.spatial[k].take(stations, axis=0).take(stations, axis=1) for k in (field, WHITE))
        self._nu, rotation, log_determinant = diagonalise_pair(*pair)
        count, self._rates = len(rotation), components.rates(len(rotation))

        # A time effect's variance has a derivative at zero too, which the smallest trace of that effect reveals.
        self.deviations = np.sqrt([max(sigma.spatial[k][0, 0], 1e-30 * sigma.variance) for k in shared])
        self.basis = block_diag(rotation, np.eye(len(shared)))
        self._rotation, self._vectors = self.basis[:count], self.basis.copy()
        self._vectors[count:, :count] = -np.outer(self.deviations, rotation.sum(axis=0))
        self._sparse = sparse_times(self._mask.sum(axis=1), len(self.basis))
        missing = np.pad(~self._mask, ((0, 0), (0, len(shared))), constant_values=True)
        self._gaps = GapIndex(missing, self._vectors, self._sparse)

        rates = (
            self._rates if shared and any(self._neighbours) else self._rates[:1]
        )  # Or one serves all modes.
        boundary, self._slopes = self._boundary_profiles(self._times, rates)
        low_rank = np.repeat(self._low_rank_profiles(self._times)[:, None], boundary.shape[1], axis=1)
        self._profiles = np.concatenate([low_rank, boundary])
        self.system = system = self._factorise(self._nu)
        self.span_information = SpanInformation(system.information, system.sizes)
        precision = self._rotation**2 @ system.modes.d[:, system.modes.full].mean(axis=1)
        self.condition = require_regular(max(precision.max(), system.sweep.precision), sigma.variance)
        self.log_determinant = (~self._sparse).sum() * log_determinant + system.log_determinant

    def _low_rank_profiles(self, times: Array) -> Array:
        """The profiles of low rank, (r, M)."""
        return np.reshape([profile.at(times) for profile in self._components.profiles], (-1, len(times)))

    def _boundary_profiles(self, times: Array, rates: Array) -> tuple[Array, Array]:
        """The profiles of the joins (up to 2, rates, M), and their slopes in the rate."""
        rates, past, wait = rates[:, None], times - self.since, self._times[-1] - times
        found = []
        if self._neighbours[0]:
            start = decayed(rates * past)
            found.append((start, -past * start))
        if self._neighbours[1]:
            (share, slope), end = renewed(rates, past), decayed(rates * wait)
            found.append((share * end, (slope - wait * share) * end))
        both = np.reshape(found, (-1, 2, len(rates), len(times)))
        return both[:, 0], both[:, 1]

    def _factorise(self, nu: Array, share: float = 1.0) -> SpanFactors:
        nu = np.append(nu, np.zeros(len(self.deviations)))
        modes = Modes(nu, self._rates, self._times, self._sparse, self.since)
        return SpanFactors(modes, self._gaps, self._profiles, share * self._memory)

    def start(self, columns: Array) -> PartialSolve:
        """The first half of a solve, for columns (c, T, S)."""
        system, rotated = self.system, self._rotation.T @ columns.mT
        solved = system.modes.solve(rotated)
        scores = system.along_profiles(solved).reshape(len(system.information), len(columns))
        white = self._gaps.read(solved)
        return PartialSolve(rotated, solved, white, scores - system.sweep.forward_substitute(white))

    def gram(self, started: PartialSolve, effects: Array) -> Array:
        """``columns' Σ₀⁻¹ (columns - Z effects)``."""
        rotated, solved, white, scores = started
        return inner(rotated, solved) - white.T @ signed(self.system.sweep.signs, white) - scores.T @ effects

    def finish(self, started: PartialSolve, effects: Array) -> Array:
        """``Σ₀⁻¹ (columns - Z effects)``. It uses up what was started."""
        system, (rotated, solved, white, _) = self.system, started
        system.sweep.back_substitute(white, effects)
        rotated -= combined(effects.reshape(*system.solved.shape[:2], len(rotated)), system.profiles, solved)
        self._gaps.subtract(white, rotated)
        result = system.modes.solve_back(rotated, solved).mT @ self._rotation.T
        result *= self._mask
        return result

    @cached_property
    def checkpoints(self) -> list[list[Array]]:
        """What the forms need of the sweep, whatever is predicted."""
        return checkpoints(self.system.sweep)

    def predictands(
        self, times: Array, state: Array, noise: Array, correction: VarianceCorrection
    ) -> Predictands:
        """For quantities at increasing times, from their covariances (K, J) with the span's series and its noise."""
        system, stations = self.system, len(self._rotation)
        boundary = self._boundary_profiles(times, self._rates[stations - 1 :])[0].reshape(-1, len(times))
        smoothed = np.empty((len(times), *system.solved.shape[:2]))
        for index, series in enumerate(system.solved):
            smoothed[:, index] = system.modes.smoothed(series, times)
        loadings = np.vstack([self._low_rank_profiles(times), boundary])
        return Predictands(
            system, correction, times, state @ self.basis, noise @ self.basis, loadings, smoothed
        )

    def sensitivity(self, posterior: Array) -> Sensitivity:
        """The derivatives of ``ln|Σ₀| + tr(spread information)``, with the spread held in terms of the stations.

        A time effect's is one number, by its variance.
        """
        nu, count = self._nu, len(self._nu)
        if np.linalg.norm(1 / np.maximum(np.diff(nu, prepend=0), 1e-100)) < count / _TIE:
            return self._derivatives(self.system, posterior)
        # The derivatives are smooth in the eigenvalues, so their limit at a tie follows from two points that have
        # none. The step balances the rounding error against the curvature, which grows with R's largest eigenvalue.
        largest = decayed(self._rates[0] * np.abs(self._times - np.median(self._times))).sum().clip(1)
        step = (1e-16 * count / largest**2) ** (1 / 3) * (np.arange(1, count + 1) / (count + 1) - nu)
        near, far = (self._derivatives(self._factorise(nu + k * step, 0.5), posterior) for k in (1, 2))
        return Sensitivity(
            {component: 2 * matrix - far.spatial[component] for component, matrix in near.spatial.items()},
            {name: 2 * change - far.direct[name] for name, change in near.direct.items()},
        )

    def _derivatives(self, system: SpanFactors, posterior: Array) -> Sensitivity:
        """Back through the gaps and the modes' filters, and then through the eigenproblem."""
        by, weights, found = adjoint(system.sweep, posterior), system.paired(posterior), Sensitivity()
        left = system.modes.solve_back(by.solved + combined(weights, system.profiles))
        by_alpha, by_rates = system.modes.adjoint(by.d, by.p, by.q, left, system.solved)
        neighbours = slice(len(self._components.profiles), None)
        by_boundary = left[neighbours] + combined(weights[..., neighbours], system.solved)
        by_rates += (by_boundary * self._slopes).sum(axis=(0, 2))
        self._components.by_parameters(by_rates, self._names, found)

        stations, (field, *shared) = len(self._rotation), self._components.series
        by_vectors = self._gaps.by_own_vectors(by.vectors)[:, :stations]
        by_rotation = self._vectors[:, :stations].T @ by_vectors
        for first in range(0, len(posterior), len(self._rates)):
            own = slice(first, first + stations)
            by_rotation += 2 * posterior[own] @ system.information[:, own]
        found.spatial[field], found.spatial[WHITE] = self._by_pair(
            system.modes, by_rotation, by_alpha[:stations]
        )
        by_logs = row_dots(by_vectors[stations:], self._vectors[stations:, :stations])
        found.spatial |= zip(shared, by_logs / 2 / self.deviations**2, strict=True)
        return found

    def _by_pair(self, modes: Modes, by_rotation: Array, by_alpha: Array) -> Iterator[Array]:
        """The derivatives by A and by N. ``turn`` is that by E when the modes W become ``W (I + E)``."""
        own = slice(len(by_rotation))
        rotation, alpha, nu = self._rotation[:, own], modes.alpha[own, 0], modes.nu[own, 0]
        apart = 2 * (nu - nu[:, None]) + np.eye(len(nu))
        by_nu = ((~self._sparse).sum() - by_rotation.diagonal() / 2 - alpha * by_alpha) / nu
        for weighted, diagonal in ((-by_rotation * nu, by_alpha), (by_rotation * alpha, by_nu)):
            yield rotation @ ((weighted - weighted.T) / apart + np.diag(diagonal)) @ rotation.T
