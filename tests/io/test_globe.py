"""Polygons across the antimeridian and round a pole. The truth is a count of fine points in the polygons' own CRS."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, network
from xstlmm.io.polygons import cover
from xstlmm.stations.targets.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:The target lies far")

DISC = shapely.Point(0, 0).buffer(2e6)
FIJI = shapely.box(1.8e6, 3.4e6, 2.7e6, 4.3e6)
SHAPES = {
    "across": (3460, FIJI),
    "across with a hole": (3460, FIJI - shapely.Point(2.2e6, 3.9e6).buffer(2.5e5)),
    "cap": (3031, DISC),
    "northern cap off centre": (3413, shapely.box(-5e5, -2e6, 2e6, 1e6)),
    "ring": (3031, DISC - shapely.Point(2e5, 0).buffer(9e5)),
    "three quarters": (3031, DISC - shapely.box(0, 0, 3e6, 3e6)),
    "half": (3995, shapely.box(-2e6, 0, 1.7e6, 2e6)),
    "two parts": (3832, shapely.union(shapely.box(2e6, 0, 4e6, 2e6), shapely.box(-2e6, -3e6, 0, 0))),
}


def shares(polygons, grid):
    target = Target.of(network().stlmm.fit("z", fixed=PARAMETERS)._model.panel, grid, "2020-01-25")
    found = cover(polygons, target)
    return np.bincount(found.places, found.shares, len(target.points)).reshape(target.shape[1:])


def counted(shape, crs, own, x, y):
    """The share of 20 × 20 points in each cell that lie inside."""
    fine = [(axis[:, None] + (axis[1] - axis[0]) * (np.arange(20) - 9.5) / 20).ravel() for axis in (x, y)]
    points = pyproj.Transformer.from_crs(own, crs, always_xy=True).transform(*np.meshgrid(*fine))
    return shapely.contains_xy(shape, *points).reshape(len(y), 20, len(x), 20).mean(axis=(1, 3))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("west", [-175, 0])
def test_a_projected_polygon_covers_its_own_cells(name, west):
    crs, shape = SHAPES[name]
    lon, lat = west + np.arange(0, 360, 10.0), np.arange(-87.5, 90, 5)
    found = shares(geopandas.GeoSeries([shape], crs=crs), xr.Dataset(coords={"lat": lat, "lon": lon}))
    np.testing.assert_allclose(found, counted(shape, crs, 4326, lon, lat), atol=0.04)


@pytest.mark.parametrize("shift", [0, 1e5, 2e5])
def test_the_cells_of_a_polar_grid_lie_in_a_cap_of_degrees(shift):
    axis = shift + np.arange(-2e6, 2e6, 4e5)
    grid, cap = (
        xr.Dataset(coords={"y": axis, "x": axis}, attrs={"crs": "EPSG:3031"}),
        shapely.box(-180, -90, 180, -78),
    )
    found = shares(geopandas.GeoSeries([cap], crs=4326), grid)
    np.testing.assert_allclose(found, counted(cap, 4326, 3031, axis, axis), atol=0.04)


def test_a_polygon_in_degrees_that_leaps_goes_the_short_way_or_is_named():
    grid = xr.Dataset(coords={"lat": np.arange(-24.5, -10), "lon": np.arange(170.5, 190)})
    projected = geopandas.GeoSeries([FIJI], crs=3460)
    np.testing.assert_allclose(
        shares(projected.segmentize(1e4).to_crs(4326), grid), shares(projected, grid), atol=1e-3
    )
    with pytest.warns(xstlmm.DataWarning, match="antimeridian"):
        shares(projected.to_crs(4326), grid)
