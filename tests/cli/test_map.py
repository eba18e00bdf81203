"""From files to a map in one command, and what `inspect` says on the way."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import xstlmm
from tests.io.producers import CASES
from tests.io.terrain import CORNER, stations, write_dem
from xstlmm.cli import main

MAP = 'map t.csv "t ~ elevation" --covariance independent --raster elevation=dem.tif'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dem("dem.tif")
    stations().to_dataframe().to_csv("t.csv")


def run(line):
    return main(shlex.split(line))


@pytest.mark.parametrize("flags", ["--picture t.png", "--chunks y=20"])
def test_degrees_and_a_raster_in_utm_give_a_geotiff_on_its_cells(flags, capsys):
    assert run(f"{MAP} --at 2020-07-02 --interval 0.9 --progress {flags} -o t.tif") == 0
    assert "100%" in capsys.readouterr().err
    grid = xstlmm.open_grid({"elevation": "dem.tif"})
    fit = stations().stlmm.sample(grid).stlmm.fit("t ~ elevation", covariance="independent")
    expected = fit.predict(grid, time="2020-07-02", interval=0.9)
    for name in expected:
        with rasterio.open(f"{name}.tif") as file:
            assert (file.transform, file.crs.to_epsg()) == (CORNER, 32613)
            np.testing.assert_allclose(file.read(), expected[name], rtol=1e-5)
    assert Path("t.png").exists() == ("picture" in flags)


def test_a_station_off_the_raster_is_named_and_left_out(capsys):
    table = pd.read_csv("t.csv")
    table.assign(lon=table.lon.where(table.station != "S3", -104.0)).to_csv("t.csv", index=False)
    assert run(f"{MAP} --spacing 10 -o maps.csv") == 0
    assert "'S3'" in capsys.readouterr().err
    assert len(pd.read_csv("maps.csv")) == 4 * 6 * 8


def test_a_map_without_rasters_and_a_saved_fit_on_rasters():
    assert run("map t.csv t --covariance independent --freq 2D --how t=max --spacing 10 -o t.zarr") == 0
    assert xstlmm.open_grid("t.zarr").t.dims == ("time", "lat", "lon")
    stations().stlmm.sample("dem.tif").stlmm.fit("t ~ dem", covariance="independent").to_netcdf("fit.nc")
    assert run("predict fit.nc dem.tif -o a.tif") == run("predict fit.nc --raster dem=dem.tif -o b.tif") == 0
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{MAP} -o dem.tif", "never overwritten"),
        (f"{MAP} -o a.xlsx", ".parquet"),
        (f"{MAP} --picture a.doc -o a.tif", ".png"),
        ("map t.csv t -o a.tif", "--spacing"),
        ("fill t.csv t -o a.tif", "evenly spaced grid"),
        ("fit t.csv t -o a.csv", "saved as NetCDF"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(line, words, capsys, monkeypatch):
    monkeypatch.setattr(xstlmm.StlmmAccessor, "fit", lambda *_, **__: pytest.fail("fitted"))
    assert run(line) == 1
    assert words in capsys.readouterr().err
    assert len(list(Path().iterdir())) == 2


def test_inspect_says_what_was_recognised_and_dropped(capsys):
    Path("ecad").mkdir()
    for name, text in [*CASES["ecad"].files.items(), ("elements.txt", "notes")]:
        Path("ecad", name).write_text(text)
    assert (
        run("inspect ecad -o rain.nc")
        == run("inspect ecad/RR_STAID000007.txt")
        == run("inspect dem.tif")
        == 0
    )
    printed = capsys.readouterr().out
    for words in (
        "ECA&D, 2 file",
        "RR in mm",
        "1 coded as missing, 1 flagged as failed",
        "elements.txt",
        "--sites",
        "UTM",
    ):
        assert words in printed
    assert xstlmm.open_stations("rain.nc").RR[0, 0] == 1.2
