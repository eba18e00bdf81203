import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.models import MODELS, SOLVERS, awkward
from tests.model.oracle import agree, blup, cells, covariance, flat
from tests.model.test_prediction import TIMES, stations
from tests.networks import PARAMETERS, grid, network


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["observation", "signal", "trend"])
def test_prediction_covariance_is_the_papers(solver, kind):
    fit, target = awkward().stlmm.fit("z ~ height", solver=solver, **MODELS["general"]), grid(2, 3)
    expected = blup(cells(awkward(), "z"), cells(target, times=TIMES), MODELS["general"]["fixed"], kind)[1]
    agree(fit.prediction_covariance(target, time=TIMES, kind=kind), expected)


def mean_by_matrix(fit, target, dim, weights, **options):
    """The same mean from the full covariance matrix."""
    found = fit.predict(target, **options)[fit.response]
    matrix = np.nan_to_num(fit.prediction_covariance(target, **options).values)
    weights = (weights * xr.ones_like(found)).transpose(*found.dims).where(found.notnull(), 0)
    units = xr.DataArray(np.eye(found.size).reshape(-1, *found.shape), dims=("cell", *found.dims))
    rows = (units * weights.variable / weights.sum(dim).variable).sum(dim).transpose(..., "cell").values
    return found.weighted(weights).mean(dim), np.einsum("...i,ij,...j->...", rows, matrix, rows)


@pytest.mark.parametrize("dim", ["time", "lon", ["lat", "lon"], ["time", "lat"], ["time", "lat", "lon"]])
@pytest.mark.parametrize(
    "options",
    [
        MODELS["general"],
        {"fixed": PARAMETERS, "solver": "markov", "transform": "log"},
        {"covariance": "cressie_huang", "fixed": PARAMETERS},
        {"covariance": "independent"},
    ],
    ids=["general", "log", "nonseparable", "independent"],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_aggregate_has_the_exact_variance(dim, options, weighted):
    fit, target = awkward().stlmm.fit("z ~ height", **options), grid(3, 4).assign_coords(time=TIMES[:5])
    weights = xr.DataArray(np.random.default_rng(0).random((5, 3, 4)), dims=("time", "lat", "lon"))
    found = fit.aggregate(target, dim, weights=weights if weighted else None)
    mean, variance = mean_by_matrix(fit, target, dim, weights if weighted else np.cos(np.radians(target.lat)))
    tolerance = 1e-8 if weighted else 1e-4  # The true cell areas are not quite the cosine of latitude.
    agree(found.z, mean, tolerance)
    agree(found.z_variance, np.where(mean.notnull(), variance, np.nan), tolerance)


@pytest.mark.parametrize("dim", ["time", "station"])
@pytest.mark.parametrize("kind", ["observation", "signal", "trend"])
def test_aggregate_over_fitted_and_new_stations(dim, kind):
    fit, options = awkward().stlmm.fit("z ~ height", **MODELS["general"]), {"time": TIMES, "kind": kind}
    found, expected = (
        fit.aggregate(stations(3), dim, **options),
        mean_by_matrix(fit, stations(3), dim, 1, **options),
    )
    agree([found.z, found.z_variance], expected)


def moments_match(draws, mean, matrix):
    spread = np.sqrt(np.maximum(matrix.diagonal(), 0)) + 1e-5
    assert (np.abs(draws.mean(axis=0) - mean) < 5 * spread / np.sqrt(len(draws))).all()
    squares = (draws - mean) ** 2
    error = np.sqrt(squares.T @ squares) / len(draws)
    assert (np.abs(np.cov(draws.T) - matrix) < 5 * error + 1e-10).all()


@pytest.mark.parametrize("kind", ["observation", "signal", "trend"])
@pytest.mark.parametrize(
    "options",
    [
        MODELS["general"],
        {
            "covariance": "gneiting",
            "time_correlation": "tent",
            "fixed": PARAMETERS | {"nonseparability": 0.7},
        },
    ],
)
@pytest.mark.parametrize("large", [False, True])
def test_conditional_draws_match_the_predictions(kind, options, large, monkeypatch):
    if large:
        monkeypatch.setattr("xstlmm.engine.predict.conditional._Together.is_small", lambda *_: False)
        for name, size in {"_SKELETON": 1, "_NEIGHBOURS": 1, "_TILE": 1}.items():
            monkeypatch.setattr(f"xstlmm.engine.predict.fields.{name}", size)
    fit, target = awkward().stlmm.fit("z ~ height", **options), stations(2).isel(station=[0, 1, 2, 3, 6])
    request = {"time": TIMES[:5], "kind": kind}
    draws = fit.simulate(target, draws=6000, seed=1, **request)
    assert draws.dims == ("draw", "station", "time")
    moments_match(
        draws.values.reshape(6000, -1),
        fit.predict(target, **request).z.values.ravel(),
        fit.prediction_covariance(target, **request).values,
    )
    xr.testing.assert_identical(*(fit.simulate(target, draws=2, seed=7) for _ in range(2)))


def test_free_draws_have_the_models_covariance():
    ds = awkward().isel(station=slice(4), time=slice(5))
    draws = ds.stlmm.simulate(PARAMETERS, seed=0, draws=20_000).transpose("draw", "time", "station")
    moments_match(draws.values.reshape(20_000, -1), 0, covariance(cells(ds), cells(ds), PARAMETERS))
    with pytest.raises(xstlmm.ModelError, match="lacks space_nugget"):
        ds.stlmm.simulate({"space_variance": 1}, seed=0)


def test_targets_that_are_too_large_are_refused_at_once():
    fit = network().stlmm.fit("z", fixed=PARAMETERS)
    with pytest.raises(xstlmm.SizeError, match="1,000 draws at 40,000 places"):
        fit.simulate(grid(200, 200), draws=1000, seed=0)
    with pytest.raises(xstlmm.SizeError, match="aggregate"):
        fit.prediction_covariance(grid(200, 200))


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt", "boxcox"])
def test_transformed_moments_intervals_and_covariances_match_draws(transform):
    fit, target = network().stlmm.fit("rain", transform=transform), grid(2, 2).assign_coords(time=TIMES[:2])
    found, draws = fit.predict(target, interval=0.9), fit.simulate(target, draws=20_000, seed=0)
    matrix = fit.prediction_covariance(target).values
    agree(matrix.diagonal(), flat(found.rain_variance))
    moments_match(draws.values.reshape(20_000, -1), flat(found.rain), matrix)
    inside = ((found.rain_lower < draws) & (draws < found.rain_upper)).mean()
    assert inside == pytest.approx(0.9, abs=0.01)
