"""The two covariance recursions: the Kalman filter forward, and its adjoint backward.

At a time with k reports, H (k × n) picks them from the state, whose predicted covariance is P. The innovations
have covariance ``F = H P H' + N_oo``. Going back, Ω is the derivative of ``ln|Σ|`` by P.
"""

from collections.abc import Iterator
from math import isqrt
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import require_regular, row_dots, whitener
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.markov.state import Move, State
from xstlmm.engine.structure import Structure
from xstlmm.engine.terms import Slot


class Step(NamedTuple):
    """One time of the filter: ``white' white = F⁻¹``, ``update = white H P``, and the move that led here."""

    time: int
    stations: Array
    move: Move
    white: Array
    update: Array


class BackStep(NamedTuple):
    """One time of the backward pass. Its ``information`` Ω is overwritten by the next step.

    ``gain`` (k, n) is ``F⁻¹ H P``. ``precision`` (k, S) is this time's block of Σ⁻¹, with a column for every
    station. ``ahead`` (k, n) is the gain times the information from later times.
    """

    step: Step
    gain: Array
    precision: Array
    ahead: Array
    information: Array


def segment_length(times: int) -> int:
    """How many steps lie between two checkpoints."""
    return isqrt(times) + 1


def step_bytes(sites: Sites, size: int) -> Array:
    """The memory that each step takes, for a state of the given size."""
    reports = sites.mask.sum(axis=1)
    return 8.0 * reports * (reports + size) + 400


class Filter:
    """Runs the filter once. Steps are kept as far as ``memory`` allows; the rest are redone from checkpoints."""

    def __init__(self, structure: Structure, memory: float) -> None:
        sites = structure.sites
        self.state, self._sites, self._fresh = State(structure), sites, structure.spatial[Slot.FRESH]
        self._moves = [self.state.move(lag) for lag in np.diff(sites.times, prepend=sites.times[0]).tolist()]
        self._segments = list(blocks(len(sites.times), segment_length(len(sites.times))))
        self._kept: list[list[Step] | Array] = []
        self.log_determinant, self.condition = 0.0, 1.0
        covariance, spent = self.state.prior(), np.cumsum(step_bytes(sites, self.state.size))
        for segment in self._segments:
            checkpoint = covariance.copy() if spent[segment.stop - 1] > memory else None
            steps, log_determinant = self._run(segment, covariance)
            precision = max(row_dots(step.white.T, step.white.T).max() for step in steps)
            self.condition = max(self.condition, require_regular(precision, structure.variance))
            self.log_determinant += log_determinant
            self._kept.append(steps if checkpoint is None else checkpoint)

    def _run(self, segment: slice, covariance: Array) -> tuple[list[Step], float]:
        state, steps, total = self.state, [], 0.0
        reduction = np.empty_like(covariance)
        for time in range(segment.start, segment.stop):
            stations, move = self._sites.reporting[time], self._moves[time]
            state.advance(covariance, move)
            seen = state.observe_rows(covariance, stations)
            innovation = state.observe(seen, stations)
            innovation += self._fresh.take(stations, axis=0).take(stations, axis=1)
            white, log_determinant = whitener(innovation)
            update = white @ seen
            covariance -= np.matmul(update.T, update, out=reduction)
            total += log_determinant
            steps.append(Step(time, stations, move, white, update))
        return steps, total

    def steps(self, *, back: bool = False, before: int | None = None) -> Iterator[Step]:
        """The steps before a time (all by default), from the first or from the last."""
        order = -1 if back else 1
        for segment, kept in list(zip(self._segments, self._kept, strict=True))[::order]:
            count = segment.stop - segment.start if before is None else before - segment.start
            if count > 0:
                steps = kept if isinstance(kept, list) else self._run(segment, kept.copy())[0]
                yield from steps[:count][::order]

    def backward(self, before: int | None = None, information: Array | None = None) -> Iterator[BackStep]:
        """The backward pass from the end, or resumed from the ``information`` that it gave at time ``before``."""
        state = self.state
        information = np.zeros((state.size,) * 2) if information is None else information.copy()
        spare = np.empty_like(information)
        for step in self.steps(back=True, before=before):
            if step.time + 1 < len(self._moves):
                move = self._moves[step.time + 1]
                move.rows(information, back=True)
                move.columns(information, back=True)
            gain = step.white.T @ step.update
            ahead = gain @ information
            precision = np.zeros((len(gain), state.stations))
            precision[:, step.stations] = step.white.T @ step.white + ahead @ gain.T
            # Ω - H' ahead - ahead' H + H' precision H is the symmetric part of Ω + H' change.
            change = -2 * ahead
            state.spread(change, precision)
            state.spread_rows(information, change, step.stations)
            np.add(information, information.T, out=spare)
            np.multiply(spare, 0.5, out=information)
            yield BackStep(step, gain, precision, ahead, information)

    def informations(self, times: Array, memory: float) -> Iterator[Array]:
        """Ω at each of the increasing, distinct times, in that order, holding about ``memory`` bytes of them."""
        groups = [
            times[part]
            for part in blocks(len(times), max(isqrt(len(times)), memory / 8 / self.state.size**2))
        ]

        def collect(
            wanted: set[int], before: int | None = None, resumed: Array | None = None
        ) -> dict[int, Array]:
            found = {}
            for back in self.backward(before, resumed) if wanted else ():
                if back.step.time in wanted:
                    found[back.step.time] = back.information.copy()
                    if len(found) == len(wanted):
                        break
            return found

        held = collect({*(groups[0] if groups else ()), *(group[-1] for group in groups)})
        for group in groups:
            held |= collect(set(group) - set(held), group[-1], held[group[-1]])
            for time in group:
                yield held.pop(time)
