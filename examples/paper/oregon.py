"""The paper's analysis of daily maximum temperature in Oregon, July 2019.

The data are NOAA GHCN-Daily records. The authors publish their split into training and test stations, and their
projection, in the R package DumelleEtAl2021STLMM. This script takes a folder with that split as oregon_train.nc
and oregon_test.nc: ``tmax`` and ``prcp`` on (station, time), ``x`` and ``y`` in km, ``elevation`` and ``day``.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import xstlmm

FORMULA = "tmax ~ elevation + day + prcp"
# Each model's options, and the paper's spatial correlation, coverage and RMSPE.
MODELS = {
    "product-sum REML": ({}, "spherical", 0.946, 4.66),
    "product-sum WLS": ({"method": "wls"}, "exponential", 0.938, 6.63),
    "separable REML": ({"covariance": "separable"}, "spherical", 0.948, 6.34),
    "separable WLS": ({"covariance": "separable", "method": "wls"}, "exponential", 0.936, 6.97),
    "independent OLS": ({"covariance": "independent"}, "none", 0.956, 8.14),
}


def better_correlation(train: xr.Dataset, options: dict[str, str]) -> tuple[str, xstlmm.Fit]:
    """As in the paper, the spatial correlation with the lower objective is kept."""
    if options.get("covariance") == "independent":
        return "none", train.stlmm.fit(FORMULA, **options)
    fits = {
        name: train.stlmm.fit(FORMULA, space_correlation=name, **options)
        for name in ("exponential", "spherical")
    }
    return min(fits.items(), key=lambda item: item[1].objective)


def main() -> None:
    """Print the paper's table of prediction scores beside ours, and the best fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of oregon_train.nc and oregon_test.nc")
    folder = parser.parse_args().data
    train, test = (xr.load_dataset(folder / f"oregon_{part}.nc") for part in ("train", "test"))
    print("| model | spatial correlation | objective | coverage | RMSPE |\n" + "| --- " * 5 + "|")
    fits = {}
    for name, (options, correlation, coverage, rmspe) in MODELS.items():
        chosen, fits[name] = better_correlation(train, options)
        found = fits[name].predict(test)
        error = found.tmax - test.tmax
        covered = float((abs(error) < 1.96 * np.sqrt(found.tmax_variance)).sum() / error.count())
        print(
            f"| {name} | {chosen} ({correlation}) | {fits[name].objective:.2f} | {covered:.3f} ({coverage}) "
            f"| {float(np.sqrt((error**2).mean())):.2f} ({rmspe}) |"
        )
    print(f"\n{fits['product-sum REML']}")


if __name__ == "__main__":
    main()
