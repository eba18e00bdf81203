"""Labelled arrays to (time, place) arrays and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.stations.crs import in_unit, system
from xstlmm.stations.layout import DEGREES, RADIAN, Layout
from xstlmm.stations.one_time import NO_TIME
from xstlmm.stations.recognition.rules import CRS_MARKS
from xstlmm.stations.space import constant_in_time, crs_units
from xstlmm.stations.values import RANGES, plain_values, private


def position_attrs(layout: Layout) -> tuple[dict[str, str], dict[str, str]]:
    """The CF attributes of x and of y."""
    facts = system(layout.crs) if layout.crs else None
    radians = {"units": RADIAN} if layout.unit == RADIAN else {}
    if facts and facts.rotated:
        return (
            {"standard_name": "grid_longitude", "units": "degrees"} | radians,
            {"standard_name": "grid_latitude", "units": "degrees"} | radians,
        )
    if layout.geographic:
        return (
            {"standard_name": "longitude", "units": "degrees_east"} | radians,
            {"standard_name": "latitude", "units": "degrees_north"} | radians,
        )
    unit = layout.unit
    if facts and unit in (None, DEGREES):
        unit = {"metre": "m", "kilometre": "km"}.get(facts.unit, facts.unit)
        unit = unit if unit[0].isdigit() else unit.replace(" ", "_")
    units = {"units": "US_survey_foot" if unit == "us_survey_foot" else unit} if unit else {}
    return (
        {"standard_name": "projection_x_coordinate", **units},
        {"standard_name": "projection_y_coordinate", **units},
    )


def coordinates(ds: xr.Dataset, layout: Layout, *, load: bool) -> tuple[dict[str, xr.Variable], str | None]:
    """Private copies of the coordinates on a layout's dimensions, and the name of the CRS among them."""
    dims = {layout.time_dim, *layout.place_dims}
    stacked = {dim for dim in layout.place_dims if dim in ds.xindexes and ds.xindexes.is_multi(dim)}
    names = [*ds.coords, *(name for name in (layout.time, layout.id) if name)]
    coords = {
        str(name): private(ds.variables[name], load=load)
        for name in dict.fromkeys(names)
        if set(ds.variables[name].dims) <= dims and name not in stacked and not _is_crs(ds.variables[name])
    }
    for name, axis, attrs in zip((layout.x, layout.y), "XY", position_attrs(layout), strict=True):
        position = coords[name] if name in coords else private(ds.variables[name])
        attrs = {**position.attrs, **attrs, **({"axis": axis} if position.dims == (name,) else {})}
        if layout.time_dim in position.dims or position.dtype.kind not in "fiu":
            position = constant_in_time(position, name, layout.time_dim)
        position = position.squeeze([dim for dim in position.dims if dim not in dims])
        coords[name] = xr.Variable(position.dims, position.values, attrs)
        for key in RANGES:
            coords[name].attrs.pop(key, None)
    if layout.crs is None:
        return coords, None
    free = (
        name
        for name in ("crs", "spatial_ref", "stlmm_crs")
        if name not in ds.variables or not ds.variables[name].ndim
    )
    grid_mapping = layout.grid_mapping or next(free)
    ratio = 1 if layout.unit == RADIAN else crs_units(layout)
    crs = layout.crs if ratio == 1 else in_unit(layout.crs, ratio)
    coords[grid_mapping] = xr.Variable((), np.int32(0), dict(system(crs).cf))
    return coords, grid_mapping


def _is_crs(variable: xr.Variable) -> bool:
    return not variable.ndim and bool(CRS_MARKS & set(variable.attrs))


@dataclass(frozen=True, eq=False)
class Frame:
    """The dimensions and coordinates on which (time, place) arrays live.

    Attributes
    ----------
    coords : Dataset
        The coordinates, in the user's order of times.
    sizes : dict
        The length of each dimension, in the order in which results have them.
    order : ndarray or None
        For each row of an array, the index of its time among the user's; None if they are the same.
    """

    coords: xr.Dataset
    sizes: dict[str, int]
    time_dim: str
    place_dims: tuple[str, ...]
    grid_mapping: str | None
    order: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of places."""
        return self.sizes[self.time_dim], math.prod(self.sizes[dim] for dim in self.place_dims)

    def fit_dims(self, variable: xr.Variable, name: object) -> xr.Variable:
        """A variable without its other dimensions of length one; longer ones are refused."""
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in self.sizes}
        for dim, size in extra.items():
            if size != 1:
                own = tuple(own for own in self.sizes if own != NO_TIME)
                raise LayoutError(
                    f"{name!r} has the dimension {dim!r} of length {size}, besides {own}. "
                    f"Select one, ds.isel({dim}=0). To fit each, use ds.stlmm.fit_many(..., by={dim!r})."
                )
        return variable.squeeze(list(extra)) if extra else variable

    def compact(self, values: np.ndarray, dims: Sequence[object]) -> np.ndarray:
        """Values on `dims` as (time, place), with length one along an axis on which they do not vary."""
        wanted = (self.time_dim, *self.place_dims)
        values = values.transpose([dims.index(dim) for dim in wanted if dim in dims])
        values = values.reshape([self.sizes[dim] if dim in dims else 1 for dim in wanted])
        if any(dim in dims for dim in self.place_dims):
            values = np.broadcast_to(values, (len(values), *(self.sizes[dim] for dim in self.place_dims)))
        values = values.reshape(len(values), -1)
        if self.order is not None and self.time_dim in dims:
            values = values[self.order]
        return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values

    def read(self, array: xr.DataArray) -> np.ndarray:
        """A DataArray of any dtype as a new (time, place) array, aligned by its labels and broadcast."""
        name = array.name or "The array"
        for dim in set(array.dims) & set(self.sizes):
            ours, theirs = self.coords.indexes.get(dim), array.indexes.get(dim)
            if ours is not None and theirs is not None and not ours.equals(theirs):
                theirs = pd.Index(plain_values(array[dim].variable))
                index = theirs.get_indexer(ours) if theirs.is_unique else np.array([-1])
                index = np.arange(len(ours)) if ours.equals(theirs) else index
                if (index < 0).any():
                    raise LayoutError(
                        f"{name!r} lacks {dim} {ours[(index < 0).argmax()]}, or repeats labels."
                    )
                array = array.isel({dim: index})
            if array.sizes[dim] != self.sizes[str(dim)]:
                raise LayoutError(
                    f"{name!r} has {array.sizes[dim]} along {dim!r}, not {self.sizes[str(dim)]}."
                )
        variable = self.fit_dims(array.variable, name)
        return np.broadcast_to(self.compact(np.asarray(variable.values), variable.dims), self.shape).copy()

    def label(self, array: Any, dims: Sequence[str], leading: Sequence[str]) -> xr.DataArray:
        """An array of shape (*leading, *dims) on the user's dimensions; a view wherever one will do."""
        if self.order is not None and "time" in dims:
            array = array[(slice(None),) * (len(leading) + dims.index("time")) + (np.argsort(self.order),)]
        own = [dim for axis in dims for dim in {"time": (self.time_dim,), "place": self.place_dims}[axis]]
        array = array.reshape(*array.shape[: len(leading)], *(self.sizes[dim] for dim in own))
        variable = xr.Variable([*leading, *own], array)
        variable = variable.transpose(*leading, *(dim for dim in self.sizes if dim in own))
        unused = [name for name, coord in self.coords.variables.items() if not set(coord.dims) <= set(own)]
        placed = self.grid_mapping is not None and "place" in dims
        unused += [self.grid_mapping] if self.grid_mapping and not placed else []
        return xr.DataArray(
            variable,
            coords=self.coords.drop_vars(unused).copy(deep=True).coords,
            attrs={"grid_mapping": self.grid_mapping} if placed else {},
        )


class Framed:
    """Whatever has a ``frame``, and reads and labels arrays through it."""

    frame: Frame

    def read(self, array: xr.DataArray) -> np.ndarray:
        """A DataArray on some of the dimensions, as (time, place)."""
        return self.frame.read(array)

    def label(
        self, array: Any, dims: Sequence[str] = ("time", "place"), leading: Sequence[str] = ()
    ) -> xr.DataArray:
        """An array of shape (*leading, *dims) on the user's own dimensions and coordinates."""
        return self.frame.label(array, dims, leading)
