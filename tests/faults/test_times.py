"""Periods as text, zones, holes in the axis, and the gaps that fill leaves."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.indexes import PandasIndex

import xstlmm
from tests.faults.helpers import SITE, fronts, held, strict, told
from tests.networks import PARAMETERS, network, same
from xstlmm.engine.sites import Places, Sites
from xstlmm.stations import time_indexes
from xstlmm.stations.clock import Clock

pytestmark = strict
AXES = {
    "1D": pd.date_range("2020-03-23", periods=12, tz="Europe/Vienna"),
    "6h": pd.date_range("2020-01-30", periods=12, freq="6h"),
    "1MS": pd.date_range("2019-11-30", periods=12, freq="ME"),
    "3MS": pd.period_range("2015Q2", periods=12, freq="Q-MAR"),
    "7D": pd.period_range("2020-01-01", periods=12, freq="W-THU"),
    "10D": xr.date_range("2001-02-01", periods=12, freq="10D", calendar="360_day"),
    "12MS": xr.date_range("2001", periods=12, freq="YS", calendar="noleap"),
    0.5: np.arange(12) / 2,
}


@pytest.mark.parametrize(
    ("axis", "text", "first", "count"),
    [
        ("6h", "2020-01-31", "2020-01-31 00:00", 4),
        ("6h", "2020-02", "2020-02-01 00:00", 29 * 4),
        ("6h", "2020-01-31 03:00", "2020-01-31 03:00", 1),
        ("1D", "2020-03", "2020-03-01 00:00:00+01", 31),
        ("1D", "2020-03-30", "2020-03-30 00:00:00+02", 1),
        ("1D", "2020-03-30T00:00Z", "2020-03-30 02:00:00+02", 1),
        ("1MS", "2020", "2020-01-31", 12),
        ("1MS", pd.Period("2020Q2"), "2020-04-30", 3),
        ("1MS", "2020-02-10", "2020-02-10", 1),
        ("10D", "2001-03", "2001-03-01", 3),
        (0.5, "2020", "2020", 1),
    ],
)
def test_text_stands_for_every_step_of_its_period(axis, text, first, count):
    ds = network(6).assign_coords(time=AXES[axis])
    times = held(ds).predict(SITE, time=text).indexes["time"]
    assert (str(times[0])[: len(first)], len(times)) == (first, count)


def test_a_list_holds_instants_and_says_so():
    with told("'2020-01'.*first instant"):
        assert held(network()).predict(SITE, time=["2020-01", "2020-02"]).sizes["time"] == 2


@pytest.mark.parametrize("axis", ["1D", "3MS"])
def test_results_align_with_zones_and_periods_and_can_be_written(axis, tmp_path):
    ds = network(6).assign_coords(time=AXES[axis])
    expected = held(ds).fill()
    for fit in fronts(ds, tmp_path):
        for found in (fit.fill(), fit.predict(ds, chunks=12)):
            np.testing.assert_allclose(ds.assign(z=found.z).z, expected.z)
            found.to_netcdf(tmp_path / "result.nc")
    assert held(ds).predict(found).indexes["time"].equals(ds.indexes["time"])
    written = xr.load_dataset(tmp_path / "result.nc")
    assert held(written, "z").fill().indexes["time"].equals(written.indexes["time"])


@pytest.mark.parametrize("axis", ["1D", "3MS"])
def test_parts_of_such_results_align_and_can_be_written(axis, tmp_path):
    ds = network(6).assign_coords(time=AXES[axis])
    whole, labels = held(ds).fill(), ds.indexes["time"]
    part = whole.sel(time=slice(labels[2], labels[5]))
    for found in (
        part,
        part.z.sortby("time", ascending=False).sortby("time"),
        pickle.loads(pickle.dumps(whole)).copy(deep=True).isel(time=[2, 3, 4, 5]).chunk().compute(),
        xr.concat([whole.isel(time=[2, 3]), whole.isel(time=[4, 5])], "time"),
    ):
        found.to_netcdf(tmp_path / "part.nc")
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "part.nc").time, whole.time[2:6])
        assert found.indexes["time"].equals(labels[2:6])
    assert int(ds.assign(filled=part.z).filled.count()) == 6 * 4
    xr.align(part, ds.isel(time=slice(2, 6)), join="exact")


@pytest.mark.parametrize("zone", ["Europe/Zurich", "America/Denver", "+10:00"])
def test_zoned_results_resample_like_their_input(zone, tmp_path):
    ds = network(6, missing=0).assign_coords(
        time=pd.date_range("2020-03-25 20:00", periods=12, freq="21h", tz=zone)
    )
    fit = held(ds)
    for found in (
        fit.fill(),
        fit.predict(ds, chunks=12).compute(),
        fit.fill().z.chunk().compute().isel(time=slice(None)).to_dataset(),
        pickle.loads(pickle.dumps(fit.fill())).drop_encoding(),
    ):
        for freq in ("D", "MS"):
            xr.testing.assert_allclose(
                *(each.z.resample(time=freq).mean().reset_coords(drop=True) for each in (found, ds))
            )
        assert found.time.dt.hour.values.tolist() == ds.indexes["time"].tz_convert(None).hour.tolist()
        found.isel(time=0).to_netcdf(tmp_path / "first.nc")
    fit.fill().to_zarr(tmp_path / "result.zarr", zarr_format=2)


@pytest.mark.parametrize("axis", ["1D", "3MS"])
def test_xarray_still_needs_and_allows_the_patch_of_its_time_indexes(axis, tmp_path):
    assert all(hasattr(PandasIndex, name) for name in (*time_indexes._DERIVING, "create_variables"))
    assert hasattr(PandasIndex(AXES[axis], "time"), "__dict__")
    with pytest.raises((TypeError, ValueError)):  # If this can be written, remove the patch.
        xr.Dataset(coords={"time": AXES[axis]}).to_netcdf(tmp_path / "axis.nc")


def test_periods_as_text_are_their_first_days():
    for periods in (pd.period_range("2019-12", periods=12, freq=freq) for freq in "WQ"):
        text, dates = (
            network(6).assign_coords(time=t) for t in (list(map(str, periods)), periods.start_time)
        )
        same(held(text).fill(), held(dates).fill())


def test_parts_of_dates_follow_the_local_clock(tmp_path):
    naive = network(6, 14)
    zoned = naive.assign_coords(time=naive.indexes["time"].tz_localize("Pacific/Auckland"))
    fit, expected = (held(ds, "z ~ time.day") for ds in (zoned, naive))
    same(fit.cross_validate("time.month"), expected.cross_validate("time.month"))
    fits, expected = (ds.stlmm.fit_many("z", by="time.month", fixed=PARAMETERS) for ds in (zoned, naive))
    same(fits.predict(SITE, time="2020-02-01"), expected.predict(SITE, time="2020-02-01"))
    same(fit.predict(SITE, time=zoned.time[2:5]), fit.predict(SITE).isel(time=slice(2, 5)))
    with told("without a zone.*UTC.*Auckland"):
        fit.predict(SITE, time=naive.indexes["time"])


@pytest.mark.parametrize("freq", AXES)
def test_absent_steps_are_mentioned_or_filled(freq, tmp_path):
    whole, absent = network(6).assign_coords(time=AXES[freq]), [2, 7, 8]
    whole["z"][:, absent] = np.nan
    whole.coords["shift"] = ("time", list("abcdefghijkl"))
    expected = held(whole).fill(interval=0.8)
    for fit in fronts(whole.drop_isel(time=absent).isel(time=slice(None, None, -1)), tmp_path):
        with told(f"skips 3 step.*freq={freq!r}"):
            fit.fill()
        found = fit.fill(interval=0.8, freq=freq)
        same(found, expected)
        assert found.indexes["time"].equals(whole.indexes["time"])


def test_each_group_fills_its_own_absent_steps():
    whole = network(12, 16).expand_dims(member=2).copy(deep=True)
    whole["z"][..., [3, 6, 7, 12]] = np.nan
    options = {"by": ["time.month", "region", "member"], "buffer": 60, "fixed": PARAMETERS}
    found = whole.drop_isel(time=[3, 6, 7, 12]).stlmm.fit_many("z ~ height", **options).fill(freq="D")
    same(found, whole.stlmm.fit_many("z ~ height", **options).fill())


@pytest.mark.parametrize(
    ("axis", "longest"), [("6h", 2), ("6h", "12h"), ("6h", pd.Timedelta("17h")), ("1D", "2D"), ("1MS", "2MS")]
)
def test_longer_gaps_stay_empty(axis, longest, tmp_path):
    ds = network(6, missing=0).assign_coords(time=AXES[axis])
    stay = np.zeros(ds.z.shape, bool)
    stay[0, :3] = stay[1, 5:8] = stay[2, 9:] = True
    ds.z.values[stay] = ds.z[3, :2] = ds.z[4, 6:8] = ds.z[5, 10:] = ds.z[:, 7] = np.nan
    expected = held(ds).fill().where(~xr.DataArray(stay, dims=ds.z.dims))
    same(ds.stlmm.fill("z ~ height", fixed=PARAMETERS, max_gap=longest), expected)
    for fit in fronts(ds.drop_isel(time=7), tmp_path):
        same(fit.fill(freq=axis, max_gap=longest), expected)
    with told("skips"):
        same(fit.fill(max_gap=longest), expected.drop_isel(time=7))


@pytest.mark.parametrize(
    "wrong",
    [{"freq": "often"}, {"freq": 2}, {"freq": "0D"}, {"max_gap": -1}, {"max_gap": 1.5}, {"max_gap": True}],
)
def test_bad_steps_are_refused(wrong):
    with pytest.raises(xstlmm.ModelError, match=f"{next(iter(wrong))}="):
        held(network(6)).fill(**wrong)


def test_gaps_that_lack_a_covariate_are_counted(tmp_path):
    ds = network(6)
    for fit in fronts(ds, tmp_path, "z ~ rain"):
        with told(f"{int(ds.z.isnull().sum())} gap.*'rain'"):
            fit.fill()
    with told("66 gap.*'rain'"):
        held(network(6, missing=0), "z ~ rain").fill(freq="12h")


def test_staggered_stamps_are_remarked_on():
    ds = network(6)
    late = ds.isel(station=slice(2)).assign_coords(time=ds.time + np.timedelta64(5, "m"))
    with told("staggered.*00:05"):
        held(xr.concat([late, ds.isel(station=slice(2, None))], "station", join="outer"))


@pytest.mark.parametrize("freq", ["h", "10min", "7s"])
def test_even_stamps_are_even_in_days(freq):
    labels = pd.date_range("2020", periods=50_000, freq=freq).values
    for shift, even in ((0, True), (1, False)):
        labels = labels + np.timedelta64(shift, "ms") * (np.arange(len(labels)) == 40_000)
        times = Clock.of(labels).times(labels, "time")
        assert Sites(Places.at(np.zeros((1, 2))), times, np.ones((len(times), 1), bool)).evenly_spaced is even
