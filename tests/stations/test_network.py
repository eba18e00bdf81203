import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from tests.stations.samples import grid, stations
from xstlmm.errors import DataError, DataWarning, LayoutError, ModelError, SizeError
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.targets.grid import make_grid


def network(ds, planar=False, **stated):
    return Network.of(ds, Stated.of(**stated), "v", planar)


def pair(x, y, names=("lon", "lat"), **attrs):
    ds = stations().isel(station=[0, 1]).drop_vars(["lon", "lat"])
    return ds.assign_coords({names[0]: ("station", x, attrs), names[1]: ("station", y, attrs)})


def distance(net):
    return np.linalg.norm(net.points[0] - net.points[1])


@pytest.mark.parametrize("lon", [[0, 1], [179.5, -179.5], [359.5, 0.5]])
def test_chord_has_no_seam(lon):
    assert distance(network(pair(lon, [0, 0]))) == pytest.approx(2 * 6378.137 * np.sin(np.radians(0.5)))
    planar = network(pair(lon, [0, 0]), planar=True)
    np.testing.assert_allclose(planar.points[1] - planar.points[0], [111.3195, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("x", "attrs", "crs", "expected", "unit"),
    [
        ([500e3, 503e3], {}, 32632, 3, "km"),
        ([500, 503], {"units": "km"}, 32632, 3, "km"),
        ([1e6, 1e6 + 3937], {}, 2263, 1.2, "km"),
        ([0, 3000], {"units": "metres"}, None, 3, "km"),
        ([0, 3], {}, None, 3, "x units"),
    ],
)
def test_planar_units(x, attrs, crs, expected, unit):
    net = network(pair(x, [5000, 5000], ("x", "y"), **attrs), crs=crs)
    assert (distance(net), net.space_unit) == (pytest.approx(expected), unit)


def test_project():
    ds = stations()
    expected = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(ds.lon, ds.lat)
    np.testing.assert_allclose(network(ds, project=32632).points, np.transpose(expected) / 1000)
    with pytest.warns(DataWarning, match="0.64 km on the ground"):
        network(ds, project=3857)
    with pytest.raises(LayoutError, match="use project="):
        network(ds, crs=32632)


@pytest.mark.parametrize(
    ("x", "y", "text"), [([40, 41], [-105, -104], "swapped"), ([5e5, 6e5], [5e6, 6e6], "crs=")]
)
def test_impossible_latitudes(x, y, text):
    with pytest.raises(LayoutError, match=f"beyond 90.*{text}"):
        network(pair(x, y))


@pytest.mark.parametrize(
    ("time", "expected", "unit"),
    [
        (xr.date_range("2020", periods=3, freq="MS"), [0, 31, 60], "days"),
        (xr.date_range("2020", periods=3, freq="MS", calendar="noleap"), [0, 31, 59], "days"),
        (xr.date_range("0001", periods=3, freq="MS", calendar="360_day"), [0, 30, 60], "days"),
        (pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin"), [0, 1, 2 - 1 / 24], "days"),
        (pd.period_range("2020-01", periods=3, freq="M"), [0, 31, 60], "days"),
        (pd.to_timedelta([6, 12, 30], "h"), [0, 0.25, 1], "days"),
        (["2020-01-01", "2020-01-02 12:00", "2020-02"], [0, 1.5, 31], "days"),
        (("time", [0, 12, 48], {"units": "hours since 2000-01-01"}), [0, 0.5, 2], "days"),
        (("time", [3, 4, 6], {"units": "months since 2000-01-01"}), [0, 1, 3], "months"),
        ([1990, 1995, 2010], [0, 5, 20], "time units"),
    ],
)
def test_times(time, expected, unit):
    ds = stations().isel(time=slice(3)).assign_coords(time=time)
    net = network(ds)
    np.testing.assert_allclose(net.times, expected)
    assert net.time_unit == unit
    np.testing.assert_array_equal(net.read(ds.v), ds.v.T)


def test_repeated_time():
    with pytest.raises(DataError, match="such as 2020-01-26"):
        network(stations().isel(time=[0, 1, 2, 1]))


@pytest.mark.parametrize("dims", [("station", "time"), ("time", "station")])
def test_unsorted_times_come_back(dims):
    ds = stations().isel(time=[3, 0, 2, 7, 1]).transpose(*dims)
    net = network(ds)
    values = net.read(ds.v)
    np.testing.assert_array_equal(values, ds.v.sortby("time").transpose("time", "station"))
    xr.testing.assert_equal(net.label(values).drop_vars("crs"), ds.v)
    xr.testing.assert_equal(net.label(net.read(ds["index"])[:, 0], ("time",)), ds["index"])
    assert net.label(values[None], leading=("draw",)).dims == ("draw", *dims)
    np.testing.assert_array_equal(net.read(ds.v.isel(station=slice(None, None, -1))), values)


def test_gridded_input():
    ds = (grid().height * stations()["index"]).transpose("lon", "time", "lat").to_dataset(name="v")
    net = network(ds)
    assert (net.x[6], net.y[6]) == (8.5, 50.5)
    assert net.read(ds.v)[2, 6] == ds.v.sel(lon=8.5, lat=50.5)[2]
    xr.testing.assert_equal(net.label(net.read(ds.v)).drop_vars("crs"), ds.v)


@pytest.mark.parametrize(
    ("ids", "expected"), [([b"007 ", b"8"], ["007", "8"]), ([7.0, 8.0], ["7", "8"]), (None, ["0", "1"])]
)
def test_ids(ids, expected):
    ds = pair([0, 1], [0, 0]).drop_vars("station")
    assert network(ds.assign(station_id=("station", ids)) if ids else ds).ids.tolist() == expected


def test_only_stations_with_data_need_a_position():
    ds = pair([0, np.nan], [0, 0])
    with pytest.raises(DataError, match="'s1'"):
        network(ds)
    ds.v[1] = np.nan
    assert np.isnan(network(ds).points).tolist() == [[False] * 3, [True] * 3]


def test_positions_repeated_at_each_time():
    ds = stations().to_dataframe().dropna().to_xarray()
    np.testing.assert_array_equal(network(ds).points, network(stations()).points)
    ds.lat[2, 5] = 12
    with pytest.raises(DataError, match="moved"):
        network(ds)


def test_grid_spacing_and_cover():
    ds = stations()
    cells = make_grid(ds, Stated(), 10)
    lon, lat, geod = cells.lon.values, cells.lat.values, pyproj.Geod(ellps="WGS84")
    assert geod.inv(lon[0], lat.mean(), lon[1], lat.mean())[2] == pytest.approx(10e3, rel=0.01)
    assert geod.inv(0, lat[0], 0, lat[1])[2] == pytest.approx(10e3, rel=0.01)
    assert lon[0] < ds.lon.min() < ds.lon.max() < lon[-1]
    utm = make_grid(ds, Stated(), 10, crs=32632, bounds=(4e5, 54e5, 4.3e5, 54.2e5))
    assert (utm.x.values.tolist(), utm.y.values.tolist()) == ([405e3, 415e3, 425e3], [5405e3, 5415e3])


def test_grid_at_the_date_line_and_the_pole():
    cells = make_grid(pair([179, -179], [88, 89.99]), Stated(), 5, margin=0)
    assert cells.lon.mean() == pytest.approx(180)
    assert make_grid(pair([0, 90], [80, 89.99]), Stated(), 50).lat.max() < 90


@pytest.mark.parametrize(
    ("spacing", "error"), [(1e-3, SizeError), (1e-300, SizeError), (0, ModelError), ("4", ModelError)]
)
def test_absurd_grids(spacing, error):
    with pytest.raises(error, match="spacing"):
        make_grid(stations(), Stated(), spacing)


def test_repeated_and_missing_ids():
    ds = stations().assign_coords(station=[None, *"aacdefg"])
    np.testing.assert_array_equal(network(ds).read(ds.v), ds.v.T)
