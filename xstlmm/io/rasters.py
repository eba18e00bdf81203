"""Rasters and NetCDF grids as lazy targets."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import FileError, LayoutError, ModelError, SizeError, require_one_of, warn
from xstlmm.extras import need
from xstlmm.io.cells import GridCells
from xstlmm.io.files import find_files, is_zarr
from xstlmm.io.kinds import KIND, kind_of
from xstlmm.io.netcdf.stores import open_stored
from xstlmm.io.resampling import METHODS, resample
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.table import distinct_names
from xstlmm.io.unpacking import Content, is_netcdf
from xstlmm.stations.crs import to_wkt
from xstlmm.stations.formula.uses import CLASSES, QUANTITY
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.targets.voids import without_voids
from xstlmm.wording import near_names

Grid: TypeAlias = str | os.PathLike | xr.Dataset | xr.DataArray
_CHUNK, _MOST_CHUNKS, _LONGEST = 1024, 200_000, 10_000_000
_TAGS = ("units", "long_name", "standard_name", "flag_values", "valid_range", "valid_min", "valid_max", KIND)
"""The metadata that GDAL and rioxarray keep as tags."""


def open_grid(
    source: Grid | Mapping[str, Grid],
    *,
    spacing: float | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
    resampling: str | Mapping[str, str] | None = None,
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
    resampling : str or mapping of variables to str, optional
        How values are put on other cells: ``"mean"``, ``"mode"``, ``"nearest"``, ``"linear"``, or ``"circular"``
        for directions. By default a quantity is averaged or interpolated, classes take the most frequent or the
        nearest value, and directions are averaged on the circle. The metadata tell these apart.

    Returns
    -------
    xarray.Dataset
        The variables as dask arrays with NaN for nodata, on ``lat`` and ``lon`` or on ``y`` and ``x``.

    Raises
    ------
    StlmmError
        If a file cannot be read, holds no grid, is too large, or does not overlap the bounds or the first source.
    """
    return open_grid_for({}, source, spacing, bounds, crs, resampling)


def open_grid_for(
    uses: Mapping[str, str],
    source: Grid | Mapping[str, Grid],
    spacing: float | None,
    bounds: Sequence[float] | None,
    crs: Any,
    resampling: str | Mapping[str, str] | None,
) -> xr.Dataset:
    """`open_grid` for a formula that has these `uses` for its covariates."""
    named = (
        dict(source) if isinstance(source, Mapping) and not isinstance(source, xr.Dataset) else {"": source}
    )
    if not named:
        raise FileError("The mapping of rasters is empty. Give one, as in {'elevation': 'dem.tif'}.")
    wkt = None if crs is None else to_wkt(crs)
    layers = [_layer(grid, str(name), wkt, uses) for name, grid in named.items()]
    methods = _methods(resampling, [str(name) for ds, _, _ in layers for name in ds.data_vars])
    first, layout, title = layers[0]
    unchanged = len(layers) == 1 and spacing is None and bounds is None and wkt in (None, layout.crs)
    if unchanged and not GridCells.fit(first, layout):
        return first
    cells = GridCells.of(first, layout, title).changed(spacing, bounds, wkt)
    parts = [resample(ds, layout, cells, title, methods) for ds, layout, title in layers]
    try:
        return cells.label(xr.merge(parts, join="exact", compat="override", combine_attrs="drop_conflicts"))
    except ValueError as error:
        raise LayoutError(f"The grids have different times ({error}). Select the same in each.") from error


def _methods(resampling: Any, names: list[str]) -> dict[str, str]:
    """The stated method of each variable that has one."""
    if resampling is None:
        return {}
    methods = dict(resampling) if isinstance(resampling, Mapping) else dict.fromkeys(names, resampling)
    if "" in methods:  # On the command line, one method for all may stand beside those for some.
        methods = dict.fromkeys(names, methods.pop("")) | methods
    for name, method in methods.items():
        require_one_of("resampling", method, METHODS)
        if name not in names:
            raise ModelError(f"resampling= names {name!r}, which the grid lacks. {near_names(name, names)}")
    return methods


def is_raster(path: Path) -> bool:
    """Whether a file's name is that of a raster, where a table or NetCDF might also stand."""
    return path.suffix.lower() in (".tif", ".tiff", ".geotiff", ".vrt", ".img", ".bil", ".hgt", ".jp2")


def _layer(grid: Any, name: str, crs: str | None, uses: Mapping[str, str]) -> tuple[xr.Dataset, Layout, str]:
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
    cleaned = {key: _field(ds.variables[key], str(key), name or str(key), uses) for key in kept}
    ds = ds.assign(cleaned)
    return ds.rename({kept[0]: name}) if name and kept[0] != name else ds, layout, title


def _field(variable: xr.Variable, own: str, name: str, uses: Mapping[str, str]) -> xr.Variable:
    """Without voids, and with its kind. It is called `own` in its source, and `name` in the result."""
    kind = kind_of(variable, f"{own} {name}", uses.get(name))
    in_file = not variable.chunks and "source" in variable.encoding and variable.nbytes > 1e8
    found = without_voids(variable.chunk("auto") if in_file else variable, name, averaged=kind != CLASSES)
    attrs = {key: value for key, value in found.attrs.items() if key != KIND}
    encoding = {key: value for key, value in variable.encoding.items() if key == "grid_mapping"}
    return xr.Variable(found.dims, found.data, attrs | ({} if kind == QUANTITY else {KIND: kind}), encoding)


def _open_netcdf(path: Path) -> xr.Dataset:
    content = Content(path.name, "dataset", path=path.resolve())
    try:
        with open_stored(content) as stored:
            cells = sum(math.prod(variable.shape) for variable in stored.variables.values())
        if cells > _MOST_CHUNKS * (4 * _CHUNK) ** 2:
            raise SizeError(
                f"{path.name} has {cells:,} cells, which is too many to open. Cut out a part first."
            )
        return open_stored(content, decode_cf=True, chunks="auto")
    except (FileError, SizeError):
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise FileError(f"{path.name} cannot be read as NetCDF or Zarr: {error}. Is it complete?") from error


def _open_raster(path: Path) -> xr.Dataset:
    rasterio, rioxarray = (need(name, f"The raster {path.name}") for name in ("rasterio", "rioxarray"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve()) as file:
                if file.transform.is_identity or not file.count:
                    raise LayoutError(f"{path.name} does not say where its cells lie. Georeference it first.")
                _check_blocks(file, path)
                side = _chunk_side(file, path)
                bands = rioxarray.open_rasterio(
                    _upright(file), mask_and_scale=True, chunks={"band": 1, "y": side, "x": side}
                )
                titles = [title or "" for title in file.descriptions]
                attrs, encodings = zip(*(_metadata(file, band) for band in range(file.count)), strict=True)
                about = file.tags()
    except rasterio.errors.RasterioError as error:
        raise FileError(f"{path.name} cannot be read as a raster: {error} Is it complete?") from error
    bands.attrs = {}
    bands.encoding = dict(encodings[0])
    bands = bands.drop_vars("spatial_ref") if bands.rio.crs is None else bands
    stem = about.get("variable", path.name.partition(".")[0])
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
    ds = xr.Dataset({name: bands.isel(band=at, drop=True) for at, name in enumerate(names)})
    for name, own, encoding in zip(names, attrs, encodings, strict=True):
        ds.variables[name].attrs, ds.variables[name].encoding = own, encoding
    return ds


def _chunk_side(file: Any, path: Path) -> int:
    """Chunks grow with the raster, so that dask's graph stays small."""
    for side, most in ((_CHUNK, 20_000), (4 * _CHUNK, _MOST_CHUNKS)):
        count = file.count * math.prod(math.ceil(size / side) for size in file.shape)
        if count <= most and max(file.shape) <= _LONGEST:
            return side
    raise SizeError(
        f"{path.name} has {file.count:,} × {file.height:,} × {file.width:,} cells, which is too many to open. "
        "Cut out a part first, as with gdal_translate -projwin."
    )


def _upright(file: Any) -> Any:
    """The file's name, or else a view of it that is north-up and has NaN where the file is masked."""
    from rasterio.vrt import WarpedVRT

    rotated = file.transform.b or file.transform.d
    masked = any(flag.name == "per_dataset" for flag in file.mask_flag_enums[0])
    if not (rotated or masked):
        return file.name
    same = {} if rotated else {"transform": file.transform, "width": file.width, "height": file.height}
    return WarpedVRT(file, nodata=np.nan, dtype=np.result_type(*file.dtypes, np.float32).name, **same)


def _metadata(file: Any, band: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A band's attributes, and how it is stored, in the terms of xarray."""
    tags = file.tags() | file.tags(band + 1)
    attrs = {key: tags[key] for key in _TAGS if key in tags and (file.count == 1 or key != "long_name")}
    if file.units[band]:
        attrs["units"] = file.units[band]
    if file.colorinterp[band].name == "palette" or tags.get("LAYER_TYPE") == "thematic":
        attrs[KIND] = CLASSES
    packing = {"scale_factor": file.scales[band], "add_offset": file.offsets[band]}
    # GDAL has no default fill.
    return attrs, {"dtype": file.dtypes[band], "_FillValue": None, **packing}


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
