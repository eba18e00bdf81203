"""Against results that other software computed on real networks."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstlmm
from tests.io.test_agency import FILES
from tests.networks import PARAMETERS

OREGON = "tmax ~ elevation + day + prcp"
ANNUAL = "tmax ~ annual_sin + annual_cos"
FITS = [
    f"{model}_exponential"
    for model in ("product_sum_reml", "separable_reml", "sum_reml", "product_sum_wls", "separable_wls")
]


@pytest.fixture(scope="module")
def load(shared):
    return lambda name: xr.load_dataset(shared / "networks" / f"{name}.nc")


@pytest.mark.parametrize("name", [*FITS, "product_sum_reml_spherical"])
def test_the_authors_fits(name, shared, load):
    reference = json.loads((shared / "reference/oregon_fits.json").read_text())[name]
    options = {key: reference[key] for key in ("covariance", "method", "space_correlation")}
    train, table = load("oregon_train"), pd.read_csv(shared / "reference/oregon_predictions.csv")
    fit = train.stlmm.fit(OREGON, fixed=reference["parameters"], **options)
    assert fit.objective == pytest.approx(reference["objective"], rel=1e-9)
    assert fit.coefficients.estimate.to_series().to_dict() == pytest.approx(
        reference["coefficients"], rel=1e-8
    )
    assert fit.coefficients.std_error.to_series().to_dict() == pytest.approx(
        reference["std_errors"], rel=1e-8
    )
    found = fit.predict(load("oregon_test")).to_dataframe().reset_index().merge(table, on=["station", "day"])
    assert len(found) == 2000
    np.testing.assert_allclose(
        found[["tmax", "tmax_variance"]], found[[f"{name}_mean", f"{name}_variance"]], rtol=1e-8
    )
    assert train.stlmm.fit(OREGON, **options).objective < reference["objective"]


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ({}, 5378.456),
        ({"space_correlation": "spherical"}, 5376.934),
        ({"covariance": "sum"}, 5500.162),
        ({"covariance": "separable"}, 5426.371),
        ({"method": "wls"}, 7572.18),
    ],
)
def test_oregon_optima(options, best, load):
    fit = load("oregon_train").stlmm.fit(OREGON, **options)
    assert fit.converged
    assert fit.objective < best + 0.01


def test_oregon_with_the_flexible_family(load):
    test = load("oregon_test")
    found = load("oregon_train").stlmm.fit(OREGON, covariance="flexible").predict(test)
    error = found.tmax - test.tmax
    assert np.sqrt((error**2).mean()) < 4.45
    assert 0.93 < (abs(error) < 1.96 * np.sqrt(found.tmax_variance)).sum() / 2000 < 0.97


def test_germany_and_noaa_optima(load):
    fit = load("germany_pm10").stlmm.fit("pm10 ~ 1")
    assert fit.objective == pytest.approx(141554.941, abs=0.01)
    assert fit.cross_validate().rmse == pytest.approx(6.133, abs=5e-4)
    assert load("noaa_daily").sel(time="1993").stlmm.fit(f"{ANNUAL} + lat").objective == pytest.approx(
        232398.713, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "formula", "values", "solver", "expected"),
    [
        ("germany_pm10", "pm10", (5, 1, 20, 1, 30, 3, 1500, 6), "spectral", 166704.040251),
        ("germany_pm10", "pm10", (5, 1, 20, 1, 30, 3, 1500, 6), "markov", 166704.040251),
        ("germany_pm10", "pm10", (5, 1, 20, 1, 30, 3, 1500, 6), "sequential", 166704.040251),
        ("noaa_daily", f"{ANNUAL} + lat", (5, 1, 20, 1, 30, 3, 1500, 6), "sequential", 986758.242527),
        (
            "colorado_monthly",
            f"{ANNUAL} + elevation",
            (2, 0.5, 1, 0.5, 3, 0.4, 800, 40),
            "auto",
            582513.487088,
        ),
    ],
)
def test_likelihoods_at_fixed_parameters(name, formula, values, solver, expected, load):
    fit = load(name).stlmm.fit(formula, fixed=dict(zip(PARAMETERS, values, strict=True)), solver=solver)
    assert fit.objective == pytest.approx(expected, rel=1e-10)


def test_a_century_with_a_spherical_time_correlation_is_refused(load):
    with pytest.raises(xstlmm.SizeError, match=r"286,399 gaps.*exponential"):
        load("colorado_monthly").stlmm.fit("tmax", time_correlation="spherical")


def test_variograms(shared, load):
    oregon = load("oregon_train").stlmm.variogram(OREGON)
    germany = load("germany_pm10").stlmm.variogram(
        "pm10", space_edges=np.linspace(0, 330.82662, 16), time_edges=range(7)
    )
    for found, name in ((oregon, "oregon"), (germany, "germany")):
        table, expected = (
            found.to_dataframe().query("pairs > 0"),
            pd.read_csv(shared / f"reference/{name}_variogram.csv"),
        )
        assert table.pairs.tolist() == expected.pairs.tolist()
        for column in set(expected) & {"semivariance", "distance", "lag"}:
            np.testing.assert_allclose(table[column], expected[column], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("file", "name"), [entry[:2] for entry in FILES])
def test_agency_files_fit_or_name_the_cause(shared, file, name):
    options = {"epa": {"duplicates": "mean"}, "usg": {"sites": shared / "agency/usgs_gdp_wide_sites.csv"}}
    ds = xstlmm.open_stations(shared / "agency" / file, **options.get(file[:3], {}))
    ds = ds.dropna("time", how="all", subset=[name]).isel(time=slice(40))
    cause = {"cf_": "latitude", "ope": "share a position"}.get(file[:3])
    with warnings.catch_warnings():
        warnings.simplefilter("error", xstlmm.ConvergenceWarning)
        if cause is None:
            assert ds.stlmm.fit(f"{name} ~ 1").converged
        else:
            with pytest.raises((xstlmm.StlmmError, xstlmm.ConvergenceWarning), match=cause):
                ds.stlmm.fit(f"{name} ~ 1")
