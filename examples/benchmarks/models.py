"""How well the models predict held-out data, and what they cost."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import arguments, header, network, row, timed

FLEXIBLE = {"covariance": "flexible"}
MATERN = {"space_correlation": "matern"}
CANDIDATES: list[dict[str, Any]] = [
    {},
    FLEXIBLE,
    MATERN,
    FLEXIBLE | MATERN,
    FLEXIBLE | MATERN | {"anisotropy": True},
]


def table(
    title: str, train: xr.Dataset, test: xr.Dataset | None, models: list[tuple[str, dict[str, Any]]]
) -> None:
    """Score each model on the test data, or without any by leaving out each station."""
    print(f"\n{title}")
    header("terms", "options", "AIC", "RMSE", "coverage", "seconds")
    for formula, options in models:
        seconds, fit = timed(lambda f=formula, o=options: train.stlmm.fit(f, **o), enough=2)
        name = fit.response
        found = fit.cross_validate(interval=0.95) if test is None else fit.predict(test, interval=0.95)
        truth = (train if test is None else test)[name]
        inside = ((found[f"{name}_lower"] <= truth) & (truth <= found[f"{name}_upper"])).where(
            truth.notnull()
        )
        rmse = float(np.sqrt(((found[name] - truth) ** 2).mean()))
        shown = ", ".join(f"{key}={value!r}" for key, value in options.items()) or "defaults"
        row(
            formula.split("~")[1].strip(),
            shown + " (not converged)" * (not fit.converged),
            f"{fit.aic:.1f}",
            f"{rmse:.3f}",
            f"{float(inside.mean()):.3f}",
            seconds,
        )


def every_tenth(ds: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Training and test stations; those at positions 5, 15, 25, ... (from 0) are held out."""
    held = np.arange(ds.sizes["station"]) % 10 == 5
    return ds.isel(station=~held), ds.isel(station=held)


def run(data: Path, name: str) -> None:
    """One data set's table."""
    ds, formula = network(data, name)
    models = [(formula, options) for options in CANDIDATES]
    if name == "oregon":
        table("Oregon, the paper's test data", ds, xr.load_dataset(data / "oregon_test.nc"), models[:2])
    elif name == "germany":
        better = [("pm10 ~ altitude", options | {"transform": "sqrt"}) for options in CANDIDATES[:2]]
        table("Germany, leaving out each station", ds, None, models + better)
    elif name == "noaa-1993":
        sloped = [(formula, options | {"varying": ["lat", "lon"]}) for options in CANDIDATES[-1:]]
        table("NOAA 1993, every tenth station held out", *every_tenth(ds), models + sloped)
    else:
        sloped = [(formula, options | {"varying": ["elevation"]}) for options in CANDIDATES[:2]]
        table("Colorado 1996-1997, every tenth station held out", *every_tenth(ds), models[:2] + sloped)


if __name__ == "__main__":
    given = arguments(__doc__, ["oregon", "germany", "noaa-1993", "colorado-1996"])
    for job in given.jobs:
        run(given.data, job)
