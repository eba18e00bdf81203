"""Results on a grid as GeoTIFF files, one for each variable."""

import math
import re
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import FileError, LayoutError
from xstlmm.extras import need
from xstlmm.io.cells import GridCells
from xstlmm.io.kinds import KIND
from xstlmm.io.writers.slabs import slabs
from xstlmm.stations.clock import show_time
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.recognition.finder import find_places

_MOST_BANDS = 65_535


def raster_layout(result: xr.Dataset) -> Layout:
    """The layout of a Dataset that a GeoTIFF can hold, or an error."""
    try:
        layout = find_places(result, Stated(), load=False)
    except LayoutError:
        layout = None
    if layout is None or not GridCells.fit(result, layout):
        raise FileError(
            "A GeoTIFF holds an evenly spaced grid, which this result is not. Write another format: "
            "end the name in .nc, .zarr, .csv or .parquet."
        )
    return layout


def file_names(result: xr.Dataset, path: Path) -> dict[str, Path]:
    """The file of each variable: the first is in `path`, and the others lie beside it."""
    dims = set(raster_layout(result).place_dims)
    fields = [str(n) for n, v in result.items() if dims <= set(v.dims) and v.dtype.kind in "fiub"]
    if not fields:
        raise FileError(f"The result has no numbers on its grid to write to {path.name}.")
    first, *others = fields
    names = {first: path}
    for name in others:
        ending = re.sub(r"[^\w.-]+", "_", name.removeprefix(f"{first}_"))
        while (beside := path.with_name(f"{path.stem}_{ending}{path.suffix}")) in names.values():
            ending += "_"
        names[name] = beside
    return names


def write_geotiffs(result: xr.Dataset, paths: Mapping[str, Path], progress: bool | None) -> None:
    """North-up, compressed files of float32, with NaN for nodata and a described band for each time."""
    rasterio = need("rasterio", "Writing a GeoTIFF")
    layout = raster_layout(result)
    row, column = (result.variables[name].dims[0] for name in (layout.y, layout.x))
    east, north = GridCells.of(result, layout, "The result").steps
    result = result.isel(
        {column: slice(None, None, 1 if east > 0 else -1), row: slice(None, None, -1 if north > 0 else 1)}
    )
    cells = GridCells.of(result, layout, "The result")
    fields = result[list(paths)]
    if cells.geographic and cells.x[0] > 180:
        cells = GridCells(cells.x - 360, cells.y, cells.steps, cells.crs)
    layers = {name: [dim for dim in fields[name].dims if dim not in (row, column)] for name in paths}
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_PAM_ENABLED="YES"))  # or a rotated pole's CRS would be lost
        files = {}
        for name, path in paths.items():
            count = math.prod(fields.sizes[dim] for dim in layers[name])
            if count > _MOST_BANDS:
                raise FileError(
                    f"{name!r} would need {count:,} bands, more than a GeoTIFF holds. Write .nc or .zarr."
                )
            files[name] = stack.enter_context(
                rasterio.open(
                    path, "w", driver="GTiff", height=cells.y.size, width=cells.x.size, count=count, dtype="float32",
                    crs=cells.crs, transform=cells.affine, nodata=np.nan, tiled=cells.x.size > 256,
                    interleave="band", compress="deflate", predictor=3, bigtiff="if_safer",
                )
            )  # fmt: skip
            _describe(files[name], name, fields, layers[name], layout)
        dims = [*dict.fromkeys(dim for own in layers.values() for dim in own), row, column]
        for part, slab in slabs(fields.reset_coords(drop=True), dims, progress):
            window = rasterio.windows.Window.from_slices(part[row], part[column])
            for name, own in layers.items():
                bands = np.arange(1, files[name].count + 1).reshape([fields.sizes[dim] for dim in own])
                values = slab[name].transpose(*own, row, column).values.astype(np.float32)
                indexes = bands[tuple(part[dim] for dim in own)].ravel().tolist()
                files[name].write(values.reshape(-1, *values.shape[-2:]), indexes, window)


def _describe(file: Any, name: str, fields: xr.Dataset, dims: list, layout: Layout) -> None:
    attrs = fields[name].attrs
    labels = [
        [show_time(label) if dim == layout.time_dim else f"{dim}={label}" for label in fields[dim].values]
        for dim in dims
    ]
    file.descriptions = [" ".join(parts) or name for parts in product(*labels)]
    file.units = [str(attrs.get("units", ""))] * file.count
    file.update_tags(
        variable=name, **{key: str(attrs[key]) for key in ("long_name", "comment", KIND) if key in attrs}
    )
