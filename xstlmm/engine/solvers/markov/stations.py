"""Each station's block of Σ⁻¹ between its times, for leave-one-station-out cross-validation.

In the notation of `recursions`, with M_t the transition from time t to the next, the block between times t < u
is the covariance of the smoothing errors (Durbin and Koopman, 2012):

    Σ⁻¹[t, u] = left_t Φ_(t+1) ⋯ Φ_(u-1) right_u',
    left = -G M',    Φ = (I - H'G) M',    right = D H - G Ω⁺.

We evaluate all pairs by recursive bisection of the time axis, so that each row of ``left`` and ``right`` is
multiplied by log T matrices (n, n), and not by T. That arrangement is our own.
"""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.markov.recursions import Filter


def station_bytes(times: int, size: int) -> float:
    """The bytes that one station's block takes while it is computed, for a state of the given size."""
    return 8.0 * times * (times + 4 * size)


def station_blocks(filtered: Filter, sites: Sites, memory: float) -> Iterator[Array]:
    """The blocks in station order, from as many stations at once as fit in ``memory``."""
    times, stations = sites.mask.shape
    for batch in blocks(stations, memory / station_bytes(times, filtered.state.size)):
        for upper, observed in zip(
            _upper_triangles(filtered, sites, batch), sites.mask.T[batch], strict=True
        ):
            upper = upper[np.ix_(observed, observed)]
            yield upper + np.triu(upper, 1).T


def _upper_triangles(filtered: Filter, sites: Sites, batch: slice) -> Array:
    """The upper triangles (stations, T, T) of a batch of stations' blocks, with zeros at the gaps."""
    state, backward = filtered.state, filtered.backward()
    mask, lags = sites.mask[:, batch], np.diff(sites.times, append=sites.times[-1])
    result = np.zeros((mask.shape[1], len(mask), len(mask)))
    left, right = np.zeros((2, *mask.shape, state.size))

    def single(time: int) -> Array:
        """Fill in one time's diagonal entries, ``left`` and ``right``, and return its Φ."""
        back, transition = next(backward), state.transition(float(lags[time]))
        stations = back.step.stations
        rows = (stations >= batch.start) & (stations < batch.stop)
        result[mask[time], time, time] = back.precision[rows, stations[rows]]
        leaving, arriving, carry = -back.gain[rows], -back.ahead[rows], np.eye(state.size)
        state.add_transposed(arriving, back.precision[rows], time)
        state.add_transposed_rows(carry, -back.gain, stations, time)
        transition.columns(leaving)
        transition.columns(carry)
        left[time, mask[time]], right[time, mask[time]] = leaving, arriving
        return carry

    def span(start: int, stop: int) -> Array:
        """Fill in the pairs within these times, carry ``left`` and ``right`` to their ends, and return ΠΦ."""
        if stop - start == 1:
            return single(start)
        middle = (start + stop) // 2
        late, early = span(middle, stop), span(start, middle)
        before, after = slice(start, middle), slice(middle, stop)
        result[:, before, after] = left[before].swapaxes(0, 1) @ right[after].transpose(1, 2, 0)
        if stop < len(mask):
            left[before][mask[before]] = left[before][mask[before]] @ late
        if start > 0:
            right[after][mask[after]] = right[after][mask[after]] @ early.T
        carry = early @ late
        carry[np.abs(carry) < 1e-100] = 0  # Subnormal numbers would slow the later products.
        return carry

    span(0, len(mask))
    return result
