"""From a panel and options to a fitted model: by estimation, or from stored parameters."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Tick, Values
from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.parameters import checked_values
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.engine.observation.transforms import ANY_POWER, POWER, SCALE
from xstlmm.engine.optimize.absorbed import absorbed
from xstlmm.engine.optimize.estimation import Estimate, maximise_likelihood, weighted_least_squares
from xstlmm.engine.optimize.estimator import Estimator, family_of
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.validate.shrinkage import WEIGHTS
from xstlmm.errors import ConvergenceWarning, DataError, ModelError, warn
from xstlmm.model.convergence import why_not_converged
from xstlmm.model.fitted import FittedModel
from xstlmm.model.joint import held_together, require_distinct
from xstlmm.model.learning import empirical_from, learned, learned_if_better
from xstlmm.model.model import Model
from xstlmm.model.options import AUTO, TILED, FitOptions
from xstlmm.model.outliers import check_outliers
from xstlmm.model.reuse import rescaled
from xstlmm.model.selection import Selection, plain_options
from xstlmm.model.spatial import for_times
from xstlmm.model.surfaces import weights_from
from xstlmm.model.tiling import needs_tiles, partition_for, partition_of, warn_if_slow
from xstlmm.model.variograms import variogram_from
from xstlmm.progress import progress_bar
from xstlmm.stations.panel import Panel
from xstlmm.stations.suspects import check_nondetects, check_panel


def solve(
    panel: Panel, options: FitOptions, variogram: xr.Dataset | None = None, progress: bool | None = False
) -> FittedModel:
    """Estimate the parameters. Warns if the search did not converge."""
    options = options.for_responses(Model(panel, options).responses)
    options = for_times(options, len(panel.network.times))
    with progress_bar(progress, f"Fitting {panel.response}", "steps") as tick:
        if options.covariance == AUTO:
            return _chosen(Model(panel, options), variogram, tick)
        return _estimated(Model(panel, options), variogram, tick)


def _chosen(asked: Model, variogram: xr.Dataset | None, tick: Tick) -> FittedModel:
    """The best of the models that the stated options leave open."""
    first = Model(asked.panel, plain_options(asked.options, asked))
    options, _, fixed = _settings(first, variogram)
    if first.panel.readings.lazy and not needs_tiles(first, family_of(options.spec, first.data), fixed):
        first = Model(first.panel.loaded(), first.options)
    _check_data(first, fixed)
    selection = Selection(replace(first, options=options), asked.options.unstated, fixed, tick)
    fitted = _estimated(selection.model, variogram, tick, selection)
    estimate, options = fitted.estimate, fitted.options
    if "learn" in asked.options.unstated and (selection.compared or options.weights):
        estimate, row = learned_if_better(estimate, options, selection, tick)
        options = replace(options, learn=row.kept)
        selection.rows.append(row)
    return FittedModel(fitted.panel, options, estimate, selection.table(options, estimate.held))


def _settings(model: Model, variogram: xr.Dataset | None) -> tuple[FitOptions, Values, Values]:
    """The options with what is fixed in this model's units; and the family's parameters to start from and to hold."""
    options = model.options
    data, spec = model.data, options.spec
    family = family_of(spec, data)
    parameters = family.parameters
    if model.panel.joint:
        start, held = held_together(model, parameters)
    else:
        start = checked_values(_without(options.start, WEIGHTS), parameters, "start")
        checked_values(_without(options.fixed, (SCALE, *WEIGHTS)), parameters, "fixed")
        held = rescaled(options.fixed, options.origins, parameters, model.parameter_unit, options.transform)
    if options.method == "reml" and not parameters.keys() <= held.keys():
        each = (
            absorbed(family_of(spec, part.data), part.data, len(part.panel.columns)) for part in model.parts
        )
        zero = set.intersection(*map(set, each))
        held = {name: 0.0 for name, p in parameters.items() if p.stem(model.responses) in zero} | held
    options = replace(options, fixed=held, origins={})
    fixed = {name: held[name] for name in parameters if name in held}
    fixed |= weights_from(options.surfaces, family.covariance)
    if variogram is not None and options.method != "wls":
        raise ModelError(f"variogram= needs method='wls', not {options.method!r}.")
    if options.method == "wls" and POWER in parameters.keys() - fixed.keys():
        raise ModelError(f"method='wls' cannot estimate {POWER!r}. Give it in fixed=, or use method='reml'.")
    if (
        not data.gaussian
        and options.solver in ("spectral", "sequential")
        and spec.covariance != "independent"
    ):
        raise ModelError(
            f"solver={options.solver!r} cannot take {options.non_gaussian}, since a censored or doubtful value gets "
            "a noise of its own. Use solver='auto'."
        )
    return options, start, fixed


def _without(values: Values, names: Collection[str]) -> dict[str, float]:
    return {name: value for name, value in values.items() if name not in names}


def _check_data(model: Model, fixed: Values) -> None:
    for part in model.parts:
        _check_response(part)
    if model.panel.joint:
        require_distinct(model)
    warn_if_slow(model, family_of(model.options.spec, model.data), fixed)


def _check_response(model: Model) -> None:
    values = {POWER: model.options.fixed.get(POWER, ANY_POWER)}
    _require_residuals(model)
    check_panel(model.panel)
    if model.options.detection_limit is None and model.options.bounds is None:
        check_nondetects(model.panel)
    if not model.options.robust:
        check_outliers(model, values)


def _estimated(
    model: Model, variogram: xr.Dataset | None, tick: Tick, selection: Selection | None = None
) -> FittedModel:
    """A model that a ``selection`` chose starts from its values and keeps its limits; its data have been checked."""
    options, start, fixed = _settings(model, variogram)
    panel, data, spec = model.panel, model.data, options.spec
    partition = partition_of(model, family_of(spec, data), fixed)
    if panel.readings.lazy and not partition.approximation:
        return _estimated(Model(panel.loaded(), options), variogram, tick, selection)
    if not selection:
        _check_data(model, fixed)
    with partition.runner.holding():
        estimator = Estimator(data, partition, spec, start, fixed, options.max_iterations, tick)
        if selection and selection.values:
            estimator = replace(estimator, longest=selection.longest, sampled=selection.values)
        if options.method == "wls":
            given = None if variogram is None else variogram_from(variogram, model)
            estimate = weighted_least_squares(estimator, given, options.wls_iterations)
        else:
            estimate = maximise_likelihood(estimator, restricted=options.method == "reml")
            options = replace(options, fixed=options.fixed | estimate.held)
    if not estimate.converged:
        warn(why_not_converged(model, estimate), ConvergenceWarning)
    return FittedModel(
        panel, options, learned(estimate, options.weights, tick) if options.learn else estimate
    )


def _require_residuals(model: Model) -> None:
    response = model.data.triangle[:, -1]
    if abs(response[-1]) <= 1e-12 * np.linalg.norm(response):
        raise DataError(
            f"The terms of {model.panel.formula!r} reproduce {model.panel.response!r} exactly, so nothing is left "
            "to model. Remove the covariate that copies it."
        )


def restore(
    panel: Panel,
    options: FitOptions,
    values: Mapping[str, float],
    *,
    solver: str,
    objective: float,
    converged: bool,
    evaluations: int,
    effective_weights: float = 0.0,
    learned_arrays: xr.Dataset | None = None,
    selection: xr.Dataset | None = None,
    ep: SiteParameters = EXACT,
) -> FittedModel:
    """The model with these parameters and this record of its search. Nothing is factorised until it is needed."""
    model = Model(panel, options)
    family = family_of(options.spec, model.data)
    empirical = None
    if learned_arrays is not None:
        empirical = empirical_from(learned_arrays, {name: values[name] for name in WEIGHTS}, model.data.sites)
    scales = [name_for(SCALE, response) for response in model.responses]
    values = checked_values(
        _without(values, (*WEIGHTS, *scales)), family.parameters, "The fit", complete=True
    )
    values |= weights_from(options.surfaces, family.covariance)
    partition = partition_for(model, tiled=solver == TILED)
    posterior = Posterior(model.data, partition, family, values, ep, empirical)
    return FittedModel(
        panel,
        options,
        Estimate(posterior, solver, objective, converged, evaluations, effective_weights=effective_weights),
        selection,
    )
