"""``covariance="auto"``."""

import json

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.combinations.cases import in_miniature
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.validate.holdout import standard_error

STATED = {
    "space_correlation": "exponential",
    "time_correlation": "exponential",
    "anisotropy": False,
    "drift": False,
}
NOTHING = STATED | {"covariance": "auto", "varying": [], "scale": None, "learn": False}


def without(options, *names):
    return {name: value for name, value in options.items() if name not in names}


@pytest.fixture(scope="module")
def uneven():
    ds = network(20, 25, missing=0.03)
    z = ds.stlmm.simulate(PARAMETERS | {"scale_height": 1e-3}, scale="height", seed=0)
    return ds.assign(z=z.where(ds.z.notnull()))


def test_it_finds_what_the_data_have_and_says_so(uneven, tmp_path):
    fit = uneven.stlmm.fit("z ~ height", covariance="auto")
    tried, options = fit.selection, json.loads(fit.selection.options)
    assert options["scale"] == "height"
    assert not options["anisotropy"]
    assert not options["drift"]
    kept = tried.isel(candidate=tried.kept.values & tried.aic.notnull().values)
    assert (np.diff(kept.aic) < 0).all()
    assert tried.station_crps.where(tried.note == "AIC is no lower").isnull().all()
    same(uneven.stlmm.fit("z ~ height", **options | {"fixed": fit.parameters}).fill(), fit.fill())
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xstlmm.open_fit(tmp_path / "fit.nc")
    assert again.selection.identical(tried)
    same(again.predict(grid()), fit.predict(grid()))


def test_what_is_stated_is_kept_and_a_batch_chooses_alike(uneven):
    options = STATED | {"covariance": "auto", "varying": [], "learn": False, "fixed": {"nugget": 0.4}}
    fit = uneven.stlmm.fit("z ~ height", **options)
    assert fit.selection.candidate.values.tolist() == [
        "covariance='flexible'",
        "scale='height'",
        "covariance='product_sum'",
    ]
    assert fit.parameters.nugget == 0.4
    same(uneven.stlmm.fit_many("z ~ height", **options).fill(), fit.fill())


def test_small_data_get_the_plain_model():
    ds = network()
    fit, plain = (ds.stlmm.fit("z ~ height", covariance=name) for name in ("auto", "product_sum"))
    same(fit.parameters, plain.parameters)
    assert "too few" in fit.selection.note.item()
    assert plain.selection is None
    assert json.loads(fit.selection.options)["parameter_uncertainty"]
    assert (fit.fill().z_variance.sum() > plain.fill().z_variance.sum()).item()


def test_a_coefficient_for_each_station_leaves_the_blocks_to_decide(uneven):
    options = STATED | {"covariance": "auto", "varying": [], "learn": False}
    tried = uneven.stlmm.fit("z ~ C(station)", **options).selection
    assert tried.station_crps.isnull().all()
    assert tried.block_crps[0] > 0


def test_censored_data_are_chosen_for_too():
    ds = network(16, 22, missing=0)
    ds["z"] = (ds.z - ds.z.quantile(0.1).item()).clip(min=0)
    fit = ds.stlmm.fit("z", covariance="auto", bounds=(0, None), varying=[], fixed=PARAMETERS, **STATED)
    assert "too slow with bounds=" in fit.selection.note.sel(candidate="learn=True").item()
    assert fit.selection.station_crps[0] > 0


@pytest.fixture(scope="module")
def tilted():
    """A gradient that the formula lacks, and a variance that grows with height."""
    ds = network(24, 14, missing=0)
    z = ds.stlmm.simulate(PARAMETERS | {"scale_height": 3e-4, "space_variance": 0}, scale="height", seed=1)
    return ds.assign(z=z + 10 * (ds.lon - 9.5) + 40 * np.exp(3e-4 * (ds.height - 1100)))


def test_ranges_are_held_and_the_options_give_the_same_fit(tilted):
    fit = tilted.stlmm.fit("z ~ height", **NOTHING)
    options = json.loads(fit.selection.options)
    ranges = {name: float(fit.parameters[name]) for name in fit.parameters if name.endswith("range")}
    assert max(ranges.values()) < 3 * 320  # No two stations are 320 km apart.
    assert fit.selection.held_ranges.split(", ") == list(options["fixed"])
    assert "Held" in repr(fit)
    assert "endless" not in repr(fit)
    assert tilted.stlmm.fit("z ~ height", **options).objective == pytest.approx(fit.objective, abs=1e-3)


def test_a_named_family_says_what_the_data_cannot_fix(tilted, uneven):
    text = repr(tilted.stlmm.fit("z ~ height", covariance="flexible", scale="height"))
    assert "confounded with the mean, so the coefficients of Intercept, height" in text
    assert "endless for these data: station_range" in text
    plain = repr(uneven.stlmm.fit("z ~ height", scale="height"))
    assert "confounded" not in plain
    assert "endless" not in plain


def test_a_chosen_scale_stays_within_its_fitted_range(uneven, tmp_path):
    fit = uneven.stlmm.fit("z ~ height", **without(NOTHING, "scale"))
    fit.to_netcdf(tmp_path / "fit.nc")
    heights = uneven.height.max().item() * np.array([1, 1.5])
    target = xr.Dataset(
        coords={"lon": ("site", [9, 9]), "lat": ("site", [47, 47]), "height": ("site", heights)}
    )
    for model in (fit, xstlmm.open_fit(tmp_path / "fit.nc"), fit.update(uneven)):
        found = model.predict(target).z.transpose("site", "time").values
        step = model.coefficients.estimate.values[1] * np.diff(heights).item()
        np.testing.assert_allclose(found[1] - found[0], step, rtol=1e-6)


@pytest.mark.parametrize("times", [1, 8])
def test_height_counts_towards_distance_where_the_data_say_so(times):
    ds = network(45 if times > 1 else 150, 8, missing=0)
    parameters = PARAMETERS | {"height_distance": 0.2, "station_height_distance": 0.2}
    ds["z"] = ds.stlmm.simulate(parameters, distance_covariates="height", seed=0)
    fit = ds.isel(time=slice(times)).stlmm.fit("z ~ height", **NOTHING)
    assert json.loads(fit.selection.options)["distance_covariates"] == ["height"]


def test_tiles_learn_each_stations_own_noise():
    ds = network(14, 40, missing=0)
    ds["z"] += (ds.station == "s03") * xr.DataArray(np.random.default_rng(0).normal(0, 5, 40), dims="time")
    with in_miniature():
        fit = ds.stlmm.fit("z ~ height", solver="tiled", **without(NOTHING, "learn"))
    assert fit.selection.kept.sel(candidate="learn=True")
    assert fit.parameters.learned_matrix_weight == 0


def test_a_sample_without_a_nugget_does_not_end_a_fit_with_twin_stations(monkeypatch):
    ds = network(16, 25, missing=0)
    ds["z"] = ds.stlmm.simulate(PARAMETERS | {"nugget": 0, "space_nugget": 0}, seed=0)
    twin = ds.isel(station=[0]).assign_coords(station=["twin"]) + 0.3 * np.cos(np.arange(25))
    ds = xr.concat([ds, twin], "station")
    nuggets = dict.fromkeys(["nugget", "space_nugget", "interaction_nugget"], 0.0)
    monkeypatch.setattr("xstlmm.model.selection.upright", lambda values, estimator: values | nuggets)
    monkeypatch.setattr("xstlmm.model.selection.changes", lambda model: [])
    assert ds.stlmm.fit("z", **NOTHING).converged


def test_the_standard_error_of_a_loss_is_that_of_a_paired_test():
    differences = np.random.default_rng(0).normal(size=50)
    reference = np.zeros((2, 2, 50))
    reference[0] = [[10], [1]]
    scores = reference.copy()
    scores[0, 0] += differences
    assert standard_error([scores], [reference]) == pytest.approx(differences.std() / np.sqrt(50) / 10)


@pytest.mark.parametrize(
    ("options", "words"), [({"method": "wls"}, "reml"), ({"fixed": {"nuget": 1}}, "nugget")]
)
def test_what_cannot_work_is_refused(uneven, options, words):
    with pytest.raises(xstlmm.ModelError, match=words):
        uneven.stlmm.fit("z", covariance="auto", **options)
