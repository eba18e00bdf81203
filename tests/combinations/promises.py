"""What holds for a fit with any options. Each promise ties two ways to one number."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

import xstlmm
from tests.combinations.cases import FORMULA, HIGH, LOW, fitted, target
from tests.networks import same
from xstlmm.engine.validate.shrinkage import WEIGHTS

ASKED = {"interval": 0.8, "quantiles": [0.1, 0.9], "exceed": [1.1]}
DRAWS = 4000


@dataclass
class Trial:
    """A fit, with the results that several promises need."""

    ds: xr.Dataset
    asked: dict
    folder: Path

    @cached_property
    def fit(self):
        return fitted(self.ds, self.asked)

    @cached_property
    def options(self):
        """With what was chosen in place of "auto"."""
        chosen = json.loads(self.fit.selection.options) if self.asked.get("covariance") == "auto" else {}
        return self.asked | chosen | {"fixed": self.fit.parameters}

    @cached_property
    def maps(self):
        return self.fit.predict(target(), **ASKED)

    @cached_property
    def plain(self):
        """The trial of this fit with its parameters taken as known, as ``fixed=`` takes them."""
        if not self.options.get("parameter_uncertainty"):
            return self
        options = self.options | {"parameter_uncertainty": False}
        return Trial(self.ds, options, self.folder)

    @cached_property
    def left_out(self):
        return self.fit.cross_validate(**ASKED)

    @property
    def censored(self):
        return bool(self.asked.keys() & {"bounds", "detection_limit"})

    @property
    def swept(self):
        return self.censored or "robust" in self.asked

    @property
    def tolerance(self):
        """Pseudo-values are settled by sweeps, which stop short of rounding error."""
        return 5e-3 if self.swept else 1e-7

    def agrees(self, other, tolerance=None):
        same(other.predict(target(), **ASKED), self.maps, tolerance or self.tolerance)
        close(other.log_likelihood, self.fit.log_likelihood, tolerance or self.tolerance)


def close(actual, expected, tolerance=1e-7):
    if isinstance(actual, xr.DataArray) and isinstance(expected, xr.DataArray):
        actual = actual.transpose(*expected.dims)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def predictions_are_a_distribution(trial):
    maps = trial.maps
    assert all(np.isfinite(array).all() for array in maps.values()) and (maps.rain_variance > 0).all()
    close(maps.rain_quantile.sel(quantile=0.1, drop=True), maps.rain_lower)
    close(maps.rain_quantile.sel(quantile=0.9, drop=True), maps.rain_upper)
    chance = maps.rain_exceedance.squeeze("threshold")
    assert ((chance > 0.1) == (maps.rain_upper > 1.1)).all()
    if "bounds" in trial.asked:
        assert maps.rain_lower.min() >= LOW - 1e-12 and maps.rain_upper.max() <= HIGH + 1e-12


def lazy_equals_eager(trial):
    same(trial.fit.predict(target(), chunks={"time": 6, "lon": 2}, **ASKED).compute(), trial.maps)


def fill_keeps_readings_and_predicts_gaps(trial):
    ds, filled = trial.ds, trial.fit.fill(**ASKED)
    close(filled.rain.where(ds.rain.notnull()), ds.rain)
    predicted = trial.fit.predict(ds.drop_vars("rain"), **ASKED)
    for name in predicted:
        close(filled[name].where(ds.rain.isnull()), predicted[name].where(ds.rain.isnull()))


def cross_validation_is_a_fit_without_the_station(trial):
    ds, found, options = trial.ds, trial.left_out, trial.options
    assert np.isfinite([found.rmse, found.crps]).all() and found.rain.count() == ds.rain.count()
    # An update learns anew, moves the pivot of a slope, makes other tiles, and predicts without known noise.
    if (
        options.get("learn")
        or "height" in options.get("varying", ())
        or "noise" in options
        or trial.fit.solver == "tiled"
    ):
        return
    out = ds.station == ds.station[2]
    predicted = trial.fit.update(ds.assign(rain=ds.rain.where(~out))).predict(ds.drop_vars("rain"))
    close(found.rain.where(out), predicted.rain.where(out & ds.rain.notnull()), 0.02 if trial.swept else 1e-6)


def draws_have_the_predicted_moments(trial):
    draws, maps = trial.fit.simulate(target(), draws=DRAWS, seed=0), trial.maps
    assert abs((draws > 1.1).mean("draw") - maps.rain_exceedance).max() < 2.5 / DRAWS**0.5
    if trial.plain is not trial:  # Student's t has a larger variance than its scale's square.
        return
    mean = trial.fit.aggregate(target(), ["time", "space"], weights=xr.ones_like(target().height))
    for drawn, told in ((draws, maps), (draws.mean(["time", "lat", "lon"]), mean)):
        squares = (drawn - told.rain) ** 2
        assert (abs(drawn.mean("draw") - told.rain) < 5 * np.sqrt(told.rain_variance / DRAWS)).all()
        assert (abs(squares.mean("draw") - told.rain_variance) < 5 * squares.std("draw") / DRAWS**0.5).all()


def aggregates_follow_from_the_cells(trial):
    fit, cells = trial.fit, target()
    one = fit.aggregate(cells.isel(lat=[1], lon=[2]), "space", **ASKED)
    for name in one:
        close(one[name], trial.maps[name].isel(lat=1, lon=2, drop=True), 1e-5)
    matrix = fit.prediction_covariance(cells.isel(lat=[1], lon=[2]))
    totals = fit.aggregate(cells, "time", how="sum")
    close(totals.rain, trial.maps.rain.sum("time"))
    close(totals.rain_variance.isel(lat=1, lon=2), matrix.sum(), 1e-5)


def components_add_up(trial):
    ds, parts = trial.ds, trial.fit.components()
    total = sum(array for name, array in parts.items() if not name.endswith(("_slope", "_factor")))
    if "height_slope" in parts:
        total = total + parts.height_slope * (ds.height - ds.height[ds.rain.count("time") > 0].mean())
    exact = ds.rain.where((ds.rain > 0.8) & (ds.rain < HIGH)) if trial.censored else ds.rain
    if (transform := trial.asked.get("transform")) == "boxcox":
        power, scale = (float(trial.fit.parameters[f"boxcox_{name}"]) for name in ("lambda", "scale"))
        exact = np.expm1(power * np.log(exact / scale)) / power if power else np.log(exact / scale)
    close(total.where(exact.notnull()), np.sqrt(exact) if transform == "sqrt" else exact, trial.tolerance)


def diagnostics_cover_every_reading(trial):
    fit, count = trial.fit, trial.ds.rain.count()
    assert all(array.count() == count for array in fit.residuals().values())
    assert fit.screen().score.count() == count
    assert np.isfinite(fit.coefficients.p_value).all()
    assert all(name in repr(fit) for name in fit.parameters if name not in WEIGHTS)


def held_parameters_give_the_same_fit(trial):
    trial.agrees(trial.fit.update(trial.ds))
    if trial.fit.solver != "tiled":
        trial.plain.agrees(fitted(trial.ds, trial.options, solver="dense"))


def an_update_is_a_fit_with_held_parameters(trial):
    later = trial.ds.isel(time=slice(2, None), station=slice(1, None))
    updated, held = trial.plain.fit.update(later), fitted(later, trial.options)
    same(updated.parameters, trial.fit.parameters)
    same(updated.predict(target()), held.predict(target()), trial.tolerance)


def a_saved_fit_is_the_same(trial):
    trial.fit.to_netcdf(path := trial.folder / "fit.nc")
    again = xstlmm.open_fit(path)
    trial.agrees(again, 1e-9)
    same(again.cross_validate(**ASKED), trial.left_out, trial.tolerance)
    same(again.coefficients[["estimate", "std_error"]], trial.fit.coefficients[["estimate", "std_error"]])
    xr.testing.assert_identical(again.parameters, trial.fit.parameters)


def one_of_many_is_the_same(trial):
    fits = trial.ds.stlmm.fit_many(FORMULA, **trial.options)
    fits.to_netcdf(path := trial.folder / "fits.nc")
    same(xstlmm.open_fit(path).predict(target(), **ASKED), trial.plain.maps, trial.tolerance)


PROMISES = [
    predictions_are_a_distribution,
    lazy_equals_eager,
    fill_keeps_readings_and_predicts_gaps,
    cross_validation_is_a_fit_without_the_station,
    draws_have_the_predicted_moments,
    aggregates_follow_from_the_cells,
    components_add_up,
    diagnostics_cover_every_reading,
    held_parameters_give_the_same_fit,
    an_update_is_a_fit_with_held_parameters,
    a_saved_fit_is_the_same,
    one_of_many_is_the_same,
]


def broken_promises(ds, options, folder):
    """The error of each promise that a fit with these options does not keep."""
    trial, found = Trial(ds, options, folder), {}
    for promise in PROMISES:
        try:
            promise(trial)
        except Exception as error:
            found[promise.__name__] = error
    return found
