"""PM2.5 at held-out sites in Italy: fitted alone, and together with PM10.

Positive values of one year are kept, in series with over 200 of them. Every fourth PM2.5 station is held out.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xstlmm  # noqa: F401

RUNS = {
    "alone": (["pm25"], ["pm25"]),
    "with the site's PM10": (["pm25", "pm10"], ["pm25"]),
    "with nothing at the site": (["pm25", "pm10"], ["pm25", "pm10"]),
}
"""The responses that are fitted, and those that the held-out sites lose."""


def main() -> None:
    """Print a row of a Markdown table for each run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the station networks' NetCDF files")
    parser.add_argument("--year", default="2019")
    given = parser.parse_args()
    ds = xr.load_dataset(given.data / "italy_pm.nc")[["pm25", "pm10"]].sel(time=given.year)
    ds = ds.where(ds > 0)
    ds = ds.where(ds.count("time") > 200)
    measured = ds.pm25.notnull().any("time")
    held = measured & (measured.cumsum() % 4 == 0)
    test = ds.isel(station=held.values)
    print(
        "| PM2.5 at held-out sites | RMSE | 95% coverage | CPU seconds of the fit |\n| --- | --- | --- | --- |"
    )
    for title, (responses, lost) in RUNS.items():
        train, start = ds.assign({name: ds[name].where(~held) for name in lost}), time.process_time()
        fit = train.stlmm.fit([f"{name} ~ 1" for name in responses], covariance="flexible", transform="log")
        seconds = time.process_time() - start
        found = fit.predict(test.drop_vars(["pm25", "pm10"]), interval=0.95)
        rmse = np.sqrt(((found.pm25 - test.pm25) ** 2).mean())
        inside = ((found.pm25_lower <= test.pm25) & (test.pm25 <= found.pm25_upper)).sum() / test.pm25.count()
        print(f"| {title} | {rmse.item():.2f} | {inside.item():.1%} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
