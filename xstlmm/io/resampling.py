"""A grid's fields on other cells, block by block and lazily."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xstlmm.errors import LayoutError, SizeError
from xstlmm.extras import need
from xstlmm.io.cells import GridCells
from xstlmm.io.kinds import KIND, full_turn
from xstlmm.stations.formula.uses import CLASSES, DIRECTION, QUANTITY
from xstlmm.stations.layout import Layout
from xstlmm.stations.targets.conform import RESAMPLED
from xstlmm.stations.values import private

_BLOCK, _WINDOW = 1024, 4096
"""The most cells along a block of the result, and about the most along the part of the source that it reads."""
_MOST_READ, _MOST_IN_A_CELL, _MOST_BLOCKS = 1e11, 2.5e8, 100_000
"""Limits on the source's cells that are read for one time, on those under one new cell, and on a field's tasks."""
METHODS = {"mean": "average", "mode": "mode", "nearest": "nearest", "linear": "bilinear", "circular": ""}
"""Each with GDAL's name for it."""
_DEFAULTS = {QUANTITY: ("linear", "mean"), CLASSES: ("nearest", "mode"), DIRECTION: ("circular", "circular")}
"""For finer or like cells, and for coarser ones."""
_FLAT = -1
"""The aspect that GIS programs give to level ground."""
_WARPING = threading.Lock()
"""rasterio changes the filters of warnings while it warps, which two threads must not do at once."""
_UNKNOWN = 'LOCAL_CS["unknown",UNIT["metre",1]]'


def resample(
    ds: xr.Dataset, layout: Layout, cells: GridCells, title: str, methods: Mapping[str, str]
) -> xr.Dataset:
    """The fields of a grid on `cells.dims`, without coordinates there. Cells that coincide keep their values.

    A field that `methods` does not name gets the default of its kind.
    """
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
            if data.dtype.kind not in "fiub":
                raise LayoutError(
                    f"{name!r} of {title} holds no numbers, so it cannot be put on other cells. Drop it, or give "
                    "its classes whole numbers."
                )
            stated = methods.get(str(name))
            choices = (stated, stated) if stated else _DEFAULTS[field.attrs.get(KIND, QUANTITY)]
            data, method = _warped(data, own, cells, choices, full_turn(field.attrs), title)
            variable.attrs.pop(RESAMPLED, None)
            variable.attrs |= {} if stated else {RESAMPLED: method}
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


def _check_size(read: float, ratio: float, blocks: int, title: str) -> None:
    for count, most, what in (
        (read, _MOST_READ, "cells to be read"),
        (min(ratio**2, read), _MOST_IN_A_CELL, "of its cells in each new one"),
        (blocks, _MOST_BLOCKS, "blocks"),
    ):
        if count > most:
            raise SizeError(
                f"Putting {title} on other cells needs {count:,.0f} {what}, more than {most:,.0f}. Take a part, "
                "with bounds= or fewer times, or coarsen it first, as with gdalwarp."
            )


def _warped(
    data: da.Array, own: GridCells, cells: GridCells, choices: tuple[str, str], turn: float, title: str
) -> tuple[da.Array, str]:
    """The values on the cells, and the method: the first of the `choices`, or the second if the cells are coarser."""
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
    if (under := _window(own, cells)) is None:
        raise LayoutError(f"{title} does not overlap the grid. Check its CRS and the bounds.")
    area = (east - west) * (north - south) / abs(own.steps[0] * own.steps[1])
    ratio = math.sqrt(area / (cells.x.size * cells.y.size)) if math.isfinite(area) else 1
    method = choices[ratio > 1.2]
    gdal = METHODS[method] or METHODS[_DEFAULTS[QUANTITY][ratio > 1.2]]
    size = int(np.clip(_WINDOW / ratio, 1, _BLOCK))
    blocks = math.prod(data.numblocks[:-2]) * math.ceil(cells.x.size / size) * math.ceil(cells.y.size / size)
    _check_size(math.prod(int(part.stop - part.start) for part in under), ratio, blocks, title)
    dtype = np.result_type(data.dtype, np.float32)

    warp = partial(_warp_directions, turn) if method == "circular" else _warp
    rows, columns = (
        [slice(at, at + size) for at in range(0, axis.size, size)] for axis in (cells.y, cells.x)
    )
    edges = [np.cumsum([0, *sizes]) for sizes in data.chunks[-2:]]
    name = (
        f"stlmm-resample-{tokenize(data.name, _placed(own), _placed(cells), cells.x, cells.y, method, turn)}"
    )
    # The graph is written out, since slicing a large dask array for each block takes minutes.
    graph: dict[Any, Any] = {}
    for (row, some_rows), (column, some_columns) in product(enumerate(rows), enumerate(columns)):
        part = cells.part(some_rows, some_columns)
        window = _window(own, part)
        down, across = map(_pieces, edges, window) if window else ({}, {})
        for layer in np.ndindex(data.numblocks[:-2]):
            shape = (
                *(sizes[at] for sizes, at in zip(data.chunks, layer, strict=False)),
                part.y.size,
                part.x.size,
            )
            if window is None:
                graph[name, *layer, row, column] = (partial(np.full, shape, np.nan, dtype),)
                continue
            placing = _placed(own.part(*window)), _placed(part), shape, gdal
            graph[name, *layer, row, column] = (
                partial(_block, warp, placing, list(down.values()), list(across.values()), dtype),
                [[(data.name, *layer, i, j) for j in across] for i in down],
            )
    sizes = [
        tuple(axis[part].size for part in parts) for axis, parts in ((cells.y, rows), (cells.x, columns))
    ]
    layers = HighLevelGraph.from_collections(name, graph, [data])  # type: ignore[list-item]
    return da.Array(layers, name, (*data.chunks[:-2], *sizes), meta=np.empty((0,) * data.ndim, dtype)), method


def _pieces(edges: np.ndarray, window: slice) -> dict[int, slice]:
    """The part of each chunk along an axis that lies in a window."""
    first, last = np.searchsorted(edges, [window.start, window.stop - 1], "right") - 1
    return {
        at: slice(int(max(window.start - edges[at], 0)), int(window.stop - edges[at]))
        for at in range(first, last + 1)
    }


def _block(
    warp: Callable[..., np.ndarray],
    placing: tuple,
    down: list[slice],
    across: list[slice],
    dtype: np.dtype,
    chunks: list[list[np.ndarray]],
) -> np.ndarray:
    pieces = [
        [np.asarray(chunk)[..., rows, columns] for chunk, columns in zip(line, across, strict=True)]
        for line, rows in zip(chunks, down, strict=True)
    ]
    return warp(np.block(pieces).astype(dtype, copy=False), *placing)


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

    # Without XSCALE and YSCALE, GDAL widens a linear kernel by each block's own ratio of cells.
    result = np.full(shape, np.nan, values.dtype)
    for at in np.ndindex(shape[:-2]):  # one by one, since GDAL joins the nodata of bands
        with _WARPING:
            reproject(
                np.ascontiguousarray(values[at]), result[at], src_transform=Affine(*source[0]), src_crs=source[1],
                dst_transform=Affine(*target[0]), dst_crs=target[1], src_nodata=np.nan, dst_nodata=np.nan,
                resampling=Resampling[method], XSCALE=1, YSCALE=1,
            )  # fmt: skip
    return result


def _warp_directions(turn: float, values: np.ndarray, *placing: Any) -> np.ndarray:
    """The direction of the mean unit vector. Level cells do not count, and stay level where there are no others."""
    signed = ((values < 0) & (values != _FLAT)).any()
    flat = (values == _FLAT) & ~signed
    angles = np.where(flat, np.nan, values.astype(float) * (2 * np.pi / turn))
    found = np.arctan2(_warp(np.sin(angles), *placing), _warp(np.cos(angles), *placing)) * (turn / 2 / np.pi)
    found = (found if signed else found.round(9) % turn).astype(values.dtype)
    if flat.any():
        level = _warp(np.where(flat, values, np.nan), *placing)
        found[np.isnan(found) & ~np.isnan(level)] = _FLAT
    return found
