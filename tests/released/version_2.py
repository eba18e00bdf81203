"""Saved fits of format version 2, with all that it adds. ``python -m tests.released.version_2`` wrote them."""

import warnings

import numpy as np

import xstlmm
from tests.networks import PARAMETERS, network
from tests.released.programs import DATA, results, write

FOLDER = DATA / "version_2"
PROGRAMS = {
    "drift_and_noise": ("z ~ height", {"drift": True, "noise": "error"}),
    "sequential": ("z ~ height", {"solver": "sequential", "varying": ["time"], "scale": "height"}),
    "tiled": ("z ~ height", {"solver": "tiled"}),
    "learned": ("z ~ height", {"learn": True}),
    "chosen": ("z ~ height", {"covariance": "auto"}),
    "bounded": ("wet ~ 1", {"transform": "boxcox", "bounds": (0, None)}),
    "robust": ("rain ~ 1", {"robust": True, "detection_limit": 0.7}),
    "zoned": ("z ~ height", {"fixed": PARAMETERS}),
    "many": (["z ~ height", "rain ~ 1"], {"noise": "error", "fixed": PARAMETERS}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xstlmm.StlmmWarning)
    FOLDER.mkdir(exist_ok=True)
    ds, pinned = network(10, 40), {}
    ds = ds.assign(error=0.2 + 0.1 * np.cos(ds.z), wet=(ds.rain - 0.9).clip(0))
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("Europe/Zurich"))
    for name, (formula, options) in PROGRAMS.items():
        accessor = (zoned if name == "zoned" else ds).stlmm
        fit = (accessor.fit_many if name == "many" else accessor.fit)(formula, **options)
        fit.to_netcdf(FOLDER / f"{name}.nc")
        pinned[name] = results(fit)
    write(FOLDER / "results.json", pinned)
