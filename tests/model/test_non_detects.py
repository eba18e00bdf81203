"""What is predicted where a reading lies below its detection limit; and the units of limits and known variances."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xstlmm
from tests.combinations.cases import in_miniature
from tests.model.oracle import agree, blup, cells
from tests.networks import PARAMETERS, network, same

SMALL = {name: value if "range" in name else value / 8 for name, value in PARAMETERS.items()}
HELD = {"fixed": SMALL, "transform": "log"}
LIMIT = 0.9


@pytest.fixture(scope="module")
def ds():
    return network(9, 8)[["rain"]]


def places(ds):
    return ds.drop_vars(list(ds.data_vars))


def test_a_lone_non_detect_is_its_left_out_prediction_truncated_at_the_limit(ds):
    cell = (ds.station == ds.station[2]) & (ds.time == ds.time[3])
    data = ds.assign(rain=ds.rain.where(~cell, LIMIT), limit=xr.where(cell, LIMIT, np.nan))
    fit = data.stlmm.fit("rain ~ height", detection_limit="limit", **HELD)
    table = cells(ds.assign(log=np.log(ds.rain.where(~cell)), cell=cell))
    mean, variance = (
        part.item() for part in blup(table.dropna(subset="log"), table[table.cell], SMALL, response="log")
    )
    z = stats.truncnorm(-np.inf, (np.log(LIMIT) - mean) / variance**0.5, mean, variance**0.5)
    found, filled = (
        result.isel(station=2, time=3)
        for result in (
            fit.predict(places(ds), interval=0.9, exceed=0.7),
            fit.fill(kind="signal", interval=0.9, exceed=0.7),
        )
    )
    first, second = (z.expect(lambda x, k=k: np.exp(k * x)) for k in (1, 2))
    agree([found.rain, found.rain_variance], [first, second - first**2], 1e-4)
    for result in (found, filled):
        agree([result.rain_lower, result.rain_upper], np.exp(z.interval(0.9)), 1e-4)
        agree(result.rain_exceedance, z.sf(np.log(0.7)), 1e-4)
    assert filled.rain == LIMIT


@pytest.mark.parametrize(
    "options",
    [HELD, HELD | {"solver": "tiled"}, {"fixed": SMALL}, HELD | {"transform": "sqrt", "bounds": (0, None)}],
    ids=["log", "tiled", "plain", "bounded"],
)
def test_no_route_puts_a_non_detect_above_its_limit(ds, options):
    below, asked = ds.rain < LIMIT, {"interval": 0.999, "exceed": [LIMIT, 0.7]}
    with in_miniature():
        fit = ds.stlmm.fit("rain", detection_limit=LIMIT, **options)
        found, draws = fit.predict(places(ds), **asked), fit.simulate(places(ds), draws=3000, seed=0)
        same(fit.predict(places(ds), chunks={"time": 3}, **asked).compute(), found, 1e-6)
        total = fit.aggregate(places(ds).isel(station=slice(3)), "time", how="sum", quantiles=0.9)
    assert max(found.rain_upper.where(below).max(), draws.where(below).max()) <= LIMIT + 1e-12
    assert found.rain_exceedance.sel(threshold=LIMIT).where(below).max() < 1e-12
    assert (
        abs(found.rain_exceedance.sel(threshold=0.7) - (draws > 0.7).mean("draw")).where(below).max() < 0.04
    )
    agree(total.rain, found.rain.sum("time")[:3])
    drawn = draws.sum("time").isel(station=slice(3))
    np.testing.assert_allclose(total.rain_variance, drawn.var("draw"), rtol=0.2, atol=1e-9)
    np.testing.assert_allclose(total.rain_quantile[0], drawn.quantile(0.9, "draw"), rtol=0.02)


def marked(ds, blank=False, factor=1.0, unit="mm"):
    below = ds.rain < LIMIT
    limit = xr.where(below, LIMIT * factor, np.nan).assign_attrs(units=unit)
    return ds.assign(rain=ds.rain.where(~below, np.nan if blank else LIMIT), limit=limit)


@pytest.mark.parametrize(
    "form", [{"blank": True}, {"factor": 0.1, "unit": "cm"}, {"blank": True, "factor": 1e-3, "unit": "m"}]
)
def test_limits_at_blanks_and_in_other_units_mean_the_same(ds, form, tmp_path):
    options = HELD | {"detection_limit": "limit"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", xstlmm.StlmmWarning)
        plain = marked(ds).stlmm.fit("rain", **options)
        fits = marked(ds, **form).stlmm.fit_many("rain", scheduler="synchronous", **options)
        updated = plain.update(marked(ds, **form))
    fits.to_netcdf(tmp_path / "fits.nc")
    for fit in (updated, xstlmm.open_fit(tmp_path / "fits.nc")):
        same(fit.fill(exceed=0.7), plain.fill(exceed=0.7), 1e-6)


def test_limits_that_cannot_be_understood_are_pointed_out(ds):
    with pytest.warns(xstlmm.DataWarning, match="'ppb', but 'rain' is in 'mm'"):
        marked(ds, unit="ppb").stlmm.fit("rain", detection_limit="limit", **HELD)
    some = marked(ds)
    with pytest.warns(xstlmm.DataWarning, match="blank value"):
        some.assign(limit=some.limit.where(ds.rain.notnull(), LIMIT)).stlmm.fit(
            "rain", detection_limit="limit", **HELD
        )


@pytest.mark.parametrize(
    ("transform", "slope"), [(None, np.ones_like), ("log", np.reciprocal), ("sqrt", lambda y: 0.5 / y**0.5)]
)
def test_known_variances_are_taken_to_the_modelled_scale(ds, transform, slope):
    options = {"fixed": SMALL, "transform": transform, "noise": "error"}
    given = ds.assign_coords(error=("station", np.full(9, 1.6e-5), {"units": "cm2"}))
    modelled = ds.assign(error=(ds.rain.dims, 0.0016 * slope(ds.rain.values) ** 2))
    same(*(each.stlmm.fit("rain", **options).predict(places(ds)) for each in (given, modelled)), 1e-3)


def test_known_variances_that_cannot_be_converted_are_pointed_out(ds):
    with pytest.warns(xstlmm.DataWarning, match="standard deviation"):
        ds.assign(error=("station", np.full(9, 0.1), {"units": "mm"})).stlmm.fit(
            "rain", noise="error", fixed=SMALL
        )
    with pytest.raises(xstlmm.DataError, match=r"'mm2'.*boxcox"):
        ds.assign(error=("station", np.full(9, 0.1), {"units": "mm2"})).stlmm.fit(
            "rain", noise="error", transform="boxcox"
        )
