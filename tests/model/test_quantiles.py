"""Quantiles and chances of exceeding, against scipy's distributions and in every call that gives them."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xstlmm
from tests.networks import PARAMETERS, network

ASKED = {"quantiles": [0.9, 0.25], "exceed": [-1.0, 0.0, 3.0]}


@pytest.fixture(scope="module")
def ds():
    ds = network(10, 11, 0.25)
    z = (ds.z - ds.z.mean()) / ds.z.std()
    return ds.assign(z=z.assign_attrs(units="mm"), wet=np.maximum(z, 0) ** 2, conc=np.exp(z))


def later(ds):
    return {"target": ds[["height"]].drop_vars("time", errors="ignore"), "time": "2021-01-01"}


def test_they_are_those_of_the_normal(ds):
    found = ds.stlmm.fit("z ~ 1", fixed=PARAMETERS).predict(**later(ds), interval=0.5, **ASKED)
    normal = stats.norm(found.z.values, np.sqrt(found.z_variance.values))
    assert found.z_quantile.dims == ("quantile", *found.z.dims)
    np.testing.assert_allclose(found.z_quantile.sel(quantile=0.9), normal.ppf(0.9))
    np.testing.assert_allclose(found.z_quantile.sel(quantile=0.25), found.z_lower)
    np.testing.assert_allclose(found.z_exceedance, [normal.sf(level) for level in ASKED["exceed"]])
    assert found.threshold.units == found.z_quantile.units == "mm"


@pytest.mark.parametrize(("name", "transform"), [("wet", "sqrt"), ("conc", "log"), ("conc", "boxcox")])
def test_they_agree_with_draws_under_a_transform(ds, name, transform):
    fixed = {key: value if "range" in key else value / 10 for key, value in PARAMETERS.items()}
    if transform == "boxcox":
        fixed |= {"boxcox_lambda": 0.5, "boxcox_scale": 1.0}
    fit = ds.stlmm.fit(name, transform=transform, fixed=fixed)
    found, draws = fit.predict(**later(ds), **ASKED), fit.simulate(**later(ds), draws=20_000, seed=0)
    assert abs((draws > found.threshold).mean("draw") - found[f"{name}_exceedance"]).max() < 0.015
    assert abs((draws <= found[f"{name}_quantile"][0]).mean("draw") - 0.9).max() < 0.01


def test_every_route_gives_the_same(ds):
    fit, fits = ds.stlmm.fit("z ~ 1", fixed=PARAMETERS), ds.stlmm.fit_many("z ~ 1", fixed=PARAMETERS)
    eager, filled = fit.predict(**later(ds), **ASKED), fit.fill(**ASKED)
    lazy = fit.predict(**later(ds), chunks={"station": 4}, **ASKED)
    assert lazy.z_exceedance.chunks
    for other in (lazy, *(fits.predict(**later(ds), chunks=size, **ASKED) for size in (None, 3))):
        xr.testing.assert_allclose(other, eager)
    for other in (fits.fill(**ASKED), ds.stlmm.fill("z ~ 1", fixed=PARAMETERS, **ASKED)):
        xr.testing.assert_allclose(other, filled)
    measured = ds.z.notnull()
    assert (filled.z_exceedance == (ds.z > filled.threshold)).where(measured, True).all()
    assert (filled.z_quantile == ds.z).where(measured, True).all()
    left_out = fit.cross_validate(interval=0.8, **ASKED)
    np.testing.assert_allclose(left_out.z_quantile[0], left_out.z_upper)
    assert (left_out.z_exceedance.notnull() == measured).all()


def test_a_reading_at_the_threshold_is_not_above_it(ds):
    rounded = ds.assign(z=ds.z.round(1).astype("float32"))
    found = rounded.stlmm.fill("z ~ 1", fixed=PARAMETERS, exceed=0.1).z_exceedance.squeeze("threshold")
    assert (at := rounded.z == np.float32(0.1)).any()
    assert found.where(at).max() == 0


@pytest.mark.parametrize(
    "bad",
    [{"quantiles": [50]}, {"quantiles": []}, {"quantiles": [0.5, 0.5]}, {"exceed": np.nan}, {"exceed": "1"}],
)
def test_bad_levels_are_refused(ds, bad):
    with pytest.raises(xstlmm.ModelError, match=next(iter(bad))):
        ds.stlmm.fill("z ~ 1", **bad)
