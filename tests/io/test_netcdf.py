"""Every CF layout of the same readings gives the same Dataset."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.io.test_tables import DAYS, SITES, VALUES, check
from xstlmm.io.opening import open_target

STATION, STEP = np.nonzero(np.isfinite(VALUES))
CLOCK = {"units": "days since 2020-01-11", "standard_name": "time"}


def stations(**variables):
    places = {
        "id": ("site", SITES.station.to_numpy("S"), {"cf_role": "timeseries_id"}),
        "longitude": ("site", SITES.lon.to_numpy(), {"units": "degrees_east"}),
        "latitude": ("site", SITES.lat.to_numpy(), {"units": "degrees_north"}),
    }
    return xr.Dataset(places | variables, attrs={"featureType": "timeSeries"})


def incomplete():
    times, values = np.full((2, 3, 4), np.nan)
    for row, seen in enumerate(np.isfinite(VALUES)):
        times[row, : seen.sum()], values[row, : seen.sum()] = np.flatnonzero(seen), VALUES[row, seen]
    return stations(time=(("site", "obs"), times, CLOCK), tmax=(("site", "obs"), values))


def indexed():
    order = np.argsort(STEP, kind="stable")
    index = ("obs", STATION[order], {"instance_dimension": "site"})
    return stations(index=index, time=("obs", STEP[order], CLOCK), tmax=("obs", VALUES[STATION, STEP][order]))


ORTHOGONAL = stations(time=("time", np.arange(4), CLOCK), tmax=(("time", "site"), VALUES.T))
SAMPLES = {"time": ("obs", STEP, CLOCK), "tmax": ("obs", VALUES[STATION, STEP])}
LAYOUTS = {
    "orthogonal": ORTHOGONAL,
    "unsorted": ORTHOGONAL.isel(time=[2, 0, 3, 1]),
    "incomplete": incomplete(),
    "contiguous": stations(count=("site", np.bincount(STATION), {"sample_dimension": "obs"}), **SAMPLES),
    "indexed": indexed(),
    "flat": stations().isel(site=xr.DataArray(STATION, dims="obs")).assign(SAMPLES),
}


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, kind, tmp_path):
    LAYOUTS[layout].to_netcdf(tmp_path / "in.nc", format=kind)
    ds = xstlmm.open_stations(tmp_path / "in.nc")
    check(ds)
    assert ds.featureType == "timeSeries"
    ds.to_netcdf(tmp_path / "out.nc")
    check(xstlmm.open_stations(tmp_path / "out.nc"))


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (
            np.nan_to_num((VALUES - 100) * 8, nan=-32000).astype("i2"),
            {"scale_factor": 0.125, "add_offset": 100.0, "_FillValue": np.int16(-32000)},
        ),
        (np.nan_to_num(VALUES, nan=-99.0), {"missing_value": -99.0}),
        (np.nan_to_num(VALUES, nan=netCDF4.default_fillvals["f4"]).astype("f4"), {}),
        (np.nan_to_num(VALUES * 8, nan=netCDF4.default_fillvals["i2"]).astype("i2"), {"scale_factor": 0.125}),
    ],
)
def test_packing_and_fills(values, attrs, tmp_path):
    ORTHOGONAL.drop_vars("tmax").to_netcdf(tmp_path / "in.nc")
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as root:
        variable = root.createVariable(
            "tmax", values.dtype, ("site", "time"), fill_value=attrs.get("_FillValue")
        )
        variable[:] = values
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    check(xstlmm.open_stations(tmp_path / "in.nc"))


@pytest.mark.parametrize(
    "parts",
    [
        [ORTHOGONAL.isel(time=[0, 1]), ORTHOGONAL.isel(time=[2, 3], site=[2, 1, 0])],
        [ORTHOGONAL.isel(site=[0]), ORTHOGONAL.isel(site=[1, 2])],
        [ORTHOGONAL.isel(site=index) for index in range(3)],
    ],
    ids=["by time", "by stations", "one station a file"],
)
def test_several_files(parts, tmp_path):
    for index, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"part{index}.nc")
    check(xstlmm.open_stations(tmp_path / "part*.nc"))
    check(xstlmm.open_stations(sorted(tmp_path.iterdir())))


def test_overlapping_files_and_bins(tmp_path):
    ORTHOGONAL.to_netcdf(tmp_path / "a.nc")
    ORTHOGONAL.isel(time=[3]).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xstlmm.DataError, match="duplicates="):
        xstlmm.open_stations(tmp_path / "*.nc")
    check(xstlmm.open_stations(tmp_path / "*.nc", duplicates="mean"))
    np.testing.assert_allclose(
        xstlmm.open_stations(tmp_path / "a.nc", freq="MS").tmax[:, 0], np.nanmean(VALUES, 1)
    )


def test_a_model_calendar_is_kept(tmp_path):
    ORTHOGONAL.assign(time=ORTHOGONAL.time.assign_attrs(calendar="360_day")).to_netcdf(tmp_path / "in.nc")
    assert xstlmm.open_stations(tmp_path / "in.nc").time.dt.calendar == "360_day"


def test_grids_keep_their_dimensions(tmp_path):
    field = xr.Dataset(
        {"sst": (("time", "lat", "lon"), np.arange(24.0).reshape(4, 2, 3))},
        {"time": DAYS.as_unit("us"), "lat": [1.0, 2], "lon": [5.0, 6, 7]},
    )
    field.isel(time=[0, 1]).to_netcdf(tmp_path / "a.nc")
    field.isel(time=[2, 3]).to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_equal(xstlmm.open_stations(tmp_path / "?.nc").sst, field.sst)
    field.isel(time=0, drop=True).to_netcdf(tmp_path / "still.nc")
    xr.testing.assert_equal(open_target(tmp_path / "still.nc").sst, field.sst.isel(time=0, drop=True))
    stations(height=("site", [1.0, 2, 3])).to_netcdf(tmp_path / "places.nc")
    assert open_target(tmp_path / "places.nc").height.values.tolist() == [1, 2, 3]
