"""Small programs whose saved fits and results are pinned in ``tests/data/<commit>``.

To pin a release, list its programs in `RELEASES`, check it out and run ``python -m tests.released.programs <commit>``.
"""

import argparse
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network

DATA = Path(__file__).parents[1] / "data"
FAMILIES = ["product_sum", "separable", "sum", "independent", "flexible", "gneiting", "cressie_huang"]
_FIRST = {
    **{family: ("z ~ height", {"covariance": family}) for family in FAMILIES},
    "numeric_time": ("z ~ height + time", {}),
    "noleap_time": ("z ~ harmonics(time, 7, 1)", {"time_correlation": "periodic"}),
    "log": ("rain ~ 1", {"transform": "log", "method": "ml"}),
    "varying": ("z ~ height", {"varying": ["height"]}),
    "spline": ("z ~ bs(height, df=4) + poly(time, 2)", {"space_correlation": "spherical"}),
    "arma": ("z ~ 1", {"covariance": "flexible", "time_correlation": "arma(1,1)", "anisotropy": True}),
    "wls": ("z ~ height", {"method": "wls"}),
    "many": (["z ~ height", "rain ~ 1"], {"by": "region", "fixed": PARAMETERS}),
}
_SECOND = {
    "censored": ("wet ~ 1", {"transform": "boxcox", "bounds": (0, None)}),
    "non_detects": ("rain ~ height", {"transform": "log", "detection_limit": 0.7, "scale": "height"}),
    "robust": ("spoiled ~ height", {"robust": True}),
    "tiled": ("z ~ height", {"solver": "tiled"}),
    "tiled_boxcox": ("rain ~ height", {"solver": "tiled", "transform": "boxcox", "scale": "height"}),
    "learned": ("z ~ height", {"learn": True}),
    "auto": ("z ~ height", {"covariance": "auto"}),
    "drift": ("z ~ height", {"drift": True}),
    "noise": ("z ~ height", {"noise": "error"}),
    "scale": ("z ~ height", {"scale": "height + time"}),
}
RELEASES = {"e27f59a": _FIRST, "588231f": _SECOND}


def run(release, name, ds):
    formula, options = RELEASES[release][name]
    if release != "e27f59a":
        ds = network(130, 5) if name.startswith("tiled") else network(12, 36)
        gross = (ds.station == "s03") & (ds.time == ds.time[2])
        ds = ds.assign(error=0.2 + 0.1 * np.cos(ds.z), wet=(ds.rain - 0.9).clip(0), spoiled=ds.z + 30 * gross)
    if name == "numeric_time":
        ds = ds.assign_coords(time=np.cumsum(1 + np.arange(12.0) % 3))
    if name == "noleap_time":
        ds = ds.assign_coords(time=xr.date_range("2001-02-25", periods=12, calendar="noleap"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xstlmm.ConvergenceWarning)
        return (ds.stlmm.fit_many if name == "many" else ds.stlmm.fit)(formula, **options)


def results(fit):
    """What a user reads off a fit, as flat lists of numbers."""
    target, filled = grid(2, 2), fit.fill().isel(time=slice(4), missing_dims="ignore")
    target = target.assign(height=target.height.clip(700, 1300))
    times = filled.time.values[[1, 3]] if "time" in filled.dims else None
    found = {
        "predict": fit.predict(target, time=times, interval=0.9),
        "fill": filled,
        "parameters": fit.parameters,
        "coefficients": fit.coefficients[["estimate", "std_error"]],
    }
    if isinstance(fit, xstlmm.Fit):
        found |= {
            "validate": fit.cross_validate()[["rmse", "crps"]],
            "aggregate": fit.aggregate(target, "space", time=times),
            "draws": xr.merge([fit.simulate(target, draws=1, seed=0, time=times)]),
            "likelihood": xr.Dataset({"objective": fit.objective, "aic": fit.aic}),
        }
    return {
        f"{call}.{name}": [float(f"{value:.11g}") for value in array.values.ravel()]
        for call, part in found.items()
        for name, array in part.items()
    }


def _arguments(member):
    return [
        [name, parameter.kind.name, "" if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(member).parameters.items()
    ]


def interface():
    """The arguments of every public call, and the flags of every command."""
    from xstlmm.cli.arguments import parser

    ds = network()
    owners = {
        "xstlmm": xstlmm,
        "datasets": xstlmm.datasets,
        "stlmm": xstlmm.StlmmAccessor,
        "stlmm.plot": type(ds.stlmm.plot),
        "Fit": xstlmm.Fit,
        "Fit.plot": type(ds.stlmm.fit("z", fixed=PARAMETERS).plot),
        "Fits": xstlmm.Fits,
    }
    calls = {}
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", None) or vars(owner):
            if name == "__call__" or not name.startswith("_"):
                member = getattr(owner, name)
                calls[f"{label}.{name}"] = _arguments(member) if inspect.isfunction(member) else []
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    flags = {
        name: sorted(flag for action in command._actions for flag in action.option_strings)
        for name, command in commands.items()
    }
    return {"calls": calls, "flags": flags}


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder, pinned = DATA / sys.argv[1], {}
    folder.mkdir(exist_ok=True)
    for name in RELEASES[sys.argv[1]]:
        fit = run(sys.argv[1], name, network())
        fit.to_netcdf(folder / f"{name}.nc")
        pinned[name] = results(fit)
    write(folder / "results.json", pinned)
    for kind, entries in interface().items():
        write(folder / f"{kind}.json", entries)
