"""Quantiles and chances from the command line, in each kind of file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.networks import PARAMETERS, grid, network, same
from xstlmm.cli import main


def test_quantiles_and_chances_reach_every_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, asked = (
        network().stlmm.fit("z ~ height", fixed=PARAMETERS),
        {"quantiles": [0.5, 0.9], "exceed": [-1, 15]},
    )
    fit.to_netcdf("fit.nc")
    grid().to_netcdf("grid.nc")
    flags = "--quantiles 0.5,0.9 --exceed -1 --exceed 15"

    assert main(f"fill fit.nc {flags} -o filled.csv".split()) == 0
    table, filled = pd.read_csv("filled.csv"), fit.fill(**asked)
    np.testing.assert_allclose(table["z_exceedance_15"], filled.z_exceedance[1].values.ravel())
    assert main(f"validate fit.nc {flags} -o left.nc".split()) == 0
    same(xr.load_dataset("left.nc"), fit.cross_validate(**asked))

    rasterio = pytest.importorskip("rasterio")
    assert main(f"predict fit.nc grid.nc --at 2020-01-30 {flags} -o map.tif".split()) == 0
    expected = fit.predict(grid(), time="2020-01-30", **asked).z_quantile.squeeze("time")
    with rasterio.open("map_quantile.tif") as file:
        np.testing.assert_allclose(file.read()[:, ::-1], expected, rtol=1e-6)
