"""The block Vecchia approximation in space (Vecchia, 1988; Stein, Chi and Welty, 2004), and local kriging.

Tiles of stations are ordered, and each is conditioned on a few earlier stations in place of all:

    ln p(y) ≈ Σ over tiles of ln p(tile and its neighbours) - ln p(neighbours).

All of it follows from the positions and the gaps. Nothing depends on the machine or on the parameters. A saved
fit is tiled again when it is opened, so any change here needs a new version of that format.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from xstlmm.caching import cached_property
from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.partition.base import Block, Partition, Planner
from xstlmm.engine.sites import Sites, spread_out
from xstlmm.engine.solvers.planner import Plan, plans
from xstlmm.errors import SizeError

TILE = 48  # Stations in a tile. Near the number that it is conditioned on, a station's share of the work is least.
ANCHORS = 12  # Stations spread over the network. They stand for the time effect and for long ranges.
NEIGHBOURS = 36  # Earlier stations that a tile's block is conditioned on, beside the anchors.
CORE = 64  # Stations that a neighbourhood answers for. A prediction is made once, so it can afford more:
SURROUNDINGS = 80  # so many stations around these,
LANDMARKS = 24  # and so many spread over the network.
_SPANS = 12  # Runs of times, in each of which the counts above are to be met,
_PRESENT = 0.25  # by stations that have this share of the run's times,
_MOST = 2  # while their number grows by no more than this factor.
_CANDIDATES = 8  # Neighbours are sought among so many times their number of the nearest stations.


_PILOT_TILES = 4  # A pilot sample has the anchors and at least so many tiles,
_PILOT_TIMES = 1500  # and all times unless there are more than these,
_PILOT_CELLS = 1e6  # and beyond those tiles no more cells than these.
_AT_ONCE = 4  # A task plans for this share of the memory where it can, so that several run side by side,
_SLOWER = 2  # and takes a larger share where the smaller would make it so many times slower.


def _local_plans(covariance: Covariance, known: Values, sites: Sites, memory: float) -> list[Plan]:
    """The exact solvers for the sites of one task, in the least share of the memory that leaves it fast."""
    alone = plans(covariance, known, sites, "auto", memory)
    for count in range(_AT_ONCE, 1, -1):
        with suppress(SizeError):
            shared = plans(covariance, known, sites, "auto", memory / count)
            if shared[0].cost.seconds < _SLOWER * alone[0].cost.seconds:
                return shared
    return alone


def _stable_order(distance: Array) -> Array:
    """The stable ``argsort`` of each row. The default sort is several times faster, and the same without ties."""
    order = distance.argsort(axis=1)
    tied = (np.diff(np.take_along_axis(distance, order, axis=1)) == 0).any(axis=1)
    order[tied] = distance[tied].argsort(axis=1, kind="stable")
    return order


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


@dataclass(frozen=True, eq=False)
class Vecchia(Partition):
    """Exact in time. Each block and each neighbourhood takes the exact solver that suits it."""

    solver: str = "tiled"
    approximation = "tiled solver: approximate in space, exact in time"

    @property
    def points(self) -> Array:
        """(S, d): the stations' positions."""
        return self.sites.places.points

    @cached_property
    def _shares(self) -> Array:
        """(runs, S): the share of each run of times in which a station reports."""
        runs = blocks(len(self.sites.times), -(-len(self.sites.times) // _SPANS))
        return np.array([self.sites.mask[run].mean(axis=0) for run in runs])

    @cached_property
    def _fullest(self) -> Array:
        return self._shares.max(axis=1, keepdims=True)

    @cached_property
    def _spread(self) -> Array:
        return spread_out(self.points, _CANDIDATES * LANDMARKS, np.sqrt(self._shares.mean(axis=0)))

    @cached_property
    def tiles(self) -> list[Array]:
        """First the anchors, then compact groups of the other stations, of which the early ones lie far apart."""
        anchors = np.sort(self._enough(self._spread, np.arange(len(self.points)), ANCHORS))
        groups = compact_groups(self.points, np.setdiff1d(np.arange(len(self.points)), anchors), TILE)
        centres = np.array([self.points[group].mean(axis=0) for group in groups])
        return [anchors, *(groups[index] for index in (spread_out(centres, len(groups)) if groups else ()))]

    def pilot(self) -> Array:
        """The anchors and the first tiles, in runs of times if the record is long."""
        sites, share = self.sites, thresholds.SAMPLED_SHARE
        long = len(sites.times) > _PILOT_TIMES
        times = sites.runs_of_times(
            max(share, 0.5 * _PILOT_TIMES / len(sites.times)) if long else 1, thresholds.SAMPLED_RUNS
        )
        count = max(
            _PILOT_TILES,
            round(min(share * sites.mask.size, _PILOT_CELLS) / times.sum() / len(self.tiles[-1])),
        )
        return (
            sites.mask & times & np.isin(np.arange(len(self.points)), np.concatenate(self.tiles[: count + 1]))
        )

    @property
    def planner(self) -> Planner:
        return partial(_local_plans, memory=self.memory)

    def plans(self, covariance: Covariance, known: Values, sites: Sites) -> list[Plan]:
        """Each of many blocks falls back on another plan by itself, so the first is enough."""
        largest = sites.at(max((block.stations for block in self.blocks), key=len))
        try:
            return self.planner(covariance, known, largest)[: None if self.single else 1]
        except SizeError as error:
            raise SizeError(f"Even one tile of solver='tiled' is too large. {error}") from None

    def _enough(self, ranked: Array, served: Array, count: int) -> Array:
        """The first ``count`` stations, and further ones for the runs of times in which these are absent."""
        runs = self._shares[:, served].any(axis=1)
        # Where a whole network reports seldom, its fullest stations count as present.
        present = (self._shares[:, ranked] >= _PRESENT * self._fullest)[runs]
        rank = np.where(present, present.cumsum(axis=1), np.arange(len(ranked)) + 1).min(axis=0)
        best = np.argsort(rank, kind="stable")[: _MOST * count]
        return ranked[np.sort(best[rank[best] <= count])]

    def _nearest(self, points: Array, ranks: Array, total: int, count: int) -> tuple[Array, Array]:
        """The ``count`` stations nearest to any of some points, in order, and their distances from each point.

        Only the ``total`` stations whose ``ranks`` (S,) are finite count, and the lower rank settles a tie.
        """
        centre = points.mean(axis=0)
        radius = np.linalg.norm(points - centre, axis=1).max()
        size = 2 * (count + len(points)) * len(ranks) // total
        while True:
            reach, found = self.tree.query(centre, min(size, len(ranks)))
            found = found[np.isfinite(ranks[found])]
            distance = cdist(points, self.points[found])
            least = distance.min(axis=0)
            near = np.lexsort((ranks[found], least))[:count]
            # No station beyond the ball is nearer to a point than the ball's radius less the points'.
            whole = len(near) == count and least[near[-1]] + radius < reach[-1] * (1 - 1e-9)
            if whole or len(found) == total:
                return found[near], distance[:, near]
            size *= 2

    def _around(self, points: Array, served: Array, ranks: Array, total: int, count: int) -> Array:
        """Stations on all sides of some points: each point's nearest, then each one's second nearest, and so on."""
        if total <= count:
            return np.flatnonzero(np.isfinite(ranks))
        near, distance = self._nearest(points, ranks, total, _CANDIDATES * count)
        turn = np.full(len(near), len(near))
        np.minimum.at(turn, _stable_order(distance).ravel(), np.tile(np.arange(len(near)), len(points)))
        return self._enough(near[np.argsort(turn, kind="stable")], served, count)

    @cached_property
    def blocks(self) -> list[Block]:
        """For each tile: the tile with its neighbours, less the neighbours. Blocks that cancel are left out."""
        signs, ranks, earlier = Counter({tuple(self.tiles[0]): 1}), np.full(len(self.points), np.inf), 0
        for tile in self.tiles[1:]:
            near = self._around(self.points[tile], tile, ranks, earlier, NEIGHBOURS)
            given = np.union1d(self.tiles[0], near)
            signs[tuple(np.union1d(given, tile))] += 1
            signs[tuple(given)] -= 1
            ranks[tile] = earlier + np.arange(len(tile))
            earlier += len(tile)
        return [Block(np.array(stations), sign) for stations, sign in signs.items() if sign]

    @cached_property
    def cores(self) -> list[Array]:
        """The stations that each neighbourhood answers for. The anchors are among them like any other."""
        return compact_groups(self.points, np.arange(len(self.points)), CORE)

    @cached_property
    def neighbourhoods(self) -> list[Array]:
        """Each core, then the stations around it, and some that are spread over the network."""
        # A neighbourhood reaches into the empty land beside its core, and needs the stations on the far side too.
        # Points half way between well spread stations find such land at every scale.
        spread = self.points[spread_out(self.points, max(4 * LANDMARKS, len(self.points) // 16))]
        between = np.concatenate(
            [spread[:1]]
            + [
                (point + spread[np.argsort(cdist(point[None], spread[:index])[0])[:4]]) / 2
                for index, point in enumerate(spread)
            ]
        )
        owners, found = self.owner[self.tree.query(between)[1]], []
        landmarks = self._enough(self._spread, np.arange(len(self.points)), LANDMARKS)
        ranks = np.arange(len(self.points), dtype=float)
        ranks[landmarks] = np.inf
        for number, core in enumerate(self.cores):
            points = np.concatenate([self.points[core], between[owners == number]])
            own = np.setdiff1d(core, landmarks)
            ranks[own] = np.inf
            others = len(ranks) - len(landmarks) - len(own)
            near = np.union1d(landmarks, self._around(points, core, ranks, others, SURROUNDINGS))
            ranks[own] = own
            found.append(np.concatenate([core, np.setdiff1d(near, core)]))
        return found
