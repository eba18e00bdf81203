"""Fits at fixed parameters that the oracle can follow."""

import numpy as np

from tests.networks import PARAMETERS, network

SOLVERS = ["spectral", "sequential", "markov", "dense"]
GENERAL = PARAMETERS | {
    "interaction_nugget": 0.6,
    "transient_variance": 0.8,
    "station_range": 60.0,
    "transient_range": 300.0,
    "time_effect_range": 20.0,
    "height_slope_variance": 2e-6,
    "height_slope_nugget": 1e-6,
}
MODELS = {
    "product_sum": {"fixed": PARAMETERS},
    "general": {"fixed": GENERAL, "covariance": "flexible", "varying": ["height"]},
}


def awkward():
    """With two stations at one position, an empty station, an empty time and uneven steps."""
    ds = network(10, 11, 0.25).isel(time=[0, 1, 2, 4, 5, 6, 9, 10])
    ds = ds.assign_coords(
        {name: ds[name].where(ds.station != "s01", ds[name][0].item()) for name in ("lon", "lat")}
    )
    ds["z"] = ds.z.where((ds.station != "s04") & (ds.time != np.datetime64("2020-01-27")))
    return ds
