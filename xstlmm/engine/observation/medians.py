"""Gross errors by medians alone, before any covariance is known: a start with a high breakdown point.

A reading is set against the median of its neighbours, as in Hampel's filter. The scale of these errors is measured
without the gross ones, so a fifth of the readings can be wrong, all to one side.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.sites import Sites

_FAR = 4.5  # A gross error is so many standard deviations off.
_NEIGHBOURS, _LAGS = 8, 3  # A median is of so many stations, or of so many times on each side.
_FEWEST = 20  # Errors that give a scale.


def gridded(sites: Sites, values: Array) -> Array:
    """From (n,) to (T, S), with NaN in the gaps."""
    grid = np.full(sites.mask.shape, np.nan)
    grid[sites.mask] = values
    return grid


def upper_median(grid: Array, axis: int) -> Array:
    """Over the finite values, and of two middle ones the upper; NaN where there are none."""
    return np.take_along_axis(np.sort(grid, axis), np.isfinite(grid).sum(axis, keepdims=True) // 2, axis)


def without_levels(grid: Array) -> Array:
    """(T, S), less each station's median difference from the medians of the times."""
    return grid - upper_median(grid - upper_median(grid, 1), 0)


def around(sites: Sites, grid: Array, count: int) -> Iterator[Array]:
    """For each station, the values (T, count) of the nearest others that have one at each time, in order; or NaN."""
    for others in sites.nearest(3 * count):
        values, found = grid[:, others], np.full((len(grid), count), np.nan)
        rank = np.cumsum(seen := np.isfinite(values), axis=1)
        chosen = seen & (rank <= count)
        found[np.nonzero(chosen)[0], rank[chosen] - 1] = values[chosen]
        yield found


def sound_spread(size: Array) -> float:
    """The standard deviation s of errors with these absolute values, as the 0.9 quantile of those below 4.5 s says.

    The iteration starts from the median, so it ends at the smallest s that agrees with itself.
    """
    size = np.sort(size)
    spread, count = size[len(size) // 2] / special.ndtri(0.75), 0
    while count < (count := size.searchsorted(_FAR * spread, "right")):
        spread = np.quantile(size[:count], 0.9) / special.ndtri(0.95)
    return float(spread)


def at_natural_limit(grid: Array) -> Array:
    """(T, S): the readings at an extreme that many stations reach, such as no rain, a calm or saturated air."""
    found = np.zeros(grid.shape, bool)
    for extreme in np.nanquantile(grid, [0.005, 0.995], method="nearest"):
        there = grid == extreme
        found |= there & ((there.sum(axis=0) > 1).sum() > max(grid.shape[1] / 3, grid.shape[1] > 2))
    return found


def _off_median(values: Array, others: Array) -> Array:
    """The values (...) less the median of the finite others (..., k); of two middle ones, the nearer."""
    count = np.isfinite(others).sum(axis=-1, keepdims=True)
    middle = np.take_along_axis(np.sort(others), np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    low, high = values - middle[..., 0], values - middle[..., 1]
    return np.where(np.abs(low) < np.abs(high), low, high)


def _in_space(sites: Sites, grid: Array, sound: Array) -> Array:
    if len(sites.places) < 3:  # Of two stations in conflict, either may be wrong.
        return grid - np.nanmedian(grid)
    neighbours = around(sites, np.where(sound, grid, np.nan), _NEIGHBOURS)
    return np.column_stack([_off_median(*pair) for pair in zip(grid.T, neighbours, strict=True)])


def _in_time(grid: Array, sound: Array) -> Array:
    padded = np.pad(np.where(sound, grid, np.nan), ((_LAGS, _LAGS), (0, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, 2 * _LAGS + 1, axis=0)
    parts = blocks(len(grid), 1e6 / grid.shape[1])
    return np.concatenate([_off_median(grid[part], np.delete(windows[part], _LAGS, -1)) for part in parts])


def _far(errors: Iterable[Array], judged: Array) -> tuple[Array, float]:
    """The last of these errors (T, S) that is gross, or 0; and the standard deviation of the last kind."""
    found, spread = np.zeros(judged.shape), 0.0
    for error in errors:
        size = np.nan_to_num(np.abs(error)) * judged
        if np.count_nonzero(size) >= _FEWEST:
            spread = sound_spread(size[size > 0])
            found = np.where(size > _FAR * spread, error, found)
    return found, spread


def gross_errors(sites: Sites, z: Array, judged: Array, *, wary: bool) -> tuple[Array, float]:
    """Each reading's error (n,) if it is gross, else 0; and the standard deviation of the sound ones.

    An error is gross if the reading is far from its neighbours, or from what it differed by at the times around.
    z is NaN where it is withheld. The readings that are not ``judged`` (n,) serve only as neighbours. If ``wary``,
    those that stand out in their own record are no neighbours at first: a majority of them may be wrong by chance.
    """
    grid, judged = without_levels(gridded(sites, z)), gridded(sites, judged) == 1
    found = np.zeros(grid.shape)
    if wary:
        found = _far([grid - np.nanmedian(grid), _in_time(grid, found == 0)], judged)[0]
    for _ in range(2):
        spatial = _in_space(sites, grid, found == 0)
        found, spread = _far([_in_time(spatial, found == 0), spatial], judged)
    return found[sites.mask], spread
