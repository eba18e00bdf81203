"""Several responses in one fit, through the public interface."""

import json

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import xstlmm
from tests.combinations.cases import in_miniature
from tests.engine import oracle
from tests.networks import same
from xstlmm.cli import main
from xstlmm.engine.partition import vecchia

FORMULAS = ["fine ~ 1", "coarse ~ height"]
NAMES = ["fine", "coarse"]
RANGES = {"space_range": 120.0, "time_range": 5.0}
# The standard deviations of the two responses, and their correlation.
TERMS = {
    "space_variance": (0.5, 1.0, 0.6),
    "space_nugget": (0.3, 0.5, 0.5),
    "time_variance": (0.4, 0.6, -0.4),
    "time_nugget": (0.2, 0.4, 0.3),
    "interaction_variance": (0.7, 1.5, 0.8),
    "nugget": (0.3, 0.5, 0.5),
}
MATRICES = {name: np.array([[a * a, a * b * r], [a * b * r, b * b]]) for name, (a, b, r) in TERMS.items()}
TRUTH = MATRICES | RANGES


def cells_of(ds):
    """Each response's cells, station by station, as the oracle lists them."""
    station, time = np.indices((ds.sizes["station"], ds.sizes["time"])).reshape(2, -1)
    points = np.column_stack([ds.x, ds.y])[station]
    return {"point": points, "station": station, "time": 1.0 * time, "slopes": np.empty((len(time), 0))}


def covariance_of(ds):
    cells, formula = cells_of(ds), oracle.family("product_sum")
    pairs = [[RANGES | {name: B[i, j] for name, B in MATRICES.items()} for j in range(2)] for i in range(2)]
    return np.block([[formula(cells, cells, values) for values in row] for row in pairs])


def network(stations=12, times=9, seed=0):
    """``fine`` at two stations in three, and ``coarse`` at all but two. The last station has neither."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 200, (2, stations))
    ds = xr.Dataset(
        coords={
            "station": [f"s{index:02}" for index in range(stations)],
            "time": xr.date_range("2020-01-01", periods=times),
            "x": ("station", x, {"units": "km"}),
            "y": ("station", y, {"units": "km"}),
            "height": ("station", rng.uniform(0, 2, stations), {"units": "km"}),
            "region": ("station", np.where(x < np.median(x), "west", "east")),
        }
    )
    lags, field = (
        abs(np.arange(times) - np.arange(times)[:, None]),
        np.exp(-3 * cdist(*[np.c_[x, y]] * 2) / 120),
    )
    in_time, own, ones = np.exp(-3 * lags / 5), np.eye(stations), np.ones((stations, stations))
    factors = [
        (field, lags**0),
        (own, lags**0),
        (ones, in_time),
        (ones, lags == 0),
        (field, in_time),
        (own, lags == 0),
    ]
    z = 0
    for B, pair in zip(MATRICES.values(), factors, strict=True):
        roots = [np.linalg.cholesky(matrix + 1e-12 * np.eye(len(matrix))) for matrix in (B, *pair)]
        z = z + np.einsum("ai,bj,ck,ijk->abc", *roots, rng.normal(size=(2, stations, times)), optimize=True)
    seen = rng.random(z.shape) > 0.1
    seen[0, 1::3] = seen[1, 0] = seen[:, -1] = False
    z = np.where(seen, z + 12, np.nan)
    dims = ("station", "time")
    return ds.assign(
        fine=(dims, z[0], {"units": "ppb"}), coarse=(dims, z[1] + ds.height.values[:, None], {"units": "mm"})
    )


@pytest.fixture(scope="module")
def ds():
    return network()


@pytest.fixture(scope="module")
def known(ds):
    return ds.stlmm.fit(FORMULAS, fixed=TRUTH)


@pytest.fixture(scope="module")
def fit(ds):
    return ds.stlmm.fit(FORMULAS, fixed=RANGES)


def dense(ds, without=False):
    """The mean (2, S, T) and the covariance of all cells, given those that are measured."""
    y, sigma = np.stack([ds.fine, ds.coarse]).ravel(), covariance_of(ds)
    height = np.repeat(ds.height.values, ds.sizes["time"])
    X = block_diag(np.ones((len(height), 1)), np.column_stack([height**0, height]))
    seen = np.isfinite(y) & ~np.ravel(without)
    mean, covariance = oracle.kriging(sigma[np.ix_(seen, seen)], X[seen], y[seen], sigma[:, seen], sigma, X)
    return (
        mean.reshape(2, *ds.fine.shape),
        covariance,
        oracle.deviance(sigma[np.ix_(seen, seen)], X[seen], y[seen]),
    )


def stacked(result, suffix=""):
    return np.stack([result[name + suffix].transpose(..., "station", "time") for name in NAMES])


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("solver", ["dense", "spectral", "sequential", "markov"])
def test_predictions_are_those_of_dense_cokriging(ds, solver):
    mean, covariance, deviance = dense(ds)
    fit = ds.stlmm.fit(FORMULAS, fixed=TRUTH, solver=solver)
    close(fit.objective, deviance)
    for result in (fit.fill(), fit.predict(ds[[]].assign_coords(ds.coords))):
        close(stacked(result), mean)
        close(stacked(result, "_variance").ravel(), covariance.diagonal())


def test_means_and_covariances_are_those_of_dense_cokriging(ds, known):
    mean, covariance, _ = dense(ds)
    found, size = known.aggregate(ds.coords.to_dataset(), ["station", "time"]), ds.fine.size
    for index, name in enumerate(NAMES):
        own = covariance[index * size :, index * size :][:size, :size]
        close([found[name], found[f"{name}_variance"]], [mean[index].mean(), own.mean()])
        matrix = known.prediction_covariance(ds[[name]], response=name)
        order = np.argsort(matrix.station.values, kind="stable")
        close(matrix.values[np.ix_(order, order)], own)


@pytest.mark.parametrize("kind", ["observation", "signal"])
@pytest.mark.parametrize("solver", ["auto", "tiled"])
def test_draws_are_joint(ds, solver, kind):
    """A tiled fit draws kernel by kernel. With one tile it is exact."""
    covariance = dense(ds)[1]
    with dask.config.set(scheduler="synchronous"):
        fit = ds.stlmm.fit(FORMULAS, fixed=TRUTH, solver=solver)
        draws = fit.simulate(ds.coords.to_dataset(), draws=6000, seed=1, kind=kind)
        predicted = fit.predict(ds.coords.to_dataset(), kind=kind)
    flat = np.moveaxis(stacked(draws), 1, 0).reshape(6000, -1)
    close(flat.mean(axis=0), stacked(predicted).ravel(), 0.02)
    np.testing.assert_allclose(
        flat.var(axis=0), stacked(predicted, "_variance").ravel(), rtol=0.09, atol=1e-8
    )
    if kind == "observation":
        np.testing.assert_allclose(np.cov(flat.T), covariance, atol=0.06 * covariance.max())


@pytest.mark.parametrize("response", [None, "fine"])
def test_cross_validation_leaves_out_all_responses_or_one(ds, known, response):
    found = known.cross_validate("station", response=response)
    without = np.zeros((2, *ds.fine.shape), bool)
    without[: 1 if response else 2, 2] = True
    mean, covariance, _ = dense(ds, without)
    seen = ds.fine[2].notnull().values
    close(found.fine[2][seen], mean[0, 2, seen])
    close(found.fine_variance[2][seen], covariance.diagonal().reshape(mean.shape)[0, 2, seen])
    rmse = np.sqrt(((found.fine - ds.fine) ** 2).mean())
    close(found.rmse if response else found.rmse.sel(response="fine"), rmse)
    assert ("coarse" in found) == (response is None)


EACH = {
    "plain": {},
    "transforms": {"transform": {"fine": "boxcox", "coarse": "sqrt"}},
    "censored": {
        "detection_limit": {"fine": 11.5},
        "bounds": {"coarse": (None, 14.5)},
        "transform": {"fine": "log"},
    },
    "noise": {"noise": {"coarse": "error"}},
    "scale": {"scale": "height", "method": "ml"},
    "terrain": {"distance_covariates": "height", "covariance": "flexible"},
}


@pytest.mark.parametrize("case", EACH)
def test_without_cross_terms_the_results_are_the_separate_fits(ds, case):
    ds = ds.assign(
        error=("station", np.full(12, 0.1)),
        coarse=ds.coarse.clip(max=14.5) if case == "censored" else ds.coarse,
    )
    with in_miniature():
        first = ds.stlmm.fit(FORMULAS, max_iterations=2, **EACH[case]).parameters
    diagonal = {name: B * np.eye(2) if B.ndim == 2 else B for name, B in first.items()}
    joint = ds.stlmm.fit(FORMULAS, fixed=diagonal, **EACH[case])
    tolerance, total = 2e-3 if case == "censored" else 1e-8, 0
    filled, scores, parts = joint.fill(interval=0.9), joint.cross_validate("time"), joint.components()
    for name, formula in zip(NAMES, FORMULAS, strict=True):
        options = {
            key: value.get(name) if isinstance(value, dict) else value for key, value in EACH[case].items()
        }
        alone = ds.stlmm.fit(
            formula, fixed=joint.parameters.sel(response=name, other_response=name), **options
        )
        total += alone.objective
        expected = alone.fill(interval=0.9)
        same(filled[list(expected)], expected, tolerance)
        close(scores.crps.sel(response=name), alone.cross_validate("time").crps, 10 * tolerance)
        close(
            joint.coefficients.estimate.sel(response=name).dropna("term"),
            alone.coefficients.estimate,
            tolerance,
        )
        close(joint.variance_shares.nugget.sel(response=name), alone.variance_shares.nugget)
        for found, expected in ((parts, alone.components()), (joint.residuals(), alone.residuals())):
            for key in expected:
                close(*xr.broadcast(found[key].sel(response=name), expected[key]), 10 * tolerance)
    close(joint.objective, total, tolerance)


@pytest.mark.parametrize("censored", [False, True])
def test_the_order_and_the_units_change_nothing(ds, censored):
    limits = [
        {"fixed": RANGES} | ({"detection_limit": {"fine": 11 * unit}} if censored else {})
        for unit in (1, 1e-7)
    ]
    fit = ds.stlmm.fit(FORMULAS, **limits[0])
    other = ds.assign(fine=ds.fine * 1e-7, coarse=ds.coarse * 1e5 + 3).stlmm.fit(FORMULAS[::-1], **limits[1])
    assert (fit.responses, other.responses) == (NAMES, NAMES[::-1])
    back = {"response": NAMES, "other_response": NAMES}
    close(other.correlations.estimate.sel(back), fit.correlations.estimate, 1e-3)
    close(other.parameters.nugget.sel(back) / np.outer([1e-7, 1e5], [1e-7, 1e5]), fit.parameters.nugget, 1e-4)
    close(other.fill().fine * 1e7, fit.fill().fine, 1e-5)


def test_correlations_are_recovered_within_their_standard_errors():
    fits = [network(40, 80, seed).stlmm.fit(FORMULAS) for seed in range(4)]
    found = xr.concat([fit.correlations for fit in fits], "seed").sel(
        response="fine", other_response="coarse"
    )
    scores = (found.estimate - [r for *_, r in TERMS.values()]) / found.std_error
    assert found.std_error.sel(term=["interaction_variance", "nugget"]).max() < 0.1
    assert 0.5 < np.sqrt((scores**2).mean()) < 1.5


def test_the_summary_and_the_tables(fit):
    text = repr(fit)
    assert "fine ~ 1; coarse ~ height" in text
    assert "Correlation" in text
    assert fit.parameters.nugget.dims == fit.parameter_errors.nugget.dims == ("response", "other_response")
    assert fit.parameters.space_range.dims == ()
    assert fit.coefficients.estimate.isnull().values.tolist() == [[False, True], [False, False]]
    close(fit.covariance(0, 0), sum(fit.parameters[name] for name in TERMS))


def test_a_saved_or_updated_fit_gives_the_same(ds, tmp_path):
    options = {"transform": {"fine": "boxcox"}, "detection_limit": {"coarse": 11.0}, "scale": "height"}
    with in_miniature():
        fit = ds.stlmm.fit(FORMULAS, max_iterations=3, **options)
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xstlmm.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.parameters, fit.parameters)
    same(again.fill(), fit.fill())
    same(fit.update(ds).fill(), fit.fill(), 1e-3)
    shorter = fit.update(ds.isel(time=slice(6))).parameters
    same(shorter, fit.parameters)
    close(shorter.boxcox_scale, fit.parameters.boxcox_scale)


def test_held_matrices_are_converted_to_the_units_of_the_data(ds, known):
    metres = ds.assign(coarse=(ds.coarse / 1000).assign_attrs(units="m"))
    close(metres.stlmm.fit(FORMULAS, fixed=known.parameters).fill().fine, known.fill().fine)


def test_tiles_come_close(monkeypatch):
    ds = network(40, 8)
    for name, size in {
        "TILE": 16,
        "ANCHORS": 6,
        "NEIGHBOURS": 24,
        "CORE": 20,
        "SURROUNDINGS": 25,
        "LANDMARKS": 6,
    }.items():
        monkeypatch.setattr(vecchia, name, size)
    with dask.config.set(scheduler="synchronous"):
        fits = [ds.stlmm.fit(FORMULAS, fixed=TRUTH, solver=solver) for solver in ("auto", "tiled")]
        filled = [fit.fill() for fit in fits]
        means = [fit.aggregate(ds.coords.to_dataset(), ["station", "time"]) for fit in fits]
    assert 0 < abs(fits[0].objective - fits[1].objective) < 3
    assert abs(filled[0].fine - filled[1].fine).mean() < 0.03
    np.testing.assert_allclose(means[1].fine_variance, means[0].fine_variance, rtol=0.15)


def test_the_cross_variogram_is_half_the_mean_product_of_differences(ds):
    found = ds.stlmm.variogram(["fine", "coarse"], space_edges=[0, 300], time_edges=[0, 1])
    a, b = ds.fine.values, ds.coarse.values
    products = np.diff(a) * np.diff(b)
    cross = found.sel(response="fine", other_response="coarse").isel(time_lag=1, space_lag=0)
    close([cross.semivariance, cross.pairs], [np.nanmean(products) / 2, np.isfinite(products).sum()])
    alone = ds.stlmm.variogram("fine", space_edges=[0, 300], time_edges=[0, 1])
    close(found.semivariance.sel(response="fine", other_response="fine"), alone.semivariance)


def test_responses_need_share_no_station():
    ds = network(24, 30)
    odd = ds.station.copy(data=np.arange(24) % 2 == 1)
    apart = ds.assign(fine=ds.fine.where(odd), coarse=ds.coarse.where(~odd))
    fit = apart.stlmm.fit(FORMULAS, fixed=RANGES)
    found = fit.correlations.sel(response="fine", other_response="coarse")
    assert fit.converged
    assert found.estimate.sel(term="interaction_variance") > 0.4
    assert found.estimate.sel(term="nugget") == 0
    assert found.std_error.sel(term="nugget").isnull()


def test_many_joint_fits(tmp_path):
    ds = network(20)
    fits = ds.stlmm.fit_many([FORMULAS], by="region", fixed=TRUTH, scheduler="synchronous")
    west = ds.isel(station=ds.region == "west").stlmm.fit(FORMULAS, fixed=TRUTH)
    fits.to_netcdf(tmp_path / "fits.nc")
    for each in (fits, xstlmm.open_fit(tmp_path / "fits.nc")):
        close(stacked(each.fill().isel(station=ds.region == "west")), stacked(west.fill()))
        assert each.sel(region="west").responses == NAMES
        close(each.parameters.nugget.sel(region="west"), MATRICES["nugget"])
        close(each.cross_validate().rmse.sel(region="west"), west.cross_validate().rmse)


@pytest.mark.parametrize(
    ("formulas", "options", "words"),
    [
        (["fine", "fine ~ height"], {}, "'fine' is the response of both 'fine' and 'fine ~ height'"),
        (["fine ~ coarse", "coarse"], {}, "'coarse' is a response, and also in .* of 'fine'"),
        (["fine", "double"], {}, "'(double|fine)' is a multiple of '(double|fine)'"),
        (["fine", "coarse", "total"], {}, "'total' is a weighted sum of"),
        (
            ["fine", "coarse"],
            {"detection_limit": {"fine": "coarse"}},
            "'coarse' is a response, and also .* of 'fine'",
        ),
        (["fine"] * 5, {}, "up to 4"),
        (FORMULAS, {"transform": {"fines": "log"}}, "transform.*'fines'"),
        (FORMULAS, {"transform": {"fine": "logs"}}, "'logs' is not known"),
        (FORMULAS, {"fixed": {"nugget": 0.3}}, "2 × 2 matrix"),
        (FORMULAS, {"fixed": {"nugget": [[1, 2], [2, 1]]}}, "not positive semi-definite"),
        (FORMULAS, {"fixed": {"nugget": [[1, 0], [0.5, 1]]}}, "not a symmetric"),
        (FORMULAS, {"fixed": {"nugget": np.eye(3)}}, "2 × 2 matrix"),
        *[
            (FORMULAS, options, "one response")
            for options in (
                {"learn": True},
                {"robust": True},
                {"method": "wls"},
                {"covariance": "gneiting"},
            )
        ],
    ],
)
def test_what_cannot_work_is_refused(ds, formulas, options, words):
    ds = ds.assign(coarse=ds.coarse.drop_attrs(deep=False), double=2 * ds.fine + 1, total=ds.fine + ds.coarse)
    with pytest.raises(xstlmm.StlmmError, match=words):
        ds.stlmm.fit(formulas, **options)


def test_the_command_line(ds, known, tmp_path, capsys):
    data, saved, filled = (str(tmp_path / name) for name in ("data.nc", "fit.nc", "filled.nc"))
    ds.to_netcdf(data)
    held = "--fixed", "space_range=120,time_range=5"
    assert not main(["fit", data, *FORMULAS, "--joint", "--transform", "fine=log", *held, "-o", saved])
    assert "Transform (fine)" in capsys.readouterr().out
    known.to_netcdf(saved)
    assert not main(["fill", saved, "-o", filled])
    close(stacked(xr.load_dataset(filled)), stacked(known.fill()), 1e-6)
    assert not main(["validate", saved, "--response", "fine"])
    assert f"{float(known.cross_validate(response='fine').rmse):.5g}" in capsys.readouterr().out


def test_the_automatic_choice_and_uncertain_parameters():
    ds = network(12, 24)
    stated = {"space_correlation": "exponential", "time_correlation": "exponential", "varying": None}
    fit = ds.stlmm.fit(
        FORMULAS, covariance="auto", anisotropy=False, drift=False, parameter_uncertainty=True, **stated
    )
    assert fit.selection.kept.any()
    target = ds.coords.to_dataset().isel(station=[-1], time=[0])
    family = json.loads(fit.selection.options)["covariance"]
    wide = fit.predict(target)
    plain = ds.stlmm.fit(FORMULAS, fixed=fit.parameters, covariance=family).predict(target)
    close(wide.fine, plain.fine)
    assert (stacked(wide, "_variance") / stacked(plain, "_variance") > 1).all()
    assert (stacked(wide, "_variance") / stacked(plain, "_variance") < 2).all()


def test_the_pictures(known):
    assert len(known.plot.variogram()) == 6
    assert "fine" in known.plot.series("s00", response="fine").get_ylabel()
    with pytest.raises(xstlmm.ModelError, match="response='fine'"):
        known.plot.residuals()
    plt.close("all")
