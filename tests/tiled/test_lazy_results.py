"""What a tiled fit of lazy data gives without reading them whole."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, network, same
from xstlmm.stations.readings import PanelArrays

OPTIONS = {"solver": "tiled", "fixed": PARAMETERS}
FORMULA = "z ~ height + cloud + time"


@pytest.fixture(scope="module")
def ds():
    """With times out of order, a station without data, and one without a position."""
    ds = network(32, 11).isel(time=[1, 0, *range(2, 11)])
    ds["z"][[3, 9]] = ds["lon"][9] = np.nan
    return ds.assign(cloud=np.cos(ds.height + xr.DataArray(np.arange(11), dims="time")))


def refuse(*arguments, **options):
    raise AssertionError("this was not to be computed")


@pytest.fixture
def lazily(monkeypatch):
    """Chunks a Dataset. From then on, reading a lazy variable of its size whole is an error."""

    def chunked(ds):
        def watch(read):
            def watched(array, *arguments, **options):
                assert array.shape not in (ds.z.shape, ds.z.shape[::-1]) or array.dtype == bool
                return read(array, *arguments, **options)

            return watched

        monkeypatch.setattr(da.Array, "compute", watch(da.Array.compute))
        monkeypatch.setattr(PanelArrays, "loaded", refuse)
        monkeypatch.setattr("xstlmm.model.streaming._HELD", ds.z.size / 2)
        return ds.assign(z=ds.z.chunk(station=12), cloud=ds.cloud.chunk(station=12))

    return chunked


@pytest.mark.parametrize(
    ("formula", "options", "asked"),
    [
        (FORMULA, {}, {"interval": 0.9, "exceed": 15, "max_gap": 1}),
        (
            "z ~ height + time",
            {"transform": "sqrt", "scale": "height", "fixed": PARAMETERS | {"scale_height": 1e-4}},
            {"freq": "12h", "max_gap": "2D", "kind": "signal"},
        ),
    ],
)
def test_fill_is_lazy(ds, lazily, formula, options, asked):
    expected = ds.stlmm.fit(formula, **OPTIONS | options).fill(**asked)
    fit = lazily(ds).stlmm.fit(formula, **OPTIONS | options)
    with dask.config.set(scheduler=refuse):
        found = fit.fill(**asked)
    xr.testing.assert_identical(found.compute().round(7), expected.round(7))


def test_a_lazy_fill_tells_once_of_the_gaps_that_stay(ds, lazily):
    found = lazily(ds.assign(cloud=ds.cloud.where(ds.z.notnull()))).stlmm.fill(FORMULA, **OPTIONS)
    with pytest.warns(xstlmm.DataWarning, match="At least .* 'cloud' is missing") as told:
        np.testing.assert_array_equal(found.compute().z, ds.z)
    assert len(told) == 1


@pytest.mark.parametrize("by", ["station", "cell", "region"])
def test_cross_validation_reads_tile_by_tile(ds, lazily, by):
    expected = ds.stlmm.fit(FORMULA, **OPTIONS).cross_validate(by)
    same(lazily(ds).stlmm.fit(FORMULA, **OPTIONS).cross_validate(by), expected)


def test_the_summary_and_compare_read_tile_by_tile(ds, lazily):
    ds = ds.assign(z=(ds.z - 14).clip(0))
    eager = ds.stlmm.fit(FORMULA, **OPTIONS)
    fit = lazily(ds).stlmm.fit(FORMULA, **OPTIONS)
    assert repr(fit) == repr(eager) and "as with rain" in repr(fit)
    np.testing.assert_allclose(xstlmm.compare([fit, eager]).delta, 0, atol=1e-8)
    with pytest.raises(xstlmm.ModelError, match="different fixed effects"):
        xstlmm.compare([fit, ds.stlmm.fit("z ~ lat + cloud + time", **OPTIONS)])


def test_auto_reads_only_its_sample(lazily, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.validate.trials._STATIONS", 12)
    ds = network(30, 13, missing=0.1)
    ds["cloud"] = np.cos(ds.height + xr.DataArray(np.arange(13), dims="time"))
    stated = {"space_correlation": "exponential", "time_correlation": "exponential", "anisotropy": False}
    options = stated | {"covariance": "auto", "scale": None, "solver": "tiled"}
    options["fixed"] = PARAMETERS | {"station_range": 50, "time_effect_range": 9, "transient_range": 80}
    expected = ds.stlmm.fit("z ~ height + cloud", **options)
    fit = lazily(ds).stlmm.fit("z ~ height + cloud", **options)
    np.testing.assert_allclose(fit.selection.aic, expected.selection.aic, rtol=1e-6)
    same(fit.parameters, expected.parameters, 1e-4)


def test_a_large_saved_fit_leaves_its_data_in_the_file(ds, lazily, monkeypatch, tmp_path):
    fit, path = ds.stlmm.fit(FORMULA, **OPTIONS), tmp_path / "fit.nc"
    monkeypatch.setattr("xstlmm.model.saving.netcdf._SERIES", 150)
    fit.to_netcdf(path)
    small = xstlmm.open_fit(path)
    monkeypatch.setattr("xstlmm.model.saving.storage._LOADED", 1e7)
    lazily(ds)
    opened = xstlmm.open_fit(path)
    filled = opened.fill()
    assert filled.z.chunks and not small.fill().z.chunks
    same(filled.compute(), fit.fill())
    opened.to_netcdf(path)
    same(xstlmm.open_fit(path).coefficients, fit.coefficients, 1e-6)
    with pytest.raises(xstlmm.FileError, match="replaced"):
        filled.compute()
