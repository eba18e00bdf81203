"""A grid's fields on other cells, block by block and lazily."""

import math
import threading
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.extras import need
from xstlmm.io.cells import GridCells
from xstlmm.stations.layout import Layout
from xstlmm.stations.values import private

_BLOCK, _WINDOW = 1024, 4096
"""The most cells along a block of the result, and about the most along the part of the source that it reads."""
_WARPING = threading.Lock()
"""rasterio changes the filters of warnings while it warps, which two threads must not do at once."""
_UNKNOWN = 'LOCAL_CS["unknown",UNIT["metre",1]]'


def resample(ds: xr.Dataset, layout: Layout, cells: GridCells, title: str) -> xr.Dataset:
    """The fields of a grid on `cells.dims`, without coordinates there. Cells that coincide keep their values."""
    own = GridCells.of(ds, layout, title)
    dims = (*ds.variables[layout.y].dims, *ds.variables[layout.x].dims)
    rows, columns = (_same(own, cells, axis) for axis in (1, 0))
    fields = {}
    for name, field in ds.items():
        variable = private(field.variable.transpose(..., *dims), load=False)
        data = da.asarray(variable.data)
        if rows is not None and columns is not None:
            data = data[..., rows, :][..., columns]
        else:
            need("rasterio", f"Putting {title} on other cells")
            classes = (
                field.encoding.get("classes") or "flag_values" in field.attrs or data.dtype.itemsize == 1
            )
            data = _warped(data, own, cells, bool(classes), title)
        fields[name] = xr.Variable((*variable.dims[:-2], *cells.dims), data, variable.attrs)
    others = {
        n: c.variable for n, c in ds.coords.items() if not {*c.dims} & {*dims} and n != layout.grid_mapping
    }
    return xr.Dataset(fields, others)


def _same(own: GridCells, cells: GridCells, axis: int) -> Any:
    """The source's rows (axis 1) or columns (axis 0) that are those of `cells`; None if there are none such."""
    ours = (own.x, own.y)[axis]
    theirs = (cells.x, cells.y)[axis]
    step = own.steps[axis]
    if not math.isclose(abs(step), abs(cells.steps[axis]), rel_tol=1e-4) or own.crs not in (cells.crs, None):
        return None
    west = ours.min() - abs(step) / 2
    theirs = west + (theirs - west) % 360 if own.geographic and axis == 0 else theirs
    index = np.round((theirs - ours[0]) / step).astype(int)
    if index.min() < 0 or index.max() >= ours.size or (np.abs(ours[index] - theirs) > 1e-3 * abs(step)).any():
        return None
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def _warped(data: da.Array, own: GridCells, cells: GridCells, classes: bool, title: str) -> da.Array:
    own = replace(own, crs=own.crs or cells.crs)
    cells = replace(cells, crs=cells.crs or own.crs)
    west, south, east, north = cells.box(own.crs)
    if own.geographic:  # the source's longitudes are taken round to those of the cells
        middle = (west + east) / 2
        x = own.x - 360 * np.round((own.x.mean() - middle) / 360)
        if own.x.size * abs(own.steps[0]) > 359.99:
            x, order = np.unique(middle - 180 + (own.x - middle + 180) % 360, return_index=True)
            own = replace(own, steps=(abs(own.steps[0]), own.steps[1]))
            data = data[..., order]
        own = replace(own, x=x)
    if _window(own, cells) is None:
        raise LayoutError(f"{title} does not overlap the grid. Check its CRS and the bounds.")
    area = (east - west) * (north - south) / abs(own.steps[0] * own.steps[1])
    ratio = math.sqrt(area / (cells.x.size * cells.y.size)) if math.isfinite(area) else 1
    method = (("bilinear", "average"), ("nearest", "mode"))[classes][ratio > 1.2]
    size = int(np.clip(_WINDOW / ratio, 1, _BLOCK))
    dtype = np.result_type(data.dtype, np.float32)

    def block(layer: da.Array, row: int, column: int) -> da.Array:
        part = cells.part(slice(row, row + size), slice(column, column + size))
        shape = (*layer.shape[:-2], part.y.size, part.x.size)
        if (window := _window(own, part)) is None:
            return da.full(shape, np.nan, dtype=dtype)
        task = dask.delayed(_warp, pure=True)(
            layer[(..., *window)].astype(dtype), _placed(own.part(*window)), _placed(part), shape, method
        )
        return da.from_delayed(task, shape, dtype)

    def whole(layer: da.Array) -> da.Array:
        rows, columns = (range(0, axis.size, size) for axis in (cells.y, cells.x))
        return da.block([[block(layer, row, column) for column in columns] for row in rows])

    return (
        whole(data)
        if data.ndim == 2
        else da.concatenate([whole(data.blocks[at]) for at in range(data.numblocks[0])])
    )


def _window(own: GridCells, cells: GridCells) -> tuple[slice, slice] | None:
    """The source's rows and columns under some cells, with a rim to interpolate from."""
    west, south, east, north = cells.box(own.crs)
    turns = (
        360 * round((own.x.mean() - (west + east) / 2) / 360)
        if own.geographic and math.isfinite(west + east)
        else 0
    )
    window = []
    for axis, step, low, high in (
        (own.y, own.steps[1], south, north),
        (own.x, own.steps[0], west + turns, east + turns),
    ):
        inside = np.flatnonzero((axis >= low - 2 * abs(step)) & (axis <= high + 2 * abs(step)))
        if not inside.size:
            return None
        window.append(slice(inside[0], inside[-1] + 1))
    return window[0], window[1]


def _placed(cells: GridCells) -> tuple[tuple[float, ...], str]:
    """Plain data for a task."""
    return tuple(cells.affine)[:6], cells.crs or _UNKNOWN


def _warp(
    values: np.ndarray, source: tuple, target: tuple, shape: tuple[int, ...], method: str
) -> np.ndarray:
    from affine import Affine
    from rasterio.warp import Resampling, reproject

    result = np.full(shape, np.nan, values.dtype)
    for at in np.ndindex(shape[:-2]):  # one by one, since GDAL joins the nodata of bands
        with _WARPING:
            reproject(
                np.ascontiguousarray(values[at]), result[at], src_transform=Affine(*source[0]), src_crs=source[1],
                dst_transform=Affine(*target[0]), dst_crs=target[1], src_nodata=np.nan, dst_nodata=np.nan,
                resampling=Resampling[method],
            )  # fmt: skip
    return result
