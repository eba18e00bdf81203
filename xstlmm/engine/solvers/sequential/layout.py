"""Where to cut a record into spans, so that stations that have not yet opened, or have closed, count as no gaps.

The cuts minimise the seconds of `costs` by dynamic programming over some 60 candidate times:
``best[j] = min_i (best[i] + seconds[i, j])``, where ``seconds[i, j]`` is the cost of a span from candidate i to
candidate j. Any cuts give the same result up to rounding.
"""

from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.sequential.costs import SpanSize
from xstlmm.engine.solvers.sequential.scaling import block_gaps

_EVEN_CUTS, _SHARP_CUTS = 40, 24
"""The candidates: this many evenly spread times, and this many at which the network changes most."""
_SHORTEST = 4
"""The least number of times between evenly spread candidates."""
_CLEARLY = 0.7
"""Spans are used only if they bring the cost down to this share, because they slow prediction."""
_LEAST_SECONDS = 0.02
"""Below this, looking for cuts would cost more than they can save."""
_Spans = tuple[list[slice], list[Array], list[SpanSize]]
_known: WeakKeyDictionary[Sites, dict[tuple[int, int], _Spans]] = WeakKeyDictionary()
"""A cache, since every evaluation of a search asks for the same spans."""


def _candidates(mask: Array) -> Array:
    """Times at which a span might begin, with 0 and T."""
    times = len(mask)
    even = np.linspace(0, times, min(_EVEN_CUTS, times // _SHORTEST) + 2).astype(int)
    ends = np.append(mask.argmax(axis=0), times - mask[::-1].argmax(axis=0))
    skipped = np.diff(mask, axis=0, prepend=False, append=False).sum(axis=1)
    change = 4 * np.bincount(ends, minlength=times + 1) + skipped
    return np.union1d(even, np.argsort(-change, kind="stable")[:_SHARP_CUTS])


def cheapest_spans(mask: Array, shared: int, profiles: int) -> list[slice]:
    """The times of each span, for a mask (T, S), ``shared`` time effects and ``profiles`` of rank one."""
    whole = SpanSize.of(mask, shared, profiles)
    ideal = whole._replace(modes=shared + mask.sum() / len(mask), gaps=0.0)
    if _CLEARLY * whole.work()[1] < max(_LEAST_SECONDS, ideal.work()[1]):
        return [slice(0, len(mask))]
    edges = _candidates(mask)
    counts = np.cumsum([mask[start:stop].sum(axis=0) for start, stop in pairwise([0, *edges])], axis=0)
    # From here on, entry [i, j] is for the span from edge i to edge j.
    stations = np.array([(counts > row).sum(axis=1) for row in counts])
    modes, totals, times = stations + shared, counts.sum(axis=1), np.maximum(edges - edges[:, None], 1)
    values = totals - totals[:, None]
    gaps = np.maximum(np.minimum(times * modes - values, values), 0)
    neighbours = 1 * (edges[:, None] > 0) + (edges < len(mask))
    block = np.maximum(gaps / times, block_gaps(modes))
    seconds = SpanSize(modes, profiles, times, gaps, block, neighbours, stations[:, -1]).work()[1]
    seconds[stations == 0] = np.inf

    best, previous = np.zeros(len(edges)), np.zeros(len(edges), int)
    for stop in range(1, len(edges)):
        totals = best[:stop] + seconds[:stop, stop]
        best[stop], previous[stop] = totals.min(), totals.argmin()
    if best[-1] > _CLEARLY * whole.work()[1]:
        return [slice(0, len(mask))]
    spans, stop = [], len(edges) - 1
    while stop:
        spans.append(slice(int(edges[previous[stop]]), int(edges[stop])))
        stop = previous[stop]
    return spans[::-1]


def _spans(mask: Array, shared: int, profiles: int) -> _Spans:
    """Each span's times, stations and size. Stations that never report go to the first span."""
    times = cheapest_spans(mask, shared, profiles)
    seen = np.array([mask[own].any(axis=0) for own in times])
    seen[0] |= ~seen.any(axis=0)
    active = [*np.logical_or.accumulate(seen[::-1]).sum(axis=1)[-2::-1].tolist(), 0]
    sizes = [
        SpanSize.of(mask[own].compress(stations, axis=1), shared, profiles, (index > 0) + (later > 0), later)
        for index, (own, stations, later) in enumerate(zip(times, seen, active, strict=True))
    ]
    return times, list(map(np.flatnonzero, seen)), sizes


class SpanLayout(NamedTuple):
    """The spans' ``times``, ``stations`` and ``sizes``, and their use of memory.

    ``share`` is the fraction of the sweeps' blocks that is stored, in half the budget at most. ``bytes`` is the
    memory in use while one span is worked on, and each further span in parallel takes up to ``temporary``.
    """

    times: list[slice]
    stations: list[Array]
    sizes: list[SpanSize]
    share: float
    bytes: float
    temporary: float

    @classmethod
    def of(cls, sites: Sites, shared: int, profiles: int, memory: float) -> "SpanLayout":
        """The layout for ``shared`` time effects with their own range and ``profiles`` of rank one."""
        known = _known.setdefault(sites, {})
        if (shared, profiles) not in known:
            known[shared, profiles] = _spans(sites.mask, shared, profiles)
        times, stations, sizes = known[shared, profiles]
        temporary, whole = (
            max(size.temporary_bytes for size in sizes),
            sum(size.block_bytes for size in sizes),
        )
        working = temporary + sum(size.persistent_bytes for size in sizes)
        share = float(np.clip(min(memory - working, memory / 2) / whole, 0, 1))
        return cls(times, stations, sizes, share, working + share * whole, temporary)
