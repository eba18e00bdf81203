import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from distributed import LocalCluster

from tests.networks import PARAMETERS, grid, network, same
from xstlmm.cli import main

FIXED = "--fixed " + ",".join(f"{name}={value}" for name, value in PARAMETERS.items())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network().to_netcdf("data.nc")
    grid().to_netcdf("grid.nc")


def run(line):
    return main(shlex.split(line))


def result(path):
    return xr.load_dataset(path, decode_coords="all")


@pytest.mark.parametrize("flags", ["", "--chunks lon=4 --progress", "--scheduler synchronous"])
def test_fit_then_predict_equals_the_library(flags, capsys):
    assert run('fit data.nc "z ~ height" --covariance separable -o fit.nc') == 0
    fit = network().stlmm.fit("z ~ height", covariance="separable")
    assert f"{fit.objective:.3f}" in capsys.readouterr().out
    assert run(f"predict fit.nc grid.nc --at 2020-01-30 --interval 0.9 -o maps.nc {flags}") == 0
    same(result("maps.nc"), fit.predict(grid(), time="2020-01-30", interval=0.9))


def test_fill_and_validate_from_data_or_from_a_saved_fit(capsys):
    fit = network().stlmm.fit("rain", fixed=PARAMETERS, transform="log")
    fit.to_netcdf("fit.nc")
    for source in ("fit.nc", f"data.nc rain --transform log {FIXED}"):
        assert run(f"fill {source} -o filled.nc") == 0
        same(result("filled.nc"), fit.fill())
        assert run(f"validate {source} --leave-out time -o left.nc") == 0
        assert f"{fit.cross_validate('time').rmse.item():.5g}" in capsys.readouterr().out
        same(result("left.nc"), fit.cross_validate("time"))


def test_regions_on_a_cluster(capsys):
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        address = f"--scheduler {cluster.scheduler_address}"
        assert run(f'fit data.nc "z ~ height" rain --by region {FIXED} {address} -o fits.nc') == 0
        assert run(f"predict fits.nc grid.nc {address} -o maps.nc") == 0
    same(
        result("maps.nc"),
        network().stlmm.fit_many(["z ~ height", "rain"], by="region", fixed=PARAMETERS).predict(grid()),
    )
    assert run("validate fits.nc") == run("inspect fits.nc") == 0
    assert "4 of 4 ok" in capsys.readouterr().out


def test_tables_as_data_and_as_target(capsys):
    table = network().to_dataframe().reset_index().rename(columns={"z": "air temp (deg/C)"})
    table.to_csv("data.csv", sep=";", decimal=",", index=False)
    table[["station", "lon", "lat", "height"]].drop_duplicates().to_csv("sites.csv", index=False)
    assert run("inspect data.csv") == 0
    assert "air temp" in capsys.readouterr().out
    assert (
        run(f'fit data.csv "air temp (deg/C) ~ height" {FIXED} -o fit.nc')
        == run("predict fit.nc sites.csv -o out.nc")
        == 0
    )
    expected = network().stlmm.fit("z ~ height", fixed=PARAMETERS).fill().z
    assert result("out.nc")["air temp (deg_C)"].transpose(*expected.dims).values == pytest.approx(
        expected.values
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit nothing.nc z", "No file"),
        ("fit data.nc", "formula"),
        ("fit data.nc 'z ~ hight'", "height"),
        ("fit data.nc z --covariance sums", "--covariance"),
        ("fit data.nc z --by nowhere", "nowhere"),
        ("fit data.nc z --scheduler fast", "tcp://"),
        ("fit data.nc z -o missing/fit.nc", "does not exist"),
        ("fill data.nc z -o ./data.nc", "never overwritten"),
        ("fill '*a.nc' z -o link.nc", "never overwritten"),
        ("fill data.nc z --interval 95 -o out.nc", "between 0 and 1"),
        ("predict data.nc grid.nc -o out.nc", "no saved fit"),
    ],
)
def test_a_mistake_gives_one_message(line, words, capsys):
    os.symlink("data.nc", "link.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interrupted_run_leaves_the_output_whole(monkeypatch):
    def interrupt(self, path, **options):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    Path("out.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupt)
    assert run(f"fill data.nc z {FIXED} -o out.nc") == 130
    assert Path("out.nc").read_text() == "old"
    assert len(list(Path().iterdir())) == 3


def test_help_has_examples_and_imports_nothing_heavy():
    heavy = {"scipy.linalg", "dask.array", "pyproj", "formulaic", "matplotlib"}
    code = f"import sys, xstlmm.cli as c; c.parser().print_help(); print(list({heavy} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "examples:" in printed
    assert printed.endswith("[]\n")


def test_demo(capsys):
    assert run("demo -o results") == 0
    maps, printed = result("results/xstlmm_demo.nc"), capsys.readouterr()
    assert dict(maps.tmax_variance.sizes) == {"time": 24, "lat": 119, "lon": 205}
    assert 25 < maps.tmax.sel(time="1997-07").mean() < 32
    error = maps.tmax_variance.sel(time="1997-07") ** 0.5
    assert error.sel(lon=slice(-108, -105.5)).mean() > 1.25 * error.sel(lon=slice(-104, -102)).mean()
    assert Path("results/xstlmm_demo.png").read_bytes().startswith(b"\x89PNG")
    assert "converged" in printed.out and "100%" in printed.err


def test_fill_adds_steps_and_leaves_long_gaps():
    ds = network(missing=0.4).drop_isel(time=5)
    ds.to_netcdf("holed.nc")
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("Asia/Tokyo"))
    zoned.stlmm.fit("z", fixed=PARAMETERS).to_netcdf("fit.nc")
    expected = ds.stlmm.fill("z", fixed=PARAMETERS, freq="1D", max_gap=2)
    assert expected.z.isnull().any()
    for source in (f"holed.nc z {FIXED} --max-gap 2", "fit.nc --max-gap 48h"):
        assert run(f"fill {source} --freq 1D -o filled.nc") == 0
        same(result("filled.nc"), expected)
    assert run("predict fit.nc grid.nc --at 2020 --chunks time=200 -o year.nc") == 0
    assert result("year.nc").sizes["time"] == 366
