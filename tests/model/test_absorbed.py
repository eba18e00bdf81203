"""A formula that gives each time or station its own mean leaves their random effects nothing to explain."""

import numpy as np
import pytest

import xstlmm

TIME, STATION = {"time_variance", "time_nugget"}, {"space_variance", "space_nugget"}
SLOPE = {"elevation_slope_variance", "elevation_slope_nugget"}


@pytest.fixture(scope="module")
def summer():
    ds = xstlmm.datasets.colorado().sel(time=slice("1997-05", "1997-09")).isel(station=slice(0, None, 9))
    return ds.dropna("station", how="all", subset=["tmax"])


def held(fit):
    return {name for name, value in fit.parameters.items() if value.status == "fixed"}


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("tmax ~ elevation + C(time.month)", {}, TIME),
        ("tmax ~ elevation + poly(time, 4)", {"covariance": "flexible"}, TIME),
        ("tmax ~ C(station)", {}, STATION),
        ("tmax ~ elevation * C(time.month)", {"varying": ["elevation"]}, TIME | SLOPE),
        ("tmax ~ elevation + C(time.month)", {"varying": ["elevation"]}, TIME),
        ("tmax ~ elevation + lat + lon + poly(time, 3)", {}, set()),
    ],
)
def test_only_absorbed_variances_are_held_at_zero(summer, formula, options, expected):
    fit = summer.stlmm.fit(formula, **options)
    assert fit.converged and held(fit) == expected
    assert all(fit.parameters[name] == 0 for name in expected)


def test_the_likelihood_does_not_depend_on_them(summer):
    fit = summer.stlmm.fit("tmax ~ elevation + C(time.month)")
    values = {name: float(value) for name, value in fit.parameters.items()} | dict.fromkeys(TIME, 3.0)
    other = summer.stlmm.fit(fit.formula, fixed=values)
    assert other.parameters.time_nugget == 3
    np.testing.assert_allclose(other.objective, fit.objective, rtol=1e-9)
