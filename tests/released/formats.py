"""Saved fits with all that each format version adds. ``python -m tests.released.formats`` writes the newest."""

import warnings

import numpy as np

import xstlmm
from tests.networks import PARAMETERS, network
from tests.released.programs import DATA, results, write
from xstlmm.model.saving.storage import FORMAT_VERSION

_SECOND = {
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
_TRUSTED = {"learned_matrix_weight": 0.4, "learned_transition_weight": 0.5}
_THIRD = {
    "learned": ("z ~ height", {"learn": True}),
    "transported": ("z ~ height", {"learn": True, "fixed": _TRUSTED}),
}
_FOURTH = {
    "joint": (["z ~ height", "rain ~ 1"], {"transform": {"rain": "boxcox"}}),
    "uncertain": ("z ~ height", {"parameter_uncertainty": True}),
    "spatial": ("z ~ height", {}),
    "local": ("z ~ height", {"local_variance": True}),
    "height": ("z ~ height", {"distance_covariates": "height"}),
}
VERSIONS = {2: _SECOND, 3: _THIRD, 4: _FOURTH}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xstlmm.StlmmWarning)
    folder = DATA / f"version_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    ds, pinned = network(10, 40), {}
    ds = ds.assign(error=0.2 + 0.1 * np.cos(ds.z), wet=(ds.rain - 0.9).clip(0))
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("Europe/Zurich"))
    for name, (formula, options) in VERSIONS[FORMAT_VERSION].items():
        accessor = {"zoned": zoned, "spatial": ds.mean("time")}.get(name, ds).stlmm
        fit = (accessor.fit_many if name == "many" else accessor.fit)(formula, **options)
        fit.to_netcdf(folder / f"{name}.nc")
        pinned[name] = results(fit)
    write(folder / "results.json", pinned)
