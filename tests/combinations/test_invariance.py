"""Results depend neither on units, nor on the order of stations and times, nor on chunks."""

import numpy as np
import pytest
import xarray as xr

from tests.combinations.cases import HIGH, LOW, described, fitted, in_miniature, readings, target
from tests.networks import same

MODELS = [
    {"covariance": "flexible", "drift": True, "noise": "error", "anisotropy": True},
    {"solver": "sequential", "varying": ("height", "time"), "scale": "height + time"},
    {"solver": "tiled", "transform": "boxcox", "scale": "height"},
    {"learn": True, "transform": "sqrt"},
    {"distance_covariates": "height", "local_variance": True},
    {"bounds": (LOW, HIGH), "detection_limit": "limit", "transform": "log"},
    {"robust": True, "space_correlation": "matern"},
]


def on_a_plane(ds):
    """With positions in km, and time as a number."""
    x, y = ((axis.dims, 80 * axis.values, {"units": "km"}) for axis in (ds.lon, ds.lat))
    ds = ds.drop_vars(["lon", "lat"]).assign_coords(x=x, y=y, time=np.arange(11.0))
    return ds.swap_dims(lon="x", lat="y") if "lon" in ds.dims else ds


def results(ds, cells, options, factor=1.0):
    """In the first unit of the response, and the first order."""
    with in_miniature():
        fit = fitted(ds, options, max_iterations=3)
        asked = {"quantiles": [0.9], "exceed": [1.1 * factor]}
        found = {
            "map": fit.predict(cells, **asked),
            "left_out": fit.cross_validate(**asked),
            "filled": fit.fill(max_gap=1),
            "total": fit.aggregate(cells, ["time", "space"], how="sum"),
            "screen": fit.screen(),
        }
    powers = {"rain": 1, "rain_quantile": 1, "rain_variance": 2, "rain_exceedance": 0, "crps": 1, "score": 0}
    return xr.Dataset(
        {
            f"{call} {name}": (
                part := result[name].sortby([dim for dim in ("station", "time") if dim in result[name].dims])
            ).variable.transpose(*sorted(part.dims))
            / factor**power
            for call, result in found.items()
            for name, power in powers.items()
            if name in result
        }
    )


def response_in_other_units(ds, cells, options):
    factor = 1e-5
    options = options | ({"bounds": (LOW * factor, HIGH * factor)} if "bounds" in options else {})
    return (
        ds.assign(rain=ds.rain * factor, limit=ds.limit * factor, error=ds.error * factor**2),
        cells,
        options,
        factor,
    )


def covariates_positions_and_time_in_other_units(ds, cells, options):
    def moved(ds):
        x, y = ((axis.dims, 1000 * axis.values + 4e5, {"units": "m"}) for axis in (ds.x, ds.y))
        return ds.assign_coords(x=x, y=y, time=ds.time * 86_400 + 1e9, height=ds.height * 3e3 - 5e5)

    return moved(ds), moved(cells), options


def shuffled_and_transposed(ds, cells, options):
    rng = np.random.default_rng(1)
    return (
        ds.isel({dim: rng.permutation(size) for dim, size in ds.sizes.items()}).transpose("time", ...),
        cells,
        options,
    )


def in_chunks(ds, cells, options):
    return ds.chunk(station=4, time=7), cells.chunk(x=2), options


@pytest.fixture(scope="module", params=MODELS, ids=described)
def first(request):
    given = on_a_plane(readings()), on_a_plane(target()), request.param
    return given, results(*given)


@pytest.mark.parametrize(
    "change",
    [
        response_in_other_units,
        covariates_positions_and_time_in_other_units,
        shuffled_and_transposed,
        in_chunks,
    ],
)
def test_results_stay_the_same(first, change):
    given, expected = first
    same(results(*change(*given)), expected, 1e-5)


def test_what_is_chosen_and_learned_does_not_depend_on_the_order():
    ds = readings(10, 40)
    options = {
        "anisotropy": False,
        "varying": (),
        "drift": False,
        "time_correlation": "exponential",
        "learn": True,
    }
    with in_miniature():
        first, second = (
            fitted(given, options, covariance="auto", fixed=None)
            for given in (ds, shuffled_and_transposed(ds, ds, {})[0])
        )
        xr.testing.assert_allclose(first.selection, second.selection, rtol=1e-3)
        same(first.predict(target()), second.predict(target()), 1e-3)
