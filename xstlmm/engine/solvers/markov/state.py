"""The state vector of the Kalman filter: its layout, and products with the transition M and the observation matrix H.

The state has one block for each component ``R ⊗ A`` but the white one. If R has a state of order d, with the
transition F(h) over a lag h and the stationary covariance P_R (see `covariance.statespace`), the block holds d
subvectors with one entry for each station, and

    M = F(h) ⊗ I,    P∞ = P_R ⊗ A,    Q = (P_R - F(h) P_R F(h)') ⊗ A.

H adds up the first subvector of every block, at the stations that report. A rank-one component, such as the
station effects, has M = I and Q = 0, and H multiplies it by its profile u(t). A vector autoregression has a
full matrix M, and ``Q = A - M A M'``. Neither M nor H is ever formed whole.
"""

from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import WHITE, Correlation, RankOne
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.statespace import StateSpace, state_space

_STATIC = StateSpace(0.0, np.zeros((1, 1)), 0.0, np.ones((1, 1)), {})


class StateBlock(NamedTuple):
    """One component's block, at ``span`` in the state: ``model.order`` subvectors of ``width`` numbers.

    Its stationary covariance is ``model.stationary ⊗ spatial``. A ``shared`` component is common to all
    stations, and has a width of one.
    """

    component: Correlation
    model: StateSpace
    spatial: Array
    width: int
    span: slice
    shared: bool

    @property
    def observed(self) -> slice:
        """The first subvector, which is the process itself."""
        return slice(self.span.start, self.span.start + self.width)

    def diagonal_block(self, matrix: Array) -> Array:
        """This component's diagonal block of a matrix (n, n), as a view (d, width, d, width)."""
        return matrix[self.span, self.span].reshape((self.model.order, self.width) * 2)

    def kronecker(self, small: Array, rows: Array) -> Array:
        """``(small ⊗ I) rows``, for a matrix (d, d) and this block's rows of another."""
        if len(small) == 1:
            return small[0, 0] * rows
        return (small @ rows.reshape(len(small), -1)).reshape(rows.shape)

    def kronecker_in_place(self, small: Array, rows: Array) -> None:
        """``rows ← (small ⊗ I) rows``."""
        if len(small) == 1:
            rows *= small[0, 0]
        else:
            rows[:] = self.kronecker(small, rows)


class Transition(NamedTuple):
    """The transition M over one lag. ``steps`` has each evolving block with the factors (d, d) of its M and its Q.

    For a vector autoregression, these are the whole matrices (S, S).
    """

    lag: float
    steps: list[tuple[StateBlock, Array, Array]]

    def rows(self, matrix: Array, *, back: bool = False) -> None:
        """``matrix ← M matrix``, or ``M' matrix`` when going back."""
        for part, step, _ in self.steps:
            part.kronecker_in_place(step.T if back else step, matrix[part.span])

    def columns(self, matrix: Array, *, back: bool = False) -> None:
        """``matrix ← matrix M'``, or ``matrix M`` when going back."""
        for part, step, _ in self.steps:
            columns = matrix[..., part.span]
            if isinstance(part.component, VectorAutoregression):
                columns[:] = columns @ (step if back else step.T)
            elif len(step) == 1:
                columns *= step[0, 0]
            else:
                subvectors = columns.reshape(*columns.shape[:-1], len(step), part.width)
                subvectors[:] = (step.T if back else step) @ subvectors


def weighted(weight: float, values: Array) -> Array:
    """``weight * values``, without a copy if the weight is one."""
    return values if weight == 1 else weight * values


def loadings(components: list[Correlation], times: Array) -> list[list[float]]:
    """For each time, the factor of each component in H: its profile u(t) if it has rank one, or else 1."""
    columns = [k.at(times) if isinstance(k, RankOne) else np.ones(len(times)) for k in components]
    return np.reshape(columns, (len(components), len(times))).T.tolist()


class State:
    """The layout of the state for the ``active`` stations and the filter's ``times``.

    Its ``size`` is n, which is 2S for the product-sum. Methods number the stations by their position in
    ``active``, and take a time as its index in ``times``.
    """

    def __init__(self, sigma: CovarianceMatrix, active: Array, times: Array) -> None:
        self.active, self.stations = active, len(active)
        self.parts: list[StateBlock] = []
        self.size = 0
        # Several effects of low rank come last, where one product serves them all.
        together = [k for k in sigma.spatial if isinstance(k, RankOne) and not sigma.covariance.is_shared(k)]
        together = together if len(together) > 1 else []
        alone = [component for component in sigma.spatial if component not in (WHITE, *together)]
        for component in alone + together:
            model = state_space(component, sigma.values) or _STATIC
            shared = sigma.covariance.is_shared(component)
            width = 1 if shared else self.stations
            span = slice(self.size, self.size + model.order * width)
            spatial = sigma.spatial[component][np.ix_(active[:width], active[:width])]
            self.parts.append(StateBlock(component, model, spatial, width, span, shared))
            self.size = span.stop
        self.moving = [part for part in self.parts if not isinstance(part.component, RankOne)]
        self._alone = [(part.observed, part.shared) for part in self.parts[: len(alone)]]
        self._loadings, self._weights = loadings(alone, times), np.array(loadings([*together], times))
        self._together = slice(self.size - len(together) * self.stations, self.size) if together else None
        self._transitions: dict[tuple[float, int], Transition] = {}
        self._autoregression, self._places = sigma.covariance.autoregression, sigma.sites.places

    def transition(self, lag: float) -> Transition:
        """The transition over a lag."""
        return self._transition(lag, round(lag / self._autoregression.step) if self._autoregression else 0)

    def transition_between(self, start: float, end: float) -> Transition:
        """The transition between two times, which may lie between the steps of a vector autoregression."""
        count = (
            int(self._autoregression.index(end) - self._autoregression.index(start))
            if self._autoregression
            else 0
        )
        return self._transition(end - start, count)

    def _transition(self, lag: float, count: int) -> Transition:
        """The cached transition over a lag, which is ``count`` steps of any vector autoregression."""
        if (lag, count) not in self._transitions:
            self._transitions[lag, count] = Transition(
                lag, [self._step(part, lag, count) for part in self.moving]
            )
        return self._transitions[lag, count]

    def _step(self, part: StateBlock, lag: float, count: int) -> tuple[StateBlock, Array, Array]:
        """One block's entry of `Transition.steps`."""
        if isinstance(part.component, VectorAutoregression):
            step = part.component.over(count, self._places)
            return part, step, part.spatial - step @ part.spatial @ step.T
        step = part.model.transition(np.array(lag))
        return part, step, part.model.noise(step)

    def prior(self) -> Array:
        """The stationary covariance P∞ (n, n)."""
        covariance = np.zeros((self.size, self.size))
        for part in self.parts:
            covariance[part.span, part.span] = np.kron(part.model.stationary, part.spatial)
        return covariance

    def advance(self, covariance: Array, transition: Transition) -> None:
        """``covariance ← M covariance M' + Q``."""
        transition.rows(covariance)
        transition.columns(covariance)
        for part, _, noise in transition.steps:
            if isinstance(part.component, VectorAutoregression):
                covariance[part.span, part.span] += noise
            else:
                part.diagonal_block(covariance)[:] += noise[:, None, :, None] * part.spatial[:, None]

    def _by_effect(self, matrix: Array) -> Array:
        """A view (..., r, S) of the columns of the r rank-one components that are stored together at the end."""
        return matrix[..., self._together].reshape(*matrix.shape[:-1], self._weights.shape[1], self.stations)

    def _observed(self, matrix: Array, stations: Array, time: int, axis: int) -> Array:
        """Apply H along the first axis (0) or the last (-1)."""
        shape, subvectors = list(matrix.shape), list[Any]()
        shape[axis] = self.stations
        for (observed, _), weight in zip(self._alone, self._loadings[time], strict=True):
            subvectors.append(weighted(weight, matrix[observed] if axis == 0 else matrix[..., observed]))
        if self._together and axis == 0:
            weights = self._weights[time]
            subvectors.append((weights @ matrix[self._together].reshape(len(weights), -1)).reshape(shape))
        elif self._together:
            subvectors.append(self._weights[time] @ self._by_effect(matrix))
        first, second, *others = subvectors + [0.0] * (2 - len(subvectors))
        total = np.add(first, second, out=np.empty(shape))
        for subvector in others:
            total += subvector
        return total if len(stations) == self.stations else total.take(stations, axis=axis)

    def observe(self, matrix: Array, stations: Array, time: int) -> Array:
        """``matrix H'``, from (..., n) to (..., k) for k stations."""
        return self._observed(matrix, stations, time, -1)

    def observe_rows(self, matrix: Array, stations: Array, time: int) -> Array:
        """``H matrix``, from (n, c) to (k, c) for k stations."""
        return self._observed(matrix, stations, time, 0)

    def add_transposed(self, matrix: Array, by_station: Array, time: int) -> None:
        """``matrix += by_station H``, for a matrix (..., n) and ``by_station`` (..., S) over all active stations."""
        for (observed, shared), weight in zip(self._alone, self._loadings[time], strict=True):
            summed = by_station.sum(axis=-1, keepdims=True) if shared else by_station
            matrix[..., observed] += weighted(weight, summed)
        if self._together:
            self._by_effect(matrix)[:] += self._weights[time, :, None] * by_station[..., None, :]

    def add_transposed_rows(self, matrix: Array, rows: Array, stations: Array, time: int) -> None:
        """``matrix += H' rows``, for a matrix (n, n) and rows (k, n)."""
        if len(stations) < self.stations:
            rows, given = np.zeros((self.stations, self.size)), rows
            rows[stations] = given
        self.add_transposed(matrix.T, rows.T, time)


class StateReduction(NamedTuple):
    """The step to a state without some closed stations, which are marginalised out.

    ``kept`` are the narrow state's positions in the ``wide`` one, and ``by_component`` the same within each
    block.
    """

    wide: State
    by_component: dict[Correlation, Array]
    kept: Array

    @classmethod
    def between(cls, wide: State, narrow: State) -> "StateReduction":
        """The reduction from a state to one with a subset of its stations."""
        stations = np.searchsorted(wide.active, narrow.active)
        by_component, kept = {}, []
        for part in wide.parts:
            subvectors = np.arange(part.model.order * part.width).reshape(-1, part.width)
            by_component[part.component] = subvectors[:, [0] if part.shared else stations].ravel()
            kept += (by_component[part.component] + part.span.start).tolist()
        return cls(wide, by_component, np.array(kept, int))

    def widen(self, matrix: Array, rows: Array, count: int) -> Array:
        """Pad a matrix over the narrow state with zeros to (count, wide size), with its rows at ``rows``."""
        result = np.zeros((count, self.wide.size))
        result[np.ix_(rows, self.kept)] = matrix
        return result
