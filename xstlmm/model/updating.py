"""A fitted model on other data, with no search."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.arma import Arma, regular_step
from xstlmm.engine.covariance.parameters import plain_values
from xstlmm.errors import DataError, LayoutError
from xstlmm.model.fitted import FittedModel
from xstlmm.model.fitting import solve
from xstlmm.model.matrices import flattened
from xstlmm.model.options import TILED, FitOptions
from xstlmm.model.results import tables
from xstlmm.model.reuse import basis_of, origins_of, with_scale
from xstlmm.stations.crs import find_crs, system
from xstlmm.stations.foreign import plain_dataset
from xstlmm.stations.panel import Panel
from xstlmm.stations.units import same_units
from xstlmm.wording import counted


def _as_fitted(panel: Panel, given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The data as a plain Dataset, if their values and positions mean what the fitted ones did."""
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=panel.response if given.name is None else given.name)
    if not isinstance(given, xr.Dataset):
        raise LayoutError(
            f"update takes an xarray Dataset, not a {type(given).__name__}. Open a file with xstlmm.open_stations."
        )
    layout = panel.network.layout
    names = {panel.response, *panel.covariates} & set(panel.data.variables) - {
        layout.time,
        layout.x,
        layout.y,
    }
    units = {
        str(name): str(unit) for name in names if (unit := panel.data.variables[name].attrs.get("units"))
    }
    ds = plain_dataset(given, units)
    for name in sorted(units.keys() & set(ds.variables)):
        if (unit := ds.variables[name].attrs.get("units")) and not same_units(unit, units[name]):
            raise DataError(
                f"{name!r} is in {unit!r}, but was fitted in {units[name]!r}. Convert it, and set its units attribute."
            )
    if len(panel.network.times) > 1 and layout.time in ds.variables and ds.variables[layout.time].size < 2:
        raise DataError(
            "update takes all the data that the new fit is to hold, and these have one time. Add the earlier ones: "
            f"xr.concat([earlier, new], {layout.time_dim!r})."
        )
    declared = find_crs(ds, panel.response if panel.response in ds.variables else None)[0]
    if declared and layout.crs and system(declared).name != system(layout.crs).name:
        raise LayoutError(
            f"These data are in {system(declared).name}, but the fitted ones were in {system(layout.crs).name}. "
            "Convert the positions, or fit them with fixed=fit.parameters."
        )
    return ds


def _held(model: FittedModel) -> FitOptions:
    """The options that hold every parameter, as ``fixed=fit.parameters`` does."""
    options = model.options
    parameters = flattened(tables.parameters(model), "fixed")
    return replace(
        options,
        start={},
        fixed=options.fixed | with_scale(parameters, plain_values(parameters, "fixed"), options.transform),
        scale_basis=basis_of(parameters),
        surfaces=model.surfaces,
        origins=origins_of(parameters),
        solver=TILED if model.estimate.solver == TILED else options.solver,
    )


def _require_same_step(model: FittedModel, panel: Panel) -> None:
    for correlation in model.posterior.covariance.components:
        if isinstance(correlation, Arma):
            step = regular_step(panel.network.times[panel.used.any(axis=1)])
            unit = panel.network.time_unit
            if not np.isclose(step, correlation.step, rtol=0.05):
                raise DataError(
                    f"These data have steps of {step:g} {unit}, but the ARMA coefficients are for steps of "
                    f"{correlation.step:g}. Resample them, or fit them anew."
                )


def update(model: FittedModel, given: xr.Dataset | xr.DataArray) -> FittedModel:
    """The model with the same parameters and transform on these data. The coefficients are estimated again."""
    options = _held(model)
    old = model.panel
    ds = _as_fitted(model.parts[0].panel, given)
    for part in model.parts[1:]:
        ds = _as_fitted(part.panel, ds)
    stated = old.stated if old.stated.time in ds.variables else replace(old.stated, time=None)
    panel = options.panel(ds, old.formulas, stated)
    if (len(panel.network.times) == 1) != (len(old.network.times) == 1):
        raise DataError(
            f"The fit has {counted(len(old.network.times), 'time(s)')} and these data {len(panel.network.times):,}, "
            "but a spatial model and one in space and time have different parameters. Fit these data anew."
        )
    _require_same_step(model, panel)
    return replace(solve(panel, options), inherited=model.perturbations)
