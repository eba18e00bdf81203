"""What the columns and cells of a table of no known archive are taken for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.producers import NAN, lines
from xstlmm import DataError, DataWarning, FileError, LayoutError, open_stations

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")
equal = np.testing.assert_array_equal


@pytest.fixture
def read(tmp_path):
    def opened(*rows, file="meadow.csv", **options):
        (tmp_path / file).write_text(lines(*rows), encoding="utf-8")
        return open_stations(tmp_path / file, **options)

    return opened


def daily(*cells, first=1):
    return [f"2020-01-{day:02},{cell}" for day, cell in enumerate(cells, first)]


def clock(ds, form="%H:%M"):
    return ds.time.dt.strftime(form).values.tolist()


# One station, or one variable


@pytest.mark.parametrize(
    ("head", "names"),
    [
        (["date,a,b", ",degC,%"], ["a", "b"]),
        (["date,Inner (°C),Outer (hPa)"], ["Inner (°C)", "Outer (hPa)"]),
        (["date,tmax,tmin"], ["tmax", "tmin"]),
        (["date,a_degC,b_hPa"], ["a_degC", "b_hPa"]),
        (["date,a [NTU],b [µS/cm]"], ["a [NTU]", "b [µS/cm]"]),
        (["date,Température,Humidité"], ["Température", "Humidité"]),
        (["date,T,RH"], ["T", "RH"]),
        (["date,PM10,PM2.5"], ["PM10", "PM2.5"]),
        (["date,AirTemp_Avg,Rain_Tot"], ["AirTemp_Avg", "Rain_Tot"]),
        (["date,value,flag"], ["value", "flag"]),
    ],
)
def test_quantities_are_the_variables_of_one_station(read, head, names):
    ds = read(*head, *daily("1.5,60", "2.5,70"))
    assert (ds.station.values.tolist(), list(ds.data_vars)) == (["meadow"], names)
    equal(ds[names[0]], [[1.5, 2.5]])


@pytest.mark.parametrize(
    "head",
    [
        ["date,Tempe,Windsor"],
        ["date,temp_1,temp_2"],
        ["date,rain_north,rain_south"],
        ["date,T,P"],
        ["date,a,b", ",degC,°C"],
        ["# Site: a forest", "date,plot1,plot2"],
        ["# a: Lat 47.1 Lon 8.5", "# b: Lat 47.2 Lon 8.6", "date,a,b"],
    ],
)
def test_stations_stay_stations(read, head):
    equal(read(*head, *daily("1.5,60", "2.5,70")).value, [[1.5, 2.5], [60, 70]])


def test_loggers_in_a_folder_and_their_list(tmp_path):
    for file, name, day in (("a.dat", "Meadow", 1), ("b.dat", "Meadow", 2), ("c.dat", "Wood", 1)):
        head = [
            f'"TOA5","{name}","CR1000","1","Std","CPU:m","1","t"',
            "TIMESTAMP,RECORD,AirT,RH",
            "TS,RN,degC,%",
        ]
        rows = [f"2024-04-0{day} 0{hour}:00:00,{hour},1{hour}.5,6{hour}" for hour in (1, 2)]
        (tmp_path / file).write_text(lines(*head, ",,Avg,Avg", *rows))
    sites = pd.DataFrame({"station": ["Wood", "Meadow"], "lon": [8.0, 9.0], "lat": [46.0, 47.0]})
    ds = open_stations(tmp_path, sites=sites)
    assert (ds.AirT.count("time").values.tolist(), ds.lon.values.tolist(), ds.RH.units) == (
        [4, 2],
        [9, 8],
        "%",
    )


def test_months_in_columns_and_a_row_of_one_station(read):
    months = ",".join(pd.date_range("2020", periods=12, freq="MS").strftime("%b"))
    ds = read(f"Year,{months}", "2020," + ",".join(map(str, range(12))), name="rain")
    equal(ds.rain, [range(12)])
    ds = read("station,a,a", "variable,t,rh", *daily("1,60", "2,70"))
    assert (ds.station.values.tolist(), list(ds.data_vars)) == (["a"], ["t", "rh"])


# Lines above the table

SMHI = [
    "Stationsnamn;Stationsnummer;Stationsnät;Mäthöjd (meter över marken)",
    "Enby;99001;SMHIs stationsnät;2.0",
    "",
    "Parameternamn;Beskrivning;Enhet",
    "Lufttemperatur;momentanvärde, 1 gång/tim;celsius",
    "",
    "Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter över havet);Latitud (decimalgrader);Longitud (decimalgrader)",
    "1950-01-01 00:00:00;1999-12-31 23:59:59;36.0;59.25;15.5",
    "2000-01-01 00:00:00;2024-12-31 23:59:59;80.0;59.3;15.6",
    "",
]
NOTES = [";;Kvalitetskontrollerade historiska data", ";;Tidsperiod (fr.o.m.) = 1950-01-01 00:00:00 (UTC)"]


@pytest.mark.parametrize("count", [2, 28])
@pytest.mark.parametrize(
    ("names", "row", "first"),
    [
        ("Datum;Tid (UTC)", "1960-01-{0:02};07:00:00", "1960-01-01T07"),
        ("Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn",
         "1960-01-{0:02} 06:00:01;1960-01-{1:02} 06:00:00;1960-01-{0:02}", "1960-01-01"),
    ],
)  # fmt: skip
def test_small_tables_above_the_readings(read, names, row, first, count):
    rows = [f"{row.format(n + 1, n + 2)};{n}.5;G{[*NOTES, ''][min(n, 2)]}" for n in range(count)]
    ds = read(*SMHI, f"{names};Lufttemperatur;Kvalitet;;Tidsutsnitt:", *rows).isel(station=0)
    assert [ds[name].item() for name in ("station", "name", "lon", "lat", "elevation")] == [
        "99001",
        "Enby",
        15.5,
        59.25,
        36,
    ]
    assert (ds.time[0], ds.Lufttemperatur.units) == (np.datetime64(first), "celsius")
    equal(ds.Lufttemperatur, np.arange(count) + 0.5)


def test_labelled_comments_above_the_readings(tmp_path):
    for number in (1, 2):
        head = [
            "# Title:                 GRDC STATION DATA FILE",
            "# Field delimiter:       ;",
            f"# GRDC-No.:              990000{number}",
            "# Station:               A BRIDGE, NORTH",
            f"# Latitude (DD):       5{number}.25",
            "# Longitude (DD):      -6.5",
            "# Altitude (m ASL):        -999.00",
            "# Next downstream station:      9900003",
            "# Unit of measure:                  m³/s",
            "#************",
            "# DATA",
            "YYYY-MM-DD;hh:mm; Value",
        ]
        rows = [f"1990-01-0{day};--:--;   {value}.000" for day, value in ((1, 120 * number), (2, -999))]
        (tmp_path / f"{number}_Q_Day.Cmd.txt").write_text(lines(*head, *rows), encoding="latin-1")
    ds = open_stations(tmp_path, missing=-999)
    equal(ds.Value, [[120, NAN], [240, NAN]])
    assert (ds.station.values.tolist(), ds.lat.values.tolist()) == (["9900001", "9900002"], [51.25, 52.25])
    assert (ds.Value.units, ds["name"][0]) == ("m³/s", "A BRIDGE, NORTH")


HISTORIC = [
    "Anytown",
    "Location: 355100E 123200N, Lat 51.006 Lon -2.641, 20 metres amsl",
    "Estimated data is marked with a * after the value.",
    "Missing data (more than 2 days missing in month) is marked by  ---.",
    "Sunshine data taken from an automatic sensor marked with a #, otherwise from a recorder.",
    "   yyyy  mm   tmax    tmin      af    rain     sun",
    "              degC    degC    days      mm   hours",
    "   1964   9   18.0     8.8       0    37.4     ---",
]


def test_prose_above_the_readings_and_remarks_beside_them(read):
    rows = [
        "   1964  10   12.5*    4.2       5    77.8    90.5#",
        "   1964  11    9.0     4.7       3    45.5    61.0  Provisional",
    ]
    with pytest.warns(DataWarning, match=r"'12\.5\*'.*2 numbers with such a sign"):
        ds = read(*HISTORIC, *rows).isel(station=0)
    assert [ds[name].item() for name in ("lon", "lat", "elevation")] == [-2.641, 51.006, 20]
    assert (ds.tmax.units, ds.rain.units, clock(ds, "%Y-%m")[0]) == ("degC", "mm", "1964-09")
    equal([ds.tmax, ds.sun], [[18, 12.5, 9], [NAN, 90.5, 61]])
    equal(ds.remark, ["", "", "Provisional"])
    equal(read(*HISTORIC, *rows, missing=["*", "#"]).tmax, [[18, NAN, 9]])
    with pytest.warns(DataWarning, match="notes below the data"):
        assert read(*HISTORIC, rows[1] + " and checked later", "Site closed").sizes["time"] == 2
    equal(read(*HISTORIC, rows[0][:47], missing="*").rain, [[37.4, 77.8]])
    with pytest.raises(FileError, match="too few cells"):
        read(*HISTORIC, rows[0].replace("4.2", "   "))
    with pytest.raises((DataError, FileError), match=r"cells|beyond"):
        read("station date v", "a 2020-01-01 1", "New York 2020-01-01 2")


@pytest.mark.parametrize(
    ("head", "place"),
    [
        (["latitude,longitude,elevation,timezone", "52.5,13.25,38,GMT", ""], (13.25, 52.5, 38)),
        (["Latitude;47,5", "Longitude;8,25", "Altitude;400"], (8.25, 47.5, 400)),
        (["# lat = 33°30' S, lon = 70°45' W", "# Elevation: 1000 ft"], (-70.75, -33.5, 304.8)),
        (
            ["# Latitude (deg N): 40.5", "# Longitude (deg W): 105.5", "# Elev (m): 1500"],
            (-105.5, 40.5, 1500),
        ),
    ],
)
def test_spellings_of_a_place(read, head, place):
    ds = read(*head, "time,x1", *daily(1, 2, 3))
    assert (ds.lon.item(), ds.lat.item(), ds.elevation.item()) == pytest.approx(place)


# Times


@pytest.mark.parametrize(
    ("name", "stamp"), [("AAAAMMJJHH", "202501010{}"), ("AAAAMM", "20250{}"), ("when", "2025010{}")]
)
def test_a_date_in_digits_outranks_a_temperature(read, name, stamp):
    ds = read(
        f"NUM_POSTE;{name};T", *(f"2000100{s};{stamp.format(n)};{n}.{s}" for s in (1, 2) for n in (1, 2, 3))
    )
    assert clock(ds, "%Y") == ["2025"] * 3
    equal(ds["T"][0], [1.1, 2.1, 3.1])


def test_a_column_t_is_the_time_only_if_it_looks_like_one(read):
    assert read("id,t,v", "a,0.5,1", "a,2,2", "b,1,3", "b,7,1").sizes["time"] == 4
    with pytest.warns(DataWarning, match="'T' was taken as the time"):
        read("id,when,T", "a,x1,4.5", "a,x2,3.1", "b,x1,5.2", "b,x2,6.6")
    with pytest.raises(LayoutError, match="No time"):
        read("id,when,T (°C)", "a,x1,4.5", "a,x2,3.1")


def test_minutes_are_known_by_their_place(read):
    assert clock(read("id,YYYY,MM,DD,hh,mm,ss,v", "a,2020,1,2,3,40,30,1"), "%m %H:%M:%S") == ["01 03:40:30"]
    assert clock(read("id,date,hour,min,v", "a,2020-01-02,3,40,1")) == ["03:40"]
    assert clock(read("id,date,hour,min,max", "a,2020-01-02,3,4,9")) == ["03:00"]
    assert clock(read("id,date,hour,mm", "a,2020-01-02,3,4")) == ["03:00"]


@pytest.mark.parametrize("zone", ["HDT", "-9", "America/Anchorage", "UTC-09:00"])
def test_spellings_of_zones(read, zone):
    assert clock(read("id,time,tz,v", "a,2020-01-01 12:00,AKST,1", f"b,2020-01-01 12:00,{zone},2")) == [
        "21:00"
    ]


@pytest.mark.parametrize("zone", ["XYZT", ""])
def test_an_unknown_zone_spoils_only_its_own_rows(read, zone):
    with pytest.warns(DataWarning, match="line 3.*no known time zone"):
        ds = read("id,time,tz,v", "a,2020-01-01 12:00,AKST,1", f"b,2020-01-01 12:00,{zone},2")
    assert clock(ds.sel(station="a").dropna("time")) == ["21:00"]
    with pytest.raises(DataError, match="time zone is not known"):
        read("id,time,v", "a,2020-01-01 12:00 AKST,1", "b,2020-01-01 12:00 XYZT,2")


def test_a_region_has_its_summer_time(read):
    ds = read(
        "id,time,timezone,v", *(f"a,2020-10-25 0{h}:00,Europe/Rome,{n}" for n, h in enumerate((1, 2, 2, 3)))
    )
    assert (clock(ds), ds.timezone.item()) == (["23:00", "00:00", "01:00", "02:00"], "Europe/Rome")
    with pytest.warns(DataWarning, match="skipped 2020-03-29 02:00"):
        read("id,time,timezone,v", "a,2020-03-29 01:00,Europe/Rome,1", "a,2020-03-29 02:00,Europe/Rome,2")


# Values


def test_a_measurement_that_stands_still_keeps_its_times():
    rows = pd.DataFrame(
        {"id": np.repeat(["a", "b"], 7), "date": np.tile(pd.date_range("2020", periods=7), 2)}
    )
    both = np.repeat([0.0, 30], 7)
    rows = rows.assign(
        prcp=0.0, RR1=0, snow_depth=both, coast=both, annual_rain=both, elevation=0.0, qc=0, x7=4.0
    )
    assert list(open_stations(rows).data_vars) == ["prcp", "RR1", "snow_depth"]
    assert list(open_stations(rows, variables=["prcp", "coast", "x7"]).data_vars) == ["prcp", "x7"]


@pytest.mark.parametrize(
    ("flag", "good", "bad", "value"),
    [
        ("Validity", 1, -1, 3),
        ("is_valid", "true", "false", 3),
        ("valid", 1, 0, 3),
        ("v_qc", "ok", "FAILED", 3),
        ("Quality code", 1, 9, -5003),
        ("Q_v", "A", "M", 9999),
    ],
)
@pytest.mark.parametrize("stored", [False, True])
def test_values_that_a_flag_rejects(read, tmp_path, flag, good, bad, value, stored):
    rows = f"id,date,v,{flag}", *(f"a,{row}" for row in daily(f"1.5,{good}", f"{value},{bad}", f"2.5,{good}"))
    if stored:
        times = pd.date_range("2020", periods=3)
        data = {"v": [[1.5, value, 2.5]], flag: [[good, bad, good]]}
        coords = {"time": times, "lon": ("station", [1.0]), "lat": ("station", [2.0])}
        xr.Dataset({n: (("station", "time"), v) for n, v in data.items()}, coords).to_netcdf(
            tmp_path / "a.nc"
        )
    for options in ({}, {"variables": "v"}):
        with pytest.warns(DataWarning, match=f"'v' that '{flag}' marks"):
            ds = open_stations(tmp_path / "a.nc", **options) if stored else read(*rows, **options)
        equal(ds.v, [[1.5, NAN, 2.5]])


def test_flags_reject_no_more_than_they_say(read, tmp_path):
    rows = [f"a,{row}" for row in daily("1,ok,5,ok", "2,bad,6,ok", "3,ok,90,estimated")]
    with pytest.warns(DataWarning, match="1 value of 'v'"):
        ds = read("id,date,v,flag,w,flag", *rows)
    equal([ds.v[0], ds.w[0]], [[1, NAN, 3], [5, 6, 90]])
    equal(read("id,date,v,flag,w,flag", *rows, variables="w").w, [[5, 6, 90]])
    equal(read("id,date,v,flag,w,flag", *rows, missing=[]).v, [[1, 2, 3]])
    equal(read("id,date,v,validity", *(f"a,{row}" for row in daily("1,0", "2,0"))).v, [[1, 2]])
    meanings = {"flag_values": [1, 3, 4], "flag_meanings": "pass suspect fail"}
    ds = ds[["w"]].assign(test=(ds.w.dims, [[3, 4, 1]], meanings))
    ds.w.attrs["ancillary_variables"] = "test"
    ds.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(DataWarning, match="'fail'"):
        equal(open_stations(tmp_path / "a.nc").w, [[5, NAN, 90]])


def test_flags_beside_the_stations_of_a_wide_table(read):
    with pytest.warns(DataWarning, match="'a' that 'a_flag' marks"):
        ds = read("date,a,a_flag,b,b_qc", *daily("1,ok,2,0", "7,bad,3,1"))
    equal(ds.value, [[1, NAN], [2, 3]])
    equal(ds.value_flag, [["ok", "bad"], ["0", "1"]])
    assert read("date,007,012", "name,Oslo,Rome", *daily("1,2", "3,4")).station.values.tolist() == [
        "007",
        "012",
    ]


def test_a_unit_in_every_cell(read):
    ds = read("id,date,v,mast", *(f"a,{row}" for row in daily("1.5 °C,2m", "NA,10m", "-2 °C,2m")))
    equal(ds.v, [[1.5, NAN, -2]])
    assert (ds.v.units, ds.mast.values.tolist()) == ("°C", [["2m", "10m", "2m"]])


def test_a_family_of_codes_without_a_flag(read):
    with pytest.warns(DataWarning, match="-5009 and -5003"):
        ds = read("id,date,v", *(f"a,{row}" for row in daily(*[1, 2, -5003, 3, -5009] * 2)))
    assert ds.v.count() == 6
    with pytest.warns(DataWarning, match="'elevation' holds -999.9"):
        equal(read("id,date,elevation,v", "a,2020-01-01,-999.9,1", "b,2020-01-01,5,2").elevation, [NAN, 5])


LIMITED = {
    "long": (["id,date,no3", "a,2020-01-01,<0.8", "a,2020-01-02,0.5", "a,2020-01-03,< 1"], {}),
    "commas": (["id;date;no3", "a;2020-01-01;≤0,8", "a;2020-01-02;0,5", "a;2020-01-03;<=1"], {"variables": "no3"}),
    "wide": (["date,a", *daily("<0.8", 0.5, "<1")], {"name": "no3"}),
    "dates": (["id,2020-01-01,2020-01-02,2020-01-03", "a,<0.8,0.5,<1"], {"name": "no3"}),
    "remark": (["date,id,remark,no3", *daily("a,<,0.8", "a,,0.5", "a,<,1")], {}),
    "listed": (["date,id,no3,MDL", *daily("a,ND,0.8", "a,0.5,0.2", "a,<LOD,1")], {}),
    "counted": (["id,step,no3", "a,1,<0.8", "a,2,0.5", "a,3,<1"], {}),
    "parameters": (
        ["date,id,parameter,value,unit", *daily("a,no3,<0.8,mg/l", "a,no3,0.5,mg/l", "a,no3,<1000,ug/l"),
         *daily("a,po4,3,mg/l")],
        {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LIMITED)
def test_a_non_detect_has_its_limit_beside_it(read, layout):
    ds = read(*LIMITED[layout][0], **LIMITED[layout][1])
    equal([ds.no3[0], ds.no3_detection_limit[0]], [[0.8, 0.5, 1], [0.8, NAN, 1]])
    assert [name for name in ds.variables if "detect" in name] == ["no3_detection_limit"]


def test_non_detects_across_files_in_bins_and_in_archives(read, tmp_path):
    read("id,date,v", "b,2020-01-01,2.5", file="b.csv")
    assert read("id,date,v", *(f"a,{row}" for row in daily("<1", "<1"))).v.dims == ("station", "time")
    equal(open_stations(tmp_path).v_detection_limit, [[NAN, NAN], [1, 1]])
    rows = ["id,date,v", "a,2020-01-01,<1", "a,2020-01-02,<3", "a,2020-02-01,<1", "a,2020-02-02,9"]
    with pytest.warns(DataWarning, match="1 value of 'v' combines detected values with non-detects"):
        ds = read(*rows, freq="MS")
    equal([ds.v[0], ds.v_detection_limit[0]], [[2, 5], [2, NAN]])
    equal(read(*rows, freq="MS", how="max").v_detection_limit, [[3, NAN]])
    equal(read(*rows, freq="MS", how="min").v_detection_limit, [[1, 1]])
    rows = [
        "agency_cd\tsite_no\tdatetime\t7_99133",
        "USGS\t01000001\t2020-01-13\t<0.1",
        "USGS\t01000001\t2020-01-14\t2",
    ]
    equal(read(*rows)["7_99133_detection_limit"], [[0.1, NAN]])


def test_classes_and_listed_marks_are_no_non_detects(read):
    rows = [f"a,{row}" for row in daily("<5,T,<1", "<5,F,2", "5-10,T,3")]
    ds = read("id,date,size,wet,v", *rows, missing="<1")
    equal([ds["size"][0], ds.wet[0]], [["<5", "<5", "5-10"], ["T", "F", "T"]])
    assert list(ds.data_vars) == ["size", "wet", "v"]


@pytest.mark.parametrize("mark", ["T", "tr", "Trace", "Ip"])
def test_a_trace_is_zero(read, mark):
    equal(read("id,date,PRCP", *(f"a,{row}" for row in daily(mark, mark, 1.5))).PRCP, [[0, 0, 1.5]])
    equal(read("date,a,b", *daily(f"{mark},2", f"{mark},3")).value, [[0, 0], [2, 3]])
    equal(read("date,a,b", *daily(f"{mark},2", "1,3"), missing=mark).value, [[NAN, 1], [2, 3]])


def test_t_among_temperatures_is_no_trace(read):
    with pytest.warns(DataWarning, match="no number"):
        equal(read("id,date,tmax", *(f"a,{row}" for row in daily("T", 2, 3))).tmax, [[NAN, 2, 3]])
