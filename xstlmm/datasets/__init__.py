"""The sample that ships: monthly weather in and around Colorado, and an elevation grid.

These are US government station records, compiled at the National Center for Atmospheric Research (NCAR) for
the R package fields, as its data set ``COmonthlyMet``. They are taken from Debian's ``r-cran-fields``.
"""

from importlib import resources

import xarray as xr

__all__ = ["colorado", "colorado_elevation"]


def colorado() -> xr.Dataset:
    """Monthly ``tmax``, ``tmin`` (°C) and ``ppt`` (cm) for 1990-1997, on ``(station, time)``.

    Stations have ``lon``, ``lat``, ``elevation`` (m) and ``name``; times have ``annual_sin`` and
    ``annual_cos``. Gaps are NaN.
    """
    return _load("colorado.nc")


def colorado_elevation() -> xr.Dataset:
    """``elevation`` (m) on a ``(lat, lon)`` grid of about 4 km that covers the stations of `colorado`.

    >>> dict(colorado_elevation().sizes)
    {'lat': 119, 'lon': 205}
    """
    return _load("colorado_elevation.nc")


def _load(name: str) -> xr.Dataset:
    with resources.as_file(resources.files(__name__) / name) as path:
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()
