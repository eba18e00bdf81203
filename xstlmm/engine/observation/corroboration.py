"""Readings at the edge of a real event, such as a storm or a front.

A Gaussian field makes no sharp edges, so they look like gross errors to it. Once they were set aside the next ones
would be at the edge, and so on until the event was gone. What tells them apart is that some neighbours saw it too.
But neighbours can share an error, by chance or through one data line, so their word counts only within limits.
"""

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.medians import around, gridded, upper_median, without_levels
from xstlmm.engine.sites import Sites

_WITNESSES = 2  # So many of the nearest stations that report must agree,
_NEAR, _AROUND = 6, 12  # out of the first number, while as many out of the second differ
_EDGE = 5.0  # by so many of the station's median differences from its near ones.
_AGREEMENT = 0.4  # To agree is to differ by less than this share of that.
# Of the shared errors of some size, at most this share may be expected from independent errors.
_BY_CHANCE = 0.1
# In 0.95 quantiles of the differences: a high event, and the highest that is believed.
_HIGH, _HIGHEST = 3, 30
# The high events of one time may add this share to the squared differences of the whole record,
_INFLUENCE = 0.5
_SHORTEST = 500  # which counts as so many values at least.


def _by_chance(sizes: Array, lone: Array, count: int) -> Array:
    """Which shared errors of these sizes are to be expected, where so many readings have the ``lone`` errors."""
    least = (1 - _AGREEMENT) * sizes
    rate = (len(lone) - np.sort(lone).searchsorted(least)) / count
    expected = count * rate * special.bdtrc(_WITNESSES - 1, _NEAR, rate)
    return expected > _BY_CHANCE * (len(sizes) - np.sort(sizes).searchsorted(least))


def corroborated(sites: Sites, z: Array, gross: Array) -> Array:
    """(n,): whether each value is near those of some neighbours, and far from those of others. NaN is no value.

    ``gross`` (n,) holds the size of the errors that medians take for gross, and 0 for the others.
    """
    if len(sites.places) <= 2 * _WITNESSES:
        return np.zeros(sites.count, bool)
    grid = without_levels(gridded(sites, z))
    least, most, usual = np.full((3, *grid.shape), np.nan)
    edge = np.zeros(grid.shape, bool)
    for station, others in enumerate(around(sites, grid, _AROUND)):
        gaps = np.abs(others - grid[:, [station]])
        if ((near := gaps[:, :_NEAR]) > 0).any():
            least[:, station] = np.sort(near)[:, _WITNESSES - 1]
            most[:, station] = -np.sort(-gaps)[:, _WITNESSES - 1]
            usual[:, station] = upper_median(near, 1)[:, 0]
            edge[:, station] = most[:, station] > _EDGE * np.median(near[near > 0])
    found = edge & (least < _AGREEMENT * most)
    if found.any() and len(usual := usual[usual > 0]):
        large = np.quantile(usual, 0.95)
        height = np.minimum(most, np.abs(grid - upper_median(grid, 1)))
        high = found & (height > _HIGH * large)
        whole = max(len(usual), _SHORTEST) * np.mean(np.minimum(usual, large) ** 2)
        swamping = np.where(high, height**2, 0).sum(axis=1, keepdims=True) > _INFLUENCE * whole
        found &= ~(high & swamping) & (height < _HIGHEST * large)
    found = found[sites.mask]
    shared = found & (gross > 0)
    found[shared] = ~_by_chance(gross[shared], gross[~found & (gross > 0)], np.isfinite(z).sum())
    return found
