"""The cumulative products of the modes' a, kept within floating-point range, and the sweep's blocks of times.

The sweep writes ``a_(t-1) ⋯ a_(u+1)`` as ``before[t] / after[u]``. Since a < 1, such cumulative products would
underflow on a long record. So time is cut into *runs*, in each of which they start again, and the sweep
rescales its state between runs. A run is cut further into *blocks* of some tens of gaps, each factorised as one
dense matrix. The scheme is our own, and changes only the rounding.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array

_MOST_DECAY = 500.0
"""A new run begins before the logarithm of a product of a has fallen by this much."""


def block_gaps(modes: Any) -> Any:
    """The target number of gaps in a block: enough for efficient matrix products, with a cheap Cholesky factor."""
    return np.clip(modes // 3, 44, 64 + modes // 8)


def _edges(a: Array, first_gap: Array) -> tuple[list[int], list[int]]:
    """The times at which blocks begin, and those at which runs begin. Both lists end with T."""
    decay = np.append(0, np.cumsum(-np.log(a.min(axis=0))))
    times = len(first_gap) - 1
    full = np.minimum(np.searchsorted(first_gap, first_gap + block_gaps(len(a))), times)
    blocks, runs, limit = [0], [], 0
    while (start := blocks[-1]) < times:
        if full[start] > limit:
            runs.append(start)
            limit = max(start + 1, int(decay.searchsorted(decay[start] + _MOST_DECAY)) - 1)
        blocks.append(min(int(full[start]), limit))
    return blocks, [*runs, times]


class Scaling:
    """The runs and blocks, from the modes' ``a`` (J, T) and each time's ``first_gap`` (T + 1,).

    A run without a gap joins the block before it, and its rescaling is folded into that block's.

    Attributes
    ----------
    blocks : list of slice
        The times of each block.
    before, after : (T, J) arrays
        The products of a within a run, without and with the time's own factor. Both are divided by the square root
        of the run's whole product.
    rescales : dict of int to (J,) array
        For each time at which a block begins a new run, the factors that take the old run's scale to the new one's.
    """

    def __init__(self, a: Array, first_gap: Array) -> None:
        blocks, runs = _edges(a, first_gap)
        by_time = a.T.copy()
        self.after = np.empty_like(by_time)
        for start, stop in pairwise(runs):
            np.multiply.accumulate(by_time[start:stop], out=self.after[start:stop])
        self._edges = edges = np.array(runs)
        # Centring the products on 1 doubles the decay that a run can hold.
        self.after /= np.repeat(np.sqrt(self.after[edges[1:] - 1]), np.diff(edges), axis=0)
        self.before = np.divide(self.after, by_time, out=by_time)
        self._ratios = self.after[edges[1:-1] - 1] / self.before[edges[1:-1]]
        self._empty = np.diff(first_gap[edges[1:]]) == 0

        accumulated = self._ratios.copy()
        for index in np.flatnonzero(self._empty[:-1]).tolist():
            accumulated[index + 1] *= accumulated[index]
        if self._empty.any():
            entries = np.vstack([np.ones(len(a)), np.where(self._empty[:, None], accumulated, 1)])
            self.before *= np.repeat(entries, np.diff(edges), axis=0)
        self.rescales = dict(zip(edges[1:-1][~self._empty].tolist(), accumulated[~self._empty], strict=True))
        joined = set(edges[1:-1][self._empty].tolist())
        self.blocks = [slice(*pair) for pair in pairwise(edge for edge in blocks if edge not in joined)]

    @cached_property
    def _exits(self) -> Array:
        found = np.vstack([self._ratios, np.ones(self.after.shape[1])])
        for index in np.flatnonzero(self._empty)[::-1].tolist():
            found[index] *= found[index + 1]
        return found

    def exits(self, times: Array) -> Array:
        """For each of M times, the part (M, J) of its block's rescaling that is still to come."""
        return self._exits[self._edges.searchsorted(times, "right") - 1]
