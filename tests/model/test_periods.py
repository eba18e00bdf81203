"""Periods of ``freq=``, and totals over an axis that skips steps. The truth is xarray's reduction of predictions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstlmm
from tests.model.oracle import agree
from tests.networks import PARAMETERS, grid, network

MONTHS = pd.date_range("2019-12-01", periods=24, freq="MS")
TARGET = grid(2, 2).fillna(900)

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")


def record(times):
    ds = network().isel(time=0, drop=True)
    values = np.random.default_rng(0).normal(10, 1, (ds.sizes["station"], len(times)))
    return ds.drop_vars(["z", "rain"]).assign(z=(("station", "time"), values)).assign_coords(time=times)


def fitted(ds, formula="z ~ height"):
    return ds.stlmm.fit(formula, fixed=PARAMETERS)


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (MONTHS, "QS-DEC"),
        (xr.date_range("2019-12-01", periods=24, freq="MS", calendar="360_day", use_cftime=True), "YS-DEC"),
        (pd.date_range("2020-01-03", periods=10), "5D"),
        (pd.date_range("2020-03-28", periods=47, freq="h", tz="Europe/Zurich"), "D"),
    ],
)
@pytest.mark.parametrize("how", ["mean", "sum"])
def test_periods_are_those_of_resample(times, freq, how):
    fit = fitted(record(times))
    predicted = fit.predict(TARGET).z.assign_coords(time=times)
    expected = getattr(predicted.resample(time=freq), how)()
    found = fit.aggregate(TARGET, "time", freq=freq, how=how)
    assert found.z.dims == expected.dims
    assert found.indexes["time"].tolist() == expected.indexes["time"].tolist()
    agree(found.z, expected)


def test_a_winter_has_the_variance_of_its_own_months_in_one_fit_and_in_many():
    ds = record(MONTHS)
    winter = fitted(ds).aggregate(TARGET, ["time", "space"], time=MONTHS[12:15], how="sum")
    for model in (fitted(ds), ds.stlmm.fit_many("z ~ height", fixed=PARAMETERS)):
        found = model.aggregate(TARGET, "space", freq="QS-DEC", how="sum").sel(time="2020-12-01")
        agree([found.z, found.z_variance], [winter.z, winter.z_variance])


def test_an_incomplete_first_total_is_named():
    with pytest.warns(xstlmm.DataWarning, match="steps before 2020-01-01, so"):
        fitted(record(MONTHS[1:])).aggregate(TARGET, "space", freq="QS-DEC", how="sum")
    with pytest.warns(xstlmm.DataWarning, match="steps after 2021-11-01, so"):
        fitted(record(MONTHS[1:])).aggregate(TARGET, "time", by="time.year", how="sum")


@pytest.mark.parametrize("groups", [{}, {"by": "time.season"}, {"freq": "YS-DEC"}])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_total_includes_the_steps_that_the_fitted_axis_skips(groups, zone):
    ds = record(MONTHS.tz_localize(zone))
    kept = xr.DataArray(~np.isin(np.arange(24), [5, 6, 13]), dims="time")
    expected = fitted(ds.assign(z=ds.z.where(kept))).aggregate(TARGET, "time", how="sum", **groups)
    holed = ds.isel(time=kept.values)
    for model in (fitted(holed), holed.stlmm.fit_many("z ~ height", fixed=PARAMETERS)):
        found = model.aggregate(TARGET, "time", how="sum", **groups)
        agree([found.z, found.z_variance], [expected.z, expected.z_variance])


def test_steps_that_cannot_be_added_are_named():
    ds = record(MONTHS).assign(index=("time", np.sin(np.arange(24))))
    holed = ds.drop_isel(time=[5])
    for fit, target, options in (
        (fitted(holed, "z ~ index"), TARGET, {"how": "sum"}),
        (fitted(holed), TARGET, {"how": "sum", "weights": holed.time.dt.days_in_month}),
        (fitted(holed), TARGET, {"by": "time.year"}),
        (fitted(ds), TARGET.assign_coords(time=holed.time), {"how": "sum"}),
        (fitted(ds.sel(time=ds.time.dt.month != 5)), TARGET, {"how": "sum", "freq": "YS-DEC"}),
    ):
        with pytest.warns(xstlmm.DataWarning, match="skips . steps?, such as 2020-05-01"):
            fit.aggregate(target, "time", **options)


def test_chosen_seasons_and_times_are_summed_as_they_are():
    ds = record(MONTHS)
    fit = fitted(ds.sel(time=ds.time.dt.season == "JJA"))
    for by in ("time.year", "time.season"):
        agree(fit.aggregate(TARGET, "time", by=by, how="sum").z, fit.predict(TARGET).z.groupby(by).sum())
    seasons = fit.aggregate(TARGET, "space", freq="QS-DEC", how="sum")
    assert seasons.z.notnull().values.tolist() == [True, False, False, False, True]
    fit, time = fitted(ds), MONTHS[[0, 1, 2, 5]]
    agree(fit.aggregate(TARGET, "time", time=time, how="sum").z, fit.predict(TARGET, time=time).z.sum("time"))


@pytest.mark.parametrize(
    ("times", "freq", "message"),
    [
        (MONTHS, "winter", "QS-DEC"),
        (MONTHS, "1s", "1,000,000 periods"),
        (np.arange(5.0), "MS", "needs dates"),
    ],
)
def test_a_bad_frequency_is_named(times, freq, message):
    with pytest.raises(xstlmm.StlmmError, match=message):
        fitted(record(times)).aggregate(TARGET, "time", freq=freq)
