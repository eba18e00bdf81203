"""`fit_many`: a dask graph with one task for each formula and group."""

import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import dask
import numpy as np
import xarray as xr

from xstlmm.engine.covariance.parameters import checked_values
from xstlmm.engine.observation.transforms import POWER, SCALE
from xstlmm.engine.validate.shrinkage import WEIGHTS
from xstlmm.errors import (
    ConvergenceWarning,
    DataWarning,
    FormulaError,
    ModelError,
    StlmmError,
    StlmmWarning,
    collect_warnings,
    warn,
)
from xstlmm.model.fitting import solve
from xstlmm.model.options import FitOptions
from xstlmm.model.responses import responses_of
from xstlmm.model.spatial import for_times
from xstlmm.parallel.batch import OK, Batch, GroupResult, pieces
from xstlmm.parallel.groups import Grouping
from xstlmm.parallel.schedulers import in_task, run
from xstlmm.stations.covariates import is_from_time
from xstlmm.stations.formula.parse import formula_variables
from xstlmm.stations.formula.terms import parse_entry, split_varying, stored_names
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.search import require_terms
from xstlmm.stations.values import decoded, numbers, private
from xstlmm.wording import counted

Report = tuple[dict[str, GroupResult], list[StlmmWarning]]
"""Of one task: the result for each of its responses, and its warnings."""
_SHOWN = 5


def _fit_one(
    formulas: list[str] | None,
    responses: list[str],
    options: FitOptions,
    stated: Stated,
    dims: tuple[str, ...],
    own: np.ndarray,
    dataset: xr.Dataset,
) -> Report:
    """Fit one group. A fault in its data is its status; without formulas, its values are only kept."""
    status = "no label"
    dataset = dataset.compute()
    for response in () if own.all() else responses:
        variable = decoded(dataset.variables[response])
        dataset[response] = variable.copy(data=variable.where(xr.Variable(dims[1:], own)).values)
    with collect_warnings() as warnings, in_task():
        try:
            if formulas is not None:
                model = solve(options.panel(dataset, formulas, stated), options)
                reasons = [f"not converged: {w}" for w in warnings if isinstance(w, ConvergenceWarning)]
                others = [w for w in warnings if not isinstance(w, ConvergenceWarning)]
                status = reasons[0] if reasons else OK
                return {view.panel.response: GroupResult(status, view) for view in model.views}, others
        except StlmmError as error:
            status = f"failed: {error}"
    results = dict.fromkeys(responses, GroupResult(status))
    for response in responses:
        with suppress(
            ValueError
        ):  # A response that is no array of numbers on these dimensions has nothing to keep.
            measured = numbers(decoded(dataset.variables[response]).set_dims(dims), response)
            results[response] = GroupResult(status, None, measured)
    return results, []


def _gather(grouping: Grouping, attrs: dict[str, dict[str, Any]], reports: list[Report]) -> Batch:
    """Collect the outcomes, and warn once about all that went wrong."""
    results = {response: [found[response] for found, _ in reports if response in found] for response in attrs}
    batch = Batch(grouping, attrs, results)
    groups = [(f"{r} {grouping.describe(key)}".strip(), o) for r in attrs for key, o in batch.groups(r)]
    if bad := [(name, outcome) for name, outcome in groups if outcome.status != OK]:
        lines = [f"\n  {name}: {outcome.status}" for name, outcome in bad[:_SHOWN]] + ["\n  ..."] * (
            len(bad) > _SHOWN
        )
        category = ConvergenceWarning if all(outcome.model for _, outcome in bad) else DataWarning
        warn(
            f"{len(bad)} of {counted(len(groups), 'fit(s)')} failed or did not converge; "
            f"`status` has the reasons.{''.join(lines)}",
            category,
        )
    outcomes = [outcome for found in batch.outcomes.values() for outcome in found]
    if unlabelled := sum(
        int(np.isfinite(o.measured).sum())
        for o in outcomes
        if o.status == "no label" and o.measured is not None
    ):
        warn(
            f"{counted(unlabelled, 'value(s) (has|have)')} no label in {list(grouping.by)}, and so no group. "
            f"Give a label to have the gaps there filled."
        )
    for message, kind in dict.fromkeys((str(w), type(w)) for _, warnings in reports for w in warnings):
        warn(message, kind)
    return batch


def _models(dataset: xr.Dataset, formulas: Any) -> list[dict[str, str]]:
    """For each model, the formula of each of its responses."""
    found: list[dict[str, str]] = []
    for entry in [formulas] if isinstance(formulas, str) or not np.iterable(formulas) else formulas:
        together = list(entry) if isinstance(entry, list | tuple) else [entry]
        responses = responses_of(together, dataset.variables)
        for response in (response for response in responses if any(response in model for model in found)):
            raise FormulaError(
                f"{response!r} is the response of two formulas. Give one for each, or compare single fits."
            )
        require_terms(responses, "the response", dataset.variables)
        found.append(dict(zip(responses, together, strict=True)))
    if not found:
        raise FormulaError("fit_many got no formula. Give one, or a list.")
    return found


def fit_many(
    dataset: xr.Dataset,
    stated: Stated,
    formulas: str | Sequence[str | Sequence[str]],
    *,
    by: str | Sequence[str] | None,
    buffer: float,
    compute: bool,
    scheduler: Any,
    progress: bool | None = None,
    **given: Any,
) -> Any:
    """Check all that can be checked at once, build the graph, and compute its `Batch` if asked."""
    if "variogram" in given:
        raise ModelError("variogram= belongs to one fit. Leave it out, and each group makes its own.")
    options = FitOptions.of(**given)
    models = _models(dataset, formulas)
    options.require_responses([response for model in models for response in model])
    grouping = Grouping.of(dataset, stated, next(iter(models[0])), by, buffer)
    layout = grouping.network.layout
    if len(grouping.network.times) == 1:
        options = for_times(options, 1)
    on_stations, on_time = split_varying(options.varying, dataset.variables, layout)
    further = [
        *on_stations,
        *options.distance_covariates,
        *chain(*on_time.values()),
    ]
    if options.scale is not None:
        further += stored_names(parse_entry(options.scale, "scale", dataset.variables), layout)
    options.spec.require_valid_in(2 if options.anisotropy else grouping.network.points.shape[1])
    parameters = options.spec.family(np.arange(3.0)).parameters
    # The parameters of terms depend on each group's data, and are checked there.
    for option in () if on_time or options.scale or max(map(len, models)) > 1 else ("start", "fixed"):
        values = {
            name: value
            for name, value in getattr(options, option).items()
            if name not in (POWER, SCALE, *WEIGHTS)
        }
        checked_values(values, parameters, option)
    parts = pieces(grouping)
    token = uuid.uuid4().hex
    attrs: dict[str, dict[str, Any]] = {}
    reports: list[Any] = []
    for number, model in enumerate(models):
        responses = list(model)
        mapped = {name: own for name, own in options.by_response.items() if name in model}
        own = replace(options, by_response=mapped).for_responses(responses)
        names = [*responses, *further]
        for response, formula in model.items():
            alone, covariates = own.of_response(response), formula_variables(formula, dataset.variables)[1]
            names += filter(None, [alone.noise, alone.limit_variable])
            names += [name for name in covariates if not is_from_time(name, layout)]
        require_terms(names, "named in the model", dataset.variables)
        source = grouping.frame.drop_vars("_cells")
        source = source.assign(
            {name: dataset.variables[name] for name in names if name not in source.variables}
        )
        attrs |= {name: private(xr.Variable((), 0.0, dataset[name].attrs)).attrs for name in responses}
        for index, piece in enumerate(parts):
            if not piece.own:
                empty = GroupResult("failed: the group has no stations or no times.")
                reports.append((dict.fromkeys(responses, empty), []))
                continue
            cut = piece.fitted.cut(source.isel(piece.extra, missing_dims="ignore"))
            wanted = None if piece.key is None else list(model.values())
            job = partial(_fit_one, wanted, responses, own, grouping.stated, grouping.dims, piece.fitted.own)
            reports.append(dask.delayed(job)(cut, dask_key_name=f"stlmm-fit-{token}-{number}-{index}"))
    graph = dask.delayed(partial(_gather, grouping, attrs))(reports, dask_key_name=f"stlmm-gather-{token}")
    if not compute:
        return graph
    # The outcomes are gathered here, so that the warnings reach the caller from any scheduler.
    stations = float(np.mean([piece.fitted.places.sum() for piece in parts]))
    return _gather(grouping, attrs, run(reports, scheduler, len(parts) * len(models), stations, progress))
