"""Whole calls with default options, each in a fresh process: seconds and peak memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from common import (
    NETWORKS,
    apart,
    arguments,
    header,
    machine_rate,
    network,
    peak_memory,
    row,
    simulated,
    timed,
)

FITS = [*NETWORKS, "simulated"]
OTHERS = {
    "maps": "colorado-1990",
    "fill": "colorado-1990",
    "validate": "germany",
    "validate-folds": "germany",
    "validate-folds-noaa": "noaa",
    "variogram-germany": "germany",
    "variogram-noaa": "noaa",
}


def fit(data: Path, name: str) -> tuple[object, ...]:
    """Product-sum REML, run to convergence."""
    ds, formula = network(data, name)
    simulated(5, 5, 0.1).stlmm.fit("z ~ 1")  # The first fit of a process imports its libraries.
    seconds, found = timed(lambda: ds.stlmm.fit(formula))
    return (
        found.n_obs,
        found.solver,
        found.n_evaluations,
        found.converged,
        f"{found.objective:.3f}",
        seconds,
        peak_memory() / 1e9,
    )


def other(data: Path, name: str) -> tuple[object, ...]:
    """What follows a fit. The peak memory includes the fit's."""
    ds, formula = network(data, OTHERS[name])
    if name.startswith("variogram"):
        seconds, result = timed(lambda: ds.stlmm.variogram(formula))
        return f"{int(result.pairs.sum()):,} pairs", seconds, peak_memory() / 1e9
    found, grid = ds.stlmm.fit(formula), xr.load_dataset(data / "colorado_elevation.nc")
    folds = xr.DataArray(np.arange(ds.sizes["station"]) % 5, dims="station")
    job = {
        "maps": lambda: found.predict(grid),
        "fill": found.fill,
        "validate": found.cross_validate,
        "validate-folds": lambda: found.cross_validate(folds),
    }[name.removesuffix("-noaa")]
    seconds, result = timed(job)
    return f"{int(result[found.response].count()):,} cells", seconds, peak_memory() / 1e9


def rated(job: Callable[..., tuple[object, ...]], data: Path, name: str) -> tuple[object, ...]:
    """A job's row, and the machine's rate in GFLOP/s: the mean of just before and just after."""
    before, cells, after = machine_rate(), apart(job, data, name), machine_rate()
    return name, *cells, round((before + after) / 2e9)


if __name__ == "__main__":
    given = arguments(__doc__, [*FITS, *OTHERS])
    header(
        "fit",
        "values",
        "solver",
        "evaluations",
        "converged",
        "-2 log likelihood",
        "seconds",
        "peak GB",
        "rate",
    )
    for job in filter(given.jobs.__contains__, FITS):
        row(*rated(fit, given.data, job))
    header("job", "size", "seconds", "peak GB", "rate")
    for job in filter(given.jobs.__contains__, OTHERS):
        row(*rated(other, given.data, job))
