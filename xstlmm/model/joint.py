"""What a model of several responses holds fixed, and whether its responses are distinct."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.coregional import entries_of, matrices, matrix_at, name_for
from xstlmm.engine.covariance.parameters import Parameter, checked_values
from xstlmm.engine.observation.transforms import POWER, SCALE
from xstlmm.engine.optimize.estimator import family_of
from xstlmm.errors import DataError, warning_once
from xstlmm.model.matrices import expanded
from xstlmm.model.model import Model
from xstlmm.model.reuse import rescaled, with_scale

_SPARE = 8  # Responses are judged to repeat each other only with so many more common cells than there are responses,
_ROUNDING = 1e-6  # and if all that differs is below this share of their size, as in single precision.


@warning_once()
def held_together(
    model: Model, parameters: Mapping[str, Parameter]
) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters to start from, and those to hold, in the responses' own units and with any Box-Cox scales."""
    options, responses = model.options, model.responses
    start = checked_values(expanded(options.start, parameters, responses, "start"), parameters, "start")
    given = expanded(options.fixed, parameters, responses, "fixed")
    scales = {SCALE, *(name_for(SCALE, response) for response in responses)}
    checked_values({name: given[name] for name in given if name not in scales}, parameters, "fixed")
    held = dict(given)
    for part in model.parts:
        plain, own = family_of(options.spec, part.data).parameters, part.options
        names = {
            name: name if name in given else name_for(name, part.panel.response) for name in (*plain, SCALE)
        }
        values = with_scale(
            None, {name: given[key] for name, key in names.items() if key in given}, own.transform
        )
        origins = {name: options.origins[key] for name, key in names.items() if key in options.origins}
        converted = rescaled(values, origins, plain, part.parameter_unit, own.transform)
        held |= {names[name]: value for name, value in converted.items()}
    for matrix in matrices([parameters[name] for name in given if name in parameters]).values():
        before = matrix_at(matrix, given)
        factors = matrix_at(matrix, held).diagonal() / np.where(before.diagonal() > 0, before.diagonal(), 1)
        held |= entries_of(matrix, before * np.sqrt(np.outer(factors, factors)))
    return start, held


def _dependent(columns: Array) -> bool:
    """Whether columns (n, k) have a linear combination that is constant."""
    centred = columns - columns.mean(axis=0)
    sizes = np.linalg.norm(columns, axis=0)
    if (np.linalg.norm(centred, axis=0) <= 100 * _ROUNDING * sizes).any():
        return False
    return bool(np.linalg.svd(centred / sizes, compute_uv=False)[-1] < _ROUNDING)


def require_distinct(model: Model) -> None:
    """Refuse responses that determine each other, as they were measured or as they are modelled."""
    names, scales = model.responses, [dict[str, Array](), dict[str, Array]()]
    for name, part in zip(names, model.parts, strict=True):
        data = part.data
        modelled = data.transform.forward(data.y, {POWER: part.options.fixed.get(POWER, 0.0)})
        for grids, values in zip(scales, (data.y, modelled), strict=True):
            grids[name] = part.on_panel(np.where(data.side, np.nan, values))
    for some in (some for count in range(2, len(names) + 1) for some in combinations(names, count)):
        for grids in scales:
            stack = np.stack([grids[name] for name in some], axis=-1)
            common = stack[np.isfinite(stack).all(axis=-1)]
            if len(common) >= len(some) + _SPARE and _dependent(common):
                relation = "a multiple" if len(some) == 2 else "a weighted sum"
                raise DataError(
                    f"{some[-1]!r} is {relation} of {' and '.join(map(repr, some[:-1]))}, but for a constant, in all "
                    f"{len(common):,} cells that they share, so their joint covariance is singular. Leave one out, "
                    "after filling the other's gaps from it."
                )
