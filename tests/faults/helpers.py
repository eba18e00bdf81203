"""What the tests of faults share. In all of them, a warning of xstlmm that is not expected is an error."""

import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS

strict = pytest.mark.filterwarnings("error::xstlmm.StlmmWarning")
SITE = xr.Dataset({"height": 900.0}, {"lon": 9.3, "lat": 47.1})


def held(ds, formula="z ~ height", **options):
    """A fit without a search."""
    return ds.stlmm.fit(formula, **{"fixed": PARAMETERS} | options)


def told(words):
    """A block that must warn in these words."""
    return pytest.warns(xstlmm.DataWarning, match=words)


def reopened(fit, folder):
    fit.to_netcdf(folder / "fit.nc")
    return xstlmm.open_fit(folder / "fit.nc")


def fronts(ds, folder, formula="z ~ height", **options):
    """One model by the shortest way, as a Fit, and by the longest, as Fits from a file."""
    yield held(ds, formula, **options)
    yield reopened(ds.stlmm.fit_many(formula, fixed=PARAMETERS, **options), folder)
