"""Which method puts a raster on other cells, which cells count as missing, and how large a raster may be."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import xstlmm
from tests.io.terrain import CORNER, UTM, heights, stations, write_raster
from tests.networks import PARAMETERS
from xstlmm import DataWarning, SizeError, open_grid
from xstlmm.cli import main
from xstlmm.stations.targets import size

pytestmark = pytest.mark.filterwarnings("error::xstlmm.errors.StlmmWarning")

PATTERN = np.tile([[10, 10, 90], [10, 90, 10], [10, 10, 90]], (10, 14))
MEAN, MODE = PATTERN.mean(), 10


def layer(values, name="a", **attrs):
    rows, columns = values.shape
    coords = {
        "y": CORNER.f - 2000 * (np.arange(rows) + 0.5),
        "x": CORNER.c + 2000 * (np.arange(columns) + 0.5),
    }
    return xr.DataArray(values, coords, name=name, attrs=attrs | {"crs": UTM})


def stored(folder, form, field, **encoding):
    """A source of this form with the field's values and metadata."""
    path = folder / f"{field.name}.{form}"
    if form == "tif":
        with rasterio.open(write_raster(path, field.values, nodata=encoding.get("_FillValue")), "r+") as file:
            file.update_tags(1, **field.attrs)
    elif form != "memory":
        options = {"zarr_format": 2} if form == "zarr" else {}
        write = field.to_dataset().to_zarr if options else field.to_netcdf
        write(path, encoding={field.name: encoding}, **options)
    return field if form == "memory" else path


@pytest.mark.parametrize("form", ["tif", "nc", "zarr", "memory"])
@pytest.mark.parametrize(
    ("name", "dtype", "attrs", "expected"),
    [
        ("a", "u1", {}, MODE),
        ("a", "u1", {"units": "%"}, MEAN),
        ("tree_fraction", "u1", {}, MEAN),
        ("a", "i2", {}, MEAN),
        ("land_cover", "i2", {}, MODE),
        ("a", "f4", {"flag_values": [10, 90]}, MODE),
    ],
)
def test_the_metadata_choose_the_method(tmp_path, form, name, dtype, attrs, expected):
    source = stored(tmp_path, form, layer(PATTERN.astype(dtype), name, **attrs), _FillValue=255)
    for given in (source, open_grid(source), open_grid(source, bounds=(440e3, 4406e3, 500e3, 4460e3))[name]):
        np.testing.assert_allclose(open_grid(given, spacing=6)[name], expected, rtol=1e-6)


def test_a_stated_method_holds_for_all_variables_or_for_one():
    ds = xr.Dataset({"a": layer(PATTERN.astype("u1")), "b": layer(PATTERN * 1.0)})
    for method, expected in (("mean", MEAN), ("mode", MODE), ("nearest", 90), ("linear", 90)):
        np.testing.assert_allclose(open_grid(ds, spacing=6, resampling=method).to_dataarray(), expected, 1e-6)
    found = open_grid(ds, spacing=6, resampling={"a": "nearest"})
    np.testing.assert_allclose([found.a.mean(), found.b.mean()], [90, MEAN])
    for resampling, message in (("average", "'mean'"), ({"c": "mean"}, "names 'c'")):
        with pytest.raises(xstlmm.ModelError, match=message):
            open_grid(ds, resampling=resampling)


@pytest.mark.parametrize(("unit", "turn"), [("degrees", 360), ("rad", 2 * np.pi)])
@pytest.mark.parametrize("spacing", [0.7, 6])
def test_directions_are_averaged_on_the_circle(unit, turn, spacing):
    angles = np.where(PATTERN == 10, 350, 20) * turn / 360
    for given in (angles, (angles + turn / 2) % turn - turn / 2):
        found = (
            open_grid(layer(given, "aspect", units=unit), spacing=spacing).aspect.values * 2 * np.pi / turn
        )
        assert np.nanmin(np.cos(found)) > np.cos(np.radians(20.01))
        if spacing == 6:
            mean = np.exp(2j * np.pi * angles / turn).mean()
            np.testing.assert_allclose(np.exp(1j * found), mean / abs(mean), atol=1e-6)


def test_level_ground_has_no_aspect_and_a_cosine_is_no_direction():
    aspect = np.where(PATTERN == 10, -1.0, 180)
    aspect[:3] = -1
    found = open_grid(layer(aspect, "aspect"), spacing=6).aspect
    assert (np.unique(found[0]).tolist(), np.unique(found[1:]).tolist()) == ([-1], [180])
    np.testing.assert_allclose(
        open_grid(layer(PATTERN / -100, "cos_aspect"), spacing=6).cos_aspect, MEAN / -100
    )


@pytest.mark.parametrize(
    ("dtype", "term", "method"),
    [("u1", "a", "mean"), ("i2", "C(a)", "mode"), ("i2", "cos(radians(a))", "circular")],
)
def test_the_formula_chooses_on_the_command_line_and_objects_in_python(tmp_path, dtype, term, method):
    path, ds = write_raster(tmp_path / "a.tif", PATTERN.astype(dtype)), stations()
    fit = ds.stlmm.sample(path).stlmm.fit(f"t ~ {term}", covariance="independent")
    fit.to_netcdf(tmp_path / "fit.nc")
    ds.to_netcdf(tmp_path / "ds.nc")
    flags = ["--raster", f"a={path}", "--spacing", "6", "-o", str(tmp_path / "map.nc")]
    for command, used in (
        (["predict", str(tmp_path / "fit.nc")], method),
        (["map", str(tmp_path / "ds.nc"), f"t ~ {term}", "--covariance", "independent"], method),
        (["predict", str(tmp_path / "fit.nc"), "--resampling", "a=nearest"], "nearest"),
    ):
        assert main([*command, *flags]) == 0
        expected = fit.predict(open_grid(path, spacing=6, resampling=used))
        np.testing.assert_allclose(xr.load_dataset(tmp_path / "map.nc").t, expected.t, rtol=1e-6)
    with pytest.raises(DataWarning, match=f"resampling={{'a': '{method}'}}"):
        fit.predict(open_grid(path, spacing=6))


def at_every_entry(source, name="a"):
    """The field as open_grid gives it, and where sample and predict find it missing."""
    ds = stations()
    grid = open_grid(source)
    fit = ds.assign_coords(a=("station", np.linspace(0, 600, 10))).stlmm.fit("t ~ a", fixed=PARAMETERS)
    raw = grid if str(source).endswith("tif") else xr.open_dataset(source)
    np.testing.assert_array_equal(fit.predict(raw, time=ds.time[0]).t[0].isnull(), grid[name].isnull())
    assert ds.stlmm.sample(raw)[name].equals(ds.stlmm.sample(source)[name])
    return grid[name].values, open_grid(source, spacing=6)[name].values


@pytest.mark.parametrize("form", ["tif", "nc", "zarr"])
@pytest.mark.parametrize(("dtype", "code"), [("i2", -32768), ("f4", -9999), ("f4", -3.4e38), ("u2", 65535)])
def test_undeclared_voids_are_missing_and_named(tmp_path, form, dtype, code):
    source = stored(tmp_path, form, layer(np.where(PATTERN == 90, code, 500).astype(dtype)))
    with pytest.warns(DataWarning) as caught:
        own, coarse = at_every_entry(source)
    assert any("undeclared fill" in str(w.message) for w in caught) or code == 65535  # NetCDF's default
    np.testing.assert_array_equal(own, np.where(PATTERN == 90, np.nan, 500))
    np.testing.assert_allclose(coarse, 500)


def test_real_values_that_equal_a_code_stay_and_doubtful_ones_are_named():
    depths = np.where(PATTERN == 90, -999, -950).astype("i2")
    np.testing.assert_array_equal(open_grid(layer(depths)).a, depths)
    np.testing.assert_array_equal(open_grid(layer(heights() * 1e17)).a, heights() * 1e17)
    shares = np.where(PATTERN == 90, 255, np.arange(42)).astype("u1")
    assert open_grid(layer(shares, units="%")).a.max() == 41
    with pytest.warns(DataWarning, match="255, far above"):
        open_grid(layer(shares, units="m"))


@pytest.mark.parametrize(
    ("dtype", "attrs", "number", "code", "expected"),
    [
        ("i2", {}, 500, None, 500),
        ("f4", {}, 500, None, 500),
        ("i2", {"scale_factor": 0.1, "add_offset": 100.0}, 4000, None, 500),
        ("i2", {"valid_range": np.int16([0, 100])}, 100, 254, 100),
        ("i2", {"valid_max": np.int16(1000), "scale_factor": 0.5}, 1000, 1001, 500),
        ("i2", {"valid_range": np.float32([0, 500]), "scale_factor": 0.5}, 1000, 1001, 500),
        ("i1", {"valid_range": np.int8([0, -56]), "_Unsigned": "true"}, -56, -2, 200),
        ("i1", {"valid_range": np.int16([0, 200])}, -56, -2, 200),
    ],
)
def test_default_fills_and_invalid_values_are_missing(tmp_path, dtype, attrs, number, code, expected):
    layer(PATTERN).to_dataset().drop_vars("a").assign_attrs(crs=UTM).to_netcdf(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("a", dtype, ("y", "x"))
        variable[1:] = number
        if code is not None:
            variable[0] = code
        variable.setncatts(attrs)
    own, coarse = at_every_entry(path)
    assert np.isnan(own[0]).all()
    np.testing.assert_allclose(
        [own[1:].min(), own[1:].max(), coarse.min(), coarse.max()], expected, rtol=1e-6
    )


def test_a_range_that_outlived_its_unit_is_named_and_not_applied():
    with pytest.warns(DataWarning, match="outside its valid_range"):
        assert open_grid(layer(PATTERN * 1.0, valid_range=[200, 330])).a.notnull().all()


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
@pytest.mark.parametrize("crs", [UTM, None])
def test_corners_of_a_rotated_raster_and_masked_cells_are_missing(tmp_path, dtype, crs):
    values = np.full((20, 20), 80, dtype)
    turned = write_raster(tmp_path / "a.tif", values, CORNER * Affine.rotation(30), crs)
    with rasterio.open(write_raster(masked := tmp_path / "b.tif", values, crs=crs), "r+") as file:
        file.write_mask(~np.eye(20, dtype=bool))
        file.scales = (0.5,)
    found = open_grid(turned, crs=UTM).a
    assert (float(found.min()), bool(found[0, 0].isnull())) == (80, True)
    np.testing.assert_array_equal(open_grid(masked, crs=UTM).b, np.where(np.eye(20), np.nan, 40))


@pytest.mark.parametrize("method", ["mean", "linear", "nearest", "circular"])
@pytest.mark.parametrize("spacing", [0.9, 5])
def test_the_sources_chunks_do_not_matter(method, spacing):
    field = layer(heights() % 360).expand_dims(member=3) + xr.DataArray([0, 1, 2], dims="member")
    whole, chunked = (
        open_grid(given.assign_attrs(crs=UTM), spacing=spacing, resampling=method)
        for given in (field, field.chunk(member=2, x=7, y=11))
    )
    xr.testing.assert_equal(whole, chunked)


def virtual(folder, side):
    path = folder / "huge.vrt"
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:4326</SRS><GeoTransform>7,{2 / side},0,48,0,'
        f'{-2 / side}</GeoTransform><VRTRasterBand dataType="Float32" band="1"/></VRTDataset>'
    )
    return path


def test_a_huge_raster_is_cut_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("xstlmm.io.resampling._MOST_READ", 1e9)
    path = virtual(tmp_path, 40_000)
    assert open_grid(path, bounds=(7.5, 47, 7.501, 47.001)).huge.values.shape == (20, 20)
    assert open_grid(path, spacing=1, bounds=(7, 47.5, 7.5, 48)).huge.data.npartitions > 4
    with pytest.raises(SizeError, match=r"cells to be read.*bounds="):
        open_grid(path, spacing=1)
    with pytest.raises(SizeError, match="too many to open"):
        open_grid(virtual(tmp_path, 2_000_000_000))
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createVariable(
            "a", "f4", [file.createDimension(dim, 10**7) for dim in "yx"], chunksizes=(99, 99)
        )
    with pytest.raises(SizeError, match="too many to open"):
        open_grid(tmp_path / "huge.nc")


def test_a_target_beyond_the_machines_memory_is_refused(monkeypatch):
    assert 1e8 < size.usable_memory() < 1e15
    monkeypatch.setattr(size, "usable_memory", lambda: 4e9)
    ds = stations()
    fit, fits = ds.stlmm.fit("t", fixed=PARAMETERS), ds.stlmm.fit_many("t", fixed=PARAMETERS)
    huge = xr.Dataset(coords={"lat": np.linspace(39, 41, 10**5), "lon": np.linspace(-106, -104, 10**5)})
    for call in (
        lambda: fit.predict(huge),
        lambda: fit.predict(huge, chunks=500),
        lambda: fits.predict(huge, chunks=500),
        lambda: fit.aggregate(huge, "time"),
        lambda: fit.simulate(huge, draws=1, seed=0),
        lambda: fit.prediction_covariance(huge),
    ):
        with pytest.raises(SizeError, match="10,000,000,000 places"):
            call()
    with pytest.raises(SizeError, match="this process can have"):
        ds.stlmm.fit("t", fixed=PARAMETERS, memory="1 PB").predict(
            huge.thin(100), time=np.repeat(ds.time.values, 10**5)
        )
    with pytest.raises(SizeError, match="640,000 chunks"):
        fit.predict(huge.thin(250), chunks=1)


def test_a_rotated_pole_and_a_compression_in_capitals_reach_the_file(tmp_path):
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    source = tmp_path / "a.nc"
    field = layer(heights()).assign_coords(x=np.arange(40) / 4, y=np.arange(30) / -4).assign_attrs(crs=pole)
    fit = stations().assign_coords(lon=lambda ds: ds.lon + 125, lat=lambda ds: ds.lat + 8)
    fit.stlmm.fit("t", fixed=PARAMETERS).to_netcdf(tmp_path / "fit.nc")
    field.to_netcdf(source)
    for name in ("map.nc", "map.tif", "MAP.CSV.GZ"):
        assert main(["predict", str(tmp_path / "fit.nc"), str(source), "-o", str(tmp_path / name)]) == 0
    assert not list(tmp_path.glob(".*"))
    assert (tmp_path / "MAP.CSV.GZ").read_bytes()[:2] == b"\x1f\x8b"
    np.testing.assert_allclose(
        *(fit.drop_vars("t").stlmm.sample(tmp_path / n).t for n in ("map.nc", "map.tif")), 1e-6
    )
