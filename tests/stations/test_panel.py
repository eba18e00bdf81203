import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.stations.samples import grid, panel, stations
from xstlmm.errors import DataError, DataWarning, LayoutError
from xstlmm.stations.layout import Stated
from xstlmm.stations.panel import Panel


def test_oregon(shared):
    ds = xr.load_dataset(shared / "networks" / "oregon_train.nc")
    fitted = panel("tmax ~ elevation + day + prcp", ds)
    assert fitted.columns == ("Intercept", "elevation", "day", "prcp")
    assert (fitted.used.sum(), fitted.n_dropped) == (972, 0)
    assert fitted.X[4, 1].tolist() == [1, 6.7, 5, ds.prcp[1, 4]]
    np.testing.assert_array_equal(fitted.network.points, np.c_[ds.x, ds.y])


def test_missing_covariates_are_counted():
    ds = stations()
    ds.rain[2, 2] = ds.rain[0, 1] = ds.height[7] = np.nan
    fitted = panel("v ~ center(rain)", ds, varying=["height"])
    assert (fitted.n_dropped, fitted.used.sum()) == (13, 81)
    assert np.isnan(fitted.X[2, 2]).all() and fitted.y[2, 2] == ds.v[2, 2]
    assert fitted.X[fitted.used][:, 1].mean() == pytest.approx(0, abs=1e-14)
    np.testing.assert_array_equal(fitted.station_values[:, 0], ds.height)
    ds.rain[:5] = np.nan
    with pytest.warns(DataWarning, match="'rain' is missing"):
        panel("v ~ rain", ds)


def test_gaps_may_have_unseen_levels_and_undefined_terms():
    ds = stations()
    ds.v[7], ds.cover[7], ds.rain[0, 1] = np.nan, "lake", 0
    fitted = panel("v ~ cover + log(rain)", ds)
    assert fitted.columns == ("Intercept", "cover[T.town]", "cover[T.wood]", "log(rain)")
    assert np.isnan(fitted.X).all(axis=-1).sum() == 13


def test_no_columns():
    assert panel("v ~ 0").X.shape == (12, 8, 0)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (lambda ds: ds.assign(v=ds.v * np.nan), DataError, "'v' has no values"),
        (lambda ds: ds.isel(time=[]), DataError, "'v' has no values"),
        (lambda ds: ds.assign(v=ds.v * 0 + 3), DataError, "'v' is constant"),
        (lambda ds: ds.isel(station=[1]), DataError, "'v' has values at one station"),
        (lambda ds: ds.assign(v=ds.v.where(ds.time == ds.time[2])), DataError, "'v' has values at one time"),
        (lambda ds: ds.isel(station=[0, 1], time=[0, 1]), DataError, "3 usable values"),
        (lambda ds: ds.assign(v=ds.v.fillna(np.inf)), DataError, "infinite"),
        (lambda ds: ds.assign(v=ds.v.expand_dims(member=2)), LayoutError, "by='member'"),
    ],
)
def test_refusals(change, error, text):
    with pytest.raises(error, match=text):
        panel("v ~ rain + height", change(stations()))


def test_undecoded_values_and_idle_dimensions():
    ds = stations()
    ds["v"] = (ds.v * 2).fillna(-9999).assign_attrs(_FillValue=-9999.0, scale_factor=0.5).expand_dims(z=[2])
    np.testing.assert_array_equal(panel("v", ds).y, panel().y)


def test_private_of_the_dataset():
    ds = stations()
    fitted = panel("v ~ height", ds)
    xr.testing.assert_identical(ds, stations())
    for name in ("v", "height", "lon"):
        ds[name].values[:] = 0
        ds[name].attrs["units"] = "changed"
    xr.testing.assert_identical(fitted.data, panel("v ~ height").data)
    np.testing.assert_array_equal(fitted.y, stations().v.T)


def awkward(ds):
    ds = ds.assign_coords(
        time=pd.date_range("2020", periods=12, tz="CET"), flag=("station", [None, True] * 4)
    )
    ds["cover"] = ("station", pd.Categorical([None, *ds.cover.values[1:]]))
    ds["rain"].attrs = {"checked": True, "none": None, "nested": [[1], [2, 3]], "more": {"a": 1}}
    return (
        ds.assign(lon2=ds.lon + 1).drop_vars("station").assign(site=("station", np.array([b"a"] * 8, object)))
    )


@pytest.mark.parametrize(
    ("change", "stated"),
    [
        (lambda ds: ds.isel(time=slice(None, None, -1)).chunk(), {"project": 32632}),
        (lambda ds: ds.convert_calendar("noleap"), {}),
        (lambda ds: ds.assign_coords(time=("time", np.arange(12), {"units": "months since 2000-01"})), {}),
        (lambda ds: ds.assign(a=ds.lon * 5e4, b=ds.lat * 1e5), {"x": "a", "y": "b", "crs": 32632}),
        (lambda ds: ds.to_dataframe().to_xarray(), {}),
        (lambda ds: ds.set_index(station=["lon", "lat"]), {}),
        (awkward, {}),
    ],
)
def test_data_gives_the_same_panel(change, stated, tmp_path):
    formula, options = "v ~ cover + cr(rain, 3) + bs(time) + index", {"varying": ["height"], "planar": True}
    first = panel(formula, change(stations()), stated, **options)
    first.data.to_netcdf(tmp_path / "data.nc")
    again = Panel.of(xr.load_dataset(tmp_path / "data.nc"), formula, first.stated, **options)
    assert b"pyproj" not in pickle.dumps(first)
    for second in (again, pickle.loads(pickle.dumps(first))):
        assert (second.columns, second.stated) == (first.columns, first.stated)
        for name in ("y", "X", "used", "station_values"):
            np.testing.assert_array_equal(getattr(second, name), getattr(first, name))
        for name in ("points", "times", "ids", "time_unit"):
            np.testing.assert_array_equal(getattr(second.network, name), getattr(first.network, name))


def test_gridded_input_with_an_axis_as_covariate():
    ds = (grid().height * stations()["index"]).to_dataset(name="v").assign(region=grid().height > 110)
    fitted = Panel.of(ds, "v ~ lat", Stated())
    np.testing.assert_array_equal(fitted.X[0, :, 1], np.repeat(ds.lat.values, 5))
    assert set(fitted.data.data_vars) == {"v"}
