"""What ``dim=``, ``by=`` and ``freq=`` mean in `aggregate`: which cells make each result, and its labels."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.predict.sums import Sums
from xstlmm.errors import DataError, LayoutError, require_one_of
from xstlmm.io.polygons import REGION, cover, is_polygons
from xstlmm.model.results.periods import resampled, times_to_reduce
from xstlmm.stations.clock import labels_named, time_labels
from xstlmm.stations.one_time import NO_TIME
from xstlmm.stations.panel import Panel
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import ZONE, plain_labels, time_marks
from xstlmm.wording import near_names

HOWS = ("mean", "sum", "trend")


@dataclass(frozen=True, eq=False)
class Reduction:
    """What to aggregate over, and how, as the user gave it."""

    dim: str | Sequence[str]
    by: Any
    how: str
    weights: xr.DataArray | str | None
    freq: Any = None

    def __post_init__(self) -> None:
        require_one_of("how", self.how, HOWS)

    @property
    def dims(self) -> list[Any]:
        """The names in ``dim``."""
        return list(self.dim) if np.iterable(self.dim) and not isinstance(self.dim, str) else [self.dim]

    @property
    def entries(self) -> list[Any]:
        """The entries of ``by``."""
        return [] if self.by is None else list(self.by) if isinstance(self.by, list | tuple) else [self.by]

    def times(self, panel: Panel, given: xr.Dataset | xr.DataArray, time: Any) -> Any:
        """The ``time=`` to predict at: the user's, with any absent steps that a total needs."""
        return times_to_reduce(panel, given, time, self.dims, self.entries, self.weights, self.freq, self.how)


class _Axis(NamedTuple):
    """A dimension of the result, which stands for the target's ``dims``.

    Each of n ``members``, times or places, belongs to its position in ``codes``, by its ``shares`` (M or 1, n).
    """

    name: str
    dims: tuple[str, ...]
    size: int
    members: Array
    codes: Array
    shares: Array
    coords: dict[str, xr.Variable]


def _reduced(target: Target, names: list[Any]) -> set[str]:
    found: set[str] = set()
    dims = tuple(dim for dim in target.dims if dim != NO_TIME)
    for name in names:
        if name not in (*target.dims, "space"):
            raise LayoutError(
                f"dim names {name!r}, but the target's dimensions are {dims}. Use some of these, or 'space'."
            )
        found |= {name} if name in target.dims else set(target.place_dims)
    if not found:
        raise LayoutError(f"dim is empty. Name some of the target's dimensions, {dims}, or 'space'.")
    return found


def _coded(
    target: Target, name: str, codes: xr.DataArray, size: int, coords: dict[str, xr.Variable]
) -> _Axis:
    """The axis of these positions, with -1 for none."""
    dims = tuple(dim for dim in target.dims if dim in codes.dims)
    cells = target.read(codes)
    if dims == (target.time_dim,) or target.time_dim not in dims:
        flat = cells[:, 0] if target.time_dim in dims else cells[0]
        members = np.flatnonzero(flat >= 0)
        return _Axis(name, dims, size, members, flat[members], np.ones((1, len(members))), coords)
    places, own = np.divmod(np.unique((np.arange(cells.shape[1]) * size + cells)[cells >= 0]), size)
    return _Axis(name, dims, size, places, own, cells[:, places] == own, coords)


def _of_labels(target: Target, labels: xr.DataArray) -> _Axis:
    if labels.name is None:
        raise LayoutError(
            "A DataArray in by needs a name, for its dimension. Give it one: labels.rename('zone')."
        )
    name = str(labels.name)
    values = plain_labels(labels).ravel()
    if not set(labels.dims) & set(target.dims):
        raise LayoutError(
            f"by names {name!r}, which lies on {labels.dims}. It must lie on some of {target.dims}."
        )
    codes, distinct = pd.factorize(values, sort=True)
    axis = _coded(target, name, labels.copy(data=codes.reshape(labels.shape)), len(distinct), {})
    used, codes = np.unique(axis.codes, return_inverse=True)
    if not len(used):
        raise DataError(f"by names {name!r}, whose labels are all missing. Give it usable labels.")
    attrs = {
        key: text
        for key, text in labels.attrs.items()
        if key in ("long_name", "units") and name not in target.dims
    }
    kept = np.array(distinct[used].tolist()) if distinct.dtype == object else distinct[used]
    return axis._replace(size=len(used), codes=codes, coords={name: xr.Variable(name, kept, attrs)})


def _of_periods(target: Target, freq: Any, zone: str | None) -> _Axis:
    name = target.layout.time
    variable = target.frame.coords.variables[name]
    zone = zone or time_marks(variable).get(ZONE)
    periods, codes = resampled(time_labels(variable, name), zone, freq)
    coords = {name: xr.Variable(name, periods, {ZONE: zone} if zone else {})}
    return _coded(target, name, xr.DataArray(codes, dims=target.time_dim), len(periods), coords)


def _of_entry(target: Target, given: xr.Dataset, entry: Any, zone: str | None) -> _Axis:
    if isinstance(entry, xr.DataArray):
        return _of_labels(target, entry)
    if isinstance(entry, str):
        stem, dot, part = entry.partition(".")
        times = target.frame.coords
        own = f"{target.layout.time}{dot}{part}" if stem == "time" and entry not in given.variables else entry
        for dataset in (times, given):
            if (labels := labels_named(dataset, own, zone)) is not None:
                return _of_labels(target, labels)
        if not Path(entry).exists() and (not dot or stem in ("time", *times.variables, *given.variables)):
            raise LayoutError(
                f"by names {entry!r}, which is no variable of the target, time group such as 'time.year', or file. "
                f"{near_names(entry, given.variables)}"
            )
    elif not isinstance(entry, os.PathLike) and not is_polygons(entry):
        raise LayoutError(
            f"by={entry!r} will not do. Give a time group such as 'time.year', a variable of the target, polygons as "
            "a GeoDataFrame or a path, or a list of these."
        )
    places, polygons, shares, coords = cover(entry, target)
    return _Axis(REGION, target.place_dims, coords[REGION].size, places, polygons, shares[None], coords)


class Groups:
    """The results of an aggregation. ``members`` has a sum for each, whose weights are each cell's share in it."""

    def __init__(self, target: Target, given: xr.Dataset, reduction: Reduction, zone: str | None) -> None:
        self.target = target
        self.reduced = _reduced(target, reduction.dims)
        axes = [_of_entry(target, given, entry, zone) for entry in reduction.entries]
        if reduction.freq is not None:
            self.reduced.add(target.time_dim)
            axes.insert(0, _of_periods(target, reduction.freq, zone))
        for axis in axes:
            if lacking := [dim for dim in axis.dims if dim not in self.reduced]:
                raise LayoutError(
                    f"The groups of {axis.name!r} replace {axis.dims}, but dim lacks {lacking[0]!r}. "
                    f"Use dim={[dim for dim in target.dims if dim in self.reduced or dim in lacking]}."
                )
        for name, size in target.frame.sizes.items():
            if name not in self.reduced:
                axes.append(_coded(target, name, xr.DataArray(np.arange(size), dims=name), size, {}))
        self._axes = sorted(axes, key=lambda axis: target.dims.index(axis.dims[0]))
        names = [axis.name for axis in self._axes]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise LayoutError(
                f"by gives the result two dimensions named {repeated[0]!r}. Rename or drop one."
            )
        self._in_time = [axis for axis in self._axes if axis.dims == (target.time_dim,)]
        self._in_space = [axis for axis in self._axes if axis.dims != (target.time_dim,)]
        times, period, _ = _crossed(self._in_time, len(target.times))
        places, region, shares = _crossed(self._in_space, len(target.points))
        weights = np.broadcast_to(shares, (len(target.times), len(places)))[times]
        periods, regions = (math.prod(axis.size for axis in some) for some in (self._in_time, self._in_space))
        self.members = Sums(weights, times, period, places, region, (periods, regions))

    def label(self, stack: Array, extra: xr.Dataset | None = None) -> list[xr.DataArray]:
        """Label each array of a stack (k, *extra, P, B)."""
        target = self.target
        extra = xr.Dataset() if extra is None else extra
        whole = target.label(np.broadcast_to(0.0, (len(target.times), len(target.points))))
        kept = {
            name: coord.variable for name, coord in whole.coords.items() if not self.reduced & set(coord.dims)
        }
        names = [*extra.sizes, *(axis.name for axis in self._axes)]
        own = {name: coord for axis in self._axes for name, coord in axis.coords.items() if name not in names}
        coords = own | kept | dict(extra.variables)
        coords |= {axis.name: axis.coords[axis.name] for axis in self._axes if axis.coords}
        sizes = dict(extra.sizes) | {axis.name: axis.size for axis in (*self._in_time, *self._in_space)}
        variables = (xr.Variable(list(sizes), array.reshape(list(sizes.values()))) for array in stack)
        return [xr.DataArray(variable.transpose(*names), coords, attrs=whole.attrs) for variable in variables]


def _crossed(axes: list[_Axis], count: int) -> tuple[Array, Array, Array]:
    """The members, codes and shares of every combination of the axes' positions."""
    members = np.arange(count)
    codes = np.zeros(count, int)
    shares = np.ones((1, count))
    for axis in axes:
        ours, theirs = (pd.DataFrame({"member": some}).reset_index() for some in (members, axis.members))
        pairs = ours.merge(theirs, on="member")
        first, second = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
        members = members[first]
        codes = codes[first] * axis.size + axis.codes[second]
        shares = shares[:, first] * axis.shares[:, second]
    return members, codes, shares
