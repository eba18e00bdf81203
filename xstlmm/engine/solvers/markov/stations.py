"""Each station's block of Σ⁻¹ on the Markov solver, for leaving stations out.

For times t < t', ``Σ⁻¹[t, t'] = left_t Φ_(t+1) ⋯ Φ_(t'-1) right_t'`` with n × n matrices Φ. Halving the time axis
again and again carries each vector across all later times in log T products, not T.
"""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.markov.recursions import Filter


def station_bytes(times: int, size: int) -> float:
    """The memory that one station takes."""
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
    state, backward = filtered.state, filtered.backward()
    mask, lags = sites.mask[:, batch], np.diff(sites.times, append=sites.times[-1])
    result = np.zeros((mask.shape[1], len(mask), len(mask)))
    left, right = np.zeros((2, *mask.shape, state.size))

    def single(time: int) -> Array:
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
        """Fill the span's entries, leave its vectors at its two ends, and return its product of Φ."""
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
