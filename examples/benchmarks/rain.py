"""Rain as a censored field, robust fits and screening, on real networks."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import arguments, header, row

import xstlmm

RAIN: dict[str, Any] = {"covariance": "flexible", "transform": "boxcox", "bounds": (0, None)}
SEASONAL = "harmonics(time, 365.25, 2) + lat"
WET = 0.005  # inches


def fitted(ds: xr.Dataset, formula: str, **options: Any) -> tuple[xstlmm.Fit, str]:
    """A fit, and its seconds on the clock and on the processors."""
    clock, processor = time.perf_counter(), time.process_time()
    fit = ds.stlmm.fit(formula, **options)
    seconds = f"{time.perf_counter() - clock:.0f} ({time.process_time() - processor:.0f} CPU)"
    return fit, seconds + ", not converged" * (not fit.converged)


def noaa(data: Path, name: str, period: slice) -> xr.Dataset:
    """The stations that measured a variable in a period."""
    ds = xr.load_dataset(data / "noaa_daily.nc")[[name]].sel(time=period)
    return ds.isel(station=ds[name].notnull().any("time").values)


def split(ds: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Training and test stations; those at positions 2, 7, 12, ... (from 0) are held out."""
    held = np.arange(ds.sizes["station"]) % 5 == 2
    return ds.isel(station=~held), ds.isel(station=held)


def rmse(predicted: xr.DataArray, truth: xr.DataArray) -> float:
    """Over the cells that were measured."""
    return float(np.sqrt(((predicted - truth) ** 2).mean()))


def catalonia(data: Path) -> None:
    """Three years of daily rain, left out by the folds of Sekulić et al. (2020)."""
    ds = xr.load_dataset(data / "catalonia_rain.nc")
    fit, seconds = fitted(ds, "prcp ~ 1", **RAIN)
    found = fit.cross_validate("fold", interval=0.95)
    inside = (found.prcp_lower <= ds.prcp) & (ds.prcp <= found.prcp_upper)
    scores = *(found[name] for name in ("rmse", "mae", "crps")), inside.where(found.prcp >= 10).mean()
    header("Catalonia", "RMSE", "MAE", "CRPS", "coverage from 10 mm", "power", "seconds")
    row(
        "censored", *(f"{float(score):.3f}" for score in scores), float(fit.parameters.boxcox_lambda), seconds
    )


def noaa_rain(data: Path) -> None:
    """Daily rain of 1993 at held-out stations."""
    train, test = split(noaa(data, "precip", slice("1993", "1993")))
    wet = (test.precip > WET).where(test.precip.notnull())
    header("NOAA rain", "RMSE", "Brier", f"wet days (measured {float(wet.mean()):.3f})", "total", "seconds")
    for name, options in {"untransformed": {"covariance": "flexible"}, "censored": RAIN}.items():
        fit, seconds = fitted(train, "precip ~ 1", **options)
        found = fit.predict(test.drop_vars("precip"), exceed=WET).squeeze("threshold").where(wet.notnull())
        brier, share = (
            float(((found.precip_exceedance - wet) ** 2).mean()),
            float(found.precip_exceedance.mean()),
        )
        total = f"{float(found.precip.sum() / test.precip.sum()) - 1:+.1%}"
        row(name, f"{rmse(found.precip, test.precip):.4f}", brier, share, total, seconds)


def gross_errors(data: Path) -> None:
    """Half a year of tmax, with 1% of the training values off by 25 to 200 °F."""
    clean, test = split(noaa(data, "tmax", slice("1993-01", "1993-06")))
    rng, shape = np.random.default_rng(0), clean.tmax.shape
    bad = clean.tmax.notnull() & (rng.random(shape) < 0.01)
    spoilt = clean.assign(tmax=clean.tmax + bad * rng.choice([-1, 1], shape) * rng.uniform(25, 200, shape))
    header("NOAA tmax", "robust", "RMSE", "coverage", "bad values flagged", "others flagged", "seconds")
    for ds, robust in ((clean, False), (spoilt, False), (spoilt, True), (clean, True)):
        fit, seconds = fitted(
            ds, "tmax ~ harmonics(time, 365.25, 1) + lat", covariance="flexible", robust=robust
        )
        found, flags = fit.predict(test.drop_vars("tmax"), interval=0.95), fit.screen().outlier
        inside = ((found.tmax_lower <= test.tmax) & (test.tmax <= found.tmax_upper)).where(
            test.tmax.notnull()
        )
        caught = f"{float(flags.where(bad).mean()):.1%}" if ds is spoilt else ""
        others = f"{float(flags.where(~bad & clean.tmax.notnull()).mean()):.2%}"
        error = f"{rmse(found.tmax, test.tmax):.3f}"
        row(
            "spoilt" if ds is spoilt else "clean",
            str(robust),
            error,
            float(inside.mean()),
            caught,
            others,
            seconds,
        )


def steps(data: Path) -> None:
    """Each year of tmin, with five random stations stepping by 3 °F between days 60 and 305."""
    header("NOAA tmin", "dated within 20 days", "mean size", "other stations flagged")
    for year in range(1990, 1994):
        ds, rng = noaa(data, "tmin", slice(str(year), str(year))), np.random.default_rng(year)
        moved = rng.choice(np.flatnonzero(ds.tmin.count("time") > 300), 5, replace=False)
        when, sign = ds.time.values[rng.integers(60, 305, 5)], rng.choice([-1, 1], 5)
        for station, start, size in zip(moved, when, 3 * sign, strict=True):
            ds.tmin[{"station": station}] += size * (ds.time >= start)
        found = ds.stlmm.fit(f"tmin ~ {SEASONAL}", covariance="flexible").screen()
        dated = np.abs(found.shift_time.values[moved] - when) <= np.timedelta64(20, "D")
        size = float(np.mean((found.shift_size.values[moved] * sign)[dated]))
        row(
            str(year),
            f"{dated.sum()} of 5",
            size,
            f"{np.delete(found.shift_time.notnull().values, moved).mean():.1%}",
        )


if __name__ == "__main__":
    jobs = {"catalonia": catalonia, "noaa-rain": noaa_rain, "gross-errors": gross_errors, "steps": steps}
    given = arguments(__doc__, list(jobs))
    for job in given.jobs:
        jobs[job](given.data)
