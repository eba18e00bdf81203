"""A small seeded network, for tests of the whole product."""

import numpy as np
import xarray as xr

import xstlmm  # noqa: F401

PARAMETERS = {
    "space_variance": 2.0,
    "space_nugget": 0.5,
    "time_variance": 1.0,
    "time_nugget": 0.3,
    "interaction_variance": 3.0,
    "nugget": 0.4,
    "space_range": 150.0,
    "time_range": 6.0,
}


def network(stations=14, times=12, missing=0.15, seed=0, start="2020-01-25"):
    """``z`` and the positive ``rain`` on (station, time), at lon/lat stations in two regions."""
    rng = np.random.default_rng(seed)
    lon = rng.permutation(np.linspace(8, 11, stations))
    ds = xr.Dataset(
        coords={
            "station": [f"s{index:02}" for index in range(stations)],
            "time": xr.date_range(start, periods=times),
            "lon": ("station", lon),
            "lat": ("station", rng.uniform(46, 48, stations)),
            "height": ("station", rng.uniform(200, 2000, stations), {"units": "m"}),
            "region": ("station", np.where(lon < 9.5, "west", "east")),
        }
    )
    first, second = (
        ds.stlmm.simulate(PARAMETERS, seed=rng, draws=2).transpose("draw", "station", "time").values
    )
    seen = rng.random(first.shape) >= missing
    ds["z"] = (
        ("station", "time"),
        np.where(seen, 20 + first - ds.height.values[:, None] / 200, np.nan),
        {"units": "degC"},
    )
    ds["rain"] = (("station", "time"), np.where(seen, np.exp(second / 4), np.nan), {"units": "mm"})
    return ds


def grid(rows=5, columns=9):
    """A lon/lat grid over it with a ``height``, which is NaN in one cell."""
    lon, lat = np.linspace(8, 11, columns) + 0.01, np.linspace(46, 48, rows)
    height = 1000 + 500 * np.sin(3 * lon) * np.cos(2 * lat[:, None])
    height[0, 0] = np.nan
    return xr.Dataset({"height": (("lat", "lon"), height, {"units": "m"})}, {"lat": lat, "lon": lon})


def same(actual, expected, tolerance=1e-9):
    """Two results hold the same variables, on the same dimensions, with the same numbers."""
    assert list(actual.data_vars) == list(expected.data_vars)
    for name in expected.data_vars:
        assert actual[name].dims == expected[name].dims
        np.testing.assert_allclose(actual[name], expected[name], rtol=tolerance, atol=tolerance)
