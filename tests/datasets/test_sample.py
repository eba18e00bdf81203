from pathlib import Path

import xarray as xr

from xstlmm import datasets


def test_counts_and_size():
    ds = datasets.colorado()
    assert (dict(ds.sizes), int(ds.tmax.count())) == ({"station": 298, "time": 96}, 24_675)
    assert "NCAR" in ds.source
    assert sum(path.stat().st_size for path in Path(datasets.__file__).parent.glob("*.nc")) < 500_000


def test_equal_to_the_source(shared):
    ds = datasets.colorado()
    with xr.open_dataset(shared / "networks" / "colorado_monthly.nc") as source:
        xr.testing.assert_equal(ds, source.sel(station=ds.station, time=slice("1990", "1997")))
    with xr.open_dataset(shared / "networks" / "colorado_elevation.nc") as source:
        xr.testing.assert_equal(datasets.colorado_elevation(), source)
