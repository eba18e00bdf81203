"""The tiled solver against the same approximation written with dense matrices."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.oracle import agree, cells, covariance, flat
from tests.networks import PARAMETERS, grid, network
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.partition.vecchia import Vecchia
from xstlmm.engine.sites import Places, Sites

TRUTH = PARAMETERS


@pytest.fixture(scope="module")
def ds():
    ds = network(40, 6)
    return ds.assign(error=0.1 + 0 * ds.z + ds.height / 5000 + xr.DataArray(np.arange(6) / 20, dims="time"))


class Dense:
    """Only the sets of stations are taken from the package."""

    def __init__(self, ds, fit, noise=False):
        self.data, self.tiling = cells(ds, "z"), fit._model.posterior.partition
        self.station = ds.indexes["station"].get_indexer(self.data.station)
        self.sigma = covariance(self.data, self.data, TRUTH) + noise * np.diag(self.data.error)
        self.X, self.y = self.data[["one", "height"]].to_numpy(), self.data.z.to_numpy()
        self.precision = sum(sign * self.inverse(stations) for stations, sign in self.tiling.blocks)
        self.spread = np.linalg.inv(self.X.T @ self.precision @ self.X)
        self.beta = self.spread @ self.X.T @ self.precision @ self.y

    def inverse(self, stations):
        result, own = np.zeros_like(self.sigma), np.ix_(*[np.isin(self.station, stations)] * 2)
        result[own] = np.linalg.inv(self.sigma[own])
        return result

    def predict(self, target, kind="observation"):
        table, first = cells(target), self.data.groupby(self.station).first()
        nearest = covariance(table.assign(day=0), first.assign(day=0), TRUTH).argmax(axis=1)
        cross, prior = (
            covariance(table, other, TRUTH, kind == "observation") for other in (self.data, table)
        )
        weights = np.zeros_like(cross)
        for core, neighbourhood in zip(self.tiling.cores, self.tiling.neighbourhoods, strict=True):
            weights[np.isin(nearest, core)] = cross[np.isin(nearest, core)] @ self.inverse(neighbourhood)
        new = table[["one", "height"]].to_numpy()
        leverage, mixed = new - weights @ self.X, weights @ cross.T
        errors = (
            prior - mixed - mixed.T + weights @ self.sigma @ weights.T + leverage @ self.spread @ leverage.T
        )
        return new @ self.beta + weights @ (self.y - self.X @ self.beta), errors


def target(ds):
    return grid(4, 5).fillna(900).assign_coords(time=[*ds.time.values[1:3], np.datetime64("2020-02-02")])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_likelihood_and_coefficients(ds, method):
    fit = ds.stlmm.fit("z ~ height", solver="tiled", fixed=TRUTH, method=method)
    dense, restricted = Dense(ds, fit), method == "reml"
    assert len(dense.tiling.blocks) > 5
    residuals = dense.y - dense.X @ dense.beta
    expected = residuals @ dense.precision @ residuals - np.linalg.slogdet(dense.precision)[1]
    expected += (len(residuals) - 2 * restricted) * np.log(2 * np.pi)
    agree(fit.objective, expected - restricted * np.linalg.slogdet(dense.spread)[1])
    agree(fit.coefficients.estimate, dense.beta)
    agree(fit.coefficients.std_error, np.sqrt(dense.spread.diagonal()))


@pytest.mark.parametrize(
    ("formula", "options", "restricted"),
    [
        ("z ~ height + region", {"covariance": "flexible"}, True),
        ("rain ~ time", {"transform": "boxcox", "anisotropy": True}, False),
        ("z ~ height", {"varying": "height", "scale": "time + height"}, True),
    ],
)
def test_the_gradient_is_that_of_the_objective(ds, formula, options, restricted):
    with pytest.warns(xstlmm.ConvergenceWarning):
        model = ds.stlmm.fit(formula, solver="tiled", max_iterations=1, **options)._model
    estimator = Estimator(model.data, model.posterior.partition, model.options.spec)
    likelihood = estimator.likelihood(estimator.plans[0], restricted=restricted)
    here = likelihood(estimator.first_guess())
    gradient, curvature = here.derivatives()
    steps = (
        1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(gradient)) / np.sqrt(curvature.diagonal() + 1e-2)
    )
    steps = np.minimum(steps, [1e-4 * abs(here.values[name]) or 1 for name in estimator.names])
    for name, slope, step in zip(estimator.names, gradient, steps, strict=True):
        up, down = (likelihood(here.values | {name: here.values[name] + side * step}) for side in (1, -1))
        assert up.objective - down.objective == pytest.approx(2 * step * slope, rel=1e-4, abs=1e-10), name


def test_one_tile_is_exact(ds):
    few, ranges = ds.isel(station=slice(10)), {"space_range": 150, "time_range": 6}
    tiled, exact = (few.stlmm.fit("z ~ height", solver=name, fixed=ranges) for name in ("tiled", "dense"))
    assert tiled.objective == pytest.approx(exact.objective, abs=1e-5)
    for table in ("coefficients", "parameter_errors", "f_tests"):
        xr.testing.assert_allclose(getattr(tiled, table), getattr(exact, table), rtol=0.01, atol=1e-6)


@pytest.mark.parametrize(("kind", "noise"), [("observation", None), ("signal", "error")])
def test_predictions_and_their_joint_uncertainty(ds, kind, noise):
    fit, where = ds.stlmm.fit("z ~ height", solver="tiled", fixed=TRUTH, noise=noise), target(ds)
    mean, errors = Dense(ds, fit, bool(noise)).predict(where, kind)
    found = fit.predict(where, kind=kind)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), errors.diagonal())
    agree(fit.prediction_covariance(where, kind=kind), errors)
    errors, equal = errors.reshape(3, 4, 5, 3, 4, 5), xr.ones_like(where.height)
    for dim, form, count in [
        ("space", "tijtkl->t", 20),
        ("time", "tijuij->ij", 3),
        (["time", "lat"], "tijukj->j", 12),
    ]:
        found = fit.aggregate(where, dim, weights=equal, kind=kind)
        agree(found.z_variance, np.einsum(form, errors) / count**2)


def test_a_mean_of_a_transformed_response_is_that_of_its_cells(ds):
    fit = ds.stlmm.fit(
        "rain ~ 1",
        solver="tiled",
        transform="log",
        fixed={k: v / 8 if "range" not in k else v for k, v in TRUTH.items()},
    )
    where = target(ds)
    found = fit.aggregate(where, ["time", "space"], weights=xr.ones_like(where.height))
    agree(found.rain, fit.predict(where).rain.mean())
    assert found.rain_variance == pytest.approx(float(fit.prediction_covariance(where).mean()), rel=0.003)


@pytest.mark.parametrize("kind", ["observation", "signal"])
def test_draws_have_the_predicted_covariance(ds, kind, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.predict.fields._SKELETON", 12)
    monkeypatch.setattr("xstlmm.engine.predict.fields._TILE", 12)
    fit, where = ds.stlmm.fit("z ~ height", solver="tiled", fixed=TRUTH), target(ds)
    mean, errors = Dense(ds, fit).predict(where, kind)
    drawn = flat(fit.simulate(where, draws=5000, seed=0, kind=kind)).reshape(5000, -1)
    white = np.linalg.solve(np.linalg.cholesky(errors), (drawn - mean).T)
    assert np.abs(white @ white.T / 5000 - np.eye(len(mean))).max() < 0.075


@pytest.mark.parametrize("by", ["station", "cell", "time", "region"])
def test_cross_validation_is_close_to_the_exact_one(ds, by):
    exact, tiled = (
        ds.stlmm.fit("z ~ height", solver=name, fixed=TRUTH).cross_validate(by) for name in ("auto", "tiled")
    )
    assert (tiled.z.notnull() == ds.z.notnull()).all()
    assert 0 < np.sqrt(((tiled.z - exact.z) ** 2 / exact.z_variance).mean()) < 0.1
    assert abs(tiled.z_variance / exact.z_variance - 1).max() < 0.06


@pytest.mark.parametrize("family", ["product_sum", "sum"])
def test_components_add_up(ds, family):
    fixed = {
        name: value for name, value in TRUTH.items() if family != "sum" or name != "interaction_variance"
    }
    parts = ds.stlmm.fit(
        "z ~ height", solver="tiled", covariance=family, fixed=fixed, noise="error"
    ).components()
    assert abs(sum(parts.data_vars.values()) - ds.z).max() < 1e-9


def test_neighbours_have_data_when_a_tile_has():
    """Stations of two eras lie mixed. Those of the other era do not count towards a tile's neighbours."""
    rng = np.random.default_rng(0)
    late = rng.random(200) < 0.5
    tiling = Vecchia(
        Sites(Places.at(rng.random((200, 2))), np.arange(24.0), (np.arange(24) >= 12)[:, None] == late)
    )
    assert sorted(np.concatenate(tiling.tiles)) == list(range(200))
    given = [stations for stations, sign in tiling.blocks if sign < 0][3:]
    assert np.median([min(late[stations].sum(), (~late[stations]).sum()) for stations in given]) >= 8
