"""The empirical space-time semivariogram of residuals r, by the method of moments (Cressie, 1993).

For a class of distances and lags that holds N pairs of observed cells,

    g = Σ (r[t, s] - r[u, s'])² / (2 N).

No pair is listed. With o the indicator of the observed cells and r zero in the gaps, each square expands to
``r² o' - 2 r r' + o r'²``, where a prime marks the later cell. Summed over times, each term is one matrix
product for all pairs of stations, so a class of lags costs O(T S²).
"""

from dataclasses import dataclass, replace

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.sites import Pairs, Sites

_CLASSES = 15
_PAIRS = 1e5
"""About this many pairs of stations are held at once, or more on a large network with many times."""
_EDGE = 1 + 1e-9
"""Rounding must not push a lag that equals an edge into the next class."""


@dataclass(frozen=True, eq=False)
class Variogram:
    """An empirical semivariogram. Its arrays are (time class, space class), apart from the edges.

    Class 0 is lag or distance zero, and class i is ``(edges[i-1], edges[i]]``. ``pairs`` counts unordered pairs
    of cells, and ``own`` those among them within one station. ``distance`` and ``lag`` are means over the
    pairs. An empty class has NaN for these and for its ``semivariance``.
    """

    space_edges: Array
    time_edges: Array
    semivariance: Array
    pairs: Array
    own: Array
    distance: Array
    lag: Array


def default_space_edges(sites: Sites) -> Array:
    """The edges of 15 equal classes up to half the largest distance."""
    largest = sites.neighbours.longest
    return np.linspace(0, largest / 2, _CLASSES + 1) if largest else np.zeros(1)


def default_time_edges(sites: Sites) -> Array:
    """One class for each time step. The edges lie between steps, so months of any length share a class."""
    gaps = np.diff(sites.times)
    if not gaps.size:
        return np.zeros(1)
    middle = np.sort(gaps)[(len(gaps) - 1) // 2]
    step = gaps[np.abs(gaps / middle - 1) < 0.5].mean()
    count = min(_CLASSES, round(np.ptp(sites.times) / step))
    return np.concatenate([[0], step * (np.arange(count) + 1.5)])


def empirical_variogram(
    sites: Sites, residuals: Array, space_edges: Array | None = None, time_edges: Array | None = None
) -> Variogram:
    """Half the mean squared difference of ``residuals`` (T, S; zero in the gaps) in each class."""
    space_edges = default_space_edges(sites) if space_edges is None else space_edges
    time_edges = default_time_edges(sites) if time_edges is None else time_edges
    times = sites.times - sites.times[0]
    seen = sites.mask.astype(float)
    residuals = (residuals - residuals.sum() / max(sites.count, 1)) * seen
    moments = np.stack([seen, residuals, residuals**2, seen * times[:, None]])
    # A time's partners in one class are a run of later times, so their sums are differences of running sums.
    running = np.concatenate([np.zeros_like(moments[:, :1]), moments.cumsum(axis=1)], axis=1)
    ends = np.searchsorted(times, times + time_edges[:, None] * _EDGE, side="right")
    sums = np.zeros((5, len(time_edges), len(space_edges)))
    for rows in blocks(len(sites.places), max(_PAIRS / len(sites.places), min(len(times), 256))):
        distance = Pairs(sites.places[rows], sites.places).distance
        space_class = np.searchsorted(space_edges * _EDGE, distance).ravel()
        first = moments[:, :, rows].mT
        for index in range(len(time_edges)):
            later = running[:, ends[index]] - running[:, ends[index - 1]] if index else moments
            pairs = first[0] @ later[0]
            squares = first[2] @ later[0] - 2 * (first[1] @ later[1]) + first[0] @ later[2]
            lag = first[0] @ (later[3] - times[:, None] * later[0])
            if not index:
                pairs, squares = np.triu(pairs, rows.start + 1), np.triu(squares, rows.start + 1)
            for total, matrix in zip(sums, (pairs, squares, pairs * distance, lag), strict=False):
                total[index] += np.bincount(space_class, matrix.ravel(), len(space_edges) + 1)[:-1]
            sums[4, index, 0] += pairs.trace(rows.start)
    squares, distance, lag = np.divide(
        sums[1:4], sums[0], out=np.full_like(sums[1:4], np.nan), where=sums[0] > 0
    )
    pairs, own = sums[[0, 4]].astype(np.int64)
    return Variogram(space_edges, time_edges, np.maximum(squares, 0) / 2, pairs, own, distance, lag)


def cross_variogram(
    sites: Sites, first: Array, second: Array, space_edges: Array, time_edges: Array
) -> Variogram:
    """Half the mean product of two responses' differences, for residuals (T, S) of like size that are NaN in the gaps.

    It takes the cells that have both, and is a quarter of their sum's semivariogram less that of their difference.
    """
    both = replace(sites, mask=np.isfinite(first + second))
    plus, minus = (
        empirical_variogram(both, np.nan_to_num(first + sign * second), space_edges, time_edges)
        for sign in (1, -1)
    )
    return replace(plus, semivariance=(plus.semivariance - minus.semivariance) / 4)
