"""Long records and national networks: whole REML fits of the product-sum to simulated, clustered stations.

python examples/benchmarks/national.py [--only JOB ...] [--data DATA]

Each fit runs in a fresh process. The job "gpboost" needs the package gpboost, and "colorado" needs --data.
"""

import argparse
import multiprocessing
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from common import NETWORKS, TRUTH, apart, header, machine_rate, peak_memory, row
from dask.system import CPU_COUNT
from scipy import linalg, signal
from scipy.spatial.distance import cdist

NEW = 200  # Further stations, which are held out.
OUTAGE = 30  # Days.
FITS = {
    "exact-500": (500, 1096, 0.12, "sequential"),
    "decades": (500, 10957, 0.12, "tiled"),
    "1000": (1000, 365, 0.1, "tiled"),
    "3000": (3000, 365, 0.1, "tiled"),
    "10000": (10000, 365, 0.1, "tiled"),
}
PEER_SIZES = [(300, 30), (1000, 30), (1000, 100), (1000, 365), (3000, 365)]
PEER_SECONDS = 600


def clustered(count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions in km, one to each 900 km²: two thirds round towns of about 40 stations, and the rest anywhere."""
    side = 30 * np.sqrt(count)
    towns, points = rng.uniform(0, side, (max(1, count // 60), 2)), rng.uniform(0, side, (count, 2))
    near = rng.random(count) < 2 / 3
    points[near] = rng.choice(towns, near.sum()) + rng.normal(0, 25, (near.sum(), 2))
    return points


def gaps(times: int, stations: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Half in outages of a month, and half on single days."""
    begun = (rng.random((times + OUTAGE, stations)) < -np.log1p(-share / 2) / OUTAGE).cumsum(axis=0)
    return (begun[OUTAGE:] > begun[:-OUTAGE]) | (rng.random((times, stations)) < share / (2 - share))


def draw(path: Path, stations: int, times: int, share: float) -> None:
    """Write an exact draw. It shares no code with the package, and one Cholesky factor serves both fields."""
    rng, count = np.random.default_rng(0), stations + NEW
    points, sd = clustered(count, rng), {name: np.sqrt(value) for name, value in TRUTH.items()}
    near = cdist(points, points)
    np.exp(np.multiply(near, -3 / TRUTH["space_range"], out=near), out=near)
    root = linalg.cholesky(near.T, overwrite_a=True, check_finite=False)
    memory, fresh = np.exp(-3 / TRUTH["time_range"]), rng.standard_normal((times, count + 1))
    fresh[1:] *= np.sqrt(1 - memory**2)
    series = signal.lfilter([1], [1, -memory], fresh, axis=0)
    z = sd["interaction_variance"] * series[:, 1:] @ root + sd["nugget"] * rng.standard_normal((times, count))
    z += sd["space_variance"] * rng.standard_normal(count) @ root + sd["space_nugget"] * rng.standard_normal(
        count
    )
    z += sd["time_variance"] * series[:, :1] + sd["time_nugget"] * rng.standard_normal((times, 1))
    z[:, :stations][gaps(times, stations, share, rng)] = np.nan
    x, y = (("station", axis, {"units": "km"}) for axis in points.T)
    days = np.datetime64("1990-01-01", "s") + np.arange(times) * np.timedelta64(1, "D")
    coords = {"station": np.arange(count), "time": days, "x": x, "y": y}
    xr.Dataset({"z": (("time", "station"), z)}, coords).to_netcdf(path)


def drawn(folder: Path, stations: int, times: int, share: float) -> Path:
    """The file of a network, which is drawn unless it is there."""
    path = folder / f"{stations}x{times}-{share}.nc"
    if not path.exists():
        apart(draw, path, stations, times, share)
    return path


def split(path: Path) -> tuple[xr.Dataset, xr.Dataset]:
    """The stations to fit, and the new ones."""
    ds = xr.load_dataset(path)
    return ds.isel(station=slice(-NEW)), ds.isel(station=slice(-NEW, None))


def scores(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, float]:
    """At the new stations."""
    misses = np.abs(truth - mean)
    return {
        "rmse": float(np.sqrt(np.mean(misses**2))),
        "coverage": float(np.mean(misses < 1.96 * np.sqrt(variance))),
    }


def ours(path: Path, solver: str) -> dict:
    """Fit, and predict the new stations."""
    ds, new = split(path)
    start = time.perf_counter()
    fit = ds.stlmm.fit("z ~ 1", solver=solver)
    middle = time.perf_counter()
    found = fit.predict(new.drop_vars("z")).transpose("time", "station")
    seconds = {"fit": middle - start, "predict": time.perf_counter() - middle, "memory": peak_memory()}
    off = {name: float(fit.parameters[name]) / value for name, value in TRUTH.items()}
    ratios = off["nugget"], off["time_range"], off["interaction_variance"] / off["space_range"]
    search = {"evaluations": fit.n_evaluations, "converged": fit.converged, "errors": [r - 1 for r in ratios]}
    return seconds | search | scores(new.z.values, found.z.values, found.z_variance.values)


def on_workers(path: Path, count: int) -> tuple[float, float, float]:
    """A fit on a cluster of single-threaded processes that have started: seconds, their CPU seconds, the objective."""
    import dask
    from distributed import Client

    ds = split(path)[0]
    trimming = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    cluster = partial(Client, n_workers=count, threads_per_worker=1, dashboard_address=None)
    with dask.config.set(trimming), cluster() as client:
        ds.isel(station=slice(400), time=slice(20)).stlmm.fit("z ~ 1", solver="tiled", fixed=TRUTH)
        before, start = sum(client.run(time.process_time).values()), time.perf_counter()
        fit = ds.stlmm.fit("z ~ 1", solver="tiled")
        seconds = time.perf_counter() - start
        return seconds, sum(client.run(time.process_time).values()) - before, fit.objective


def gpboost(path: Path) -> dict:
    """Its Vecchia approximation of an exponential covariance in scaled space and time, with its own defaults."""
    import gpboost

    def table(ds: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        day = (ds.time - ds.time[0]) / np.timedelta64(1, "D")
        columns = np.column_stack([part.values.ravel() for part in xr.broadcast(ds.z, day, ds.x, ds.y)])
        columns = columns[np.isfinite(columns[:, 0])]
        return columns[:, 1:].copy(), columns[:, 0].copy()  # It misreads an array with strides.

    (where, z), (there, truth) = map(table, split(path))
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=where,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_parallel_threads=CPU_COUNT,
    )
    model.fit(z, X=np.ones((len(z), 1)))
    middle = time.perf_counter()
    found = model.predict(gp_coords_pred=there, X_pred=np.ones((len(truth), 1)), predict_var=True)
    seconds = {"fit": middle - start, "predict": time.perf_counter() - middle, "memory": peak_memory()}
    return seconds | scores(truth, found["mu"], found["var"])


def _put(job, path: Path, queue) -> None:
    queue.put(job(path))


def within(seconds: float, job, path: Path) -> dict | None:
    """A job's result from a fresh process, or None if that takes longer or dies."""
    context = multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    process = context.Process(target=_put, args=(job, path, queue))
    process.start()
    process.join(seconds)
    process.kill()
    return None if queue.empty() else queue.get()


def fits(folder: Path, jobs: list[str]) -> None:
    """The table of whole fits, and the growth from 1,000 to 10,000 stations."""
    costs = "fit, s", "evaluations", "converged", f"predict {NEW}, s", "peak GB"
    header(
        "stations × days", "solver", *costs, "nugget, time range, variance/range", "RMSE", "coverage", "rate"
    )
    seconds = {}
    for job in jobs:
        stations, times, share, solver = FITS[job]
        path, before = drawn(folder, stations, times, share), machine_rate()
        found = apart(ours, path, solver)
        seconds[job], errors = found["fit"], ", ".join(f"{error:+.1%}" for error in found["errors"])
        costs = (
            found["fit"],
            found["evaluations"],
            str(found["converged"]),
            found["predict"],
            found["memory"] / 1e9,
        )
        rate = round((before + machine_rate()) / 2e9)
        row(f"{stations:,} × {times:,}", solver, *costs, errors, found["rmse"], found["coverage"], rate)
    if {"1000", "10000"} <= set(seconds):
        print(f"\nTen times the stations take {seconds['10000'] / seconds['1000']:.1f} times as long.")


def workers(folder: Path) -> None:
    """One worker against two."""
    header("workers", "fit of 3,000 × 365, s", "workers' CPU, s", "-2 log likelihood")
    path, seconds = drawn(folder, *FITS["3000"][:3]), {}
    for count in (1, 2):
        seconds[count], busy, objective = apart(on_workers, path, count)
        row(count, seconds[count], busy, repr(objective))
    print(f"\nTwo workers are {seconds[1] / seconds[2]:.2f} times as fast as one.")


def peer(folder: Path, limit: float) -> None:
    """Both packages on ever larger networks, until GPBoost does not finish."""
    header("stations × days", "package", "fit, s", f"predict {NEW}, s", "peak GB", "RMSE", "coverage")
    for stations, times in PEER_SIZES:
        path, size = drawn(folder, stations, times, 0.1), f"{stations:,} × {times:,}"
        if (theirs := within(limit, gpboost, path)) is None:
            row(size, "GPBoost", f"not done in {limit:g}", *[""] * 4)
            return
        for name, found in {"GPBoost": theirs, "xstlmm, tiled": apart(ours, path, "tiled")}.items():
            row(
                size,
                name,
                found["fit"],
                found["predict"],
                found["memory"] / 1e9,
                found["rmse"],
                found["coverage"],
            )


def colorado(data: Path) -> None:
    """Tiled against exact on real data, each with its own parameters."""
    ds = xr.load_dataset(data / "colorado_monthly.nc").sel(time=slice("1994", "1997"))
    grid, formula = xr.load_dataset(data / "colorado_elevation.nc").thin(2), NETWORKS["colorado"][1]
    exact, tiled = (ds.stlmm.fit(formula, solver=solver) for solver in ("auto", "tiled"))
    right, found = exact.predict(grid), tiled.predict(grid)
    errors = (found.tmax - right.tmax) / np.sqrt(right.tmax_variance)
    shifts = (tiled.coefficients.estimate - exact.coefficients.estimate) / exact.coefficients.std_error
    header("maps: rms", "worst cell", "worst variance", "-2 log likelihood lost", "worst coefficient")
    row(
        float(np.sqrt((errors**2).mean())),
        float(abs(errors).max()),
        f"{float(abs(found.tmax_variance / right.tmax_variance - 1).max()):.2%}",
        ds.stlmm.fit(formula, fixed=tiled.parameters).objective - exact.objective,
        float(abs(shifts).max()),
    )


if __name__ == "__main__":
    names = [*FITS, "workers", "gpboost", "colorado"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, dest="jobs")
    parser.add_argument("--data", type=Path, help="the folder of the station networks, for the job colorado")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the drawn networks")
    parser.add_argument(
        "--limit", type=float, default=PEER_SECONDS, help="the seconds that GPBoost gets for a job"
    )
    given = parser.parse_args()
    if "colorado" in given.jobs and given.data:
        colorado(given.data)
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        if chosen := [job for job in given.jobs if job in FITS]:
            fits(folder, chosen)
        if "workers" in given.jobs:
            workers(folder)
        if "gpboost" in given.jobs:
            peer(folder, given.limit)
