"""What follows a fit on a fine grid, each in a fresh process: aggregates, draws, and an update with new data."""

from pathlib import Path

import numpy as np
from common import apart, arguments, header, machine_rate, network, peak_memory, row, timed

import xstlmm

EVERYTHING = ["time", "space"]
AGGREGATES = {
    "monthly-means": {"dim": "space"},
    "whole-mean": {"dim": EVERYTHING},
    "county-totals": {"dim": EVERYTHING, "by": ["time.year", "county"], "how": "sum"},
    "county-trends": {"dim": EVERYTHING, "by": "county", "how": "trend"},
    "cell-totals": {"dim": "time", "by": "time.year", "how": "sum"},
}


def on_grid(name: str) -> tuple[object, ...]:
    """Square-root rain of 1996 and 1997 on the whole elevation grid, which is cut into 64 boxes for counties."""
    ds, grid = xstlmm.datasets.colorado(), xstlmm.datasets.colorado_elevation()
    fit = ds.sel(time=slice("1996", "1997")).stlmm.fit("ppt ~ elevation", transform="sqrt")
    rows, columns = (np.arange(size) * 8 // size for size in grid.elevation.shape)
    grid["county"] = grid.elevation.dims, 8 * rows[:, None] + columns
    if name == "draws":
        seconds, result = timed(lambda: fit.simulate(grid, draws=20, seed=0), enough=0)
    else:
        seconds, result = timed(lambda: fit.aggregate(grid, interval=0.95, **AGGREGATES[name]).ppt, enough=0)
    return int(result.count()), seconds, peak_memory() / 1e9


def update(data: Path) -> tuple[object, ...]:
    """NOAA 1993 gains its last day and five stations, and is filled."""
    ds, formula = network(data, "noaa-1993")
    fit = ds.isel(time=slice(-1), station=slice(-5)).stlmm.fit(formula)
    seconds, result = timed(lambda: fit.update(ds).fill())
    return int(result.tmax.count()), seconds, peak_memory() / 1e9


if __name__ == "__main__":
    given = arguments(__doc__, [*AGGREGATES, "draws", "update"])
    print(f"Matrix products run at {machine_rate() / 1e9:.0f} GFLOP/s.")
    header("job", "results", "seconds", "peak GB")
    for job in given.jobs:
        row(job, *(apart(update, given.data) if job == "update" else apart(on_grid, job)))
