"""Stuck sensors: runs of one value that are too long for chance, while the neighbours change."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.medians import around, gridded
from xstlmm.engine.sites import Sites

_NEIGHBOURS = 8
_RAREST = 0.02  # No repeat counts as less likely, so a stuck run has six values or more.
_CHANCE = 1e-8
_PRIOR = 10  # A station's rate of repeats is shrunk towards the least as by so many readings.


def stuck(sites: Sites, z: Array, judged: Array) -> Array:
    """(n,): the readings in a run of equal values whose chance is below 1e-8. NaN is no value, and ends no run.

    The chance of one repeat is the share of the neighbours that repeat at that time, or the station's own rate outside
    the run if that is higher, as under coarse rounding. Only the ``judged`` (n,) readings can be stuck.
    """
    grid, judged = gridded(sites, z), gridded(sites, judged) == 1
    repeats, found = np.full(grid.shape, np.nan), np.zeros(grid.shape, bool)
    records = [np.flatnonzero(seen) for seen in np.isfinite(grid).T]
    for station, times in enumerate(records):
        repeats[times[1:], station] = np.diff(grid[times, station]) == 0
    if not (repeats[judged] == 1).any():
        return found[sites.mask]
    for station, (times, others) in enumerate(zip(records, around(sites, repeats, _NEIGHBOURS), strict=True)):
        again = repeats[times, station] == 1
        run = np.cumsum(~again) - 1
        length = np.bincount(run, again)[run]
        own = (again.sum() - length + _RAREST * _PRIOR) / (len(times) - 1 - length + _PRIOR)
        shared = (np.nansum(others[times], axis=1) + _RAREST) / (
            np.isfinite(others[times]).sum(axis=1) + _RAREST
        )
        chance = np.bincount(run, again * np.log(np.maximum(np.maximum(own, shared), _RAREST)))
        found[times, station] = chance[run] < np.log(_CHANCE)
    return (found & judged)[sites.mask]
