"""Quantiles and exceedances of sums that are not normal, against draws from dense algebra and from the fit."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.combinations.cases import in_miniature
from tests.model.oracle import blup, cells
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.predict import totals

SMALL = {name: value if "range" in name else value / 8 for name, value in PARAMETERS.items()}
TARGET = grid(2, 3).fillna(900.0)


@pytest.fixture(scope="module")
def ds():
    ds = network(9, 8, 0.2)
    return ds.assign(wet=(ds.z - ds.z.quantile(0.7).item()).clip(0) ** 2 / 4, log=np.log(ds.rain))


def showers(ds, **options):
    return ds.stlmm.fit("wet", transform="sqrt", bounds=(0, None), fixed=SMALL, **options)


@pytest.mark.parametrize("how", ["sum", "trend"])
def test_log_normal_sums_follow_dense_draws(ds, how):
    mean, matrix = blup(cells(ds, "log"), cells(TARGET, times=ds.time), SMALL, response="log")
    drawn = np.exp(np.random.default_rng(1).multivariate_normal(mean, matrix, 40_000)).reshape(-1, 8, 6)
    lever = (np.arange(8) - 3.5) / 365.25
    drawn = (lever / (lever @ lever) if how == "trend" else np.ones(8)) @ drawn
    fit, threshold = ds.stlmm.fit("rain ~ height", transform="log", fixed=SMALL), float(np.median(drawn))
    found = fit.aggregate(TARGET, "time", how=how, quantiles=[0.05, 0.5, 0.95], exceed=threshold)
    below = (drawn[:, None] < found.rain_quantile.values.reshape(3, 6)).mean(axis=0)
    np.testing.assert_allclose(below.T, [[0.05, 0.5, 0.95]] * 6, atol=0.015)
    np.testing.assert_allclose(
        found.rain_exceedance.values.ravel(), (drawn > threshold).mean(axis=0), atol=0.015
    )


@pytest.mark.parametrize("solver", ["auto", "tiled"])
def test_the_chance_of_rain_in_an_area_is_that_of_the_draws(ds, solver):
    with in_miniature():
        fit = showers(ds, solver=solver)
        found = fit.aggregate(TARGET, "space", exceed=0)
        drawn = (fit.simulate(TARGET, draws=8000, seed=1).max(["lat", "lon"]) > 0).mean("draw")
    assert abs(found.wet_exceedance - drawn).max() < 0.025 and "comment" not in found.wet_exceedance.attrs


def test_the_same_call_gives_the_same_numbers_for_one_fit_and_for_many(ds):
    fits = ds.stlmm.fit_many("wet", transform="sqrt", bounds=(0, None), fixed=SMALL, scheduler="synchronous")
    same(*(each.aggregate(TARGET, "time", interval=0.9) for each in (fits, fits.sel())), 1e-12)


@pytest.mark.parametrize("most", [totals.MOST_CELLS, 0])
def test_a_total_respects_what_was_measured(ds, monkeypatch, most):
    monkeypatch.setattr(totals, "MOST_CELLS", most)
    dry = ds.assign(wet=ds.wet.where(ds.station != "s00", 0))
    found = showers(dry).aggregate(dry.drop_vars("wet"), "time", how="sum", interval=0.99, exceed=0)
    measured, chance = dry.wet.sum("time"), found.wet_exceedance.squeeze("threshold")
    assert (found.wet_lower >= measured - 1e-9).all() and (chance[measured > 0] == 1).all()
    assert chance[0] == 0 and found.wet_upper[0] == 0
    assert ("comment" in found.wet_lower.attrs) == (most == 0)


def test_a_result_over_several_periods_fits_warns_only_where_they_share_an_unknown_station_effect():
    ds = network(8, 14)
    fits = ds.stlmm.fit_many("z", by="time.month", fixed=PARAMETERS, scheduler="synchronous")
    with pytest.warns(xstlmm.DataWarning, match="spans 2 fits.*station effect"):
        fits.aggregate(TARGET, "time")
    with warnings.catch_warnings():
        warnings.simplefilter("error", xstlmm.StlmmWarning)
        assert fits.aggregate(TARGET, "time", by="time.month").z.notnull().all()
        assert fits.aggregate(TARGET, "space").z.notnull().all()
        gauges = fits.aggregate(ds.drop_vars("z"), "time")
    xr.testing.assert_allclose(gauges.z.variable, fits.fill().z.mean("time").variable)
