"""Real national networks: ``covariance="auto"`` on tiles, beside a thin-plate spline, at stations that were held out.

A tenth of the quarter-degree cells is held out, so that stations at one position stay together. Each fit runs in a
fresh process, on one core.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from common import apart, header, peak_memory, row
from scipy.interpolate import RBFInterpolator
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import xstlmm  # noqa: F401

BANDS = 6
SPLINES = [(0.1, 1e3), (0.2, 3e3), (0.2, 1e4), (0.4, 1e4), (0.4, 5e4)]
"""The km that a metre of height counts for, and the smoothing."""


class Network(NamedTuple):
    """A file, its variable, any further terms of the formula, and whether to cut it to Europe."""

    file: str
    variable: str
    terms: str = ""
    europe: bool = False


SEASONS = " + harmonics(time, 365.25, 2)"
NETWORKS = {
    "us": Network("us_july", "tmax"),
    "europe": Network("europe_july", "tmax", europe=True),
    "australia": Network("australia_2020", "tmin", SEASONS),
    "ecad": Network("ecad_2019", "tmean", SEASONS, europe=True),
}


def held_out(data: Path, network: Network, fold: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The stations to fit, and the unseen ones."""
    ds = xr.load_dataset(data / f"{network.file}.nc")[[network.variable]].transpose("station", "time")
    usable = ds[network.variable].notnull().any("time") & ds.elevation.notnull()
    if network.europe:
        usable &= (abs(ds.lon - 12) < 23) & (abs(ds.lat - 53.5) < 18.5)
    unseen = (ds.lon // 0.25 + 3 * (ds.lat // 0.25)) % 10 == fold
    return ds.isel(station=(usable & ~unseen).values), ds.isel(station=(usable & unseen).values)


def rmse(errors: np.ndarray) -> float:
    """Of those that are known."""
    return float(np.sqrt(np.nanmean(errors**2)))


def kriging(data: Path, network: Network, fold: int, verbose: bool) -> list[Any]:
    """The cells of the table that describe our fit."""
    known, unseen = held_out(data, network, fold)
    name, start = network.variable, time.process_time()
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        fit = known.stlmm.fit(f"{name} ~ elevation + lat{network.terms}", covariance="auto", solver="tiled")
        seconds = time.process_time() - start
        found = fit.predict(unseen.drop_vars(name)).transpose("station", "time")
    if verbose:
        print(fit, fit.selection.to_dataframe().to_string(), sep="\n\n", flush=True)
    errors, deviations = (found[name] - unseen[name]).values, np.sqrt(found[f"{name}_variance"].values)
    z = errors / deviations
    crps = errors * (2 * ndtr(z) - 1) + deviations * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    inside = np.where(np.isnan(z), np.nan, abs(z) < 1.96)[np.argsort(unseen.lon.values, kind="stable")]
    band = np.arange(len(inside)) * BANDS // len(inside)
    coverages = [np.nanmean(inside[band == number]) for number in range(BANDS)]
    return [
        int(known[name].count()),
        round(seconds),
        peak_memory() / 1e9,
        f"{1000 * float(fit.coefficients.estimate[1]):.1f} ± {1000 * float(fit.coefficients.std_error[1]):.1f}",
        f"{np.nanmean(crps):.3f}",
        f"{min(coverages):.3f} to {max(coverages):.3f}",
        f"{rmse(errors):.3f}",
    ]


def spline(known: xr.Dataset, unseen: xr.Dataset, name: str, stretch: float, smoothing: float) -> float:
    """The RMSE of a thin-plate spline in position and height, for each day, on the 50 nearest stations."""
    here, there = (
        np.column_stack(
            [
                111 * np.cos(np.radians(ds.lat)) * (ds.lon - float(known.lon.mean())),
                111 * ds.lat,
                stretch * ds.elevation,
            ]
        )
        for ds in (known, unseen)
    )
    errors = -unseen[name].values
    for day, values in enumerate(known[name].values.T):
        given = np.isfinite(values)
        errors[:, day] += RBFInterpolator(here[given], values[given], 50, smoothing)(there)
    return rmse(errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the station networks' NetCDF files")
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=list(NETWORKS), dest="jobs")
    parser.add_argument("--fold", type=int, choices=range(10), default=3, help="which tenth to hold out")
    parser.add_argument("--variable", help="another variable of the files, such as tmin")
    parser.add_argument("--no-spline", action="store_true", help="leave out the spline")
    parser.add_argument("--verbose", action="store_true", help="print each fit, and what it tried")
    given = parser.parse_args()
    scores = "°C per km", "CRPS", "coverage by band", "RMSE", "best spline's"
    header("network", "values", "CPU seconds to fit", "peak GB", *scores)
    for job in given.jobs:
        network = NETWORKS[job]._replace(variable=given.variable or NETWORKS[job].variable)
        ours = apart(kriging, given.data, network, given.fold, given.verbose)
        parts = *held_out(given.data, network, given.fold), network.variable
        row(job, *ours, "" if given.no_spline else f"{min(spline(*parts, *each) for each in SPLINES):.3f}")
