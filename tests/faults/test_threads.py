"""Threads, clusters and the memory budget. What could hang or crash runs in a process of its own."""

import inspect
import itertools
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import distributed
import pandas as pd
import pytest
import xarray as xr
from xarray.backends import locks

import xstlmm
from tests.faults.helpers import held
from tests.networks import grid, network, same
from xstlmm.parallel.locks import order_locks

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor
import sys
import xarray as xr
from distributed import Client
import xstlmm
from tests.faults.helpers import held
from tests.networks import PARAMETERS, grid, network, same

ds, folder = network(6, 6, missing=0), sys.argv[1]
first, second = held(ds, "rain ~ height"), held(ds, "z ~ rain")
lazy = first.predict(grid(), chunks={"lon": 2})
same(second.aggregate(lazy, "time"), second.aggregate(lazy.compute(), "time"))
xr.testing.assert_equal(*(second.simulate(target, draws=1, seed=0) for target in (lazy, lazy.compute())))

fits = [first, ds.stlmm.fit_many("z", fixed=PARAMETERS)]
def copy(number):
    fits[number % 2].to_netcdf(f"{folder}/{number}.nc")
    same(xstlmm.open_fit(f"{folder}/{number}.nc").parameters, fits[number % 2].parameters)
with ThreadPoolExecutor(6) as pool:
    list(pool.map(copy, range(6)))

with Client(n_workers=1, threads_per_worker=4, host="127.0.0.1", dashboard_address=None):
    first.predict(grid(), chunks={"lon": 1, "time": 6}, interval=0.9).to_netcdf(f"{folder}/maps.nc")
same(xr.load_dataset(f"{folder}/maps.nc"), first.predict(grid(), interval=0.9))
"""


def test_chained_predictions_threaded_saves_and_streaming_from_a_cluster(tmp_path):
    command = [sys.executable, "-c", PROGRAM, str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_the_lock_of_a_file_is_taken_first_and_an_unknown_xarray_is_left_alone(monkeypatch):
    class Unknown:
        def __init__(self, parts):
            self.parts = parts

    monkeypatch.setattr(distributed, "Lock", type("Lock", (), {}))
    order_locks()
    given = [locks.SerializableLock(), distributed.Lock(), threading.Lock()]
    for combined in map(locks.CombinedLock, itertools.permutations(given)):
        assert combined.locks[0] is given[1] and len(combined.locks) == 3
    monkeypatch.setattr(locks, "CombinedLock", Unknown)
    order_locks()
    assert Unknown(given).parts is given
    monkeypatch.delattr(locks, "CombinedLock")
    order_locks()


def test_xarray_still_combines_the_locks_of_a_write_where_they_are_ordered(monkeypatch, tmp_path):
    made, construct = [], locks.CombinedLock.__init__
    own = threading.Lock()

    def record(combined, *arguments):
        construct(combined, *arguments)
        made.append(combined.locks)

    monkeypatch.setattr(locks.CombinedLock, "__init__", record)
    monkeypatch.setattr("xarray.backends.netCDF4_.get_write_lock", lambda _: own)
    grid().to_netcdf(tmp_path / "grid.nc", engine="netcdf4")
    assert any(own in held_together and len(held_together) > 1 for held_together in made)
    assert "lock" not in inspect.signature(xr.Dataset.to_netcdf).parameters  # If it is, use that instead.


def traced(work):
    """The result, and the peak of memory in MB."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_lazy_prediction_holds_few_times_at_once():
    fit, cells = held(network(100, 3), memory="8 MB"), grid(10, 12)
    times = pd.date_range("2020-01-25", periods=110, freq="15min")
    lazy = fit.predict(cells, time=times, chunks={"lon": 6, "time": -1})
    found, peak = traced(lambda: lazy.compute(scheduler="synchronous"))
    assert peak < 6
    same(found, fit.predict(cells, time=times))


def test_many_stations_with_independent_errors_keep_to_the_budget():
    ds = network(800, 2, missing=0)
    with pytest.raises(xstlmm.SizeError, match="memory budget of 8 MB"):
        ds.stlmm.fit("z", covariance="independent", memory="8 MB", solver="spectral")
    with pytest.warns(xstlmm.ApproximationWarning):
        fit, peak = traced(lambda: ds.stlmm.fit("z", covariance="independent", memory="8 MB"))
    assert peak < 8
    assert float(fit.parameters.nugget) == pytest.approx(float(ds.z.var(ddof=1)))
    found, peak = traced(lambda: fit.variogram(space_edges=[0, 1000]))
    assert peak < 8
    assert (found.pairs.sum(), found.own_pairs.sum()) == (1600 * 1599 / 2, 800)
    assert float(found.semivariance.weighted(found.pairs).mean()) == pytest.approx(float(ds.z.var(ddof=1)))
