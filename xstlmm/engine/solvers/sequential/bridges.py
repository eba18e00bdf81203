"""A series that is exponential in time, at thin times, given its values at the others."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed


class OrnsteinUhlenbeckBridge:
    """Only the full times next before and next after count. ``thin`` is (T,), and the series' ``rates`` are (J,).

    They were zero at the time ``since``.
    """

    def __init__(self, times: Array, sparse: Array, rates: Array, since: float) -> None:
        full = np.flatnonzero(~sparse)
        place, padded = full.searchsorted(np.flatnonzero(sparse)), np.hstack([since, times[full], np.inf])
        distinct, which = np.unique(rates, return_inverse=True)
        distinct = distinct[:, None]
        lags = np.abs(times[sparse] - padded[[place, place + 1]])[:, None]
        shares = renewed(distinct, lags[::-1])[0] / renewed(distinct, lags.sum(axis=0))[0]
        weights = decayed(distinct * lags) * np.array([place > 0, place < len(full)])[:, None] * shares
        ends = full[np.clip([place - 1, place], 0, len(full) - 1)]
        self._sides = list(zip(ends, weights[:, which], strict=True))
        self._groups = [np.unique(side, return_index=True) for side in ends]

    def across(self, series: Array) -> Array:
        """From (J, T), of which the full times are read, to (J, thin times)."""
        early, late = (weights * series.take(ends, axis=1) for ends, weights in self._sides)
        return early + late

    def back(self, values: Array, count: int) -> Array:
        """The transpose, onto so many times."""
        found = np.zeros((len(values), count))
        for (_, weights), (distinct, first) in zip(self._sides, self._groups, strict=True):
            found[:, distinct] += np.add.reduceat(weights * values, first, axis=1)
        return found
