"""The solver's contract, met in the modes that diagonalise A against N.

A time effect with a range of its own is one more mode, and one more station that is missing at every time.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE, Profile
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import diagonalise_pair, inner, require_regular, row_dots
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import FLOP, Cost, Cross, Solver
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.parts import Part, assign
from xstlmm.engine.solvers.sequential import forms
from xstlmm.engine.solvers.sequential.adjoint import adjoint
from xstlmm.engine.solvers.sequential.gaps import Gaps
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.runs import block_gaps
from xstlmm.engine.solvers.sequential.system import Effects, System

_TIE = 3e-9
"""The derivatives divide by the eigenvalues and by their differences. If one of those, times the number of modes that
share in the result, is below this, they would keep under seven digits."""


def _sizes(covariance: Covariance, known: Values, sites: Sites) -> tuple[int, int, Array]:
    """J, q, and the gaps at each time."""
    parts, stations = list(assign(SequentialSolver.takes, covariance, known).values()), len(sites.places)
    modes = stations + parts.count(Part.SHARED_EXPONENTIAL)
    return modes, modes * parts.count(Part.LOW_RANK), modes - sites.mask.sum(axis=1)


def _held(modes: int, effects: int, gaps: Array, memory: float) -> tuple[float, float, float]:
    """The bytes of all blocks, of those that are kept, and of all else."""
    count, width, block = float(gaps.sum()), modes + effects, max(block_gaps(modes), int(gaps.max()))
    segments = np.sqrt(min(len(gaps), count / block_gaps(modes) + len(gaps) / 12)) + 2
    working = 8 * (
        segments * width * (4 * modes + 8 * block) + 20 * width**2 + len(gaps) * (50 * modes + 6 * effects)
    )
    whole = 8.0 * count * (modes + width + 2 * block) + 1
    return whole, float(np.clip(memory - working, 0, min(whole, memory / 2))), working


class SequentialSolver(Solver):
    """Costs O(m S²) for m gaps, and O(T S²) besides."""

    name = "sequential"
    takes: ClassVar = {
        Part.WHITE: 1,
        Part.LOW_RANK: np.inf,
        Part.EXPONENTIAL: 1,
        Part.SHARED_EXPONENTIAL: np.inf,
    }
    needs = Part.EXPONENTIAL
    full_grid = True

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        modes, effects, gaps = _sizes(covariance, known, sites)
        whole, kept, working = _held(modes, effects, gaps, memory)
        count, width, cells = float(gaps.sum()), modes + effects, len(gaps) * modes
        block = float(gaps @ np.maximum(gaps, block_gaps(modes))) / max(count, 1)
        forward = count * (4 * modes * width + effects**2 + block * (6 * modes + 2 * width + block))
        backward = count * (8 * modes * width + 2 * effects * width + block * (8 * modes + 4 * width))
        redone = 1 - kept / whole
        flops = forward * (1 + 4 * redone) + backward + 100 * cells * modes + 30 * modes**3 + 8 * effects**3
        blocks = count / max(block, 1) + len(gaps) / 100
        seconds = (
            flops * FLOP + 3.5e-7 * cells + 3e-8 * count * width + blocks * (2e-4 + 6e-9 * modes * width)
        )
        return Cost(flops, 1.5e-3 + seconds, kept + working, modes > 200)

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        sites, spatial, parts = sigma.sites, sigma.spatial, assign(self.takes, sigma.covariance, sigma.values)
        self._series = [component for component in parts if parts[component] is Part.EXPONENTIAL]
        self._series += [component for component in parts if parts[component] is Part.SHARED_EXPONENTIAL]
        self._profiles = [component for component in parts if isinstance(component, Profile)]
        self._models = [
            model for component in self._series if (model := state_space(component, sigma.values))
        ]
        self._fresh, rotation, log_determinant = diagonalise_pair(spatial[self._series[0]], spatial[WHITE])
        stations, extra = len(rotation), len(self._series) - 1

        # A time effect's variance has a derivative at zero too, which the smallest trace of that effect reveals.
        self._deviations = np.sqrt([max(spatial[k][0, 0], 1e-30 * sigma.variance) for k in self._series[1:]])
        self._vectors = np.eye(stations + extra)
        self._vectors[:, :stations] = np.vstack([rotation, -np.outer(self._deviations, rotation.sum(axis=0))])
        self._rotation = rotation = self._vectors[:stations]
        self._gaps = Gaps(np.hstack([~sites.mask, np.ones((len(sites.times), extra), bool)]), self._vectors)
        profiles = np.reshape([profile.at(sites.times) for profile in self._profiles], (-1, len(sites.times)))
        priors = [rotation.T @ spatial[profile] @ rotation for profile in self._profiles]
        self._effects = Effects(profiles, np.reshape(priors, (-1, *self._vectors.shape)))
        self._kept = _held(*_sizes(sigma.covariance, sigma.values, sites), memory)[1]
        self._system = self._factorise(self._fresh)
        precision = rotation**2 @ self._system.modes.d.mean(axis=1)
        self.condition = require_regular(precision.max(), sigma.variance)
        self._log_determinant = len(sites.times) * log_determinant + self._system.log_determinant

    def _factorise(self, fresh: Array, share: float = 1.0) -> System:
        first, *others = (model.rate for model in self._models)
        rates = np.append(np.full(len(fresh), first), others)
        modes = Modes(np.append(fresh, np.zeros(len(others))), rates, self.sigma.sites.times)
        return System(modes, self._gaps, self._effects, share * self._kept)

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def _whitened(self, solved: Array) -> tuple[Array, Array]:
        """From ``V⁻¹`` times columns in the modes: that at the gaps and whitened, and ``Z' Σ₀⁻¹ columns``."""
        coupled = (solved @ self._effects.profiles.T).T.reshape(len(self._system.spread), len(solved))
        white = self._gaps.read(solved)
        return white, coupled - self._system.sweep.whiten(white)

    def gram(self, columns: Array) -> Array:
        rotated = self._rotation.T @ columns.mT
        solved = self._system.modes.solve(rotated)
        white, coupled = self._whitened(solved)
        return inner(rotated, solved) - white.T @ white - coupled.T @ self._system.spread @ coupled

    def solve(self, columns: Array) -> Array:
        system, rotated = self._system, self._rotation.T @ columns.mT
        solved = system.modes.solve(rotated)
        white, coupled = self._whitened(solved)
        effects = system.spread @ coupled
        system.sweep.unwhiten(white, effects)
        by_mode = effects.reshape(len(self._profiles), system.sweep.size, len(columns)).T
        rotated -= np.einsum("cjr,rt->cjt", by_mode, self._effects.profiles, out=solved)
        self._gaps.subtract(white, rotated)
        result = system.modes.solve(rotated, out=solved).mT @ self._rotation.T
        result *= self.sigma.sites.mask
        return result

    def sensitivity(self) -> Sensitivity:
        fresh, count = self._fresh, len(self._fresh)
        if np.linalg.norm(1 / np.maximum(np.diff(fresh, prepend=0), 1e-100)) < count / _TIE:
            return self._derivatives(self._system)
        # The derivatives are smooth in the eigenvalues, so their limit at a tie follows from two points that have
        # none. The step balances the rounding error against the curvature, which grows with R's largest eigenvalue.
        times = self.sigma.sites.times
        largest = self.sigma.in_time(self._series[0], np.ones((1, len(times), 1))).max()
        step = (1e-16 * count / largest**2) ** (1 / 3) * (np.arange(1, count + 1) / (count + 1) - fresh)
        near, far = (self._derivatives(self._factorise(fresh + k * step, 0.5)) for k in (1, 2))
        return Sensitivity(
            {component: 2 * matrix - far.spatial[component] for component, matrix in near.spatial.items()},
            {name: 2 * change - far.direct[name] for name, change in near.direct.items()},
        )

    def _derivatives(self, system: System) -> Sensitivity:
        """Back through the effects, the gaps, the modes' filters and the eigenproblem."""
        sigma, stations, evolving, found = self.sigma, len(self._rotation), self._series[0], Sensitivity()
        by = adjoint(system.sweep, system.spread)
        by_alpha, by_rate = system.modes.chain(by.d, by.p, by.q)
        alpha, nu = system.modes.alpha[:stations, 0], system.modes.nu[:stations, 0]
        by_solved = by.solved + system.paired(system.spread).swapaxes(1, 2) @ self._effects.profiles
        left, right = system.modes.solve(by_solved).mT, np.ascontiguousarray(system.solved.mT)
        by_alpha = (by_alpha - (left * sigma.in_time(evolving, right)).sum(axis=(0, 1)))[:stations]
        for name, product in sigma.in_time_derivatives(evolving, right).items():
            found.add(name, -np.vdot(left * system.modes.alpha.T, product))
        for model, total in zip(self._models, [by_rate[:stations].sum(), *by_rate[stations:]], strict=True):
            for name in model.slopes.keys() & set(sigma.names):
                found.add(name, -model.slopes[name][0, 0] * total)

        # `turn` is the derivative by E when the modes W become W (I + E).
        rotation, turn = (
            self._rotation[:, :stations],
            self._vectors[:, :stations].T @ by.vectors[:, :stations],
        )
        for index, (profile, prior) in enumerate(zip(self._profiles, self._effects.priors, strict=True)):
            own = slice(index * len(prior), index * len(prior) + stations)
            found.spatial[profile] = rotation @ system.precision[own, own] @ rotation.T
            turn += 2 * prior[:stations, :stations] @ system.precision[own, own]
        apart = 2 * (nu - nu[:, None]) + np.eye(stations)
        by_nu = (len(sigma.sites.times) - turn.diagonal() / 2 - alpha * by_alpha) / nu
        for component, weighted, diagonal in ((evolving, -turn * nu, by_alpha), (WHITE, turn * alpha, by_nu)):
            matrix = (weighted - weighted.T) / apart + np.diag(diagonal)
            found.spatial[component] = rotation @ matrix @ rotation.T
        by_logs = row_dots(by.vectors[stations:, :stations], self._vectors[stations:, :stations])
        for component, total in zip(self._series[1:], by_logs / 2 / self._deviations**2, strict=True):
            found.spatial[component] = np.full((stations, stations), total / stations**2)
        return found

    @cached_property
    def _checkpoints(self) -> list[Array]:
        return forms.checkpoints(self._system.sweep)

    def _quantities(self, cross: Cross, times: Array) -> forms.Quantities:
        system, stations = self._system, len(self._rotation)
        rows = {component: matrix @ self._rotation for component, matrix in cross.spatial.items()}
        absent = np.zeros((len(cross), len(self._vectors)))
        state, noise = rows.get(self._series[0], absent).copy(), rows.get(WHITE, absent)
        for index, (component, deviation) in enumerate(zip(self._series[1:], self._deviations, strict=True)):
            state[:, stations + index] = cross.spatial.get(component, absent)[:, 0] / deviation
        effects = np.reshape([rows.get(profile, absent) for profile in self._profiles], (-1, *absent.shape))
        loadings = np.reshape([profile.at(times) for profile in self._profiles], (-1, len(times)))
        smoothed = self.sigma.in_time(self._series[0], np.ascontiguousarray(system.solved.mT), times)
        return forms.Quantities(system, times, state, noise, effects, loadings, smoothed.swapaxes(0, 1))

    def forms(self, cross: Cross, times: Array) -> Iterator[Array]:
        return self._quantities(cross, times).forms(self._checkpoints)

    def diagonals(self, cross: Cross, times: Array, wanted: Array) -> Iterator[Array]:
        return self._quantities(cross, times).diagonals(self._checkpoints, wanted)

    def station_blocks(self) -> Iterator[Array]:
        """A station's whole record meets every gap, which the sweep has no shortcut for. The Markov solver has."""
        return MarkovSolver(self.sigma, self.memory).station_blocks()
