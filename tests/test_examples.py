import os
import subprocess
import sys
from pathlib import Path

import xarray as xr

ROOT = Path(__file__).parents[1]


def run(folder, script, *arguments):
    command, environment = (
        [sys.executable, ROOT / "examples" / script, *arguments],
        os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
    )
    return subprocess.run(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, encoding="utf-8", check=True
    ).stdout


def test_three_variables(tmp_path):
    assert "3 of 3 ok" in run(tmp_path, "three_variables.py")
    maps, filled = (xr.load_dataset(tmp_path / name) for name in ("maps.nc", "filled.nc"))
    assert (maps.tmax - maps.tmin).mean() > 10
    assert (maps.ppt_variance >= 0).all()
    assert filled.tmin.notnull().all()


def test_regional_cluster(tmp_path):
    assert "mountains" in run(tmp_path, "regional_cluster.py")
    assert 5 < xr.load_dataset(tmp_path / "regional_maps.nc").tmax.mean(skipna=False) < 25


def test_the_simulation_study(tmp_path):
    printed = run(tmp_path, "paper/simulation.py", "--repetitions", "1", "--workers", "1")
    assert printed.count("| 0 | 0 |") == 20


def test_the_oregon_analysis(tmp_path, shared):
    assert "product-sum REML | spherical (spherical) | 5376.93" in run(
        tmp_path, "paper/oregon.py", shared / "networks"
    )
