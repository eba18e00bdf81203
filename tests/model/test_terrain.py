"""``distance_covariates=`` and ``local_variance=True``, from a Dataset to results."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.cli import main

BOTH = {"distance_covariates": "height", "local_variance": True}
STRETCHED = PARAMETERS | {"height_distance": 0.05, "station_height_distance": 0.2}


@pytest.fixture(scope="module")
def ds():
    """Its noise is far larger in the east."""
    ds = network(24, 30)
    noise = np.random.default_rng(1).normal(size=ds.z.shape) * np.where(ds.lon > 9.5, 2.0, 0.0)[:, None]
    return ds.assign(z=ds.z.copy(data=ds.z.values + noise))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.stlmm.fit("z", **BOTH)


def test_the_factors_find_the_noisy_half(ds, fit):
    factors = fit.components().nugget_factor
    assert np.log(factors).mean() == pytest.approx(0, abs=1e-12)
    assert factors[ds.lon > 10].mean() > 3 * factors[ds.lon < 9].mean()
    variance = fit.predict(grid(), time=ds.time[3:4]).z_variance
    assert variance.isel(lon=-2).mean() > 2 * variance.isel(lon=1).mean()
    assert "nugget × " in str(fit)


def test_aic_charges_for_a_part_of_the_weights(ds, fit):
    table = xstlmm.compare({"local": fit, "plain": ds.stlmm.fit("z", distance_covariates="height")})
    assert table.model.values.tolist() == ["local", "plain"]
    assert 2 < table.n_parameters[0] - table.n_parameters[1] < 16


def test_held_parameters_an_update_and_a_file_give_the_fit_again(ds, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xstlmm.open_fit(tmp_path / "fit.nc")
    assert (opened.aic, str(opened.parameters)) == (fit.aic, str(fit.parameters))
    for again in (opened, fit.update(ds), ds.stlmm.fit("z", fixed=fit.parameters, **BOTH)):
        assert again.objective == pytest.approx(fit.objective, abs=1e-7)
        same(again.predict(grid()), fit.predict(grid()))


def test_plain_numbers_lead_back_to_the_same_factors(ds, fit):
    again = ds.stlmm.fit("z", fixed={name: float(value) for name, value in fit.parameters.items()}, **BOTH)
    np.testing.assert_allclose(again.components().nugget_factor, fit.components().nugget_factor, rtol=2e-3)


def test_factors_stay_in_place_on_other_stations_and_in_another_plane(ds, fit):
    some = ds.isel(station=slice(3, 15))
    expected = fit.components().nugget_factor[3:15]
    np.testing.assert_allclose(fit.update(some).components().nugget_factor, expected)
    projected = some.stlmm(project="EPSG:32632").fit("z", fixed=fit.parameters, **BOTH)
    np.testing.assert_allclose(projected.components().nugget_factor, expected, rtol=5e-3)


def test_a_stretch_is_converted_to_the_covariates_unit(ds):
    fit = ds.stlmm.fit("z", distance_covariates="height", fixed=STRETCHED)
    in_km = ds.assign_coords(height=(ds.height / 1000).assign_attrs(units="km"))
    other = in_km.stlmm.fit("z", distance_covariates="height", fixed=fit.parameters)
    assert (fit.parameters.height_distance.units, float(other.parameters.height_distance)) == ("km/m", 50)
    assert other.objective == pytest.approx(fit.objective)


def test_stretches_of_zero_are_the_plain_model(ds):
    zeros = PARAMETERS | {"height_distance": 0, "station_height_distance": 0}
    found = ds.stlmm.fit("z", distance_covariates="height", fixed=zeros)
    assert found.objective == pytest.approx(ds.stlmm.fit("z", fixed=PARAMETERS).objective)


def test_draws_have_the_local_variances(ds, fit):
    held = fit.parameters.copy(
        data={name: value * (name == "nugget" or "range" in name) for name, value in fit.parameters.items()}
    )
    drawn = ds.stlmm.simulate(held, draws=200, seed=0, **BOTH)
    expected = fit.components().nugget_factor * float(held.nugget)
    np.testing.assert_allclose(drawn.var(["draw", "time"]), expected, rtol=0.08)
    with pytest.raises(xstlmm.ModelError, match="local variances of a fit"):
        ds.stlmm.simulate(STRETCHED, seed=0, **BOTH)


def test_factors_that_are_left_out_draw_a_warning(ds, fit):
    with pytest.warns(xstlmm.DataWarning, match="local_variance=True"):
        ds.stlmm.fit("z", fixed=fit.parameters, distance_covariates="height")


def test_a_target_needs_the_covariate(fit):
    np.testing.assert_array_equal(fit.predict(grid()).z.isnull().any("time"), grid().height.isnull())
    with pytest.raises(xstlmm.DataError, match="lacks the covariate 'height'"):
        fit.predict(grid().drop_vars("height"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"distance_covariates": "height", "space_correlation": "spherical"}, "three dimensions.*project="),
        ({"distance_covariates": "height", "covariance": "gneiting"}, "three dimensions.*flexible"),
        ({"distance_covariates": "height", "covariance": "independent"}, "no distance"),
        ({"distance_covariates": "height", "method": "wls"}, "method='reml'"),
        ({"distance_covariates": "hight"}, "height"),
        ({"distance_covariates": "rain"}, "constant in time"),
        ({"distance_covariates": "region"}, "region"),
        ({"distance_covariates": "flat"}, "every station"),
        ({"distance_covariates": True}, "names of station covariates"),
        ({"local_variance": True, "method": "wls"}, "method='reml'"),
        ({"local_variance": True, "covariance": "cressie_huang"}, "flexible"),
    ],
)
def test_what_cannot_work_is_refused(ds, options, words):
    with pytest.raises(xstlmm.StlmmError, match=words):
        ds.assign(flat=xr.ones_like(ds.height)).stlmm.fit("z", **options)


def test_the_command_line_takes_both(ds, fit, tmp_path, capsys):
    ds.to_netcdf(data := tmp_path / "data.nc")
    flags = ["--distance-covariates", "height", "--local-variance", "-o", str(tmp_path / "fit.nc")]
    assert main(["fit", str(data), "z", *flags]) == 0
    assert f"{fit.objective:.3f}" in capsys.readouterr().out


def test_a_stretch_that_starts_near_zero_leaves_it():
    ds = xstlmm.datasets.colorado().sel(time="1992").isel(station=slice(5, None, 6))
    formula = "tmax ~ elevation + harmonics(time, 365.25, 1)"
    start = {"station_elevation_distance": 0.003, "elevation_distance": 0.01}
    fit = ds.stlmm.fit(formula, covariance="flexible", distance_covariates="elevation", start=start)
    assert fit.parameters.station_elevation_distance.status == "estimated"
    assert fit.parameters.station_elevation_distance > 0.1
