"""One span: a period with the stations that report in it. Most records are a single span.

The generalised eigenvectors W, with ``W'AW = diag(α)`` and ``W'NW = diag(ν)``, turn the stations' series into
the independent modes ``x_t = W'y_t``. This module changes to that basis and back, for solves, derivatives and
predictions, and builds the profiles of the span's random effects. The construction is our own.

A time effect ``σ z_t`` with its own range is treated as one more station, which holds z_t and is missing at
every time. The modes are then ``W'(y_t - σ z_t 1)`` and z_t itself, which has ν = 0. With several responses z_t is a
vector, and the stations' loadings on it take the place of σ.

Within a span the series start from zero at t₀, the last time of the span before. With t₁ the span's own last
time and k the decay rate, two boundary profiles connect it to its neighbours:

    exp(-k (t - t₀))                               multiplies the true values at t₀, which become random effects;
    (1 - exp(-2k (t - t₀))) exp(-k (t₁ - t))       is the covariance with the values at t₁, for the next span.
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
from xstlmm.engine.linalg import diagonalise_pair, inner, require_regular
from xstlmm.engine.solvers.sequential.adjoint import adjoint
from xstlmm.engine.solvers.sequential.gaps import GapIndex, sparse_times
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.quadratic_forms import Predictands, checkpoints
from xstlmm.engine.solvers.sequential.span_factors import SpanFactors, combined
from xstlmm.engine.solvers.sequential.span_update import SpanInformation
from xstlmm.engine.solvers.sequential.sweep import signed
from xstlmm.engine.solvers.sequential.variance_correction import VarianceCorrection

_TIE = 3e-9
"""The derivatives divide by the ν and their differences. Below about this over J, they would keep under 7 digits."""


class Components(NamedTuple):
    """The model's components by kind.

    ``series`` are the exponential ones: the field, then any time effects. ``profiles`` are those of rank one in
    time. ``loadings`` has a row for each station, and a column for each series of unit variance (see
    `time_effects`).
    """

    series: dict[Correlation, StateSpace]
    profiles: list[RankOne]
    loadings: Array

    def _counts(self, stations: int) -> list[int]:
        """How many modes the field has, and then each time effect."""
        effects = len(self.series) - 1
        return [stations, *(self.loadings.shape[1] // effects for _ in range(effects))]

    def rates(self, stations: int) -> Array:
        """The decay rate of the field, once for each station, and then those of the time effects."""
        return np.repeat([model.rate for model in self.series.values()], self._counts(stations))

    def by_parameters(self, by_rates: Array, names: tuple[str, ...], found: Sensitivity) -> None:
        """Add to ``found`` the derivatives by the time ranges, given those by the `rates`."""
        counts = self._counts(len(by_rates) - self.loadings.shape[1])
        totals = map(np.sum, np.split(by_rates, np.cumsum(counts[:-1], dtype=int)))
        for model, total in zip(self.series.values(), totals, strict=True):
            for name in model.slopes.keys() & set(names):
                found.add(name, -model.slopes[name][0, 0] * total)


class PartialSolve(NamedTuple):
    """The first half of a solve for c columns y.

    ``rotated`` (c, J, T) is y in the modes, and ``solved`` is V⁻¹ times that. ``white`` (m, c) is ``L⁻¹`` times
    its values at the gaps. ``scores`` (q, c) is ``Z' Σ₀⁻¹ y``.
    """

    rotated: Array
    solved: Array
    white: Array
    scores: Array


class Span:
    """The factorisation of one span. Its profiles are those of rank one, then the boundary profiles that it needs.

    Parameters
    ----------
    sigma, components
        The whole record's covariance, and its components by kind.
    times : slice
        The span's times among the record's.
    stations : (S,) int array
        Its stations among the record's.
    memory : float
        The bytes that the sweep may keep.

    Attributes
    ----------
    basis : (J, J) array
        W, with an identity block for the time effects.
    since, lag : float
        t₀, which is -∞ for the first span, and ``t₁ - t₀``.
    log_determinant : float
        ``ln|Σ₀|``.
    """

    def __init__(
        self, sigma: CovarianceMatrix, components: Components, times: slice, stations: Array, memory: float
    ) -> None:
        self._components, self._memory, self._names = components, memory, sigma.names
        self._times, self._mask = sigma.sites.times[times], sigma.sites.mask[times].take(stations, axis=1)
        self.since = float(sigma.sites.times[times.start - 1]) if times.start else -np.inf
        self.lag = float(self._times[-1]) - self.since
        self._neighbours = [times.start > 0, times.stop < len(sigma.sites.times)]
        field, shared = next(iter(components.series)), components.loadings.shape[1]
        pair = (sigma.spatial[k].take(stations, axis=0).take(stations, axis=1) for k in (field, WHITE))
        self._nu, rotation, log_determinant = diagonalise_pair(*pair)
        count, self._rates = len(rotation), components.rates(len(rotation))

        self.basis = block_diag(rotation, np.eye(shared))
        self._rotation, self._vectors = self.basis[:count], self.basis.copy()
        self._vectors[count:, :count] = -components.loadings[stations].T @ rotation
        self._sparse = sparse_times(self._mask.sum(axis=1), len(self.basis))
        missing = np.pad(~self._mask, ((0, 0), (0, shared)), constant_values=True)
        self._gaps = GapIndex(missing, self._vectors, self._sparse)

        # Unless the modes' rates differ, one row of each profile serves them all.
        rates = self._rates if shared and any(self._neighbours) else self._rates[:1]
        boundary, self._slopes = self._boundary_profiles(self._times, rates)
        low_rank = np.repeat(self._low_rank_profiles(self._times)[:, None], boundary.shape[1], axis=1)
        self._profiles = np.concatenate([low_rank, boundary])
        self.system = system = self._factorise(self._nu)
        self.span_information = SpanInformation(system.information, system.sizes)
        precision = self._rotation**2 @ system.modes.d[:, system.modes.full].mean(axis=1)
        self.condition = require_regular(max(precision.max(), system.sweep.precision), sigma.variance)
        self.log_determinant = (~self._sparse).sum() * log_determinant + system.log_determinant

    def _low_rank_profiles(self, times: Array) -> Array:
        """The rank-one components' profiles at M times, (r, M)."""
        return np.reshape([profile.at(times) for profile in self._components.profiles], (-1, len(times)))

    def _boundary_profiles(self, times: Array, rates: Array) -> tuple[Array, Array]:
        """The boundary profiles (0 to 2, rates, M), and their derivatives by the rate."""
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
        """Factorise with the eigenvalues ν, using this share of the memory."""
        nu = np.append(nu, np.zeros(len(self.basis) - len(nu)))
        modes = Modes(nu, self._rates, self._times, self._sparse, self.since)
        return SpanFactors(modes, self._gaps, self._profiles, share * self._memory)

    def start(self, columns: Array) -> PartialSolve:
        """The first half of a solve, for columns (c, T, S). `SpanFilter.effects` takes its scores."""
        system, rotated = self.system, self._rotation.T @ columns.mT
        solved = system.modes.solve(rotated)
        scores = system.along_profiles(solved).reshape(len(system.information), len(columns))
        white = self._gaps.read(solved)
        return PartialSolve(rotated, solved, white, scores - system.sweep.forward_substitute(white))

    def gram(self, started: PartialSolve, effects: Array) -> Array:
        """``columns' Σ₀⁻¹ (columns - Z effects)`` (c, c), for effects (q, c)."""
        rotated, solved, white, scores = started
        return inner(rotated, solved) - white.T @ signed(self.system.sweep.signs, white) - scores.T @ effects

    def finish(self, started: PartialSolve, effects: Array) -> Array:
        """``Σ₀⁻¹ (columns - Z effects)`` (c, T, S), for effects (q, c). It overwrites ``started``."""
        system, (rotated, solved, white, _) = self.system, started
        system.sweep.back_substitute(white, effects)
        rotated -= combined(effects.reshape(*system.solved.shape[:2], len(rotated)), system.profiles, solved)
        self._gaps.subtract(white, rotated)
        result = system.modes.solve_back(rotated, solved).mT @ self._rotation.T
        result *= self._mask
        return result

    @cached_property
    def checkpoints(self) -> list[list[Array]]:
        """The checkpoints of the backward pass in `quadratic_forms`, which are the same for all predictions."""
        return checkpoints(self.system.sweep)

    def predictands(
        self, times: Array, state: Array, noise: Array, correction: VarianceCorrection
    ) -> Predictands:
        """K predictands at increasing times, from their covariances (K, J) with the span's series and noise."""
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
        """The span's part of the derivatives of ``ln|Σ|``, which are those of ``ln|Σ₀| + tr(Ψ Z'Σ₀⁻¹Z)``.

        Ψ is the ``posterior`` (q, q), held fixed in the stations' basis. A time effect's entry is
        by its loadings. If eigenvalues ν are tied or zero, they are moved apart by steps h and 2h, and the
        result is the linear extrapolation ``2 f(h) - f(2h)``.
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
        """Reverse-mode differentiation through the sweep, the modes' filters and the eigenproblem, in that order."""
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
        by_loadings = -self._rotation[:, :stations] @ by_vectors[stations:].T
        found.spatial |= zip(shared, np.hsplit(by_loadings, len(shared)) if shared else (), strict=True)
        return found

    def _by_pair(self, modes: Modes, by_rotation: Array, by_alpha: Array) -> Iterator[Array]:
        """The derivatives by A and by N, from first-order perturbation of the generalised eigenproblem.

        ``by_rotation`` (S, S) is the derivative by E when W becomes ``W (I + E)``, and ``by_alpha`` (S,) is
        that by α. To keep both matrices diagonal, ``E_ij = (α_j W'dN W - ν_j W'dA W)_ij / (ν_j - ν_i)`` for i ≠
        j.
        """
        own = slice(len(by_rotation))
        rotation, alpha, nu = self._rotation[:, own], modes.alpha[own, 0], modes.nu[own, 0]
        apart = 2 * (nu - nu[:, None]) + np.eye(len(nu))
        by_nu = ((~self._sparse).sum() - by_rotation.diagonal() / 2 - alpha * by_alpha) / nu
        for weighted, diagonal in ((-by_rotation * nu, by_alpha), (by_rotation * alpha, by_nu)):
            yield rotation @ ((weighted - weighted.T) / apart + np.diag(diagonal)) @ rotation.T
