"""Where a record is cut into spans, so that stations that are not yet open, or long closed, count as no gaps."""

from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.sequential.costs import SpanSize
from xstlmm.engine.solvers.sequential.scaling import block_gaps

_EVEN_CUTS, _SHARP_CUTS = 40, 24
"""Cuts are looked for at so many evenly spread times, and at so many where the network changes most."""
_SHORTEST = 4
"""The times between the evenly spread ones, at least."""
_CLEARLY = 0.7
"""Spans must bring an evaluation down to this share, as they make each predicted value dearer."""
_LEAST_SECONDS = 0.02
"""Below this, looking for cuts would cost more than they can save."""
_Spans = tuple[list[slice], list[Array], list[SpanSize]]
_known: WeakKeyDictionary[Sites, dict[tuple[int, int], _Spans]] = WeakKeyDictionary()
"""Every evaluation of a search asks for the same spans."""


def _candidates(mask: Array) -> Array:
    """Times at which a span might begin, with 0 and T."""
    times = len(mask)
    even = np.linspace(0, times, min(_EVEN_CUTS, times // _SHORTEST) + 2).astype(int)
    ends = np.append(mask.argmax(axis=0), times - mask[::-1].argmax(axis=0))
    skipped = np.diff(mask, axis=0, prepend=False, append=False).sum(axis=1)
    change = 4 * np.bincount(ends, minlength=times + 1) + skipped
    return np.union1d(even, np.argsort(-change, kind="stable")[:_SHARP_CUTS])


def cheapest_spans(mask: Array, shared: int, profiles: int) -> list[slice]:
    """The spans whose evaluation costs least."""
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
    """The spans' ``times``, ``stations`` and ``sizes``.

    The ``share`` of their blocks that is kept takes half the budget at most. ``bytes`` is all that they hold while
    one is worked on, and each further one at the same time takes up to ``passing``.
    """

    times: list[slice]
    stations: list[Array]
    sizes: list[SpanSize]
    share: float
    bytes: float
    temporary: float

    @classmethod
    def of(cls, sites: Sites, shared: int, profiles: int, memory: float) -> "SpanLayout":
        """For a model with so many time effects of their own range, and so many profiles of low rank."""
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
