"""Positions in other units and forms, and stations that a target means."""

import json

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

import xstlmm
from tests.faults.helpers import SITE, fronts, held, reopened, strict, told
from tests.networks import PARAMETERS, grid, network, same

pytestmark = strict
UTM = "EPSG:32632"


def in_plane(ds, metres=1.0, units="m"):
    x, y = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(ds.lon.values, ds.lat.values)
    axes = {name: ("station", axis / metres, {"units": units}) for name, axis in (("x", x), ("y", y))}
    return ds.drop_vars(["lon", "lat"]).assign_coords(axes)


@pytest.fixture(scope="module")
def planar():
    return held(in_plane(network()).assign_attrs(crs=UTM)).predict(SITE)


def test_radians_are_converted_and_kept(tmp_path):
    def turned(ds):
        return ds.assign_coords({n: np.radians(ds[n]).assign_attrs(units="rad") for n in ("lon", "lat")})

    ds = network()
    expected = held(ds, "z ~ lat").predict(grid())
    for fit in fronts(turned(ds), tmp_path, "z ~ lat"):
        same(fit.predict(grid()), expected)
        found = fit.predict(turned(grid()), chunks={"lon": 4})
        same(found, expected)
        assert found.lat.units == "radians"


@pytest.mark.parametrize(
    ("metres", "units"), [(100, "hm"), (1e4, "10 km"), (0.9144, "yards"), (1200 / 3937, "Foot_US")]
)
def test_any_length_is_a_unit_of_x_and_y(planar, metres, units, tmp_path):
    fit = held(in_plane(network(), metres, units).assign_attrs(crs=UTM))
    same(reopened(fit, tmp_path).predict(SITE), planar, 1e-7)


def test_ranges_that_the_first_release_saved_in_a_misread_unit_mean_the_same(planar, tmp_path):
    held(in_plane(network(), 100, "100 m").assign_attrs(crs=UTM)).to_netcdf(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as root:
        root["data/crs"].crs_wkt = json.loads(root.layout)["crs"]
        root["space_range"][...] = PARAMETERS["space_range"] / 100
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(SITE), planar, 1e-7)


def test_a_unit_that_is_no_length_is_named():
    with told("'cells'.*metre"):
        held(in_plane(network(), 1, "cells").assign_attrs(crs=UTM))


@pytest.mark.parametrize(
    ("metres", "units", "easting"), [(0.3048, "ft", 5e5 / 0.3048), (1e3, "km", 500), (1e3, "km", 5e5)]
)
def test_a_false_origin_is_in_the_unit_of_x_unless_that_is_absurd(planar, metres, units, easting):
    mapping = {key: value for key, value in pyproj.CRS(UTM).to_cf().items() if key != "crs_wkt"}
    ds = in_plane(network(), metres, units).assign_coords(crs=((), 0, mapping | {"false_easting": easting}))
    fit = held(ds)
    same(fit.predict(SITE), planar, 1e-7)
    written = fit.fill().crs.attrs
    assert written["false_easting"] == pytest.approx(5e5 / metres)
    back = pyproj.Transformer.from_crs(written["crs_wkt"], 4326, always_xy=True).transform(ds.x, ds.y)
    np.testing.assert_allclose(back, [network().lon, network().lat])


@pytest.mark.parametrize(
    "crs", ["+init=EPSG:32632", "+init=epsg:32632 +type=crs", "+units=m +init=epsg:32632"]
)
def test_init_strings(planar, crs):
    same(held(in_plane(network()).assign_attrs(crs=crs)).predict(SITE), planar, 1e-7)


@pytest.mark.parametrize("assign", ["assign", "assign_coords"])
def test_covariates_made_from_positions_are_no_positions(assign):
    ds = network()
    ds.lat.attrs, ds.lon.attrs = {"units": "degrees_north"}, {"standard_name": "longitude"}
    made = getattr(ds, assign)(north=ds.lat.copy(data=ds.lat - 47), wave=ds.lon.copy(data=np.cos(ds.lon)))
    same(held(made, "z ~ north + wave").fill(), held(ds, "z ~ lat + cos(lon)").fill())
    xr.testing.assert_equal(made.stlmm.grid(50), ds.stlmm.grid(50))


def test_rounded_positions_are_the_stations_with_their_ids(tmp_path):
    ds = network(missing=0)
    sites, plane = ds[["height"]], in_plane(ds[["height"]]).assign_attrs(crs=UTM)
    targets = [
        sites.assign_coords(lon=ds.lon.round(2).astype("f4"), lat=ds.lat.round(2).astype("f4")),
        plane.assign_coords(x=plane.x.round(-2), y=plane.y.round(-2)),
    ]
    for fit in fronts(ds, tmp_path, "z ~ height + lat"):
        for target in targets:
            np.testing.assert_allclose(fit.predict(target).z, ds.z, atol=1e-6)
    np.testing.assert_allclose(
        held(targets[0].assign(z=ds.z.variable, time=ds.time)).predict(sites).z, ds.z, atol=1e-6
    )
    with told("id but not its position.*'s00'"):
        assert fit.predict(sites.assign_coords(lat=ds.lat + 0.003)).z_variance.min() > 0.5
    assert fit.predict(network(seed=1)[["height"]]).z_variance.min() > 0.5


def test_points_are_positions_and_come_back(tmp_path):
    pytest.importorskip("xvec")
    shapely = pytest.importorskip("shapely")
    ds = in_plane(network())
    cube = ds.drop_vars(["x", "y"]).assign_coords(station=shapely.points(ds.x.values, ds.y.values))
    cube = cube.xvec.set_geom_indexes("station", crs=UTM)
    expected = held(ds.assign_attrs(crs=UTM)).fill()
    for fit in fronts(cube, tmp_path):
        for found in (fit.fill(), fit.predict(cube)):
            same(cube.assign(z=found.z)[["z"]], expected[["z"]], 1e-6)
    same(
        reopened(held(network()), tmp_path).predict(cube[["height"]])[["z"]],
        held(network()).fill()[["z"]],
        1e-6,
    )
