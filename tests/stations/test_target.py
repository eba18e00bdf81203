import pickle

import cftime
import dask
import numpy as np
import pyproj
import pytest
import xarray as xr

from tests.stations.samples import grid, panel, refuse_compute, stations
from xstlmm.errors import DataError, DataWarning, LayoutError
from xstlmm.stations.layout import Stated
from xstlmm.stations.targets.grid import make_grid
from xstlmm.stations.targets.target import Target

RICH = "v ~ cover + poly(height, 2) + cr(rain, 3) + scale(index) + harmonics(time, 7) + lon"


def project(ds, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(ds.lon, ds.lat)
    return (
        ds.drop_vars(["lon", "lat"]).assign_coords(x=("station", x), y=("station", y)).assign_attrs(crs=crs)
    )


def test_a_part_of_the_fitted_data_has_its_rows():
    fitted = panel(RICH, varying=["height", "lat"])
    target = Target.of(fitted, stations().isel(station=[4, 1], time=[5, 2, 9]))
    assert target.station.tolist() == [4, 1] and target.times.tolist() == [5, 2, 9]
    np.testing.assert_array_equal(target.design(), fitted.X[[5, 2, 9]][:, [4, 1]])
    np.testing.assert_array_equal(target.design(np.array([2]), slice(1, 2))[0, 0], fitted.X[9, 1])
    np.testing.assert_array_equal(target.station_values, fitted.station_values[[4, 1]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(target)).design(), target.design())


def test_at_fitted():
    ds = stations().isel(time=[4, 2, 0, 1]).transpose()
    fitted = panel("v ~ rain", ds)
    target = Target.at_fitted(fitted)
    assert (target.dims, target.shape) == (("time", "station"), (4, 8))
    np.testing.assert_array_equal(target.label(target.design()[..., 1]), ds.rain)


@pytest.mark.parametrize(("fitted_crs", "target_crs"), [(None, 3035), (32632, None), (32632, 3035)])
def test_any_crs(fitted_crs, target_crs):
    ds, other = (project(stations(), crs) if crs else stations() for crs in (fitted_crs, target_crs))
    fitted = panel("v ~ x + y" if fitted_crs else "v ~ lon + lat", ds)
    target = Target.of(fitted, other)
    assert target.station.tolist() == list(range(8))
    np.testing.assert_allclose(target.design(), fitted.X, rtol=1e-8)


def test_longitude_conventions_and_names():
    ds = stations().assign_coords(lon=lambda ds: ds.lon - 100)
    fitted = panel("v ~ lon", ds)
    target = Target.of(fitted, ds.assign_coords(lon=ds.lon % 360).rename(lon="longitude", time="date"))
    np.testing.assert_allclose(target.design(), fitted.X)
    assert target.dims == ("station", "date")


def test_positions_without_a_crs():
    ds = project(stations(), 32632)
    assert Target.of(panel("v", ds), ds.drop_attrs()).station.tolist() == list(range(8))
    with pytest.raises(LayoutError, match="have no CRS"):
        Target.of(panel(), ds.drop_attrs())
    bare = ds.drop_attrs().assign_coords({n: (ds[n] / 1000).assign_attrs(units="km") for n in "xy"})
    assert Target.of(panel("v", bare), ds).station.tolist() == list(range(8))
    with pytest.raises(LayoutError, match="are degrees"):
        Target.of(panel("v", bare), grid())


def test_the_id_decides_among_stations_at_one_position():
    ds = stations()
    ds.lon[1], ds.lat[1] = ds.lon[0], ds.lat[0]
    points = ds.isel(station=[1, 0, 0, 2, 2, 2]).assign_coords(station=["s1", "s0", "new", "a", "s2", "b"])
    points = points.assign_coords(lat=points.lat + np.array([0, 0, 0, 5e-6, 2e-5, np.nan]))
    target = Target.of(panel("v", ds), points)
    assert target.station.tolist() == [1, 0, -1, 2, -1, -1]
    assert np.isnan(target.points[5]).all()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("2020-01-26T12:00", [1.5]),
        (["2020-02", "2020-01-24"], [7, -1]),
        (np.datetime64("2020-01-27"), [2]),
        (cftime.DatetimeNoLeap(2020, 1, 27), [2]),
        (stations().time[3:5], [3, 4]),
    ],
)
def test_times(calendar, time, expected):
    fitted = panel("v ~ time", stations().convert_calendar(calendar))
    for target in (grid(), stations()):
        made = Target.of(fitted, target, time)
        assert made.times.tolist() == made.design()[:, 0, 1].tolist() == expected
        assert Target.of(fitted, made.dataset).times.tolist() == expected


def test_scalar_time_and_single_point():
    fitted = panel(RICH)
    target = Target.of(fitted, stations().isel(time=3, station=2))
    assert target.shape == (1, 1) and target.station.tolist() == [2]
    np.testing.assert_array_equal(target.design()[0, 0], fitted.X[3, 2])


@pytest.mark.parametrize(
    ("formula", "target", "time", "text"),
    [
        ("v ~ rain", grid(), None, "lacks the covariate 'rain'"),
        ("v ~ index", grid(), "2021-01-01", "'index'.*2021-01-01"),
        ("v ~ index", stations().isel(time=0), "2021-01-01", "'index'.*2021-01-01"),
        ("v ~ cover", grid().assign(cover="lake"), None, "'cover'.*'lake'"),
        ("v ~ C(time.month)", grid(), "2020-07-01", "not seen: '7'"),
        ("v ~ height", grid().assign(height=grid().height.assign_attrs(units="ft")), None, "'ft'.*'m'"),
        ("v ~ height", grid().assign(height="high"), None, "text"),
        ("v", grid(), 3, "fitted times are dates"),
        ("v", grid(), "01/02/2020", "no date"),
        ("v", grid(), cftime.Datetime360Day(2020, 2, 30), "no date in the standard"),
        ("v", grid(), [], "empty"),
    ],
)
def test_refusals(formula, target, time, text):
    with pytest.raises(DataError, match=text):
        Target.of(panel(formula), target, time)


def test_points_with_their_own_times():
    with pytest.raises(LayoutError, match="time of its own"):
        Target.of(panel(), stations().isel(time=xr.DataArray(range(8), dims="station")))


def test_unknown_units_warn():
    with pytest.warns(DataWarning, match="'fathom'"):
        Target.of(panel("v ~ height"), grid().height.assign_attrs(units="fathom"))


def test_grid_with_a_gap_and_borrowed_covariates():
    cells = grid().transpose("lon", "lat").expand_dims(band=[1]).copy(deep=True)
    cells.height[0, 1, 0] = np.nan
    target = Target.of(panel("v ~ height + index"), cells)
    cells.height[:] = 0
    columns = target.design()
    assert (target.dims, target.shape) == (("time", "lat", "lon"), (12, 4, 5))
    assert np.isnan(columns[:, 1]).all() and np.isnan(columns).sum() == 12 * 3
    assert columns[3, 7].tolist() == [1, 107, stations()["index"][3]]
    assert np.shares_memory(target.label(columns[..., 1]).values, columns)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_lazy_targets_and_their_chunks(curvilinear):
    fitted = panel("v ~ bs(height, 4) + cover + index + time + lat")
    cells = grid().assign(cover=xr.where(grid().lon < 9, "crop", "wood"))
    if curvilinear:
        lat, lon = (axis.values for axis in xr.broadcast(cells.lat, cells.lon))
        cells = cells.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
        cells = cells.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon + lat / 100))
    cells["height"] = cells.height.variable.chunk(2)
    with dask.config.set(scheduler=refuse_compute):
        whole = Target.of(fitted, cells)
    chunk = dict(zip(whole.dims, (slice(3, 5), slice(1, 2), slice(2, 4)), strict=True))
    part = Target.of(fitted, whole.dataset.isel(chunk))
    np.testing.assert_array_equal(part.design(), whole.design(slice(3, 5), slice(7, 9)))
    np.testing.assert_array_equal(part.points, whole.points[7:9])


def test_splines_continue_as_lines():
    cells = grid().assign(height=grid().height * 1000)
    rows = Target.of(panel("v ~ bs(height, 4)"), cells).design()[0]
    np.testing.assert_allclose(np.diff(rows, 2, axis=0), 0, atol=1e-9)


def test_cell_area():
    cells = xr.Dataset(coords={"lat": [90.0, 60, 30, 0], "lon": [170.0, -170, -150]})
    areas = Target.of(panel(), cells).cell_area.reshape(4, 3)
    bands = -np.diff(np.sin(np.radians([90, 75, 45, 15, -15])))
    np.testing.assert_allclose(areas, np.tile(bands[:, None] / bands.mean(), 3))
    assert (Target.of(panel(), make_grid(stations(), Stated(), 50, crs=32632)).cell_area == 1).all()


def test_rotated_pole():
    pole = {"grid_north_pole_longitude": -171.0, "grid_north_pole_latitude": 40.0}
    cells = xr.Dataset(coords={"rlat": [0.0, 1], "rlon": ("rlon", [0.0, 1], {"units": "degrees"})})
    cells["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    expected = Target.of(panel(), xr.Dataset(coords={"lon": 9.0, "lat": 50.0})).points[0]
    np.testing.assert_allclose(Target.of(panel(), cells).points[0], expected, atol=1e-6)
