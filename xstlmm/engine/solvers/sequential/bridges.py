"""The Ornstein-Uhlenbeck bridge, which interpolates the modes from the full times to the sparse ones.

The process is Markov, so only the known times a < t < b on either side count. With ``p = exp(-k (t - a))`` and
``q = exp(-k (b - t))``, conditioning the three normal variables gives

    E[x_t | x_a, x_b] = (p (1 - q²) x_a + q (1 - p²) x_b) / (1 - p² q²).
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed


class OrnsteinUhlenbeckBridge:
    """The bridge's weights for J series, as a linear map. After the last full time b is ∞.

    Parameters
    ----------
    times : (T,) array
        Increasing times.
    sparse : (T,) bool array
        True at the times to interpolate.
    rates : (J,) array
        The decay rate k of each series.
    since : float
        The time at which the series were zero, or -∞. It serves as a before the first full time.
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
        """Interpolate series (J, T), of which only the full times are read. The result is (J, sparse times)."""
        early, late = (weights * series.take(ends, axis=1) for ends, weights in self._sides)
        return early + late

    def back(self, values: Array, count: int) -> Array:
        """Apply the transpose of `across`: from (J, sparse times) to (J, count)."""
        found = np.zeros((len(values), count))
        for (_, weights), (distinct, first) in zip(self._sides, self._groups, strict=True):
            found[:, distinct] += np.add.reduceat(weights * values, first, axis=1)
        return found
