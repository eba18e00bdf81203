"""Data with one time, a scalar time or none: the spatial model, against dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import xstlmm
from xstlmm.cli import main
from xstlmm.engine.partition.vecchia import Vecchia
from xstlmm.engine.sites import Places, Sites, spread_out

FORMULA = "z ~ height"
VALUES = {"space_variance": 2.0, "nugget": 0.3, "space_range": 60.0}
DAY = np.datetime64("2020-07-01", "ns")
FORMS = {
    "none": lambda ds: ds,
    "scalar": lambda ds: ds.assign_coords(time=DAY),
    "axis": lambda ds: ds.assign(z=ds.z.expand_dims(time=[DAY], axis=-1)),
}


def field(first, second, values=VALUES):
    return values["space_variance"] * np.exp(-3 * cdist(first, second) / values["space_range"])


def points(ds):
    return np.column_stack([ds.x.values, ds.y.values])


def design(ds):
    return np.column_stack([np.ones(ds.height.size), ds.height.values])


def places(count, seed):
    rng = np.random.default_rng(seed)
    x, y = (("station", axis, {"units": "km"}) for axis in rng.uniform(0, 150, (2, count)))
    names = [f"s{seed}-{index}" for index in range(count)]
    return xr.Dataset(
        coords={"station": names, "x": x, "y": y, "height": ("station", rng.normal(size=count))}
    )


def stations(count=70, seed=0):
    """The first three have no value."""
    ds = places(count, seed)
    root = np.linalg.cholesky(field(points(ds), points(ds)) + VALUES["nugget"] * np.eye(count))
    z = design(ds) @ [10, -1] + root @ np.random.default_rng(seed + 1).normal(size=count)
    return ds.assign(z=("station", np.where(np.arange(count) < 3, np.nan, z)))


def dense(ds, target, values=VALUES):
    """-2 REML log likelihood, and universal kriging's means and covariance."""
    ds = ds.dropna("station")
    X, X0, y = design(ds), design(target), ds.z.values
    inverse = np.linalg.inv(field(points(ds), points(ds), values) + values["nugget"] * np.eye(len(y)))
    information = X.T @ inverse @ X
    beta = np.linalg.solve(information, X.T @ inverse @ y)
    rest = y - X @ beta
    deviance = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1] + rest @ inverse @ rest
    cross = field(points(target), points(ds), values)
    lacking = X0 - cross @ inverse @ X
    prior = field(points(target), points(target), values) + values["nugget"] * np.eye(len(X0))
    covariance = prior - cross @ inverse @ cross.T + lacking @ np.linalg.solve(information, lacking.T)
    return deviance + (len(y) - 2) * np.log(2 * np.pi), X0 @ beta + cross @ inverse @ rest, covariance


@pytest.mark.parametrize("form", FORMS)
def test_results_equal_dense_kriging_on_the_inputs_dimensions(form, tmp_path):
    plain, target = stations(), places(9, 5)
    ds = FORMS[form](plain)
    ds.stlmm.fit(FORMULA, fixed=VALUES).to_netcdf(tmp_path / "fit.nc")
    fit = xstlmm.open_fit(tmp_path / "fit.nc").update(ds)
    deviance, mean, covariance = dense(plain, target)
    assert fit.objective == pytest.approx(deviance, rel=1e-10)
    for chunks in (None, 4):
        predicted = fit.predict(target, chunks=chunks)
        np.testing.assert_allclose(predicted.z.squeeze(), mean, rtol=1e-9)
        np.testing.assert_allclose(predicted.z_variance.squeeze(), covariance.diagonal(), rtol=1e-9)
    np.testing.assert_allclose(fit.prediction_covariance(target), covariance, atol=1e-9)
    total = fit.aggregate(target, "space").squeeze()
    np.testing.assert_allclose([total.z, total.z_variance], [mean.mean(), covariance.mean()], rtol=1e-9)
    filled, left_out, parts = fit.fill(), fit.cross_validate(), fit.components()
    np.testing.assert_allclose(filled.z.squeeze()[:3], dense(plain, plain.isel(station=slice(3)))[1])
    alone = dense(plain.drop_isel(station=[10]), plain.isel(station=[10]))
    np.testing.assert_allclose(left_out.z[10], alone[1].item(), rtol=1e-9)
    np.testing.assert_allclose((parts.trend + parts.station_effect + parts.noise)[3:], ds.z[3:])
    results = [filled.z, left_out.z, predicted.z, parts.trend, fit.residuals().raw, fit.screen().score]
    results += [fit.simulate(target, draws=1, seed=0)[0], ds.stlmm.simulate(VALUES, seed=0)]
    for result in results:
        assert result.dims == ds.z.dims
        assert {name for name in result.coords if "time" in name} == {"time"} & set(ds.coords)
    assert not any("stlmm" in key for coord in filled.coords.values() for key in coord.attrs)


def test_the_search_reaches_the_dense_optimum():
    ds = stations()
    fit = ds.stlmm.fit(FORMULA, covariance="flexible")
    one = ds.isel(station=[0])
    best = minimize(
        lambda logs: dense(ds, one, dict(zip(VALUES, np.exp(logs), strict=True)))[0],
        np.log(list(VALUES.values())),
    )
    assert list(fit.parameters) == list(VALUES)
    assert fit.objective == pytest.approx(best.fun, abs=1e-3)
    assert "in time" not in repr(fit)


def test_a_gappy_grid_is_filled_in_its_own_order():
    rng = np.random.default_rng(2)
    axes = {name: (name, 10.0 * np.arange(size), {"units": "km"}) for name, size in (("x", 8), ("y", 6))}
    height, z = rng.normal(size=(2, 8, 6))
    z[2:4, 1:4] = np.nan
    grid = xr.Dataset({"z": (("x", "y"), z), "height": (("x", "y"), height)}, axes)
    filled = grid.stlmm.fill(FORMULA, fixed=VALUES)
    cells = grid.stack(station=["x", "y"]).reset_index("station")
    assert filled.z.dims == ("x", "y")
    np.testing.assert_allclose(filled.z.values[np.isnan(z)], dense(cells, cells)[1][np.isnan(z).ravel()])


def test_tiles_come_near_the_exact_fit():
    ds, target = stations(400), places(30, 5)
    predicted = ds.stlmm.fit(FORMULA, fixed=VALUES, solver="tiled").predict(target)
    _, mean, covariance = dense(ds, target)
    assert 0 < np.abs((predicted.z - mean) / np.sqrt(covariance.diagonal())).max() < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "boxcox"},
        {"detection_limit": 8.5},
        {"robust": True},
        {"anisotropy": True, "scale": "height"},
        {"noise": "known", "distance_covariates": "height"},
        {"local_variance": True},
        {"method": "wls"},
        {"covariance": "auto"},
    ],
    ids=str,
)
def test_each_option_predicts_nearly_as_well_as_the_true_model(options):
    ds = stations(140).assign(known=lambda ds: 0.01 + 0 * ds.height)
    train, test = ds.isel(station=slice(100)), ds.isel(station=slice(100, None))
    fit = train.stlmm.fit(FORMULA, **options)
    predicted = fit.predict(test.drop_vars("z")).z
    best = dense(train, test)[1]
    assert not any("time" in name for name in fit.parameters)
    assert predicted.dims == ("station",)
    assert ((predicted - best) ** 2).mean() < 0.2 * (best - design(test) @ [10, -1]).var()


def test_groups_of_one_time_are_spatial_fits():
    days = pd.to_datetime(["2020-06-29", "2020-06-30", "2020-07-01"])
    ds = stations().assign(z=lambda ds: xr.concat([ds.z, ds.z[::-1].values + 0 * ds.z, 2 * ds.z], "time"))
    ds = ds.assign_coords(time=days)
    july = ds.isel(time=2).stlmm.fill(FORMULA).z
    for by in ("time", "time.month"):
        np.testing.assert_allclose(ds.stlmm.fit_many(FORMULA, by=by).fill().z[2], july, rtol=1e-6)
    members = ds.drop_vars("time").rename_dims(time="member")
    filled = members.stlmm.fit_many(FORMULA, by="member").fill().z
    assert filled.dims == ("member", "station")
    np.testing.assert_allclose(filled[2], july, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda ds, fit: ds.stlmm.fit(FORMULA, drift=True), "drift=True needs"),
        (lambda ds, fit: ds.stlmm.fit(FORMULA, learn=True), "learn=True needs"),
        (lambda ds, fit: ds.stlmm.fit_many(FORMULA, varying="height"), "varying=.* needs"),
        (lambda ds, fit: ds.stlmm.fit(FORMULA, time_correlation="tent"), "time_correlation='tent' needs"),
        (lambda ds, fit: ds.drop_vars("time").stlmm.fit("z ~ time"), "has no time"),
        (lambda ds, fit: fit.predict(places(3, 1), time="2020-07-02"), "knows nothing of 2020-07-02"),
        (lambda ds, fit: fit.update(ds.drop_vars("time")).predict(ds, time=DAY), "have no time"),
        (lambda ds, fit: fit.update(ds.drop_vars("time").expand_dims(time=[1, 2])), "Fit these data anew"),
        (lambda ds, fit: fit.fill(max_gap=2), "max_gap= needs"),
        (lambda ds, fit: fit.cross_validate("time"), "by='time' needs"),
        (lambda ds, fit: fit.covariance(10, 1), "lag=1 has no meaning"),
    ],
)
def test_what_needs_several_times_is_refused(call, words):
    ds = FORMS["scalar"](stations(20))
    with pytest.raises(xstlmm.StlmmError, match=words):
        call(ds, ds.stlmm.fit(FORMULA, fixed=VALUES))


def test_the_variogram_has_the_lag_zero_alone():
    ds = stations().dropna("station")
    found = ds.stlmm.variogram("z ~ 1", space_edges=[0, 30, 60])
    distance, square = cdist(points(ds), points(ds)), np.subtract.outer(ds.z.values, ds.z.values) ** 2
    expected = [square[(low < distance) & (distance <= low + 30)].mean() / 2 for low in (0, 30)]
    np.testing.assert_allclose(found.semivariance[:, 1:], [expected])


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_a_file_without_times_is_mapped_from_the_command_line(suffix, tmp_path):
    ds, source = stations(), tmp_path / f"normals.{suffix}"
    ds = ds.assign_coords(lon=ds.x / 100, lat=45 + ds.y / 100).drop_vars(["x", "y"]).drop_attrs()
    ds.to_dataframe().fillna(-999).to_csv(source) if suffix == "csv" else ds.to_netcdf(source)
    opened = xstlmm.open_stations(source, missing=-999)
    assert opened.data_vars["z"].dims == ("station",)
    np.testing.assert_allclose(opened.z.sel(station=ds.station), ds.z)
    command = [
        "map",
        str(source),
        "z ~ 1",
        "--missing=-999",
        "--spacing",
        "20",
        "-o",
        str(tmp_path / "map.nc"),
    ]
    assert not main(command)
    with xr.open_dataset(tmp_path / "map.nc") as written:
        assert written.z.dims == ("lat", "lon")
        np.testing.assert_allclose(written.z, ds.stlmm.fit("z ~ 1").predict(ds.stlmm.grid(20)).z, rtol=1e-5)


def test_pictures_leave_out_the_panels_of_time():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = stations().stlmm.fit(FORMULA, fixed=VALUES)
    assert [text.get_text() for text in fit.plot.variogram().texts] == ["space_variance 2", "nugget 0.3"]
    assert len(fit.plot.residuals()) == 3
    assert fit.plot.map(places(9, 5))[0].get_title() == "z"
    pyplot.close("all")


def test_a_slow_exact_fit_warns_before_it_starts():
    """The warning is an error here, so the search never runs."""
    ds = places(3000, 0).assign_coords(time=np.arange(30))
    ds["z"] = ("station", "time"), np.random.default_rng(0).normal(size=(3000, 30))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for covariance in ("product_sum", "auto"):
            with pytest.raises(xstlmm.PerformanceWarning, match=r"3,000 stations.*solver='tiled'"):
                ds.stlmm.fit("z ~ 1", covariance=covariance)
        assert ds.isel(station=slice(40)).stlmm.fit("z ~ 1").exact


@pytest.mark.parametrize("dimensions", [2, 3])
def test_trees_find_what_all_pairs_show(dimensions):
    rng = np.random.default_rng(dimensions)
    at = rng.normal(size=(900, dimensions))
    at = at / np.linalg.norm(at, axis=1, keepdims=True) if dimensions == 3 else at.round(1)
    distance, sites = cdist(at, at), Sites(Places.at(at), np.zeros(1), np.ones((1, 900), bool))
    nearest, apart, longest = sites.neighbours
    others = distance + np.diag(np.full(900, np.inf))
    np.testing.assert_allclose(others[np.arange(900), nearest], others.min(axis=1))
    np.testing.assert_allclose(apart, np.where(distance > 0, distance, np.inf).min(axis=1))
    assert longest == pytest.approx(distance.max(), rel=1e-12)
    chosen = spread_out(at, 200)
    assert all(chosen[step] == distance[chosen[:step]].min(axis=0).argmax() for step in range(1, 200))
    among = rng.permutation(np.arange(5, 900))[:300]
    ranks = np.full(900, np.inf)
    ranks[among] = np.arange(300)
    found = Vecchia(sites)._nearest(at[:1], ranks, 300, 20)[0]
    np.testing.assert_array_equal(found, among[np.argsort(distance[0, among], kind="stable")[:20]])
