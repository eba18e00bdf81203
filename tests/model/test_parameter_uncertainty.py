"""Kackar and Harville's correction and Student's t, against dense algebra and between the ways to one number."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xstlmm
from tests.combinations.cases import in_miniature
from tests.model.oracle import agree, blup, cells, covariance, flat
from tests.networks import PARAMETERS, grid, network, same

FREE = ("space_nugget", "nugget", "time_range")
HELD = {name: value for name, value in PARAMETERS.items() if name not in FREE}
ASKED = {"interval": 0.9, "exceed": [15.0]}
TARGET = grid(2, 3).fillna(900.0)


@pytest.fixture(scope="module")
def ds():
    return network(6, 10, seed=6)


@pytest.fixture(scope="module")
def fit(ds):
    return ds.stlmm.fit("z ~ height", fixed=HELD, parameter_uncertainty=True)


@pytest.fixture(scope="module")
def dense(ds, fit):
    """For rows of weights on the target's cells: the mean, the corrected covariance and the degrees of freedom."""
    assert all(fit.parameters[name].status == "estimated" for name in FREE)
    p = {name: float(value) for name, value in fit.parameters.items()}
    data, target = cells(ds, "z"), cells(TARGET, times=ds.time)

    def slopes(function):
        return np.array(
            [(function(p | {n: p[n] + 1e-5}) - function(p | {n: p[n] - 1e-5})) / 2e-5 for n in FREE]
        )

    X, inverse = data[["one", "height"]].to_numpy(), np.linalg.inv(covariance(data, data, p))
    projection = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    working = slopes(lambda q: covariance(data, data, q)) @ projection @ data.z.to_numpy()
    total = sum(value for name, value in p.items() if "range" not in name)
    prior = np.array([3 * total, 3 * total, 2 * p["time_range"]]) ** -2.0
    errors = np.linalg.inv(working @ projection @ working.T / 2 + np.diag(prior))
    mean, matrix = blup(data, target, p)
    of_mean, of_matrix = (slopes(lambda q, part=part: blup(data, target, q)[part]) for part in (0, 1))

    def corrected(weights):
        found = weights @ (matrix + 2 * of_mean.T @ errors @ of_mean) @ weights.T
        change = np.einsum("ai,kij,aj->ka", weights, of_matrix, weights, optimize=True)
        degrees = 2 * found.diagonal() ** 2 / (change * (errors @ change)).sum(axis=0)
        return weights @ mean, found, np.maximum(degrees, 3)

    return corrected


def known(fit, ds, **options):
    return ds.stlmm.fit(fit.formula, fixed=fit.parameters, **options)


def follows(found, mean, matrix, degrees):
    expected = stats.t(degrees, mean, np.sqrt(matrix.diagonal()))
    agree(found.z.values.ravel(), mean)
    agree(found.z_variance.values.ravel(), matrix.diagonal(), 1e-3)
    agree(found.z_upper.values.ravel() - mean, expected.ppf(0.95) - mean, 2e-3)
    agree(found.z_exceedance.values.ravel(), expected.sf(15), 1e-3)


def test_cells_and_their_covariance_follow_the_formulas(fit, dense):
    expected = dense(np.eye(60))
    follows(fit.predict(TARGET, **ASKED), *expected)
    agree(fit.prediction_covariance(TARGET), expected[1], 1e-3)


def test_long_means_follow_the_formulas_and_have_few_degrees_of_freedom(fit, dense):
    expected = dense(np.tile(np.eye(6), 10) / 10)
    follows(fit.aggregate(TARGET, "time", **ASKED), *expected)
    assert expected[2].max() < dense(np.eye(60))[2].min()


@pytest.mark.parametrize("solver", ["dense", "markov", "spectral", "sequential", "tiled"])
def test_every_solver_gives_the_same(ds, fit, solver):
    start = {name: float(fit.parameters[name]) for name in FREE}
    other = ds.stlmm.fit("z ~ height", fixed=HELD, start=start, solver=solver, parameter_uncertainty=True)
    same(other.predict(TARGET, **ASKED), fit.predict(TARGET, **ASKED), 1e-3)


def test_lazy_saved_and_filled_results_are_the_same(ds, fit, tmp_path):
    maps = fit.predict(TARGET, **ASKED)
    same(fit.predict(TARGET, chunks={"time": 4}, **ASKED).compute(), maps, 1e-7)
    fit.to_netcdf(tmp_path / "fit.nc")
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(TARGET, **ASKED), maps, 1e-7)
    fits = ds.stlmm.fit_many("z ~ height", fixed=HELD, parameter_uncertainty=True, scheduler="synchronous")
    same(fits.predict(TARGET, **ASKED), maps, 1e-7)
    same(fit.fill(interval=0.9), fit.predict(ds.drop_vars("z"), interval=0.9), 1e-6)


def test_an_update_keeps_the_errors_of_its_parameters_and_saves_them(ds, fit, tmp_path):
    fit.update(ds.isel(time=slice(6))).to_netcdf(tmp_path / "fit.nc")
    again = xstlmm.open_fit(tmp_path / "fit.nc").update(ds)
    same(again.predict(TARGET, **ASKED), fit.predict(TARGET, **ASKED), 1e-7)


def test_tiles_of_lazy_data_give_what_those_in_memory_do():
    ds = network(10, 8)
    with in_miniature():
        options = {"fixed": HELD, "solver": "tiled", "parameter_uncertainty": True, "max_iterations": 2}
        eager, lazy = (data.stlmm.fit("z ~ height", **options) for data in (ds, ds.chunk(station=4)))
        filled = eager.fill(**ASKED)
        same(lazy.fill(**ASKED).compute(), filled, 1e-6)
        assert (
            filled.z_variance > known(eager, ds, solver="tiled").fill().z_variance
        ).sum() == ds.z.isnull().sum()


def test_draws_and_their_long_means_have_the_predicted_tails(fit):
    draws, levels = fit.simulate(TARGET, draws=20_000, seed=0), [0.025, 0.9]
    for drawn, told in (
        (draws, fit.predict(TARGET, quantiles=levels)),
        (draws.mean("time"), fit.aggregate(TARGET, "time", quantiles=levels)),
    ):
        np.testing.assert_allclose((drawn < told.z_quantile).mean(drawn.dims), levels, atol=0.007)


def test_cross_validation_widens_its_intervals_and_scores_them(ds, fit):
    found, plain = (each.cross_validate(interval=0.95) for each in (fit, known(fit, ds)))
    agree(flat(found.z), flat(plain.z))
    assert (found.z_variance > plain.z_variance).sum() == ds.z.count()
    assert ((found.z_upper - found.z) / np.sqrt(found.z_variance)).min() > 1.97
    agree(found.coverage, ((found.z_lower <= ds.z) & (ds.z <= found.z_upper)).sum() / ds.z.count())


def test_known_parameters_add_nothing(ds):
    plain, asked = (ds.stlmm.fit("z", fixed=PARAMETERS, parameter_uncertainty=on) for on in (False, True))
    xr.testing.assert_identical(asked.predict(TARGET, **ASKED), plain.predict(TARGET, **ASKED))


def test_a_variance_estimated_as_zero_still_widens_long_means(ds):
    level = ds.assign(z=ds.z - ds.z.mean("time"))
    held = {name: value for name, value in PARAMETERS.items() if name != "space_nugget"} | {
        "space_variance": 0.0
    }
    found = level.stlmm.fit("z", fixed=held, parameter_uncertainty=True)
    assert found.parameters.space_nugget == 0
    wide, narrow = (
        each.aggregate(TARGET, "time", interval=0.95).z_upper for each in (found, known(found, level))
    )
    assert (wide > narrow + 1e-3).all()


def test_a_transform_keeps_its_means_and_one_variance_by_every_route(ds):
    found = ds.stlmm.fit("rain", covariance="separable", transform="log", parameter_uncertainty=True)
    maps, plain = (
        each.predict(TARGET, interval=0.9)
        for each in (found, known(found, ds, covariance="separable", transform="log"))
    )
    agree(maps.rain, plain.rain)
    assert (maps.rain_upper > plain.rain_upper).all()
    matrix = found.prediction_covariance(TARGET)
    agree(matrix.values.diagonal(), maps.rain_variance.values.ravel())
    mean = found.aggregate(TARGET, ["time", "space"], weights=xr.ones_like(TARGET.height))
    agree(mean.rain_variance, matrix.mean(), 1e-6)
    one = found.aggregate(TARGET.isel(lat=[1], lon=[2]), "space", interval=0.9)
    agree(one.rain_upper, maps.rain_upper.isel(lat=1, lon=2), 1e-4)
