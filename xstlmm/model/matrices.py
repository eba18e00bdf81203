"""The parameters of several responses as a user gives them: matrices and vectors, which become one number an entry."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.coregional import entries_of, matrices, matrix_at, name_for
from xstlmm.engine.covariance.parameters import Parameter
from xstlmm.engine.observation.transforms import POWER, SCALE
from xstlmm.errors import ModelError

RESPONSE, OTHER = DIMS = ("response", "other_response")
LABELS = "by_response"
"""The attribute of a parameter that holds, as JSON, the attributes that it has for each response alone."""
_ROUNDING = 1e-8


def _labelled(value: xr.DataArray) -> xr.DataArray:
    """One number, with the attributes of its response. A covariance has none: it follows its two variances."""
    responses = {str(value[dim].item()) for dim in DIMS if dim in value.coords}
    own = json.loads(value.attrs.get(LABELS, "{}"))
    found = value.copy()
    found.attrs = {} if len(responses) > 1 else own.get(min(responses, default=""), value.attrs)
    return found


def _entries(name: str, value: Any, option: str) -> dict[str, Any]:
    if isinstance(value, xr.DataArray) and set(value.dims) <= {RESPONSE} & set(value.coords):
        # A response that lacks a parameter has NaN there.
        if not value.dims:
            return {} if RESPONSE in value.coords and value.isnull() else {name: _labelled(value)}
        found = {name_for(name, str(one[RESPONSE].item())): _labelled(one) for one in value.dropna(RESPONSE)}
        return found | (
            _entries(SCALE, value[SCALE], option) if name == POWER and SCALE in value.coords else {}
        )
    if isinstance(value, Mapping):
        return {name_for(name, str(response)): own for response, own in value.items()}
    if isinstance(value, xr.DataArray) and set(value.dims) == set(DIMS) <= set(value.coords):
        labels = sorted(map(str, value[RESPONSE].values))
        if labels != sorted(map(str, value[OTHER].values)):
            raise ModelError(f"{option} has {name} with other labels on {OTHER!r} than on {RESPONSE!r}.")
        value = value.sel(dict.fromkeys(DIMS, labels))
    elif isinstance(value, list | tuple | np.ndarray | xr.DataArray) and _is_square(value):
        value = np.asarray(value)
        labels = [f"#{index}" for index in range(len(value))]
    else:
        return {name: value}
    array = np.asarray(value)
    if not _is_square(array) or not np.allclose(array, array.T, _ROUNDING, 0):
        raise ModelError(f"{option} has {name}={array.tolist()}, which is not a symmetric matrix of numbers.")
    pairs = combinations_with_replacement(range(len(labels)), 2)
    found = {name_for(name, labels[i], labels[j]): value[i, j] for i, j in pairs}
    return {key: _labelled(one) if isinstance(one, xr.DataArray) else one for key, one in found.items()}


def _is_square(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.ndim == 2 and array.dtype.kind in "iuf" and 1 < len(array) == array.shape[1]


def flattened(given: Any, option: str) -> Any:
    """A mapping of parameters, with the entries of each matrix or vector in its place. A matrix without labels has its
    responses' positions for names, until it is `expanded`."""
    if not isinstance(given, Mapping):
        return given
    return {
        key: one for name, value in given.items() for key, one in _entries(str(name), value, option).items()
    }


def expanded(
    values: Values, parameters: Mapping[str, Parameter], responses: Sequence[str], option: str
) -> dict[str, float]:
    """The values under the names of a model's parameters, if each matrix is whole and positive semi-definite.

    A variance of 0 stands for a matrix of zeros, and any other single number holds for all responses.
    """
    found, size = dict(values), len(responses)
    for name in [name for name in values if name not in parameters]:
        own = [key for response in responses if (key := name_for(name, response)) in parameters]
        if own and parameters[own[0]].entry is None:
            found = dict.fromkeys(own, found.pop(name)) | found
    for name, matrix in matrices(parameters.values()).items():
        cure = f"Give a {size} × {size} matrix between {', '.join(responses)}, as in fit.parameters, or 0 for zeros."
        if name in found:
            if found.pop(name):
                raise ModelError(
                    f"{option} has {name}={values[name]:g}, but with several responses it is a matrix. {cure}"
                )
            found |= entries_of(matrix, np.zeros((size, size)))
        for i, j in combinations_with_replacement(range(size), 2):
            if (numbered := name_for(name, f"#{i}", f"#{j}")) in found:
                found[name_for(name, *sorted((responses[i], responses[j])))] = found.pop(numbered)
        names = {entry for row in matrix for entry in row}
        if not (given := {key for key in found if key.startswith(f"{name}[")}):
            continue
        if given != names:
            raise ModelError(
                f"{option} has {', '.join(sorted(given))}, but this model's are {', '.join(sorted(names))}. {cure}"
            )
        array = matrix_at(matrix, found)
        sizes = np.sqrt(np.abs(array.diagonal())).clip(1e-150)
        if not np.isfinite(array).all() or np.linalg.eigvalsh(array / np.outer(sizes, sizes))[0] < -_ROUNDING:
            raise ModelError(
                f"{option} has a matrix {name} that is not positive semi-definite. Give variances of 0 or more, and "
                "correlations that can hold together, between -1 and 1."
            )
    return found
