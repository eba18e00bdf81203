"""The engine's data for a response that stays a dask array. Each task reads its own stations."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.tiled.data import Task, TiledData, sites_at
from xstlmm.engine.observation.transforms import SCALE, BoxCox, transform_for
from xstlmm.engine.observation.warp import Transform
from xstlmm.errors import DataError
from xstlmm.model.running import DaskRunner
from xstlmm.stations.panel import Panel

_HELD = 1e6
"""A subset of up to so many values is read into memory."""


def _itself(data: ModelData) -> ModelData:
    return data


def _part(template: ModelData, times: Array, y: Array, matrix: Callable[[Any], Array]) -> ModelData:
    mask = template.sites.mask
    return replace(template, y=y[times][mask], X=matrix(y.shape)[times][mask])


def _smallest_positive(data: ModelData) -> float:
    return float(data.y[data.y > 0].min(initial=np.inf))


def _log_sum(data: ModelData) -> float:
    return float(np.log(data.y).sum())


def _not_positive(data: ModelData) -> Array:
    return data.y[data.y <= 0]


def _log_jacobian(least: float, data: ModelData) -> float:
    """A zero's share may depend on the ``least`` positive value of all, so each part is shown that one."""
    jacobian = data.transform.log_jacobian
    return jacobian(np.append(data.y, least)) - jacobian(np.array([least]))


class StreamedData(TiledData):
    """Some cells of a panel. ``y`` and ``X`` are read whole if they are asked for; `in_parts` avoids that."""

    def __init__(self, panel: Panel, template: ModelData) -> None:
        """The ``template`` has all but those two."""
        given = {name: value for name, value in vars(template).items() if name not in ("y", "X")}
        times = np.searchsorted(panel.network.times, template.sites.times)
        vars(self).update(given, runner=DaskRunner(), _panel=panel, _template=template, _times=times)

    _panel: Panel
    _template: ModelData
    _times: Array

    def __repr__(self) -> str:
        return object.__repr__(self)

    def _among(self, cells: Array) -> Array:
        return cells[np.ix_(self._times, self.sites.places.ids)][self.sites.mask]

    @cached_property
    def y(self) -> Array:  # type: ignore[override]
        return self._among(self._panel.y)

    @cached_property
    def X(self) -> Array:  # type: ignore[override]
        return self._among(self._panel.X)

    def _narrowed(self, keep: Array) -> "StreamedData":
        scale = {name: column[keep[self.sites.mask]] for name, column in self.scale.items()}
        template = replace(
            self._template, sites=self.sites.subset(keep), scale=scale, transform=self.transform
        )
        return StreamedData(self._panel, template)

    def loaded(self) -> ModelData:
        """The same in memory. Only these stations are read, a tile at a time."""
        y = np.empty(self.sites.count)
        X = np.empty((self.sites.count, len(self._panel.columns)))
        for rows, part in in_parts(self):
            y[rows], X[rows] = part.y, part.X
        return replace(self._template, y=y, X=X, transform=self.transform)

    def subset(self, keep: Array) -> ModelData:
        part = self._narrowed(keep)
        return part.loaded() if part.sites.count <= _HELD else part

    def delayed(self, stations: Array) -> Any:
        """`at_stations`, as a dask task."""
        sites, times = sites_at(self.sites, stations)
        scale = {name: column[self.rows_of(stations)] for name, column in self.scale.items()}
        template = replace(self._template, sites=sites, scale=scale, transform=self.transform)
        return self._panel.readings.delayed(sites.places.ids, partial(_part, template, self._times[times]))

    def at_stations(self, stations: Array) -> ModelData:
        return self.delayed(stations).compute()

    @cached_property
    def log_jacobian(self) -> float:  # type: ignore[override]
        if self.transform.linear:
            return 0.0
        least = min(of_parts(self, _smallest_positive))
        return sum(of_parts(self, partial(_log_jacobian, least if least < np.inf else 1.0)))

    def transformed(self, name: str | None, fixed: Values) -> "StreamedData":
        """With the named transform, as `transform_for` gives it."""
        response = self._panel.response
        transform = Transform()
        try:
            transform = transform_for(name, self._panel.readings.outer[response], repr(response), fixed)
        except DataError:  # The values that it refuses may be among those that are not used.
            rest = np.concatenate([*of_parts(self, _not_positive), [1.0]])
            transform = transform_for(name, rest, repr(response), fixed)
        if isinstance(transform, BoxCox) and SCALE not in fixed:
            transform = replace(
                transform, scale=float(np.exp(sum(of_parts(self, _log_sum)) / self.sites.count))
            )
        vars(self)["transform"] = transform
        return self

    def rows(self, rows: Array) -> tuple[Array, Array]:
        distinct, index = np.unique(rows, return_inverse=True)
        chosen, keep = np.zeros(self.sites.count, bool), np.zeros(self.sites.mask.shape, bool)
        chosen[distinct] = True
        keep[self.sites.mask] = chosen
        part = self._narrowed(keep).loaded()
        return part.y[index], part.X[index]


def in_parts(data: ModelData) -> Iterator[tuple[Any, ModelData]]:
    """Parts that make up the data, each with the index of its values among all. Data in memory are one part."""
    if not isinstance(data, StreamedData):
        return iter([(slice(None), data)])
    tiles = data.tiling.tiles
    parts = data.runner.map(data, (Task(tile, _itself) for tile in tiles))
    return zip(map(data.rows_of, tiles), parts, strict=True)


def of_parts(data: ModelData, job: Callable[[ModelData], Any]) -> list[Any]:
    """A job's result for each of those parts, from wherever it is read."""
    if not isinstance(data, StreamedData):
        return [job(data)]
    return list(data.runner.map(data, [Task(tile, job) for tile in data.tiling.tiles]))
