import dask
import numpy as np
import pyproj
import pytest
import xarray as xr

from tests.stations.samples import grid, refuse_compute, stations
from xstlmm.errors import DataError, LayoutError
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.description import describe
from xstlmm.stations.recognition.finder import find_layout

UTM = pyproj.CRS(32632)


@pytest.mark.parametrize(
    ("file", "variable", "expected"),
    [
        ("agency/quebec_discharge.nc", "Dis", ("station", "lon", "station_id", True)),
        ("agency/openrainer_gauges.nc", "rainfall_amount", ("id", "lon", "id", True)),
        ("agency/climdiv_prcp.nc", "climdiv_prcp_inches", ("instance", "lon", "instance_name", True)),
        ("agency/climdiv_prcp.nc", None, ("instance", "lon", "instance_name", True)),
        ("agency/ahccd_noleap.nc", "tasmax", ("location", "lon", "location", True)),
        ("networks/germany_pm10.nc", "pm10", ("station", "x", "station", False)),
    ],
)
def test_real_files(shared, file, variable, expected):
    with xr.open_dataset(shared / file) as ds:
        layout = find_layout(ds, Stated(), variable)
    assert (*layout.place_dims, layout.x, layout.id, layout.geographic) == expected


def test_names_are_whole_and_any_case():
    ds = stations().rename(lon="Site Longitude", lat="LATITUDE", time="Date", station="n").reset_coords()
    layout = find_layout(ds.assign(latent_heat=ds.height), Stated(), "v")
    assert (layout.x, layout.y, layout.time, layout.place_dims) == (
        "Site Longitude",
        "LATITUDE",
        "Date",
        ("n",),
    )


def test_candidates_agree_or_are_listed():
    ds = stations()
    assert find_layout(ds.assign(longitude=ds.lon.astype("f4")), Stated(), "v").geographic
    ds["longitude"] = ds.lon + 1
    with pytest.raises(LayoutError, match=r"'lon', 'longitude'.*ds.stlmm\(x='lon'\)"):
        find_layout(ds, Stated(), "v")
    assert find_layout(ds, Stated(x="longitude"), "v").x == "longitude"
    ds.v.encoding["coordinates"] = "lat longitude"
    assert find_layout(ds, Stated(), "v").x == "longitude"


@pytest.mark.parametrize(
    "declare",
    [
        lambda ds: ds.assign_attrs(EPSG=np.int32(32632)),
        lambda ds: ds.assign_attrs(crs="+init=epsg:32632"),
        lambda ds: ds.assign_coords(spatial_ref=((), 0, {"spatial_ref": UTM.to_wkt()})),
        lambda ds: ds.assign(
            m=((), 0, {"epsg_code": "EPSG:32632"}), v=ds.v.assign_attrs(grid_mapping="m: x y")
        ),
        lambda ds: ds.assign(m=((), 0, {k: v for k, v in UTM.to_cf().items() if k != "crs_wkt"})),
    ],
)
def test_ways_to_declare_a_crs(declare):
    layout = find_layout(declare(stations().rename(lon="x", lat="y")), Stated(), "v")
    assert pyproj.CRS(layout.crs).to_epsg(20) == 32632


def test_x_and_y_in_degrees():
    ds = stations().rename(lon="x", lat="y")
    assert find_layout(ds, Stated(), "v").crs is None
    assert find_layout(ds, Stated.of(crs=4326), "v").geographic
    ds.x.attrs["units"] = "degrees"
    assert find_layout(ds, Stated(), "v").geographic


def test_dates_of_stations_are_no_time_axis():
    ds = stations().rename(time="t")
    ds["opened"] = ("station", ds.t.values[:8])
    assert find_layout(ds, Stated(), "v").time == "t"


@pytest.mark.parametrize(
    ("change", "stated", "error", "text"),
    [
        (lambda ds: ds.drop_vars("lon"), {}, LayoutError, "No pair of positions"),
        (lambda ds: ds.drop_vars("time"), {}, LayoutError, "none has a time coordinate"),
        (lambda ds: ds.isel(station=0), {}, DataError, "'v' has one station"),
        (lambda ds: ds.stack(n=["station", "time"]).reset_index("n"), {}, LayoutError, "single readings"),
        (lambda ds: ds, {"x": "lonn"}, LayoutError, "Did you mean 'lon'"),
        (lambda ds: ds, {"station": "time"}, LayoutError, "positions lie on"),
        (lambda ds: ds, {"crs": "nonsense"}, LayoutError, "no geographic or projected CRS"),
        (lambda ds: ds, {"project": 4326}, LayoutError, "needs a projected CRS"),
    ],
)
def test_refusals(change, stated, error, text):
    with pytest.raises(error, match=text):
        find_layout(change(stations()), Stated.of(**stated), "v")


def test_describe():
    assert "94 values, 2 gaps (2%)" in describe(stations(), Stated())
    assert "lat (4) × lon (5)" in describe(grid(), Stated())
    assert "No pair of positions" in describe(xr.Dataset(), Stated())
    lazy = stations().assign(longitude=lambda ds: ds.lon).chunk()
    with dask.config.set(scheduler=refuse_compute):
        assert "96 cells, not loaded" in describe(lazy, Stated())


@pytest.mark.parametrize(
    ("file", "variable"), [("tao_sst_ragged", "T_25"), ("cf_h22_incomplete", "temperature")]
)
def test_other_cf_layouts_point_to_the_reader(shared, file, variable):
    with (
        xr.open_dataset(shared / "agency" / f"{file}.nc") as ds,
        pytest.raises(LayoutError, match="open_stations"),
    ):
        find_layout(ds, Stated(), variable)


def test_a_station_property_is_no_response():
    with pytest.raises(DataError, match="'height' lies on 'station' alone"):
        find_layout(stations(), Stated(), "height")
