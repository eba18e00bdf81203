"""Workbooks, Parquet, Zarr, zip files and folders hold the same tables as text does."""

import gzip
import sys
import zipfile

import pandas as pd
import pytest
import xarray as xr

from tests.io.test_tables import LONG, SITES, TEXT, check
from xstlmm import DataWarning, FileError, open_stations

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")
BARE = LONG[["station", "date", "tmax"]]


def test_a_workbook_with_a_title_a_sheet_of_sites_and_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Daily maxima": ["checked twice"]}).to_excel(book, sheet_name="notes", index=False)
        BARE.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Readings of January"
        SITES.to_excel(book, sheet_name="sites", index=False)
    with pytest.warns(DataWarning, match=r"a\.xlsx/notes"):
        check(open_stations(tmp_path / "a.xlsx"))


def test_numbers_and_decimal_commas_in_one_sheet(tmp_path):
    LONG.astype({"tmax": object}).replace({"tmax": {1.5: "1,5"}}).to_excel(tmp_path / "a.xlsx", index=False)
    check(open_stations(tmp_path / "a.xlsx"))


def test_parquet_whole_and_partitioned(tmp_path):
    LONG.to_parquet(tmp_path / "a.parquet")
    check(open_stations(tmp_path / "a.parquet"))
    LONG.to_parquet(tmp_path / "parts", partition_cols=["station"])
    check(open_stations(tmp_path / "parts"))


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    ds = open_stations(LONG)
    packing = {"dtype": "int32", "scale_factor": 0.125, "_FillValue": -1}
    ds.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"tmax": packing})
    xr.testing.assert_equal(open_stations(tmp_path / "*.zarr"), ds)


def test_packed_netcdf(tmp_path):
    open_stations(LONG).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    check(open_stations(tmp_path / "a.nc.gz"))


def test_a_file_for_each_station_is_named_after_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as bundle:
        for name, part in BARE.groupby("station"):
            bundle.writestr(f"data/{name}.csv", part.drop(columns="station").to_csv(index=False))
        bundle.writestr("sites.csv", SITES.to_csv(index=False))
        bundle.writestr("__MACOSX/._sites.csv", b"\0\5\26\7")
    check(open_stations(tmp_path / "a.zip"))


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.nc", "classic.nc", "a.csv"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    path = tmp_path / name
    {
        "a.xlsx": LONG.to_excel,
        "a.parquet": LONG.to_parquet,
        "a.nc": open_stations(LONG).to_netcdf,
        "classic.nc": lambda path: open_stations(LONG).to_netcdf(path, format="NETCDF3_64BIT"),
        "a.csv": lambda path: path.write_text(TEXT, encoding="utf-8"),
    }[name](path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match=name):
        open_stations(path)


def test_an_empty_folder_and_a_missing_extra(tmp_path, monkeypatch):
    with pytest.raises(FileError, match="no station data"):
        open_stations(tmp_path)
    LONG.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"pip install 'xstlmm\[tables\]'"):
        open_stations(tmp_path)
