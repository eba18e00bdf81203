"""Copies of a record, non-detects, moorings, and months that follow a fitted record."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstlmm
from tests.faults.helpers import SITE, held, strict, told
from tests.networks import network
from xstlmm.engine.covariance.arma import regular_step, require_on_steps
from xstlmm.errors import ModelError

pytestmark = strict


def with_neighbour(ds, metres, change):
    other = ds.isel(station=[0])
    other = other.assign_coords(station=["twin"], lat=other.lat.variable + metres / 111_000)
    return xr.concat([ds, other.assign(z=change(other.z))], "station")


@pytest.mark.parametrize(
    ("metres", "change"),
    [(0, np.copy), (4, np.float32), (600, lambda z: z.round(2).where(z.time > z.time[2]))],
)
def test_a_copied_record_is_pointed_out(metres, change):
    with told("identical values.*'twin'"):
        held(with_neighbour(network(), metres, lambda z: z.copy(data=change(z))))


def test_non_detects_are_censored_or_pointed_out():
    rows = network()[["rain"]].to_dataframe().dropna()
    ds = xstlmm.open_stations(rows.assign(rain=["<0.6" if v < 0.6 else f"{v:.2f}" for v in rows.rain]))
    with told("detection_limit='rain_detection_limit'"):
        held(ds, "rain ~ 1")
    assert "Censored" in str(held(ds, "rain ~ 1", detection_limit="rain_detection_limit"))


def test_a_second_instrument_is_no_copy():
    noise = np.random.default_rng(1).normal(0, 0.05, network().sizes["time"])
    assert held(with_neighbour(network(), 4, lambda z: z + xr.Variable("time", noise))).exact


@pytest.mark.parametrize("station", [0, [0], slice(None)])
@pytest.mark.parametrize("declared", [True, False])
def test_a_mooring_lies_at_its_nominal_position(tmp_path, station, declared):
    whole = network()
    ds = whole[["z"]].isel(station=station)
    drift = xr.Variable("time", 0.001 * np.arange(ds.sizes["time"]))
    for name, axis, role in (("lon", "X", "longitude"), ("lat", "Y", "latitude")):
        ds[name].attrs = {"standard_name": role} | ({"axis": axis} if declared else {})
        precise = ds[name].variable + drift
        ds.coords[f"precise_{name}"] = precise.dims, precise.values, {"standard_name": role}
    ds.to_netcdf(tmp_path / "a.nc")
    found = xstlmm.open_stations(tmp_path / "a.nc")
    np.testing.assert_array_equal(found.lon, np.atleast_1d(ds.lon))
    np.testing.assert_array_equal(found.z.squeeze(), ds.z.transpose(..., "time").squeeze())
    assert "lon, lat" in repr(ds.stlmm)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap", "360_day"])
@pytest.mark.parametrize(("freq", "fitted"), [("MS", 5), ("MS", 12), ("ME", 30), ("MS", 600), ("QS", 5)])
def test_months_ahead_lie_on_the_steps(calendar, freq, fitted):
    for month in range(1, 13):
        dates = xr.date_range(f"2021-{month:02}", periods=fitted + 24, freq=freq, calendar=calendar)
        days = np.array((dates - dates[0]).days, float)
        step = regular_step(days[:fitted])
        require_on_steps(days, 0, step)
        np.testing.assert_array_equal(np.rint(days / step), np.arange(len(days)))
    with pytest.raises(ModelError, match="between"):
        require_on_steps(days + 15, 0, step)


def test_dated_months_forecast_as_numbered_ones():
    ds = network()
    count = ds.sizes["time"]
    months = pd.date_range("2021-03-01", periods=count + 30, freq="MS")
    dated, numbered = (
        ds.assign_coords(time=times[:count])
        .stlmm.fit("z ~ 1", covariance="separable", time_correlation="ar(1)")
        .predict(SITE, time=times[count:])
        for times in (months, np.arange(len(months)))
    )
    np.testing.assert_allclose(dated.z, numbered.z, atol=1e-3)
