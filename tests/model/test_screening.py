"""Robust fits, and screening for gross errors and steps."""

import cftime
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same
from xstlmm.cli import main
from xstlmm.engine.validate import screening
from xstlmm.engine.validate.breakpoints import find_shifts

FORMULA = "z ~ height"
BAD = {(2, 10): 15.0, (7, 10): -40.0, (11, 55): 25.0, (11, 56): 1e4, (16, 3): -18.0}


@pytest.fixture(scope="module")
def clean():
    return network(20, 80, 0.0)


@pytest.fixture(scope="module")
def spoilt(clean):
    ds = clean.copy(deep=True)
    for cell, error in BAD.items():
        ds.z[cell] += error
    return ds


@pytest.fixture(scope="module")
def robust(spoilt):
    return spoilt.stlmm.fit(FORMULA, robust=True)


def flagged(flags):
    return set(map(tuple, np.argwhere(flags.outlier.values).tolist()))


def test_gross_errors_lose_their_weight(clean, spoilt, robust):
    expected, found = (fit.predict(grid()) for fit in (clean.stlmm.fit(FORMULA), robust))
    assert robust.converged
    assert np.sqrt(((found.z - expected.z) ** 2 / expected.z_variance).mean()) < 0.05
    assert float((found.z_variance / expected.z_variance).mean()) == pytest.approx(1, abs=0.05)
    assert "5 values discounted" in repr(robust)
    assert abs(sum(robust.components().values()) - spoilt.z).max() < 1e-6


@pytest.mark.parametrize("error", [3.0, 1e30])
def test_a_robust_fit_needs_no_nugget_and_bears_any_error(clean, error):
    ds, options = clean.isel(time=slice(12)), {"fixed": PARAMETERS | {"nugget": 0.0}, "robust": True}
    ds = ds.assign(z=ds.stlmm.simulate(options["fixed"], seed=1))
    wrong, without = ds.copy(deep=True), ds.copy(deep=True)
    wrong.z[4, 5], without.z[4, 5] = 30 * error, np.nan
    with xstlmm.errors.collect_warnings():
        found, expected = (data.stlmm.fit(FORMULA, **options).predict(grid()) for data in (wrong, without))
    assert abs(found.z - expected.z).max() < 0.05


def test_a_storm_that_the_neighbours_saw_keeps_its_weight(clean):
    distance = np.hypot((clean.lon - clean.lon[3]) * 76, (clean.lat - clean.lat[3]) * 111)
    storm = 12 * (distance <= np.sort(distance)[4]) * (clean.time == clean.time[40])
    fits = [
        clean.assign(z=clean.z + change).stlmm.fit(FORMULA, robust=True, fixed=PARAMETERS)
        for change in (0, storm, storm * (distance == 0))
    ]
    calm, shared, lone = (fit.predict(clean[["height"]], kind="signal").z[3, 40] for fit in fits)
    assert shared - calm > 10
    assert lone - calm < 4
    assert [len(flagged(fit.screen())) for fit in fits] == [0, 0, 1]


def test_screening_finds_the_errors_and_spares_their_neighbours(clean, spoilt, robust):
    with pytest.warns(xstlmm.DataWarning, match="outlying"):
        plain = spoilt.stlmm.fit(FORMULA, fixed=PARAMETERS)
    for flags in (robust.screen(), plain.screen()):
        assert flagged(flags) == set(BAD)
        assert abs(flags.expected - clean.z).max() < 5
        assert flags.shift_time.isnull().all()
    assert not flagged(clean.stlmm.fit(FORMULA, fixed=PARAMETERS).screen())
    assert flagged(robust.screen(threshold=1000)) == {(11, 56)}


@pytest.mark.parametrize("axis", ["dates", "noleap", "numbers"])
def test_a_step_is_dated_and_sized(clean, axis, tmp_path):
    ds = clean.copy(deep=True)
    ds.z[6, 50:] -= 6
    ds.z[9] = np.nan
    ds = {
        "dates": ds,
        "noleap": ds.convert_calendar("noleap"),
        "numbers": ds.assign_coords(time=np.arange(80)),
    }[axis]
    flags = ds.stlmm.fit(FORMULA, fixed=PARAMETERS).screen()
    when = flags.shift_time.values[6]
    if axis == "noleap":
        when = cftime.DatetimeNoLeap(*when.astype("M8[D]").item().timetuple()[:3])
    assert np.flatnonzero(flags.shift_time.notnull()).tolist() == [6]
    assert 48 <= ds.get_index("time").searchsorted(when) < 52
    assert float(flags.shift_size[6]) == pytest.approx(-6, abs=1.2)
    flags.to_netcdf(tmp_path / "flags.nc")


def test_the_command_and_the_picture(spoilt, robust, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    robust.to_netcdf("fit.nc")
    assert main(["screen", "fit.nc", "-o", "flags.nc"]) == 0
    assert "5 outliers" in capsys.readouterr().out
    flags = robust.screen()
    same(xr.load_dataset("flags.nc")[["score"]], flags[["score"]])
    figure = pytest.importorskip("matplotlib.figure").Figure()
    record, _ = robust.plot.screen("s11", flags=flags, ax=figure.subplots(2))
    np.testing.assert_array_equal(record.lines[1].get_ydata(), spoilt.z[11, 55:57])


def test_robust_and_plain_likelihoods_are_not_compared(clean):
    fits = [clean.stlmm.fit(FORMULA, fixed=PARAMETERS, robust=robust) for robust in (True, False)]
    assert "variational" in repr(fits[0])
    with pytest.raises(xstlmm.ModelError, match="same robust="):
        xstlmm.compare(fits)


def test_the_seasons_of_a_step_search_follow_the_calendar(clean, monkeypatch):
    years = []
    monkeypatch.setattr(
        screening, "find_shifts", lambda *given: years.append(given[2]) or find_shifts(*given)
    )
    times = xr.date_range("2001", periods=20, calendar="360_day")
    clean.isel(time=slice(20)).assign_coords(time=times).stlmm.fit(FORMULA, fixed=PARAMETERS).screen()
    assert years == [360]
