"""How often 95% intervals hold the truth at new places, with and without ``parameter_uncertainty=True``.

python examples/benchmarks/coverage.py simulated [--repeats 40] [--stations 5 8 15] [--ranges 2 6 30]
python examples/benchmarks/coverage.py colorado [--repeats 30] [--stations 5 12]

The simulation draws a product-sum field with numpy alone. Given the data and the true parameters, each predicted
quantity is normal, so it scores an interval by the exact probability that it holds, and not by one further draw.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import xstlmm

TIMES, PLACES = 24, 20
QUANTITIES = {
    "value": lambda fit, at: fit.predict(at, interval=0.95),
    "long mean": lambda fit, at: fit.aggregate(at, "time", interval=0.95),
    "trend": lambda fit, at: fit.aggregate(at, "time", how="trend", interval=0.95),
    "area mean": lambda fit, at: fit.aggregate(at, ["time", "station"], interval=0.95),
}


def covariance(xy, time_range):
    """Of all cells, station by station. The station, time and interaction variances are 2, and each nugget 0.5."""
    space = np.exp(-3 * np.linalg.norm(xy[:, None] - xy, axis=-1) / 300)
    memory = np.exp(-3 * abs(np.arange(TIMES)[:, None] - np.arange(TIMES)) / time_range)
    own = np.eye(len(xy))
    return (
        np.kron(2 * space + 0.5 * own, np.ones((TIMES, TIMES)))
        + np.kron(2 + 2 * space, memory)
        + np.kron(0.5 + 0.5 * own, np.eye(TIMES))
    )


def weights():
    """Each quantity as rows of weights on the new places' cells."""
    years = (np.arange(TIMES) - (TIMES - 1) / 2) / 365.25
    rows = {"value": np.eye(TIMES), "long mean": np.ones(TIMES) / TIMES, "trend": years / (years @ years)}
    found = {name: np.kron(np.eye(PLACES), row) for name, row in rows.items()}
    return found | {"area mean": found["long mean"].mean(axis=0, keepdims=True)}


def both(ds, formula):
    """One estimate, with intervals that take it as known and with those that do not."""
    fit = ds.stlmm.fit(formula, parameter_uncertainty=True)
    return {"known": ds.stlmm.fit(formula, fixed=fit.parameters), "uncertain": fit}


def simulated(stations, time_range, repeat):
    """The probability that each quantity's intervals hold, for one network."""
    rng, n = np.random.default_rng([24, stations, time_range, repeat]), stations * TIMES
    xy = rng.uniform(0, 500, (stations + PLACES, 2))
    root, noise = np.linalg.cholesky(covariance(xy, time_range)), rng.standard_normal(n)
    x, y = (("station", axis, {"units": "km"}) for axis in xy.T)
    coords = {"station": np.arange(len(xy)), "time": xr.date_range("2020", periods=TIMES), "x": x, "y": y}
    network = xr.Dataset(coords=coords)
    z = (root[:n, :n] @ noise).reshape(stations, TIMES)
    fits = both(network.isel(station=slice(stations)).assign(z=(("station", "time"), z)), "z")
    found = {}
    for name, rows in weights().items():
        mean, spread = rows @ (root[n:, :n] @ noise), np.linalg.norm(rows @ root[n:, n:], axis=1)
        for label, fit in fits.items():
            result = QUANTITIES[name](fit, network.isel(station=slice(stations, None)))
            result = result.transpose("station", ..., missing_dims="ignore")
            low, high = (
                special.ndtr((end.values.ravel() - mean) / spread) for end in (result.z_lower, result.z_upper)
            )
            found[label, name] = (high - low).mean()
    return found


def colorado(ds, stations, repeat):
    """The share of the other stations' values and means that the intervals hold, for one random choice of stations."""
    order = np.random.default_rng([24, stations, repeat]).permutation(ds.sizes["station"])
    train, test = ds.isel(station=order[:stations]), ds.isel(station=order[stations:])
    found = {}
    for label, fit in both(train, "tmax ~ elevation + harmonics(time, 365.25, 1)").items():
        for name, truth in {"value": test.tmax, "long mean": test.tmax.mean("time")}.items():
            result = QUANTITIES[name](fit, test.drop_vars("tmax"))
            found[label, name] = float(((result.tmax_lower <= truth) & (truth <= result.tmax_upper)).mean())
    return found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", choices=["simulated", "colorado"])
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--stations", type=int, nargs="+", default=[5, 8, 15])
    parser.add_argument("--ranges", type=int, nargs="+", default=[2, 6, 30], help="time ranges, in days")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xstlmm.StlmmWarning)
    repeats = range(options.repeats)
    if options.data == "simulated":
        cases = [(size, reach) for size in options.stations for reach in options.ranges]
        runs = {case: [simulated(*case, repeat) for repeat in repeats] for case in cases}
    else:
        ds = xstlmm.datasets.colorado()[["tmax", "elevation"]].sel(time=slice("1991", "1992"))
        ds = ds.isel(station=ds.tmax.notnull().all("time").values)
        runs = {size: [colorado(ds, size, repeat) for repeat in repeats] for size in options.stations}
    shares = pd.concat({case: 100 * pd.DataFrame(rows) for case, rows in runs.items()}).sort_index(axis=1)
    shares.columns = pd.MultiIndex.from_tuples(shares.columns)
    by_case = shares.groupby(level=list(range(shares.index.nlevels - 1)))
    print("Coverage in %", by_case.mean().round(1).to_string(), sep="\n")
    print("Its standard error", by_case.sem()["uncertain"].round(1).to_string(), sep="\n")
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
