"""A station's difference from its neighbours, and the covariance in time that the fitted model gives that series.

The difference ``d_t = w_t' r_t`` is the error of kriging the station from the neighbours that report at time t, so a
step in its record shows whole. A model with the components ``R_c ⊗ A_c`` gives it the covariance

    C(t, u) = Σ_c R_c(t, u) w_t' A_c w_u,

which also holds the jumps that come when a neighbour drops out.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import CONSTANT
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Pairs

_BLOCK = 24  # Each block of so many values is conditioned on the block before it.
_LAGS = 200  # A non-separable correlation is interpolated between so many.
_ADAPTING = 0.1  # The typical change of a neighbour's weight.
_JITTER = 1e-6


def later(values: Array, axis: int = 0) -> Array:
    """Sums from each row to the last."""
    return np.flip(np.cumsum(np.flip(values, axis), axis), axis)


class Whitener:
    """The banded L for which ``L' L`` is Vecchia's approximation to the inverse covariance of a series of n values.

    ``between`` gives the covariances (B, m, m) within B windows of indices (B, m).
    """

    def __init__(self, count: int, between: Callable[[Array], Array]) -> None:
        index = np.arange(0, count, _BLOCK)[:, None] + np.arange(-_BLOCK, _BLOCK)
        self._count, self._index = count, index.clip(0, count - 1)
        inside = (index == self._index)[:, :, None] & (index == self._index)[:, None]
        matrices = np.where(inside, between(self._index), np.eye(2 * _BLOCK)) * (
            1 + _JITTER * np.eye(2 * _BLOCK)
        )
        self._rows = (np.linalg.inv(np.linalg.cholesky(matrices)) * inside)[:, _BLOCK:]

    def __call__(self, columns: Array) -> Array:
        """``L columns``, for columns (n, c). Rows of zeros fill the last block."""
        return (self._rows @ columns[self._index]).reshape(-1, columns.shape[1])

    def with_steps(self, white: Array) -> Array:
        """(n, c): the products of whitened columns with ``L s_k``, where the step s_k is 1 from value k on."""
        parts = self._rows.swapaxes(1, 2) @ white.reshape(len(self._rows), _BLOCK, -1)
        parts[:-1, _BLOCK:] += parts[1:, :_BLOCK]
        return later(parts[:, _BLOCK:].reshape(white.shape)[: self._count])

    def step_squares(self) -> Array:
        """(n,): ``|L s_k|²``."""
        squares = (later(self._rows, 2) ** 2).sum(axis=1)
        squares[:-1, _BLOCK:] += squares[1:, :_BLOCK]
        squares[:-2, _BLOCK:] += later(squares[2:, :1])
        return squares[:, _BLOCK:].ravel()[: self._count]


class Difference:
    """That of the first of some ``stations`` from the others, at the n ``times`` when it and one of them is ``seen``.

    ``weights`` (n, k) are the w_t, and ``spread`` (n,) is the standard deviation of d_t. Station effects are left out.
    """

    def __init__(self, posterior: Posterior, stations: Array, own: Array, seen: Array) -> None:
        self.stations, self._posterior, self.spent = stations, posterior, 0.0
        self.times = np.flatnonzero(own & seen[:, stations[1:]].any(axis=1))
        places, covariance = posterior.sites.places[stations], posterior.family.covariance
        moving = [term for term in covariance.terms if term.correlation != CONSTANT]
        self._pairs, self._covariance = Pairs(places, places), covariance.only(moving, interaction=True)
        middle = np.full((1, 1), np.median(posterior.sites.times))
        matrix = self._covariance.between(self._pairs, middle, middle, posterior.values)
        self._jitter = _JITTER * matrix[0, 0] or 1.0
        matrix = matrix + self._jitter * np.eye(len(stations))
        reporting = seen[np.ix_(self.times, stations[1:])]
        _, first, pattern = np.unique(reporting @ 2 ** np.arange(len(stations) - 1), True, True)
        patterns = reporting[first]
        systems = np.where(
            patterns[:, :, None] & patterns[:, None], matrix[1:, 1:], np.eye(len(stations) - 1)
        )
        weights = np.linalg.solve(systems, (matrix[0, 1:] * patterns)[..., None])[..., 0]
        self.weights = np.column_stack([np.ones(len(weights)), -weights])[pattern]
        self.spread = np.sqrt(matrix[0, 0] - weights @ matrix[0, 1:])[pattern]

    def keep(self, chosen: Array) -> None:
        """Drop the other times."""
        self.times, self.weights, self.spread = self.times[chosen], self.weights[chosen], self.spread[chosen]

    def of(self, own: Array, anomalies: Array) -> Array:
        """The difference (n,), from the station's series (T,) and all stations' (T, S)."""
        others = np.nan_to_num(anomalies[np.ix_(self.times, self.stations[1:])])
        return own[self.times] + row_dots(self.weights[:, 1:], others)

    def adapt(self, own: Array, anomalies: Array, reach: float) -> None:
        """Shift the weights towards the neighbours that the station follows more closely than the model says.

        The difference's changes within ``reach`` are regressed, with a ridge, on those of the reference and of each
        neighbour's departure from it. To these a step is one value. The regression's errors come out of the series
        and go into its covariance, so twice its degrees of freedom are ``spent``.
        """
        others, series = anomalies[np.ix_(self.times, self.stations[1:])], self.of(own, anomalies)
        reference = (own[self.times] - series)[:, None]
        usual = np.abs(np.diff(series)) <= reach
        changes = np.diff(series)[usual]
        columns = np.diff(np.hstack([reference, np.nan_to_num(others - reference)]), axis=0)[usual]
        gram = columns.T @ columns
        ridge = np.mean(changes**2) / _ADAPTING**2 + 1e-9 * gram.trace() or 1.0
        inverse = np.linalg.inv(gram + ridge * np.eye(len(gram)))
        coefficients, self.spent = inverse @ (changes @ columns), 2 * np.vdot(inverse, gram)
        shifts = np.isfinite(others) * coefficients[1:]
        self.weights[:, 1:] *= 1 + coefficients[0] - shifts.sum(axis=1, keepdims=True)
        self.weights[:, 1:] -= shifts

    def _components(self) -> Iterator[tuple[Callable[[Array, Array], Array], Array]]:
        """Each R_c and A_c. For a non-separable part, R is the correlation of the difference with the mean weights."""
        values, covariance = self._posterior.values, self._covariance
        for correlation, matrix in covariance.spatial(self._pairs, values).items():
            yield partial(correlation.between, values=values), matrix
        if covariance.interaction:
            times, mean = self._posterior.sites.times, self.weights.mean(axis=0)
            lags = np.append(0, np.geomspace(np.diff(times).min(), np.ptp(times), _LAGS))
            joint = np.asarray(covariance.joint(self._pairs, lags[:, None, None], values))
            if (by_lag := joint @ mean @ mean)[0] > 0:
                yield lambda t, u: np.interp(np.abs(t - u), lags, by_lag / by_lag[0]), joint[0]

    def whitener(self, scale: Array) -> Whitener:
        """For the difference times a ``scale`` (n,)."""
        sites, squares = self._posterior.data.sites, self.weights**2
        known = 0 if sites.noise is None else np.nan_to_num(sites.noise[np.ix_(self.times, self.stations)])
        noise = row_dots(squares, known + np.full(squares.shape, self._jitter))

        def between(index: Array) -> Array:
            times, weights = sites.times[self.times[index]], self.weights[index]
            total = noise[index, None] * np.eye(index.shape[1])
            for correlation, matrix in self._components():
                total += correlation(times[:, :, None], times[:, None]) * (
                    weights @ matrix @ weights.swapaxes(1, 2)
                )
            return total * scale[index][:, :, None] * scale[index][:, None]

        return Whitener(len(self.times), between)
