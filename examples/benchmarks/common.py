"""What the benchmarks share: the data sets, timing in a fresh process, and Markdown tables."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xstlmm

ANNUAL = "annual_sin + annual_cos"
NETWORKS = {
    "oregon": ("oregon_train", "tmax ~ elevation + day + prcp", slice(None)),
    "germany": ("germany_pm10", "pm10 ~ 1", slice(None)),
    "noaa-1993": ("noaa_daily", f"tmax ~ {ANNUAL} + lat", slice("1993", "1993")),
    "noaa": ("noaa_daily", f"tmax ~ {ANNUAL} + lat", slice(None)),
    "beijing": ("beijing_pm25", "pm25 ~ 1", slice(None)),
    "ahccd": ("../agency/ahccd_noleap", "tasmax ~ harmonics(time, 365, 2)", slice(None)),
    "colorado-1996": ("colorado_monthly", f"tmax ~ {ANNUAL} + elevation", slice("1996", "1997")),
    "colorado-1990": ("colorado_monthly", f"tmax ~ {ANNUAL} + elevation", slice("1990", "1997")),
    "colorado": ("colorado_monthly", f"tmax ~ {ANNUAL} + elevation", slice(None)),
}
TRUTH = {
    "space_variance": 16.0,
    "space_nugget": 4.0,
    "time_variance": 16.0,
    "time_nugget": 4.0,
    "interaction_variance": 16.0,
    "nugget": 4.0,
    "space_range": 450.0,
    "time_range": 9.0,
}


def arguments(description: str | None, jobs: Sequence[str]) -> argparse.Namespace:
    """The folder of the networks, and which of the jobs to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of the station networks' NetCDF files")
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs, dest="jobs")
    return parser.parse_args()


def simulated(stations: int, times: int, missing: float, seed: int = 0) -> xr.Dataset:
    """A product-sum draw ``z`` at random stations in a 1,000 km square, daily, with random gaps."""
    rng = np.random.default_rng(seed)
    x, y = (("station", axis, {"units": "km"}) for axis in rng.uniform(0, 1000, (2, stations)))
    days = np.datetime64("2000-01-01", "s") + np.arange(times) * np.timedelta64(1, "D")
    ds = xr.Dataset(coords={"station": np.arange(stations), "time": days, "x": x, "y": y})
    z = ds.stlmm.simulate(TRUTH, seed=rng)
    return ds.assign(z=z.where(rng.permutation(z.size).reshape(z.shape) >= round(missing * z.size)))


def network(data: Path, name: str) -> tuple[xr.Dataset, str]:
    """A benchmark's data and formula."""
    if name == "simulated":
        return simulated(1000, 1000, 0.001), "z ~ 1"
    file, formula, period = NETWORKS[name]
    read = xstlmm.open_stations if name == "ahccd" else xr.load_dataset
    return read(data / f"{file}.nc").sel(time=period), formula


def timed(job: Callable[[], Any], enough: float = 3.0) -> tuple[float, Any]:
    """The median seconds of a job and its result. A quick job is repeated, and its first run not counted."""
    seconds: list[float] = []
    while not seconds or (sum(seconds) < enough and len(seconds) < 21):
        start, result = time.perf_counter(), None
        result = job()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:] or seconds)), result


def peak_memory() -> float:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage would carry over the parent's peak.
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def apart(function: Callable[..., Any], *given: Any) -> Any:
    """Call a function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *given).result()


def machine_rate() -> float:
    """Floating-point operations a second in a product of two 2,000 × 2,000 float64 matrices."""
    matrix = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / timed(lambda: matrix @ matrix, enough=1)[0]


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    """Print one of its rows."""
    texts = (
        f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else str(cell)
        for cell in cells
    )
    print(f"| {' | '.join(texts)} |", flush=True)
