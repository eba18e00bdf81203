"""NetCDF files and Zarr stores, opened as they are stored."""

import warnings
from typing import Any

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.extras import need
from xstlmm.io.unpacking import Content


def open_stored(content: Content, **options: Any) -> xr.Dataset:
    """A lazy Dataset, not decoded unless the `options` of `xarray.open_dataset` ask for it."""
    options = {"decode_cf": False} | options
    if content.data or content.path is None:
        import netCDF4

        # Unlike a file, memory that ends early is an error to the library.
        return xr.open_dataset(
            xr.backends.NetCDF4DataStore(netCDF4.Dataset("memory", memory=content.data)), **options
        )
    if content.path.is_dir():
        need("zarr", f"The Zarr store {content.name}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about consolidated metadata, which a local store can do without
            return xr.open_dataset(content.path, engine="zarr", **options)
    _check_length(content)
    return xr.open_dataset(content.path, engine="netcdf4", **options)


def _check_length(content: Content) -> None:
    """Refuse a classic file that is cut short. The library would read zeros for the rest."""
    assert content.path is not None
    with content.path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    from scipy.io import netcdf_file

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about arrays that outlive a failed opening
        try:
            netcdf_file(content.path, mmap=True).close()
            return
        except (ValueError, IndexError, TypeError):
            pass
    raise FileError(
        f"{content.name} is cut short: it ends before the data that it declares. Download it again."
    )
