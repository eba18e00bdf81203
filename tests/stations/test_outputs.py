import dask
import numpy as np
import pytest
import xarray as xr

from tests.stations.samples import grid, panel, refuse_compute, stations
from xstlmm.stations.layout import Stated
from xstlmm.stations.targets.grid import make_grid
from xstlmm.stations.targets.outputs import result_dataset
from xstlmm.stations.targets.target import Target
from xstlmm.stations.units import square_units


@pytest.mark.parametrize(
    ("units", "squared"),
    [
        ("m", "m2"),
        ("m3 s-1", "m6 s-2"),
        ("°F", "degF2"),
        ("K", "K2"),
        ("%", "(%)^2"),
        ("m^2", "m4"),
        ("", ""),
    ],
)
def test_square_units(units, squared):
    assert square_units(units) == squared


def test_attributes_and_no_packing(tmp_path):
    ds = stations()
    ds.v.attrs.update(valid_range=[-50, 50], standard_name="air_temperature")
    ds.v.encoding.update(dtype="int16", scale_factor=0.01, _FillValue=-1)
    fitted = panel("v", ds)
    values = fitted.network.label(np.full((12, 8), 400.0)).chunk()
    with dask.config.set(scheduler=refuse_compute):
        result = result_dataset("v", fitted.attrs, values, values, values, values, level=0.9)
    result.to_netcdf(tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc")
    assert (back.to_dataarray() == 400).all()
    assert [back[name].units for name in ("v", "v_variance", "v_lower")] == ["degC", "degC2", "degC"]
    assert "valid_range" not in back.v.attrs and "standard_name" not in back.v_variance.attrs
    assert "90%" in back.v_upper.long_name


@pytest.mark.parametrize(
    ("cells", "epsg", "bounds"),
    [
        (grid(), 4326, (7.75, 49.25, 10.25, 51.25)),
        (
            make_grid(stations(), Stated(), 10, crs=3035, bounds=(42e5, 29e5, 43e5, 30e5)),
            3035,
            (42e5, 29e5, 43e5, 30e5),
        ),
    ],
)
def test_gdal_places_the_grid(cells, epsg, bounds, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    target = Target.of(panel(), cells, "2020-02-01")
    values = target.label(np.ones((1, len(target.points))))
    result = result_dataset("v", {}, values, values)
    assert result.v_variance.rio.crs.to_epsg() == epsg
    result.to_netcdf(tmp_path / "out.nc")
    with rioxarray.open_rasterio(f"netcdf:{tmp_path / 'out.nc'}:v") as raster:
        assert raster.rio.crs.to_epsg() == epsg
        np.testing.assert_allclose(raster.rio.bounds(), bounds)
