"""Where and when: places, pairs of places, and the station × time grid with its mask."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xstlmm.engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Places:
    """G places: ``points`` (G, d) in km, integer ``ids`` (G,) and the ``covariates`` (G, q) that kernels use.

    Two places are the same station, and share its nuggets, when their ids are equal. With several ``responses`` a place
    is a series: one response at one station, with the id ``station × responses + response``.
    """

    points: Array
    ids: Array
    covariates: Array
    responses: int = 1

    @classmethod
    def at(cls, points: Array, covariates: Array | None = None) -> "Places":
        """Distinct stations at the given points."""
        return cls(
            points, np.arange(len(points)), np.empty((len(points), 0)) if covariates is None else covariates
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: slice | Array) -> "Places":
        return Places(self.points[index], self.ids[index], self.covariates[index], self.responses)

    @property
    def station(self) -> Array:
        """(G,): the id of each place's station."""
        return self.ids // self.responses

    @property
    def response(self) -> Array:
        """(G,): the index of each place's response."""
        return self.ids % self.responses

    @property
    def known(self) -> Array:
        """Where the position and the covariates are all given."""
        return np.logical_and(np.isfinite(self.points).all(axis=1), np.isfinite(self.covariates).all(axis=1))

    @property
    def order(self) -> Array:
        """The places sorted by position. Seeded choices go by it, so that the order in the data has no say."""
        return np.lexsort(self.points.T)

    @property
    def rank(self) -> Array:
        """Where each place comes in that order."""
        return np.argsort(self.order)

    def join(self, other: "Places") -> "Places":
        """These places, then the others."""
        both = zip(
            (self.points, self.ids, self.covariates), (other.points, other.ids, other.covariates), strict=True
        )
        points, ids, covariates = map(np.concatenate, both)
        return Places(points, ids, covariates, self.responses)


class Pairs:
    """Every first place with every second one, or with ``second=None`` each place with itself."""

    def __init__(self, first: Places, second: Places | None = None) -> None:
        self._first, self._second = first, second

    def _outer(self, operation: np.ufunc, field: str, column: int | None = None) -> Array:
        index = slice(None) if column is None else (slice(None), column)
        first = getattr(self._first, field)[index]
        if self._second is None:
            return operation(first, first)
        return operation.outer(first, getattr(self._second, field)[index])

    @property
    def ends(self) -> tuple[Places, Places | None] | None:
        """The first and the second places, if they are known."""
        return self._first, self._second

    def offset(self, axis: int) -> Array:
        """The difference along one axis, in km."""
        return self._outer(np.subtract, "points", axis)

    def slope_product(self, column: int) -> Array:
        """The product of one covariate's values at the two places."""
        return self._outer(np.multiply, "covariates", column)

    def covariate_difference(self, column: int) -> Array:
        """Their difference."""
        return self._outer(np.subtract, "covariates", column)

    def by_response(self, matrix: Array) -> Array:
        """The entry of a matrix (R, R) for the responses of the two places."""
        first = self._first.response
        return matrix[first, first] if self._second is None else matrix[first][:, self._second.response]

    @cached_property
    def distance(self) -> Array:
        """The straight-line distance in km."""
        if self._second is None:
            return np.zeros(len(self._first))
        return cdist(self._first.points, self._second.points)

    @cached_property
    def same(self) -> Array:
        """1 where the two are one station, else 0."""
        return self._outer(np.equal, "station").astype(float)


class Separations(Pairs):
    """Pairs known only by their distance, and by the share of them that are one station.

    They lie along one ``bearing``, in degrees clockwise from north, with all covariates at zero. Their
    two ends have these ``responses``.
    """

    def __init__(
        self, distance: Array, same: Array, bearing: float = 0.0, responses: tuple[int, int] = (0, 0)
    ) -> None:
        self._responses = responses
        self.distance = distance
        self.same = same
        self._bearing = np.radians(bearing)

    @property
    def ends(self) -> None:
        return None

    def offset(self, axis: int) -> Array:
        return np.minimum(self.distance, 1e100) * (np.cos if axis else np.sin)(self._bearing)

    def slope_product(self, column: int) -> Array:
        return np.zeros(self.distance.shape)

    covariate_difference = slope_product

    def by_response(self, matrix: Array) -> Array:
        return np.asarray(matrix[self._responses])


def lags(first: Array, second: Array) -> Array:
    """The absolute difference between every first time and every second one."""
    return np.abs(first[:, None] - second)


class Neighbours(NamedTuple):
    """Each station's ``nearest`` one, how far ``apart`` the next position is, and the ``longest`` distance."""

    nearest: Array
    apart: Array
    longest: float


@dataclass(frozen=True, eq=False)
class Sites:
    """S stations at T increasing times; ``mask`` (T, S) is true where a value is observed.

    ``noise`` (T, S) holds any known variances of the measurements. If it is ``changing``, as in expectation
    propagation, none of it counts as a station's own, so that one solver serves whatever it becomes.
    """

    places: Places
    times: Array
    mask: Array
    noise: Array | None = None
    changing: bool = False

    @cached_property
    def neighbours(self) -> Neighbours:
        """Found through trees, in about S ln S operations."""
        points = self.places.points
        distinct, index = np.unique(points, axis=0, return_inverse=True)
        apart = KDTree(distinct).query(distinct, [2])[0][index.ravel(), 0]
        nearest = self.nearest(1)[:, 0] if len(points) > 1 else np.zeros(1, int)
        return Neighbours(nearest, apart, _diameter(distinct))

    def nearest(self, count: int) -> Array:
        """(S, k): each station's nearest others in order, as many as there are up to ``count``."""
        points = self.places.points
        rows = KDTree(points).query(points, np.arange(1, min(count + 1, len(points)) + 1))[1]
        own_last = np.argsort(rows == np.arange(len(points))[:, None], axis=1, kind="stable")
        return np.take_along_axis(rows, own_last[:, :-1], axis=1)

    @cached_property
    def station_noise(self) -> Array:
        """(S,): the part of the known noise that a station has at all its times."""
        if self.noise is None or self.changing:
            return np.zeros(len(self.places))
        return np.where(self.mask, self.noise, np.max(self.noise[self.mask])).min(axis=0)

    @cached_property
    def cell_noise(self) -> Array | None:
        """(T, S): the rest of it, if there is any."""
        rest = None if self.noise is None else np.where(self.mask, self.noise - self.station_noise, 0)
        return rest if rest is not None and (self.changing or rest.any()) else None

    @cached_property
    def pairs(self) -> Pairs:
        """All S × S pairs of stations."""
        return Pairs(self.places, self.places)

    @cached_property
    def count(self) -> int:
        """The number of observed values."""
        return int(self.mask.sum())

    @cached_property
    def reporting(self) -> list[Array]:
        """For each time, the stations that are observed."""
        return [np.flatnonzero(row) for row in self.mask]

    @cached_property
    def evenly_spaced(self) -> bool:
        """Whether all time steps are equal, but for the rounding of times such as hours counted in days."""
        steps = np.diff(self.times)
        return bool((np.abs(steps - steps[:1]) <= 4 * np.spacing(np.abs(self.times).max(initial=0))).all())

    def subset(self, keep: Array | bool = True) -> "Sites":
        """The observed cells where ``keep`` (T, S) is true, without the times and stations left empty."""
        mask = self.mask & keep
        return replace(self, mask=mask).at(np.flatnonzero(mask.any(axis=0)))

    def of_rows(self, rows: Array | slice) -> "Sites":
        """The same for some of the n observed cells, by their index or their mask."""
        chosen, keep = np.zeros(self.count, bool), np.zeros_like(self.mask)
        chosen[rows] = True
        keep[self.mask] = chosen
        return self.subset(keep)

    def at(self, stations: Array) -> "Sites":
        """Some stations, in that order, at the times at which any of them reports."""
        times = np.flatnonzero(self.mask[:, stations].any(axis=1))
        cells = np.ix_(times, stations)
        noise = None if self.noise is None else self.noise[cells]
        return Sites(self.places[stations], self.times[times], self.mask[cells], noise, self.changing)

    @property
    def response(self) -> Array:
        """(n,): the index of each observed cell's response."""
        return self.places.response[np.nonzero(self.mask)[1]]

    @cached_property
    def _rows(self) -> Array:
        return self.mask.cumsum(dtype=np.min_scalar_type(-self.count - 1)).reshape(self.mask.shape) - 1

    def rows_of(self, stations: Array) -> Array:
        """Where the observed cells of `at` stand among all n."""
        return self._rows[:, stations][self.mask[:, stations]]

    def runs_of_times(self, share: float, runs: int) -> Array:
        """(T, 1): true in so many runs of times, spread over the record, which hold this share of the values."""
        phase = (np.cumsum(self.mask.sum(axis=1)) / self.count * runs) % 1
        return np.abs(phase[:, None] - 0.5) <= share / 2

    @property
    def workload(self) -> float:
        """``T (S + 50)³``: the measure of size by which the optional work on a fit is limited."""
        return len(self.times) * (len(self.places) + 50.0) ** 3


def _diameter(points: Array) -> float:
    """The longest distance between two points.

    With each point p lifted to ``(p, sqrt(2 max |p|² - 2 |p|²))``, its squared distance from ``(-q, 0)`` is a
    constant less ``|p - q|²``. So the point farthest from q is a nearest neighbour, which a tree finds.
    """
    centred = points - (points.min(axis=0) + points.max(axis=0)) / 2
    radius = np.linalg.norm(centred, axis=1)
    known = cdist(points[[radius.argmax()]], points).max()
    outer = radius + radius.max() >= known * (1 - 1e-9)  # No other point ends a longer distance.
    points, centred, radius = points[outer], centred[outer], radius[outer]
    tree = KDTree(np.column_stack([centred, np.sqrt(2 * (radius.max() ** 2 - radius**2).clip(0))]))
    farthest = tree.query(np.column_stack([-centred, np.zeros(len(points))]))[1]
    return float(np.linalg.norm(points - points[farthest], axis=1).max())


def spread_out(points: Array, count: int, merit: Array | float = 1.0) -> Array:
    """Indices of points, each as far as can be from those before it. Distances are weighted by ``merit``."""
    merit, tree = np.broadcast_to(merit, len(points)), KDTree(points)
    distance = np.full(len(points), np.inf)
    score = cdist(points, points.mean(axis=0, keepdims=True))[:, 0] * merit
    chosen = np.empty(min(count, len(points)), int)
    for step in range(len(chosen)):
        chosen[step] = best = np.argmax(score)
        # A point comes no nearer to the chosen ones unless it lies within the largest of their distances.
        near: Array | slice = slice(None)
        if step > 64:
            near = np.array(tree.query_ball_point(points[best], max(distance.max(), 0) * (1 + 1e-9)))
        distance[near] = np.minimum(distance[near], cdist(points[near], points[[best]])[:, 0])
        distance[best] = -1
        score[near] = distance[near] * merit[near]
    return chosen
