"""Bounds and detection limits, through the whole product."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.cli import main
from xstlmm.engine.likelihood import propagation

RAIN = {"transform": "boxcox", "bounds": (0, None)}
HELD = {"fixed": PARAMETERS | {"boxcox_lambda": 0.5, "boxcox_scale": 1.0}, **RAIN}
WHEN = {"time": "2020-01-30"}


def rainy(stations=12, times=10):
    """``wet`` is the square of ``z`` above its median, and ``humid`` is z between two limits."""
    ds = network(stations, times)
    z = 4 * np.log(ds.rain)
    z -= z.median()
    return ds.assign(z=z, wet=(np.maximum(z, 0) / 2) ** 2, humid=z.clip(-2, 1.5))


@pytest.fixture(scope="module")
def ds():
    return rainy()


@pytest.fixture(scope="module")
def rain(ds):
    return ds.stlmm.fit("wet", **HELD)


def test_with_nothing_censored_the_results_are_the_gaussian_ones(ds):
    plain, limited = ds.stlmm.fit("z"), ds.stlmm.fit("z", bounds=(-900, 900), detection_limit=-800)
    assert limited.objective == plain.objective
    same(limited.predict(grid(), interval=0.9, exceed=0), plain.predict(grid(), interval=0.9, exceed=0))
    assert xstlmm.compare([plain, limited]).delta.max() == 0


def test_the_power_and_the_share_of_wet_days_are_recovered():
    ds = rainy(25, 60)
    held = np.random.default_rng(0).random(ds.wet.shape) < 0.3
    fit = ds.assign(wet=ds.wet.where(~held)).stlmm.fit("wet", **RAIN)
    assert fit.converged
    assert float(fit.parameters.boxcox_lambda) == pytest.approx(0.5, abs=0.08)
    chance, wet = fit.fill(exceed=0).wet_exceedance, (ds.wet > 0).where(ds.wet.notnull() & held)
    assert abs((chance - wet).mean()) < 0.06
    assert ((chance - wet) ** 2).mean() < 0.7 * wet.var()


@pytest.mark.parametrize(
    ("name", "options"), [("wet", HELD), ("humid", {"fixed": PARAMETERS, "bounds": (-2, 1.5)})]
)
def test_all_results_keep_to_the_bounds_and_agree_with_draws(ds, name, options):
    fit, target, (low, high) = ds.stlmm.fit(name, **options), grid(2, 3), options["bounds"]
    found = fit.predict(target, interval=0.99, exceed=[low, 1], **WHEN)
    draws, mean = (
        fit.simulate(target, draws=10_000, seed=0, **WHEN),
        fit.aggregate(target, "space", interval=0.99, **WHEN),
    )
    for values in (
        draws,
        *(result[name + end] for result in (found, mean) for end in ("", "_lower", "_upper")),
    ):
        assert low <= values.min() <= values.max() <= (high or np.inf)
    assert abs((draws > found.threshold).mean("draw") - found[f"{name}_exceedance"]).max() < 0.02
    assert (abs(draws.mean("draw") - found[name]) < 0.04 * draws.std("draw")).all()
    np.testing.assert_allclose(draws.var("draw"), found[f"{name}_variance"], rtol=0.15)
    means = draws.weighted(np.cos(np.radians(target.lat))).mean(["lat", "lon"])
    np.testing.assert_allclose(means.var("draw"), mean[f"{name}_variance"], rtol=0.1)


def test_a_dry_gauge_is_predicted_dry(ds, rain):
    found, measured = rain.predict(ds, exceed=0), ds.wet.notnull()
    assert abs(found.wet - ds.wet).max() < 1e-6
    assert found.wet_exceedance.where(ds.wet == 0).max() == 0
    assert abs(rain.simulate(ds, draws=5, seed=0) - ds.wet).max() < 1e-4
    whole = rain.aggregate(ds, "time").sel(station=measured.all("time"))
    assert abs(whole.wet - ds.wet.mean("time")).max() < 1e-6
    same(rain.predict(ds, exceed=0, chunks={"time": 4}).compute(), found, 1e-6)
    xr.testing.assert_equal(rain.fill().wet.where(measured).variable, ds.wet.variable)


def test_below_a_detection_limit_the_reported_value_plays_no_part(ds):
    limit = xr.DataArray(np.resize([0.8, 1.0, np.nan], ds.sizes["station"]), dims="station")
    fits = [
        ds.assign(rain=ds.rain.where(~(ds.rain <= limit), code), lod=limit).stlmm.fit(
            "rain", transform="log", detection_limit="lod", fixed=PARAMETERS
        )
        for code in (0.0, limit / 2)
    ]
    same(*(fit.cross_validate(ds.region) for fit in fits))
    below = fits[0].predict(ds.drop_vars("rain"), kind="signal").rain.where(ds.rain < 0.7 * limit)
    assert (below < limit).sum() > 0.8 * below.count()


def test_scores_under_a_detection_limit_are_those_of_the_limited_values(ds):
    found = ds.stlmm.fit("z", detection_limit=0, fixed=PARAMETERS).cross_validate(ds.region)
    cells = ds.z.notnull().values
    levels = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    draws = np.maximum(found.z.values[cells] + np.sqrt(found.z_variance.values[cells]) * levels, 0)
    measured = np.maximum(ds.z.values[cells], 0)
    crps = np.abs(draws - measured).mean(axis=0) - (2 * stats.norm.cdf(levels) - 1).T @ draws / 4000
    assert found.mae == pytest.approx(np.abs(draws.mean(axis=0) - measured).mean(), rel=2e-3)
    assert found.crps == pytest.approx(crps.mean(), rel=2e-3)


@pytest.mark.parametrize("by", ["station", "time", "cell"])
def test_no_left_out_value_bears_on_its_own_prediction(by, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.validate.cross_validation._BATCHED_VALUES", 0)
    ds = rainy(14, 12)
    group = {"station": {"station": [3]}, "time": {"time": [5]}, "cell": {"station": [3], "time": [5]}}[by]
    other, without = ds.copy(deep=True), ds.copy(deep=True)
    other.wet[group], without.wet[group] = other.wet[group] + 20, np.nan
    found, changed = (data.stlmm.fit("wet", **HELD).cross_validate(by).wet[group] for data in (ds, other))
    assert found.count()
    np.testing.assert_allclose(changed, found, rtol=0.005)
    refit = without.stlmm.fit("wet", **HELD).predict(ds.drop_vars("wet")).wet[group]
    np.testing.assert_allclose(found, refit.where(found.notnull()), rtol=0.03)


def test_saved_and_many_fits_give_the_same_numbers(ds, rain, tmp_path):
    ds = ds.assign(lod=0.05 + 0 * ds.lon)
    fits = ds.stlmm.fit_many("wet", detection_limit="lod", robust=True, scheduler="synchronous", **HELD)
    same(fits.fill(), ds.stlmm.fill("wet", detection_limit="lod", robust=True, **HELD))
    for fit in (rain, fits):
        fit.to_netcdf(tmp_path / "fit.nc")
        same(xstlmm.open_fit(tmp_path / "fit.nc").predict(grid(), exceed=0), fit.predict(grid(), exceed=0))


def test_the_command_line_and_an_update_give_the_same_fit(ds, rain, tmp_path):
    ds.to_netcdf(tmp_path / "data.nc")
    fixed = ",".join(f"{name}={value}" for name, value in HELD["fixed"].items())
    flags = f"wet --transform boxcox --bounds 0 none --fixed {fixed} -o".split()
    assert main(["fit", str(tmp_path / "data.nc"), *flags, str(tmp_path / "fit.nc")]) == 0
    updated = ds.isel(time=slice(6)).stlmm.fit("wet", **HELD).update(ds)
    for other in (xstlmm.open_fit(tmp_path / "fit.nc"), updated):
        same(other.predict(grid()), rain.predict(grid()))


def test_the_other_methods_work_on_the_latent_scale(ds, rain):
    parts, residuals = rain.components(), rain.residuals()
    latent = sum(parts.values())
    assert abs(latent - 2 * (np.sqrt(ds.wet) - 1)).where(ds.wet > 0).max() < 1e-8
    assert latent.where(ds.wet == 0).max() < -2
    assert residuals.raw.where(ds.wet == 0).max() <= 0
    assert abs(residuals.standardised).max() < 4
    assert rain.variogram().semivariance.max() < 30
    assert not rain.screen().outlier.any()


def test_the_summary_and_compare_know_of_censoring(ds, rain):
    plain = ds.stlmm.fit("wet", fixed=PARAMETERS)
    assert "expectation propagation" in repr(rain)
    assert f"{int((ds.wet == 0).sum())} values" in repr(rain)
    assert "bounds=(0, None)" in repr(plain)
    assert "bounds=" not in repr(ds.stlmm.fit("z", fixed=PARAMETERS))
    with pytest.raises(xstlmm.ModelError, match="censor different values"):
        xstlmm.compare([rain, plain])
    # Box-Cox with the power 1/2 is twice the square root, less 2.
    quarter = {name: value if "range" in name else value / 4 for name, value in PARAMETERS.items()}
    root = ds.stlmm.fit("wet", transform="sqrt", bounds=(0, None), fixed=quarter)
    assert xstlmm.compare([rain, root]).delta.max() < 1e-3


def test_sweeps_that_do_not_settle_are_warned_of(ds, monkeypatch):
    monkeypatch.setattr(propagation, "MOST_SWEEPS", 2)
    with pytest.warns(xstlmm.ConvergenceWarning, match="did not settle"):
        assert not ds.stlmm.fit("wet", **HELD).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "z",
            {"bounds": (0, None)},
            r"'z' has \d+ values? outside the bounds \(0, inf\), such as -.* at station",
        ),
        ("z", {"detection_limit": 99}, "'z' is censored in all"),
        ("dry_west ~ region", {"bounds": (0, None)}, "do not determine the formula"),
        ("z", {"bounds": (1, 0)}, "low below high"),
        ("z", {"bounds": 0}, "bounds=0"),
        ("z", {"detection_limit": [1, 2]}, "give their name"),
        ("z", {"detection_limit": "lod"}, "'lod'"),
        ("z", {"detection_limit": "region"}, "no numbers"),
        ("wet", {"transform": "boxcox"}, r"bounds=\(0, None\)"),
        ("wet", RAIN | {"transform": "log"}, "transform='boxcox'"),
        ("wet", RAIN | {"fixed": {"boxcox_lambda": 0}}, "a power above 0"),
        ("wet", RAIN | {"method": "wls"}, "method='reml'"),
        ("wet", RAIN | {"solver": "sequential"}, "cannot take bounds="),
    ],
)
def test_faults_are_named(ds, formula, options, message):
    with pytest.raises(xstlmm.StlmmError, match=message):
        ds.assign(dry_west=ds.wet * (ds.region == "east")).stlmm.fit(formula, **options)
