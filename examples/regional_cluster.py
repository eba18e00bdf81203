"""Regional fits on a dask cluster: Colorado's west, mountains and plains, mapped as one grid."""

import argparse

import numpy as np
from distributed import Client

import xstlmm


def main() -> None:
    """Write regional_maps.nc."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scheduler", help="a running cluster's address; by default two local workers are started"
    )
    address = parser.parse_args().scheduler
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}

    stations = xstlmm.datasets.colorado().sel(time="1997")
    names = np.array(["west", "mountains", "plains"])[np.digitize(stations.lon, [-107, -104.8])]
    stations = stations.assign_coords(region=("station", names))
    with Client(address) if address else Client(**local):
        fits = stations.stlmm.fit_many(
            "tmax ~ elevation + harmonics(time, 365.25, 1)", by="region", buffer=40
        )
        # The grid has no labels, so each cell takes the region of its nearest station.
        maps = fits.predict(xstlmm.datasets.colorado_elevation(), chunks={"lon": 70}).compute()
    print(fits.coefficients.estimate.sel(term="elevation").to_series())
    maps.to_netcdf("regional_maps.nc")


if __name__ == "__main__":
    main()
