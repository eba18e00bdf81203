"""Censored, robust and learned fits on tiles, and an observation model from outside the package."""

from dataclasses import dataclass, replace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.likelihood.propagation import Tolerance
from xstlmm.engine.observation.models import ObservationModel, gaussian
from xstlmm.engine.optimize.estimation import maximise_likelihood
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.sites import Places
from xstlmm.engine.validate.cross_validation import cross_validate

OPTIONS = {
    "bounds": ("wet ~ height", {"bounds": (15, None)}),
    "detection_limit": ("z ~ height", {"detection_limit": 14.0}),
    "robust": ("spoiled ~ height", {"robust": True}),
    "learn": ("noisy ~ height", {"learn": True, "fixed": PARAMETERS}),
    "all": ("wet ~ height", {"learn": True, "robust": True, "bounds": (15, None), "fixed": PARAMETERS}),
}


@pytest.fixture(scope="module")
def ds():
    ds, rng = network(30, 6), np.random.default_rng(1)
    gross = 25 * (ds.station == "s03") * (ds.time == ds.time[2])
    noise = 6 * (ds.station == "s05") * xr.DataArray(rng.normal(size=6), dims="time")
    return ds.assign(wet=ds.z.clip(15), spoiled=ds.z.fillna(14) + gross, noisy=ds.z.fillna(14) + noise)


def fitted(ds, name, **more):
    formula, options = OPTIONS[name]
    return ds.stlmm.fit(formula, **{"solver": "tiled", "fixed": PARAMETERS} | options | more)


@pytest.mark.parametrize("name", ["bounds", "detection_limit", "robust"])
def test_predictions_and_validation_are_close_to_the_untiled_ones(ds, name):
    tiled, whole = fitted(ds, name), fitted(ds, name, solver="auto")
    response = OPTIONS[name][0].split()[0]
    for call in (lambda fit: fit.predict(grid(), kind="signal"), lambda fit: fit.cross_validate("time")):
        found, expected = call(tiled), call(whole)
        apart = (found[response] - expected[response]) ** 2 / expected[f"{response}_variance"]
        assert 0 < np.sqrt(apart.mean()) < 0.1
    assert not whole.exact and "tiled" not in whole.predict(grid()).attrs["approximation"]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.filterwarnings("ignore:.*outlying value")
def test_every_method_works_and_says_that_it_is_approximate(ds, name, tmp_path):
    fit, where = fitted(ds, name), grid(3, 3).fillna(900)
    results = [
        fit.predict(where, exceed=16),
        fit.predict(where, chunks=2).compute(),
        fit.fill(),
        fit.aggregate(where, ["time", "space"], interval=0.9),
        fit.simulate(where, draws=2, seed=0).to_dataset(),
        fit.prediction_covariance(where).to_dataset(),
        fit.cross_validate("region")[["rmse", "crps"]],
        fit.residuals().max(),
        fit.components(),
        fit.screen()[["score"]].max(),
        fit.variogram().max(),
        fit.coefficients,
        fit.f_tests[["statistic"]],
    ]
    assert all(result.drop_vars("df", errors="ignore").notnull().to_array().all() for result in results)
    assert not fit.exact and "tiled" in fit.fill().attrs["approximation"] and "Approximate" in repr(fit)
    same(results[1], fit.predict(where))
    fit.to_netcdf(tmp_path / "fit.nc")
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(where), fit.predict(where))
    same(fit.update(ds).predict(where), fit.predict(where), 1e-6)


def test_a_gross_error_and_a_noisy_station_lose_their_weight(ds):
    gross, station = {"station": "s03", "time": ds.time[2]}, ds.sel(station=["s03"]).drop_vars(ds.data_vars)
    sound = fitted(ds.assign(spoiled=ds.z.fillna(14)), "robust").predict(station, kind="signal").spoiled
    assert abs(fitted(ds, "robust").predict(station, kind="signal").spoiled - sound).sel(gross) < 1.5
    with pytest.warns(xstlmm.DataWarning, match="outlying"):
        plain = fitted(ds, "robust", robust=False).predict(station, kind="signal").spoiled
    assert (plain - sound).sel(gross) > 10
    factors = fitted(ds, "learn")._model.posterior.empirical.factors["nugget"]
    assert factors.argmax() == 5 and factors[5] > 3 * np.median(factors)


def test_the_censored_gradient_is_that_of_the_objective(ds, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.likelihood.blocks.tolerance_for", lambda *_, **__: Tolerance(1e-13))
    values = PARAMETERS | {"scale_height": 1e-4, "boxcox_lambda": 0.6, "boxcox_scale": 1.0}
    rain = ds.assign(wet=(ds.z - 15).clip(0))
    model = fitted(rain, "bounds", bounds=(0, None), transform="boxcox", scale="height", fixed=values)._model
    steps = {"nugget": 1e-3, "space_range": 0.3, "scale_height": 1e-6, "boxcox_lambda": 1e-3}
    values = model.posterior.values
    held = {name: value for name, value in values.items() if name not in steps}
    estimator = Estimator(model.data, model.posterior.partition, model.options.spec, fixed=held)
    likelihood = estimator.likelihood(estimator.plans[0], restricted=False)

    def at(values):
        """Within a search the blocks follow the coefficients of the evaluation before."""
        for _ in range(5):
            likelihood.history[:-1] = []
            found = likelihood(values)
        return found

    for name, slope in zip(estimator.names, at(values).gradient(), strict=True):
        above, below = (at(values | {name: values[name] + side * steps[name]}).objective for side in (1, -1))
        assert (above - below) / 2 / steps[name] == pytest.approx(slope, rel=2e-3), name


def test_a_censored_search_ends_near_the_untiled_one(ds):
    held = {
        name: value for name, value in PARAMETERS.items() if name not in ("nugget", "interaction_variance")
    }
    tiled, whole = (fitted(ds, "bounds", fixed=held, solver=solver) for solver in ("tiled", "auto"))
    assert tiled.converged
    assert fitted(ds, "bounds", fixed=tiled.parameters, solver="auto").objective < whole.objective + 0.3


@pytest.mark.filterwarnings("ignore:.*outlying value")
def test_threads_and_a_cluster_change_no_number(ds):
    def results():
        fit = fitted(ds, "all")
        return fit.predict(grid()).assign(rmse=float(fit.cross_validate("region").rmse))

    expected = results()
    with dask.config.set(scheduler=None):
        same(results(), expected)
        with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
            same(results(), expected)


@dataclass(frozen=True, eq=False)
class Blurred(ObservationModel):
    """Readings with a further Gaussian error, for which expectation propagation is exact."""

    blur: np.ndarray

    def tilted(self, error, variance, held, inertia):
        return gaussian(error, variance + self.blur)

    def take(self, rows):
        return Blurred(self.blur[rows])


@pytest.mark.parametrize("solver", ["auto", "tiled"])
def test_an_observation_model_of_ones_own_gives_what_known_noise_does(ds, solver):
    ds = ds.assign(error=0.5 + 0.4 * np.cos(ds.z.fillna(0)))
    held = {name: value for name, value in PARAMETERS.items() if name != "interaction_variance"}
    known = ds.stlmm.fit("z ~ height", noise="error", solver=solver, fixed=held)._model
    sites, expected = known.data.sites, known.posterior
    data = replace(known.data, sites=replace(sites, noise=None), observation=Blurred(sites.noise[sites.mask]))
    found = maximise_likelihood(
        Estimator(data, expected.partition.of(data.sites), fixed=held), restricted=True
    )
    assert found.converged
    assert found.objective == pytest.approx(known.estimate.objective, abs=0.05)

    posterior = found.posterior.changed(values=expected.values)
    places = Places(sites.places.points[::5] + 3, 100 + np.arange(6), np.empty((6, 0)))
    cells = Cells(places, sites.times, lambda times, index: np.full((6, 6, 2), [1, 900.0])[times, index])
    np.testing.assert_allclose(*(krige_whole(each, cells, "signal") for each in (posterior, expected)), 1e-6)
    labels = np.nonzero(sites.mask)[0]
    (error, variance), wanted = cross_validate(posterior, labels), cross_validate(expected, labels)
    np.testing.assert_allclose(error, wanted[0], atol=0.3 if solver == "tiled" else 1e-6)
    np.testing.assert_allclose(
        variance + data.observation.blur, wanted[1], 0.05 if solver == "tiled" else 1e-6
    )
