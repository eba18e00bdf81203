"""Archives' own formats give physical values, from files, folders and bundles."""

import csv
import gzip
import io
import json
import tarfile
import zipfile

import numpy as np
import pytest

from tests.io.producers import CASES, dly_line, ecad
from xstlmm import DataError, DataWarning, FileError, LayoutError, SizeError, open_stations

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning", "ignore:Stamps such as 2024")


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return [folder / name for name in files]


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, text in files.items():
            bundle.writestr(name, text)
    return data.getvalue()


def check(ds, case):
    assert ds.station.values.tolist() == case.ids
    np.testing.assert_array_equal(ds[case.variable], case.values)
    assert ds[case.variable].units == case.units
    assert ds.time[0] == np.datetime64(case.first_time)
    assert ((float(ds.lon[0]), float(ds.lat[0])) if "lon" in ds else None) == case.position


@pytest.mark.parametrize("name", CASES)
def test_each_format_from_its_folder(tmp_path, name):
    written(tmp_path, CASES[name].files)
    check(open_stations(tmp_path), CASES[name])


@pytest.mark.parametrize("name", ["ghcn months", "isd-lite", "dwd", "ecad", "gios"])
def test_named_lists_windows_files_and_one_variable(tmp_path, name):
    case = CASES[name]
    *files, sites = written(
        tmp_path, {n: t.replace("\n", "\r\n").encode("utf-16") for n, t in case.files.items()}
    )
    ds = open_stations(files, sites=sites, variables=case.variable)
    check(ds, case)
    assert list(ds.data_vars) == [case.variable]


@pytest.mark.parametrize("name", ["gsod", "knmi", "usgs", "ecad"])
def test_a_file_that_a_spreadsheet_saved_again(tmp_path, name):
    """Its columns are reversed, its names in small letters, its cells between semicolons."""
    case = CASES[name]
    file, text = next(iter(case.files.items()))
    rows = text.splitlines()
    top = next(at for at, row in enumerate(rows) if "DATE" in row.upper() or "YYYYMMDD" in row)
    cells = [row[::-1] for row in csv.reader(rows[top:], delimiter="\t" if name == "usgs" else ",")]
    cells[0] = [cell.lower().strip("# ") for cell in cells[0]]
    written(tmp_path, case.files | {file: "\n".join([*rows[:top], *map(";".join, cells)])})
    check(open_stations(tmp_path).rename({case.variable.lower(): case.variable}), case)


def test_what_was_removed_is_counted_and_amounts_add_up(tmp_path):
    written(tmp_path, CASES["ecad"].files | {"sources.txt": "SOUID,SOUNAME\n1,a\n"})
    ds = open_stations(tmp_path / "*.txt")
    assert (ds.RR.removed_missing, ds.RR.removed_failed) == (1, 1)
    assert (ds.source, ds.skipped_files) == ("ECA&D, 2 file(s)", "sources.txt")
    days = {day: (day, "   ") for day in range(1, 31)}
    (path,) = written(
        tmp_path, {"a.dly": "".join(dly_line("GME00000001", "202004", e, days) for e in ("PRCP", "TMAX"))}
    )
    month = open_stations(path, freq="MS")
    assert (month.PRCP.item(), month.TMAX.item()) == pytest.approx((46.5, 1.55))


def test_elements_in_separate_files_join_and_repeats_are_refused(tmp_path):
    rain = ecad(7, (12, 0), (5, 0))
    files = written(tmp_path, {"RR.txt": rain, "TG.txt": rain.replace("RR", "TG").replace("907", "908")})
    ds = open_stations(files)
    assert (ds.RR.units, ds.TG.units, ds.TG.values.tolist()) == ("mm", "degC", [[1.2, 0.5]])
    with pytest.raises(DataError, match="duplicates="):
        open_stations(written(tmp_path, {"a.dly": CASES["ghcn months"].files["USC00000002.dly"] * 2}))


def test_values_that_were_scaled_already_are_not_scaled_again(tmp_path):
    with pytest.warns(DataWarning, match="in mm already"):
        assert open_stations(written(tmp_path, {"a.txt": ecad(7, (1.2, 0), (3, 0))})).RR[0, 1] == 3


def test_data_without_positions_open_and_only_a_fit_asks(tmp_path):
    *files, sites = written(tmp_path, CASES["ghcn months"].files)
    ds = open_stations(files)
    with pytest.raises(LayoutError, match="sites="):
        ds.stlmm.fit("TMIN")
    ds.to_netcdf(tmp_path / "a.nc")
    check(open_stations(tmp_path / "a.nc", sites=sites), CASES["ghcn months"])


def test_bundles_and_their_companions(tmp_path):
    case = CASES["dwd"]
    history = (
        "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname\n"
        " 44; 40.00; 52.9000; 8.2000;19710301;19991231;Dorf\n 44; 44.00; 52.9336; 8.2370;20000101; ;Dorf\n"
    )
    members = dict([next(iter(case.files.items()))]) | {
        "Metadaten_Geographie_00044.txt": history,
        "Metadaten_Parameter_00044.txt": "Stations_ID;Von_Datum\n44;2007\n",
        "Metadaten_Parameter_00044.html": "<html>",
    }
    hostile = {f"../../{name}": text for name, text in members.items()}
    tar = io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w") as bundle:
        for name, text in hostile.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            bundle.addfile(info, io.BytesIO(text.encode()))
    folder = tmp_path / "deep" / "down"
    folder.mkdir(parents=True)
    bundles = {
        "a.zip": zipped(hostile),
        "b.zip": zipped({"a.zip": zipped(members)}),
        "c.tgz": gzip.compress(tar.getvalue()),
    }
    for path in written(folder, bundles):
        check(open_stations(path), case)
    assert {path.name for path in tmp_path.rglob("*")} == {"deep", "down", *bundles}


def test_a_stranger_in_a_folder_is_named(tmp_path):
    written(tmp_path, CASES["knmi"].files | {"mine.csv": "id,date,v\na,2020-01-01,1\n", "README": "text"})
    with pytest.warns(DataWarning, match=r"mine\.csv"):
        check(open_stations(tmp_path), CASES["knmi"])


@pytest.mark.parametrize("name", [name for name in CASES if name != "gios"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    file, text = next(iter(CASES[name].files.items()))
    last = text.splitlines()[-1]
    with pytest.raises(FileError, match=f"{file} is cut short"):
        open_stations(written(tmp_path, {file: text[: -1 - len(last) // 2]}))


def test_damaged_and_swollen_bundles(tmp_path):
    text = CASES["knmi"].files["result.txt"]
    for name, data in {"a.gz": gzip.compress(text.encode()), "a.zip": zipped({"a.txt": text})}.items():
        with pytest.raises(FileError, match=f"{name}.*complete"):
            open_stations(written(tmp_path, {name: data[:-30]}))
    large = text * 3000
    for name, data in {
        "b.gz": gzip.compress(large.encode()),
        "b.zip": zipped({"a": large[:600_000], "b": large[:600_000]}),
    }.items():
        with pytest.raises(SizeError, match=f"{name}.*1 MB"):
            open_stations(written(tmp_path, {name: data}), memory="1 MB")
    with pytest.raises(SizeError, match=r"c\.zip.*300 times"):
        open_stations(written(tmp_path, {"c.zip": zipped({"a.csv": bytes(101_000_000)})}))


def test_the_producers_own_files(shared):
    folder = shared / "archives"
    for case in json.loads((folder / "cases.json").read_text(encoding="utf-8")):
        ds = open_stations(
            [folder / f for f in case["files"]], sites=case["sites"] and folder / case["sites"]
        )
        values = ds[case["variable"]]
        assert (int(values.count()), ds.sizes["station"], values.units) == tuple(
            case[k] for k in ("values", "stations", "units")
        )
        assert float(values.mean()) == pytest.approx(case["mean"], rel=1e-6)
        if case["lon"] is not None:
            first = ds.sel(station=case["id"])
            assert (float(first.lon), float(first.lat)) == pytest.approx((case["lon"], case["lat"]), abs=1e-5)
