"""Each kind of fault that screening finds and a robust fit bears, and sound data that must pass."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network
from xstlmm.cli import main

STEPS = {(3, 40): 5.0, (3, 70): -5.0, (8, 30): -5.0, (8, 60): -6.0, (8, 95): 5.0}


def drawn(parameters, stations, times, seed=0):
    ds = network(stations, times, seed=seed)[["height"]].assign_coords(
        time=xr.date_range("2020", periods=times)
    )
    z = ds.stlmm.simulate(parameters, seed=seed).transpose("station", "time")
    return ds.assign(z=z.where(np.random.default_rng(seed).random(z.shape) > 0.05))


@pytest.fixture(scope="module")
def sound():
    return drawn(PARAMETERS, 14, 120)


@pytest.fixture(scope="module")
def faulty(sound):
    """With an offset that begins and ends, three steps at one station, and a sensor that sticks for a month."""
    ds = sound.copy(deep=True)
    for (station, time), size in STEPS.items():
        ds.z[station, time:] += size
    ds.z[11, 50:80] = float(ds.z[11, 45:50].mean())
    return ds


@pytest.fixture(scope="module")
def fit(faulty):
    return faulty.stlmm.fit("z")


@pytest.fixture(scope="module")
def flags(fit):
    return fit.screen()


def test_several_steps_a_station_give_the_adjusted_record(sound, faulty, flags):
    found = np.argwhere(flags.step_size.values)
    np.testing.assert_allclose(found, list(STEPS), atol=3)
    assert found[:, 0].tolist() == [station for station, _ in STEPS]
    np.testing.assert_allclose(flags.step_size.values[tuple(found.T)], list(STEPS.values()), atol=2)
    assert (flags.offset[:, -1] == 0).all()
    assert float(flags.shift_size[8]) == float(flags.step_size[8].min())
    assert (faulty.z - flags.offset - sound.z)[[3, 8]].std("time").max() < 1.3


@pytest.mark.parametrize("correlation", ["exponential", "gaussian"])
def test_persistent_records_get_no_steps(correlation):
    parameters = PARAMETERS | {"time_range": 60.0}
    ds = drawn(parameters, 60, 150)
    ds["z"] = ds.stlmm.simulate(parameters, time_correlation=correlation, seed=1).where(ds.z.notnull())
    flags = ds.stlmm.fit("z", time_correlation=correlation, fixed=parameters).screen()
    assert flags.shift_size.count() <= 2
    assert not flags.stuck.any()


def test_a_long_offset_far_beyond_the_threshold_is_a_pair_of_steps(sound):
    parameters = PARAMETERS | {"time_range": 0.5}
    ds = drawn(parameters, 14, 120)
    ds.z[5, 60:75] += 40
    with pytest.warns(xstlmm.DataWarning, match="outlying"):
        offset = ds.stlmm.fit("z", fixed=parameters).screen().offset
    assert abs(offset - 40 * (ds.z > 20)).where(ds.z.notnull()).max() < 2


def test_the_offset_is_in_the_unit_of_the_readings(faulty, flags):
    ds = faulty.assign(z=np.exp(faulty.z / 10))
    adjusted = ds.z - ds.stlmm.fit("z", transform="log").screen().offset
    np.testing.assert_allclose(10 * np.log(adjusted), faulty.z - flags.offset, atol=0.1)


def test_a_stuck_sensor_is_flagged_and_has_no_weight(sound, flags):
    assert np.argwhere(flags.stuck.values).tolist() == [[11, time] for time in range(50, 80)]
    assert flags.outlier[11, 50:80].all()
    ds = sound.isel(time=slice(30)).copy(deep=True)
    ds.z[4] = -25.0
    robust = ds.stlmm.fit("z", robust=True, fixed=PARAMETERS)
    without = ds.drop_isel(station=4).stlmm.fit("z", fixed=PARAMETERS)
    assert robust.screen().stuck.all("time").values.tolist() == [station == 4 for station in range(14)]
    assert abs(robust.predict(grid()).z - without.predict(grid()).z).max() < 0.05


@pytest.mark.parametrize("kind", ["rounded", "dry"])
def test_natural_repeats_are_not_stuck(sound, kind):
    z = {
        "rounded": sound.z.where(sound.station != "s02", 6 * (sound.z / 6).round()),
        "dry": (sound.z - 2).clip(0),
    }
    assert not sound.assign(z=z[kind]).stlmm.fit("z", fixed=PARAMETERS).screen().stuck.any()


@pytest.mark.parametrize("robust", [False, True])
def test_lone_rain_on_dry_days_is_flagged(robust):
    parameters = PARAMETERS | {"space_range": 2000.0, "space_nugget": 0.01, "nugget": 0.05, "time_range": 2.0}
    ds = drawn(parameters, 16, 40)
    ds["z"] = (ds.z - ds.z.median()).clip(0) ** 2
    days = np.flatnonzero(ds.z.max("station") == 0)[::2]
    ds.z[3, days] = 20.0
    flags = ds.stlmm.fit("z", transform="sqrt", bounds=(0, None), robust=robust, fixed=parameters).screen()
    assert len(days) > 2
    assert np.argwhere(flags.outlier.values).tolist() == [[3, day] for day in days]


def test_a_seventh_of_one_sided_errors_is_borne_and_flagged(sound):
    clean, rng = sound.isel(time=slice(30)), np.random.default_rng(0)
    bad = clean.z.notnull() & (rng.random(clean.z.shape) < 0.15)
    ds = clean.assign(z=clean.z + bad * rng.uniform(20, 40, bad.shape))
    robust = ds.stlmm.fit("z", robust=True)
    found, expected = (fit.predict(grid()) for fit in (robust, clean.where(~bad).stlmm.fit("z")))
    assert abs(found.z - expected.z).max() < 0.3
    with xstlmm.errors.collect_warnings():
        plain = ds.stlmm.fit("z")
    for fit in (robust, plain):
        flags = fit.screen()
        assert flags.outlier.where(bad).mean() > 0.95
        assert not flags.outlier.where(~bad, False).any()
        assert flags.shift_size.count() == 0


@pytest.mark.parametrize("error", [30, 500])
def test_an_error_that_three_neighbours_share_spoils_no_other_day(sound, error):
    clean = sound.isel(time=slice(25))
    distance = np.hypot((clean.lon - clean.lon[3]) * 76, (clean.lat - clean.lat[3]) * 111)
    ds = clean.assign(z=clean.z + error * (distance <= np.sort(distance)[2]) * (clean.time == clean.time[1]))
    found, expected = (data.stlmm.fit("z", robust=True).predict(grid()) for data in (ds, clean))
    assert float((found.z_variance / expected.z_variance).mean()) == pytest.approx(1, abs=0.1)


def test_many_fits_screen_their_own_cells(faulty):
    ds = faulty.assign(twice=2 * faulty.z).isel(time=slice(None, None, -1))
    fits = ds.stlmm.fit_many(["z", "twice"], by="region", fixed=PARAMETERS, scheduler="synchronous")
    found = fits.screen()
    assert found.stuck.dims == ("response", "station", "time")
    for region in ("east", "west"):
        expected = fits.sel(response="twice", region=region).screen()
        xr.testing.assert_equal(found.sel(response="twice", station=expected.station, drop=True), expected)


def test_the_command_and_the_picture_show_every_fault(faulty, fit, flags, tmp_path, capsys):
    fit.to_netcdf(tmp_path / "fit.nc")
    assert main(["screen", str(tmp_path / "fit.nc")]) == 0
    printed = capsys.readouterr().out
    assert "5 steps" in printed
    assert printed.split("1 stuck sensor:")[1].split()[-4:] == ["s11", "30", "2020-02-20", "2020-03-20"]
    figure = pytest.importorskip("matplotlib.figure").Figure()
    record, scores = fit.plot.screen("s08", flags=flags, ax=figure.subplots(2))
    adjusted = next(line for line in record.lines if line.get_label() == "adjusted")
    np.testing.assert_allclose(adjusted.get_ydata()[:25], (faulty.z - flags.offset)[8, :25])
    assert len(scores.texts) == 3
