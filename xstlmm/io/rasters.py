"""Rasters and NetCDF grids as lazy targets."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import FileError, LayoutError, warn
from xstlmm.extras import need
from xstlmm.io.cells import GridCells
from xstlmm.io.files import find_files, is_zarr
from xstlmm.io.netcdf.stores import open_stored
from xstlmm.io.resampling import resample
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.table import distinct_names
from xstlmm.io.unpacking import Content, is_netcdf
from xstlmm.stations.crs import to_wkt
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.recognition.finder import find_places

Grid: TypeAlias = str | os.PathLike | xr.Dataset | xr.DataArray
_CHUNK = 1024


def open_grid(
    source: Grid | Mapping[str, Grid],
    *,
    spacing: float | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
) -> xr.Dataset:
    """A lazy target from rasters or NetCDF grids, in any CRS.

    Parameters
    ----------
    source : path, Dataset or DataArray, or mapping of names to these
        A GeoTIFF or another raster that GDAL reads, or a grid in NetCDF or Zarr. A lone raster's variable is
        named by its band's description, else by its file. Several sources are put on the cells of the first.
    spacing : float, optional
        The width of the cells in km, in place of the source's own.
    bounds : (west, south, east, north), optional
        The part to keep, in the grid's coordinates. Alone, it keeps the source's own cells.
    crs : optional
        The CRS of the grid, in place of the source's own. A source without one is taken to be in it.

    Returns
    -------
    xarray.Dataset
        The variables as dask arrays with NaN for nodata, on ``lat`` and ``lon`` or on ``y`` and ``x``.
        Coarser cells hold the mean of the source's, and finer ones are interpolated linearly. Classes, which
        are bytes or have a colour table or ``flag_values``, take the most frequent or the nearest value.

    Raises
    ------
    StlmmError
        If a file cannot be read, holds no grid, or does not overlap the bounds or the first source.
    """
    named = (
        dict(source) if isinstance(source, Mapping) and not isinstance(source, xr.Dataset) else {"": source}
    )
    if not named:
        raise FileError("The mapping of rasters is empty. Give one, as in {'elevation': 'dem.tif'}.")
    wkt = None if crs is None else to_wkt(crs)
    layers = [_layer(grid, str(name), wkt) for name, grid in named.items()]
    first, layout, title = layers[0]
    unchanged = len(layers) == 1 and spacing is None and bounds is None and wkt in (None, layout.crs)
    if unchanged and not GridCells.fit(first, layout):
        return first
    cells = GridCells.of(first, layout, title).changed(spacing, bounds, wkt)
    parts = [resample(ds, layout, cells, title) for ds, layout, title in layers]
    try:
        return cells.label(xr.merge(parts, join="exact", compat="override", combine_attrs="drop_conflicts"))
    except ValueError as error:
        raise LayoutError(f"The grids have different times ({error}). Select the same in each.") from error


def is_raster(path: Path) -> bool:
    """Whether a file's name is that of a raster, where a table or NetCDF might also stand."""
    return path.suffix.lower() in (".tif", ".tiff", ".vrt", ".img", ".bil", ".hgt", ".jp2")


def _layer(grid: Any, name: str, crs: str | None) -> tuple[xr.Dataset, Layout, str]:
    """The fields of one source, their layout, and what to call it."""
    if isinstance(grid, xr.DataArray):
        ds = grid.to_dataset(name=name or grid.name or "value")
        title = repr(name or grid.name)
    elif isinstance(grid, xr.Dataset):
        ds = grid
        title = repr(name) if name else "the Dataset"
    else:
        path, *more = find_files(grid)
        if more:
            raise FileError(f"{grid} matches {len(more) + 1} files. Join tiles first, as with gdalbuildvrt.")
        ds = _open_netcdf(path) if is_zarr(path) or is_netcdf(path) else _open_raster(path)
        title = path.name
    if ds.sizes.get("band") == 1:
        ds = ds.squeeze("band", drop=True)
    layout = find_places(ds, Stated(), load=False)
    if len(layout.place_dims) != 2:
        raise LayoutError(f"{title} holds stations, and no grid. Open it with open_stations.")
    if layout.crs is None and crs is not None:
        layout = find_places(ds, Stated(crs=crs), load=False)
    elif layout.crs is None:
        warn(f"{title} has no CRS, so it is taken to be in that of the stations. State it with crs=.")
    fields = [n for n, v in ds.items() if {*layout.place_dims} <= {*v.dims} and n not in (layout.x, layout.y)]
    if name and name not in fields and len(fields) != 1:
        raise LayoutError(
            f"{title} has the variables {', '.join(map(str, fields)) or 'none'}, and none is {name!r}. Open it "
            f"on its own, and pass one: {{{name!r}: open_grid(path)[...]}}."
        )
    kept = [name if name in fields else fields[0]] if name else fields
    helpers = [n for n in (layout.x, layout.y, layout.grid_mapping, layout.time) if n]
    ds = ds.set_coords(helpers)
    ds = ds.drop_vars([n for n in ds.data_vars if n not in kept])
    return ds.rename({kept[0]: name}) if name and kept[0] != name else ds, layout, title


def _open_netcdf(path: Path) -> xr.Dataset:
    try:
        return open_stored(Content(path.name, "dataset", path=path.resolve()), decode_cf=True, chunks="auto")
    except FileError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise FileError(f"{path.name} cannot be read as NetCDF or Zarr: {error}. Is it complete?") from error


def _open_raster(path: Path) -> xr.Dataset:
    rasterio, rioxarray = (need(name, f"The raster {path.name}") for name in ("rasterio", "rioxarray"))
    from rasterio.vrt import WarpedVRT

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve()) as file:
                if file.transform.is_identity or not file.count:
                    raise LayoutError(f"{path.name} does not say where its cells lie. Georeference it first.")
                _check_blocks(file, path)
                upright = WarpedVRT(file) if file.transform.b or file.transform.d else path.resolve()
                bands = rioxarray.open_rasterio(
                    upright, mask_and_scale=True, chunks={"band": 1, "y": _CHUNK, "x": _CHUNK}
                )
                titles = [title or "" for title in file.descriptions]
                units = file.units
                classes = file.dtypes[0] in ("uint8", "int8") and set(file.scales) == {1}
                classes |= file.colorinterp[0].name == "palette"
                about = file.tags()
    except rasterio.errors.RasterioError as error:
        raise FileError(f"{path.name} cannot be read as a raster: {error} Is it complete?") from error
    bands.attrs = {}
    bands.encoding = {"classes": classes}
    bands = bands.drop_vars("spatial_ref") if bands.rio.crs is None else bands
    stem = about.get("variable", path.name.partition(".")[0])
    attrs = [{"units": unit} if unit else {} for unit in units]
    if all(is_date(title) and not title.isdecimal() for title in titles):
        times = pd.to_datetime(titles, format="ISO8601", errors="coerce")
        if not times.hasnans and times.is_unique:
            return (
                bands.rename(band="time")
                .assign_coords(time=times)
                .assign_attrs(attrs[0])
                .to_dataset(name=stem)
            )
    numbered = (stem if len(titles) == 1 else f"{stem}_{band}" for band in range(1, len(titles) + 1))
    names = distinct_names(title or name for title, name in zip(titles, numbered, strict=True))
    return xr.Dataset(
        {name: bands.isel(band=at, drop=True).assign_attrs(attrs[at]) for at, name in enumerate(names)}
    )


def _check_blocks(file: Any, path: Path) -> None:
    """Refuse a GeoTIFF that ends before its last block, which would otherwise fail amid a prediction."""
    if file.driver != "GTiff":
        return
    rows, columns = (
        int(np.ceil(size / block)) for size, block in zip(file.shape, file.block_shapes[0], strict=True)
    )
    offset, size = (
        int(file.get_tag_item(f"BLOCK_{item}_{columns - 1}_{rows - 1}", "TIFF", bidx=file.count) or 0)
        for item in ("OFFSET", "SIZE")
    )
    if offset + size > path.stat().st_size:
        raise FileError(f"{path.name} is cut short: it ends before its last cells. Download it again.")
