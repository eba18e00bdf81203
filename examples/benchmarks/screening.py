"""Steps and gross errors: planted in simulated networks over a grid of sizes and time ranges, and in real records."""

import itertools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import arguments, header, row
from scipy.spatial.distance import cdist

import xstlmm

TRUTH = {
    "space_variance": 2.0,
    "space_nugget": 0.5,
    "time_variance": 2.0,
    "time_nugget": 0.5,
    "interaction_variance": 2.0,
    "nugget": 0.5,
    "space_range": 300.0,
}
SIDE = 24  # Values between planted steps, and from either end.
NEAR = 12  # A step is found if one of its sign is dated within so many values.


def simulated(stations: int, times: int, time_range: float, rng: np.random.Generator) -> xr.Dataset:
    """A product-sum draw ``z`` in a 500 km square with a twentieth missing, and each station's ``error``: the
    standard error of its difference from its neighbours at one time."""
    xy = rng.uniform(0, 500, (stations, 2))
    coords = {name: ("station", axis, {"units": "km"}) for name, axis in zip("xy", xy.T, strict=True)}
    ds = xr.Dataset(
        coords={"station": np.arange(stations), "time": xr.date_range("2020", periods=times), **coords}
    )
    z = ds.stlmm.simulate(TRUTH | {"time_range": time_range}, seed=rng).transpose("station", "time")
    at_one_time = 2.5 + 2 * np.exp(-3 * cdist(xy, xy) / TRUTH["space_range"]) + 0.5 * np.eye(stations)
    error = np.linalg.inv(at_one_time).diagonal() ** -0.5
    return ds.assign(z=z.where(rng.random(z.shape) > 0.05), error=("station", error))


def with_steps(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """With one to three steps of three errors, either way, at a fifth of the stations. ``step`` holds them."""
    step, seen = np.zeros(ds.z.shape), ds.z.notnull().values
    able = np.flatnonzero(seen.sum(axis=1) >= 2 * SIDE)
    for number, station in enumerate(rng.choice(able, len(seen) // 5, replace=False)):
        times = np.flatnonzero(seen[station])
        count = min(1 + number % 3, len(times) // SIDE - 1)
        slack = np.sort(rng.integers(0, len(times) - (count + 1) * SIDE + 1, count))
        step[station, times[slack + SIDE * np.arange(1, count + 1)]] = rng.choice([-3, 3], count)
    step *= ds.error.values[:, None]
    return ds.assign(z=ds.z + step.cumsum(axis=1), step=(ds.z.dims, step))


def step_counts(ds: xr.Dataset, flags: xr.Dataset) -> np.ndarray:
    """The planted steps that are found, all planted steps, the other stations with a step, and all other stations."""
    planted, found = ds.step.values, flags.step_size.transpose(*ds.step.dims).values
    hits = [
        (found[station, at - NEAR : at + NEAR + 1] * planted[station, at] > 0).any()
        for station, at in np.argwhere(planted)
    ]
    others = ~planted.any(axis=1)
    return np.array([sum(hits), len(hits), found[others].any(axis=1).sum(), others.sum()])


def share(part: int, whole: int) -> str:
    """As a percentage of so many."""
    return f"{part / whole:.1%} of {whole:,}"


def steps(data: Path) -> None:
    """Each network is fitted and screened twice: as it is drawn, and with steps."""
    header(
        "stations × times", "time range", "sound stations with a step", "steps found", "others with a step"
    )
    for (stations, times), time_range in itertools.product([(10, 60), (30, 200), (15, 400)], [1, 6, 30, 90]):
        sound, counts = [], np.zeros(4, int)
        for seed in range(120 // stations):
            rng = np.random.default_rng([seed, stations, time_range])
            ds = simulated(stations, times, time_range, rng)
            sound += list(ds.stlmm.fit("z").screen().shift_size.notnull().values)
            ds = with_steps(ds, rng)
            counts += step_counts(ds, ds.stlmm.fit("z").screen())
        row(
            f"{stations} × {times}",
            time_range,
            share(sum(sound), len(sound)),
            share(*counts[:2]),
            share(*counts[2:]),
        )


def robust_scores(train: xr.Dataset, test: xr.Dataset, rate: float, seed: Any, **options: Any) -> list[float]:
    """With that share of readings 8 to 30 errors too high: the robust map's RMSE over that of a plain fit to the clean
    data, the shares of the bad and of the other readings that are flagged, and the robust fit's CPU seconds."""
    rng = np.random.default_rng(seed)
    bad = train.z.notnull() & (rng.random(train.z.shape) < rate)
    spoilt = train.assign(z=train.z + bad * train.error * rng.uniform(8, 30, bad.shape))
    clean, start = train.stlmm.fit(**options), time.process_time()
    robust = spoilt.stlmm.fit(robust=True, **options)
    seconds, flags = time.process_time() - start, robust.screen().outlier.where(train.z.notnull())
    errors = [np.sqrt(((fit.predict(test.drop_vars("z")).z - test.z) ** 2).mean()) for fit in (robust, clean)]
    return [*map(float, (errors[0] / errors[1], flags.where(bad).mean(), flags.where(~bad).mean())), seconds]


def gross_errors(data: Path) -> None:
    """The map is scored at 20 further stations."""
    header(
        "stations × times", "time range", "bad", "RMSE ratio", "bad flagged", "others flagged", "CPU seconds"
    )
    grid = itertools.product([(8, 60), (20, 25), (50, 40)], [2, 30], [0.03, 0.15])
    for number, ((stations, times), time_range, rate) in enumerate(grid):
        scores = []
        for seed in range(2):
            ds = simulated(stations + 20, times, time_range, np.random.default_rng([seed, number]))
            train, test = ds.isel(station=slice(stations)), ds.isel(station=slice(stations, None))
            scores.append(robust_scores(train, test, rate, seed, formula="z"))
        ratio, caught, others, seconds = np.mean(scores, axis=0)
        row(
            f"{stations} × {times}",
            time_range,
            f"{rate:.0%}",
            ratio,
            f"{caught:.1%}",
            f"{others:.2%}",
            seconds,
        )


def records(data: Path) -> Iterator[tuple[str, xr.Dataset, str]]:
    """Cuts of 50 neighbouring stations, each with its formula. A station's ``error`` is the standard deviation of
    its difference from the five stations that follow it most closely."""
    cuts = {
        "NOAA 1993": ("noaa_daily", "tmax", "1993", "1993", (-90, 39), "lat"),
        "Colorado 1983-97": ("colorado_monthly", "tmax", "1983", "1997", (-105, 39), "elevation"),
        "ECA&D 2019": ("ecad_2019", "tmean", "2019", "2019", (10, 51), "elevation"),
    }
    for name, (file, response, first, last, (lon, lat), covariate) in cuts.items():
        ds = xr.open_dataset(data / f"{file}.nc").sel(time=slice(first, last)).rename({response: "z"})
        ds = ds.isel(station=(ds.z.notnull().mean("time") > 0.9).values)
        ds = ds.isel(station=np.argsort(np.hypot(0.7 * (ds.lon - lon), ds.lat - lat).values)[:50]).load()
        ds["z"] = ds.z.transpose("station", "time").astype(float)
        table, errors = ds.z.to_pandas().T, []
        for station in table:
            nearest = table.drop(columns=station).sub(table[station], axis=0).std().nsmallest(5).index
            errors.append((table[station] - (table[nearest] - table[nearest].mean()).mean(axis=1)).std())
        yield name, ds.assign(error=("station", errors)), f"z ~ {covariate} + harmonics(time, 365.25, 2)"


def real_steps(data: Path) -> None:
    """Real records have steps of their own, so a step in an untouched record need not be false."""
    header("record", "stuck values", "untouched stations with a step", "steps found", "others with a step")
    for name, ds, formula in records(data):
        flags, counts = ds.stlmm.fit(formula).screen(), np.zeros(4, int)
        for seed in range(2):
            spoilt = with_steps(ds, np.random.default_rng(seed))
            counts += step_counts(spoilt, spoilt.stlmm.fit(formula).screen())
        untouched = share(int(flags.shift_size.count()), ds.sizes["station"])
        row(name, int(flags.stuck.sum()), untouched, share(*counts[:2]), share(*counts[2:]))


def real_errors(data: Path) -> None:
    """The first 90 times, with every fifth station held out."""
    header("record", "bad", "RMSE ratio", "bad flagged", "others flagged", "CPU seconds")
    for (name, ds, formula), rate in itertools.product(records(data), [0.03, 0.15]):
        ds, held = ds.isel(time=slice(90)), np.arange(ds.sizes["station"]) % 5 == 2
        formula = formula.replace("2)", "1)")
        ratio, caught, others, seconds = robust_scores(
            ds.isel(station=~held), ds.isel(station=held), rate, 0, formula=formula
        )
        row(name, f"{rate:.0%}", ratio, f"{caught:.1%}", f"{others:.2%}", seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xstlmm.DataWarning)
    jobs = {
        "steps": steps,
        "gross-errors": gross_errors,
        "real-steps": real_steps,
        "real-errors": real_errors,
    }
    given = arguments(__doc__, list(jobs))
    for job in given.jobs:
        jobs[job](given.data)
