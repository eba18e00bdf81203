"""The source of a response that stays a dask array. Each task reads its own stations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import InMemory, ModelData, Source
from xstlmm.engine.observation.transforms import SCALE, BoxCox, transform_for
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.partition import vecchia
from xstlmm.engine.partition.base import Task
from xstlmm.engine.sites import Sites
from xstlmm.errors import DataError
from xstlmm.model.running import DaskRunner
from xstlmm.stations.panel import Panel

_HELD = 1e6
"""A subset of up to so many values is read into memory."""


def _filled(template: ModelData, times: Array, y: Array, matrix: Callable[[Any], Array]) -> ModelData:
    mask = template.sites.mask
    return replace(template, source=InMemory(y[times][mask], matrix(y.shape)[times][mask]))


def _arrays(data: ModelData) -> tuple[Array, Array]:
    return data.y, data.X


@dataclass(frozen=True, eq=False, repr=False)
class Lazy(Source):
    """The cells of a panel. A site's id is its station's index there."""

    panel: Panel
    lazy = True

    def read(self, sites: Sites, rows: Array | slice) -> tuple[Array, Array]:
        some = sites.of_rows(rows)
        y, X = np.empty(some.count), np.empty((some.count, len(self.panel.columns)))
        for index, arrays in self.map(ModelData(some, self), _arrays):
            y[index], X[index] = arrays
        return y, X

    def take(self, rows: Array, sites: Sites) -> Source:
        return InMemory(*self.read(sites, slice(None))) if sites.count <= _HELD else self

    def map(self, data: ModelData, job: Callable[[ModelData], Any]) -> Iterator[tuple[Any, Any]]:
        points = data.sites.places.points
        groups = vecchia.compact_groups(points, np.arange(len(points)), vecchia.CORE)
        found = DaskRunner().map(data, (Task(group, job) for group in groups))
        return zip(map(data.sites.rows_of, groups), found, strict=True)

    def delayed(self, data: ModelData, stations: Array) -> Any:
        sites = data.sites.at(stations)
        template = data.part(sites, data.sites.rows_of(stations), InMemory(np.empty(0), np.empty(0)))
        times = np.searchsorted(self.panel.network.times, sites.times)
        return self.panel.readings.delayed(sites.places.ids, partial(_filled, template, times))


def _log_sum(data: ModelData) -> float:
    return float(np.log(data.y).sum())


def _not_positive(data: ModelData) -> Array:
    return data.y[data.y <= 0]


def lazy_transform(data: ModelData, panel: Panel, name: str | None, fixed: Values) -> Transform:
    """What `transform_for` gives for all the values, without holding them."""
    response = repr(panel.response)
    try:
        transform = transform_for(name, panel.readings.outer[panel.response], response, fixed)
    except DataError:  # The values that it refuses may be among those that are not used.
        transform = transform_for(
            name, np.concatenate([*data.of_parts(_not_positive), [1.0]]), response, fixed
        )
    if name == "boxcox" and SCALE not in fixed:
        return BoxCox(float(np.exp(sum(data.of_parts(_log_sum)) / data.sites.count)))
    return transform
