"""`fit_many`: a dask graph with one task for each formula and group."""

import uuid
from collections.abc import Sequence
from contextlib import suppress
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

Report = tuple[GroupResult, list[StlmmWarning]]
_SHOWN = 5


def _fit_one(
    formula: str | None,
    response: str,
    options: FitOptions,
    stated: Stated,
    dims: tuple[str, ...],
    own: np.ndarray,
    dataset: xr.Dataset,
) -> Report:
    """Fit one group. A fault in its data is its status; without a formula, its values are only kept."""
    status = "no label"
    dataset = dataset.compute()
    if not own.all():
        variable = decoded(dataset.variables[response])
        dataset[response] = variable.copy(data=variable.where(xr.Variable(dims[1:], own)).values)
    with collect_warnings() as warnings, in_task():
        try:
            if formula is not None:
                model = solve(options.panel(dataset, formula, stated), options)
                reasons = [f"not converged: {w}" for w in warnings if isinstance(w, ConvergenceWarning)]
                others = [w for w in warnings if not isinstance(w, ConvergenceWarning)]
                return GroupResult(reasons[0] if reasons else OK, model), others
        except StlmmError as error:
            status = f"failed: {error}"
    measured = None
    # A response that is no array of numbers on these dimensions has nothing to keep.
    with suppress(ValueError):
        measured = numbers(decoded(dataset.variables[response]).set_dims(dims), response)
    return GroupResult(status, None, measured), []


def _gather(grouping: Grouping, attrs: dict[str, dict[str, Any]], reports: dict[str, list[Report]]) -> Batch:
    """Collect the outcomes, and warn once about all that went wrong."""
    batch = Batch(
        grouping, attrs, {response: [outcome for outcome, _ in found] for response, found in reports.items()}
    )
    groups = [(f"{r} {grouping.describe(key)}".strip(), o) for r in reports for key, o in batch.groups(r)]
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
    for message, kind in dict.fromkeys(
        (str(w), type(w)) for found in reports.values() for _, warnings in found for w in warnings
    ):
        warn(message, kind)
    return batch


def _by_response(
    dataset: xr.Dataset, formulas: str | Sequence[str]
) -> dict[str, tuple[str, tuple[str, ...]]]:
    """For each response, its formula and covariates."""
    found: dict[str, tuple[str, tuple[str, ...]]] = {}
    for formula in [formulas] if isinstance(formulas, str) or not np.iterable(formulas) else formulas:
        response, covariates = formula_variables(formula, dataset.variables)
        if response in found:
            raise FormulaError(
                f"{response!r} is the response of two formulas. Give one for each, or compare single fits."
            )
        require_terms([response], "the response", dataset.variables)
        found[response] = formula, covariates
    if not found:
        raise FormulaError("fit_many got no formula. Give one, or a list.")
    return found


def fit_many(
    dataset: xr.Dataset,
    stated: Stated,
    formulas: str | Sequence[str],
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
    models = _by_response(dataset, formulas)
    grouping = Grouping.of(dataset, stated, next(iter(models)), by, buffer)
    layout = grouping.network.layout
    if len(grouping.network.times) == 1:
        options = for_times(options, 1)
    on_stations, on_time = split_varying(options.varying, dataset.variables, layout)
    further = [
        *on_stations,
        *options.distance_covariates,
        *chain(*on_time.values()),
        *filter(None, [options.noise, options.limit_variable]),
    ]
    if options.scale is not None:
        further += stored_names(parse_entry(options.scale, "scale", dataset.variables), layout)
    options.spec.require_valid_in(2 if options.anisotropy else grouping.network.points.shape[1])
    parameters = options.spec.family(np.arange(3.0)).parameters
    # The parameters of terms depend on each group's data, and are checked there.
    for option in () if on_time or options.scale else ("start", "fixed"):
        values = {
            name: value
            for name, value in getattr(options, option).items()
            if name not in (POWER, SCALE, *WEIGHTS)
        }
        checked_values(values, parameters, option)
    parts = pieces(grouping)
    token = uuid.uuid4().hex
    attrs = {}
    reports: dict[str, list[Any]] = {}
    for number, (response, (formula, covariates)) in enumerate(models.items()):
        stored = [name for name in covariates if not is_from_time(name, layout)]
        names = [response, *further, *stored]
        require_terms(names, "named in the model", dataset.variables)
        source = grouping.frame.drop_vars("_cells")
        source = source.assign(
            {name: dataset.variables[name] for name in names if name not in source.variables}
        )
        attrs[response] = private(xr.Variable((), 0.0, dataset[response].attrs)).attrs
        reports[response] = []
        for index, piece in enumerate(parts):
            if not piece.own:
                reports[response].append((GroupResult("failed: the group has no stations or no times."), []))
                continue
            cut = piece.fitted.cut(source.isel(piece.extra, missing_dims="ignore"))
            wanted = None if piece.key is None else formula
            job = partial(
                _fit_one, wanted, response, options, grouping.stated, grouping.dims, piece.fitted.own
            )
            reports[response].append(
                dask.delayed(job)(cut, dask_key_name=f"stlmm-fit-{token}-{number}-{index}")
            )
    graph = dask.delayed(partial(_gather, grouping, attrs))(reports, dask_key_name=f"stlmm-gather-{token}")
    if not compute:
        return graph
    # The outcomes are gathered here, so that the warnings reach the caller from any scheduler.
    stations = float(np.mean([piece.fitted.places.sum() for piece in parts]))
    return _gather(grouping, attrs, run(reports, scheduler, len(parts) * len(models), stations, progress))
