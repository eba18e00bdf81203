"""A first-order vector autoregression at the stations, extended to all places by kriging.

On regular time steps, the field x at the S stations follows ``x_(k+1) = F x_k + noise``, with the stationary
covariance P. So one station's past can inform another's present. At any other place p the field is ``w_p' x``,
with the kriging weights w_p, plus an independent AR(1) remainder with the coefficient φ. With K the spatial
kernel, the covariance of p with a place q that is observed k ≥ 0 steps earlier is

    φ^k K(p, q) + w_p' (F^k - φ^k I) P w_q.

The first term is separable, like any other component. We call the second the *excess* over it. The extension to
other places is our own, and `validate.learning` estimates F.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.learned import Learned, rows_among
from xstlmm.engine.linalg import row_dots, square_root
from xstlmm.engine.sites import Pairs, Places, Sites


@dataclass(frozen=True, eq=False)
class VectorAutoregression(Correlation):
    """The field. As a `Correlation` it is only φ^k, and its users add the `excess`.

    Attributes
    ----------
    kernel : Learned
        K, with the stations and the kriging weights.
    transition : (S, S) array
        F.
    persistence : float
        φ.
    origin, step : float
        The time of step 0, and the length of a step. A time between steps counts as the nearest.
    """

    kernel: Learned
    transition: Array
    persistence: float
    origin: float
    step: float

    def index(self, times: Array | float) -> Array:
        """The number of the nearest step to each time."""
        return np.floor((np.asarray(times) - self.origin) / self.step + 0.5).astype(int)

    def __call__(self, h: Array, values: Values) -> Array:
        return self.persistence ** (h / self.step)

    def between(self, first: Array, second: Array, values: Values) -> Array:
        return self.persistence ** np.abs(self.index(first) - self.index(second))

    @cached_property
    def stationary(self) -> Array:
        """P (S, S), the kernel at the stations."""
        return self.kernel(Pairs(self.kernel.stations, self.kernel.stations), {})

    @property
    def remainder(self) -> Learned:
        """The remainder's kernel ``K(p, q) - w_p' P w_q``, which is zero at the stations."""
        return replace(self.kernel, departure=-self.kernel.inverse)

    def power(self, count: int) -> Array:
        """``F^k`` for k = count."""
        return self.transition if count == 1 else np.linalg.matrix_power(self.transition, count)

    def over(self, count: int, places: Places) -> Array:
        """The field's transition (G, G) over k = count steps, at G places that include all the stations.

        It is ``φ^k I``, plus ``w_p' (F^k - φ^k I)`` in the row of each place p and the columns of the stations.
        """
        found, stations = self.persistence**count * np.eye(len(places)), self.kernel.stations
        change = self.power(count) - self.persistence**count * np.eye(len(stations))
        found[:, rows_among(places, stations)] += self.kernel.weights(places) @ change
        return found

    def excess(self, pairs: Pairs, first: Array, second: Array) -> Array | float:
        """The excess for pairs of places at the times ``first`` and ``second``, all broadcast together."""
        ahead = self.index(first) - self.index(second)
        if pairs.ends is None or not ahead.any():
            return 0.0
        near, far = (self.kernel.weights(pairs.ends[0] if end is None else end) for end in pairs.ends)
        lags, which = np.unique(ahead, return_inverse=True)
        table = np.empty((len(lags), *pairs.same.shape))
        moved, reached = self.stationary, 0
        for row in np.argsort(np.abs(lags)):
            count = abs(int(lags[row]))
            moved, reached = self.power(count - reached) @ moved, count
            middle = (moved if lags[row] > 0 else moved.T) - self.persistence**count * self.stationary
            table[row] = row_dots(near @ middle, far) if pairs.ends[1] is None else near @ middle @ far.T
        return table[(which.reshape(ahead.shape), *np.indices(pairs.same.shape, sparse=True))]

    def _filtered(
        self, columns: Array, times: Array, targets: Array, step: Array, first: Array | None
    ) -> Array:
        """``Σ_u C(t, u) columns_u`` at M targets t, from (c, T, S) to (c, M, S), by one recursion in each direction.

        C is ``step^k first`` where t is k ≥ 0 steps after u, and its transpose where t is before u. Without
        ``first``, the step is a number and ``C = step^|k|``.
        """
        steps, where = np.unique(self.index(np.concatenate([times, targets])), return_inverse=True)
        source = np.zeros((len(steps), len(columns), columns.shape[2]))
        np.add.at(source, where[: len(times)], columns.swapaxes(0, 1))
        counts = np.diff(steps).tolist()
        powers = {k: step**k if first is None else np.linalg.matrix_power(step, k) for k in set(counts)}
        past, future = source.copy() if first is None else source @ first, source.copy()
        for index, (count, back) in enumerate(zip(counts, counts[::-1], strict=True)):
            past[index + 1] += np.dot(past[index], powers[count].T)
            future[-index - 2] += np.dot(future[-index - 1], powers[back])
        future -= source
        return (past + (future if first is None else future @ first))[where[len(times) :]].swapaxes(0, 1)

    def excess_product(self, columns: Array, times: Array, targets: Array) -> Array:
        """The stations' excess between M targets and T times, times columns: from (c, T, S) to (c, M, S)."""
        plain = self._filtered(columns, times, targets, np.array(self.persistence), None)
        return (
            self._filtered(columns, times, targets, self.transition, self.stationary)
            - plain @ self.stationary
        )

    def with_data(self, loadings: Array, times: Array, sites: Sites) -> Array:
        """The excess (c, T, S) between the data and ``Σ_t loadings_t' x_t``, for loadings (c, M, S) at M times."""
        return self.excess_product(loadings, times, sites.times) @ self.kernel.weights(sites.places).T

    def in_time(self, columns: Array, sites: Sites, targets: Array) -> Array:
        """The g (c, M, S) for which ``K(p, sites) g`` is a place's covariance with the data, times the columns.

        The columns are (c, T, S), and the place p is taken at each of the M target times.
        """
        found = self._filtered(columns, sites.times, targets, np.array(self.persistence), None)
        excess = self.excess_product(columns @ self.kernel.weights(sites.places), sites.times, targets)
        found[..., rows_among(sites.places, self.kernel.stations)] += excess @ np.linalg.inv(self.stationary)
        return found

    def draw(self, times: Array, draws: int, rng: np.random.Generator, order: Array | None = None) -> Array:
        """Draws of x (draws, M, S) at increasing times. The stations take their random numbers in any ``order``."""

        def root(matrix: Array) -> Array:
            return (
                square_root(matrix)
                if order is None
                else square_root(matrix[np.ix_(order, order)])[np.argsort(order)]
            )

        counts, size = np.diff(self.index(times)).tolist(), len(self.transition)
        powers = {count: self.power(count) for count in set(counts)}
        noises = {k: self.stationary - power @ self.stationary @ power.T for k, power in powers.items()}
        roots = {count: root(noise) for count, noise in noises.items()}
        first, found = root(self.stationary), np.empty((draws, len(times), size))
        found[:, 0] = rng.standard_normal((draws, first.shape[1])) @ first.T
        for index, count in enumerate(counts):
            fresh = rng.standard_normal((draws, roots[count].shape[1])) @ roots[count].T
            found[:, index + 1] = found[:, index] @ powers[count].T + fresh
        return found
