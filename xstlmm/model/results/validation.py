"""Cross-validation and leave-one-out residuals, with labels and scores."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.data import ModelData
from xstlmm.engine.observation.bounded import bounded
from xstlmm.engine.predict.marginals import Marginals
from xstlmm.engine.predict.uncertainty import Correction, derivatives
from xstlmm.engine.threads import blas_threads
from xstlmm.engine.validate import cross_validation
from xstlmm.engine.validate.leave_out import leave_out
from xstlmm.engine.validate.outliers import Errors
from xstlmm.errors import DataError, warn
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results import several
from xstlmm.model.results.request import Request
from xstlmm.progress import progress_bar
from xstlmm.stations.clock import labels_named
from xstlmm.wording import counted

SCORES = {
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "bias": "mean of predicted less measured",
    "coverage": "share of values within their 95% interval",
    "crps": "mean continuous ranked probability score",
}


def _folds(model: FittedModel, by: str | xr.DataArray) -> Array:
    """A label for each observation; negative where it is never left out."""
    panel = model.panel
    time, station = np.nonzero(panel.used)
    if isinstance(by, str) and by == "time" and len(panel.used) == 1:
        raise DataError("by='time' needs data with two times or more. Use by='station', or fold labels.")
    if isinstance(by, str) and by in ("station", "time", "cell"):
        return {"station": station, "time": time, "cell": np.arange(len(time))}[by]
    given = (
        by if isinstance(by, xr.DataArray) else labels_named(panel.data, by) if isinstance(by, str) else None
    )
    if given is None:
        raise DataError(
            f"by={by!r} is not known. Use 'station', 'time', 'cell', a coordinate of the fitted data "
            f"({', '.join(map(str, panel.data.coords))}), a time group such as 'time.year', or a "
            f"DataArray of fold labels."
        )
    labels = pd.factorize(np.broadcast_to(panel.network.read(given), panel.used.shape)[panel.used])[0]
    if labels.max() < 0 or (labels == 0).all():
        raise DataError(
            f"by={given.name!r} makes {counted(labels.max() + 1, 'fold(s)')}, so nothing is left to predict from. "
            "Give two or more."
        )
    return labels


def _renumbered(model: FittedModel, labels: Array) -> Array:
    """Folds go in batches by their numbers, which here follow time and position, not the order in the data.

    The ``labels`` are for the panel's cells. Of several responses, only the model's own are left out there.
    """
    sites = model.posterior.sites
    if model.data.responses:
        grid = np.full(model.panel.used.shape, -1)
        grid[model.panel.used] = labels
        labels = np.full(sites.count, -1)
        for view in model.views:
            labels[view.rows] = grid[view.panel.used]
    result = np.full(len(labels), -1)
    time, station = np.nonzero(sites.mask)
    order = np.argsort(time * len(sites.places) + sites.places.rank[station], kind="stable")
    order = order[labels[order] >= 0]
    result[order] = pd.factorize(labels[order])[0]
    return result


def _left_out(
    model: FittedModel,
    by: str | xr.DataArray,
    progress: bool | None,
    method: Callable[..., Array],
) -> tuple[Array, Array]:
    """For each observation, on the modelled scale: its error when left out, and the error's variance."""
    posterior = model.posterior
    labels = _renumbered(model, _folds(model, by))
    response = model.panel.response
    with (
        progress_bar(progress, f"Validating {response}", "values", int((labels >= 0).sum())) as tick,
        blas_threads(single=len(labels) < 5000),
    ):
        error, variance = method(posterior, labels, tick)
    if lost := int((np.isnan(error) & (labels >= 0)).sum()):
        trouble = (
            f"{counted(lost, 'value(s)')} of {response!r} cannot be left out: a coefficient depends on one fold "
            "alone"
        )
        if np.isnan(error).all():
            raise DataError(f"{trouble}. Drop the terms that single out a fold, or choose other folds.")
        warn(
            f"{trouble}. Such values are NaN, and not in the scores. Merge rare levels, or choose other folds."
        )
    return error, variance


def _parameter_errors(model: FittedModel, by: str | xr.DataArray) -> tuple[Any, Any]:
    """The factor on each left-out variance for errors of the parameters, and its degrees of freedom. Sites are held."""
    if not model.perturbations:
        return 1.0, np.inf
    labels = _renumbered(model, _folds(model, by))
    with blas_threads(single=len(labels) < 5000):
        perturbed = [leave_out(other, labels) for other in model.posterior.at_each(model.perturbations)]
    return Correction.of(derivatives(perturbed)).relative(perturbed[0][1])


def _itself(data: ModelData) -> ModelData:
    return data


def _score_sums(data: ModelData, limits: Array, marginals: Marginals) -> Array:
    """Each of the `SCORES` summed over some data, the first as squares.

    Below its detection limit no value can be told from the limit, and so no prediction is.
    """
    scored = np.isfinite(marginals.mean)
    sums = np.zeros(len(SCORES))
    for limit in np.unique(limits[scored]).tolist():
        cells = scored & (limits == limit)
        own = replace(marginals.take((cells,)), transform=bounded(marginals.transform, limit, np.inf))
        measured = data.y[cells]
        misses = own.moments[0] - measured
        inside = (own.quantile(0.025) <= measured) & (measured <= own.quantile(0.975))
        crps = own.transform.crps(measured, own.mean, own.variance * own.factor, own.values)
        sums += np.sum([misses**2, np.abs(misses), misses, inside, crps], axis=1)
    return sums


def cross_validate(
    model: FittedModel, by: str | xr.DataArray, request: Request, progress: bool | None
) -> xr.Dataset:
    """Leave-out predictions and their scores, on the original scale."""
    for response in SCORES.keys() & model.responses:
        raise DataError(f"The response {response!r} has the name of a score. Rename it.")
    found = *_left_out(model, by, progress, cross_validation.cross_validate), *_parameter_errors(model, by)
    parts = {
        view.panel.response: _scored(
            view, request, *(each[view.rows] if np.ndim(each) else each for each in found)
        )
        for view in model.views
    }
    if not model.panel.joint:
        return parts[model.panel.response]
    scores = several.stacked({name: part[list(SCORES)] for name, part in parts.items()})
    return several.merged([part.drop_vars(SCORES) for part in parts.values()]).assign(scores)


def _scored(view: FittedModel, request: Request, error: Array, variance: Array, *errors: Any) -> xr.Dataset:
    """One response's predictions and scores, from its left-out errors, their variances and `_parameter_errors`."""
    (model,), posterior, panel = view.parts, view.posterior, view.panel
    mean = np.empty(len(error))
    marginals = Marginals(model.data.transform, posterior.values, mean, variance, *errors)
    sums = np.zeros(len(SCORES))
    limits = model.limits.detection
    for rows, part in model.data.source.map(model.data, _itself):
        mean[rows] = part.transform.forward(part.y, posterior.values) - error[rows]
        sums += _score_sums(part, limits[rows], marginals.take((rows,)))
    scores = dict(zip(SCORES, sums / np.isfinite(mean).sum(), strict=True))
    scores["rmse"] **= 0.5

    arrays = request.predicted(marginals)
    result = request.labelled(
        panel.response,
        panel.attrs,
        [panel.network.label(model.on_panel(array)) for array in arrays],
        "left-out prediction",
    )
    unit = panel.unit
    return result.assign(
        {
            name: ((), score, {"long_name": SCORES[name], "units": "1" if name == "coverage" else unit})
            for name, score in scores.items()
        }
    )


def residuals(model: FittedModel, progress: bool | None) -> xr.Dataset:
    """Leave-one-out errors, raw and standardised, and the residuals from the trend."""
    posterior = model.posterior
    modelled = posterior.data.transform.forward(posterior.data.y, posterior.values)
    method = cross_validation.cross_validate if posterior.empirical else leave_out
    prediction, error, spread = Errors.of(posterior, *_left_out(model, "cell", progress, method))
    parts = {
        "raw": (error, "measured less its prediction from all other values", model.unit),
        "standardised": (error / spread, "leave-one-out residual over its standard error", "1"),
        "marginal": (
            np.where(posterior.data.side, prediction + error, modelled)
            - posterior.data.X @ posterior.coefficients,
            "measured less the fitted trend",
            model.unit,
        ),
    }
    label = model.panel.network.label
    return xr.Dataset(
        {
            name: label(model.on_panel(values)).assign_attrs(long_name=title, units=unit)
            for name, (values, title, unit) in parts.items()
        }
    )
