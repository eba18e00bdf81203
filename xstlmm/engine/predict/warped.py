"""The mean and variance of weighted sums on the original scale of a transformed response.

By Mehler's formula two cells have the covariance ``Σ_k c_ik c_jk ρ_ij^k``, with the Hermite coefficients c of the
inverse transform and the correlation ρ of their errors on the modelled scale. The first order is a linear sum, and
exact at any size. So is each cell's own variance. That leaves the higher orders between different cells, usually a
small part. They are added up row by row of the covariance: over all rows where that is quick, and else over a
sample that grows until its standard error is small enough, or until all rows are quicker.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from itertools import repeat

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.estimate.warp import Warp
from xstlmm.engine.predict.joint import Joint
from xstlmm.engine.predict.kriging import krige_whole
from xstlmm.engine.predict.patchwork import TiledJoint
from xstlmm.engine.predict.sum_variance import basis_with_data, linear_variance
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Pairs

STANDARD_ERROR = 0.005 / 3
"""Of a sampled variance, as a share of it."""
_ALL_PAIRS = 5e7
"""Up to so many pairs of cells in all, nothing is sampled."""
_FIRST_SAMPLE = 96
_ORDERS = 32
"""Of Mehler's series. One more term stands for all later ones, and is exact for a correlation of 1."""
_NEAR, _THIN = 64, 40_000
"""In a sum of over `_THIN` cells, a sampled row meets its `_NEAR` nearest places and a sample of the others."""
_CACHED = 60_000


def moments(joint: Joint, sums: Sums, tick: Tick = silent) -> tuple[Array, Array]:
    """The mean and variance (P, B) of sums whose weights are zero where cells are not valid."""
    if not isinstance(joint, TiledJoint):
        return _moments(joint, sums, partial(linear_variance, joint, tick=tick))
    found, spanning = joint.within_patches(moments, sums, tick)
    found += _moments(joint, spanning, partial(joint.linear_variance, tick=tick))
    return found[0], found[1]


def _moments(joint: Joint, sums: Sums, linear: Callable[[Sums], Array]) -> tuple[Array, Array]:
    transform = joint.posterior.data.transform
    if not isinstance(transform, Warp):
        return sums.total(joint.mean), linear(sums)
    if not sums.weights.any():
        return np.zeros(sums.shape), np.zeros(sums.shape)
    series = _Series(joint, sums, transform)
    variance = sums.pool(series.own)
    # Many regions of one place have no cheaper way than their pairs of times, which give the first order too.
    apart = np.isin(np.arange(len(sums.places)), sums.lone) & (joint.through_forms and len(sums.lone) > 3)
    if not sums.instantaneous and apart.any():
        variance += _within_places(series, sums.scaled(apart))
    together = sums.scaled(~apart)
    slopes = sums.of(series.coefficients[0]) * series.precision
    variance += linear(together.scaled(slopes))
    variance -= together.pool((together.weights * sums.of(series.coefficients[0])) ** 2)
    variance += _higher_orders(series, together, variance)
    return sums.total(series.mean), np.maximum(variance, 0)


def room_for_series(cells: float) -> float:
    """The bytes that `moments` holds for the cells of a transformed response."""
    return cells * (np.dtype(_storage(cells)).itemsize * (_ORDERS + 1) + 64)


def _storage(cells: float) -> type:
    return np.float32 if cells > 1e6 else np.float64


class _Series:
    """Each cell's ``mean`` and Hermite ``coefficients`` (orders, M, G), and the covariances that they go with.

    ``own`` (R, E) is the weighted variance of each entry of the sums, ``rest`` its part beyond the first order, and
    ``precision`` one over its standard error on the modelled scale.
    """

    def __init__(self, joint: Joint, sums: Sums, transform: Warp) -> None:
        self.joint, self.sums, values = joint, sums, joint.posterior.values
        wanted = np.zeros(joint.cells.shape, bool)
        row, column = np.nonzero(sums.weights)
        wanted[sums.times[row], sums.places[column]] = True
        modelled = krige_whole(joint.posterior, joint.cells, joint.kind, wanted)[1]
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
        index, self.orders = np.flatnonzero(uncertain), 1
        for some in (index[part] for part in blocks(len(index), 2000)):
            whole = self.variance.flat[some]
            left, terms = (
                whole.copy(),
                transform.hermite_coefficients(joint.mean.flat[some], spread.flat[some], values),
            )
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
        self._use(joint)

    def _use(self, joint: Joint) -> None:
        self.joint, self._features, count = joint, None, len(joint.cells.places)
        if not isinstance(joint, TiledJoint) and 8.0 * joint.basis.size * count < joint.posterior.memory / 4:
            self._features = self.features(np.arange(count))

    def under(self, joint: Joint) -> "_Series":
        """The same cells, with their covariances taken from another `Joint`."""
        other = copy(self)
        other._use(joint)
        return other

    def features(self, places: Array) -> Array:
        """(g, K) of some of the cells' places."""
        if self._features is not None:
            return self._features[places]
        joint, result = self.joint, np.zeros((len(places), self.joint.basis.size))
        for part in blocks(len(places), 1024):
            found = joint.basis.features(joint.cells.places[places[part]])
            result[part, : len(found)] = found.T
        return result


class _Row:
    """The covariances of the cells in one row of the sums with some ``rows`` of its period.

    If many are asked for, the basis is solved once in place of each cell. ``form`` is that, if it is at hand.
    """

    def __init__(self, series: _Series, row: int, rows: Array, count: int, form: Array | None) -> None:
        joint, sums = series.joint, series.sums
        self.series, self.row, self.rows = series, row, rows
        self.time, self.times = joint.cells.times[sums.times[[row]]], joint.cells.times[sums.times[self.rows]]
        size, data = joint.basis.size, joint.posterior.sites.mask.size
        held = 8.0 * size * (4 * data + 2 * size * len(self.rows))
        if form is None and joint.through_forms and count > size and held < joint.posterior.memory / 2:
            solved = joint.solver.solve(basis_with_data(joint, self.time, np.ones(1)))
            form = joint.basis.reduce(solved, self.times)
        self._form = None if form is None else form.reshape(size, -1)
        self.batch = min(256.0, 2e6 / max(size * len(self.rows), 1 if form is not None else data))

    def reduced(self, columns: Array) -> tuple[Array, Array | None]:
        """For the cells in these columns: ``c' Σ⁻¹`` times the basis (n, m, K), and any ``Σ⁻¹ c`` that was solved."""
        joint, places = self.series.joint, self.series.sums.places[columns]
        shape = len(columns), len(self.rows), joint.basis.size
        if self._form is not None:
            return (self.series.features(places) @ self._form).reshape(shape), None
        if not joint.basis.size and not joint.covariance.interaction:
            return np.zeros(shape), None
        solved = joint.solved(joint.cells.places[places], self.time.repeat(len(places)))
        return joint.basis.reduce(solved, self.times), solved

    def _prior(self, pairs: Pairs) -> Array:
        """(n, m, g), or (n, m, 1) for places with themselves."""
        covariance, values = self.series.joint.covariance, self.series.joint.posterior.values
        spatial = covariance.spatial(pairs, values)
        in_time = np.array([component.between(self.time, self.times, values) for component in spatial])
        stacked = np.stack([matrix.reshape(len(matrix), -1) for matrix in spatial.values()], axis=1)
        prior = in_time.T @ stacked
        if covariance.transport:
            when = self.times.reshape(-1, *[1] * pairs.same.ndim)
            excess = covariance.transport.excess(pairs, self.time, when) + np.zeros(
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
        series, joint, sums = self.series, self.series.joint, self.series.sums
        columns = own if others is None else others
        first, second = sums.places[own], sums.places[columns]
        near, far, features = joint.cells.places[first], joint.cells.places[second], series.features(second)
        at_own, at_others = (sums.times[self.row], first), np.ix_(sums.times[self.rows], second)
        valid = series.precision[np.ix_(self.rows, columns)]
        scale, leverage = (
            np.where(valid > 0, part, 0) * valid
            for part in (joint.scale[at_others], joint.leverage[:, at_others[0], at_others[1]])
        )
        precision = series.precision[self.row, own]
        own_leverage = (joint.leverage[:, *at_own] * precision).T
        if others is None:
            block, scale = -(reduced @ features[..., None]), scale.T[..., None]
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
        weights, rest = (
            (sums.weights[entries] * inflation).ravel(),
            (series.rest[entries] * inflation**2).ravel(),
        )
        own_weights, own_rest = sums.weights[self.row, own], series.rest[self.row, own]
        correlation = correlation.reshape(len(own), -1)
        power, total = np.abs(correlation), np.zeros(len(own))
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


def _rows(series: _Series, counts: Array, *, later: bool = False) -> Iterator[_Row]:
    """The rows of which ``counts`` (R,) asks for any cells, each with all rows of its period or the ``later`` ones."""
    joint, sums = series.joint, series.sums
    distinct = np.unique(sums.times[counts > 0])
    shared = (
        sums.instantaneous and joint.through_forms and 16 * counts.sum() > len(distinct) * joint.basis.size
    )
    forms = joint.solver.forms(joint.basis.cross, joint.cells.times[distinct]) if shared else repeat(None)
    for time, form in zip(distinct, forms, strict=False):
        for row in np.flatnonzero((sums.times == time) & (counts > 0)):
            rows = sums.rows[sums.period[row]]
            if len(rows := rows[rows > row] if later else rows):
                yield _Row(series, int(row), rows, counts[row], form)


def _within_places(series: _Series, sums: Sums) -> Array:
    """The covariances (P, B), to all orders, between the different times of regions of one place."""
    result, uncertain = np.zeros(sums.weights.shape), (sums.weights != 0) & (series.precision > 0)
    for row in _rows(series, uncertain.sum(axis=1), later=True):
        columns = np.flatnonzero(uncertain[row.row])
        for own in (columns[part] for part in blocks(len(columns), row.batch)):
            correlation = row.correlation(own, None, *row.reduced(own))[..., 0].T
            table = series.coefficients[:, sums.times[row.rows, None], sums.places[own]]
            total = np.zeros(correlation.shape)
            for near, far in zip(
                series.coefficients[::-1, sums.times[row.row], sums.places[own]], table[::-1], strict=True
            ):
                total = (total + near * far) * correlation
            result[row.row, own] = (total * sums.weights[np.ix_(row.rows, own)]).sum(axis=0)
    return 2 * sums.pool(result * sums.weights)


def _thinned(series: _Series, own: int, others: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A sample of the other columns, with chances that fall with the square of distance; and one over those."""
    points = series.joint.cells.places.points
    offsets = points[series.sums.places[others]] - points[series.sums.places[own]]
    square = np.einsum("gd,gd->g", offsets, offsets)
    reach = np.partition(square, _NEAR)[_NEAR]
    rarity = np.maximum(square / reach, 1) if reach else np.ones(len(others))
    kept = rng.random(len(others)) * rarity < 1
    return others[kept], rarity[kept]


def _thins(rows: Array | int, columns: Array | int) -> Array:
    return np.logical_and(rows * columns > _THIN, columns > 16 * _NEAR)


def _row_totals(
    series: _Series, sums: Sums, wanted: Array, sampled: Array, rng: np.random.Generator
) -> Array:
    """(R, E): for the ``wanted`` entries, their higher orders with the others of their sum.

    In the sums that are ``sampled`` (P, B) these may be estimates, without bias.
    """
    result = np.zeros(wanted.shape)
    if isinstance(series.joint, TiledJoint):
        patch = series.joint.patch[sums.places]
        for number in np.unique(patch[wanted.any(axis=0)]).tolist():
            local = series.under(series.joint.seen_from(number))
            result += _row_totals(local, sums, wanted & (patch == number), sampled, rng)
        return result
    for row in _rows(series, wanted.sum(axis=1)):
        chosen, depth = np.flatnonzero(wanted[row.row]), len(row.rows)
        chosen = chosen[np.argsort(sums.region[chosen], kind="stable")]
        for batch in (chosen[part] for part in blocks(len(chosen), row.batch)):
            reduced, solved = row.reduced(batch)
            for region in np.unique(sums.region[batch]):
                index, others = np.flatnonzero(sums.region[batch] == region), sums.columns[region]
                thin = sampled[sums.period[row.row], region] and _thins(depth, len(others))
                for some in (index[part] for part in blocks(len(index), 1 if thin else 64)):
                    own, given = batch[some], (reduced[some], None if solved is None else solved[some])
                    met, rarity = (
                        _thinned(series, own[0], others, rng) if thin else (others, np.ones(len(others)))
                    )
                    for part in blocks(len(met), max(32, _CACHED / len(own) / depth)):
                        correlation = row.correlation(own, met[part], *given)
                        result[row.row, own] += row.beyond_first(own, met[part], correlation, rarity[part])
    return result


def _sample(
    sums: Sums, sizes: Array, where: tuple[int, int], count: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    """One entry of a sum from each of ``count`` strata, favouring large ``sizes``: rows, columns and chances."""
    rows, columns = sums.rows[where[0]], sums.columns[where[1]]
    size = sizes[np.ix_(rows, columns)].ravel()
    # A row's total is its own size times that of its neighbours, which is often much the same.
    chance = (size / size.sum() + size**2 / (size @ size)) / 2
    edges = np.cumsum(chance)
    drawn = np.searchsorted(edges, edges[-1] * (np.arange(count) + rng.random(count)) / count)
    return rows[drawn // len(columns)], columns[drawn % len(columns)], chance[drawn]


def _higher_orders(series: _Series, sums: Sums, known: Array) -> Array:
    """(P, B): the higher orders between different cells. ``known`` is the rest of each sum's variance."""
    sizes = np.sqrt(series.rest) * (sums.weights != 0)
    cells, result = sums.pool(sizes > 0), np.zeros(sums.shape)
    depth = np.array([len(rows) for rows in sums.rows])[:, None]
    # With more rows than this, a sample is no quicker than the whole.
    most = (
        cells / 2 * np.where(_thins(depth, sums.sizes), depth * sums.sizes / (_THIN + 8 * _NEAR * depth), 1)
    )
    counts, waiting = np.full(sums.shape, np.inf if series.exact else _FIRST_SAMPLE), cells > 1
    rng = np.random.default_rng(0)
    while waiting.any():
        sampled = waiting & (counts < most)
        whole = waiting & ~sampled
        wanted = sums.spread(whole) & (sizes > 0)
        samples = {
            where: _sample(sums, sizes, where, int(counts[where]), rng)
            for where in zip(*np.nonzero(sampled), strict=True)
        }
        for rows, columns, _ in samples.values():
            wanted[rows, columns] = True
        totals = _row_totals(series, sums, wanted, sampled, rng)
        result[whole], waiting[whole] = sums.pool(totals)[whole], False
        for where, (rows, columns, chance) in samples.items():
            estimates = totals[rows, columns] / chance
            result[where] = estimates.mean()
            # Neighbouring strata are alike, so their differences measure the error; an entry drawn twice does not.
            steps = np.diff(estimates)[(np.diff(rows) != 0) | (np.diff(columns) != 0)]
            square = (steps**2).mean() / 2 / len(estimates) if len(steps) > 16 else np.inf
            allowed = (STANDARD_ERROR * (known[where] + result[where])) ** 2
            waiting[where] = square > allowed / 2 if counts[where] == _FIRST_SAMPLE else square > allowed
            with np.errstate(all="ignore"):  # Finer strata gain more than their number, so no step is long.
                counts[where] *= np.fmin(8, np.fmax(2, 1.3 * square / allowed))
    return result
