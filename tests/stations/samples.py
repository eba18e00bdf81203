"""Small networks for the tests of this layer."""

import numpy as np
import pytest
import xarray as xr

from xstlmm.stations.layout import Stated
from xstlmm.stations.panel import Panel

GRID = ("station", "time")


def stations(n_stations=8, n_times=12):
    """Daily `v` with two gaps, and covariates on station, on time and on both."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n_stations, n_times))
    values[0, 1] = values[3, 4] = np.nan
    return xr.Dataset(
        {
            "v": (GRID, values, {"units": "degC"}),
            "rain": (GRID, rng.uniform(1, 5, values.shape)),
            "height": ("station", rng.uniform(100, 900, n_stations), {"units": "m"}),
            "cover": ("station", np.resize(["crop", "town", "wood"], n_stations)),
            "index": ("time", rng.normal(size=n_times)),
        },
        coords={
            "station": [f"s{number}" for number in range(n_stations)],
            "time": xr.date_range("2020-01-25", periods=n_times),
            "lon": ("station", rng.uniform(8, 10, n_stations)),
            "lat": ("station", rng.uniform(49, 51, n_stations)),
        },
    )


def grid():
    """A lon/lat grid of `height` over `stations`."""
    return xr.Dataset(
        {"height": (("lat", "lon"), 100.0 + np.arange(20).reshape(4, 5))},
        coords={"lat": [51.0, 50.5, 50.0, 49.5], "lon": [8.0, 8.5, 9.0, 9.5, 10.0]},
    )


def panel(formula="v", ds=None, stated=None, **options):
    return Panel.of(stations() if ds is None else ds, formula, Stated.of(**stated or {}), **options)


def refuse_compute(*args, **kwargs):
    """A dask scheduler for code that must stay lazy."""
    pytest.fail("something lazy was computed")
