"""How the sweep cuts up time: into blocks of about so many gaps, and into runs that share one product of a."""

from itertools import pairwise
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array

_MOST_DECAY = 500.0
"""The products of a start afresh before their logarithm has fallen by so much."""


def block_gaps(modes: Any) -> Any:
    """About how many gaps make a block: enough for wide products, and few enough to keep its own factor cheap."""
    return np.clip(modes // 3, 32, 64 + modes // 8)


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


class Runs:
    """From the modes' a (J, T), and each time's first gap (T + 1,).

    ``blocks`` are slices of the times. ``before`` and ``after`` (T, J) are the products of a within a run, without and
    with a time's own. At the time where one run gives way to the next, ``fades`` has the ratio (J,) of their products.
    """

    def __init__(self, a: Array, first_gap: Array) -> None:
        blocks, runs = _edges(a, first_gap)
        self.blocks = [slice(*pair) for pair in pairwise(blocks)]
        by_time = a.T.copy()
        self.after = np.empty_like(by_time)
        for start, stop in pairwise(runs):
            products = np.cumprod(by_time[start:stop], axis=0, out=self.after[start:stop])
            products /= np.sqrt(products[-1])  # Passing through one half way doubles a run's reach.
        self.before = np.divide(self.after, by_time, out=by_time)
        self.fades = {time: self.after[time - 1] / self.before[time] for time in runs[1:-1]}
