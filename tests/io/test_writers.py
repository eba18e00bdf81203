"""Each suffix gets its format, whole or not at all."""

import csv

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from tests.io.terrain import CORNER, stations, write_dem
from xstlmm import FileError, open_grid, open_stations
from xstlmm.io.writers import slabs, tabular
from xstlmm.io.writers.formats import write

SUFFIXES = ["nc", "zarr", "tif", "csv", "parquet"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    grid = open_grid(write_dem(tmp_path_factory.mktemp("dem") / "dem.tif"))
    fit = stations().stlmm.sample(grid).stlmm.fit("t ~ dem", covariance="independent")
    return fit.predict(grid).compute()


def read(path, like):
    if path.suffix == ".tif":
        return open_grid(path).t.values
    if path.suffix in (".nc", ".zarr"):
        return xr.load_dataset(path).t.values
    table = pd.read_csv(path, parse_dates=["time"]) if path.suffix == ".csv" else pd.read_parquet(path)
    return table.set_index(list(like.t.dims)).to_xarray().t.reindex_like(like.t).values


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("lazy", [False, True])
def test_values_come_back(result, tmp_path, suffix, lazy, monkeypatch):
    monkeypatch.setattr(slabs.slabs, "__defaults__", (700,))
    monkeypatch.setattr(tabular, "_ROWS", 700)
    path = tmp_path / f"out.{suffix}"
    write(result.isel(time=[0]), path)
    write(result.chunk(time=3, y=(7, 20, 3), x=25) if lazy else result, path)
    np.testing.assert_allclose(read(path, result), result.t, rtol=1e-6)
    assert len(list(tmp_path.iterdir())) == 1 + (suffix == "tif")


def test_gdal_places_a_geotiff_whatever_the_order_and_unit_of_the_axes(result, tmp_path):
    in_km = result.assign_coords({n: (n, result[n].values / 1000, {"units": "km"}) for n in "xy"})
    write(in_km.sortby("y").transpose("x", "time", "y"), tmp_path / "a.tif")
    for name, variable, unit in (("a.tif", "t", "degC"), ("a_variance.tif", "t_variance", "degC2")):
        with rasterio.open(tmp_path / name) as file:
            assert (file.transform, file.crs.to_epsg()) == (CORNER, 32613)
            assert (file.descriptions[1], file.units[0], np.isnan(file.nodata)) == ("2020-07-02", unit, True)
            np.testing.assert_allclose(file.read(), result[variable], rtol=1e-6)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_leaves_the_earlier_output(result, tmp_path, suffix):
    def fail(block):
        raise RuntimeError("a worker died")

    write(result, tmp_path / f"a.{suffix}")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    lazy = (result + 1).chunk()
    lazy["t_variance"].data = lazy.t_variance.data.map_blocks(fail, dtype=float, meta=np.empty((0, 0, 0)))
    with pytest.raises(RuntimeError, match="died"):
        write(lazy, tmp_path / f"a.{suffix}")
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_text_stays_text_in_a_spreadsheet_and_comes_back(tmp_path):
    ids = ["=A1", "+1+1", "-x", "@cmd", "007"]
    ds = stations(5).assign_coords(station=ids).rename(t="=t") * -1
    write(ds, tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert [row[0] for row in rows[::4]] == ["'=A1", "'+1+1", "'-x", "'@cmd", "007"]
    assert (header[-1], rows[0][1], rows[0][-1][0]) == ("'=t", "2020-07-01", "-")
    xr.testing.assert_allclose(open_stations(tmp_path / "a.csv"), ds)


def test_parquet_keeps_units(tmp_path):
    write(stations(), tmp_path / "a.parquet")
    assert open_stations(tmp_path / "a.parquet").t.units == "degC"


def test_what_cannot_be_written_is_refused(result, tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    kept = [tmp_path / "a_variance.tif", tmp_path / "mine.zarr" / "thesis.txt"]
    for path in kept:
        path.write_text("keep")
    for ds, name, words in [
        (result, "a.xlsx", "not written"),
        (stations(), "a.tif", "evenly spaced grid"),
        (result.isel(x=[0, 1, 5]), "a.tif", "evenly spaced grid"),
        (result, "a.tif", "never overwritten"),
        (result, "mine.zarr", "other things"),
    ]:
        with pytest.raises(FileError, match=words):
            write(ds, tmp_path / name, kept[:1])
    assert sorted(path for path in tmp_path.rglob("*") if path.is_file()) == kept
