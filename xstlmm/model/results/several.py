"""The results of several responses in one Dataset, and the matrices between them."""

import json
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.coregional import correlation_of, matrices, matrix_at, name_for, null_space
from xstlmm.engine.covariance.parameters import Parameter
from xstlmm.engine.observation.transforms import SCALE, BoxCox
from xstlmm.errors import LayoutError, ModelError, warning_once
from xstlmm.model.fitted import ESTIMATED, FIXED, LOWER, FittedModel
from xstlmm.model.matrices import DIMS, LABELS, OTHER, RESPONSE
from xstlmm.model.surfaces import SURFACES
from xstlmm.stations.formula.scale import BASIS

SINGULAR = "singular"
PERFECT = 1 - 1e-9
"""From here on a correlation is on its bound."""


def merged(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """One Dataset of the results of several responses, whose variables are named after these."""
    names = [name for part in parts for name in part.data_vars]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise LayoutError(
            f"The results of two responses are both named {repeated.pop()!r}. Rename a response."
        )
    if "threshold" in parts[0].dims and len({part["threshold"].attrs.get("units") for part in parts}) > 1:
        parts[0]["threshold"].attrs.pop("units", None)
    return parts[0].assign({name: part.variables[name] for part in parts[1:] for name in part.data_vars})


def each(model: FittedModel, result: Callable[[FittedModel], xr.Dataset]) -> xr.Dataset:
    """A result for each of a fit's responses, `merged`."""
    if not model.panel.joint:
        return result(model)
    with warning_once():
        return merged([result(view) for view in model.views])


def _common(attrs: Sequence[Mapping[Any, Any]], context: Any = None) -> dict[Any, Any]:
    """The attributes that all have alike. xarray gives the ``context``."""
    return {
        key: value
        for key, value in attrs[0].items()
        if all(key in own and np.array_equal(own[key], value) for own in attrs)
    }


def stacked(parts: Mapping[str, Any], dim: str = RESPONSE) -> Any:
    """Results with the same variables, along a dimension of responses. They keep the attributes that they agree on."""
    labels = xr.DataArray(np.array(list(parts), str), dims=dim, name=dim)
    return xr.concat(
        list(parts.values()),
        labels,
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs=_common,
    )


def along(model: FittedModel, result: Callable[[FittedModel], xr.Dataset]) -> xr.Dataset:
    """A fit's result; with several responses, each one's on ``response``."""
    if not model.panel.joint:
        return result(model)
    return stacked({view.panel.response: result(view) for view in model.views})


def pairwise(views: Sequence[Any], result: Callable[[Any, Any], Any]) -> Any:
    """A symmetric result for each pair of responses, on ``response`` and ``other_response``."""
    if len(views) == 1:
        return result(views[0], views[0])
    found = {(i, j): result(views[i], views[j]) for j in range(len(views)) for i in range(j + 1)}
    names = [view.panel.response for view in views]
    return stacked(
        {
            name: stacked({other: found[min(i, j), max(i, j)] for j, other in enumerate(names)}, OTHER)
            for i, name in enumerate(names)
        }
    )


def by_term(model: FittedModel, table: xr.Dataset) -> xr.Dataset:
    """A table on the terms of all formulas, split by response. A term that a formula lacks is NaN."""
    if not model.panel.joint:
        return table
    parts = {}
    for panel in model.panel.joint:
        prefix = f"{panel.response}: "
        own = table.isel(term=table["term"].str.startswith(prefix).values)
        parts[panel.response] = own.assign_coords(term=own["term"].str.slice(len(prefix)))
    terms = list(dict.fromkeys(term for part in parts.values() for term in part["term"].values.tolist()))
    return stacked({name: part.reindex(term=terms) for name, part in parts.items()})


def own_parameters(view: FittedModel) -> dict[str, str]:
    """The names of a response's own parameters, each with the name that it has in a fit of that response alone."""
    response, parameters = view.panel.response, view.posterior.family.parameters
    stems = {name: parameter.stem([response]) for name, parameter in parameters.items()}
    return {name: stem for name, stem in stems.items() if not view.whole or name == name_for(stem, response)}


def _status(model: FittedModel, matrix: Any) -> str:
    array = matrix_at(matrix, model.posterior.values)
    if model.status[matrix[0][0]] == FIXED or not array.any():
        return FIXED if model.status[matrix[0][0]] == FIXED else LOWER
    return SINGULAR if null_space(array).size else ESTIMATED


def by_parameter(model: FittedModel, values: Mapping[str, float]) -> xr.Dataset:
    """A variance as a matrix, what each response has of its own on ``response``, and all else as scalars."""
    parameters, views = model.posterior.family.parameters, model.views
    responses, order = model.responses, [view.index for view in views]
    found: dict[str, Any] = {}

    def labels(own: Sequence[Parameter | None], status: str) -> dict[str, str]:
        each = {
            view.panel.response: {
                "units": view.parameter_unit(parameter),
                "status": model.status[parameter.name],
            }
            | ({"transform": view.options.transform} if view.options.transform else {})
            for view, parameter in zip(views, own, strict=True)
            if parameter
        }
        return _common(list(each.values())) | {"status": status, LABELS: json.dumps(each)}

    for name, parameter in parameters.items():
        stem = parameter.stem(responses)
        own = [parameters.get(name_for(stem, response)) for response in responses]
        if stem in found:
            continue
        if parameter.entry:
            matrix = matrices(parameters.values())[stem]
            found[stem] = (
                DIMS,
                matrix_at(matrix, values)[np.ix_(order, order)],
                labels(own, _status(model, matrix)),
            )
        elif stem != name:
            status = ", ".join(dict.fromkeys(model.status[each.name] for each in own if each))
            found[stem] = (
                RESPONSE,
                [values[each.name] if each else np.nan for each in own],
                labels(own, status),
            )
        else:
            found[name] = (
                (),
                values[name],
                {"units": model.parameter_unit(parameter), "status": model.status[name]},
            )
    coords: dict[str, Any] = dict.fromkeys(DIMS, np.array(responses, str))
    transforms = [view.data.transform.predicted.unbounded for view in views]
    if any(isinstance(transform, BoxCox) for transform in transforms):
        coords[SCALE] = RESPONSE, [each.scale if isinstance(each, BoxCox) else np.nan for each in transforms]
    if bases := {panel.response: panel.scale.basis for panel in model.panel.joint if panel.scale}:
        coords[BASIS] = json.dumps({LABELS: bases})
    if model.surfaces:
        coords[SURFACES] = model.surfaces
    return xr.Dataset(found, coords)


def correlations(model: FittedModel) -> xr.Dataset:
    """Each term's correlations ``r = B_ij / √(B_ii B_jj)``, with standard errors by the delta method."""
    if not model.panel.joint:
        raise ModelError(
            f"This fit has the one response {model.panel.response!r}. Fit a list of formulas to correlate several."
        )
    posterior, inference = model.posterior, model.inference
    found, order = matrices(posterior.family.parameters.values()), [view.index for view in model.views]
    estimates, errors = np.full((2, len(found), len(order), len(order)), np.nan)
    for matrix, estimate, error in zip(found.values(), estimates, errors, strict=True):
        array = matrix_at(matrix, posterior.values)
        variances = array.diagonal()
        estimate[:] = np.where(np.outer(variances, variances) > 0, correlation_of(array), np.nan)
        for i, j in combinations(range(len(order)), 2):
            if abs(r := estimate[i, j]) < PERFECT:
                slopes = {
                    matrix[i][j]: 1 / np.sqrt(variances[i] * variances[j]),
                    matrix[i][i]: -r / 2 / variances[i],
                    matrix[j][j]: -r / 2 / variances[j],
                }
                error[i, j] = error[j, i] = inference.error_of(slopes)
    table = {"estimate": estimates, "std_error": errors}
    return xr.Dataset(
        {name: (("term", *DIMS), values[:, order][:, :, order]) for name, values in table.items()},
        {"term": np.array(list(found), str)} | dict.fromkeys(DIMS, np.array(model.responses, str)),
    )
