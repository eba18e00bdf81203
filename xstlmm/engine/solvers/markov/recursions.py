"""The covariance recursions of the Kalman filter and smoother (Durbin and Koopman, 2012).

P (n, n) is the predicted covariance of the state, and starts at P∞. At each time, with k reports:

    F = H P H' + N_t                 the covariance (k, k) of the innovations; ln|Σ| = Σ ln|F|
    G = F⁻¹ H P                      the gain (k, n)
    P ← M (P - G' F G) M' + Q

The backward pass gives Ω, the derivative of ``ln|Σ|`` by P, which is Durbin and Koopman's N. With Ω⁺ = M' Ω M
from the next time, and zero at the last:

    D = F⁻¹ + G Ω⁺ G'                this time's diagonal block of Σ⁻¹
    Ω = Ω⁺ - H' G Ω⁺ - Ω⁺ G' H + H' D H

The times are grouped in *segments* of about √T. A segment whose steps do not fit in memory is recomputed from a
checkpoint of P.
"""

from collections.abc import Iterator
from math import isqrt
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.covariance.correlations import WHITE
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.linalg import require_regular, row_dots, whitener
from xstlmm.engine.solvers.markov.state import State, StateReduction, Transition


class FilterStep(NamedTuple):
    """One time of the filter: ``white`` (k, k) has ``white' white = F⁻¹``, and ``update`` (k, n) is ``white H P``.

    ``stations`` are those that report, and ``local`` their positions in the state. ``reduction`` and
    ``transition`` lead here from the time before.
    """

    time: int
    stations: Array
    local: Array
    state: State
    reduction: StateReduction | None
    transition: Transition
    white: Array
    update: Array


class SmootherStep(NamedTuple):
    """One time of the backward pass. Its ``information`` Ω (n, n) is overwritten by the next step.

    ``gain`` (k, n) is G, and ``ahead`` (k, n) is ``G Ω⁺``. ``precision`` (k, S) is D, with a column for every
    station of the state.
    """

    step: FilterStep
    gain: Array
    precision: Array
    ahead: Array
    information: Array


def segment_length(times: int) -> int:
    """How many steps lie between two checkpoints."""
    return isqrt(times) + 1


def step_bytes(mask: Array, size: int) -> Array:
    """The bytes (T,) of each step, for a state of the given size."""
    reports = mask.sum(axis=1)
    return 8.0 * reports * (reports + size) + 400


def still_reporting(mask: Array) -> Array:
    """(T, S): whether a station reports in a time's segment or later."""
    length = segment_length(len(mask))
    return np.logical_or.accumulate(mask[::-1])[::-1][np.arange(len(mask)) // length * length]


class Filter:
    """The forward pass, which the constructor runs.

    Parameters
    ----------
    sigma : CovarianceMatrix
        The covariance to factorise.
    memory : float
        The bytes for storing steps.
    order : {1, -1}
        With -1 the filter runs from the last time to the first.
    drop_closed : bool
        Whether to drop from the state the stations that will report no more. That is exact for the likelihood,
        but prediction needs them all.
    """

    def __init__(self, sigma: CovarianceMatrix, memory: float, order: int, *, drop_closed: bool) -> None:
        mask, times, noise = sigma.sites.mask[::order], sigma.sites.times[::order], sigma.sites.cell_noise
        self.state = state = State(sigma, np.arange(mask.shape[1]), times)
        self._reporting, self._white_covariance = sigma.sites.reporting[::order], sigma.spatial[WHITE]
        self._noise = None if noise is None else noise[::order]
        self._lags = np.abs(np.diff(times, prepend=times[0])).tolist()
        self._segments = list(blocks(len(times), segment_length(len(times))))
        self._states: list[State] = []
        self._reductions: dict[int, StateReduction] = {}
        needed = still_reporting(mask)
        for segment in self._segments:
            if drop_closed and needed[segment.start].sum() < 0.97 * state.stations:
                wide, state = state, State(sigma, np.flatnonzero(needed[segment.start]), times)
                self._reductions[segment.start] = StateReduction.between(wide, state)
            self._states.append(state)

        # Allocate all steps now, while the allocator still holds the pages that the previous filter freed.
        pairs = list(zip(self._segments, self._states, strict=True))
        fitting = (
            np.cumsum([step_bytes(mask[segment], state.size).sum() for segment, state in pairs]) <= memory
        )
        rooms = [self._room(*pair) if fits else None for pair, fits in zip(pairs, fitting, strict=True)]

        self._kept: list[list[FilterStep] | Array] = []
        self.log_determinant, self.condition = 0.0, 1.0
        covariance = self.state.prior()
        for (segment, state), room in zip(pairs, rooms, strict=True):
            if reduction := self._reductions.get(segment.start):
                covariance = covariance[np.ix_(reduction.kept, reduction.kept)]
            checkpoint = None if room else covariance.copy()
            steps, log_determinant = self._run(segment, state, covariance, room)
            precision = max(row_dots(step.white.T, step.white.T).max() for step in steps)
            self.condition = max(self.condition, require_regular(precision, sigma.variance))
            self.log_determinant += log_determinant
            self._kept.append(steps if checkpoint is None else checkpoint)

    @property
    def last_state(self) -> State:
        """The state at the last time."""
        return self._states[-1]

    def _room(self, segment: slice, state: State) -> list[Array]:
        """Storage for each step of a segment, cut from one array, which is much faster to allocate than many."""
        sizes = [len(stations) * (len(stations) + state.size) for stations in self._reporting[segment]]
        return np.split(np.full(sum(sizes), 0.0), np.cumsum(sizes)[:-1])

    def _run(
        self, segment: slice, state: State, covariance: Array, rooms: list[Array] | None = None
    ) -> tuple[list[FilterStep], float]:
        """Filter one segment, updating the ``covariance`` in place. Returns its steps and ``Σ ln|F|``."""
        steps, total, spare = [], 0.0, np.empty_like(covariance)
        for time, room in enumerate(rooms or self._room(segment, state), segment.start):
            stations, transition = self._reporting[time], state.transition(self._lags[time])
            local = state.active.searchsorted(stations)
            state.advance(covariance, transition)
            seen = state.observe_rows(covariance, local, time)
            innovation = state.observe(seen, local, time)
            innovation += self._white_covariance.take(stations, axis=0).take(stations, axis=1)
            if self._noise is not None:
                innovation.flat[:: len(local) + 1] += self._noise[time, stations]
            white, update = room[: innovation.size].reshape(innovation.shape), room[innovation.size :]
            white[:], log_determinant = whitener(innovation)
            update = np.matmul(white, seen, out=update.reshape(seen.shape))
            covariance -= np.matmul(update.T, update, out=spare)
            total += log_determinant
            steps.append(
                FilterStep(
                    time, stations, local, state, self._reductions.get(time), transition, white, update
                )
            )
        return steps, total

    def steps(self, *, back: bool = False, before: int | None = None) -> Iterator[FilterStep]:
        """The steps before a time index (all by default), from the first or from the last."""
        order = -1 if back else 1
        for segment, state, kept in list(zip(self._segments, self._states, self._kept, strict=True))[::order]:
            count = segment.stop - segment.start if before is None else before - segment.start
            if count > 0:
                steps = kept if isinstance(kept, list) else self._run(segment, state, kept.copy())[0]
                yield from steps[:count][::order]

    def backward(self, before: int | None = None, information: Array | None = None) -> Iterator[SmootherStep]:
        """The backward pass from the end, or resumed from the ``information`` Ω of the time index ``before``."""
        size = self.last_state.size
        information = np.zeros((size, size)) if information is None else information.copy()
        transition, reduction = None if before is None else self.state.transition(self._lags[before]), None
        spare = np.empty_like(information)
        for step in self.steps(back=True, before=before):
            if transition is not None:
                transition.rows(information, back=True)
                transition.columns(information, back=True)
            if reduction is not None:
                information = reduction.widen(information, reduction.kept, reduction.wide.size)
                spare = np.empty_like(information)
            state, transition, reduction = step.state, step.transition, step.reduction
            gain = step.white.T @ step.update
            ahead = gain @ information
            precision = np.zeros((len(gain), state.stations))
            precision[:, step.local] = step.white.T @ step.white + ahead @ gain.T
            # Ω - H' ahead - ahead' H + H' precision H is the symmetric part of Ω + H' change.
            change = -2 * ahead
            state.add_transposed(change, precision, step.time)
            state.add_transposed_rows(information, change, step.local, step.time)
            np.add(information, information.T, out=spare)
            np.multiply(spare, 0.5, out=information)
            yield SmootherStep(step, gain, precision, ahead, information)

    def informations(self, times: Array, memory: float) -> Iterator[Array]:
        """Ω at each of the increasing, distinct time indices, holding about ``memory`` bytes of them at once."""
        groups = [
            times[part]
            for part in blocks(len(times), max(isqrt(len(times)), memory / 8 / max(self.state.size, 1) ** 2))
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
