"""Which stations go together: the terms of the likelihood, and the patches that predict.

All of it follows from the positions and the gaps. Nothing depends on the machine or on the parameters. A saved
fit is tiled again when it is opened, so any change here needs a new version of that format.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.sites import Places, Sites, spread_out

TILE = 48  # Stations in a tile. Near the number that it is conditioned on, a station's share of the work is least.
ANCHORS = 12  # Stations spread over the network. They stand for the time effect and for long ranges.
NEIGHBOURS = 36  # Earlier stations that a tile's term is conditioned on, beside the anchors.
CORE = 64  # Stations that a patch answers for. A prediction is made once, so it can afford more:
SURROUNDINGS = 80  # so many stations around these,
LANDMARKS = 24  # and so many spread over the network.
_SPANS = 12  # Runs of times, in each of which the counts above are to be met,
_PRESENT = 0.25  # by stations that have this share of the run's times,
_MOST = 2  # while their number grows by no more than this factor.
_CANDIDATES = 8  # Neighbours are sought among so many times their number of the nearest stations.


class Block(NamedTuple):
    """The likelihood of some ``stations``, which is added or subtracted as the ``sign`` says."""

    stations: Array
    sign: int


def compact_groups(points: Array, index: Array, size: int) -> list[Array]:
    """The indexed points in nearly equal groups of at most ``size``, by cuts across the longest direction."""
    count = -(-len(index) // size)
    if count < 2:
        return [np.sort(index)] if count else []
    centred = points[index] - points[index].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = index[np.argsort(centred @ axis * np.sign(axis[np.abs(axis).argmax()]), kind="stable")]
    halves = np.split(order, [len(index) * (count // 2) // count])
    return [group for half in halves for group in compact_groups(points, half, size)]


class Tiling:
    """The stations in ``tiles``: first the anchors, then compact groups, of which the early ones lie far apart."""

    def __init__(self, sites: Sites) -> None:
        self.places, self.points = sites.places, sites.places.points
        runs = blocks(len(sites.times), -(-len(sites.times) // _SPANS))
        shares = np.array([sites.mask[run].mean(axis=0) for run in runs])
        # Where a whole network reports seldom, its fullest stations count as present.
        self._present = shares >= _PRESENT * shares.max(axis=1, keepdims=True)
        self._reporting = shares > 0
        self._spread = spread_out(self.points, _CANDIDATES * LANDMARKS, np.sqrt(shares.mean(axis=0)))
        self.anchors = self._enough(self._spread, np.arange(len(self.points)), ANCHORS)
        groups = compact_groups(self.points, np.setdiff1d(np.arange(len(self.points)), self.anchors), TILE)
        centres = np.array([self.points[group].mean(axis=0) for group in groups])
        order = spread_out(centres, len(groups)) if groups else np.zeros(0, int)
        self.tiles = [np.sort(self.anchors), *(groups[index] for index in order)]

    def _enough(self, ranked: Array, served: Array, count: int) -> Array:
        """The first ``count`` stations, and further ones for the runs of times in which these are absent."""
        present = self._present[self._reporting[:, served].any(axis=1)][:, ranked]
        rank = np.where(present, present.cumsum(axis=1), np.arange(len(ranked)) + 1).min(axis=0)
        best = np.argsort(rank, kind="stable")[: _MOST * count]
        return ranked[np.sort(best[rank[best] <= count])]

    def _around(self, points: Array, served: Array, among: Array, count: int) -> Array:
        """Stations on all sides of some points: each point's nearest, then each one's second nearest, and so on."""
        if len(among) <= count:
            return among
        distance = cdist(points, self.points[among])
        near = np.argsort(distance.min(axis=0), kind="stable")[: _CANDIDATES * count]
        distance = distance[:, near]
        turn = distance.argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
        return self._enough(among[near[np.argsort(turn, kind="stable")]], served, count)

    @cached_property
    def terms(self) -> list[Block]:
        """For each tile: the tile with its neighbours, less the neighbours. Terms that cancel are left out."""
        signs, earlier = Counter({tuple(self.tiles[0]): 1}), np.zeros(0, int)
        for tile in self.tiles[1:]:
            given = np.union1d(self.anchors, self._around(self.points[tile], tile, earlier, NEIGHBOURS))
            signs[tuple(np.union1d(given, tile))] += 1
            signs[tuple(given)] -= 1
            earlier = np.concatenate([earlier, tile])
        return [Block(np.array(stations), sign) for stations, sign in signs.items() if sign]

    @cached_property
    def cores(self) -> list[Array]:
        """The stations that each patch answers for. The anchors are among them like any other."""
        return compact_groups(self.points, np.arange(len(self.points)), CORE)

    @cached_property
    def owner(self) -> Array:
        """Each station's patch."""
        owner = np.empty(len(self.points), int)
        for number, core in enumerate(self.cores):
            owner[core] = number
        return owner

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def neighbourhood_of(self, places: Places) -> Array:
        """Each place's patch: that of the station which it is, else of the nearest. -1 without a position."""
        found, placed = np.full(len(places), -1), np.isfinite(places.points).all(axis=1)
        found[placed] = self.owner[self._tree.query(places.points[placed])[1]]
        order = np.argsort(self.places.ids)
        same = order[np.minimum(np.searchsorted(self.places.ids, places.ids, sorter=order), len(order) - 1)]
        return np.where(self.places.ids[same] == places.ids, self.owner[same], found)

    def by_neighbourhood(
        self, places: Places, chosen: Array | bool = True, most: float = np.inf
    ) -> list[tuple[int, Array]]:
        """Each patch's number with the index of its ``chosen`` places, in runs of at ``most`` so many."""
        numbers = np.where(chosen, self.neighbourhood_of(places), -1)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.searchsorted(numbers[order], np.arange(len(self.cores))))[1:]
        return [
            (number, index[part]) for number, index in enumerate(groups) for part in blocks(len(index), most)
        ]

    @cached_property
    def neighbourhoods(self) -> list[Array]:
        """The stations that each patch predicts from, its core first."""
        # A patch reaches into the empty land beside its core, and needs the stations on the far side too.
        # Points half way between well spread stations find such land at every scale.
        spread = self.points[spread_out(self.points, max(4 * LANDMARKS, len(self.points) // 16))]
        between = np.concatenate(
            [spread[:1]]
            + [
                (point + spread[np.argsort(cdist(point[None], spread[:index])[0])[:4]]) / 2
                for index, point in enumerate(spread)
            ]
        )
        owners, found = self.owner[self._tree.query(between)[1]], []
        landmarks = self._enough(self._spread, np.arange(len(self.points)), LANDMARKS)
        for number, core in enumerate(self.cores):
            points = np.concatenate([self.points[core], between[owners == number]])
            others = np.setdiff1d(np.flatnonzero(self.owner != number), landmarks)
            near = np.union1d(landmarks, self._around(points, core, others, SURROUNDINGS))
            found.append(np.concatenate([core, np.setdiff1d(near, core)]))
        return found
