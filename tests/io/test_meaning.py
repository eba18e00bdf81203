"""The readers keep what values mean: amounts, directions, units, codes and local days."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstlmm import DataWarning, LayoutError, ModelError, open_stations

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")
VALUES = np.random.default_rng(0).gamma(2.0, size=(3, 48)).round(1)
DAYS = VALUES.reshape(3, 2, 24)


def hourly(name="v", values=VALUES, start="2021-03-01", lon=(10.0, 10.5, 11.0)):
    return xr.Dataset(
        {name: (("station", "time"), values)},
        {
            "station": ["a", "b", "c"],
            "time": pd.date_range(start, periods=values.shape[1], freq="h"),
            "lon": ("station", list(lon)),
            "lat": ("station", [45.0, 45.5, 46.0]),
        },
    )


def table(*arguments, **options):
    return hourly(*arguments, **options).to_dataframe().reset_index()


@pytest.fixture
def stored(tmp_path):
    def stored(ds, **options):
        ds.to_netcdf(tmp_path / "a.nc")
        return open_stations(tmp_path / "a.nc", **options)

    return stored


@pytest.mark.parametrize(
    ("name", "attrs", "reduce"),
    [
        ("v", {"cell_methods": "area: mean time: sum"}, np.sum),
        ("v", {"cell_methods": "time: maximum (interval: 1 min)"}, np.max),
        ("v", {"standard_name": "thickness_of_rainfall_amount"}, np.sum),
        ("v", {"standard_name": "surface_snow_amount"}, np.mean),
        ("Rain_total", {"units": "mm"}, np.sum),
        ("rain", {"units": "mm h-1"}, np.mean),
        ("precipitable_water", {"units": "mm"}, np.mean),
    ],
)
def test_metadata_decide_what_a_bin_holds(stored, name, attrs, reduce):
    ds = hourly(name)
    ds[name].attrs = attrs
    np.testing.assert_allclose(stored(ds, freq="1D")[name], reduce(DAYS, axis=2))


def test_a_single_parameter_tells_what_its_values_are():
    rows = table("value").assign(parameter="precipitation", unit="mm")
    np.testing.assert_allclose(open_stations(rows, freq="1D").value, DAYS.sum(axis=2))


def test_how_overrides_for_all_or_by_variable():
    both = table().assign(w=VALUES.ravel())
    ds = open_stations(both, freq="1D", how={"w": "min"})
    np.testing.assert_allclose([ds.v, ds.w], [DAYS.mean(axis=2), DAYS.min(axis=2)])
    twice = pd.concat([both, both[:5]])
    np.testing.assert_allclose(open_stations(twice, freq="1D", how="sum", duplicates="first").v, DAYS.sum(2))
    with pytest.warns(DataWarning, match="'prcp' was summed"):
        np.testing.assert_allclose(open_stations(table("prcp"), freq="1D").prcp, DAYS.sum(axis=2))
    for options in ({"how": "sum"}, {"how": "total", "freq": "1D"}):
        with pytest.raises(ModelError, match="how="):
            open_stations(both, **options)
    with pytest.raises(LayoutError, match="'u'"):
        open_stations(both, freq="1D", how={"u": "sum"})


def test_a_sum_that_lacks_readings_is_missing_unless_asked_for():
    gappy = table("rain (mm)").drop(index=[3, 4])
    with pytest.warns(DataWarning, match="22 of 24"):
        assert open_stations(gappy, freq="1D")["rain (mm)"].isnull().values.ravel().tolist() == [1] + [0] * 5
    with pytest.warns(DataWarning, match="too low"):
        kept = open_stations(gappy, freq="1D", how="sum")["rain (mm)"]
    assert kept[0, 0] == pytest.approx(DAYS[0, 0].sum() - VALUES[0, 3:5].sum())


def test_amounts_stamped_at_their_end_are_binned_by_their_bounds(stored):
    ds = hourly(start="2021-03-01 01:00")
    ds["edges"] = ("time", "side"), np.stack([ds.time - np.timedelta64(1, "h"), ds.time], axis=1)
    ds.time.attrs["bounds"] = "edges"
    ds.time.encoding["units"] = "hours since 2021-01-01"
    np.testing.assert_allclose(stored(ds, freq="1D", how="sum").v, DAYS.sum(axis=2))


def test_directions_are_averaged_round_the_circle():
    winds = table("wind_dir", np.tile([350.0, 20.0], (3, 24)))
    np.testing.assert_allclose(open_stations(winds, freq="1D").wind_dir, 5)
    repeated = pd.concat([winds, winds.assign(wind_dir=10.0)])
    np.testing.assert_allclose(open_stations(repeated, duplicates="mean").wind_dir[0, :2], [0, 15])


def test_units_of_one_kind_are_converted_and_others_kept_apart():
    rows = table("value")
    odd = rows.station == "c"
    warm = rows.assign(
        value=np.where(odd, rows.value * 1.8 + 32, rows.value), unit=np.where(odd, "°F", "degC")
    )
    ds = open_stations(warm)
    np.testing.assert_allclose(ds.value, VALUES, atol=1e-12)
    assert ds.value.units == "degC"
    gas = rows.assign(parameter="no2", unit=np.where(odd, "ppb", "µg/m³"))
    with pytest.warns(DataWarning, match="kept apart"):
        ds = open_stations(pd.concat([gas, warm.assign(parameter="t")]))
    assert ds.no2_ppb.count("time").values.tolist() == [0, 0, 48]
    assert ds.no2_ug_m3.count("time").values.tolist() == [48, 48, 0]
    np.testing.assert_allclose(ds.t, VALUES, atol=1e-12)


def test_a_wide_table_with_a_unit_for_each_station(tmp_path):
    (tmp_path / "a.csv").write_text("date,a,b,c\n,mm,mm,cm\n2021-01-01,1,2,3\n2021-01-02,4,5,6\n")
    np.testing.assert_allclose(open_stations(tmp_path / "a.csv").value, [[1, 4], [2, 5], [30, 60]])


def test_codes_far_below_the_values_are_removed_unless_kept():
    rows = table()
    rows.loc[[0, 1, 2], "v"] = -9999, -9999, -9998
    with pytest.warns(DataWarning, match=r"-9999 and -9998 \(3 times\)"):
        assert open_stations(rows).v.min() > 0
    with pytest.warns(DataWarning):
        assert open_stations(rows.drop(index=2), missing=[]).v.min() == -9999


def test_a_code_spares_a_real_coordinate_but_not_an_impossible_one(stored):
    ds = hourly(lon=(-99.0, -98.0, -99.0)).assign_coords(elevation=("station", [-99.0, 999.0, 1005.0]))
    ds.lat[2] = -99
    for opened in (stored(ds, missing=[-99, 999]), open_stations(ds.to_dataframe(), missing=[-99, 999])):
        np.testing.assert_array_equal(opened.lon[:2], [-99, -98])
        np.testing.assert_array_equal(opened.lat, [45, 45.5, np.nan])
        np.testing.assert_array_equal(opened.elevation, [np.nan, 999, 1005])


def test_each_file_keeps_its_own_decimal_mark(tmp_path):
    (tmp_path / "a.csv").write_text("id;lon;lat;date;v\na;10,5;45,5;2021-01-01;1,234\n")
    (tmp_path / "b.csv").write_text(
        "id,lon,lat,date,v\nb,11.5,46.5,2021-01-01,2.5\nb,11.5,46.5,2021-01-02,1.234\n"
    )
    np.testing.assert_array_equal(open_stations(tmp_path / "*.csv").v, [[1.234, np.nan], [2.5, 1.234]])


def test_daily_bins_follow_the_local_clock(stored):
    rows = table(values=VALUES[:, :47], start="2021-03-26 23:00")
    rows["time"] = rows.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Rome")
    ds = open_stations(rows, freq="1D", how="sum")
    np.testing.assert_array_equal(ds.time, pd.date_range("2021-03-27", periods=2))
    np.testing.assert_allclose(ds.v, np.add.reduceat(VALUES[:, :47], [0, 24], axis=1))
    assert open_stations(rows).time[0] == np.datetime64("2021-03-26T23")
    counted = hourly().assign_coords(
        time=("time", np.arange(48), {"units": "hours since 2021-03-01 00:00 +09:00"})
    )
    np.testing.assert_allclose(stored(counted, freq="1D").v, DAYS.mean(axis=2))


@pytest.mark.parametrize(("zone", "lon", "hours"), [("CST", -90, -6), ("CST", 115, 8), ("IST", 78, 5.5)])
def test_the_place_settles_a_zone_of_several_meanings(zone, lon, hours):
    rows = table(lon=lon + np.arange(3.0))
    rows["time"] = rows.time.dt.strftime(f"%Y-%m-%d %H:%M {zone}")
    assert open_stations(rows).time[0] == pd.Timestamp("2021-03-01") - pd.Timedelta(hours=hours)
    with pytest.warns(DataWarning, match=f"{zone} may be"):
        open_stations(rows.drop(columns=["lon", "lat"]))


def test_early_stamps_are_noticed_and_join_the_bin_that_they_stand_for():
    rows = table()
    rows.loc[rows.station == "b", "time"] -= pd.Timedelta("2min")
    with pytest.warns(DataWarning, match="96 times of about 48.*freq='1h'"):
        open_stations(rows)
    np.testing.assert_array_equal(open_stations(rows, freq="1h").v, VALUES)
    late = table().assign(time=lambda rows: rows.time + pd.Timedelta("59min"))
    np.testing.assert_array_equal(open_stations(late, freq="1h").time, hourly().time)


def test_units_of_positions_survive_reading(stored):
    ds = hourly()
    turned = {name: ("station", np.radians(ds[name].values), {"units": "rad"}) for name in ("lon", "lat")}
    np.testing.assert_allclose(stored(ds.assign_coords(turned)).lat, ds.lat)
    rows = table()
    in_radians = rows.assign(**{f"{name} (radians)": np.radians(rows.pop(name)) for name in ("lon", "lat")})
    np.testing.assert_allclose(open_stations(in_radians).lon, ds.lon)
    assert open_stations(table().rename(columns={"lon": "x (100 m)", "lat": "y (100 m)"})).x.units == "100 m"
    with pytest.raises(LayoutError, match="in ft but"):
        open_stations(table().rename(columns={"lon": "x (ft)", "lat": "y (m)"}))


def test_a_property_that_changed_keeps_its_usual_value():
    rows = table().assign(elevation=np.repeat([100.0, 200, 300], 48))
    rows.loc[:5, "elevation"] = 90
    with pytest.warns(DataWarning, match="'elevation' changes at 1 station"):
        assert open_stations(rows).elevation.values.tolist() == [100, 200, 300]


@pytest.mark.parametrize(
    "attrs",
    [
        {"_Unsigned": "true", "missing_value": np.int8(-1)},
        {"valid_range": np.array([0, 254], "i2"), "missing_value": np.int16(255)},
    ],
)
def test_unsigned_bytes(tmp_path, attrs):
    hourly(values=VALUES[:, :1]).drop_vars("v").to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        variable = file.createVariable("v", "i1", ("station", "time"))
        variable[:] = np.array([[1], [200], [255]], "u1").view("i1")
        for name, value in attrs.items():
            variable.setncattr(name, value)
    np.testing.assert_array_equal(open_stations(tmp_path / "a.nc").v[:, 0], [1, 200, np.nan])
