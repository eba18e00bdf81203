"""Mehler's series for the cells of some sums: each cell's Hermite coefficients, and rows of their correlations."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.observation.warp import Warp
from xstlmm.engine.predict.joint import Joint, Predictions
from xstlmm.engine.predict.sum_variance import basis_with_data
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Pairs

_ALL_PAIRS = 5e7
"""Up to so many pairs of cells in all, nothing is sampled."""
_ORDERS = 32
"""Of Mehler's series. One more term stands for all later ones, and is exact for a correlation of 1."""


def room_for_series(cells: float) -> float:
    """The bytes that `moments` holds for the cells of a transformed response."""
    return cells * (np.dtype(_storage(cells)).itemsize * (_ORDERS + 1) + 64)


def _storage(cells: float) -> type:
    return np.float32 if cells > 1e6 else np.float64


class Series:
    """Each cell's ``mean`` and Hermite ``coefficients`` (orders, M, G), and the covariances that they go with.

    ``own`` (R, E) is the weighted variance of each entry of the sums, ``rest`` its part beyond the first order, and
    ``precision`` one over its standard error on the modelled scale.
    """

    def __init__(self, joint: Predictions, sums: Sums, transform: Warp) -> None:
        self.joint, self.sums, values = joint, sums, joint.posterior.values
        wanted = np.zeros(joint.cells.shape, bool)
        row, column = np.nonzero(sums.weights)
        wanted[sums.times[row], sums.places[column]] = True
        modelled = joint.variance(wanted)
        self.mean, self.variance = np.zeros((2, *wanted.shape))
        self.mean[wanted], self.variance[wanted] = transform.moments(
            joint.mean[wanted], modelled[wanted], values
        )
        # What rounding leaves at a measured cell is no variance, and has no correlations.
        uncertain = wanted & (modelled > 1e-12 * modelled[wanted].max()) & (self.variance > 0)
        spread = np.sqrt(np.where(uncertain, modelled, np.inf))
        self.exact = (sums.pool(sums.weights != 0) ** 2).sum() <= _ALL_PAIRS
        self.negligible = 1e-10 if self.exact else 1e-5
        table: Array = np.zeros((_ORDERS + 1, wanted.size), _storage(wanted.size))
        index = np.flatnonzero(uncertain)
        self.orders = 1
        for some in (index[part] for part in blocks(len(index), 2000)):
            whole = self.variance.flat[some]
            left = whole.copy()
            terms = transform.hermite_coefficients(joint.mean.flat[some], spread.flat[some], values)
            for order, coefficient in zip(range(1, _ORDERS + 1), terms, strict=False):
                table[order - 1, some] = coefficient
                left -= coefficient**2
                if (left <= self.negligible * whole).all():
                    break
            table[order, some] = np.sqrt(np.maximum(left, 0))
            self.orders = max(self.orders, order + 1)
        self.coefficients = table[: self.orders].reshape(-1, *wanted.shape)
        self.precision = sums.of(1 / spread)
        self.own = sums.weights**2 * sums.of(self.variance)
        self.rest = np.maximum(self.own - (sums.weights * sums.of(self.coefficients[0])) ** 2, 0)


def _features(joint: Joint, places: Array) -> Array:
    """(g, K) of some of the cells' places."""
    result = np.zeros((len(places), joint.basis.size))
    for part in blocks(len(places), 1024):
        found = joint.basis.features(joint.cells.places[places[part]])
        result[part, : len(found)] = found.T
    return result


class CovarianceRow:
    """The covariances of the cells in one row of the sums with some ``rows`` of its period.

    If many are asked for, the basis is solved once in place of each cell. ``form`` is that, if it is at hand.
    """

    def __init__(
        self,
        series: Series,
        joint: Joint,
        features: Callable[[Array], Array],
        row: int,
        rows: Array,
        count: int,
        form: Array | None,
    ) -> None:
        self.joint, self._features, sums = joint, features, series.sums
        self.series, self.row, self.rows = series, row, rows
        self.time = joint.cells.times[sums.times[[row]]]
        self.times = joint.cells.times[sums.times[self.rows]]
        size, data = joint.basis.size, joint.posterior.sites.mask.size
        held = 8.0 * size * (4 * data + 2 * size * len(self.rows))
        if (
            form is None
            and joint.through_quadratic_forms
            and count > size
            and held < joint.posterior.memory / 2
        ):
            solved = joint.solver.solve(basis_with_data(joint, self.time, np.ones(1)))
            form = joint.basis.reduce(solved, self.times)
        self._form = None if form is None else form.reshape(size, -1)
        self.batch = min(256.0, 2e6 / max(size * len(self.rows), 1 if form is not None else data))

    def reduced(self, columns: Array) -> tuple[Array, Array | None]:
        """For the cells in these columns: ``c' Σ⁻¹`` times the basis (n, m, K), and any ``Σ⁻¹ c`` that was solved."""
        joint = self.joint
        places = self.series.sums.places[columns]
        shape = len(columns), len(self.rows), joint.basis.size
        if self._form is not None:
            return (self._features(places) @ self._form).reshape(shape), None
        if not joint.basis.size and not joint.covariance.interaction:
            return np.zeros(shape), None
        solved = joint.solved(joint.cells.places[places], self.time.repeat(len(places)))
        return joint.basis.reduce(solved, self.times), solved

    def _prior(self, pairs: Pairs) -> Array:
        """(n, m, g), or (n, m, 1) for places with themselves."""
        covariance, values = self.joint.covariance, self.joint.posterior.values
        spatial = covariance.spatial(pairs, values)
        in_time = np.array([component.between(self.time, self.times, values) for component in spatial])
        stacked = np.stack([matrix.reshape(len(matrix), -1) for matrix in spatial.values()], axis=1)
        prior = in_time.T @ stacked
        if covariance.autoregression:
            when = self.times.reshape(-1, *[1] * pairs.same.ndim)
            excess = covariance.autoregression.excess(pairs, self.time, when) + np.zeros(
                (len(when), *pairs.same.shape)
            )
            prior += excess.swapaxes(0, 1).reshape(prior.shape)
        if covariance.interaction:
            lag = np.abs(self.times - self.time)[:, None, None]
            prior += np.swapaxes(covariance.joint(pairs, lag, values), 0, 1)
        return prior

    def correlation(self, own: Array, others: Array | None, reduced: Array, solved: Array | None) -> Array:
        """ρ (n, m, g) of the cells in the ``own`` columns with the ``others``, or (n, m, 1) with their own columns.

        Among the others, it is zero for a cell with itself.
        """
        series, joint, sums = self.series, self.joint, self.series.sums
        columns = own if others is None else others
        first, second = sums.places[own], sums.places[columns]
        near = joint.cells.places[first]
        far = joint.cells.places[second]
        features = self._features(second)
        at_own = (sums.times[self.row], first)
        at_others = np.ix_(sums.times[self.rows], second)
        valid = series.precision[np.ix_(self.rows, columns)]
        scale, leverage = (
            np.where(valid > 0, part, 0) * valid
            for part in (joint.scale[at_others], joint.leverage[:, at_others[0], at_others[1]])
        )
        precision = series.precision[self.row, own]
        own_leverage = (joint.leverage[:, *at_own] * precision).T
        if others is None:
            block = -(reduced @ features[..., None])
            scale = scale.T[..., None]
            shared = np.einsum("np,pmn->nm", own_leverage, leverage)[..., None]
        else:
            if solved is None:
                block = -(reduced.reshape(len(own) * len(self.rows), -1) @ features.T)
            else:
                block = -joint.basis.expand(reduced, features.T, solved, far, self.times)
            shared = np.tensordot(own_leverage, leverage, 1)
            block = block.reshape(shared.shape)
        if joint.covariance.terms:
            block += self._prior(Pairs(near, None if others is None else far))
        block *= scale
        block *= (joint.scale[at_own] * precision)[:, None, None]
        block += shared
        if others is not None:
            cell, column = np.nonzero(own[:, None] == others)
            block[cell, np.flatnonzero(self.rows == self.row)[0], column] = 0
        return np.clip(block, -1, 1, out=block)

    def beyond_first(self, own: Array, others: Array, correlation: Array, inflation: Array) -> Array:
        """(n,): the weighted covariance of each cell with all those others, from the second order on."""
        series, sums = self.series, self.series.sums
        entries = np.ix_(self.rows, others)
        cells = (sums.times[self.rows, None] * series.mean.shape[1] + sums.places[others]).ravel()
        weights = (sums.weights[entries] * inflation).ravel()
        rest = (series.rest[entries] * inflation**2).ravel()
        own_weights, own_rest = sums.weights[self.row, own], series.rest[self.row, own]
        correlation = correlation.reshape(len(own), -1)
        power = np.abs(correlation)
        total = np.zeros(len(own))
        size = np.sqrt(series.own[self.row, own]) @ power @ (np.sqrt(series.own[entries]) * inflation).ravel()
        # High powers of these would be subnormal numbers, which slow a processor down.
        correlation[power < 1e-8] = 0
        np.multiply(correlation, correlation, out=power)
        for order, table in enumerate(series.coefficients[1:], 2):
            near = own_weights * table[sums.times[self.row], sums.places[own]]
            far = weights * table.ravel()[cells]
            total += near * (power @ far)
            power *= correlation
            own_rest, rest = own_rest - near**2, rest - far**2
            if order % 4 == 3:  # The next power is even, so this bounds all that is left.
                bound = np.sqrt(np.abs(own_rest)) @ power @ np.sqrt(np.abs(rest))
                if bound <= series.negligible * size:
                    break
        return total


def covariance_rows(
    series: Series, joint: Joint, counts: Array, *, later: bool = False
) -> Iterator[CovarianceRow]:
    """The rows of which ``counts`` (R,) asks for any cells, each with all rows of its period or the ``later`` ones."""
    sums, count, features = series.sums, len(joint.cells.places), partial(_features, joint)
    kept = (
        features(np.arange(count)).__getitem__
        if 8.0 * joint.basis.size * count < joint.posterior.memory / 4
        else None
    )
    distinct = np.unique(sums.times[counts > 0])
    shared = (
        sums.instantaneous
        and joint.through_quadratic_forms
        and 16 * counts.sum() > len(distinct) * joint.basis.size
    )
    forms = (
        joint.solver.quadratic_forms(joint.basis.cross, joint.cells.times[distinct])
        if shared
        else repeat(None)
    )
    for time, form in zip(distinct, forms, strict=False):
        for row in np.flatnonzero((sums.times == time) & (counts > 0)):
            rows = sums.rows[sums.period[row]]
            if len(rows := rows[rows > row] if later else rows):
                yield CovarianceRow(series, joint, kept or features, int(row), rows, counts[row], form)
