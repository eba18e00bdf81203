"""Choosing the tiled solver, and running it: on lazy data, on a cluster, from a file."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.sites import Pairs
from xstlmm.stations.readings import PanelArrays

HELD = {name: value for name, value in PARAMETERS.items() if name not in ("nugget", "space_range")}


@pytest.fixture(scope="module")
def ds():
    ds = network(40, 6)
    return ds.assign(cloud=np.cos(ds.height + xr.DataArray(np.arange(6), dims="time")))


def refuse(*arguments, **options):
    raise AssertionError("this was not to be computed")


def test_auto_is_tiled_only_where_nothing_exact_fits_and_says_so(tmp_path):
    ds = network(90, 4)
    assert ds.stlmm.fit("z", fixed=PARAMETERS).exact
    with pytest.warns(xstlmm.ApproximationWarning, match="tiled"):
        fit = ds.stlmm.fit("z", fixed=PARAMETERS, memory="1 MB")
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xstlmm.open_fit(tmp_path / "fit.nc")
    assert (opened.exact, opened.solver) == (False, "tiled") and "approximate in space" in repr(opened)
    same(opened.predict(grid()), fit.predict(grid()))
    for result in (fit.fill(), fit.fill().z_variance, fit.coefficients, fit.covariance(1, 1)):
        assert "tiled" in result.attrs["approximation"]
    with pytest.raises(xstlmm.ModelError, match="exact likelihood with a tiled"):
        xstlmm.compare([fit, ds.stlmm.fit("z", fixed=PARAMETERS)])


@pytest.mark.parametrize(
    "option",
    [{"method": "wls"}, {"covariance": "gneiting"}, {"fixed": {"learned_matrix_weight": 0.5}, "learn": True}],
)
def test_what_it_cannot_take_is_refused(ds, option):
    with pytest.raises(xstlmm.ModelError, match=f"'tiled' cannot take {next(iter(option))}"):
        ds.stlmm.fit("z", solver="tiled", **option)


def test_no_matrix_of_all_stations_is_formed(ds, monkeypatch):
    built = Pairs.__init__

    def watched(self, first, second=None):
        assert second is None or min(len(first), len(second)) < 40
        built(self, first, second)

    monkeypatch.setattr(Pairs, "__init__", watched)
    fit = ds.stlmm.fit("z ~ height", solver="tiled", fixed=HELD)
    assert fit.converged and "height" in repr(fit) and fit.fill().z.notnull().all()
    assert fit.cross_validate("cell").rmse > 0


@pytest.mark.parametrize(
    ("formula", "transform"),
    [("z ~ height + cloud + harmonics(time, 9, 1)", None), ("rain ~ height", "boxcox")],
)
@pytest.mark.filterwarnings("ignore:fixed= holds variances of a Box-Cox")
def test_lazy_data_are_never_read_whole_and_give_the_same_fit(ds, formula, transform, monkeypatch, tmp_path):
    fixed = HELD if transform is None else PARAMETERS | {"boxcox_lambda": 0.3}
    options = {"solver": "tiled", "fixed": fixed, "transform": transform}
    ds = ds.isel(time=[1, 0, 2, 3, 4, 5])
    target, expected = ds.isel(station=slice(9)).drop_vars(["z", "rain"]), ds.stlmm.fit(formula, **options)
    ds.to_netcdf(tmp_path / "data.nc")
    with (
        xr.open_dataset(tmp_path / "data.nc", chunks={"time": 4, "station": 25}) as lazy,
        monkeypatch.context() as patch,
    ):
        read = da.Array.__array__

        def watched(array, *arguments, **options):
            assert array.size < ds.z.size or array.dtype == bool
            return read(array, *arguments, **options)

        patch.setattr(da.Array, "__array__", watched)
        patch.setattr(PanelArrays, "X", property(refuse))
        fit = lazy.stlmm.fit(formula, **options)
        assert fit.objective == pytest.approx(expected.objective, abs=1e-8)
        same(fit.coefficients, expected.coefficients, 1e-6)
        same(fit.predict(target, chunks=4).compute(), expected.predict(target), 1e-6)
        fit.to_netcdf(tmp_path / "fit.nc")
        patch.undo()
        same(fit.fill(), expected.fill(), 1e-6)
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(target), expected.predict(target), 1e-6)


def test_lazy_data_are_checked_like_any_other(ds):
    lazy, options = ds.chunk(station=15), {"solver": "tiled", "fixed": PARAMETERS}
    with pytest.raises(xstlmm.FormulaError, match="collinear"):
        lazy.assign(twice=2 * lazy.cloud + 1).stlmm.fit("z ~ cloud + twice", **options)
    with pytest.raises(xstlmm.FormulaError, match="not finite"):
        lazy.stlmm.fit("z ~ log(cloud + 0.9)", **options)
    with pytest.raises(xstlmm.DataError, match="needs values above 0"):
        lazy.stlmm.fit("cloud", transform="log", **options)
    spoiled = (ds.station == "s03") & (ds.time == ds.time[2])
    for value, remark in ((-9999, "undeclared fill"), (400, "outlying value.*'s03' on 2020-01-27")):
        with pytest.warns(xstlmm.DataWarning, match=remark):
            lazy.assign(z=lazy.z.where(~spoiled, value)).stlmm.fit("z", **options)


def test_lazy_data_that_an_exact_solver_takes_are_copied(ds, monkeypatch):
    monkeypatch.setattr("xstlmm.model.options._TILES_HELP", 0)
    fit = ds.chunk(station=15).stlmm.fit("z ~ cloud", fixed=PARAMETERS)
    with dask.config.set(scheduler=refuse):
        assert fit.exact
        same(fit.fill(), ds.stlmm.fit("z ~ cloud", fixed=PARAMETERS).fill())


def test_lazy_maps_do_not_depend_on_their_chunks(ds):
    fits = ds.stlmm.fit_many("z ~ height", by="region", buffer=500, solver="tiled", fixed=PARAMETERS)
    for fit in (fits, fits.sel(region="east")):
        with dask.config.set(scheduler=refuse):
            lazy = fit.predict(grid().chunk(lon=4), chunks={"time": 4})
        assert not fit.exact and "approximation" in lazy.attrs
        same(lazy.compute(), fit.predict(grid()))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_worker_changes_no_number(ds, monkeypatch):
    options = {"solver": "tiled", "fixed": HELD}
    expected, sums, calls = ds.stlmm.fit("z ~ height", **options), Likelihood.__call__, []
    with (
        dask.config.set(scheduler=None),
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
    ):

        def killing(self, values):
            calls.append(sum(map(len, client.has_what().values())))
            if len(calls) == 2:
                os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
            return sums(self, values)

        monkeypatch.setattr(Likelihood, "__call__", killing)
        found = ds.stlmm.fit("z ~ height", **options)
        xr.testing.assert_identical(found.parameters, expected.parameters)
        fit = ds.chunk(station=15).stlmm.fit("z ~ height", solver="tiled", fixed=found.parameters)
        assert found.objective == expected.objective == pytest.approx(fit.objective, abs=1e-9)
        same(fit.predict(grid()), expected.predict(grid()))
        same(fit.predict(grid(), chunks=5).compute(), expected.predict(grid()))
    assert calls[1] >= len(fit._model.posterior.partition.blocks), (
        "the data stay on the workers between evaluations"
    )


def test_a_script_without_a_guard_runs_large_fits_in_processes(tmp_path):
    network(120, 4).to_netcdf(tmp_path / "data.nc")
    (tmp_path / "script.py").write_text(
        f"""
import multiprocessing, dask, xarray, xstlmm.model.running
xstlmm.model.running._WORTH_PROCESSES = 0, 1
data = xarray.load_dataset("data.nc")
for scheduler in ("synchronous", None):
    with dask.config.set(scheduler=scheduler, num_workers=2):
        fit = data.stlmm.fit("z ~ height", solver="tiled", fixed={HELD})
        print(fit.objective, float(fit.fill().z.sum()), len(multiprocessing.active_children()))
"""
    )
    environment = os.environ | {"PYTHONPATH": str(Path(xstlmm.__file__).parents[1].resolve())}
    found = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    alone, pooled = (line.split() for line in found.stdout.splitlines())
    assert (alone, pooled[2]) == ([*pooled[:2], "0"], "2"), found.stderr
