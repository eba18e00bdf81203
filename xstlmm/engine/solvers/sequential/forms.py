"""Prediction variances on the sequential solver.

A predicted quantity meets the gaps as one more gap would: the earlier ones through the sweep's state, those of its own
block directly, and the later ones through the information that a backward pass gathers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.solvers.sequential.sweep import EFFECTS, OUTGOING, Block, Sweep
from xstlmm.engine.solvers.sequential.system import System

_ROWS = 256


class Surroundings(NamedTuple):
    """A block with its gaps' w and Q, the state before it and the information after it."""

    block: Block
    w: Array
    Q: Array
    state: Array
    information: Array


def _gathered(block: Block, information: Array) -> Array:
    """The information (J, J + q) before a block, from that after it.

    A signal s in the state has the square ``s' information[:, :J] s`` in the later gaps' whitened terms, and its
    products with the effects' are ``s' information[:, J:]``.
    """
    size, white = len(information), block.root @ block.P
    ahead = block.gain[:, :size] @ information
    middle = (np.eye(len(white)) + ahead[:, :size] @ block.gain[:, :size].T) @ white
    if block.fade is not None:
        ahead *= block.fade
        information = block.fade[:size, None] * information * block.fade
    ahead[:, :size] -= middle / 2
    ahead[:, size:] -= block.gain[:, size:]
    change = white.T @ ahead
    change[:, :size] += change[:, :size].T.copy()
    return np.subtract(information, change, out=change)


def checkpoints(sweep: Sweep) -> list[Array]:
    """The information after each segment."""
    found = [np.zeros((sweep.size, sweep.size + len(sweep.explained)))]
    for segment in range(len(sweep.segments) - 1, 0, -1):
        found.append(found[-1])
        for block in sweep.blocks(segment)[::-1]:
            found[-1] = _gathered(block, found[-1])
    return found[::-1]


def _surroundings(sweep: Sweep, ends: list[Array], steps: Array) -> Iterator[tuple[slice, Surroundings]]:
    """The increasing steps, block by block. ``ends`` are the `checkpoints`."""
    room = sweep.room_for_states()

    def within(times: slice) -> slice:
        return slice(*np.searchsorted(steps, [times.start, times.stop]).tolist())

    for segment, end in enumerate(ends):
        if not len(steps[within(sweep.span(segment))]):
            continue
        found, informations = sweep.blocks(segment), [end]
        for block in found[:0:-1]:
            informations.append(_gathered(block, informations[-1]))
        for block, state in zip(found, sweep.states(segment, found, room), strict=True):
            information, inside = informations.pop(), within(block.times)
            if len(steps[inside]):
                w, _, factors = sweep.rows(block.gaps)
                yield inside, Surroundings(block, w, w * factors[:, OUTGOING], state, information)


@dataclass(frozen=True, eq=False)
class Quantities:
    """K quantities at M increasing ``times``, by the rows in the modes of their covariances with the data.

    ``state`` and ``noise`` are (K, J). ``effects`` (r, K, J) go with the profiles, whose values at the times are
    ``loadings`` (r, M). ``smoothed`` (M, r, J) is the state's correlation with the data, times the solved profiles.
    """

    system: System
    times: Array
    state: Array
    noise: Array
    effects: Array
    loadings: Array
    smoothed: Array

    @cached_property
    def _steps(self) -> Array:
        return np.maximum(np.searchsorted(self.system.modes.times, self.times, side="right") - 1, 0)

    @cached_property
    def _through_effects(self) -> tuple[Array, Array]:
        """The effects' rows times the system's ``shrink'`` and its ``precision``: (r, K, q) each."""
        shape = len(self.effects), self.effects.shape[2], len(self.system.spread)
        return self.effects @ self.system.shrink.T.reshape(
            shape
        ), self.effects @ self.system.precision.reshape(shape)

    def forms(self, ends: list[Array]) -> Iterator[Array]:
        """``c' Σ⁻¹ c`` at each time."""
        for inside, here in _surroundings(self.system.sweep, ends, self._steps):
            for time in range(inside.start, inside.stop):
                pairs = self._factors(here, np.array([time]), np.zeros(1, int), np.arange(len(self.state)))
                left, right = map(np.hstack, zip(*pairs, strict=True))
                form = left @ right.T
                yield (form + form.T) / 2

    def diagonals(self, ends: list[Array], wanted: Array) -> Iterator[Array]:
        """Its diagonal where ``wanted`` (M, K). The cells of a block's times are taken together."""
        for inside, here in _surroundings(self.system.sweep, ends, self._steps):
            (time, row), times = np.nonzero(wanted[inside]), np.arange(inside.start, inside.stop)
            found = np.empty(len(time))
            for part in blocks(len(time), _ROWS):
                first, last = time[part][[0, -1]]
                pairs = self._factors(here, times[first : last + 1], time[part] - first, row[part])
                found[part] = sum(row_dots(*pair) for pair in pairs)
            yield from np.split(found, np.cumsum(wanted[inside].sum(axis=1))[:-1])

    def _factors(
        self, here: Surroundings, times: Array, time: Array, row: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Pairs whose products sum to a matrix with the symmetric part ``c' Σ⁻¹ c``, for ``row`` at ``times[time]``."""
        system, (block, w, Q, carried, information), steps = self.system, here, self._steps[times]
        sweep, size, state = system.sweep, system.sweep.size, self.state[row]
        weights, step = system.modes.of_state(steps, self.times[times]), steps[time]
        earlier, centre, later, whole = (state * part[time] for part in weights)
        coupled = state[:, None] * self.smoothed[times[time]]
        noise = self.noise[row] * (self.times[times] == system.modes.times[steps])[time, None]
        if noise.any():
            own = system.modes.of_noise(steps)
            yield 2 * centre + noise * own.centre[time], noise
            for total, part in zip((earlier, centre, later), own, strict=False):
                total += noise * part[time]
            coupled += noise[:, None] * sweep.factors[step, EFFECTS]
        yield whole, state

        earlier *= sweep.before[step]
        later /= sweep.after[step]
        carried, lag = earlier @ carried, step[:, None] - sweep.gaps.time[block.gaps]
        local = np.where(lag > 0, earlier @ Q.T, np.where(lag < 0, later @ block.P.T, centre @ w.T))
        white = (local - carried[:, :size] @ block.P.T) @ block.root.T
        yield -earlier, carried[:, :size]
        yield -white, white

        passed = np.hstack([later, coupled.reshape(len(row), -1)]) - carried
        if block.fade is not None:
            passed *= block.fade
        passed -= white @ block.gain
        ahead = passed[:, :size] @ information
        yield -passed[:, :size], ahead[:, :size]

        effects, loadings = passed[:, size:] - ahead[:, size:], self.loadings[:, times[time], None]
        shrunk, precise = ((part[:, row] * loadings).sum(axis=0) for part in self._through_effects)
        yield 2 * shrunk - effects @ system.spread, effects
        yield precise, (self.effects[:, row] * loadings).swapaxes(0, 1).reshape(effects.shape)
