"""Prediction variances on the sequential solver.

A predicted quantity meets the gaps as one more gap would: the earlier ones through the sweep's state, those of its own
block directly, and the later ones through the information that a backward pass gathers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.sweep import Block, Rows, Sweep
from xstlmm.engine.solvers.sequential.system import System


class Quantities(NamedTuple):
    """K quantities at one time, by their rows in the modes: (K, J) for the ``state`` and for the ``noise``, and (K, q)
    for the ``effects``. ``smoothed`` (r, S) is the state's correlation with the times, times the solved profiles."""

    time: float
    state: Array
    noise: Array
    effects: Array
    smoothed: Array


class Surroundings(NamedTuple):
    """A block with its rows, the state before it and the information after it."""

    block: Block
    rows: Rows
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
    ahead *= -block.fade
    ahead[:, :size] += middle / 2
    ahead[:, size:] += block.gain[:, size:]
    change = white.T @ ahead
    change[:, :size] += change[:, :size].T.copy()
    return change + block.fade[:size, None] * information * block.fade


def checkpoints(sweep: Sweep) -> list[Array]:
    """The information after each segment."""
    found = [np.zeros((sweep.size, sweep.size + len(sweep.explained)))]
    for segment in range(len(sweep.segments) - 1, 0, -1):
        found.append(found[-1])
        for block in sweep.blocks(segment)[::-1]:
            found[-1] = _gathered(block, found[-1])
    return found[::-1]


def surroundings(sweep: Sweep, ends: list[Array], steps: Array) -> Iterator[Surroundings]:
    """For each of the increasing steps. ``ends`` are the `checkpoints`."""
    room = sweep.room_for_states()
    for segment, end in enumerate(ends):
        span = sweep.span(segment)
        if not len(inside := steps[slice(*np.searchsorted(steps, [span.start, span.stop]))]):
            continue
        found, informations = sweep.blocks(segment), [end]
        for block in found[:0:-1]:
            informations.append(_gathered(block, informations[-1]))
        for block, state in zip(found, sweep.states(segment, found, room), strict=True):
            here = Surroundings(block, sweep.rows(block.gaps), state, informations.pop())
            yield from [here] * np.count_nonzero((block.times.start <= inside) & (inside < block.times.stop))


def explained(
    system: System,
    here: Surroundings,
    step: int,
    wanted: Quantities,
    product: Callable[[Array, Array], Array],
) -> Array:
    """``c' Σ⁻¹ c``, whole or its diagonal as ``product`` makes it of two sets of rows. Its symmetric part counts."""
    sweep, block, rows, size = system.sweep, here.block, here.rows, system.sweep.size
    state, noise = system.modes.of_state(step, wanted.time), system.modes.of_noise(step)
    earlier, centre, later = (
        wanted.state * a + wanted.noise * b for a, b in zip(state[:3], noise[:3], strict=True)
    )
    total = product(wanted.state * state.explained + wanted.noise * state.centre, wanted.state)
    total += product(centre, wanted.noise)

    earlier *= sweep.before[step]
    later /= sweep.after[step]
    start, stop = sweep.first_gap[step : step + 2] - block.gaps.start
    carried = earlier @ here.state
    local = np.hstack([earlier @ rows.Q[:start].T, centre @ rows.w[start:stop].T, later @ rows.P[stop:].T])
    white = (local - carried[:, :size] @ rows.P.T) @ block.root.T
    total -= product(carried[:, :size], earlier) + product(white, white)

    stations = wanted.smoothed.shape[1]
    coupled = (
        wanted.state[:, None, :stations] * wanted.smoothed
        + wanted.noise[:, None, :stations] * sweep.solved[step]
    )
    passed = (
        np.hstack([later, coupled.reshape(wanted.effects.shape)]) - carried
    ) * block.fade - white @ block.gain
    ahead = passed[:, :size] @ here.information
    effects = passed[:, size:] - ahead[:, size:]
    total -= product(ahead[:, :size], passed[:, :size]) + product(effects @ system.spread, effects)
    if wanted.effects.any():
        total += product(2 * effects @ system.shrink + wanted.effects @ system.precision, wanted.effects)
    return total
