"""The estimates as Datasets: parameters, coefficients and tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.observation.transforms import SCALE, BoxCox
from xstlmm.engine.threads import blas_threads
from xstlmm.engine.validate.shrinkage import WEIGHTS
from xstlmm.model.fitted import ESTIMATED, FIXED, FittedModel
from xstlmm.model.results import several
from xstlmm.model.surfaces import SURFACES
from xstlmm.stations.formula.scale import BASIS

_LEVEL = 0.95


def _by_parameter(model: FittedModel, values: Mapping[str, float]) -> xr.Dataset:
    if model.panel.joint:
        return several.by_parameter(model, values)
    unit, parameters = model.parameter_unit, model.posterior.family.parameters
    transform = model.data.transform.unbounded
    # With these labels, a fit that is given the parameters knows which scale they are on.
    scale = {"transform": model.options.transform} if model.options.transform else {}
    coords: dict[str, Any] = {BASIS: model.panel.scale.basis} if model.panel.scale else {}
    if model.surfaces:
        coords[SURFACES] = model.surfaces
    if isinstance(transform, BoxCox):
        coords[SCALE] = (), transform.scale, {"units": model.panel.unit}
    return xr.Dataset(
        {
            name: ((), values[name], {"units": unit(parameter), "status": model.status[name], **scale})
            for name, parameter in parameters.items()
        },
        coords,
    )


def parameters(model: FittedModel) -> xr.Dataset:
    """One scalar a parameter, with its units and status."""
    found = _by_parameter(model, model.posterior.values)
    empirical = model.posterior.empirical
    for name, weight in (empirical.weights if empirical else {}).items():
        found[name] = (
            (),
            weight,
            {"units": "1", "status": FIXED if name in model.options.fixed else ESTIMATED},
        )
    return found


def standard_errors(model: FittedModel) -> dict[str, float]:
    """NaN where there is no large-sample theory: fixed, on a bound, fitted by WLS, or the Box-Cox power."""
    found = {}
    if model.options.method != "wls":
        found = dict(zip(model.inference.names, model.inference.standard_errors.tolist(), strict=True))
    return dict.fromkeys(model.posterior.values, np.nan) | {
        name: error for name, error in found.items() if name not in model.posterior.family.names(Kind.POWER)
    }


def parameter_errors(model: FittedModel) -> xr.Dataset:
    """The standard errors, laid out as the parameters are."""
    errors = dict.fromkeys(WEIGHTS, np.nan) | standard_errors(model)
    if model.panel.joint:
        return several.by_parameter(model, errors)
    found = parameters(model)
    return found.copy(data={name: errors[str(name)] for name in found.data_vars})


def variance_shares(model: FittedModel) -> xr.Dataset:
    """One scalar a variance component."""
    return xr.Dataset({name: ((), share, {"units": "1"}) for name, share in model.variance_shares.items()})


def coefficients(model: FittedModel) -> xr.Dataset:
    """GLS estimates with t tests and 95% intervals."""
    posterior = model.posterior
    names = list(model.panel.columns)
    estimate = posterior.coefficients
    error = np.linalg.norm(posterior.coefficient_root, axis=1)
    with blas_threads(single=not posterior.plans[0].cost.threaded):
        df = model.inference.degrees_of_freedom(np.eye(len(names)))
    finite = np.minimum(df, 1e15)
    half = special.stdtrit(finite, (1 + _LEVEL) / 2) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "statistic": estimate / error,
        "p_value": 2 * special.stdtr(finite, -np.abs(estimate / error)),
        "lower": estimate - half,
        "upper": estimate + half,
    }
    return xr.Dataset(
        {name: ("term", values) for name, values in columns.items()}, {"term": np.array(names, str)}
    )


def f_tests(model: FittedModel) -> xr.Dataset:
    """For each term of the formula, Wald's test of all its columns given the other terms."""
    terms = model.panel.terms
    statistic, df = np.array([model.inference.f_test(columns) for columns in terms.values()]).reshape(-1, 2).T
    count = np.array([len(columns) for columns in terms.values()], int)
    p_value = np.where(
        np.isinf(df),
        special.chdtrc(count, count * statistic),
        special.fdtrc(count, np.minimum(df, 1e15), statistic),
    )
    table = {"statistic": statistic, "numerator_df": count, "denominator_df": df, "p_value": p_value}
    return xr.Dataset(
        {name: ("term", values) for name, values in table.items()}, {"term": np.array(list(terms), str)}
    )
