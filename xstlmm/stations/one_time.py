"""Data without a time dimension. All work is done on an axis of length one, which results lose again."""

from dataclasses import replace
from typing import TypeVar

import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.recognition.search import Search

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
NO_TIME = "stlmm_time"
"""The name of the axis of data that have no time at all. Its one label is 0."""
_ADDED = "stlmm_added_axis"
"""The attribute of an axis that the user's data lack: ``"scalar"`` if they have a scalar time, else ``"none"``."""


def is_added(axis: xr.Variable) -> bool:
    """Whether a time coordinate is one that results lose."""
    return _ADDED in axis.attrs


def with_time_axis(ds: xr.Dataset, stated: Stated, variable: str | None) -> tuple[xr.Dataset, Stated]:
    """The data with an axis of length one, if they or their ``variable`` lie on places alone; and the axis stated.

    Any other data come back as they are. `find_layout` says what they lack.
    """
    name = next((str(dim) for dim in ds.dims if dim in ds.coords and is_added(ds.variables[dim])), None)
    if name is None:
        stated = replace(stated, time=None) if stated.time == NO_TIME else stated
        try:
            layout = find_places(ds, stated, variable, load=False)
        except LayoutError:
            return ds, stated
        search, places = Search(ds, variable, {}), set(layout.place_dims)
        spans = [ds.variables[variable].dims] if variable else [array.dims for array in ds.values()]
        others = {dim for dims in spans if places <= set(dims) for dim in dims} - places
        if layout.time_dim or not places or search.stray_time(layout.place_dims):
            return ds, stated
        if any(ds.sizes[dim] != 1 or dim == "time" for dim in others):
            return ds, stated
        name = layout.time or search.stray_time(()) or NO_TIME
        if name == NO_TIME:
            axis = xr.Variable(name, [0], {_ADDED: "none"})
        else:
            axis = ds.variables[name].to_base_variable().set_dims([name])
            axis.attrs = {**axis.attrs, _ADDED: "scalar"}
        ds = ds.drop_vars(name, errors="ignore").assign_coords({name: axis})
    if variable and name not in (measured := ds.variables[variable]).dims:
        ds = ds.assign({variable: measured.set_dims([name, *measured.dims])})
    return ds, replace(stated, time=name)


def without_added_axis(result: _Labelled) -> _Labelled:
    """A result with the scalar time that its input had, or with none."""
    for name in [name for name, coord in result.coords.items() if is_added(coord.variable)]:
        if result.sizes.get(name) == 1:
            result = result.isel({name: 0})
        coord = result.coords[name].variable.copy()
        kept = coord.attrs.pop(_ADDED) == "scalar"
        result = result.assign_coords({name: coord}) if kept else result.drop_vars([name])
    return result
