import os

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin

import xstlmm
from tests.networks import PARAMETERS, grid, network, same

FIXED = {"fixed": PARAMETERS}
FORMULAS = ["z ~ height + time", "rain"]


@pytest.fixture(scope="module")
def ds():
    return network(16, 14)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def region(ds, name):
    return ds.isel(station=ds.region == name)


@pytest.fixture(scope="module")
def singles(ds):
    return {name: region(ds, name).stlmm.fit(FORMULAS[0]) for name in ("east", "west")}


@pytest.mark.parametrize("scheduler", [None, "synchronous", "threads", "client"])
def test_every_scheduler_equals_single_fits(ds, singles, scheduler, request):
    scheduler = request.getfixturevalue("client") if scheduler == "client" else scheduler
    fits = ds.stlmm.fit_many(FORMULAS, by="region", scheduler=scheduler)
    assert fits.status.dims == ("response", "region")
    assert (fits.status == "ok").all()
    for name, single in singles.items():
        same(fits.sel(response="z", region=name).parameters, single.parameters)
        same(fits.parameters.sel(response="z", region=name), single.parameters)
        same(fits.coefficients.sel(response="z", region=name), single.coefficients)
    assert fits.coefficients.estimate.sel(response="rain", term="height").isnull().all()
    assert fits.parameters.space_range.units == "km"


def die_once(block, flag):
    if not flag.exists():
        flag.touch()
        os._exit(1)
    return block


def test_a_worker_killed_mid_run_loses_nothing(ds, singles, client, tmp_path):
    lazy = ds.z.chunk().data
    doomed = ds.assign(z=ds.z.copy(data=lazy.map_blocks(die_once, tmp_path / "flag", meta=lazy._meta)))
    fits = doomed.stlmm.fit_many(FORMULAS[0], by="region", scheduler=client)
    assert (tmp_path / "flag").exists()
    same(fits.sel(region="east").parameters, singles["east"].parameters)


def test_a_worker_killed_with_finished_fits_loses_nothing(ds, client, tmp_path):
    flag = tmp_path / "flag"

    class Doom(WorkerPlugin):
        """Kills the first worker that starts a fit while it holds a finished one."""

        finished = False

        def transition(self, key, start, finish, **_):
            if "stlmm-fit" in str(key):
                if self.finished and finish == "executing" and not flag.exists():
                    flag.touch()
                    os._exit(1)
                self.finished |= finish == "memory"

    client.register_plugin(Doom(), name="doom")
    found, expected = (ds.stlmm.fit_many(FORMULAS, by="region", scheduler=s, **FIXED) for s in (client, None))
    client.unregister_worker_plugin("doom")
    assert flag.exists()
    same(found.fill(), expected.fill())


def test_lazy_prediction_on_worker_processes(ds, client):
    fits = ds.stlmm.fit_many(FORMULAS, by="region", **FIXED)
    same(fits.predict(grid().chunk(lon=4)).compute(scheduler=client), fits.predict(grid()))


def test_the_graph_is_lazy_and_each_task_reads_only_its_slice(ds):
    read = []

    def record(block):
        read.append(block.shape)
        return block

    lazy = ds.z.chunk(time=7).data
    watched = ds.assign(z=ds.z.copy(data=lazy.map_blocks(record, meta=lazy._meta)))
    graph = watched.stlmm.fit_many("z", by="time.month", compute=False, **FIXED)
    assert dask.is_dask_collection(graph)
    assert not read
    key = next(key for key in graph.dask if str(key).startswith("stlmm-fit"))
    dask.get(dict(graph.dask), key)
    assert read == [(16, 7)]
    assert graph.compute(scheduler="synchronous").sel(month=2).n_obs == ds.z.sel(time="2020-02").count()


def test_bad_groups_are_flagged_once_and_the_rest_finish(ds):
    labels = np.array(["good"] * 9 + ["constant"] * 3 + ["empty"] * 3 + ["single"])
    bad = ds.assign_coords(region=("station", labels))
    bad["z"] = bad.z.where(bad.region != "constant", 1.0).where(bad.region != "empty")
    with pytest.warns(xstlmm.StlmmWarning, match="3 of 4 fits") as caught:
        fits = bad.stlmm.fit_many("z", by="region", **FIXED)
    assert len(caught) == 1
    status = fits.status.sel(response="z").to_series()
    assert status["good"] == "ok"
    assert (
        "constant" in status["constant"]
        and "no values" in status["empty"]
        and "one station" in status["single"]
    )
    assert fits.parameters.nugget.notnull().sum() == 1
    with pytest.raises(xstlmm.ModelError, match="constant"):
        fits.sel(region="constant")
    filled = fits.fill()
    xr.testing.assert_equal(filled.z.where(filled.z_variance == 0).variable, bad.z.variable)
    assert fits.predict(bad).z.notnull().all("time").values.tolist() == (labels == "good").tolist()


def test_a_group_that_does_not_converge_keeps_its_fit(ds):
    with pytest.warns(xstlmm.ConvergenceWarning):
        fits = ds.stlmm.fit_many("z", max_iterations=1)
    assert fits.status.item().startswith("not converged")
    assert not fits.sel().converged


def test_labels_choose_the_fit_and_else_the_nearest_station_does(ds):
    fits, target = ds.stlmm.fit_many(FORMULAS, by="region", **FIXED), grid()
    east, west = (
        fits.sel(response="z", region=name).predict(target, interval=0.9) for name in ("east", "west")
    )
    labelled = target.assign(region=xr.where(target.lat > 47, "east", "west"))
    found = fits.predict(labelled, interval=0.9)
    same(found[list(east)], east.where(target.lat > 47, west))
    assert found.rain.units == "mm"
    nearest = fits.predict(target, interval=0.9)[list(east)]
    same(nearest.isel(lon=[0, 1]), west.isel(lon=[0, 1]))
    same(nearest.isel(lon=[-1]), east.isel(lon=[-1]))
    with pytest.raises(xstlmm.DataError, match="north"):
        fits.predict(target.assign(region="north"))


def test_a_buffer_borrows_stations_but_each_region_fills_its_own(ds):
    fits = ds.stlmm.fit_many("z ~ height", by="region", buffer=1000, **FIXED)
    whole = ds.stlmm.fit("z ~ height", **FIXED)
    assert fits.sel(region="east").n_obs == whole.n_obs
    same(fits.fill(), whole.fill())
    near = ds.stlmm.fit_many("z ~ height", by="region", buffer=75, **FIXED).sel(region="east")
    assert region(ds, "east").z.count() < near.n_obs < whole.n_obs


@pytest.mark.parametrize("chunks", [None, {"time": 5, "lat": 2}])
def test_regions_months_and_members_together(ds, chunks):
    shuffled = ds.isel(time=np.random.default_rng(0).permutation(14))
    members = shuffled.assign(
        z=xr.concat([shuffled.z, shuffled.z * 2], "member").assign_coords(member=["a", "b"])
    )
    fits = members.stlmm.fit_many("z ~ height + time", by=["member", "region", "time.month"], **FIXED)
    assert fits.status.dims == ("response", "member", "region", "month")
    part = region(members, "west").sel(member="b", drop=True)
    part = part.isel(time=part.time.dt.month == 2)
    single = part.stlmm.fit("z ~ height + time", **FIXED)
    same(fits.fill().sel(member="b", station=part.station, time=part.time), single.fill())
    found = fits.predict(grid().assign(region="west"), chunks=chunks)
    assert found.z.dims == ("member", "time", "lat", "lon")
    same(found.sel(member="b", time=part.time), single.predict(grid(), time=part.time))
    assert fits.cross_validate().rmse.sel(member="b", region="west", month=2).item() == pytest.approx(
        single.cross_validate().rmse.item()
    )


def test_regions_of_a_gridded_input(ds):
    field = ds.stlmm.fit("z", **FIXED).simulate(grid(4, 5), draws=1, seed=0)[0]
    cloudy = field.where(np.random.default_rng(0).random(field.shape) > 0.2).to_dataset()
    cloudy["zone"] = (cloudy.lon - 8) / 3 + (cloudy.lat - 46) / 2 > 1
    filled = cloudy.stlmm.fit_many("z", by="zone", **FIXED).fill()
    single = cloudy.where(cloudy.zone).stlmm.fit("z", **FIXED).fill()
    same(filled.where(cloudy.zone), single.where(cloudy.zone))
    assert filled.z.notnull().all()


def test_stations_without_a_label_are_reported_and_kept(ds):
    partly = ds.assign_coords(region=ds.region.where(ds.station != "s03", ""))
    with pytest.warns(xstlmm.DataWarning, match="no label"):
        fits = partly.stlmm.fit_many("z", by="region", **FIXED)
    np.testing.assert_array_equal(fits.fill().z.sel(station="s03"), ds.z.sel(station="s03"))


@pytest.mark.parametrize(
    ("formulas", "options", "words"),
    [
        ("z", {"by": "regoin"}, "region"),
        ("z ~ hieght", {}, "height"),
        (["z", "z ~ height"], {}, "two formulas"),
        ([], {}, "no formula"),
        ("z", {"covariance": "product"}, "product_sum"),
        ("z", {"fixed": {"nuget": 1}}, "nugget"),
        ("z", {"buffer": 10}, "regions"),
        ("z", {"by": "rain"}, "must lie on"),
        ("z", {"scheduler": "fast"}, "Client"),
    ],
)
def test_a_mistake_in_the_call_fails_at_once(ds, formulas, options, words):
    with pytest.raises(xstlmm.StlmmError, match=words):
        ds.stlmm.fit_many(formulas, **options)


def test_a_result_is_held_to_the_budget_of_its_fits(ds):
    fits = ds.stlmm.fit_many("z", memory="5 GB", **FIXED)
    with pytest.raises(xstlmm.SizeError, match="budget of 5 GB"):
        fits.predict(grid(200, 200), time=xr.date_range("2020", periods=10_000))
