"""Rain as a censored field, robust fits and screening, on real networks."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import arguments, header, machine_rate, peak_memory, row
from scipy.spatial import KDTree
from unseen import Network, held_out

import xstlmm

RAIN: dict[str, Any] = {"covariance": "flexible", "transform": "boxcox", "bounds": (0, None)}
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


def gauges(data: Path, name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """A national network's gauges to fit, and the unseen ones. Values of 1,000 mm or more are errors."""
    network = Network(
        {"europe": "europe_july", "australia": "australia_2020"}[name], "prcp", europe=name == "europe"
    )
    known, unseen = (
        ds.where(ds.prcp < 1000).dropna("station", how="all") for ds in held_out(data, network, 3)
    )
    return known, unseen


def inverse_distance(known: xr.Dataset, unseen: xr.Dataset, values: np.ndarray) -> np.ndarray:
    """Each day's mean over the 16 nearest gauges, with weights of (km + 1)^-1.5."""
    here, there = (
        6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        for lon, lat in (np.radians([ds.lon, ds.lat]) for ds in (known, unseen))
    )
    result = np.empty(unseen.prcp.shape)
    for day, given in enumerate(known.prcp.notnull().values.T):
        km, nearest = KDTree(here[given]).query(there, 16)
        result[:, day] = np.average(values[given, day][nearest], 1, (km + 1) ** -1.5)
    return result


def national(name: str, data: Path) -> None:
    """Daily rain on tiles, at unseen gauges. A wet day has over 0.05 mm."""
    known, unseen = gauges(data, name)
    rate, start = machine_rate(), time.perf_counter()
    fit = known.stlmm.fit("prcp ~ 1", solver="tiled", **RAIN)
    cost = round(time.perf_counter() - start), peak_memory() / 1e9, round((rate + machine_rate()) / 2e9)
    print(fit)
    found = fit.predict(unseen.drop_vars("prcp"), exceed=0.05).squeeze("threshold").transpose("station", ...)
    rain, measured = known.prcp.values, unseen.prcp.values
    methods = {
        "xstlmm": (found.prcp.values, found.prcp_exceedance.values, *cost),
        "inverse distance": (*(inverse_distance(known, unseen, x) for x in (rain, rain > 0.05)), "", "", ""),
    }
    header(name, "RMSE", "MAE", "Brier", "seconds to fit", "driver's peak GB", "GFLOP/s")
    for method, (mean, chance, *more) in methods.items():
        errors, misses = (
            part[np.isfinite(measured)] for part in (mean - measured, chance - (measured > 0.05))
        )
        scores = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors))
        row(method, *(f"{score:.3f}" for score in scores), f"{np.mean(misses**2):.4f}", *more)


def tiles(data: Path) -> None:
    """The 400 gauges nearest to the Alps, tiled and whole, both with the tiled fit's parameters."""
    known, unseen = (
        ds.isel(station=np.argsort(np.hypot((ds.lon - 8) * 0.7, ds.lat - 46).values)[:count])
        for ds, count in zip(gauges(data, "europe"), (400, 40), strict=True)
    )
    tiled = known.stlmm.fit("prcp ~ 1", solver="tiled", **RAIN)
    whole = known.stlmm.fit("prcp ~ 1", fixed=tiled.parameters, **RAIN)
    found, expected = (fit.predict(unseen.drop_vars("prcp")) for fit in (tiled, whole))
    apart = abs(found.prcp - expected.prcp) / np.sqrt(expected.prcp_variance)
    header("tiled against whole, in standard errors: rms", "worst")
    row(float(np.sqrt((apart**2).mean())), float(apart.max()))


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


if __name__ == "__main__":
    jobs = {"catalonia": catalonia, "noaa-rain": noaa_rain, "gross-errors": gross_errors}
    jobs |= {name: partial(national, name) for name in ("europe", "australia")} | {"tiles": tiles}
    given = arguments(__doc__, list(jobs))
    for job in given.jobs:
        jobs[job](given.data)
