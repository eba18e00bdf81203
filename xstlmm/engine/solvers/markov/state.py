"""The filter's state: its layout, how it moves in time and how stations observe it."""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.statespace import StateSpace, state_space
from xstlmm.engine.covariance.terms import Slot

_STILL = StateSpace(0.0, np.zeros((1, 1)), 0.0, np.ones((1, 1)), {})


class Part(NamedTuple):
    """One slot's share of the state: ``model.order`` runs of ``width`` numbers, the first run observed.

    Its stationary covariance is ``model.stationary ⊗ spatial``.
    """

    slot: Slot
    model: StateSpace
    spatial: Array
    width: int
    span: slice

    @property
    def observed(self) -> slice:
        """The first run."""
        return slice(self.span.start, self.span.start + self.width)

    def runs(self, matrix: Array) -> Array:
        """This part's diagonal block of an n × n matrix, as a view (d, width, d, width)."""
        return matrix[self.span, self.span].reshape((self.model.order, self.width) * 2)

    def mix_rows(self, small: Array, rows: Array) -> None:
        """Multiply the part's own rows by ``small ⊗ I``, in place."""
        if len(small) == 1:
            rows *= small[0, 0]
        else:
            rows[:] = (small @ rows.reshape(len(small), -1)).reshape(rows.shape)


class Move(NamedTuple):
    """The transition matrix M over one lag: for each moving part its F, and the covariance Q of its noise."""

    lag: float
    steps: list[tuple[Part, Array, Array]]

    def rows(self, matrix: Array, *, back: bool = False) -> None:
        """``matrix ← M matrix``, or ``M' matrix`` when going back."""
        for part, step, _ in self.steps:
            part.mix_rows(step.T if back else step, matrix[part.span])

    def columns(self, matrix: Array, *, back: bool = False) -> None:
        """``matrix ← matrix M'``, or ``matrix M`` when going back."""
        for part, step, _ in self.steps:
            columns = matrix[..., part.span]
            if len(step) == 1:
                columns *= step[0, 0]
            else:
                runs = columns.reshape(*columns.shape[:-1], len(step), part.width)
                runs[:] = (step.T if back else step) @ runs


class State:
    """The evolving field, the station effects and the time effect: n numbers, 2S for the product-sum.

    It covers the ``active`` stations, and numbers them by their position among these.
    """

    def __init__(self, sigma: CovarianceMatrix, active: Array) -> None:
        self.active, self.stations = active, len(active)
        self.parts: list[Part] = []
        self.size = 0
        for slot in (Slot.EVOLVING, Slot.STATION, Slot.COMMON):
            if slot in sigma.spatial:
                model = state_space(sigma.covariance.correlations[slot], sigma.values) or _STILL
                width = 1 if slot is Slot.COMMON else self.stations
                span = slice(self.size, self.size + model.order * width)
                spatial = sigma.spatial[slot][np.ix_(active[:width], active[:width])]
                self.parts.append(Part(slot, model, spatial, width, span))
                self.size = span.stop
        self.moving = [part for part in self.parts if part.slot is not Slot.STATION]
        self._moves: dict[float, Move] = {}

    def move(self, lag: float) -> Move:
        """The transition over a lag."""
        if lag not in self._moves:
            steps = [(part, part.model.transition(np.array(lag))) for part in self.moving]
            self._moves[lag] = Move(lag, [(part, step, part.model.noise(step)) for part, step in steps])
        return self._moves[lag]

    def prior(self) -> Array:
        """The stationary covariance."""
        covariance = np.zeros((self.size, self.size))
        for part in self.parts:
            covariance[part.span, part.span] = np.kron(part.model.stationary, part.spatial)
        return covariance

    def advance(self, covariance: Array, move: Move) -> None:
        """``covariance ← M covariance M' + Q``."""
        move.rows(covariance)
        move.columns(covariance)
        for part, _, noise in move.steps:
            part.runs(covariance)[:] += noise[:, None, :, None] * part.spatial[:, None]

    def observe(self, matrix: Array, stations: Array) -> Array:
        """``matrix H'``: what the stations see of each row of states."""
        first, *others = self.parts
        total = matrix[..., first.observed]
        for part in others:
            total = total + matrix[..., part.observed]
        return total.take(stations, axis=-1)

    def observe_rows(self, matrix: Array, stations: Array) -> Array:
        """``H matrix``."""
        first, *others = self.parts
        total = matrix[first.observed].take(stations, axis=0)
        for part in others:
            total += (
                matrix[part.observed]
                if part.slot is Slot.COMMON
                else matrix[part.observed].take(stations, axis=0)
            )
        return total

    def spread(self, matrix: Array, by_station: Array) -> None:
        """``matrix += by_station H``, where ``by_station`` has a column for every station."""
        for part in self.parts:
            matrix[..., part.observed] += (
                by_station.sum(axis=-1, keepdims=True) if part.slot is Slot.COMMON else by_station
            )

    def spread_rows(self, matrix: Array, rows: Array, stations: Array) -> None:
        """``matrix += H' rows``."""
        for part in self.parts:
            if part.slot is Slot.COMMON:
                matrix[part.observed] += rows.sum(axis=0)
            else:
                matrix[part.observed][stations] += rows


class Shrinking(NamedTuple):
    """The passage to a state of fewer stations: for each slot, and in all, where its numbers lie in the wider one."""

    wide: State
    by_slot: dict[Slot, Array]
    kept: Array

    @classmethod
    def between(cls, wide: State, narrow: State) -> "Shrinking":
        """From two states."""
        stations = np.searchsorted(wide.active, narrow.active)
        by_slot = {
            part.slot: np.arange(part.model.order * part.width)
            .reshape(-1, part.width)[:, [0] if part.slot is Slot.COMMON else stations]
            .ravel()
            for part in wide.parts
        }
        return cls(
            wide, by_slot, np.concatenate([by_slot[part.slot] + part.span.start for part in wide.parts])
        )

    def widen(self, matrix: Array, rows: Array, count: int) -> Array:
        """A matrix over the narrow state as one over the wide, with its rows at ``rows`` among ``count``."""
        result = np.zeros((count, self.wide.size))
        result[np.ix_(rows, self.kept)] = matrix
        return result
