"""NetCDF files to Datasets: stations in any CF layout, flat tables, and grids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, LayoutError
from xstlmm.io.labels import chosen, label
from xstlmm.io.netcdf.decoding import open_netcdf
from xstlmm.io.netcdf.geometries import (
    StationFile,
    as_readings,
    places,
    ragged_index,
    reading_times,
    single_station,
)
from xstlmm.io.netcdf.grids import join_grids
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import join_readings
from xstlmm.io.tables.shapes import from_tables
from xstlmm.io.tables.table import Table, from_frame
from xstlmm.io.unpacking import Content
from xstlmm.io.unstack import unstack
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import time_labels
from xstlmm.stations.crs import find_crs
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.search import Search
from xstlmm.stations.space import constant_in_time


def from_netcdf(paths: Sequence[Content], options: ReadOptions, *, target: bool) -> xr.Dataset:
    """The Dataset of some NetCDF files or Zarr stores. One file alone needs no times."""
    if options.name is not None:
        raise LayoutError(f"name= is for tables, but {paths[0].name} is NetCDF. Leave it out.")
    datasets = [open_netcdf(path, options) for path in paths]
    parts = [_recognise(ds, path, options) for ds, path in zip(datasets, paths, strict=True)]
    files = [part for part in parts if isinstance(part, StationFile)]
    grids = [file for file in files if len(file.layout.place_dims) == 2]
    if len(files) not in (0, len(parts)) or len(grids) not in (0, len(parts)):
        raise LayoutError("The files mix grids, stations and flat tables. Open each kind on its own.")
    if files and options.sites is not None:
        raise LayoutError(
            f"sites= is for data without positions, but {paths[0].name} has them. Leave it out."
        )
    if grids:
        return join_grids(grids, options)
    if not files:
        tables = [part for part in parts if isinstance(part, Table)]
        crs = options.crs or find_crs(datasets[0], None)[0]
        return from_tables(tables, options.sites, replace(options, crs=crs), target=target)
    for file in files:
        if not file.time and (len(files) > 1 or options.freq):
            raise LayoutError(f"No time was found in {file.source}. Name its variable with time=.")
    if len(files) == 1 and _is_orthogonal(files[0]) and not options.freq:
        result = _relabel(files[0], options, target)
    else:
        readings = [as_readings(file, len(files) > 1, bool(options.freq)) for file in files]
        result = unstack(join_readings(readings, [file.source for file in files]), options)
    kept = {
        key: value for key, value in files[0].ds.attrs.items() if not key.startswith(("_", "cdm_", "CF:"))
    }
    return result.assign_attrs(kept | result.attrs)


def _recognise(ds: xr.Dataset, path: Content, options: ReadOptions) -> StationFile | Table:
    source = path.name
    if _lacks_positions(ds, options):
        flat = ds.drop_vars([name for name, value in ds.variables.items() if not value.ndim])
        table = from_frame(flat.to_dataframe(["station", "time"]), source)
        attrs = {str(name): dict(value.attrs) for name, value in flat.variables.items()}
        fields = frozenset(str(n) for n, value in flat.items() if value.ndim == 2 and value.dtype.kind == "f")
        return replace(table, attrs=attrs, measured=fields)
    if ragged := ragged_index(ds, source):
        link, dim, index = ragged
        ds = ds.drop_vars(link)
        time = reading_times(ds, options, dim, index.dims[0])
        try:
            layout = places(ds.drop_dims(index.dims, errors="ignore"), options, time=False)
        except LayoutError:  # each reading may have its own position
            linked = index.values >= 0
            spread = ds.isel({index.dims[0]: linked}).isel({dim: index[linked]}, missing_dims="ignore")
            return _flat_table(spread, str(index.dims[0]), source)
        if layout.place_dims != (dim,):
            raise LayoutError(
                f"The positions in {source} do not lie along {dim!r}. Name them with x= and y=."
            )
        return StationFile(ds, layout, time, index, source)
    if len(ds.dims) == 1 and Search(ds, None, {}).stray_time(dims := (str(*ds.dims),)):
        positions = places(ds, replace(options, station=()), time=False)
        if ds.variables[positions.x].dims == dims:
            return _flat_table(ds, dims[0], source)
    own_times = (
        bool(options.time) and options.time[0] in ds.variables and ds.variables[options.time[0]].ndim == 2
    )
    layout = places(ds, options, time=not own_times)
    if all(ds.sizes[dim] == 1 for dim in layout.place_dims) and len(layout.place_dims) != 1:
        ds, layout = single_station(ds, layout, path.file_name.rpartition(".")[0] or path.file_name)
    if len(layout.place_dims) == 2:
        return StationFile(ds, layout, layout.time, None, source)
    dim = layout.place_dims[0]
    time = layout.time
    if own_times or not (time and ds.variables[time].dtype.kind in "MO"):
        time = reading_times(ds, options, dim) or time
    ds = ds.assign(
        {
            name: constant_in_time(ds.variables[name], name, layout.time_dim)
            for name in (layout.x, layout.y)
            if name != dim
        }
    )
    if ds.variables[layout.x].dims != (dim,) or ds.variables[layout.y].dims != (dim,):
        raise LayoutError(
            f"The positions in {source} do not both lie along {dim!r}. Name them with x= and y=."
        )
    return StationFile(ds, layout, time, None, source)


def _lacks_positions(ds: xr.Dataset, options: ReadOptions) -> bool:
    """Whether a file has stations and times, and nothing that could be a position."""
    if set(ds.dims) != {"station", "time"} or options.x or options.y:
        return False
    return not any(map(Search(ds, None, {}).position, (rules.LONGITUDE, rules.LATITUDE, rules.X, rules.Y)))


def _flat_table(ds: xr.Dataset, dim: str, source: str) -> Table:
    """A file in which every reading has its own position and time."""
    columns = {str(name): value for name, value in ds.variables.items() if value.dims == (dim,)}
    table = from_frame(pd.DataFrame({name: value.values for name, value in columns.items()}), source)
    return replace(table, attrs={name: dict(value.attrs) for name, value in columns.items()})


def _is_orthogonal(file: StationFile) -> bool:
    """Whether the stations share distinct times, or have none."""
    if not file.time:
        return True
    time = file.ds.variables[file.time]
    if file.index is not None or time.ndim != 1 or not time.size:
        return False
    return not pd.isna(time.values).any() and pd.Index(time.values).is_unique


def _relabel(file: StationFile, options: ReadOptions, target: bool) -> xr.Dataset:
    """An orthogonal file under the result's names. Variables keep any further dimensions."""
    ds = file.ds
    layout = file.layout
    dim = file.layout.place_dims[0]
    names = {dim: "station"}
    times = None
    if file.time:
        times = time_labels(ds.variables[file.time], file.time)
        names[layout.time_dim] = "time"
        if (np.diff(order := np.argsort(times)) < 0).any():
            ds = ds.isel({layout.time_dim: order})
            times = times[order]
    if not ds.sizes[dim]:
        raise DataError(f"{file.source} has no stations.")
    ds = ds.squeeze([other for other, size in ds.sizes.items() if size == 1 and other not in names])
    untimed = [] if target else [name for name in ds.data_vars if ds[name].dtype.kind == "f"]
    measured = [
        str(name)
        for name in (ds.variables if file.time else untimed)
        if set(names) <= set(ds.variables[name].dims) and name not in (layout.x, layout.y)
    ]
    wanted = chosen(measured, [str(name) for name in ds.variables], options.variables)
    dims = {*names, *(other for name in wanted for other in ds.variables[name].dims)}
    own = (file.time, layout.grid_mapping, *(name for name in (dim, "station") if name == layout.id))
    coords = {"_ids": xr.Variable("station", file.ids(by_position=False))}
    data: dict[str, xr.Variable] = {}
    for name, variable in ds.variables.items():
        idle = not variable.ndim and name not in ds.coords
        if name in own or idle or (name in measured and name not in wanted) or not set(variable.dims) <= dims:
            continue
        variable = variable.to_base_variable().transpose(*(d for d in names if d in variable.dims), ...)
        variable = xr.Variable([names.get(str(d), d) for d in variable.dims], variable.data, variable.attrs)
        if name in measured:
            check_values(str(name), variable.values)
        (data if name in measured or (name not in ds.coords and "time" in variable.dims) else coords)[
            str(name)
        ] = variable
    return label(coords, file.axes, data, times)
