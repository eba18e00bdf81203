"""A square root of a covariance matrix that is too large to hold, for draws on a fine grid.

Its first part is exact and of low rank: the pivoted Cholesky factor on the stations, and then on a skeleton of the
places where most is left to explain. What is then left reaches only a few cells far. It is drawn tile by tile, each
given the nearest places of earlier tiles (block Vecchia). The covariance that this gives is measured against the true
one, and the neighbourhoods grow until the two agree.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import invert_lower, row_dots, square_root
from xstlmm.memory import require_room

TOLERANCE = 0.005
"""Of the draws' covariance, as a share of what the stations leave unexplained of it."""
_SKELETON, _NEIGHBOURS, _TILE, _PROBES = 1024, 384, 256, 128
_SPENT = 1e-11
"""A variance below this share of the largest is rounding."""
_STEADYING = 1e-4
"""The share of the unexplained variance that is added as noise, without which smooth fields extrapolate wildly."""

Between = Callable[[Array, Array], Array]
"""The covariance of two lists of nodes."""


class _Tile(NamedTuple):
    """``x[nodes] = weights @ x[given] + root @ noise``."""

    nodes: Array
    given: Array
    weights: Array
    root: Array


def _tiles(points: Array, nodes: Array) -> Iterator[Array]:
    """Compact sets of nodes, by halving the longest side."""
    if len(nodes) <= _TILE:
        yield nodes
        return
    order = nodes[np.argsort(points[nodes, np.ptp(points[nodes], axis=0).argmax()], kind="stable")]
    for half in np.array_split(order, 2):
        yield from _tiles(points, half)


class LargeRoot:
    """For N nodes at ``points`` with these ``variances``, of which the first ``anchors`` are measured.

    A draw is ``low @ noise`` and a `remainder`. The anchors have only the first ``measured`` columns of ``low`` (N, r).
    If they are too many to factorise, they are ``tiled`` like the other nodes but before them, and also have the
    ``leading`` part of the remainder's noise.
    """

    def __init__(
        self,
        between: Between,
        variances: Array,
        points: Array,
        anchors: int,
        memory: float,
        tiled: bool = False,
    ) -> None:
        self._between, self._points, self._memory = between, points, memory
        self._floor = _SPENT * variances.max()
        self._left = variances.copy()
        count = len(points)
        self._rank = 0
        self._first, anchors = (anchors, 0) if tiled else (0, anchors)
        self._require_room(anchors, _NEIGHBOURS)
        spare = memory / 16 / count - anchors - _NEIGHBOURS - _TILE
        self._low = np.empty((count, min(count, anchors + int(np.clip(spare, 0, _SKELETON)))), order="F")
        self._condition_on(np.arange(anchors), anchors)
        self.measured = self._rank
        self._unexplained = np.maximum(self._left, 0)
        rng = np.random.default_rng(0)
        while (room := self._low.shape[1] - self._rank) and (live := self._left > self._floor).any():
            chance = self._left * live / self._left[live].sum()
            offered = rng.choice(count, min(512, live.sum()), replace=False, p=chance)
            before = self._rank
            self._condition_on(offered, min(room, 128))
            if self._rank == before:
                break
        if tiled:
            self.measured = self._rank
        self.low = self._low[:, : self._rank]
        self._steps = list[_Tile]()
        nodes = np.flatnonzero(self._left > np.maximum(self._floor, _STEADYING * self._unexplained))
        neighbours = _NEIGHBOURS
        while len(nodes):
            self._require_room(self._rank, min(neighbours, len(nodes)))
            self._steps.clear()
            self._steps.extend(self._vecchia(nodes, neighbours))
            if neighbours >= len(nodes) or self.error(rng.choice(nodes, _PROBES)) < TOLERANCE / 2:
                break
            neighbours *= 2

    def _require_room(self, rank: int, neighbours: int) -> None:
        count = len(self._points)
        size = 8.0 * (count * (rank + neighbours + _TILE + 2 * _PROBES) + 4 * (neighbours + _TILE) ** 2)
        require_room(
            size, self._memory, f"Drawing a field at {count:,} points", "Use a coarser or smaller target"
        )

    def _residual(self, first: Array, second: Array, rank: int) -> Array:
        """The covariance that the first columns of the factor leave."""
        low = self._low[first, :rank]
        return self._between(first, second) - low @ (low if second is first else self._low[second, :rank]).T

    def _condition_on(self, offered: Array, most: int) -> None:
        """Add a column for each of the offered nodes that has most left to explain."""
        rank = self._rank
        residual = self._residual(offered, offered, self._rank)
        if not len(offered) or residual.diagonal().max() <= self._floor:
            return
        factor, pivots, count, _ = lapack.dpstrf(residual, tol=self._floor, lower=1)
        count = min(count, most)
        chosen = offered[pivots[:count] - 1]
        lower = np.tril(factor[:count, :count])
        known = self._low[chosen, :rank]
        for part in blocks(len(self._points), 2048):
            cross = self._between(np.arange(part.start, part.stop), chosen) - self._low[part, :rank] @ known.T
            columns = solve_triangular(lower, cross.T, lower=True, check_finite=False).T
            self._low[part, rank : rank + count] = columns
            self._left[part] -= row_dots(columns, columns)
        self._rank += count

    def _vecchia(self, nodes: Array, neighbours: int) -> Iterator[_Tile]:
        earlier = nodes[:0]
        stages = (part for part in (nodes[nodes < self._first], nodes[nodes >= self._first]) if len(part))
        for tile in (tile for stage in stages for tile in _tiles(self._points, stage)):
            given = self._nearest(tile, earlier, neighbours)
            both = np.concatenate([given, tile])
            count = len(given)
            matrix = self._residual(both, both, self._rank)
            matrix[np.diag_indices(len(both))] += _STEADYING * self._unexplained[both] + self._floor
            whitener = invert_lower(np.linalg.cholesky(matrix[:count, :count]))
            half = matrix[count:, :count] @ whitener.T
            yield _Tile(tile, given, half @ whitener, square_root(matrix[count:, count:] - half @ half.T))
            earlier = np.concatenate([earlier, tile])

    def _nearest(self, tile: Array, earlier: Array, count: int) -> Array:
        from scipy.spatial import KDTree

        if len(earlier) <= count:
            return earlier
        own = self._points[tile]
        offsets = self._points[earlier] - own.mean(axis=0)
        if len(earlier) > 8 * count:
            earlier = earlier[np.argpartition(row_dots(offsets, offsets), 8 * count)[: 8 * count]]
        return earlier[np.argsort(KDTree(own).query(self._points[earlier])[0], kind="stable")[:count]]

    @property
    def width(self) -> int:
        """How many standard normals a `remainder` takes."""
        return sum(tile.root.shape[1] for tile in self._steps)

    @property
    def leading(self) -> int:
        """How many of these the anchors take."""
        return sum(tile.root.shape[1] for tile in self._steps if tile.nodes[0] < self._first)

    def remainder(self, noise: Array, count: int | None = None) -> Array:
        """What ``low`` leaves: from (width, c) to (N, c), or from (leading, c) to the ``count`` anchors."""
        result = np.zeros((count or len(self._points), noise.shape[1]))
        start = 0
        for nodes, given, weights, root in (tile for tile in self._steps if tile.nodes[0] < len(result)):
            result[nodes] = weights @ result[given] + root @ noise[start : start + root.shape[1]]
            start += root.shape[1]
        return result

    def error(self, probes: Array) -> float:
        """The worst error in these nodes' rows of the covariance: of one entry, and of the total of the rows.

        Both are shares of what the anchors leave, which is less than any error of prediction has.
        """
        count = len(self._points)
        parts = []
        pulled = np.zeros((count, len(probes)))
        pulled[probes, np.arange(len(probes))] = 1
        for nodes, given, weights, root in reversed(self._steps):
            pulled[given] += weights.T @ pulled[nodes]
            parts.append(root.T @ pulled[nodes])
        error = self.remainder(np.concatenate(parts[::-1]))
        for part in blocks(count, 2048):
            error[part] -= self._residual(np.arange(part.start, part.stop), probes, self._rank)
        skeleton = self.low[:, self.measured :]
        spread = np.sqrt(np.maximum(self._unexplained, self._floor / _STEADYING / TOLERANCE))
        # A few rows give the variance of a whole sum badly, so the skeleton's part of it is taken from all.
        total = max((skeleton.sum(axis=0) ** 2).sum() / count, float(np.mean(spread**2)))
        single = np.abs(error / spread[:, None] / spread[probes]).max()
        return float(max(single, abs(error.sum()) / len(probes) / total))
