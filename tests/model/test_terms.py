"""Terms of time in ``varying=``, and ``scale=``."""

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.model.oracle import agree, blup, cells, covariance, flat
from tests.networks import PARAMETERS, grid, network, same

WAVE = "harmonics(time, 10, 1)"
SLOPES = {
    "time_slope_variance": 0.02,
    "time_slope_nugget": 0.01,
    "time_slope_range": 200.0,
    "harmonics_slope_variance": 0.8,
    "harmonics_slope_nugget": 0.5,
    "harmonics_slope_range": 90.0,
}
SCALE = {"scale_height": 4e-4, f"scale_{WAVE}[sin1]": 0.3, f"scale_{WAVE}[cos1]": -0.2}
OPTIONS = {"varying": ["time", WAVE], "scale": f"height + {WAVE}"}
VALUES = PARAMETERS | SLOPES | SCALE


def waves(day):
    return np.column_stack([np.sin(2 * np.pi * day / 10), np.cos(2 * np.pi * day / 10)])


def dense(data):
    """The covariance of any two tables of cells, centred as for these data."""
    days, nothing = data.day.unique(), dict.fromkeys(PARAMETERS, 0.0) | {"time_range": 1.0}

    def scale(table):
        columns = np.column_stack(
            [table.height - data.height.mean(), waves(table.day) - waves(data.day).mean(0)]
        )
        return np.exp(columns @ list(SCALE.values()))

    def between(a, b, p, nugget=True):
        total = covariance(a, b, p, nugget)
        for name, columns in {"time": lambda day: np.asarray(day)[:, None], "harmonics": waves}.items():
            field = {f"space_{part}": p[f"{name}_slope_{part}"] for part in ("variance", "nugget", "range")}
            first, second = (columns(table.day) - columns(days).mean(0) for table in (a, b))
            total = total + covariance(a, b, nothing | field) * (first @ second.T)
        return total * np.outer(scale(a), scale(b))

    return between


@pytest.mark.parametrize("solver", ["sequential", "markov", "dense"])
def test_slopes_and_scale_agree_with_dense_algebra(solver):
    ds = network()
    fit, data = ds.stlmm.fit("z ~ height", fixed=VALUES, solver=solver, **OPTIONS), cells(ds, "z")
    target, times = grid(2, 3).fillna(900.0), ds.time.values[[0, 5, 11]] + np.timedelta64(30, "h")
    mean, matrix = blup(data, cells(target, times=times), VALUES, covariance=dense(data))
    found = fit.predict(target, time=times)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), matrix.diagonal())

    left, first = fit.cross_validate().isel(station=0).dropna("time", subset=["z"]), data.station == "s00"
    mean, matrix = blup(data[~first], data[first], VALUES, covariance=dense(data))
    agree(left.z, mean)
    agree(left.z_variance, matrix.diagonal())


def test_the_likelihood_and_the_components_are_those_of_dense_algebra():
    ds = network()
    fit, data = ds.stlmm.fit("z ~ 0", fixed=VALUES, method="ml", **OPTIONS), cells(ds, "z")
    matrix = dense(data)(data, data, VALUES)
    agree(fit.objective, np.linalg.slogdet(2 * np.pi * matrix)[1] + data.z @ np.linalg.solve(matrix, data.z))
    parts = fit.components()
    effects = parts.drop_vars(["time_slope", "harmonics_slope"])
    agree(sum(effects.values()).where(ds.z.notnull()).transpose(*ds.z.dims), ds.z)
    assert parts.harmonics_slope.sizes == {"harmonics_column": 2, "station": 14}
    assert parts.time_slope.units == "degC/days"
    agree(sum(fit.variance_shares.values()), 1)


def test_they_are_saved_fitted_in_batches_and_predicted_lazily(tmp_path):
    ds, target = network(), grid(2, 3)
    fit = ds.stlmm.fit("z ~ 1", fixed=VALUES, **OPTIONS)
    fit.to_netcdf(tmp_path / "fit.nc")
    same(xstlmm.open_fit(tmp_path / "fit.nc").predict(target), fit.predict(target))
    same(
        fit.predict(target, chunks={"lon": 2, "time": 5}).compute(scheduler="synchronous"),
        fit.predict(target),
    )
    same(ds.stlmm.fit_many("z ~ 1", fixed=fit.parameters, **OPTIONS).fill(), fit.fill())


def test_an_update_keeps_the_scale_though_the_data_start_later():
    ds, values = network(), PARAMETERS | SCALE
    fit = ds.stlmm.fit("z ~ height", fixed=values, scale=OPTIONS["scale"])
    later, target, data = (
        ds.isel(time=slice(3, 9), station=slice(9)),
        grid(2, 3).fillna(900.0),
        cells(ds, "z"),
    )
    still = values | dict.fromkeys(SLOPES, 1e-30)
    mean, matrix = blup(
        cells(later, "z"), cells(target, times=later.time.values), still, covariance=dense(data)
    )
    found = fit.update(later).predict(target)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), matrix.diagonal())


@pytest.mark.parametrize(
    "scale", ["cr(height, df=2) + poly(time, 2)", "region + bs(time, df=4) + center(height)"]
)
def test_the_parameters_of_a_scale_mean_the_same_on_other_data(scale, tmp_path):
    """Without a field, the variance of a new value is the nugget times the squared scale, and that of the trend."""
    ds, options = network(), {"scale": scale, "covariance": "independent"}
    first = ds.stlmm.fit_many("z ~ 1", **options)
    later = ds.isel(time=slice(4, None), station=ds.region.values == "west")
    second = later.stlmm.fit("z ~ 1", fixed=first.parameters.sel(response="z"), **options)
    second.to_netcdf(tmp_path / "fit.nc")

    def variance(fit):
        cells = ds.drop_vars("z").assign_coords(lon=ds.lon + 0.01, station=np.arange(14))
        return fit.predict(cells).z_variance - fit.predict(cells, kind="trend").z_variance

    for fit in (second, xstlmm.open_fit(tmp_path / "fit.nc"), first.sel().update(later)):
        np.testing.assert_allclose(variance(fit), variance(first.sel()), rtol=1e-9)
    draws = later.stlmm.simulate(second.parameters, seed=0, draws=4000, **options)
    expected = variance(second).isel(time=slice(4, None), station=ds.region.values == "west")
    np.testing.assert_allclose(draws.var("draw").transpose(*expected.dims), expected, rtol=0.1)


def test_a_scale_is_not_carried_to_other_units_or_levels():
    ds, options = network(), {"scale": "region + height", "covariance": "independent"}
    options["fixed"] = ds.stlmm.fit("z ~ 1", **options).parameters
    with pytest.raises(xstlmm.DataError, match="is in 'km', but the given parameters are for 'm'"):
        ds.assign_coords(height=(ds.height / 1000).assign_attrs(units="km")).stlmm.fit("z ~ 1", **options)
    with pytest.raises(xstlmm.DataError, match="a level here that the given parameters lack"):
        ds.assign_coords(region=ds.region.where(ds.lat < 47, "north")).stlmm.fit("z ~ 1", **options)


def test_simulated_parameters_are_found_again():
    ds = network(25, 40, missing=0)
    ds["z"] = ds.stlmm.simulate(VALUES, seed=1, **OPTIONS)
    fit = ds.stlmm.fit(f"z ~ time + {WAVE}", **OPTIONS)
    assert fit.converged
    for name in (*SCALE, "harmonics_slope_nugget", "time_slope_nugget"):
        assert abs(fit.parameters[name] - VALUES[name]) < 3 * fit.parameter_errors[name], name
    assert fit.parameter_errors.scale_height < 0.15 * SCALE["scale_height"]


def test_the_scale_reaches_the_degrees_of_freedom():
    """Two groups with their own variances are Welch's test."""
    ds = network(6, 5, missing=0)
    ds["z"] = ds.z.copy(data=np.random.default_rng(0).normal(size=(6, 5))) * xr.where(
        ds.region == "west", 3, 1
    )
    found = ds.stlmm.fit("z ~ region", covariance="independent", scale="region").coefficients.isel(term=1)
    parts = np.array([group.z.var(ddof=1) / 15 for _, group in ds.groupby("region")])
    agree(found.std_error, np.sqrt(parts.sum()), 1e-3)
    agree(found.df, 14 * parts.sum() ** 2 / (parts**2).sum(), 1e-2)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_parts_of_dates_and_variables_on_time_can_vary(calendar):
    ds = network().assign_coords(time=xr.date_range("2020-01-25", periods=12, calendar=calendar))
    ds["late"] = (ds.time.dt.month == 2).astype(float)
    by_date, stored = (
        ds.stlmm.fit("z", varying=term, fixed=PARAMETERS | {f"{name}_slope_{part}": 50 for part in parts})
        for term, name in {"C(time.month)": "time_month", "late": "late"}.items()
        for parts in [("variance", "nugget", "range")]
    )
    same(by_date.predict(grid(2, 2)), stored.predict(grid(2, 2)))
    assert by_date.predict(grid(2, 2), time="2020-02-20").z.notnull().all()
    with pytest.raises(xstlmm.DataError, match="'late', which is not known on 2020-02-20"):
        stored.predict(grid(2, 2), time="2020-02-20")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"varying": "height:time"}, "time alone"),
        ({"varying": "harmonics(tim, 10)"}, "'tim'"),
        ({"varying": "harmonics(time, 1)"}, "constant"),
        ({"scale": "hieght"}, "named in scale="),
        ({"scale": "1"}, "no variable"),
        ({"scale": "z ~ height"}, "no response"),
        ({"scale": "z"}, "is the response"),
        ({"scale": ["height"]}, "as text"),
        ({"scale": "height", "noise": "height"}, "one of the two"),
        ({"scale": "height", "method": "wls"}, "reml"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(xstlmm.StlmmError, match=words):
        network().stlmm.fit("z", **options)
