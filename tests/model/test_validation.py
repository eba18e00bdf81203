import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import xarray as xr

import xstlmm
from tests.model.models import MODELS, SOLVERS, awkward
from tests.model.oracle import agree, blup, cells, flat
from tests.networks import PARAMETERS, network


def by_refits(ds, folds, parameters):
    data = cells(ds.assign(fold=folds), "z")
    mean, variance = np.full((2, ds.z.size), np.nan)
    for _, held in data.groupby("fold"):
        mean[held.index], matrix = blup(data.drop(held.index), held, parameters)
        variance[held.index] = matrix.diagonal()
    return mean, variance


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("by", ["station", "time", "cell", "region", "time.month", "partial"])
def test_cross_validation_equals_refits(solver, by):
    ds = awkward()
    numbered = xr.DataArray(np.arange(ds.z.size).reshape(ds.z.shape), dims=ds.z.dims)
    folds = {"cell": numbered, "partial": (numbered % 7).where(numbered % 7 < 3)}.get(by)
    folds = ds[by] if folds is None else folds
    found = ds.stlmm.fit("z ~ height", fixed=PARAMETERS, solver=solver).cross_validate(
        folds if by == "partial" else by
    )
    mean, variance = by_refits(ds, folds.variable.to_base_variable(), PARAMETERS)
    agree([flat(found.z), flat(found.z_variance)], [mean, variance])
    error = mean - flat(ds.z)
    agree(
        [found.rmse, found.mae, found.bias],
        [np.sqrt(np.nanmean(error**2)), np.nanmean(np.abs(error)), np.nanmean(error)],
    )
    agree(found.coverage, (np.abs(error) < 1.959964 * np.sqrt(variance)).sum() / np.isfinite(error).sum())


@pytest.mark.parametrize(("size", "by"), [((14, 30), "region"), ((3, 400), "station")])
def test_large_folds_go_through_refits(size, by):
    ds = network(*size)
    found = ds.stlmm.fit("z ~ height", fixed=PARAMETERS, memory="8 MB").cross_validate(by)
    agree(
        [flat(found.z), flat(found.z_variance)], by_refits(ds, ds[by].variable.to_base_variable(), PARAMETERS)
    )


@pytest.mark.parametrize("transform", [None, "log"])
def test_crps_is_the_integral_of_its_definition(transform):
    ds = network(5, 4)
    found = ds.stlmm.fit("rain", fixed=PARAMETERS, transform=transform).cross_validate()
    scores = []
    for y, mean, variance in cells(found.assign(y=ds.rain), "y")[["y", "rain", "rain_variance"]].to_numpy():
        shape = np.sqrt(np.log1p(variance / mean**2))
        law = (
            scipy.stats.lognorm(shape, scale=mean * np.exp(-(shape**2) / 2))
            if transform
            else scipy.stats.norm(mean, variance**0.5)
        )
        x = law.ppf(np.linspace(1e-6, 1 - 1e-6, 20_001))
        x = np.sort(np.append(x, [y, np.nextafter(y, -np.inf)]))
        scores.append(scipy.integrate.trapezoid((law.cdf(x) - (x >= y)) ** 2, x))
    assert found.crps == pytest.approx(np.mean(scores), rel=1e-3)


def test_a_fold_that_holds_a_whole_level_is_reported():
    ds = network().assign_coords(special=("station", np.arange(14) == 2))
    with pytest.warns(xstlmm.DataWarning, match="cannot be left out"):
        found = ds.stlmm.fit("z ~ special", fixed=PARAMETERS).cross_validate()
    assert found.z.notnull().any("time").values.tolist() == (~ds.special).values.tolist()
    with pytest.raises(xstlmm.DataError, match="'station', 'time', 'cell'"):
        ds.stlmm.fit("z", fixed=PARAMETERS).cross_validate("nothing")


def test_residuals_find_a_bad_reading():
    ds = network(missing=0)
    ds.z[3, 5] += 12
    fit = ds.stlmm.fit("z ~ height", fixed=PARAMETERS)
    found, left = fit.residuals(), fit.cross_validate("cell")
    agree(found.raw, ds.z - left.z)
    agree(found.standardised, found.raw / np.sqrt(left.z_variance))
    assert np.unravel_index(abs(found.standardised).values.argmax(), ds.z.shape) == (3, 5)


@pytest.mark.parametrize(
    "options",
    [*MODELS.values(), {"covariance": "separable"}, {"covariance": "cressie_huang", "fixed": PARAMETERS}],
)
def test_components_add_up_to_the_filled_data(options):
    ds = awkward()
    fit = ds.stlmm.fit("z ~ height", **options)
    parts = fit.components()
    slope = parts.get("height_slope", 0) * (ds.height - ds.height.where(ds.z.count("time") > 0).mean())
    agree(
        parts.trend + parts.station_effect + parts.time_effect + parts.interaction + parts.noise + slope,
        fit.fill().z,
    )
    assert (parts.station_effect.dims, parts.time_effect.dims) == (("station",), ("time",))
    agree(parts.trend + parts.noise * 0, fit.predict(ds, kind="trend").z)
    agree(fit.fill().z - parts.noise, fit.predict(ds, kind="signal").z)
