"""The whole path from a Dataset to predictions: invariances, bad input, and what a user sees."""

import pickle
import threading

import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.threads import blas_threads

FORMULA = "z ~ height + time"


def shuffled(ds):
    rng = np.random.default_rng(0)
    return ds.isel({dim: rng.permutation(size) for dim, size in ds.sizes.items()})


def with_height(ds, factor):
    return ds.assign_coords(height=ds.height.variable * factor + 7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("change", "scale", "shift"),
    [
        (shuffled, 1, 0),
        (lambda ds: ds.transpose(), 1, 0),
        (lambda ds: ds.astype("float32"), 1, 0),
        (lambda ds: ds, 1e-9, 0),
        (lambda ds: ds, 1, 1e6),
        (lambda ds: with_height(ds, 1e6), 1, 0),
        (lambda ds: ds.assign_coords(lon=ds.lon + 170.5), 1, 0),
        (lambda ds: ds.assign_coords(lon=(ds.lon + 350.5) % 360 - 180), 1, 0),
    ],
    ids=["order", "dimensions", "float32", "tiny", "offset", "covariate", "0 to 360", "date line"],
)
def test_predictions_do_not_depend_on_the_form_of_the_data(change, scale, shift, seed):
    ds, target = network(20, 18, seed=seed), network(6, 18, seed=9).drop_vars("station")
    expected = ds.stlmm.fit(FORMULA).predict(target)
    moved = change(target).sortby("time") if change is not shuffled else target
    found = (
        change(ds.assign(z=ds.z * scale + shift))
        .stlmm.fit(FORMULA)
        .predict(moved)
        .transpose("station", "time")
    )
    same(found.assign(z=(found.z - shift) / scale, z_variance=found.z_variance / scale**2), expected, 2e-4)


def test_metres_kilometres_and_the_unit_of_time_change_only_the_ranges_units():
    ds = network(20, 18)

    def posterior(unit, size, times):
        x, y = (("station", axis.values * 80 / size, {"units": unit}) for axis in (ds.lon, ds.lat))
        return ds.drop_vars(["lon", "lat"]).assign_coords(x=x, y=y, time=times).stlmm.fit("z ~ height")

    plain = posterior("km", 1, ds.time)
    other = posterior("m", 1e-3, ("time", 24.0 * np.arange(18), {"units": "hours"}))
    same(other.fill(), plain.fill(), 1e-6)
    assert other.parameters.space_range.item() == pytest.approx(plain.parameters.space_range.item(), rel=1e-5)
    assert other.parameters.time_range.item() == pytest.approx(
        24 * plain.parameters.time_range.item(), rel=1e-5
    )
    assert (other.parameters.space_range.units, other.parameters.time_range.units) == ("km", "hours")
    assert "numeric" in repr(other)


def test_lags_follow_the_calendar():
    ds = network()
    noleap = ds.assign_coords(
        time=xr.date_range("2020-02-25", periods=12, calendar="noleap", use_cftime=True)
    )
    assert noleap.stlmm.fit("z", fixed=PARAMETERS).objective == pytest.approx(
        ds.stlmm.fit("z", fixed=PARAMETERS).objective
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("covariance", ["product_sum", "flexible"])
@pytest.mark.parametrize("size", [(2, 14), (14, 2)])
def test_effects_that_the_trend_absorbs_do_no_harm(size, covariance, method):
    fit = network(*size).stlmm.fit(FORMULA, covariance=covariance, method=method)
    assert np.isfinite(fit.coefficients.to_array()).all()
    assert np.isfinite(fit.fill().to_array()).all()


@pytest.mark.parametrize("name", ["time", "when"])
def test_times_in_a_zone_are_the_same_instants_in_utc(name):
    ds = network()
    instants = ds.indexes["time"].as_unit("ns").tz_localize("UTC").tz_convert("Asia/Tokyo")
    zoned = ds.assign_coords(time=instants).rename(time=name)
    fit, plain = (data.stlmm.fit("z ~ rain", fixed=PARAMETERS) for data in (zoned, ds))
    assert fit.objective == pytest.approx(plain.objective)
    for part in (slice(2, 5), 3):
        np.testing.assert_allclose(
            fit.predict(zoned.isel({name: part}), kind="signal").z,
            plain.predict(ds.isel(time=part), kind="signal").z,
        )


def test_three_survey_years_fit_and_show_their_bounds():
    ds = network(30, 3).assign_coords(time=np.array(["2000", "2005", "2011"], "M8[s]"))
    fit = ds.stlmm.fit("z ~ height")
    assert fit.converged
    assert "bound" in repr(fit)
    assert any("bound" in parameter.status for parameter in fit.parameters.values())


@pytest.mark.parametrize(
    ("change", "formula", "options", "words"),
    [
        (lambda ds: ds.assign(z=ds.z * 0), "z", {}, "'z' is constant"),
        (lambda ds: ds.isel(station=[0]), "z", {}, "'z'.*one station"),
        (lambda ds: ds.assign(z=ds.z.where(ds.time == ds.time[0])), "z", {}, "'z'.*one time"),
        (lambda ds: ds.assign_coords(lat=ds.lat + 60), "z", {}, "latitude"),
        (lambda ds: ds.assign(feet=ds.height * 3.28), "z ~ height + feet", {}, "feet.*height|height.*feet"),
        (lambda ds: ds.assign(copy=ds.z * 2), "z ~ copy", {}, "exactly"),
        (lambda ds: ds, "z ~ I(__import__('os'))", {}, "__import__"),
        (lambda ds: ds, "z", {"covariance": "productsum"}, "Did you mean 'product_sum'"),
        (lambda ds: ds, "z", {"space_correlation": "tent"}, "space_correlation='tent'"),
        (lambda ds: ds, "z", {"time_correlation": "arma"}, r"arma\(2,1\)"),
        (lambda ds: ds, "z", {"method": "REML"}, "Did you mean 'reml'"),
        (lambda ds: ds, "z", {"fixed": {"nuget": 1}}, "Did you mean 'nugget'"),
        (lambda ds: ds, "z", {"fixed": {"nugget": -1}}, "nugget=-1.0.*0 or more"),
        (lambda ds: ds, "z", {"start": {"space_range": 0}}, "above 0"),
        (lambda ds: ds, "z", {"start": {"nugget": "1"}}, "not a number"),
        (lambda ds: ds, "z", {"memory": "lots"}, "memory='lots'"),
        (lambda ds: ds, "z", {"max_iterations": 0}, "whole number"),
        (lambda ds: ds, "z", {"varying": "rain"}, "rain"),
        (lambda ds: ds, "z", {"solver": "markov", "time_correlation": "gaussian"}, "solver='auto'"),
        (lambda ds: ds, "z", {"time_correlation": "ar(1)", "start": {"time_ar1": 1.2}}, "not stationary"),
        (lambda ds: ds, "z", {"covariance": "sum", "fixed": {"nugget": 0}}, "singular"),
    ],
)
def test_bad_input_gets_a_clear_error(change, formula, options, words):
    with pytest.raises(xstlmm.StlmmError, match=words):
        change(network()).stlmm.fit(formula, **options)


def test_a_fit_that_does_not_converge_warns_at_the_users_line():
    with pytest.warns(xstlmm.ConvergenceWarning, match="max_iterations") as caught:
        fit = network().stlmm.fit("z", max_iterations=2)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_values_without_noise_under_a_smooth_correlation_warn_and_still_predict():
    ds = network(16, 10)
    ds["z"] = (np.sin(ds.lon) * np.cos(ds.lat + xr.DataArray(np.arange(10) / 9, dims="time"))).where(
        ds.z.notnull()
    )
    with pytest.warns(xstlmm.ConvergenceWarning, match="nugget"):
        fit = ds.stlmm.fit("z", space_correlation="gaussian", time_correlation="gaussian")
    assert (fit.predict(grid()).z_variance >= 0).all()


def test_a_fit_is_immutable_independent_of_its_data_and_picklable():
    ds = network()
    before, fit = ds.copy(deep=True), ds.stlmm.fit("z ~ height")
    expected = fit.predict(grid())
    xr.testing.assert_identical(ds, before)
    ds.z[:] = 0
    fit.parameters["nugget"].values[...] = 9
    with pytest.raises(AttributeError, match="immutable"):
        fit.aic = 0
    same(pickle.loads(pickle.dumps(fit)).predict(grid()), expected)


def test_summaries_escape_names():
    fit = network().rename(z="<b>z</b>", height="a&b").stlmm.fit("`<b>z</b>` ~ `a&b`", fixed=PARAMETERS)
    assert "&lt;b&gt;z" in fit._repr_html_() and "<b>z" not in fit._repr_html_()
    assert all(word in repr(fit) for word in ("a&b", "space_range", "km", fit.solver, "fixed"))


def test_progress_is_silent_in_a_pipe_unless_asked_for(capsys):
    fit = network().stlmm.fit("z")
    fit.predict(grid())
    assert capsys.readouterr().err == ""
    for job in (fit.fill, fit.cross_validate, lambda progress: fit.predict(grid(), progress=progress)):
        job(progress=True)
        assert "100%" in capsys.readouterr().err


def test_blas_threads_are_restored_after_overlapping_use():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    network().stlmm.fit("z", fixed=PARAMETERS)
    entered, done = threading.Event(), threading.Event()

    def other():
        with blas_threads(single=True):
            entered.set()
            done.wait()

    with threadpoolctl.threadpool_limits(2):
        before, thread = threads(), threading.Thread(target=other)
        with blas_threads(single=True):
            thread.start()
            entered.wait()
        during = threads()
        done.set()
        thread.join()
        assert threads() == before
    assert 1 in during
