import pytest
import xarray as xr

from xstlmm.errors import DataError
from xstlmm.io.opening import open_stations
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.finder import find_layout

FILES = [
    ("quebec_discharge.nc", "Dis", 134_986, 41.602206),
    ("openrainer_gauges.nc", "rainfall_amount", 217_453, 0.073646),
    ("climdiv_prcp.nc", "climdiv_prcp_inches", 512_904, 2.974863),
    ("ahccd_noleap.nc", "tasmax", 68_809, 4.548915),
    ("tao_sst_ragged.nc", "T_25", 2312, 28.184975),
    ("ike_waveperiod_ragged.nc", "tp", 10_859, 5.617826),
    ("cf_h22_incomplete.nc", "temperature", 144, 18.833333),
    ("noaa_cdo_jeffco_year.csv", "TMAX", 3149, 61.730073),
    ("epa_aqs_virginia.csv", "Daily Mean PM2.5 Concentration", 4999, 8.432060),
    ("usgs_gdp_wide.csv", "value", 51_830, 2.146233),
]


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.parametrize(("file", "name", "count", "mean"), FILES)
def test_counts_and_means(shared, tmp_path, file, name, count, mean):
    options = {"epa": {"duplicates": "mean"}, "usg": {"sites": shared / "agency/usgs_gdp_wide_sites.csv"}}
    ds = open_stations(shared / "agency" / file, **options.get(file[:3], {}))
    assert ds[name].count() == count
    assert float(ds[name].astype(float).mean()) == pytest.approx(mean, abs=1e-6)
    assert find_layout(ds, Stated(), name).geographic
    ds.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc").reset_coords(), ds.reset_coords())


def test_repeats_are_counted(shared):
    with pytest.raises(DataError, match=r"2,704 reading.*duplicates='mean'"):
        open_stations(shared / "agency/epa_aqs_virginia.csv")
