"""Readings of several periods, calms, and stations that moved."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.producers import CASES, NAN, lines
from tests.io.test_archives import written
from xstlmm import DataError, DataWarning, open_stations

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")
equal = np.testing.assert_array_equal
HOURS = pd.date_range("2001-06-01 01:00", periods=48, freq="h")


@pytest.fixture
def read(tmp_path):
    def opened(*rows, file="a.txt", **options):
        return open_stations(written(tmp_path, {file: lines(*rows)}), **options)

    return opened


def midas(names, rows):
    """Rows of a time, a gauge, a count of hours and the values."""
    described = (f"long_name,{name},a quantity,mm" for name in names.split(","))
    cells = (",".join(map(str, (*row, 7))) for row in rows)
    head = f"ob_end_time,id,ob_hour_count,{names},src_id"
    return ["Conventions,G,BADC-CSV,1", *described, "data", head, *cells, "end data"]


def test_a_days_total_beside_its_hours(read):
    totals = [(f"2001-06-0{day} 23:59", 1, 24, 2000 + day) for day in (1, 2, 3)]
    rows = midas("glbl_irad_amt", [*((hour, 1, 1, 100) for hour in HOURS.delete(30)), *totals])
    equal(read(*rows, freq="1D").glbl_irad_amt, [[2400, 2002, 2003]])
    with (
        pytest.warns(DataWarning, match="2 values.*left out"),
        pytest.warns(DataWarning, match="mixes values of 1 h"),
    ):
        assert read(*rows).glbl_irad_amt.count() == 48


def test_half_days_and_whole_days_give_the_same_days(read):
    halves = [("01 21", 20, 12), ("02 09", 21, 8), ("02 21", 25, 14), ("03 09", 15, 9)]
    rows = [(f"2001-06-{end}:00", 1, 12, *values) for end, *values in halves]
    rows = midas("max_air_temp,min_air_temp", [*rows, ("2001-06-04 09:00", 1, 24, 29, 4)])
    ds = read(*rows, freq="1D")
    equal(ds.time, pd.date_range("2001-06-01", periods=4))
    equal([ds.max_air_temp[0], ds.min_air_temp[0]], [[21, 25, 29, NAN], [NAN, 8, 9, 4]])
    month = read(*rows, freq="MS")
    assert (month.max_air_temp.item(), month.min_air_temp.item()) == (25, 7)
    assert read(*rows, freq="MS", how="max").max_air_temp.item() == 29
    with pytest.warns(DataWarning, match="mixes values of 12 h with 1 value of 24"):
        read(*rows)
    with pytest.warns(DataWarning, match="extremes of 'max_air_temp' is incomplete"):
        equal(read(*rows[:5], *rows[6:], freq="1D", variables="max_air_temp").max_air_temp[0, :2], [NAN, 25])


def test_two_gauges_of_one_station(read):
    rows = midas("prcp_amt", [(hour, gauge, 1, gauge) for hour in HOURS[:3] for gauge in (1, 2)])
    with pytest.raises(DataError, match=r"column 'id'.*station=\['src_id', 'id'\]"):
        read(*rows)
    equal(read(*rows, station=["src_id", "id"]).prcp_amt, [[1] * 3, [2] * 3])


@pytest.mark.parametrize("step", [6, 3, 1])
def test_rain_belongs_to_the_day_on_which_it_fell(read, step):
    """Totals of six hours that are reported more often overlap."""
    times = pd.date_range("2020-03-01 06:00", "2020-03-03", freq=f"{step}h")
    six = (120 if time.day == 3 else 10 for time in times)
    rows = (
        f"{t:%Y %m %d %H} {t.day}0 10 10130 270 30 4 -9999 {rain}" for t, rain in zip(times, six, strict=True)
    )
    ds = read(*rows, file="999001-99999-2020", freq="1D")
    equal(ds["Liquid Precipitation Depth Dimension - Six Hour Duration"], [[4, 15, NAN]])
    equal(ds["Air Temperature"], [[1, 2, 3]])


@pytest.mark.parametrize(
    ("head", "row", "name"),
    [
        (["id,date,hour,rain (mm)"], "a,{s:%F},{n},1", "rain (mm)"),
        (["id,time,rain (mm)"], "a,{s:%F} {n}:00,1", "rain (mm)"),
        (["id,period_end,rain (mm)"], "a,{t},1", "rain (mm)"),
        (["id,start,end,rain (mm)"], "a,{s},{t},1", "rain (mm)"),
        (["id,start,end,rain (mm)"], "a,{s},{s:%F %H}:59,1", "rain (mm)"),
        (["TOA5,a,CR300", "TIMESTAMP,RECORD,Rain_Tot", "TS,RN,mm", ",,Tot"], "{t},{n},1", "Rain_Tot"),
        (["#YY MM DD hh mm ACCUM"], "{t:%Y %m %d %H %M} 1.0", "ACCUM"),
        (["#  7  00045  Precipitation, total, inches", "agency_cd\tsite_no\tdatetime\t7_00045"],
         "USGS\t01000001\t{t}\t1", "7_00045"),
    ],
)  # fmt: skip
def test_an_hour_that_ends_at_midnight_closes_its_day(read, head, row, name):
    starts = HOURS - pd.Timedelta("1h")
    ds = read(
        *head, *(row.format(s=s, t=t, n=s.hour + 1) for s, t in zip(starts, HOURS, strict=True)), freq="1D"
    )
    equal(ds[name], [[24, 24]])
    assert ds.time[0] == np.datetime64("2001-06-01")


def test_periods_of_two_lengths_in_a_table_and_in_netcdf(tmp_path):
    edges = pd.Timestamp("2020") + pd.to_timedelta([0, 12, 24, 48, 54, 72], "h")
    rows = pd.DataFrame({"id": "a", "from": edges[:-1], "to": edges[1:], "rain (mm)": [1, 2, 3, 4, 8]})
    ds = open_stations(rows.assign(v=rows["rain (mm)"]), freq="1D")
    equal([ds["rain (mm)"][0], ds.v[0]], [[3, 3, 12], [1.5, 3, 7]])
    with pytest.warns(DataWarning, match="mixes values"):
        open_stations(rows)
    data = {"v": ("time", rows["rain (mm)"]), "edges": (("time", "side"), rows[["from", "to"]])}
    stored = xr.Dataset(data, {"time": ("time", edges[1:], {"bounds": "edges"}), "lon": 1.0, "lat": 2.0})
    stored.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "hours since 2020-01-01"}})
    equal(open_stations(tmp_path / "a.nc", freq="1D", how="sum").v, [[3, 3, 12]])


def test_hourly_extremes(read):
    rows = [f"260,20200113,{hour},{10 * hour}" for hour in range(1, 25)]
    assert read("# STN,YYYYMMDD,HH,FX", *rows, freq="1D").FX.item() == 24
    with pytest.warns(DataWarning, match="name is that of a maximum"):
        assert read("id,date,hour,max_wind", *rows, freq="1D").max_wind.item() == 125


def winds(**columns):
    return pd.DataFrame({"id": "a", "lon": 1.0, "lat": 2.0, "time": HOURS[:4]} | columns)


@pytest.mark.parametrize(
    ("columns", "mean"),
    [
        ({"wind_dir": [0, 0, 0, 180], "wind_speed": [0, 0, 0, 3]}, 180),
        ({"wind_dir": [0, 0, 0, 180], "wind_speed": [2, 2, 2, 3]}, 0),
        ({"wind_dir": [5, 5, 7, 180], "gust_speed": [1, 1, 1, 9], "ws": [0, 0, 0, 3]}, 180),
        ({"wind_dir": [10, 10, 20, 20], "wind_speed": [0, 0, 0, 0]}, NAN),
        ({"wave_dir": [10, 10, 20, 20], "wind_speed": [0, 0, 0, 1]}, 15),
        ({"DD": [0, 0, 350, 30], "FF": [0, 0, 1, 1]}, 10),
        ({"wind_dir": [0, 0, 360, 90]}, 45),
        ({"Wind Dir (10s deg)": [0, 0, 35, 3]}, 1),
    ],
)
def test_calms_have_no_direction(tmp_path, columns, mean):
    name = next(iter(columns))
    rows = winds(**columns)
    open_stations(rows).to_netcdf(tmp_path / "a.nc")
    for source in (rows, tmp_path / "a.nc"):
        np.testing.assert_allclose(open_stations(source, freq="1D", variables=name)[name], [[mean]])
    np.testing.assert_allclose(open_stations(rows.assign(time=HOURS[0]), duplicates="mean")[name], [[mean]])


def test_a_calm_in_a_table_of_parameters_and_under_an_archives_names(read):
    rows = winds(wind_direction=[0, 0, 0, 180], wind_speed=[0, 0, 0, 2])
    stacked = rows.melt(["id", "lon", "lat", "time"], var_name="parameter")
    assert open_stations(stacked, freq="1D").wind_direction.item() == 180
    rows = [f"44;202001010{hour}00;3;{hour // 3};{180 * (hour // 3)}" for hour in range(4)]
    assert read("STATIONS_ID;MESS_DATUM;QN;FF_10;DD_10", *rows, freq="1D").DD_10.item() == 180


def test_codes_among_directions(read):
    with pytest.warns(DataWarning, match="holds 990"):
        assert open_stations(winds(wind_dir=[350, 990, 30, 10]), freq="1D").wind_dir.item() == 10
    rows = [f"260,20200113,{hour},{180 * (hour > 20)}" for hour in range(1, 25)]
    assert read("# STN,YYYYMMDD,HH,DD", *rows, freq="1D").DD.item() == 180


HISTORY = lines(
    "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname",
    " 44; 420.00; 48.1000; 11.1000;19500101;20201231;Dorf",
    " 44; 760.00; 48.2000; 11.2500;20210101;        ;Dorf",
)


def test_an_archives_codes_for_an_unknown_height_and_minute(read):
    text = CASES["ghcn stations"].files["GME00000001.csv"].replace("112.0", "-999.9")
    equal(read(text.strip()).ELEVATION, [NAN])
    rows = ["YYYY MM DD hh mm DIR SPD GMN", "2003 04 01 00 40 120 5.1 99", "2003 04 01 00 50 125 5.3 12"]
    equal(read(*rows).GMN, [[NAN, 12]])


def test_an_archives_history_outranks_its_list(tmp_path):
    product, listed = written(tmp_path, CASES["dwd"].files)
    (history,) = written(tmp_path, {"Metadaten_Geographie_00044.txt": HISTORY})
    for ds in (open_stations(tmp_path), open_stations([product, history], sites=listed)):
        assert [ds[name].item() for name in ("lon", "elevation", "state")] == [11.1, 420, "Niedersachsen"]
    own = pd.DataFrame({"station": ["44"], "lon": 9.0, "lat": 50.0})
    assert open_stations([product, history], sites=own).lon.item() == 9


@pytest.mark.parametrize(
    "dates",
    [{"start_date": ["2005-01-01", "1990-01-01"]}, {"from": [2005, 1990]}, {"end": ["", "2004-12-31"]}],
)
def test_readings_get_the_place_of_their_time(dates):
    sites = pd.DataFrame({"id": "a", "lon": [9.0, 8.0], "lat": 50.0, "elevation": [700, 400]} | dates)
    rows = pd.DataFrame({"id": "a", "time": pd.to_datetime(["2001", "2002", "2010"]), "v": [1, 2, 3]})
    for part, place in ((rows[:2], (8, 400)), (rows[2:], (9, 700))):
        ds = open_stations(part, sites=sites)
        assert (ds.lon.item(), ds.elevation.item()) == place
    with pytest.warns(DataWarning, match="moved"):
        assert open_stations(rows, sites=sites).elevation.item() == 400
    with pytest.warns(DataWarning, match="'elevation' changes"):
        assert open_stations(rows, sites=sites.assign(lon=8.0)).elevation.item() == 400


def test_the_height_goes_with_the_position(tmp_path):
    for file, times, lon, height in (("a.nc", HOURS[:1], 8.0, 400.0), ("b.nc", HOURS[1:5], 9.0, 700.0)):
        rows = pd.DataFrame(
            {"id": "a", "time": times, "lon": lon, "lat": 50.0, "elevation": height, "v": times.hour}
        )
        open_stations(rows).to_netcdf(tmp_path / file)
    with pytest.warns(DataWarning, match="moved"):
        ds = open_stations(tmp_path)
    assert (ds.lon.item(), ds.elevation.item()) == (9, 700)
    lon, height = np.repeat([[8.0, 9, 9.1], [400, 700, 700]], [4, 3, 3], axis=1)
    with pytest.warns(DataWarning, match="moved|changes"):
        ds = open_stations(
            pd.DataFrame(
                {"id": "a", "time": HOURS[:10], "lon": lon, "lat": 50.0, "elevation": height, "v": range(10)}
            )
        )
    assert (ds.lon.item(), ds.elevation.item()) == (8, 400)
