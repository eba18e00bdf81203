"""Rasters as targets, and their values at stations."""

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import xstlmm
from tests.io.terrain import CORNER, TO_UTM, UTM, height, heights, stations, write_dem, write_raster
from xstlmm import DataWarning, FileError, LayoutError, open_grid
from xstlmm.io import resampling

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")


@pytest.fixture
def dem(tmp_path):
    return write_dem(tmp_path / "dem.tif")


def plane(grid):
    """The true heights at a grid's centres."""
    x, y = np.meshgrid(*(grid[name] for name in (("x", "y") if "x" in grid else ("lon", "lat"))))
    return height(*((x, y) if "x" in grid else TO_UTM.transform(x, y)))


def test_a_raster_opens_lazily_on_its_own_cells(dem):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        grid = open_grid({"elevation": dem})
        assert list(open_grid(dem, spacing=5, crs=4326)) == ["dem"]
    assert (grid.rio.transform(), grid.rio.crs) == (CORNER, rasterio.CRS.from_string(UTM))
    assert int(grid.elevation.isnull().sum()) == 6
    np.testing.assert_array_equal(grid.elevation[2:], heights()[2:])
    part = open_grid(dem, bounds=(450_500, 4_420_000, 470_000, 4_440_000))
    xr.testing.assert_equal(
        part.dem, grid.elevation.sel(x=slice(450_500, 470_000), y=slice(4_440_000, 4_420_000))
    )


@pytest.mark.parametrize(
    "options",
    [
        {"spacing": 6, "bounds": (452_000, 4_406_000, 512_000, 4_448_000)},
        {"spacing": 0.7, "bounds": (452_000, 4_420_000, 470_000, 4_440_000)},
        {"crs": "EPSG:4326", "bounds": (-105.5, 39.85, -104.9, 40.15)},
    ],
)
def test_other_cells_hold_the_same_plane_in_any_blocks(dem, options, monkeypatch):
    monkeypatch.setattr(resampling, "_BLOCK", 7)
    grid = open_grid(dem, **options)
    assert grid.dem.data.npartitions > 1
    np.testing.assert_allclose(grid.dem, plane(grid), atol=4)


def test_further_rasters_are_put_on_the_first_ones_cells(dem, tmp_path):
    lon, lat = np.arange(0.0, 360, 0.5), np.arange(35.0, 45, 0.5)
    world = xr.Dataset({"any": (("lat", "lon"), lat[:, None] + lon)}, {"lat": lat, "lon": lon})
    world.to_netcdf(tmp_path / "world.nc")
    shifted = CORNER * Affine.translation(0.3, 0.3) * Affine.scale(3)
    classes = write_raster(tmp_path / "c.tif", (np.indices((5, 14))[1] % 2 * 10).astype("u1"), shifted)
    grid = open_grid({"elevation": dem, "sum": tmp_path / "world.nc", "cover": classes})
    east, north = TO_UTM.transform(*np.meshgrid(grid.x, grid.y), direction="INVERSE")
    np.testing.assert_allclose(grid["sum"], east + 360 + north, atol=0.05)
    assert set(np.unique(grid.cover[:15])) == {0, 10}
    assert grid.cover[16:].isnull().all()


def test_rotated_scaled_and_described_bands(tmp_path):
    turned = CORNER * Affine.rotation(15)
    path = write_raster(
        tmp_path / "a.tif", np.stack([heights(turned) * 2] * 2).astype("i2"), turned, nodata=-1
    )
    with rasterio.open(path, "r+") as file:
        file.scales, file.descriptions, file.units = (0.5, 0.5), ("ground", None), ("m", "m")
    grid = open_grid(path)
    assert (list(grid), grid.ground.units) == (["ground", "a_2"], "m")
    assert 0 < float(np.abs(grid.ground - plane(grid)).max()) < 20


def test_stations_get_the_cell_that_they_lie_in(dem):
    ds = stations()
    with rasterio.open(dem) as file:
        expected = [value[0] for value in file.sample(zip(*TO_UTM.transform(ds.lon, ds.lat), strict=True))]
    grid = open_grid({"elevation": dem})
    in_km = grid.assign_coords({n: (n, grid[n].values / 1000, {"units": "km"}) for n in "xy"})
    lon, lat = TO_UTM.transform(*np.meshgrid(grid.x, grid.y), direction="INVERSE")
    curved = xr.Dataset(
        {"elevation": (("j", "i"), grid.elevation.values)},
        {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)},
    )
    for each in (grid, {"elevation": dem}, in_km.isel(y=slice(None, None, -1)), curved):
        np.testing.assert_array_equal(ds.stlmm.sample(each).elevation, expected)
    result = ds.stlmm.sample(grid).stlmm.fit("t ~ elevation", covariance="independent").predict(grid)
    assert int(result.t.isnull().sum()) == 6 * ds.sizes["time"]


def test_stations_without_a_value_are_named(dem):
    ds = stations()
    ds.lon[2], (ds.lon[5], ds.lat[5]) = -100, TO_UTM.transform(441_000, 4_459_000, direction="INVERSE")
    with pytest.warns(DataWarning) as caught:
        found = ds.stlmm.sample(dem).dem
    off, empty = (str(warning.message) for warning in caught if warning.category is DataWarning)
    assert "off the grid, and got NaN: 'S2'" in off and "no data, and got NaN: 'S5'" in empty
    assert np.flatnonzero(found.isnull()).tolist() == [2, 5]
    with pytest.raises(xstlmm.DataError, match="No station lies on the grid"):
        ds.assign_coords(lat=-ds.lat).stlmm.sample(dem)


def test_a_grid_with_times_is_sampled_at_the_stations_times(dem):
    ds, grid = stations(), open_grid(dem)
    grid["wet"] = (grid.dem + ds.time.dt.day).isel(time=[3, 1, 0])
    with pytest.warns(DataWarning, match="lacks 1 of the stations' times, such as 2020-07-03"):
        found = ds.stlmm.sample(grid)
    np.testing.assert_array_equal((found.wet - found.dem)[0], [1, 2, np.nan, 4])


def test_what_is_no_usable_raster_is_named(dem, tmp_path):
    with pytest.raises(LayoutError, match="outside the raster"):
        open_grid(dem, bounds=(-105, 39, -104, 40))
    far = write_raster(tmp_path / "far.tif", heights(), Affine.translation(0, -2e6) * CORNER)
    with pytest.raises(LayoutError, match=r"far\.tif does not overlap"):
        open_grid({"a": dem, "b": far})
    bare = write_raster(tmp_path / "bare.tif", heights(), crs=None)
    with pytest.warns(DataWarning, match="no CRS"):
        open_grid(bare)
    assert open_grid(bare, crs=UTM).rio.transform() == CORNER
    far.write_bytes(far.read_bytes()[:-100])
    with pytest.raises(FileError, match=r"far\.tif"):
        open_grid(far)
