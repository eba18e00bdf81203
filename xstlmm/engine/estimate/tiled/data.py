"""Data that are worked on a few stations at a time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData, fields_of
from xstlmm.engine.observation.transforms import ANY_POWER
from xstlmm.engine.partition.vecchia import Tiling
from xstlmm.engine.sites import Sites
from xstlmm.engine.threads import blas_threads


class Task(NamedTuple):
    """A ``job`` to do with the data of some ``stations``."""

    stations: Array
    job: Callable[[Any], Any]


class Runner:
    """Does tasks one after the other. A subclass may do them anywhere, but keeps the order of their results."""

    def map(self, data: "TiledData", tasks: Iterable[Task], width: int | None = None) -> Iterator[Any]:
        """Each task's result. No more than ``width`` tasks fit in memory at once."""
        return (job(data.at_stations(stations)) for stations, job in tasks)

    def holding(self) -> AbstractContextManager[None]:
        """Within this block the same stations are asked for again and again."""
        return nullcontext()


def sites_at(sites: Sites, stations: Array) -> tuple[Sites, Array]:
    """The sites of some stations, in that order, and the index of the times at which any of them reports."""
    times = np.flatnonzero(sites.mask[:, stations].any(axis=1))
    cells = np.ix_(times, stations)
    noise = None if sites.noise is None else sites.noise[cells]
    some = replace(
        sites, places=sites.places[stations], times=sites.times[times], mask=sites.mask[cells], noise=noise
    )
    return some, times


class Frame(NamedTuple):
    """What parts need of the whole: the ``triangle`` of its design's QR factors, its least-squares
    ``coefficients`` on the orthonormal design, and the norms of the ``residuals`` and of the ``response``."""

    triangle: Array
    coefficients: Array
    residuals: float
    response: float


def _in_basis(data: ModelData, frame: Frame) -> tuple[Array, Array]:
    return data.on_grid((data.X @ np.linalg.inv(frame.triangle)).T), frame.triangle


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalData(ModelData):
    """Some stations' data. Its design is their rows of the whole's orthonormal design, so it may lack rank."""

    frame: Frame

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return _in_basis(self, self.frame)

    def regress(self, observed: Array) -> tuple[Array, Array]:
        coefficients = self.frame.coefficients
        return coefficients, self.on_grid(observed) - np.tensordot(coefficients, self.design, 1)


def r_factor(rows: Array) -> Array:
    """The triangle of the rows' QR factors."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _triangle(data: ModelData) -> Array:
    values = {parameter.name: ANY_POWER for parameter in data.transform.parameters}
    return r_factor(np.column_stack([data.X, data.transform.forward(data.y, values)]))


def in_frame(job: Callable[[LocalData], Any], frame: Frame, data: ModelData) -> Any:
    """Do a job with some stations' data. Its matrices are small, so it takes one BLAS thread."""
    with blas_threads(single=True):
        return job(LocalData(**fields_of(data, ModelData), frame=frame))


@dataclass(frozen=True, eq=False, kw_only=True)
class TiledData(ModelData):
    """The data of the tiled solver, which reaches them only through `map`."""

    runner: Runner = field(default_factory=Runner)

    @classmethod
    def of(cls, data: ModelData, runner: Runner) -> "TiledData":
        """The same data."""
        return TiledData(**fields_of(data, ModelData), runner=runner)

    @cached_property
    def tiling(self) -> Tiling:
        """Which stations go together."""
        return Tiling(self.sites)

    @cached_property
    def _rows(self) -> Array:
        return self.sites.mask.cumsum().reshape(self.sites.mask.shape) - 1

    def rows_of(self, stations: Array) -> Array:
        """Where the values of `at_stations` stand among all."""
        return self._rows[:, stations][self.sites.mask[:, stations]]

    def at_stations(self, stations: Array) -> ModelData:
        """The data of some stations, in that order."""
        rows = self.rows_of(stations)
        scale = {name: column[rows] for name, column in self.scale.items()}
        own = {
            "sites": sites_at(self.sites, stations)[0],
            "y": self.y[rows],
            "X": self.X[rows],
            "scale": scale,
        }
        return ModelData(**fields_of(self, ModelData) | own)

    @cached_property
    def frame(self) -> Frame:
        """Least squares, from each tile's own QR factors."""
        parts = self.runner.map(self, [Task(tile, _triangle) for tile in self.tiling.tiles])
        triangle = r_factor(np.concatenate(list(parts)))
        response = triangle[:, -1]
        return Frame(triangle[:-1, :-1], response[:-1], abs(response[-1]), float(np.linalg.norm(response)))

    def map(self, tasks: Iterable[Task], width: int | None = None) -> Iterator[Any]:
        """Each task's result, in order. Its job gets `LocalData`."""
        frame = self.frame
        framed = (Task(stations, partial(in_frame, job, frame)) for stations, job in tasks)
        return self.runner.map(self, list(framed) if isinstance(tasks, list) else framed, width)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return _in_basis(self, self.frame)

    @cached_property
    def to_design(self) -> Array:
        return np.linalg.inv(self.frame.triangle)

    @cached_property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.abs(self.frame.triangle.diagonal())).sum())

    def sample(self, stations: Array, times: Array, values: Values) -> "TiledData":
        """The least-squares residuals at some stations and at the ``times`` (T,) that are true, about a constant."""
        chosen = [part for tile in self.tiling.tiles if len(part := np.intersect1d(tile, stations))]
        job, stations = partial(_residuals, self.sites.times[times], values), np.concatenate(chosen)
        residuals = np.concatenate(list(self.map(Task(part, job) for part in chosen)), axis=1)
        sites, rows = sites_at(self.sites, stations)
        keep = sites.mask & times[rows, None]
        y = residuals[self.sites.mask[np.ix_(times, stations)]]
        return TiledData(sites.subset(keep), y, np.ones((len(y), 1)), runner=self.runner)


def _residuals(times: Array, values: Values, data: LocalData) -> Array:
    found, own = np.zeros((len(times), len(data.sites.places))), data.sites.times
    found[np.isin(times, own)] = data.least_squares(values)[1][np.isin(own, times)]
    return found
