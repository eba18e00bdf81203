"""Results as NetCDF files and Zarr stores."""

import re
from pathlib import Path

import dask
import dask.array as da
import xarray as xr

from xstlmm.io.writers.slabs import slabs, widest_dims


def _storable(name: str) -> str:
    """A name that NetCDF and Zarr accept.

    >>> _storable("PM10 (ug/m3)"), _storable("% cloud")
    ('PM10 (ug_m3)', '_% cloud')
    """
    name = re.sub(r"[/\\\x00-\x1f\x7f]", "_", name).encode()[:240].decode(errors="ignore").strip()
    return name if re.match(r"\w", name) else f"_{name}"


def _renamed(result: xr.Dataset) -> xr.Dataset:
    result = result.rename({name: _storable(str(name)) for name in result.variables})
    return result.reset_coords(
        [name for name in result.coords if " " in str(name) and name not in result.dims]
    )


def _split(result: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The result with blanks in place of its lazy numbers, and those numbers."""
    result = _renamed(result)
    names = [name for name, field in result.items() if field.chunks and field.dtype.kind == "f"]
    lazy = result[names].reset_coords(drop=True).unify_chunks()
    lazy = lazy.chunk({dim: max(sizes) for dim, sizes in lazy.chunksizes.items()})  # Zarr's have one size
    blanks = {name: field.variable.copy(data=da.empty_like(field.data)) for name, field in lazy.items()}
    return result.drop_vars(names).compute().assign(blanks), lazy


def write_netcdf(result: xr.Dataset, path: Path, progress: bool | None) -> None:
    """Everything but the lazy numbers, and then those."""
    import netCDF4

    outline, lazy = _split(result)
    with dask.config.set(scheduler="synchronous"):
        outline.to_netcdf(path, engine="netcdf4", compute=not lazy)  # type: ignore[call-overload]
    for part, slab in slabs(lazy, widest_dims(lazy), progress) if lazy else ():
        with netCDF4.Dataset(path, "a") as file:  # closed while tasks, which may read NetCDF, run
            for name, field in slab.items():
                file[str(name)][tuple(part[dim] for dim in field.dims)] = field.values


def write_zarr(result: xr.Dataset, path: Path, progress: bool | None) -> None:
    """The same in version 2 of Zarr, which more programs read."""
    import zarr

    outline, lazy = _split(result)
    outline.to_zarr(path, mode="w-", zarr_format=2, compute=False)
    store = zarr.open_group(path, mode="r+")
    for part, slab in slabs(lazy, widest_dims(lazy), progress) if lazy else ():
        for name, field in slab.items():
            store[str(name)][tuple(part[dim] for dim in field.dims)] = field.values  # type: ignore[index]
