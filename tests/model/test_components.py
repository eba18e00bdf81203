"""Models of further parts, as a user meets them: a drift, known noise, and a family of one's own."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.oracle import agree, blup, cells, flat
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE
from xstlmm.engine.covariance.families import FAMILIES
from xstlmm.engine.covariance.kernels import WhiteKernel

DRIFT = {"drift_variance": 1.5, "drift_nugget": 0.7, "drift_space_range": 400.0, "drift_time_range": 90.0}


def noisy(dims=("station", "time"), **size):
    ds = network(**size)
    return ds.assign(error=(dims, np.random.default_rng(1).uniform(0, 3, [ds.sizes[dim] for dim in dims])))


@pytest.mark.parametrize("solver", ["markov", "dense"])
@pytest.mark.parametrize("dims", [("station", "time"), ("station",), ("time",)])
def test_drift_and_noise_agree_with_dense_algebra(solver, dims, tmp_path):
    ds, values = noisy(dims), PARAMETERS | DRIFT
    fit = ds.stlmm.fit("z ~ height", drift=True, noise="error", fixed=values, solver=solver)
    target, data = grid(2, 3).fillna(900.0), cells(ds, "z")
    mean, matrix = blup(data, cells(target, times=ds.time.values), values)
    found = fit.predict(target)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), matrix.diagonal())

    left, first = fit.cross_validate().isel(station=0).dropna("time", subset=["z"]), data.station == "s00"
    mean, matrix = blup(data[~first], data[first], values)
    agree(left.z, mean)
    agree(left.z_variance, matrix.diagonal() + data.error[first])
    agree(sum(fit.components().values()).where(ds.z.notnull()).transpose(*ds.z.dims), ds.z)
    fit.to_netcdf(tmp_path / "fit.nc")
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(target), found)


def test_draws_given_noisy_data_have_the_predicted_variance():
    fit, target = noisy().stlmm.fit("z ~ 1", noise="error", fixed=PARAMETERS), network().isel(time=[3])
    draws = fit.simulate(target[["height"]], draws=4000, seed=0, kind="signal")
    expected = fit.predict(target[["height"]], kind="signal", time=draws.time.values).z_variance
    np.testing.assert_allclose(flat(draws.var("draw")), flat(expected), rtol=0.1)


def test_known_noise_is_told_from_the_nugget():
    ds = noisy(stations=30, times=60)
    ds["z"] = ds.z + np.sqrt(ds.error) * np.random.default_rng(2).normal(size=ds.z.shape)
    fit = ds.stlmm.fit("z ~ height", noise="error")
    assert abs(fit.parameters.nugget - PARAMETERS["nugget"]) < 3 * fit.parameter_errors.nugget
    assert fit.aic < ds.stlmm.fit("z ~ height").aic
    many = ds.isel(time=slice(9)).stlmm.fit_many("z ~ height", noise="error", fixed=PARAMETERS)
    same(many.fill(), ds.isel(time=slice(9)).stlmm.fill("z ~ height", noise="error", fixed=PARAMETERS))


def test_a_drift_is_found_and_never_does_harm():
    ds = network(12, 200)
    assert ds.stlmm.fit("z ~ height", drift=True).objective <= ds.stlmm.fit("z ~ height").objective + 1e-6
    ds["z"] = ds.stlmm.simulate(PARAMETERS | DRIFT | {"drift_nugget": 3.0}, drift=True, seed=3)
    found = ds.stlmm.fit("z", drift=True)
    assert found.converged
    assert 40 < found.parameters.drift_time_range < 200
    assert abs(found.parameters.drift_nugget - 3) < 3 * found.parameter_errors.drift_nugget


@pytest.mark.parametrize("value", [-0.5, np.nan, np.inf])
def test_a_bad_variance_is_named_with_its_cell(value):
    ds = noisy(missing=0)
    ds.error[3, 2] = value
    with pytest.raises(xstlmm.DataError, match=f"'error' is {value:g} at station 's03' on 2020-01-27"):
        ds.stlmm.fit("z", noise="error")


def test_a_gap_needs_no_variance():
    ds = noisy()
    whole = ds.stlmm.fill("z", noise="error", fixed=PARAMETERS)
    same(
        ds.assign(error=ds.error.where(ds.z.notnull())).stlmm.fill("z", noise="error", fixed=PARAMETERS),
        whole,
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "eror"}, "eror"),
        ({"noise": xr.DataArray(1.0)}, "give their name"),
        ({"noise": "error", "method": "wls"}, "reml"),
        ({"noise": "error", "solver": "spectral"}, "not known noise"),
        ({"drift": True, "solver": "spectral"}, "not 'drift_variance'"),
        ({"drift": "yes"}, "True"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(xstlmm.StlmmError, match=words):
        noisy().stlmm.fit("z", **options)


def test_a_new_family_by_the_recipe(monkeypatch):
    def two_speeds(model):
        model.add("space_variance", "station", CONSTANT, model.field())
        model.add("interaction_variance", "interaction", model.in_time(), model.field())
        model.add("drift_nugget", "wander", model.in_time("drift_time_range", guess=10), WhiteKernel())
        model.add("nugget", "nugget", WHITE, WhiteKernel())

    monkeypatch.setitem(FAMILIES, "two_speeds", two_speeds)
    ds, target = network(), grid(2, 3).fillna(900.0)
    fit = ds.stlmm.fit("z ~ height", covariance="two_speeds")
    values = dict.fromkeys(PARAMETERS, 0.0) | {name: float(value) for name, value in fit.parameters.items()}
    data = cells(ds, "z")
    assert fit.converged
    assert "wander" in fit.components()
    agree(flat(fit.predict(target).z), blup(data, cells(target, times=ds.time.values), values)[0])
    first = data.station == "s00"
    agree(
        fit.cross_validate().z.sel(station="s00").dropna("time"), blup(data[~first], data[first], values)[0]
    )
