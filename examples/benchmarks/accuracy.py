"""How well ``covariance="auto"`` predicts held-out data on real networks, and whether its intervals hold."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import header, network, row

import xstlmm

SEASONS = "harmonics(time, 365.25, 2)"
Scores = dict[str, float]
Fitter = Callable[..., xstlmm.Fit]


def inside(found: xr.Dataset, truth: xr.DataArray) -> xr.DataArray:
    """1 where the truth lies in its interval, 0 where not, and NaN where it is unknown."""
    within = (found[f"{truth.name}_lower"] <= truth) & (truth <= found[f"{truth.name}_upper"])
    return within.where(truth.notnull())


def scores(found: xr.Dataset, truth: xr.DataArray) -> Scores:
    """The RMSE, and the coverage of the intervals."""
    errors = found[truth.name] - truth
    return {"RMSE": float(np.sqrt((errors**2).mean())), "coverage": float(inside(found, truth).mean())}


def long_gaps(data: Path, fit: Fitter) -> Scores:
    """NOAA's daily minima of 1992 and 1993. Every fourth station loses 180 days."""
    ds = xr.load_dataset(data / "noaa_daily.nc").sel(time=slice("1992", "1993"))
    ds = ds.isel(station=ds.tmin.count("time").values > 600)
    i, t = (xr.DataArray(np.arange(ds.sizes[dim]), dims=dim) for dim in ("station", "time"))
    held = (i % 4 == 1) & ((t - 37 * i) % t.size < 180)
    found = fit(ds.assign(tmin=ds.tmin.where(~held)), f"tmin ~ {SEASONS} + lat").fill(interval=0.95)
    truth = ds.tmin.where(held)
    hits, season = inside(found, truth), ds.time.dt.season
    return scores(found, truth) | {
        "in winter": float(hits.where(season == "DJF").mean()),
        "in summer": float(hits.where(season == "JJA").mean()),
        "at the worst station": float((hits.sum("time") / hits.count("time")).min()),
    }


def trends(data: Path, fit: Fitter) -> Scores:
    """Colorado's 120 fullest stations, 1958 to 1997. The even ones predict the trend of each odd one."""
    ds = xr.load_dataset(data / "colorado_monthly.nc").sel(time=slice("1958", "1997"))
    ds = ds.isel(station=np.sort(np.argsort(-ds.tmax.count("time").values, kind="stable")[:120]))
    model = fit(ds.isel(station=slice(0, None, 2)), f"tmax ~ {SEASONS} + elevation + time")
    truth = ds.tmax.isel(station=slice(1, None, 2))
    year = truth.time.dt.year.where(truth.notnull()).groupby("time.month")
    weights = (year - year.mean()).drop_vars("month").fillna(0)
    weights /= (weights**2).sum("time")
    target = ds.drop_vars("tmax").isel(station=slice(1, None, 2))

    def total(part: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        mean, size = model.aggregate(target, "time", weights=part), part.sum("time")
        return mean.tmax * size, mean.tmax_variance * size**2

    # A mean takes no negative weights, so the slope's variance comes from the parallelogram law.
    late, early, both = map(total, (weights.clip(min=0), -weights.clip(max=0), abs(weights)))
    spread = np.sqrt(2 * late[1] + 2 * early[1] - both[1])
    errors = ((late[0] - early[0] - (weights * truth).sum("time")) / spread).values
    return {
        "coverage": float(np.mean(np.abs(errors) < 1.96)),
        "errors in standard errors": float(np.sqrt(np.mean(np.square(errors)))),
    }


def beijing(data: Path, fit: Fitter) -> Scores:
    """Hourly PM2.5, scored on the withheld values of March, June, September and December."""
    ds = xr.load_dataset(data / "beijing_pm25.nc")
    found = fit(ds[["pm25"]], "pm25", transform="sqrt").fill(interval=0.95, quantiles=[0.5])
    truth = ds.pm25_truth.where(ds.pm25.isnull() & (ds.time.dt.month % 3 == 0)).rename("pm25")
    return {
        "MAE of the median": float(abs(found.pm25_quantile - truth).mean()),
        "MSE of the mean": float(((found.pm25 - truth) ** 2).mean()),
        "coverage": float(inside(found, truth).mean()),
    }


def oregon(data: Path, fit: Fitter) -> Scores:
    """The test set of Dumelle et al."""
    test = xr.load_dataset(data / "oregon_test.nc")
    return scores(fit(*network(data, "oregon")).predict(test.drop_vars("tmax"), interval=0.95), test.tmax)


def every_tenth(name: str) -> Callable[[Path, Fitter], Scores]:
    """The benchmark that holds out the stations at positions 5, 15, 25, ... (from 0)."""

    def run(data: Path, fit: Fitter) -> Scores:
        ds, formula = network(data, name)
        held = np.arange(ds.sizes["station"]) % 10 == 5
        model, test = fit(ds.isel(station=~held), formula), ds.isel(station=held)
        return scores(model.predict(test.drop_vars("tmax"), interval=0.95), test.tmax)

    return run


def germany(data: Path, fit: Fitter) -> Scores:
    """Daily PM10, leaving out each station."""
    ds, formula = network(data, "germany")
    return scores(fit(ds, formula).cross_validate(interval=0.95), ds.pm10)


BENCHMARKS = {
    "long-gaps": long_gaps,
    "trends": trends,
    "beijing": beijing,
    "oregon": oregon,
    "noaa-1993": every_tenth("noaa-1993"),
    "colorado-1996": every_tenth("colorado-1996"),
    "germany": germany,
}


def run(data: Path, name: str, options: dict[str, Any], *, verbose: bool) -> None:
    """One line of the table."""
    fits: list[tuple[xstlmm.Fit, float, float]] = []

    def fit(ds: xr.Dataset, formula: str, **own: Any) -> xstlmm.Fit:
        wall, cpu = time.perf_counter(), time.process_time()
        fits.append(
            (ds.stlmm.fit(formula, **own | options), time.perf_counter() - wall, time.process_time() - cpu)
        )
        if verbose:
            model = fits[-1][0]
            print(
                model,
                "" if model.selection is None else model.selection.to_dataframe().to_string(),
                sep="\n\n",
            )
        return fits[-1][0]

    found = BENCHMARKS[name](data, fit)
    model, wall, cpu = fits[0]
    tried = model.selection
    kept = "" if tried is None else "; ".join(tried.candidate.values[tried.kept.values])
    row(name, ", ".join(f"{score} {value:.4g}" for score, value in found.items()), wall, cpu, kept)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the station networks' NetCDF files")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS), dest="jobs")
    parser.add_argument(
        "--options", type=json.loads, default={"covariance": "auto"}, help="of the fit, as JSON"
    )
    parser.add_argument("--verbose", action="store_true", help="print each fit, and what it tried")
    given = parser.parse_args()
    header("benchmark", "scores", "seconds to fit", "CPU seconds", "kept")
    for job in given.jobs:
        run(given.data, job, given.options, verbose=given.verbose)
