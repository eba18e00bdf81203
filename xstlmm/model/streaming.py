"""The engine's data for a response that stays a dask array. Each task reads its own stations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.estimate.data import ModelData
from xstlmm.engine.estimate.tiled.data import Task, TiledData, sites_at
from xstlmm.engine.estimate.transforms import SCALE, BoxCox, transform_for
from xstlmm.engine.estimate.warp import Transform
from xstlmm.errors import DataError
from xstlmm.model.running import DaskRunner
from xstlmm.stations.panel import Panel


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
    """``y`` and ``X`` are read whole only if they are asked for, which no fit and no prediction does."""

    def __init__(self, panel: Panel, template: ModelData) -> None:
        """The ``template`` has all but those two."""
        given = {name: value for name, value in vars(template).items() if name not in ("y", "X")}
        times = np.flatnonzero(panel.used.any(axis=1))
        vars(self).update(given, runner=DaskRunner(), _panel=panel, _template=template, _times=times)

    _panel: Panel
    _template: ModelData
    _times: Array

    def __repr__(self) -> str:
        return object.__repr__(self)

    @cached_property
    def y(self) -> Array:  # type: ignore[override]
        return self._panel.y[self._panel.used]

    @cached_property
    def X(self) -> Array:  # type: ignore[override]
        return self._panel.X[self._panel.used]

    def subset(self, keep: Array) -> ModelData:
        return TiledData.of(self, self.runner).subset(keep)

    def delayed(self, stations: Array) -> Any:
        """`at_stations`, as a dask task."""
        sites, times = sites_at(self.sites, stations)
        scale = {name: column[self.rows_of(stations)] for name, column in self.scale.items()}
        template = replace(self._template, sites=sites, scale=scale, transform=self.transform)
        return self._panel.readings.delayed(sites.places.ids, partial(_part, template, self._times[times]))

    def at_stations(self, stations: Array) -> ModelData:
        return self.delayed(stations).compute()

    def _of_tiles(self, job: Callable[[ModelData], Any]) -> list[Any]:
        return list(self.runner.map(self, [Task(tile, job) for tile in self.tiling.tiles]))

    @cached_property
    def log_jacobian(self) -> float:  # type: ignore[override]
        if self.transform.linear:
            return 0.0
        least = min(self._of_tiles(_smallest_positive))
        return sum(self._of_tiles(partial(_log_jacobian, least if least < np.inf else 1.0)))

    def transformed(self, name: str | None, fixed: Values) -> "StreamedData":
        """With the named transform, as `transform_for` gives it."""
        response, transform = self._panel.response, Transform()
        try:
            transform = transform_for(name, self._panel.readings.outer[response], repr(response), fixed)
        except DataError:  # The values that it refuses may be among those that are not used.
            rest = np.concatenate([*self._of_tiles(_not_positive), [1.0]])
            transform = transform_for(name, rest, repr(response), fixed)
        if isinstance(transform, BoxCox) and SCALE not in fixed:
            transform = replace(
                transform, scale=float(np.exp(sum(self._of_tiles(_log_sum)) / self.sites.count))
            )
        vars(self)["transform"] = transform
        return self

    def design_rows(self, rows: Array) -> Array:
        before = np.append(0, self.sites.mask.sum(axis=1).cumsum())
        time = np.searchsorted(before, rows, "right") - 1
        station = [
            np.flatnonzero(self.sites.mask[t])[row - before[t]] for t, row in zip(time, rows, strict=True)
        ]
        stations, column = np.unique(station, return_inverse=True)
        mask = self.sites.mask[:, stations]
        return self.at_stations(stations).X[mask.cumsum().reshape(mask.shape)[time, column] - 1]
