"""Tables as people save them give the same Dataset as a clean one."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstlmm
from xstlmm.io.opening import open_target

DAYS = pd.date_range("2020-01-11", periods=4)
SITES = pd.DataFrame(
    {
        "station": ["007", "012", "340"],
        "name": ["Zürich", "Genève", "Sion"],
        "lon": [8.57, 6.13, 7.33],
        "lat": [47.38, 46.25, 46.22],
        "elevation": [556.0, 411, 482],
    }
)
VALUES = np.array([[1.5, 2.25, np.nan, -3], [4, 5.5, 6, 7], [0, np.nan, 8.125, 1200.5]])
LONG = SITES.merge(pd.DataFrame({"date": DAYS}), how="cross").assign(tmax=VALUES.ravel())
TEXT = LONG.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, file="table.csv", **options):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return xstlmm.open_stations(tmp_path / file, **options)

    return read


def check(ds, name="tmax", times=DAYS):
    assert ds.station.values.tolist() == ["007", "012", "340"]
    np.testing.assert_array_equal(ds.time, times)
    np.testing.assert_allclose(ds[name].transpose("station", "time"), VALUES)
    np.testing.assert_allclose([ds.lon, ds.lat], SITES[["lon", "lat"]].T)


def dated(form):
    return LONG.to_csv(index=False, date_format=form)


SPELLINGS = {
    "clean": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "latin-1": TEXT.encode("latin-1"),
    "gzip": gzip.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n"),
    "semicolons": LONG.to_csv(index=False, sep=";", decimal=","),
    "tabs": LONG.to_csv(index=False, sep="\t", na_rep="NA"),
    "spaces": LONG.to_string(index=False),
    "title": "Daily maxima\nexported on 2020-02-01, by hand\n\n" + TEXT,
    "comments": "# source: a test\n" + TEXT,
    "empty rows": TEXT.replace("\n012", "\n,,,,,,\n\n012") + "\n,,,,,,\n",
    "index column": LONG.to_csv(),
    "shuffled times": LONG.sort_values(["station", "date"], ascending=[True, False]).to_csv(index=False),
    "year, month, day": LONG.drop(columns="date")
    .assign(Year=2020, Month=1, Day=LONG.date.dt.day)
    .to_csv(index=False),
    **{
        form: dated(form)
        for form in (
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d/%m/%y",
            "%Y%m%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(read, spelling):
    ds = read(SPELLINGS[spelling])
    check(ds)
    assert ds.coords["name"].values.tolist() == SITES.name.tolist()
    assert ds.coords["elevation"].dims == ("station",)


def test_columns_keep_their_names(read):
    check(read(LONG.rename(columns=str.upper).to_csv(index=False)), "TMAX")
    check(read(TEXT.replace("tmax", "Flow m3/s")), "Flow m3/s")


def test_a_dataframe_and_several_files(tmp_path):
    check(xstlmm.open_stations(LONG))
    check(xstlmm.open_stations(LONG.set_index(["station", "date"])))
    for name, part in LONG.groupby("station"):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    check(xstlmm.open_stations(tmp_path / "*.csv"))


def test_hours_and_zones(read):
    check(
        read(LONG.assign(hour=6).to_csv(index=False), time=["date", "hour"]), times=DAYS + pd.Timedelta("6h")
    )
    check(read(LONG.assign(time="06:30").to_csv(index=False)), times=DAYS + pd.Timedelta("390min"))
    check(read(dated("%Y-%m-%d 02:00+02:00")))


def test_a_row_of_units_and_a_column_of_parameters(read):
    head, body = TEXT.split("\n", 1)
    ds = read(f"{head}\n,,degrees_east,degrees_north,m,UTC,degree_C\n{body}")
    check(ds)
    assert ds.tmax.units == "degree_C"
    stacked = LONG.assign(tmin=LONG.tmax - 5).melt(list(LONG)[:-1], var_name="parameter")
    ds = read(stacked.to_csv(index=False))
    check(ds)
    np.testing.assert_allclose(ds.tmin, VALUES - 5)


def test_wide_tables_and_site_tables(read, tmp_path):
    SITES.to_csv(tmp_path / "sites.csv", index=False)
    by_time = LONG.pivot(index="date", columns="station", values="tmax")
    check(read(by_time.to_csv(), sites=tmp_path / "sites.csv", name="tmax"))
    check(xstlmm.open_stations(by_time, sites=SITES.iloc[::-1]), "value")
    check(read(LONG[["station", "date", "tmax"]].to_csv(index=False), sites=SITES))
    check(
        read(
            SITES.join(pd.DataFrame(VALUES, columns=DAYS.strftime("%Y-%m-%d"))).to_csv(index=False),
            name="tmax",
        )
    )
    assert list(read(by_time.to_csv()).coords) == ["station", "time"]
    with pytest.warns(xstlmm.DataWarning, match="340"):
        read(by_time.to_csv(), sites=SITES[:2])


def test_ambiguous_dates_name_the_option(read):
    text = LONG.assign(date=LONG.date - pd.Timedelta("9D")).to_csv(index=False, date_format="%d/%m/%Y")
    with pytest.raises(xstlmm.StlmmError, match="dayfirst="):
        read(text)
    check(read(text, dayfirst=True), times=DAYS - pd.Timedelta("9D"))
    assert read(text, dayfirst=False).time.dt.month.values.tolist() == [2, 3, 4, 5]


def test_repeats(read):
    text = pd.concat([LONG, LONG[:2].assign(tmax=10.5)]).to_csv(index=False)
    with pytest.raises(xstlmm.DataError, match=r"2 reading.*'007'.*duplicates="):
        read(text)
    check(read(text, duplicates="first"))
    assert read(text, duplicates="mean").tmax[0, 0] == 6


def test_freq_bins_times_that_differ_between_stations(read):
    text = LONG.assign(date=LONG.date + pd.to_timedelta(np.arange(12), "min")).to_csv(index=False)
    assert read(text).sizes["time"] == 12
    check(read(text, freq="1D"))
    np.testing.assert_allclose(read(text, freq="MS").tmax[:, 0], np.nanmean(VALUES, axis=1))


def test_a_table_that_would_unstack_past_the_budget():
    count = 30_000
    table = pd.DataFrame(
        {
            "lon": np.linspace(0, 9, count),
            "lat": 45.0,
            "time": pd.date_range("2020", periods=count, freq="s"),
            "v": 1.0,
        }
    )
    with pytest.raises(xstlmm.SizeError, match=r"7\.2 GB.*freq="):
        xstlmm.open_stations(table)


def test_fills_marks_and_infinities(read):
    for mark in ("-9999", "9.97e36", "M"):
        text = LONG.to_csv(index=False, na_rep=mark)
        with pytest.warns(xstlmm.DataWarning, match="missing="):
            read(text)
        check(read(text, missing=mark))
    with pytest.raises(xstlmm.DataError, match="infinite"):
        read(LONG.to_csv(index=False, na_rep="inf"))


def test_a_station_that_moved_is_reported(read):
    with pytest.warns(xstlmm.DataWarning, match="moved: '007'"):
        check(read(TEXT.replace("8.57", "8.9", 1)))


def test_stated_columns_are_the_ones_that_a_fit_uses(read):
    both = LONG.assign(e=LONG.lon * 1000, n=LONG.lat * 1000, other=1.0 + np.arange(12))
    ds = read(both.to_csv(index=False), x="e", y="n", variables="tmax")
    assert list(ds.data_vars) == ["tmax"]
    assert "planar" in repr(ds.stlmm.fit("tmax", covariance="independent"))


def test_targets_with_and_without_times(tmp_path):
    SITES.to_csv(tmp_path / "sites.csv", index=False)
    assert open_target(tmp_path / "sites.csv").elevation.values.tolist() == [556, 411, 482]
    xr.testing.assert_identical(open_target(LONG), xstlmm.open_stations(LONG))
