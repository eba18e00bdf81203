import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network, same

FIXTURES = Path(__file__).parents[1] / "data"


def reloaded(fit, folder):
    fit.to_netcdf(folder / "fit.nc")
    return xstlmm.open_fit(folder / "fit.nc")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ bs(height, df=4) + poly(time, 2) + harmonics(time, 7, 1)", {}),
        ("z ~ 0", {"covariance": "independent"}),
        ("z ~ scale(height)", {"method": "wls", "covariance": "separable"}),
        ("rain ~ height", {"transform": "boxcox", "varying": ["height"], "method": "ml"}),
        ("z", {"covariance": "flexible", "anisotropy": True, "time_correlation": "arma(1,1)"}),
        (
            "z",
            {
                "covariance": "gneiting",
                "fixed": {"nonseparability": 0.5, "space_range": 100, "time_range": 5},
            },
        ),
    ],
)
def test_a_reloaded_fit_is_the_same(formula, options, tmp_path):
    fit = network().stlmm.fit(formula, **options)
    again = reloaded(fit, tmp_path)
    same(again.predict(grid(), interval=0.9), fit.predict(grid(), interval=0.9), 1e-10)
    same(again.coefficients, fit.coefficients, 1e-7)
    xr.testing.assert_identical(again.parameters, fit.parameters)
    assert (again.aic, again.solver, again.converged, again.formula) == (
        pytest.approx(fit.aic),
        fit.solver,
        fit.converged,
        formula,
    )


@pytest.mark.parametrize("times", ["noleap", "360_day", "numeric", "ancient"])
def test_calendars_categories_and_odd_names_survive(times, tmp_path):
    ds = (
        network()
        .rename(z="flow (m3/s)", region="land use")
        .assign_coords(coastal=("station", np.arange(14) % 2 == 0))
    )
    ds["station"] = ds.station.astype("S")
    if times == "numeric":
        ds["time"] = ("time", np.arange(12.0), {"units": "days"})
    elif times == "ancient":
        ds["time"] = np.datetime64("1500-01-01", "s") + np.arange(12) * np.timedelta64(1, "D")
    else:
        ds["time"] = xr.date_range("2001-02-25", periods=12, calendar=times, use_cftime=True)
    fit = ds.stlmm.fit("`flow (m3/s)` ~ C(`land use`) + coastal + time", fixed=PARAMETERS)
    xr.testing.assert_identical(reloaded(fit, tmp_path).fill().round(9), fit.fill().round(9))


def test_many_fits_survive_with_their_failures(tmp_path):
    ds = network()
    ds["rain"] = ds.rain.where(ds.region == "west", 1.0)
    with pytest.warns(xstlmm.DataWarning):
        fits = ds.stlmm.fit_many(["z ~ height", "rain"], by=["region", "time.month"], fixed=PARAMETERS)
    again = reloaded(fits, tmp_path)
    xr.testing.assert_identical(again.status, fits.status)
    same(again.predict(grid()), fits.predict(grid()), 1e-10)
    same(again.fill(), fits.fill(), 1e-10)
    assert repr(again) == repr(fits)


@pytest.mark.parametrize("name", ["fit", "fits"])
def test_version_1_files_open_and_predict_what_they_did(name):
    expected = xr.load_dataset(FIXTURES / f"{name}_v1_predictions.nc")
    found = xstlmm.open_fit(FIXTURES / f"{name}_v1.nc").predict(grid(2, 3), time="2020-01-30")
    for response in ("z", "rain") if name == "fits" else ():
        # These fits are of roots. The file holds the moments of their squares, also where a root was negative.
        mean, variance = expected[response], expected[f"{response}_variance"]
        root = (mean**2 - variance / 2) ** 0.25
        x = xr.DataArray(np.linspace(-12, 12, 200_001))
        y, weight = (root + np.sqrt(mean - root**2) * x).clip(0) ** 2, np.exp(-(x**2) / 2)
        mean[:] = y.weighted(weight).mean("dim_0")
        variance[:] = y.weighted(weight).var("dim_0")
    same(found, expected[list(found)], 1e-10)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / "fit_v1.nc", tmp_path))


def test_xarray_reads_the_file(saved):
    assert xr.load_dataset(saved).space_range.units == "km"
    assert xr.load_dataset(saved, group="data").time.dt.year[0] == 2020


def test_missing_truncated_foreign_and_newer_files(saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:5000])
    network().to_netcdf(tmp_path / "data.nc")
    with netCDF4.Dataset(saved, "a") as root:
        root.xstlmm_format_version = 99
    for name, words in {
        "none.nc": "no file",
        "cut.nc": "truncated",
        "data.nc": "no saved fit",
        saved.name: "version 99",
    }.items():
        with pytest.raises(xstlmm.FileError, match=words):
            xstlmm.open_fit(tmp_path / name)


def test_a_formula_in_a_file_is_never_run(saved, tmp_path):
    with netCDF4.Dataset(saved, "a") as root:
        root.formula = f"z ~ I(open({str(tmp_path / 'ran')!r}, 'w'))"
    with pytest.raises(xstlmm.FileError):
        xstlmm.open_fit(saved)
    assert not (tmp_path / "ran").exists()


def test_a_changed_design_is_noticed(saved):
    with netCDF4.Dataset(saved, "a") as root:
        root["data/height"][0] += 100
    with pytest.raises(xstlmm.FileError, match="design"):
        xstlmm.open_fit(saved)


def test_fuzzed_attributes_and_values_give_a_fit_or_our_own_error(tmp_path):
    junk, refused = [None, -1, 1e300, "", "x", [], {}, [[1]], float("nan")], 0
    for seed in range(60):
        rng, path = np.random.default_rng(seed), shutil.copy(FIXTURES / "fit_v1.nc", tmp_path / f"{seed}.nc")
        with netCDF4.Dataset(path, "a") as root:
            group, name = [(root, "layout"), (root, "options"), (root, "search"), (root["data"], "contents")][
                seed % 4
            ]
            content = json.loads(group.getncattr(name))
            entry = content[rng.integers(len(content))] if isinstance(content, list) else content
            entry[rng.choice(list(entry))] = junk[rng.integers(len(junk))]
            group.setncattr(name, json.dumps(content))
            if seed % 5 == 0:
                root["nugget"][...] = [-1, np.nan, np.inf][seed % 3]
        try:
            assert xstlmm.open_fit(path).fill().z.notnull().all()
        except xstlmm.StlmmError:
            refused += 1
    assert refused > 25


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    before, fit = saved.read_bytes(), xstlmm.open_fit(saved)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("xstlmm.model.saving.storage.write_dataset", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.to_netcdf(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
