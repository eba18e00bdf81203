"""How the sweep cuts up time: into blocks of about so many gaps, and into runs that share one product of a."""

from itertools import pairwise
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array

_MOST_DECAY = 500.0
"""The products of a start afresh before their logarithm has fallen by so much."""


def block_gaps(modes: Any) -> Any:
    """About how many gaps make a block: enough for wide products, and few enough to keep its own factor cheap."""
    return np.clip(modes // 3, 44, 64 + modes // 8)


def _edges(a: Array, first_gap: Array) -> tuple[list[int], list[int]]:
    """The times at which blocks begin, and those at which runs do. Both end with T."""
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
    """From the modes' a (J, T), and each time's first gap (T + 1,).

    ``blocks`` are slices of the times. ``before`` and ``after`` (T, J) are the products of a within a run, without and
    with a time's own. At the time where one block's run gives way to the next, ``fades`` has the ratio (J,) of their
    products. A run without a gap is no block, but part of the one before it; and ``before`` goes on from there.
    """

    def __init__(self, a: Array, first_gap: Array) -> None:
        blocks, runs = _edges(a, first_gap)
        by_time = a.T.copy()
        self.after = np.empty_like(by_time)
        for start, stop in pairwise(runs):
            np.multiply.accumulate(by_time[start:stop], out=self.after[start:stop])
        self._edges = edges = np.array(runs)
        # Passing through one half way doubles a run's reach.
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
        """The part of its block's fade that lies ahead of each of these times."""
        return self._exits[self._edges.searchsorted(times, "right") - 1]
