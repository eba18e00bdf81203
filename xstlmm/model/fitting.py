"""From a panel and options to a solution: by estimation, or from stored parameters."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.parameters import checked_values
from xstlmm.engine.estimate.estimation import Estimate, maximise_likelihood, weighted_least_squares
from xstlmm.engine.estimate.estimator import Task, family_of
from xstlmm.engine.estimate.posterior import Fitted
from xstlmm.engine.estimate.transforms import POWER
from xstlmm.errors import ConvergenceWarning, DataError, ModelError, warn
from xstlmm.model.convergence import why_not_converged
from xstlmm.model.fitted import Solution
from xstlmm.model.model import Problem
from xstlmm.model.options import Options
from xstlmm.model.variograms import variogram_from
from xstlmm.progress import progress_bar
from xstlmm.stations.panel import Panel


def solve(
    panel: Panel, options: Options, variogram: xr.Dataset | None = None, progress: bool | None = False
) -> Solution:
    """Estimate the parameters. Warns if the search did not converge."""
    problem = Problem(panel, options)
    observations, choice = problem.observations, options.choice
    parameters = family_of(choice, observations).parameters
    start, fixed = (
        checked_values(options.start, parameters, "start"),
        checked_values(options.fixed, parameters, "fixed"),
    )
    if variogram is not None and options.method != "wls":
        raise ModelError(f"variogram= needs method='wls', not {options.method!r}.")
    if options.method == "wls" and POWER in parameters.keys() - fixed.keys():
        raise ModelError(f"method='wls' cannot estimate {POWER!r}. Give it in fixed=, or use method='reml'.")
    _require_residuals(problem, {POWER: fixed.get(POWER, 0.37)})
    with progress_bar(progress, f"Fitting {panel.response}", "steps") as tick:
        task = Task(
            observations, choice, start, fixed, options.solver, options.memory, options.max_iterations, tick
        )
        if options.method == "wls":
            given = None if variogram is None else variogram_from(variogram, problem)
            estimate = weighted_least_squares(task, given, options.wls_iterations)
        else:
            estimate = maximise_likelihood(task, restricted=options.method == "reml")
    if not estimate.converged:
        warn(why_not_converged(problem, estimate), ConvergenceWarning)
    return Solution(problem, estimate)


def _require_residuals(problem: Problem, values: Mapping[str, float]) -> None:
    observations = problem.observations
    modelled = observations.transform.forward(observations.y, values)
    if np.abs(observations.least_squares(values)[1]).max() <= 1e-12 * np.abs(modelled).max():
        raise DataError(
            f"The terms of {problem.panel.formula!r} reproduce {problem.panel.response!r} exactly, so nothing is left "
            "to model. Remove the covariate that copies it."
        )


def restore(
    panel: Panel,
    options: Options,
    values: Mapping[str, float],
    *,
    solver: str,
    objective: float,
    converged: bool,
    evaluations: int,
) -> Solution:
    """The solution with these parameters and this record of its search. Nothing is factorised until it is needed."""
    problem = Problem(panel, options)
    family = family_of(options.choice, problem.observations)
    values = checked_values(values, family.parameters, "The fit", complete=True)
    fitted = Fitted(problem.observations, family, values, options.solver, options.memory)
    return Solution(problem, Estimate(fitted, solver, objective, converged, evaluations))
