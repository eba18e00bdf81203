"""The estimates as Datasets: parameters, coefficients and tests."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from xstlmm.engine.estimate.transforms import POWER
from xstlmm.engine.threads import blas_threads
from xstlmm.model.fitted import Solution

_LEVEL = 0.95


def _by_parameter(solution: Solution, values: Mapping[str, float]) -> xr.Dataset:
    unit, parameters = solution.problem.parameter_unit, solution.fitted.family.parameters
    return xr.Dataset(
        {
            name: ((), values[name], {"units": unit(parameter), "status": solution.status[name]})
            for name, parameter in parameters.items()
        }
    )


def parameters(solution: Solution) -> xr.Dataset:
    """One scalar a parameter, with its units and status."""
    return _by_parameter(solution, solution.fitted.values)


def standard_errors(solution: Solution) -> dict[str, float]:
    """NaN where there is no large-sample theory: fixed, on a bound, fitted by WLS, or the Box-Cox power."""
    found = {}
    if solution.options.method != "wls":
        found = dict(zip(solution.inference.names, solution.inference.standard_errors.tolist(), strict=True))
    return dict.fromkeys(solution.fitted.values, np.nan) | {
        name: error for name, error in found.items() if name != POWER
    }


def parameter_errors(solution: Solution) -> xr.Dataset:
    """The standard errors, laid out as the parameters are."""
    return _by_parameter(solution, standard_errors(solution))


def variance_shares(solution: Solution) -> xr.Dataset:
    """One scalar a variance component."""
    return xr.Dataset({name: ((), share, {"units": "1"}) for name, share in solution.variance_shares.items()})


def coefficients(solution: Solution) -> xr.Dataset:
    """GLS estimates with t tests and 95% intervals."""
    fitted, names = solution.fitted, list(solution.panel.columns)
    estimate, error = fitted.coefficients, np.linalg.norm(fitted.coefficient_root, axis=1)
    with blas_threads(single=not fitted.plans[0].cost.threaded):
        df = solution.inference.degrees_of_freedom(np.eye(len(names)))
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


def f_tests(solution: Solution) -> xr.Dataset:
    """For each term of the formula, Wald's test of all its columns given the other terms."""
    terms = solution.panel.terms
    statistic, df = (
        np.array([solution.inference.f_test(columns) for columns in terms.values()]).reshape(-1, 2).T
    )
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
