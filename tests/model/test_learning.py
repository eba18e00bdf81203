"""``learn=True``: its covariance against dense algebra, what it finds, and what validation may not see."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.oracle import agree, blup, cells, covariance, flat
from tests.networks import PARAMETERS, grid, network, same

FAMILY = PARAMETERS | {
    "interaction_nugget": 0.5,
    "transient_variance": 0.6,
    "station_range": 80.0,
    "transient_range": 60.0,
    "time_effect_range": 20.0,
}
MATRICES, TRANSITION = "learned_matrix_weight", "learned_transition_weight"


def fitted(ds, transition=1.0, **options):
    fixed = FAMILY | {MATRICES: 1.0, TRANSITION: transition}
    return ds.stlmm.fit("z ~ height", covariance="flexible", learn=True, fixed=fixed, **options)


def record():
    return network(5, 24).drop_isel(time=[7, 8])


def dense(fit, ds):
    """The learned covariance, written out from the arrays that a saved fit holds."""
    empirical, stations = fit._model.posterior.empirical, cells(ds.isel(time=[0]))
    nothing, memory = dict.fromkeys(PARAMETERS, 0.0) | {"time_range": 1.0}, np.exp(-3 / FAMILY["time_range"])

    def own(a, b, name):
        factors = a.station.map(dict(zip(stations.station, empirical.factors[name], strict=True))).fillna(1.0)
        return (
            FAMILY[name]
            * factors.to_numpy()[:, None]
            * (a.station.to_numpy(str)[:, None] == b.station.to_numpy(str))
        )

    def family(a, b, name):
        if name == "nugget":
            return own(a, b, name)
        reach = FAMILY["transient_range" if name == "transient_variance" else "space_range"]
        field = covariance(a, b, nothing | {"space_variance": FAMILY[name], "space_range": reach})
        return field + own(a, b, "interaction_nugget") if name == "interaction_variance" else field

    def learned(a, b, name):
        return family(a, b, name) + family(a, stations, name) @ empirical.departures[name] @ family(
            stations, b, name
        )

    def between(a, b, p, nugget=True):
        ahead, name = a.day.to_numpy()[:, None] - b.day.to_numpy(), "interaction_variance"
        fresh = learned(a, b, "transient_variance") + nugget * learned(a, b, "nugget")
        learnt = dict.fromkeys([name, "interaction_nugget", "transient_variance"], 0.0)
        total = covariance(a, b, p | learnt, False) + fresh * (ahead == 0)
        if not empirical.transitions:
            return total + learned(a, b, name) * memory ** np.abs(ahead)
        steps = (np.rint(a.day.to_numpy())[:, None] - np.rint(b.day.to_numpy())).astype(int)
        near, far = (
            np.linalg.solve(family(stations, stations, name), family(stations, t, name)).T for t in (a, b)
        )
        state = learned(stations, stations, name)
        for step in np.unique(steps):
            moved = np.linalg.matrix_power(empirical.transitions[name], abs(step)) @ state
            rest = memory ** abs(step) * (learned(a, b, name) - near @ state @ far.T)
            total = total + (steps == step) * (near @ (moved if step > 0 else moved.T) @ far.T + rest)
        return total

    return between


@pytest.mark.parametrize(
    ("transition", "kind", "where"),
    [
        (0.0, "signal", "stations"),
        (0.0, "observation", "many places"),
        (1.0, "observation", "stations"),
        (1.0, "signal", "few places"),
        (1.0, "observation", "many places"),
    ],
)
def test_predictions_agree_with_dense_algebra(transition, kind, where):
    ds = record()
    fit, data = fitted(ds, transition), cells(ds, "z")
    assert bool(fit._model.posterior.covariance.autoregression) == bool(transition)
    target = {"stations": ds[["height"]], "few places": grid(2, 2), "many places": grid(5, 6)}[where].fillna(
        900.0
    )
    times = ds.time.values[0] + np.array([-50, 24, 31, 45, 7 * 24, 10 * 24, 26 * 24], "m8[h]")
    target = target.assign_coords(time=times)
    mean, matrix = blup(data, cells(target), FAMILY, kind, covariance=dense(fit, ds))
    found = fit.predict(target, kind=kind)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), matrix.diagonal())

    shape = (len(times), len(mean) // len(times))
    blocks = matrix.reshape(*shape, *shape)
    agree(
        fit.aggregate(target, ["time", "space"], weights=found.z * 0 + 1, kind=kind).z_variance, matrix.mean()
    )
    by_place = fit.aggregate(target, "time", kind=kind).z_variance
    agree(by_place.values.ravel(), blocks.mean(axis=(0, 2)).diagonal())
    if where == "few places":
        agree(fit.prediction_covariance(target, kind=kind), matrix)
        draws = fit.simulate(target, draws=4000, seed=0, kind=kind).transpose("draw", "time", ...)
        spread = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        assert np.abs((np.cov(draws.values.reshape(4000, -1).T) - matrix) / spread).max() < 0.09


def test_a_mean_of_squares_has_its_dense_variance():
    ds = record()
    fit = fitted(ds.assign(z=(ds.z + 30) ** 2), transform="sqrt")
    target = grid(4, 5).fillna(900.0).assign_coords(time=ds.time.values[2:6])
    matrix = fit.prediction_covariance(target).values
    agree(
        fit.aggregate(target, ["time", "space"], weights=target.height * 0 + 1).z_variance,
        matrix.mean(),
        1e-4,
    )


def test_a_learned_fit_is_saved_summarised_and_decomposed(tmp_path):
    ds = record()
    fit = fitted(ds)
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xstlmm.open_fit(tmp_path / "fit.nc")
    same(again.predict(grid(2, 3)), fit.predict(grid(2, 3)))
    same(again.parameters, fit.parameters)
    assert "the transition (weight 1)" in repr(again)
    agree(sum(fit.components().values()).where(ds.z.notnull()).transpose(*ds.z.dims), ds.z)
    many = ds.stlmm.fit_many("z ~ height", covariance="flexible", learn=True, fixed=fit.parameters)
    same(many.fill(freq="1D"), fit.fill(freq="1D"))


@pytest.mark.parametrize(
    ("by", "where"),
    [("station", {"station": [2]}), ("time", {"time": [9]}), ("cell", {"station": [1], "time": [3]})],
)
def test_no_left_out_value_reaches_its_own_prediction(by, where):
    ds = network(6, 30, missing=0)
    other = ds.copy(deep=True)
    other.z[where] += 2 * np.random.default_rng(0).normal(size=other.z[where].shape) + 1
    first, second = (fitted(data).cross_validate(by)[["z", "z_variance"]] for data in (ds, other))
    same(first.isel(where), second.isel(where))
    assert not np.allclose(first.z, second.z)


def test_a_noisy_station_and_a_wind_are_found():
    ds, rng = network(8, 250, missing=0.1).sortby("lon"), np.random.default_rng(0)
    ds["lat"] = ds.lat.copy(data=47 + (ds.lat.values - 47) / 10)
    wind, field = 0.45 * np.eye(8) + 0.45 * np.eye(8, k=-1), rng.normal(size=(250, 8))
    for time in range(1, 250):
        field[time] += wind @ field[time - 1]
    noise = rng.normal(size=field.shape) * np.where(np.arange(8) == 3, 1.5, 0.4)
    ds["z"] = ds.z * 0 + (field + noise).T
    fixed = dict.fromkeys(FAMILY, 0.0) | {name: 30.0 for name in FAMILY if name.endswith("range")}
    fixed |= {"interaction_variance": 0.5, "interaction_nugget": 1.3, "nugget": 0.4, "time_range": 5.0}
    plain = ds.stlmm.fit("z", covariance="flexible", fixed=fixed)
    fit = ds.stlmm.fit("z", covariance="flexible", learn=True, fixed=fixed | {MATRICES: 0.0})
    empirical = fit._model.posterior.empirical
    (found,) = empirical.transitions.values()
    assert np.diag(found, -1).mean() > 0.25 > 3 * abs(np.diag(found, 1).mean())
    assert empirical.factors["nugget"].argmax() == 3
    later = {"time": ds.time.values[-1] + np.timedelta64(1, "D")}
    assert (
        fit.predict(ds[["height"]], **later).z_variance.mean()
        < plain.predict(ds[["height"]], **later).z_variance.mean()
    )


def test_the_learned_matrix_comes_nearer_to_the_true_one():
    ds, rng = network(10, 200, missing=0.05), np.random.default_rng(0)
    loadings = rng.normal(size=(10, 3))
    ds["z"] = ds.z * 0 + loadings @ rng.normal(size=(3, 200)) + 0.5 * rng.normal(size=(10, 200))
    truth, later = loadings @ loadings.T + 0.25 * np.eye(10), ds.time.values[-1] + np.timedelta64(400, "D")
    plain = ds.stlmm.fit("z")
    errors = [
        np.linalg.norm(fit.prediction_covariance(ds[["height"]], time=later) - truth) / np.linalg.norm(truth)
        for fit in (plain, ds.stlmm.fit("z", learn=True, fixed={**plain.parameters, TRANSITION: 0}))
    ]
    assert errors[1] < errors[0] / 2


def test_departures_between_neighbours_are_learned_best_at_a_middling_weight():
    ds, rng = network(40, 150, missing=0), np.random.default_rng(0)
    east, north = ds.lon.values * np.cos(np.radians(47)), ds.lat.values
    distance = np.hypot(east[:, None] - east, north[:, None] - north)
    loadings = np.eye(40) + (distance.argsort().argsort() < 3) * rng.normal(size=(40, 40)) / 2
    ds["z"] = ds.z * 0 + loadings @ rng.normal(size=(40, 150))
    still = dict.fromkeys(PARAMETERS, 0.0) | {"space_range": 1.0, "time_range": 1.0, "nugget": 1.75}
    later, truth = ds.time.values[-1] + np.timedelta64(9, "D"), loadings @ loadings.T
    fits = (ds.stlmm.fit("z", learn=True, fixed=still | {MATRICES: w, TRANSITION: 0}) for w in (0, 0.4, 1))
    none, some, whole = (f.prediction_covariance(ds[["height"]], time=later).values for f in fits)
    # No one share for all pairs does as well.
    uniform = min(np.linalg.norm(none + share * (whole - none) - truth) for share in np.linspace(0, 1, 21))
    assert np.linalg.norm(some - truth) < 0.9 * uniform


@pytest.mark.parametrize("shape", ["exponential", "gaussian"])
def test_a_partly_trusted_covariance_is_valid_and_validates_alike_when_saved(shape, tmp_path):
    ds = network(12, 40)
    ds = ds.assign_coords(
        {axis: ds[axis].copy(data=ds[axis].values[[0, *range(11)]]) for axis in ("lon", "lat")}
    )
    fixed = FAMILY | {"transient_range": 3000.0, MATRICES: 0.4, TRANSITION: 0.0}
    fit = ds.stlmm.fit("z", covariance="flexible", space_correlation=shape, learn=True, fixed=fixed)
    matrix = fit.prediction_covariance(grid(5, 6), time=ds.time.values[3:5], kind="signal")
    assert np.linalg.eigvalsh(matrix)[0] > -1e-8
    fit.to_netcdf(tmp_path / "fit.nc")
    same(xstlmm.open_fit(tmp_path / "fit.nc").cross_validate("time"), fit.cross_validate("time"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learn": True, "covariance": "gneiting"}, "flexible"),
        ({"learn": True, "fixed": {MATRICES: 2}}, "between 0 and 1"),
        ({"fixed": {MATRICES: 0.5}}, "needs learn=True"),
        ({"learn": "yes"}, "True"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(xstlmm.ModelError, match=words):
        network().stlmm.fit("z", **options)


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "separable"}, {"covariance": "sum"}, {"noise": "error"}]
)
def test_other_models_learn_too(options):
    ds = network(8, 10).assign(error=xr.DataArray(np.linspace(0, 1, 10), dims="time"))
    fit = ds.stlmm.fit("z ~ height", learn=True, **options)
    assert (fit.predict(grid(2, 3).fillna(900.0)).z_variance > 0).all()
    assert np.isfinite(fit.coefficients.df).all()
