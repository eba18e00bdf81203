"""Results and parameters on the scale of a transform, or in other units."""

import numpy as np
import pytest

import xstlmm
from tests.faults.helpers import SITE, held, reopened, strict, told
from tests.networks import PARAMETERS, grid, network, same

pytestmark = strict
SMALL = {name: value if "range" in name else value / 20 for name, value in PARAMETERS.items()}


def test_a_root_far_below_zero_is_dry_in_every_result():
    ds = network()
    ds["wet"] = (ds.z / 6 + (2000 - ds.height) / 100) ** 2
    fit, peak = held(ds, "wet ~ height", transform="sqrt", fixed=SMALL), SITE.assign(height=3400.0)
    for result in (fit.predict(peak, interval=0.9), fit.aggregate(peak, "time", interval=0.9)):
        assert abs(result.to_dataarray()).max() < 1e-3
    assert fit.simulate(peak, draws=5, seed=0).max() == 0


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_the_interval_of_a_mean_follows_its_draws(transform):
    ds = network()
    fit, ahead = ds.assign(c=ds.rain**2).stlmm.fit("c", transform=transform), {"time": "2021-01-01"}
    cells = grid(2, 2).drop_vars("height")
    mean = fit.aggregate(cells, "space", weights=cells.lat * 0 + 1, interval=0.9, **ahead).squeeze()
    draws = fit.simulate(cells, draws=100_000, seed=1, **ahead).mean(["lat", "lon"])
    np.testing.assert_allclose(
        [mean.c_lower, mean.c_upper], np.quantile(draws, [0.05, 0.95]), atol=0.1 * float(draws.std())
    )
    one = fit.aggregate(SITE, "space", interval=0.9, **ahead).to_dataarray().values.ravel()
    np.testing.assert_allclose(
        one, fit.predict(SITE, interval=0.9, **ahead).to_dataarray().values.ravel(), rtol=1e-6
    )


def test_transforms_rank_alike_in_any_unit():
    def gaps(ds):
        fits = {
            str(name): ds.stlmm.fit("rain ~ height", transform=name, covariance="independent")
            for name in (None, "log", "sqrt", "boxcox")
        }
        return xstlmm.compare(fits).delta.sortby("model")

    ds = network(8, 8)
    np.testing.assert_allclose(gaps(ds.assign(rain=ds.rain * 1e4)), gaps(ds), atol=0.01)


def test_box_cox_parameters_keep_their_scale(tmp_path):
    ds = network()
    ds["c"] = ds.z + 30
    fit, later = ds.stlmm.fit("c", transform="boxcox", fixed={"boxcox_lambda": 1}), ds.assign(c=ds.c + 90)
    many = ds.stlmm.fit_many("c", transform="boxcox", fixed=reopened(fit, tmp_path).parameters)
    for parameters in (fit.parameters, dict(fit.parameters), many.parameters.sel(response="c")):
        again = reopened(later.stlmm.fit("c", transform="boxcox", fixed=parameters), tmp_path)
        np.testing.assert_allclose(again.fill().c_variance, fit.fill().c_variance, rtol=1e-7)
        assert again.log_likelihood == pytest.approx(fit.log_likelihood)
    with told("geometric mean"):
        later.stlmm.fit("c", transform="boxcox", fixed={k: float(v) for k, v in fit.parameters.items()})
    with pytest.raises(xstlmm.ModelError, match="boxcox_lambda"):
        later.stlmm.fit("c", transform="boxcox", fixed={"boxcox_scale": 3})


@pytest.mark.parametrize(("first", "second"), [("sqrt", None), (None, "log"), ("log", "log1p")])
def test_variances_of_another_transform_are_remarked_on(first, second):
    ds = network()
    parameters = held(ds, "rain", transform=first).parameters
    held(ds, "rain", transform=second, fixed=parameters[["space_range", "time_range"]])
    for call in (ds.stlmm.fit, ds.stlmm.fit_many):
        with told(f"transform={first!r}.*transform={second!r}"):
            call("rain", transform=second, fixed=parameters)


def test_parameters_are_converted_to_the_units_of_the_data():
    ds = network()
    fit = held(ds)
    other = ds.assign(z=(ds.z * 1.8).assign_attrs(units="degF"))
    other["time"] = ("time", 24.0 * np.arange(12), {"units": "hours"})
    np.testing.assert_allclose(
        held(other, fixed=fit.parameters).fill().z_variance, 1.8**2 * fit.fill().z_variance, rtol=1e-9
    )
    np.testing.assert_allclose(*(data.stlmm.simulate(fit.parameters, seed=0) for data in (ds, other)))
    with told("degC2.*mm2"):
        held(ds, "rain", fixed=fit.parameters)


def test_quantities_keep_their_units_and_are_converted_in_a_target(tmp_path):
    registry = pytest.importorskip("pint_xarray").unit_registry
    ds = network()
    expected = held(ds, "rain ~ height").predict(SITE)
    site = SITE.assign(height=((), registry.Quantity(np.array(0.9), "km")))
    quantified = ds.chunk().pint.quantify()
    for fit in (
        held(quantified, "rain ~ height"),
        quantified.stlmm.fit_many("rain ~ height", fixed=PARAMETERS),
    ):
        found = reopened(fit, tmp_path).predict(site)
        same(found, expected)
        assert registry.Unit(found.rain.units) == registry.mm
