"""Groups, totals and trends. The truth is xarray's own reduction, applied to the full covariance matrix."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.models import MODELS, awkward
from tests.model.oracle import agree
from tests.networks import PARAMETERS, grid, network, same

DAYS = xr.date_range("2020-01-28", periods=7)
SPACE = ["lat", "lon"]


def zoned():
    target = grid(3, 4).assign_coords(time=DAYS)
    rng = np.random.default_rng(1)
    return target.assign(
        zone=(SPACE, np.array([["b", "b", "a", ""], ["b", "c", "a", "a"], ["b", "b", "a", "a"]])),
        storm=(["time", *SPACE], rng.integers(0, 2, (7, 3, 4))),
        people=(SPACE, rng.random((3, 4))),
        hours=("time", rng.random(7)),
    )


def by_matrix(fit, target, reduce, **options):
    """The mean and variance of a linear reduction of the predictions."""
    found = fit.predict(target, **options)[fit.response]
    matrix = np.nan_to_num(fit.prediction_covariance(target, **options).values)
    units = found.expand_dims(cell=found.size).copy(data=np.eye(found.size).reshape(-1, *found.shape))
    rows = reduce(units.where(found.notnull()))
    left = rows.transpose(..., "cell")
    variance = left.isel(cell=0).copy(data=np.einsum("...i,ij,...j->...", left, matrix, left))
    return reduce(found), variance


def area_mean(values, weights):
    return values.weighted(weights).mean(SPACE)


def by_zone(values, target):
    return xr.concat([area_mean(values, target.people * (target.zone == zone)) for zone in "abc"], "zone")


def slope(series):
    years = (series.time - series.time[0]) / np.timedelta64(1, "D") / 365.25
    years = years - years.mean()
    return (series * years).sum("time", skipna=False) / (years**2).sum()


CASES = {
    "zones": ({"dim": "space", "by": "zone", "weights": "people"}, by_zone),
    "months": ({"dim": "time", "by": "time.month"}, lambda z, t: z.groupby("time.month").mean()),
    "totals": (
        {"dim": ["time", "space"], "by": ["zone", "time.month"], "how": "sum", "weights": "people"},
        lambda z, t: by_zone(z, t).groupby("time.month").sum(),
    ),
    "weighted totals": (
        {"dim": "time", "how": "sum", "weights": "hours"},
        lambda z, t: (z * t.hours).sum("time", skipna=False),
    ),
    "volumes": ({"dim": "space", "how": "sum", "weights": "people"}, lambda z, t: (z * t.people).sum(SPACE)),
    "trends of cells": ({"dim": "time", "how": "trend"}, lambda z, t: slope(z)),
    "trends of zones": (
        {"dim": ["time", "space"], "by": "zone", "how": "trend", "weights": "people"},
        lambda z, t: slope(by_zone(z, t)),
    ),
    "moving labels": (
        {"dim": ["time", "space"], "by": "storm", "weights": "people"},
        lambda z, t: xr.concat(
            [z.weighted(t.people * (t.storm == k)).mean(t.storm.dims) for k in (0, 1)], "storm"
        ),
    ),
}


@pytest.fixture(
    scope="module",
    params=[
        ("z", MODELS["general"] | {"solver": "markov"}),
        ("rain", {"fixed": PARAMETERS, "transform": "sqrt"}),
        (
            "rain",
            {
                "fixed": PARAMETERS | {"boxcox_lambda": 0.4, "boxcox_scale": 1.0},
                "transform": "boxcox",
                "covariance": "cressie_huang",
            },
        ),
    ],
    ids=["general", "sqrt", "boxcox"],
)
def fit(request):
    return awkward().stlmm.fit(f"{request.param[0]} ~ height", **request.param[1])


@pytest.mark.parametrize("case", CASES)
def test_every_reduction_has_the_variance_of_the_full_matrix(fit, case):
    options, reduce = CASES[case]
    target = zoned()
    found = fit.aggregate(target, **options)
    mean, variance = by_matrix(fit, target, lambda values: reduce(values, target))
    agree(found[fit.response], mean.transpose(*found[fit.response].dims))
    agree(found[f"{fit.response}_variance"], variance.transpose(*found[fit.response].dims), 1e-5)


def test_groups_replace_their_dimensions_and_results_say_what_they_are():
    fit = network().stlmm.fit("z ~ height", fixed=PARAMETERS)
    totals = fit.aggregate(zoned(), ["time", "space"], by=["zone", "time.month"], how="sum")
    assert totals.z.dims == ("month", "zone")
    assert (totals.month.values.tolist(), totals.zone.values.tolist()) == ([1, 2], ["a", "b", "c"])
    assert totals.z.cell_methods == "area: mean time: sum"
    trend = fit.aggregate(zoned(), "time", how="trend", interval=0.95)
    assert (trend.z.dims, trend.z.units) == (("lat", "lon"), "degC year-1")
    agree(trend.z_upper - trend.z, 1.959963985 * np.sqrt(trend.z_variance))


def test_a_total_that_lacks_a_time_is_missing():
    target = grid(2, 2).assign_coords(time=DAYS)
    target["height"] = target.height.fillna(900).where((target.time != DAYS[0]) | (target.lon > 9))
    totals = (
        network()
        .stlmm.fit("z ~ height", fixed=PARAMETERS)
        .aggregate(target, "time", by="time.month", how="sum")
    )
    assert totals.z.isnull().sum(["lat", "lon"]).values.tolist() == [2, 0]


def test_quantiles_and_chances_of_a_total_match_draws():
    fit, target = network().stlmm.fit("rain", transform="log"), grid(2, 2).assign_coords(time=DAYS[:3])
    draws = fit.simulate(target, draws=20_000, seed=0).sum("time")
    found = fit.aggregate(target, "time", how="sum", quantiles=[0.1, 0.9], exceed=[3])
    np.testing.assert_allclose(found.rain_quantile, draws.quantile([0.1, 0.9], "draw"), rtol=0.02)
    np.testing.assert_allclose(found.rain_exceedance[0], (draws > 3).mean("draw"), atol=0.015)


@pytest.mark.parametrize("dim", ["space", ["time", "space"]])
def test_a_sampled_variance_keeps_its_tolerance(dim, monkeypatch):
    fixed = {name: value / 20 if "range" not in name else value for name, value in PARAMETERS.items()}
    fit = network().stlmm.fit("rain", transform="log", fixed=fixed | {"interaction_variance": 0.6})
    target = grid(30, 40).assign_coords(time=DAYS[:2])
    exact = fit.aggregate(target, dim).rain_variance
    monkeypatch.setattr("xstlmm.engine.predict.series._ALL_PAIRS", 0)
    monkeypatch.setattr("xstlmm.engine.predict.higher_orders._THIN", 2000)
    error = np.abs(fit.aggregate(target, dim).rain_variance / exact - 1)
    assert 1e-7 < error.max() < 0.005


def test_polygons_weigh_cells_by_the_share_inside(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    fit, target = network().stlmm.fit("z", fixed=PARAMETERS), grid(3, 4).assign_coords(time=DAYS[:2])
    boxes = [shapely.box(8.26, 45, 9.51, 47), shapely.box(9.9, 46.9, 10, 47), shapely.box(0, 40, 20, 50)]
    frame = geopandas.GeoDataFrame({"name": ["part", "speck", "all"]}, geometry=boxes, crs="EPSG:4326")
    shares = [np.outer([1, 0.5, 0], [0.25, 1, 0, 0]), np.outer([0, 1, 0], [0, 0, 1, 0]), np.ones((3, 4))]
    area = np.cos(np.radians(target.lat))
    found = fit.aggregate(target, "space", by=frame)
    assert (found.z.dims, found.name.values.tolist()) == (("time", "region"), ["part", "speck", "all"])
    for region, share in enumerate(shares):
        weights = xr.DataArray(share, dims=SPACE) * area
        mean, variance = by_matrix(fit, target, lambda z, weights=weights: area_mean(z, weights))
        agree([found.z[:, region], found.z_variance[:, region]], [mean, variance])
    frame.assign(geometry=frame.segmentize(0.01)).to_crs("EPSG:3035").to_file(tmp_path / "zones.gpkg")
    same(fit.aggregate(target, "space", by=tmp_path / "zones.gpkg"), found, 1e-4)
    same(fit.aggregate(target.assign_coords(lon=target.lon - 360), "space", by=frame), found, 1e-8)
    with pytest.warns(xstlmm.DataWarning, match="1 of the 3 polygons, such as region 1"):
        at_stations = fit.aggregate(network().drop_vars("region"), "space", by=frame)
    same(at_stations.isel(region=2), fit.aggregate(network(), "space"))
    with pytest.raises(xstlmm.LayoutError, match="no CRS"):
        fit.aggregate(target, "space", by=frame.set_crs(None, allow_override=True))
    with pytest.raises(xstlmm.DataError, match="None of the 3 polygons"):
        fit.aggregate(target, "space", by=frame.translate(60, 0))
    with pytest.raises(xstlmm.DataError, match="LineString"):
        fit.aggregate(target, "space", by=frame.boundary)


def test_many_fits_add_up():
    fits = network().stlmm.fit_many(["z ~ height", "rain ~ 1"], by=["region", "time.month"], fixed=PARAMETERS)
    target = zoned().assign(region=xr.where(zoned().lon < 9.5, "west", "east"))
    found = fits.aggregate(target, ["time", "space"], how="sum", weights="people", interval=0.9)
    for response in ("z", "rain"):
        predicted = fits.predict(target)[response]
        shares = target.people * predicted.notnull() / (target.people * predicted.notnull()).sum(SPACE)
        expected = 0
        for region, month in np.ndindex(2, 2):
            fit = fits.sel(response=response, region=["east", "west"][region], month=month + 1)
            own = shares * (target.region == ["east", "west"][region]) * (target.time.dt.month == month + 1)
            expected += by_matrix(fit, target, lambda z, own=own: (z * own).sum(own.dims))[1]
        agree([found[response], found[f"{response}_variance"]], [(predicted * shares).sum(), expected])


def test_many_fits_keep_an_extra_dimension():
    ds = xr.concat([network(), network().assign(z=network().z * 2)], "member", data_vars=["z"])
    fits = ds.assign_coords(member=[3, 5]).stlmm.fit_many("z ~ height", by="member", fixed=PARAMETERS)
    found = fits.aggregate(zoned(), "space", by="zone", quantiles=[0.2])
    assert found.z.dims == ("member", "time", "zone")
    same(found.sel(member=5), fits.sel(member=5).aggregate(zoned(), "space", by="zone", quantiles=[0.2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "space", "by": "time.month"}, "dim lacks 'time'"),
        ({"dim": "space", "by": "zones"}, "no variable of the target.*zone"),
        ({"dim": "time", "by": "time.yaer"}, "time group"),
        ({"dim": "space", "by": "absent.shp"}, "does not exist"),
        ({"dim": "space", "by": 3}, "by=3 will not do"),
        ({"dim": "space", "by": ["zone", "zone"]}, "two dimensions"),
        ({"dim": "space", "how": "trend"}, "needs 'time' in dim"),
        ({"dim": "space", "how": "median"}, "median"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(xstlmm.StlmmError, match=message):
        network().stlmm.fit("z", fixed=PARAMETERS).aggregate(zoned(), **options)
