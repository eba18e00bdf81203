"""From NetCDF to NetCDF: fit three variables, save the fits, fill their gaps and stream their maps.

Without files of your own, it writes a part of the Colorado sample and works on that.
"""

import argparse
from pathlib import Path

import xarray as xr

import xstlmm

TERMS = "elevation + harmonics(time, 365.25, 1)"


def main() -> None:
    """Write fits.nc, filled.nc and maps.nc."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--stations", default="stations.nc", type=Path, help="with tmax, tmin, ppt and elevation"
    )
    parser.add_argument("--grid", default="elevation.nc", type=Path, help="with elevation")
    given = parser.parse_args()
    if not given.stations.exists():
        xstlmm.datasets.colorado().sel(time="1997").isel(station=slice(0, None, 4)).to_netcdf(given.stations)
    if not given.grid.exists():
        xstlmm.datasets.colorado_elevation().to_netcdf(given.grid)

    fits = xstlmm.open_stations(given.stations).stlmm.fit_many(
        [f"{name} ~ {TERMS}" for name in ("tmax", "tmin", "ppt")]
    )
    print(fits)
    fits.to_netcdf("fits.nc")
    fits.fill().to_netcdf("filled.nc")
    with xr.open_dataset(given.grid, chunks={"lat": 40}) as grid:
        fits.predict(grid).to_netcdf("maps.nc")


if __name__ == "__main__":
    main()
