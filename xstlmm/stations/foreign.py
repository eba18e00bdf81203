"""What other libraries put into a Dataset: pint's quantities, shapely's points, and pandas' zones and periods.

All work is done on plain values, with an attribute that says what a coordinate was. `as_given` turns it back.
"""

import sys
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from xstlmm.errors import LayoutError
from xstlmm.stations.crs import system, to_wkt
from xstlmm.stations.layout import Stated
from xstlmm.stations.one_time import without_added_axis
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.time_indexes import marked_index, over_plain_values, time_indexes
from xstlmm.stations.values import PERIOD, ZONE, plain_values

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
_POINTS = "stlmm_points"


def plain_dataset(ds: xr.Dataset, units: dict[str, str] | None = None) -> xr.Dataset:
    """Quantities as numbers with a ``units`` attribute, in the given `units` if they convert; points as x and y."""
    for name, index in time_indexes(ds).items():  # An earlier result has them as the index alone.
        ds = ds.assign_coords({name: xr.IndexVariable(name, index, ds.variables[name].attrs)})
    if "pint" in sys.modules:
        ds = _without_quantities(ds, units or {})
    return _with_positions(ds) if "shapely" in sys.modules else ds


def _without_quantities(ds: xr.Dataset, units: dict[str, str]) -> xr.Dataset:
    import pint

    plain = {}
    for name, variable in ds.variables.items():
        # Asking for the data of a variable that is still in its file would load it.
        if isinstance(quantity := getattr(variable, "_data", None), pint.Quantity):
            unit = format(quantity.units, "C").replace("dimensionless", "1")
            with suppress(KeyError, ValueError, TypeError, AttributeError, pint.PintError):
                quantity = quantity.to(units[str(name)])
                unit = units[str(name)]
            plain[name] = xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": unit})
    if not plain:
        return ds
    coords = {name: plain.pop(name) for name in ds.coords if name in plain}
    return ds.drop_vars(list(coords)).assign_coords(coords).assign(plain)


def _with_positions(ds: xr.Dataset) -> xr.Dataset:
    import shapely

    found = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.ndim < 2 and variable.dtype.kind == "O" and not variable.chunks
        if any(isinstance(item, shapely.Point) for item in np.ravel(variable.values)[:100])
    }
    if not found:
        return ds
    with suppress(LayoutError):
        find_places(ds, Stated(), load=False)
        return ds
    if len(found) > 1:
        raise LayoutError(f"{' and '.join(map(repr, found))} both hold points. Drop all but the positions.")
    ((name, variable),) = found.items()
    points = np.array(variable.values, object)
    points[pd.isna(points)] = None
    if (other := shapely.get_type_id(points) > 0).any():
        raise LayoutError(
            f"{name!r} holds a {points[other][0].geom_type} among its points. Give each station one point, "
            "such as its centroid."
        )
    holders = (ds.xindexes.get(name), getattr(variable.data, "array", None))
    declared = [getattr(holder, "crs", None) for holder in holders] + [variable.attrs.get("crs")]
    crs = next((to_wkt(crs) for crs in declared if crs is not None), None)
    x, y = ("lon", "lat") if crs and system(crs).geographic else ("x", "y")
    points[shapely.is_empty(points)] = None
    coords: dict[Any, Any] = {
        x: (variable.dims, shapely.get_x(points)),
        y: (variable.dims, shapely.get_y(points)),
    }
    if variable.dims == (name,):
        marks = {} if shapely.has_z(points).any() else {_POINTS: f"{x} {y}"}
        coords[name] = (name, points.astype(str), marks)
    if crs:
        coords["crs"] = ((), 0, {"crs_wkt": crs})
    return ds.drop_vars([name]).assign_coords(coords)


def as_given(result: _Labelled) -> _Labelled:
    """A result with the indexes that its input had, so that the two align.

    xarray cannot write zones or periods. They come back as the index alone, over the plain values.
    """
    result = without_added_axis(result)
    for dim in [dim for dim in result.dims if dim in result.coords]:
        variable = result.coords[dim].variable
        if _POINTS in variable.attrs:
            result = _with_points(result, dim, *variable.attrs[_POINTS].split())
    variables = dict(result.coords.variables)
    indexes = {}
    for dim in result.dims:
        if dim in variables and (index := marked_index(marked := variables[dim])) is not None:
            # With the plain type named, the values of zoned times are dates whatever is done with them.
            dtype = marked.dtype if marked.dtype.kind == "M" else None
            indexes[dim] = over_plain_values(PandasIndex(index, dim, dtype))
            attrs = {key: value for key, value in marked.attrs.items() if key not in (ZONE, PERIOD)}
            variables |= indexes[dim].create_variables({dim: xr.Variable((dim,), marked.values, attrs)})
    if not indexes:
        return result
    coords = xr.Coordinates(variables, {**result.xindexes, **indexes})
    if isinstance(result, xr.DataArray):
        return xr.DataArray(result.variable, coords, name=result.name, attrs=result.attrs)
    return xr.Dataset({name: result.variables[name] for name in result.data_vars}, coords, result.attrs)


def _with_points(result: _Labelled, dim: Any, x: str, y: str) -> _Labelled:
    if "shapely" not in sys.modules or not {x, y} <= set(result.coords):
        return result
    import shapely

    result = result.assign_coords({dim: shapely.points(result[x].values, result[y].values)})
    crs = result["crs"].attrs.get("crs_wkt") if "crs" in result.coords else None
    return result.xvec.set_geom_indexes(dim, crs=crs) if "xvec" in sys.modules else result


def as_plain(result: xr.Dataset) -> xr.Dataset:
    """A result with none but plain indexes, which every file format takes."""
    points = [name for name, index in result.indexes.items() if len(index) and hasattr(index[0], "geom_type")]
    plain = {
        name: (name, plain_values(result.variables[name]), result.variables[name].attrs)
        for name in (*time_indexes(result), *points)
    }
    return result.drop_vars(list(plain)).assign_coords(plain)
