"""Readings at the edge of a real event, such as a storm or a front.

A Gaussian field makes no sharp edges, so they look like gross errors to it. Once they were set aside the next ones
would be at the edge, and so on until the event was gone. What tells them apart is that some neighbours saw it too.
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.sites import Sites

_WITNESSES = 2  # So many of the nearest stations that report must agree,
_NEAR, _AROUND = 6, 12  # out of the first number, while as many out of the second differ
_EDGE = 5.0  # by so many of the station's median differences from its near ones.
_AGREEMENT = 0.4  # To agree is to differ by less than this share of that.


def upper_median(grid: Array, axis: int) -> Array:
    """Over the finite values, and of two middle ones the upper; NaN where there are none."""
    return np.take_along_axis(np.sort(grid, axis), np.isfinite(grid).sum(axis, keepdims=True) // 2, axis)


def corroborated(sites: Sites, z: Array) -> Array:
    """(n,): whether each value is near those of some neighbours, and far from those of others. NaN is no value."""
    grid = np.full(sites.mask.shape, np.nan)
    found = np.zeros(sites.mask.shape, bool)
    if len(sites.places) <= 2 * _WITNESSES:
        return found[sites.mask]
    grid[sites.mask] = z
    grid -= upper_median(grid - upper_median(grid, 1), 0)
    for station, others in enumerate(sites.nearest(3 * _AROUND)):
        gaps = np.abs(grid[:, others] - grid[:, [station]])
        rank = np.cumsum(np.isfinite(gaps), axis=1)
        near, around = (np.where(rank <= count, gaps, np.nan) for count in (_NEAR, _AROUND))
        if (near > 0).any():
            least, most = (
                sign * np.sort(sign * part)[:, _WITNESSES - 1] for sign, part in ((1, near), (-1, around))
            )
            found[:, station] = (most > _EDGE * np.median(near[near > 0])) & (least < _AGREEMENT * most)
    return found[sites.mask]
