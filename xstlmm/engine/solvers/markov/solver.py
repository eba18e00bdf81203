"""The `Solver` interface of the Markov solver, and the Kalman filter and smoother for the means.

With F, P and the gain ``G = F⁻¹ H P`` from `recursions`, a column y is solved in two passes (Durbin and
Koopman, 2012):

    forward, from a = 0:     v_t = y_t - H a,         a ← M (a + G' v_t)
    backward, from r = 0:    u_t = F⁻¹ v_t - G r,     r ← M' (r + H' u_t)

Then ``y' Σ⁻¹ y = Σ v_t' F⁻¹ v_t``, and the smoothing errors u_t make up ``Σ⁻¹ y``.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.correlations import WHITE
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import state_order
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import FLOP, Cost, CrossCovariance, Solver
from xstlmm.engine.solvers.markov.adjoint import adjoint
from xstlmm.engine.solvers.markov.quadratic_forms import prediction_forms
from xstlmm.engine.solvers.markov.recursions import Filter, segment_length, step_bytes, still_reporting
from xstlmm.engine.solvers.markov.stations import station_blocks
from xstlmm.engine.solvers.parts import ComponentKind


def state_size(covariance: Covariance, known: Values, stations: int) -> int:
    """n, the size of the state."""
    stateful = (component for component in covariance.components if component != WHITE)
    return sum((state_order(k, known) or 1) * (1 if covariance.is_shared(k) else stations) for k in stateful)


def _held(sites: Sites, size: int, memory: float) -> tuple[float, float]:
    """The bytes for storing the filter's steps, at most half the budget, and the bytes of everything else."""
    times, stations = sites.mask.shape
    steps = step_bytes(sites.mask, size)
    working = 8.0 * (8 * size**2 + 20 * stations**2 + 25 * times * stations)
    if steps.sum() <= min(memory / 2, memory - working):
        return 1.001 * steps.sum(), working
    working += segment_length(times) * (8.0 * size**2 + steps.max())
    return float(np.clip(memory - working, 0, memory / 2)), working


def _direction(mask: Array) -> int:
    """1 to filter forwards, or -1 to filter backwards in time, if that drops closed stations sooner."""
    forward, backward = (
        (still_reporting(rows).sum(axis=1) ** 2.0 * rows.sum(axis=1)).sum() for rows in (mask, mask[::-1])
    )
    return -1 if backward < 0.9 * forward else 1


class MarkovSolver(Solver):
    """Costs O(T n² k) for a state of size n and k reports at a time, whatever the gaps.

    A covariance with derivatives belongs to a search, which needs no predictions. Its filter drops closed
    stations, and may run backwards in time: a stationary series has the same covariance either way.
    """

    name = "markov"
    takes: ClassVar = {
        ComponentKind.WHITE: 1,
        ComponentKind.LOW_RANK: np.inf,
        ComponentKind.MARKOV: np.inf,
        ComponentKind.VECTOR_AUTOREGRESSION: 1,
        ComponentKind.CELL_NOISE: 1,
    }

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        stations = len(sites.places)
        mask, size = sites.mask[:: _direction(sites.mask)], state_size(covariance, known, stations)
        n, k = size * still_reporting(mask).mean(axis=1), mask.sum(axis=1).astype(float)
        forward = float((k * n * n + 2 * k * k * n + 2 * k**3 / 3).sum())
        backward = float((3 * k * n * n + 4 * k * k * n + k**3).sum())
        kept, working = _held(sites, size, memory)
        redone = max(1 - kept / step_bytes(mask, size).sum(), 0)
        flops, threaded = forward * (1 + 4 * redone) + backward, bool((n * k).mean() > 30_000)
        seconds = flops * FLOP + (1.8e-4 + 8e-9 * n * n).sum() * (1 + redone) + 3e-8 * (n * k).sum()
        return Cost(flops, 5e-4 + seconds * (0.85 if threaded else 1), kept + working, threaded)

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        sites, drop_closed = sigma.sites, bool(sigma.names)
        self._order = order = _direction(sites.mask) if drop_closed else 1
        size = state_size(sigma.covariance, sigma.values, len(sites.places))
        self._filter = Filter(sigma, _held(sites, size, memory)[0], order, drop_closed=drop_closed)
        self.condition = self._filter.condition

    @property
    def log_determinant(self) -> float:
        return self._filter.log_determinant

    def _innovations(self, columns: Array) -> list[Array]:
        """For each time, the whitened innovations ``white v_t`` (c, k)."""
        columns, found = columns[:, :: self._order], []
        mean = np.zeros((len(columns), self._filter.state.size))
        for step in self._filter.steps():
            if step.reduction:
                mean = mean.take(step.reduction.kept, axis=1)
            step.transition.columns(mean)
            error = columns[:, step.time].take(step.stations, axis=1) - step.state.observe(
                mean, step.local, step.time
            )
            found.append(error @ step.white.T)
            mean += found[-1] @ step.update
        return found

    def gram(self, columns: Array) -> Array:
        white = np.concatenate(self._innovations(columns), axis=1)
        return white @ white.T

    def solve(self, columns: Array) -> Array:
        innovations, result, count = self._innovations(columns), np.zeros(columns.shape), len(columns)
        ordered, score = result[:, :: self._order], np.zeros((count, self._filter.last_state.size))
        for step in self._filter.steps(back=True):
            now = np.zeros((count, step.state.stations))
            now[:, step.local] = ordered[:, step.time, step.stations] = (
                innovations.pop() - score @ step.update.T
            ) @ step.white
            step.state.add_transposed(score, now, step.time)
            step.transition.columns(score, back=True)
            if step.reduction:
                score = step.reduction.widen(score, np.arange(count), count)
        return result

    def sensitivity(self) -> Sensitivity:
        return adjoint(self._filter, self.sigma.names)

    def time_blocks(self) -> Iterator[tuple[int, Array]]:
        times = range(len(self.sigma.sites.times))[:: -self._order]
        for time, back in zip(times, self._filter.backward(), strict=True):
            yield time, back.precision.take(back.step.local, axis=1)

    def precision_diagonal(self) -> Array:
        found = [block.diagonal().copy() for _, block in self.time_blocks()]
        return np.concatenate(found[:: -self._order])

    def _forms(self, cross: CrossCovariance, times: Array, wanted: Array | None) -> Iterator[Array]:
        """`prediction_forms` within a share of the memory."""
        return prediction_forms(
            self._filter, self.sigma.sites.times, cross, times, wanted, min(self.memory / 8, 3e8)
        )

    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        return self._forms(cross, times, None)

    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        return self._forms(cross, times, wanted)

    def _station_block(self, station: int) -> Array:
        """One station's block of Σ⁻¹, by solving for its unit vectors."""
        mask = self.sigma.sites.mask
        times, rows = np.flatnonzero(mask[:, station]), []
        for part in blocks(len(times), 1e7 / mask.size):
            units = np.zeros((part.stop - part.start, *mask.shape))
            units[np.arange(len(units)), times[part], station] = 1
            rows.append(self.solve(units)[:, times, station])
        return np.concatenate(rows)

    def station_blocks(self) -> Iterator[Array]:
        if self.sigma.covariance.autoregression:
            return map(self._station_block, range(len(self.sigma.sites.places)))
        return station_blocks(self._filter, self.sigma.sites, self.memory / 3)
