"""A grid's values at stations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.io.rasters import open_grid
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import Clock, show_time, time_labels
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.space import convert, crs_units, read_positions, unwrap
from xstlmm.stations.targets.voids import without_voids
from xstlmm.stations.units import kilometres
from xstlmm.stations.values import as_text, private
from xstlmm.wording import agreeing, counted, listed


def sample(ds: xr.Dataset, stated: Stated, grid: Any) -> xr.Dataset:
    """`StlmmAccessor.sample`."""
    grid = grid if isinstance(grid, xr.Dataset) else open_grid(grid)
    stations = find_places(ds, stated)
    cells = find_places(grid, Stated(), load=False)
    if len(cells.place_dims) != 2:
        raise LayoutError(
            f"sample takes a grid, but its positions lie along {cells.place_dims}. Use open_grid."
        )
    x, y = _in_grid_terms(ds, stations, cells)
    index, inside = _cells_at(grid, cells, x, y)
    ids = as_text(ds[stations.id].values) if stations.id else np.arange(x.size).astype(str)
    if not inside.any():
        along = [grid[name].values for name in (cells.x, cells.y)]
        raise DataError(
            f"No station lies on the grid: {str(ids[0])!r} is at ({x[0]:.8g}, {y[0]:.8g}), and the grid runs from "
            f"({along[0].min():.8g}, {along[1].min():.8g}) to ({along[0].max():.8g}, {along[1].max():.8g}). "
            "Check the CRS of both."
        )
    _tell(ids[~inside & ~np.isnan(x)], "off the grid", "Use a larger one")
    sizes = {dim: ds.sizes[dim] for dim in stations.place_dims}
    fields = [n for n, v in grid.items() if {*cells.place_dims} <= {*v.dims} and n not in (cells.x, cells.y)]
    if not fields:
        raise DataError("The grid has no variables to sample. Open a raster with open_grid.")
    for name in map(str, fields):
        field = grid.variables[name].isel({dim: xr.Variable("_place", at) for dim, at in index.items()})
        field = private(without_voids(field.compute(), name)).transpose("_place", ...)
        field = field.where(xr.Variable("_place", inside), "" if field.dtype.kind == "U" else np.nan)
        check_values(name, field.values)
        empty = field.isnull().values.reshape(x.size, -1).all(axis=1) & inside
        _tell(ids[empty], f"on cells where {name!r} has no data", "Give (it|them) a value")
        if cells.time_dim in field.dims:
            field = _at_times(field, name, grid, cells, ds, stations)
        values = field.values.reshape(*sizes.values(), *field.shape[1:])
        found = {name: xr.Variable((*sizes, *field.dims[1:]), values, field.attrs)}
        as_data = name in ds.data_vars or field.ndim > 1
        ds = ds.drop_vars(name, errors="ignore").assign(found) if as_data else ds.assign_coords(found)
    return ds


def _tell(ids: np.ndarray, where: str, cure: str) -> None:
    if ids.size:
        warn(
            f"{counted(ids.size, 'station(s) (lies|lie)')} {where}, and got NaN: {listed(ids.tolist(), 10)}. "
            f"{agreeing(ids.size, cure + ', or leave (it|them) out')} before a fit."
        )


def _in_grid_terms(ds: xr.Dataset, stations: Layout, cells: Layout) -> tuple[np.ndarray, ...]:
    x, y = read_positions(ds, stations)
    if stations.crs and cells.crs:
        return tuple(axis / crs_units(cells) for axis in convert(stations, x, y, cells.crs))
    if cells.geographic:
        raise LayoutError(
            f"The grid is in degrees, but {stations.x!r} and {stations.y!r} have no CRS. State it: ds.stlmm(crs=...)."
        )
    unit = (kilometres(stations.unit) or 0) / (kilometres(cells.unit) or np.inf) or 1.0
    return x * unit, y * unit


def _cells_at(
    grid: xr.Dataset, cells: Layout, x: np.ndarray, y: np.ndarray
) -> tuple[dict[Any, np.ndarray], np.ndarray]:
    """The index of each place's cell along both dimensions, and whether it lies in one."""
    along_x, along_y = grid.variables[cells.x], grid.variables[cells.y]
    if along_x.ndim == along_y.ndim == 1:
        centres = np.asarray(along_x.values, float)
        if cells.geographic:
            centres = np.unwrap(centres, period=360)
            x = unwrap(x, (centres.min() + centres.max()) / 2)
        columns, in_x = _along(centres, x)
        rows, in_y = _along(np.asarray(along_y.values, float), y)
        return {along_y.dims[0]: rows, along_x.dims[0]: columns}, in_x & in_y
    from scipy.spatial import KDTree

    def points(east: np.ndarray, north: np.ndarray) -> np.ndarray:
        if not cells.geographic:
            return np.stack([east, north], axis=-1)
        lon, lat = np.radians(east), np.radians(north)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

    shape = [grid.sizes[dim] for dim in cells.place_dims]
    centres = points(*read_positions(grid, cells))
    known = np.flatnonzero(np.isfinite(centres).all(axis=1))
    distance, nearest = KDTree(centres[known]).query(np.nan_to_num(points(x, y)))
    rows, columns = np.unravel_index(known[nearest], shape)
    centres = centres.reshape(*shape, -1)
    corner = centres[np.where(rows, rows - 1, 1 % shape[0]), np.where(columns, columns - 1, 1 % shape[1])]
    inside = (distance <= 0.55 * np.linalg.norm(corner - centres[rows, columns], axis=1)) & ~np.isnan(x)
    return dict(zip(cells.place_dims, (rows, columns), strict=True)), inside


def _along(centres: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(centres)
    padded = np.pad(centres[order], 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    index = np.searchsorted(edges[1:-1], places, "right" if order[0] == 0 else "left")
    return order[index], (places >= edges[0]) & (places <= edges[-1])


def _at_times(
    field: xr.Variable, name: str, grid: xr.Dataset, cells: Layout, ds: xr.Dataset, stations: Layout
) -> xr.Variable:
    """A field that varies in time, at the stations' own times."""
    if not stations.time_dim:
        raise LayoutError(
            f"{name!r} varies in time, but the stations have no times. Select one of the grid's."
        )
    ours, theirs = (time_labels(d.variables[at.time], at.time) for d, at in ((ds, stations), (grid, cells)))
    clock = Clock.of(ours)
    index = pd.Index(clock.times(theirs, cells.time)).get_indexer(pd.Index(clock.times(ours, stations.time)))
    if (index < 0).any():
        first = show_time(ours[index.argmin()])
        problem = f"The grid's {name!r} lacks {(index < 0).sum():,} of the stations' times, such as {first}"
        cure = "Give it those, as with grid.reindex(time=ds.time, method='nearest')."
        if (index < 0).all():
            raise DataError(f"{problem}. {cure}")
        warn(f"{problem}, which got NaN. {cure}")
    field = field.isel({cells.time_dim: index}).where(xr.Variable(cells.time_dim, index >= 0))
    dims = [stations.time_dim if dim == cells.time_dim else dim for dim in field.dims]
    return xr.Variable(dims, field.values, field.attrs)
