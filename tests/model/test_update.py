import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same

OPTIONS = {
    "plain": ("z ~ height + time + bs(height, df=4):time", {"method": "ml"}),
    "boxcox": ("rain ~ 1", {"transform": "boxcox"}),
    "slopes": ("z ~ center(height)", {"varying": ["height", "time"], "anisotropy": True}),
    "arma": ("z ~ 1", {"time_correlation": "ar(1)", "covariance": "separable"}),
    "censored": ("rain ~ 1", {"transform": "boxcox", "detection_limit": 0.6}),
    "robust": ("z ~ 1", {"robust": True}),
    "wls": ("z ~ 1", {"method": "wls"}),
    "tiled": ("z ~ height", {"solver": "tiled"}),
}


@pytest.mark.filterwarnings("ignore::xstlmm.ConvergenceWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_an_update_is_a_fit_with_those_parameters_fixed_and_can_be_saved(name, tmp_path):
    (formula, options), ds = OPTIONS[name], network()
    first = ds.isel(time=slice(2, -2), station=slice(3, None)).stlmm.fit(formula, max_iterations=4, **options)
    updated, fixed = first.update(ds), ds.stlmm.fit(formula, fixed=first.parameters, **options)
    updated.to_netcdf(tmp_path / "fit.nc")
    target = grid(2, 2).assign(height=900)
    for fit in (updated, xstlmm.open_fit(tmp_path / "fit.nc"), updated.update(ds)):
        xr.testing.assert_equal(fit.parameters, first.parameters)
        assert (fit.n_obs, fit.exact) == (ds.z.count(), first.exact)
        assert fit.log_likelihood == pytest.approx(fixed.log_likelihood, abs=1e-8)
        same(fit.fill(), fixed.fill())
        same(fit.predict(target), fixed.predict(target))


def test_an_update_keeps_the_scale_of_box_cox():
    ds = network()
    first = ds.stlmm.fit("rain ~ 1", transform="boxcox", max_iterations=50)
    later = ds.assign_coords(time=ds.time + np.timedelta64(100_000, "D"))
    updated = first.update(xr.concat([ds, later.assign(rain=later.rain * 3)], "time"))
    assert updated.parameters.boxcox_scale == pytest.approx(np.exp(np.log(ds.rain).mean()))


def test_data_that_mean_something_else_are_refused():
    ds = network()
    fit = ds.stlmm.fit("z ~ height", fixed=PARAMETERS)
    with pytest.raises(xstlmm.DataError, match="'z' is in 'degF', but was fitted in 'degC'"):
        fit.update(ds.assign(z=ds.z.assign_attrs(units="degF")))
    with pytest.raises(xstlmm.DataError, match=r"xr\.concat"):
        fit.update(ds.isel(time=[-1]))
    with pytest.raises(xstlmm.FormulaError, match="height"):
        fit.update(ds.drop_vars("height"))
    with pytest.raises(xstlmm.LayoutError, match="not a str"):
        fit.update("today.nc")
    with pytest.raises(xstlmm.DataError, match="steps of 2 days"):
        ds.stlmm.fit("z", time_correlation="ar(1)", covariance="separable").update(ds.thin(time=2))
    placed = ds.rename(lon="x", lat="y").assign_coords(x=ds.lon.variable * 5e4, y=ds.lat.variable * 1e5)
    fit = placed.assign_attrs(crs="EPSG:32632").stlmm.fit("z", fixed=PARAMETERS)
    same(fit.update(placed).fill(), fit.fill())
    with pytest.raises(xstlmm.LayoutError, match="zone 33N"):
        fit.update(placed.assign_attrs(crs="EPSG:32633"))
