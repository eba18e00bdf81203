import dask
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.neighbourhood import Neighbourhood


def refuse(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.fixture(scope="module")
def ds():
    return network()


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "markov"},
        {"solver": "spectral", "transform": "sqrt"},
        {"covariance": "cressie_huang"},
        {
            "varying": "height",
            "fixed": PARAMETERS | {"height_slope_variance": 1e-6, "height_slope_nugget": 1e-6},
        },
    ],
)
def test_lazy_equals_eager_and_computes_nothing_until_asked(ds, options, monkeypatch):
    fit, target = ds.stlmm.fit("z ~ height + time", **{"fixed": PARAMETERS} | options), grid(6, 9)
    expected, calls, solver = fit.predict(target, interval=0.9), [], Neighbourhood.solver
    monkeypatch.setattr(Neighbourhood, "solver", lambda self: calls.append(1) or solver(self))
    with dask.config.set(scheduler=refuse):
        lazy = fit.predict(target.chunk(lat=4, lon=4), interval=0.9)
    assert not calls
    assert lazy.z.chunks == ((12,), (4, 2), (4, 4, 1))
    found = lazy.compute()
    assert len(calls) == 1
    same(found, expected)
    xr.testing.assert_identical(found * 0, expected * 0)
    assert found.z_variance.attrs == expected.z_variance.attrs


@pytest.mark.parametrize("kind", ["observation", "signal", "trend"])
def test_chunks_of_stations_and_unsorted_times_over_several_stages(kind):
    ds = network(40, 30)
    fit = ds.stlmm.fit("z ~ height", fixed=PARAMETERS, memory="1.5 MB", solver="markov")
    target = xr.concat(
        [ds.coords.to_dataset(), network(70, 30, seed=1).coords.to_dataset()], "station"
    ).drop_vars("station")
    target = target.isel(time=np.random.default_rng(0).integers(0, 30, 25))
    lazy = fit.predict(target, chunks={"station": 30, "time": 7}, kind=kind)
    assert lazy.z.chunksizes["time"] == (7, 7, 7, 4)
    same(lazy.compute(), fit.predict(target, kind=kind))


def test_results_stream_to_netcdf_and_zarr(ds, tmp_path):
    fit = ds.stlmm.fit("z ~ height", fixed=PARAMETERS)
    lazy = fit.predict(grid(), chunks=3)
    lazy.to_netcdf(tmp_path / "maps.nc")
    lazy.to_zarr(tmp_path / "maps.zarr", zarr_format=2)
    same(xr.load_dataset(tmp_path / "maps.nc", decode_coords="all"), fit.predict(grid()))
    same(xr.open_zarr(tmp_path / "maps.zarr")[["z", "z_variance"]], fit.predict(grid()))


@pytest.mark.parametrize("chunks", [{"depth": 2}, "many"])
def test_bad_chunks_are_refused(ds, chunks):
    with pytest.raises(xstlmm.LayoutError, match="chunks"):
        ds.stlmm.fit("z", fixed=PARAMETERS).predict(grid(), chunks=chunks)
