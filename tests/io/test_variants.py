"""Archives' other products and years, files that a spreadsheet saved again, and files that stop early."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

from tests.io.producers import CASES, NAN, dly_line, lines
from tests.io.test_archives import written
from xstlmm import DataError, DataWarning, FileError, SizeError, open_stations
from xstlmm.io import unstack

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")
BDMEP = [
    "Nome: UMA VILA",
    "Codigo Estacao: A802",
    "Latitude: -32.07",
    "Longitude: -52.16",
    "Altitude: 4.92",
    "",
]
MIDAS = ["Conventions,G,BADC-CSV,1", "long_name,prcp_amt,rain,mm", "long_name,wind_speed,wind,knots", "data"]
BY_STATION = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME"
PLACE = "50.1,8.6,112,A TOWN"


@pytest.fixture
def read(tmp_path):
    def opened(*rows, file="a.txt", sites=None, **options):
        paths = written(tmp_path, {file: lines(*rows)} | ({"list.csv": lines(*sites)} if sites else {}))
        return open_stations(paths[0], sites=paths[1] if sites else None, **options)

    return opened


@pytest.mark.parametrize(
    ("rows", "name", "units", "values"),
    [
        ([f"{BY_STATION},PRCP,PRCP_ATTRIBUTES", f'GME00000001,1/13/2020,{PLACE},56,",,E"'], "PRCP", "mm", [5.6]),
        (["TMAX;DATE;STATION;TMAX_ATTRIBUTES", "256;2020-01-13;GME00000001;,,E"], "TMAX", "degC", [25.6]),
        (['"STATION","DATE","TMIN"', '"GME00000001","2020-01-13","  -11"'], "TMIN", "degC", [-1.1]),
        ([f"{BY_STATION},PRCP,PRCP_ATTRIBUTES", f'GME00000001,2020-01-13,{PLACE},0.00,",,E"'], "PRCP", None, [0]),
        ([f"{BY_STATION},TMAX,TMAX_ATTRIBUTES", f'GME00000001,2020-01,{PLACE},12,",,E"'], "TMAX", None, [12]),
        (["STATION,NAME,LATITUDE,LONGITUDE,DATE,TMAX,TMAX_ATTRIBUTES", 'GME00000001,A,50,8,2020-01-13,56,",,E"'],
         "TMAX", None, [56]),
        (["GME00000001,20200113,tmax,12,,,E,", "GME00000001,20200114,TMAX,7,,,E,"], "TMAX", "degC", [1.2, 0.7]),
        ([dly_line("GME00000001", "202002", "tmin", {1: (5, "  a")})[:-1]], "TMIN", "degC", [0.5, *[NAN] * 28]),
        (["STATIONS_ID;MESS_DATUM;QN_8;TF_STD;eor", "44;2020011300;3;-99.9;eor", "44;2020011301;3;1.5;eor"],
         "TF_STD", "degC", [NAN, 1.5]),
        ([" Stations_ID; Mess_Datum; Qualitaets_Niveau; LUFTTEMPERATUR;eor", "44;20100113;3;1.5;eor", " \x1a"],
         "LUFTTEMPERATUR", "degC", [1.5]),
        (["# STN,YYYYMMDD,H,N", "260,20200113,1,9", "260,20200113,2,8"], "N", "okta", [NAN, 8]),
        (["STN,YYYYMMDD,   RD,   SX,", "550,20200113,   15,  997,", "550,20200114,    0,    3,"],
         "RD", "mm", [1.5, 0]),
        ([*BDMEP, "Data Medicao;INSOLACAO TOTAL, DIARIO(h);", "2020-01-13;null;", "2020-01-14;7,5;"],
         "INSOLACAO TOTAL, DIARIO(h)", "h", [NAN, 7.5]),
        (["Estação   : UMA VILA - RS (OMM: 83912)", "Latitude  (graus) : -28.63", "Longitude (graus) : -53.6",
          "Estacao;Data;Hora;Precipitacao;TempMaxima;", "83912;13/01/1995;0000;;26.8;", "83912;13/01/1995;1200;2;;"],
         "Precipitacao", "mm", [NAN, 2]),
        (["#YY  MM DD hh mm ss T   HEIGHT", "#yr  mo dy hr mn  s -  m", "2020 01 13 17 00  0 1 2942.125",
          "2020 01 13 17 00 15 3 9999.000"], "HEIGHT", "m", [2942.125, NAN]),
        (["#YY  MM DD hh mm DEPTH OTMP TURB", "#yr  mo dy hr mn m degC FTU", "2020 01 13 17 00 1.0 MM 99",
          "2020 01 13 18 00 1.0 9.5 MM"], "TURB", "FTU", [99, NAN]),
        (["#  70002  00095  Specific conductance, microsiemens per centimeter at 25 degrees Celsius",
          "agency_cd\tsite_no\tdatetime\t70002_00095", "USGS\t01000001\t2020-01-13\t410"],
         "70002_00095", "uS/cm", [410]),
        (["Kod stacji;MzAaa;MzBbb", "Wskaźnik;CO;CO", "2010-01-13;350;410", "2010-01-14;420;380"],
         "CO", "ug/m3", [350, 420]),
    ],
)  # fmt: skip
def test_other_layouts(read, rows, name, units, values):
    found = read(*rows)[name]
    assert found.attrs.get("units") == units
    np.testing.assert_array_equal(found[0], values)


@pytest.mark.parametrize(
    ("rows", "name", "words"),
    [
        ([f"{BY_STATION},TMAX", f"GME00000001,2020-01-13,{PLACE},56"], "TMAX", "tenths"),
        ([*MIDAS, "ob_date,src_id,ob_day_cnt,prcp_amt", "2020-01-13,7,31,56", "end data"], "prcp_amt", "totals"),
        ([*MIDAS, "ob_time,src_id,wind_speed_unit_id,wind_speed", "2020-01-13,7,1,56", "end data"],
         "wind_speed", "m/s"),
    ],
)  # fmt: skip
def test_a_doubt_changes_no_value(read, rows, name, words):
    with pytest.warns(DataWarning, match=words):
        assert read(*rows)[name].item() == 56


HOURS = [(f"2020-01-{13 + hour // 24}", hour % 24, hour) for hour in range(1, 25)]


@pytest.mark.parametrize(
    ("head", "row", "name", "daily"),
    [
        (["# STN,YYYYMMDD,HH,RH"], "260,20200113,{n},{n}", "RH", 30),
        ([*BDMEP, "Data Medicao;Hora Medicao;PRECIPITACAO(mm);"], "{day};{h:02}00;{n};", "PRECIPITACAO(mm)", 300),
        (["Kod stacji;MzAaa;MzBbb", "Wskaźnik;O3;O3"], "{day} {h:02}:00;{n};1", "O3", 12.5),
        (["location_id,sensors_id,datetime,parameter,units,value"], "7,70,{day}T{h:02}:00-07:00,o3,ppb,{n}",
         "o3", 12.5),
    ],
)  # fmt: skip
def test_hours_that_are_stamped_at_their_end_fill_their_own_day(read, head, row, name, daily):
    rows = [*head, *(row.format(day=day, h=h, n=n) for day, h, n in HOURS)]
    ds = read(*rows, freq="1D")
    assert list(ds.time.values) == [np.datetime64("2020-01-13")]
    assert ds[name][0].item() == pytest.approx(daily)


def test_days_stay_in_their_bins_and_early_minutes_are_central_european(read):
    ds = read("Kod stacji;MzAaa;MzBbb", "Wskaźnik;O3;O3", "2020-01-01;4;1", "2020-01-02;6;2", freq="MS")
    assert ds.O3[0].values.tolist() == [5]
    ds = read("STATIONS_ID;MESS_DATUM;QN;TT_10", "44;199912312350;3;1.5", "44;200001010000;3;2.5")
    np.testing.assert_array_equal(ds.time, np.array(["1999-12-31T22:50", "2000-01-01"], "M8[m]"))


ECAD = ["STAID,SOUID,DATE,RR,Q_RR", "7.0,9.0,20200113,12.0,0.0"]
DWD = ["Stations Id;Mess Datum;QN 4;TMK", "7.0;20200113;3;1.5"]


@pytest.mark.parametrize(
    ("rows", "sites", "station"),
    [
        (ECAD, ["hght;lon;lat;staname;staid", "25;+008:30:00;+50:15:00;A;7.0"], "7"),
        (ECAD, ["STAID,STANAME,CN,LAT,LON,HGHT", "7.0,A,DE,+50:15:00,+008:30:00,25"], "7"),
        (DWD, ["geoLaenge;geoBreite;Stationshöhe (m);Stations ID", "8,5;50,25;25;7"], "7"),
        (["STATION,DATE,MXSPD,FRSHTT", "1001003102,2020-01-13,5,0"],
         ["usaf,wban,station_name,ctry,lat,lon,elev_m", "10010,3102,A,GM,50.25,8.5,25"], "01001003102"),
        ([*MIDAS, "ob_date,src_id,prcp_amt", "2020-01-13,7.0,1", "end data"],
         ["Src Id,Station Elevation (m),Station Latitude,Station Longitude", "7,25,50.25,8.5", "end data"], "7"),
        (["Kod stacji;MzOld;MzBbb", "Wskaźnik;O3;O3", "2010-01-13;1;2"],
         ["Nr;Kod stacji;Stary Kod stacji (o ile inny);WGS84 φ N;WGS84 λ E", "1;MzAaa;MzEld, MzOld;50,25;8,5",
          "2;MzBbb;;52;21"], "MzOld"),
    ],
)  # fmt: skip
def test_ids_and_lists_that_were_retyped(read, rows, sites, station):
    first = read(*rows, sites=sites).sel(station=station)
    assert (float(first.lon), float(first.lat)) == (8.5, 50.25)
    assert station == "MzOld" or (float(first.elevation), first.elevation.units) == (25, "m")


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("midas", "gios", "usgs")])
def test_no_cut_in_the_last_row_changes_a_value_in_silence(tmp_path, name):
    file, text = next(iter(CASES[name].files.items()))
    whole, size = open_stations(written(tmp_path, {file: text})), len(text.splitlines()[-1].lstrip())
    with pytest.warns(DataWarning, match="no line end") if name == "openaq" else nullcontext():
        xr.testing.assert_identical(open_stations(written(tmp_path, {file: text[:-1]})), whole)
    for lost in (1, 2, 3, 5, size // 2, size - 1):
        paths = written(tmp_path, {file: text[: -1 - lost]})
        if text[-1 - lost :].strip():
            with pytest.raises((FileError, DataError, DataWarning), match=file):
                open_stations(paths)


def test_rare_elements_of_a_large_result_take_no_room(tmp_path, monkeypatch):
    days = {day: (day, "  E") for day in range(1, 31)}
    rows = [dly_line(f"GME0000000{n}", "202004", "TMAX", days) for n in (1, 2)]
    paths = written(
        tmp_path, {"a.dly": "".join(rows) + dly_line("GME00000002", "202004", "WT03", {9: (1, "  E")})}
    )
    dense = open_stations(paths)
    monkeypatch.setattr(unstack, "_LARGE", 100)
    lean = open_stations(paths)
    assert [bool(v.chunks) for v in (dense.WT03, lean.WT03, lean.TMAX)] == [False, True, False]
    xr.testing.assert_identical(lean.compute(), dense)
    years = "".join(
        dly_line("GME00000001", f"{year}01", f"WT{year % 20:02}", {}) for year in range(1800, 2020)
    )
    with pytest.raises(SizeError, match="variables="):
        open_stations(written(tmp_path, {"b.dly": years}), memory="1 MB")
