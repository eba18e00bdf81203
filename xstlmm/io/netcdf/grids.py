"""Gridded files, which keep their own dimensions."""

from collections.abc import Sequence
from typing import cast

import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.io.labels import axis_attrs, chosen, crs_variable
from xstlmm.io.netcdf.geometries import StationFile
from xstlmm.io.options import ReadOptions
from xstlmm.stations.checks import check_values


def join_grids(files: Sequence[StationFile], options: ReadOptions) -> xr.Dataset:
    """One grid from files that hold different times or variables, with what the options state of it."""
    ds, layout = files[0].ds, files[0].layout
    if options.freq:
        raise LayoutError(
            f"freq= is for stations, but {files[0].source} is a grid. Use ds.resample on the result."
        )
    if len(files) > 1:
        scalar = bool(layout.time) and not layout.time_dim
        try:
            parts = [file.ds.expand_dims(layout.time) if scalar else file.ds for file in files]
            ds = cast(
                xr.Dataset,
                xr.combine_by_coords(
                    parts,
                    data_vars="minimal",
                    coords="minimal",
                    compat="no_conflicts",
                    join="exact",
                    combine_attrs="override",
                ),
            )
        except (ValueError, TypeError) as error:
            raise LayoutError(
                f"The grids of {files[0].source} and the other files cannot be joined ({error}). They need the "
                "same cells, and different times or variables."
            ) from error
        ds = ds.assign_attrs(files[0].ds.attrs)
    fields = [
        str(name)
        for name, value in ds.data_vars.items()
        if set(layout.place_dims) <= set(value.dims) and name not in (layout.x, layout.y)
    ]
    wanted = chosen(fields, [str(name) for name in ds.variables], options.variables)
    ds = ds.drop_vars([name for name in fields if name not in wanted and layout.time_dim in ds[name].dims])
    for name in wanted:
        check_values(name, ds.variables[name].values)
    if options.x or options.y or options.crs:
        for name, attrs in zip((layout.x, layout.y), axis_attrs(files[0].axes), strict=True):
            ds.variables[name].attrs.update(attrs)
    if options.crs:
        ds = ds.assign_coords(crs=crs_variable(options.crs))
        for name in set(fields) & set(ds.variables):
            ds.variables[name].attrs["grid_mapping"] = "crs"
    return ds
