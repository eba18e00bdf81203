"""What ``by=`` means: regions of stations, groups of times and extra dimensions, in the data and in a target."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xstlmm.caching import cached_property
from xstlmm.errors import DataError, LayoutError
from xstlmm.parallel.shares import Share
from xstlmm.stations.clock import labels_named
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.panel import Panel
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.steps import at_times
from xstlmm.stations.targets.conform import match_times
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import plain_labels, private
from xstlmm.wording import near_names

Key = tuple[int, ...]
"""A group, as the position of its label along each `Axis`."""


@dataclass(frozen=True, eq=False)
class Axis:
    """One entry of ``by``. ``kind`` is ``"region"``, ``"time"`` or ``"extra"``; ``dim`` is its dimension in results."""

    by: str
    dim: str
    kind: str
    labels: pd.Index

    def codes(self, array: xr.DataArray, dims: Sequence[str], shape: Sequence[int]) -> np.ndarray:
        """The position of each label, on these dimensions; -1 for a missing one."""
        if not set(array.dims) <= set(dims):
            raise LayoutError(
                f"{self.by!r} lies on {array.dims}, but as a {self.kind} label it must lie on {tuple(dims)}."
            )
        values = (
            xr.Variable(array.dims, plain_labels(array))
            .set_dims(dict(zip(dims, shape, strict=True)))
            .values.ravel()
        )
        codes = self.labels.get_indexer(values)
        if (unknown := (codes < 0) & pd.notna(values)).any():
            raise DataError(
                f"The target has {self.by} = {values[unknown].tolist()[0]!r}, but the fits are for "
                f"{self.labels.tolist()}. Mask or relabel it."
            )
        return codes.reshape(shape)


@dataclass(frozen=True, eq=False)
class Grouping:
    """``frame`` holds the data's coordinates and labels, and ``extra`` those of the extra dimensions."""

    frame: xr.Dataset
    extra: xr.Dataset
    stated: Stated
    by: tuple[str, ...]
    buffer: float

    @classmethod
    def of(
        cls, dataset: xr.Dataset, stated: Stated, response: str, by: str | Sequence[str] | None, buffer: float
    ) -> "Grouping":
        """Check ``by`` against a Dataset. Only coordinates and labels are loaded."""
        names = () if by is None else (by,) if isinstance(by, str) else tuple(dict.fromkeys(by))
        for name in names:
            if not isinstance(name, str) or labels_named(dataset, name) is None:
                raise LayoutError(
                    f"by names {name!r}, which is not in the data. {near_names(str(name), dataset.variables)}"
                )
        extras = [name for name in names if name in dataset[response].dims]
        if extras and dataset[response].ndim <= 2:
            found = find_places(dataset, stated, response)
            extras = [name for name in extras if name not in (*found.place_dims, found.time_dim)]
        network = Network.of(dataset.isel(dict.fromkeys(extras, 0), drop=True), stated, response)
        layout = network.layout
        stored = [name for name in names if name in dataset.variables and name not in extras]
        frame = network.frame.coords.assign_coords(
            {name: private(dataset.variables[name]) for name in stored}
        )
        template = xr.Variable(
            tuple(network.frame.sizes), np.zeros(tuple(network.frame.sizes.values()), np.int8)
        )
        extra = xr.Dataset(coords={name: private(dataset[name].variable) for name in extras})
        grouping = cls(
            frame.assign(_cells=template),
            extra,
            replace(stated, station=layout.id, time=layout.time, x=layout.x, y=layout.y, crs=layout.crs),
            names,
            buffer,
        )
        regional = any(axis.kind == "region" for axis in grouping.axes)
        if not isinstance(buffer, numbers.Real) or not float(buffer) >= 0 or (buffer and not regional):
            raise DataError(
                f"buffer={buffer!r} will not do. It is a distance of 0 km or more, and needs regions in by=."
            )
        return replace(grouping, buffer=float(buffer))

    @cached_property
    def panel(self) -> Panel:
        """A model of nothing at all stations and times, through which targets are read."""
        cells = self.frame["_cells"]
        placed = self.frame[str(self.stated.x)].notnull() & self.frame[str(self.stated.y)].notnull()
        numbered = cells.copy(data=np.arange(cells.size).reshape(cells.shape) % 7.0).where(placed)
        return Panel.of(self.frame.assign(_cells=numbered), "`_cells` ~ 0", self.stated)

    @cached_property
    def network(self) -> Network:
        """The stations and times."""
        return Network.of(self.frame, self.stated, "_cells")

    @property
    def dims(self) -> tuple[str, ...]:
        """Time, then the dimensions of places."""
        return self.network.layout.time_dim, *self.network.layout.place_dims

    def _labels_of(self, name: str) -> xr.DataArray:
        found = labels_named(self.frame, name)
        assert found is not None
        return found

    @cached_property
    def axes(self) -> list[Axis]:
        """One for each entry of ``by``."""
        axes = []
        for name in self.by:
            array = self.extra[name] if name in self.extra.dims else self._labels_of(name)
            values = plain_labels(array).ravel()
            kind = "extra" if name in self.extra.dims else "time" if array.dims == self.dims[:1] else "region"
            labels = pd.Index(values.tolist() if values.dtype == object else values)
            labels = labels if kind == "extra" else labels.dropna().unique().sort_values()
            if not len(labels) or not labels.is_unique:
                raise DataError(
                    f"by names {name!r}, whose labels are "
                    f"{'repeated' if len(labels) else 'all missing'}. Give it usable labels."
                )
            axes.append(Axis(name, str(array.name), kind, labels))
        if len({"response", "term", *(axis.dim for axis in axes)}) < len(axes) + 2:
            raise LayoutError(
                f"by={list(self.by)} repeats a dimension, or uses 'response' or 'term'. Rename it."
            )
        return axes

    def groups(self) -> Iterator[Key]:
        """Every group."""
        return np.ndindex(*(len(axis.labels) for axis in self.axes))

    def describe(self, key: Key) -> str:
        """A group in words."""
        return ", ".join(
            f"{axis.dim}={axis.labels.tolist()[index]!r}" for axis, index in zip(self.axes, key, strict=True)
        )

    def extra_index(self, key: Key) -> dict[str, int]:
        """A group's position along the extra dimensions."""
        return {axis.dim: index for axis, index in zip(self.axes, key, strict=True) if axis.kind == "extra"}

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """For each axis of regions or times, the code of each place or time of the data."""
        shape = [self.frame.sizes[dim] for dim in self.dims]
        parts = {"time": slice(1), "region": slice(1, None)}
        return {
            axis.by: axis.codes(
                self._labels_of(axis.by), self.dims[parts[axis.kind]], shape[parts[axis.kind]]
            )
            for axis in self.axes
            if axis.kind in parts
        }

    def share(
        self, key: Key, dims: tuple[str, ...], shape: Sequence[int], codes: dict[str, np.ndarray]
    ) -> Share:
        """A group's own cells, among cells with these codes."""
        masks = {"time": np.ones(shape[0], bool), "region": np.ones(shape[1:], bool)}
        for axis, index in zip(self.axes, key, strict=True):
            if axis.kind in masks:
                masks[axis.kind] &= codes[axis.by] == index
        return Share(dims, masks["time"], masks["region"])

    def own_share(self, key: Key) -> Share:
        """A group's own cells in the data."""
        return self.share(key, self.dims, [self.frame.sizes[dim] for dim in self.dims], self.codes)

    def fitted_share(self, key: Key) -> Share:
        """The cells that a group is fitted to: its own, and those of stations within the buffer."""
        share = self.own_share(key)
        points = self.network.points
        placed = np.isfinite(points).all(axis=1)
        if not self.buffer or not (own := share.places.ravel() & placed).any():
            return share
        near = share.places.ravel().copy()
        near[placed] |= KDTree(points[own]).query(points[placed])[0] <= self.buffer
        return Share(share.dims, share.times, near.reshape(share.places.shape))

    def codes_at(self, labels: np.ndarray) -> dict[str, np.ndarray]:
        """The `codes` with other times. One that belongs to none of the groups has -1."""
        moved = replace(self, frame=at_times(self.network, self.frame, labels))
        return self.codes | {
            axis.by: axis.labels.get_indexer(plain_labels(moved._labels_of(axis.by)))
            for axis in self.axes
            if axis.kind == "time"
        }

    def leftovers(self) -> list[Share]:
        """The cells that belong to no group, because a label is missing."""
        shape = [self.frame.sizes[dim] for dim in self.dims]
        lost = {"time": np.zeros(shape[0], bool), "region": np.zeros(shape[1:], bool)}
        for axis in self.axes:
            if axis.kind in lost:
                lost[axis.kind] |= self.codes[axis.by] < 0
        shares = [
            Share(self.dims, lost["time"], np.ones(shape[1:], bool)),
            Share(self.dims, ~lost["time"], lost["region"]),
        ]
        return [share for share in shares if share]

    def target_codes(self, target: Target, dataset: xr.Dataset) -> dict[str, np.ndarray]:
        """A target's codes: from its own labels, else from the nearest labelled station or the same fitted time."""
        network, found = self.network, {}
        for axis in self.axes:
            name = (
                axis.by.replace(network.layout.time, target.layout.time, 1)
                if axis.by not in self.frame.variables
                else axis.by
            )
            dims = (target.time_dim,) if axis.kind == "time" else target.place_dims
            shape = [target.frame.sizes[dim] for dim in dims]
            if axis.kind == "extra":
                continue
            if (array := labels_named(dataset, name, network.clock.zone)) is not None and (
                array.ndim or axis.kind == "region" or shape == [1]
            ):
                found[axis.by] = axis.codes(array, dims, shape)
            elif axis.kind == "time":
                rows = match_times(network.times, target.times)
                if (rows < 0).any():
                    raise DataError(
                        f"The target lacks {axis.by!r}, which chooses the fit for each time that was "
                        f"not fitted. Add it."
                    )
                found[axis.by] = network.read(self._labels_of(axis.by).copy(data=self.codes[axis.by]))[
                    rows, 0
                ]
            else:
                own = self.codes[axis.by].ravel()
                usable = (own >= 0) & np.isfinite(network.points).all(axis=1)
                known = np.isfinite(target.points).all(axis=1)
                codes = np.full(len(known), -1)
                codes[known] = own[usable][KDTree(network.points[usable]).query(target.points[known])[1]]
                found[axis.by] = np.where(
                    (target.station >= 0) & (own[target.station] >= 0), own[target.station], codes
                ).reshape(shape)
        return found
