"""The CPU time that the checks for likely mistakes take, as a share of whole fits."""

import argparse
import time
from pathlib import Path

import xarray as xr

import xstlmm
from xstlmm.model.outliers import check_outliers
from xstlmm.stations.checks import check_values
from xstlmm.stations.foreign import plain_dataset
from xstlmm.stations.suspects import check_panel


def least_seconds(work, repeats):
    """The least CPU time of some runs."""
    spans = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        spans.append(time.process_time() - start)
    return min(spans)


def report(name, ds, formula):
    """Print one row."""
    model = ds.stlmm.fit(formula)._model

    def checks():
        plain_dataset(ds)
        for variable in (model.panel.response, *model.panel.design.formula.covariates):
            check_values(variable, ds[variable].values)
        check_panel(model.panel)
        check_outliers(model, {})

    whole, part = least_seconds(lambda: ds.stlmm.fit(formula), 3), least_seconds(checks, 10)
    print(f"| {name} | {whole:.3g} | {1000 * part:.2g} | {part / whole:.1%} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=Path, default=Path("../shared/data/networks"))
    folder = parser.parse_args().networks
    print("| data | fit, s | checks, ms | share |\n| --- | --- | --- | --- |")
    report("Oregon", xr.load_dataset(folder / "oregon_train.nc"), "tmax ~ elevation + day + prcp")
    report(
        "Colorado, 1997",
        xstlmm.datasets.colorado().sel(time="1997"),
        "tmax ~ elevation + annual_sin + annual_cos",
    )
    report("Germany", xr.load_dataset(folder / "germany_pm10.nc"), "pm10 ~ 1")
    noaa = xr.load_dataset(folder / "noaa_daily.nc").sel(time="1993")
    report("NOAA, 1993", noaa, "tmax ~ annual_sin + annual_cos + lat")
