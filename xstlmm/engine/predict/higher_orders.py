"""The orders of Mehler's series beyond the first, between the different cells of a sum.

They are added up row by row of the covariance: over all rows where that is quick, and else over a sample that grows
until its standard error is small enough, or until all rows are quicker.
"""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.predict.series import (
    CovarianceRow,
    Series,
    covariance_rows,
)
from xstlmm.engine.predict.sums import Sums

STANDARD_ERROR = 0.005 / 3
"""Of a sampled variance, as a share of it."""
_FIRST_SAMPLE = 96
_NEAR, _THIN = 64, 40_000
"""In a sum of over `_THIN` cells, a sampled row meets its `_NEAR` nearest places and a sample of the others."""
_CACHED = 60_000


def _rows(series: Series, wanted: Array, *, later: bool = False) -> Iterator[tuple[CovarianceRow, Array]]:
    """`covariance_rows` for the ``wanted`` (R, E) entries, with their columns: each from its own neighbourhood."""
    used = np.flatnonzero(wanted.any(axis=0))
    for joint, index in series.joint.views(series.sums.places[used]):
        columns = used[index]
        for row in covariance_rows(series, joint, wanted[:, columns].sum(axis=1), later=later):
            yield row, columns[wanted[row.row, columns]]


def within_places(series: Series, sums: Sums) -> Array:
    """The covariances (P, B), to all orders, between the different times of regions of one place."""
    result = np.zeros(sums.weights.shape)
    uncertain = (sums.weights != 0) & (series.precision > 0)
    for row, columns in _rows(series, uncertain, later=True):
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


def _thinned(series: Series, own: int, others: Array, rng: np.random.Generator) -> tuple[Array, Array]:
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


def _row_totals(series: Series, sums: Sums, wanted: Array, sampled: Array, rng: np.random.Generator) -> Array:
    """(R, E): for the ``wanted`` entries, their higher orders with the others of their sum.

    In the sums that are ``sampled`` (P, B) these may be estimates, without bias.
    """
    result = np.zeros(wanted.shape)
    for row, chosen in _rows(series, wanted):
        depth = len(row.rows)
        ordered = chosen[np.argsort(sums.region[chosen], kind="stable")]
        for batch in (ordered[part] for part in blocks(len(chosen), row.batch)):
            reduced, solved = row.reduced(batch)
            for region in np.unique(sums.region[batch]):
                index = np.flatnonzero(sums.region[batch] == region)
                others = sums.columns[region]
                thin = sampled[sums.period[row.row], region] and _thins(depth, len(others))
                for some in (index[part] for part in blocks(len(index), 1 if thin else 64)):
                    own = batch[some]
                    given = (reduced[some], None if solved is None else solved[some])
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


def higher_orders(series: Series, sums: Sums, known: Array) -> Array:
    """(P, B): the higher orders between different cells. ``known`` is the rest of each sum's variance."""
    sizes = np.sqrt(series.rest) * (sums.weights != 0)
    cells = sums.pool(sizes > 0)
    result = np.zeros(sums.shape)
    depth = np.array([len(rows) for rows in sums.rows])[:, None]
    # With more rows than this, a sample is no quicker than the whole.
    most = (
        cells / 2 * np.where(_thins(depth, sums.sizes), depth * sums.sizes / (_THIN + 8 * _NEAR * depth), 1)
    )
    counts = np.full(sums.shape, np.inf if series.exact else _FIRST_SAMPLE)
    waiting = cells > 1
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
        result[whole] = sums.pool(totals)[whole]
        waiting[whole] = False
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
