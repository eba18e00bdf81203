"""A series that is exponential in time, at thin times, given its values at the others."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed


class Bridges:
    """Only the full times next before and next after count. ``thin`` is (T,), and the series' ``rates`` are (J,).

    They were zero at the time ``since``.
    """

    def __init__(self, times: Array, thin: Array, rates: Array, since: float) -> None:
        self.thin, full = np.flatnonzero(thin), np.flatnonzero(~thin)
        place, padded = full.searchsorted(self.thin), np.concatenate([[since], times[full], [np.inf]])
        distinct, which = np.unique(rates, return_inverse=True)
        lags = np.abs(times[self.thin] - padded[[place, place + 1]])[:, None] * distinct[:, None]
        weights = (
            decayed(lags)
            * np.array([place > 0, place < len(full)])[:, None]
            * np.expm1(-2 * lags[::-1])
            / np.expm1(-2 * lags.sum(axis=0))
        )
        self._sides = list(
            zip(full[np.clip([place - 1, place], 0, len(full) - 1)], weights[:, which], strict=True)
        )

    def across(self, series: Array) -> Array:
        """From (J, T), of which the full times are read, to (J, thin times)."""
        early, late = (weights * series.take(ends, axis=1) for ends, weights in self._sides)
        return early + late

    def back(self, values: Array, count: int) -> Array:
        """The transpose, onto so many times."""
        found = np.zeros((len(values), count))
        for ends, weights in self._sides:
            distinct, first = np.unique(ends, return_index=True)
            found[:, distinct] += np.add.reduceat(weights * values, first, axis=1)
        return found
