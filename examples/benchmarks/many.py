"""dask: 16 regional fits on each scheduler, and 50 million predicted cells streamed to disk."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import TRUTH, apart, header, peak_memory, row, simulated, timed
from distributed import Client
from threadpoolctl import threadpool_limits


def regional(stations: int, times: int) -> None:
    """Sixteen regions of this size, with 15% gaps."""
    parts = [simulated(stations, times, 0.15, seed).assign_coords(region=seed) for seed in range(16)]
    ds = xr.concat(parts, "station", coords="all", data_vars="all").drop_vars("station")
    parts[0].stlmm.fit("z")
    with threadpool_limits(1):
        loop = timed(lambda: [part.stlmm.fit("z") for part in parts])[0]
    default = timed(lambda: ds.stlmm.fit_many("z", by="region"))[0]
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        ds.isel(time=slice(10)).stlmm.fit_many(
            "z", by="region", fixed=TRUTH
        )  # The workers import the package.
        workers = timed(lambda: ds.stlmm.fit_many("z", by="region"))[0]
    row(f"{stations} × {times}", loop, default, workers, loop / workers)


def streamed() -> tuple[object, ...]:
    """100 stations onto 1,000 × 1,000 cells at 50 times."""
    fit = simulated(100, 50, 0.1).stlmm.fit("z", fixed=TRUTH)
    grid = xr.Dataset(coords={name: (name, np.linspace(0, 1000, 1000), {"units": "km"}) for name in "yx"})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "maps.nc"
        seconds = timed(lambda: fit.predict(grid, chunks={"y": 50}).to_netcdf(path))[0]
        return 50_000_000, seconds, peak_memory() / 1e9, path.stat().st_size / 1e9


if __name__ == "__main__":
    header("stations × times", "loop on one core, s", "default scheduler, s", "two workers, s", "speed-up")
    for size in ((60, 250), (160, 50)):
        regional(*size)
    header("cells", "seconds", "peak GB", "file GB")
    row(*apart(streamed))
