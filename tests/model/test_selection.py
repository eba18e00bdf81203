"""``covariance="auto"``."""

import json

import numpy as np
import pytest

import xstlmm
from tests.networks import PARAMETERS, grid, network, same

STATED = {
    "space_correlation": "exponential",
    "time_correlation": "exponential",
    "anisotropy": False,
    "drift": False,
}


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


@pytest.mark.parametrize(
    ("options", "words"), [({"method": "wls"}, "reml"), ({"fixed": {"nuget": 1}}, "nugget")]
)
def test_what_cannot_work_is_refused(uneven, options, words):
    with pytest.raises(xstlmm.ModelError, match=words):
        uneven.stlmm.fit("z", covariance="auto", **options)
