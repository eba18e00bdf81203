"""The solver's contract, met by passes over the filter."""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import FLOP, Cost, Cross, Solver
from xstlmm.engine.solvers.markov.forms import sweep
from xstlmm.engine.solvers.markov.recursions import Filter, segment_length, step_bytes
from xstlmm.engine.solvers.markov.stations import station_blocks
from xstlmm.engine.statespace import state_order
from xstlmm.engine.structure import Sensitivity, Structure
from xstlmm.engine.terms import Covariance, Slot


def state_size(covariance: Covariance, known: Values, stations: int) -> int:
    """The number of values in the state."""
    orders = {slot: state_order(correlation, known) for slot, correlation in covariance.correlations.items()}
    return stations * (orders.get(Slot.EVOLVING, 0) + (Slot.STATION in orders)) + orders.get(Slot.COMMON, 0)


def _held(sites: Sites, size: int, memory: float) -> tuple[float, float]:
    """The bytes of steps that are kept, at most half the budget, and the bytes of all else."""
    times, stations = sites.mask.shape
    steps, working = step_bytes(sites, size), 8.0 * (8 * size**2 + 20 * stations**2 + 25 * times * stations)
    if steps.sum() <= min(memory / 2, memory - working):
        return steps.sum(), working
    working += segment_length(times) * (8.0 * size**2 + steps.max())
    return float(np.clip(memory - working, 0, memory / 2)), working


class MarkovSolver(Solver):
    """Costs O(T S² k) for k reports per time, whatever the gaps."""

    name = "markov"

    @classmethod
    def obstacle(cls, covariance: Covariance, known: Values) -> str | None:
        if not state_order(covariance.correlations[Slot.EVOLVING], known):
            return (
                "it needs time_correlation='exponential' or 'periodic', or 'matern' with 'time_smoothness' "
                "fixed at 0.5, 1.5 or 2.5"
            )
        return super().obstacle(covariance, known)

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        times, stations = sites.mask.shape
        n, k = state_size(covariance, known, stations), sites.mask.sum(axis=1).astype(float)
        forward = float((k * n * n + 2 * k * k * n + 2 * k**3 / 3).sum())
        backward = float((3 * k * n * n + 4 * k * k * n + k**3).sum())
        kept, working = _held(sites, n, memory)
        redone = max(1 - kept / step_bytes(sites, n).sum(), 0)
        flops = forward * (1 + 4 * redone) + backward
        threaded = bool(n * k.mean() > 60_000)
        seconds = flops * FLOP + times * (1.8e-4 + 8e-9 * n * n) * (1 + redone) + 3e-8 * n * k.sum()
        return Cost(flops, 5e-4 + seconds * (0.85 if threaded else 1), kept + working, threaded)

    def __init__(self, structure: Structure, memory: float) -> None:
        super().__init__(structure, memory)
        size = state_size(structure.covariance, structure.values, len(structure.sites.places))
        self._filter = Filter(structure, _held(structure.sites, size, memory)[0])
        self.condition = self._filter.condition

    @property
    def log_determinant(self) -> float:
        return self._filter.log_determinant

    def _innovations(self, columns: Array) -> list[Array]:
        """For each time, the whitened one-step errors (c, k)."""
        state, found = self._filter.state, []
        mean = np.zeros((len(columns), state.size))
        for step in self._filter.steps():
            step.move.columns(mean)
            error = columns[:, step.time].take(step.stations, axis=1) - state.observe(mean, step.stations)
            found.append(error @ step.white.T)
            mean += found[-1] @ step.update
        return found

    def gram(self, columns: Array) -> Array:
        white = np.concatenate(self._innovations(columns), axis=1)
        return white @ white.T

    def solve(self, columns: Array) -> Array:
        state, innovations = self._filter.state, self._innovations(columns)
        result, pull = np.zeros(columns.shape), np.zeros((len(columns), state.size))
        for step in self._filter.steps(back=True):
            now = result[:, step.time]
            now[:, step.stations] = (innovations.pop() - pull @ step.update.T) @ step.white
            state.spread(pull, now)
            step.move.columns(pull, back=True)
        return result

    def sensitivity(self) -> Sensitivity:
        """The adjoint of the filter.

        With ``P = P∞ - M Δ M'``, a time parameter acts through ``-2 tr(dM' Ω M Δ)``. Δ is a decayed sum of the
        earlier ``update' update``, so the decayed sum of ``dM' Ω M`` is carried back to meet them, and no P is
        stored.
        """
        state, names, found = self._filter.state, self.structure.names, Sensitivity()
        fresh = np.zeros((state.stations,) * 2)
        totals = {part.slot: np.zeros_like(part.spatial) for part in state.parts}
        carried = {
            part.slot: {
                name: np.zeros((part.model.order * part.width, state.size))
                for name in part.model.slopes
                if name in names
            }
            for part in state.moving
        }
        for step, _, precision, _, information in self._filter.backward():
            fresh[step.stations] += precision
            for part, transition, noise in step.move.steps:
                totals[part.slot] += _weigh(noise, part.runs(information))
                for name, total in carried[part.slot].items():
                    found.add(name, -2 * np.vdot(step.update[:, part.span] @ total, step.update))
                    slope = step.move.lag * part.model.slopes[name].T
                    rows = information[part.span]
                    total += (
                        slope * rows
                        if len(slope) == 1
                        else (slope @ rows.reshape(len(slope), -1)).reshape(rows.shape)
                    )
                    part.mix_rows(transition.T, total)
                    step.move.columns(total, back=True)
        for part in state.parts:
            total = totals[part.slot] + _weigh(part.model.stationary, part.runs(information))
            found.spatial[part.slot] = (
                np.full(fresh.shape, total / fresh.size) if part.slot is Slot.COMMON else total
            )
        found.spatial[Slot.FRESH] = fresh
        return found

    def _sweep(self, cross: Cross, times: Array, wanted: Array | None) -> Iterator[Array]:
        return sweep(
            self._filter, self.structure.sites.times, cross, times, wanted, min(self.memory / 8, 3e8)
        )

    def forms(self, cross: Cross, times: Array) -> Iterator[Array]:
        return self._sweep(cross, times, None)

    def diagonals(self, cross: Cross, times: Array, wanted: Array) -> Iterator[Array]:
        return self._sweep(cross, times, wanted)

    def station_blocks(self) -> Iterator[Array]:
        return station_blocks(self._filter, self.structure.sites, self.memory / 3)


def _weigh(small: Array, runs: Array) -> Array:
    """``Σ_ab small[a, b] runs[a, :, b, :]``."""
    return small[0, 0] * runs[0, :, 0] if len(small) == 1 else np.einsum("ab,aibj->ij", small, runs)
