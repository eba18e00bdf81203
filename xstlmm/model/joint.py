"""Labelled joint uncertainty: the covariance matrix of predictions, and means with their exact variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.predict.joint import Joint
from xstlmm.engine.predict.kriging import krige_whole
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import DataError, LayoutError
from xstlmm.memory import require_room
from xstlmm.model.fitted import FittedModel
from xstlmm.model.prediction import check_request, labelled
from xstlmm.progress import progress_bar
from xstlmm.stations.conform import as_dataset
from xstlmm.stations.frame import position_attrs
from xstlmm.stations.target import Target
from xstlmm.stations.units import square_units


def prediction_covariance(model: FittedModel, target: Target, kind: str) -> xr.DataArray:
    """(cell, other_cell), with cells in the order of the flattened predictions."""
    check_request(kind, None)
    posterior, panel = model.posterior, model.panel
    count = len(target.times) * len(target.points)
    cure = "Use a smaller target; aggregate() and simulate() need no such matrix"
    require_room(16.0 * count**2, posterior.memory, f"The covariance matrix of {count:,} cells", cure)
    cells, index = model.cells(target, posterior.family)
    with blas_threads(single=False):
        joint = Joint(posterior, cells, kind)
        valid = int(joint.valid.sum())
        # A last row and column of NaN stand for the cells that cannot be predicted.
        matrix = np.full((valid + 1, valid + 1), np.nan)
        for rows, block in (
            joint.covariance_rows(joint.valid, krige_whole(posterior, cells, kind)[1]) if valid else ()
        ):
            matrix[rows, :valid] = block
    row = np.where(joint.valid, np.cumsum(joint.valid).reshape(cells.shape) - 1, valid)
    template = target.label(row[index])
    order = template.values.ravel()
    matrix = matrix[np.ix_(order, order)]
    matrix += matrix.T
    matrix /= 2
    coords: dict[Any, Any] = {}
    for name, coordinate in template.coords.items():
        if coordinate.ndim:
            values = (
                coordinate.variable.set_dims(dict(template.sizes)).transpose(*template.dims).values.ravel()
            )
            coords |= {
                name: ("cell", values, coordinate.attrs),
                f"other_{name}": ("other_cell", values, coordinate.attrs),
            }
    attrs = {"long_name": f"error covariance of {panel.response}"}
    if "units" in panel.attrs:
        attrs["units"] = square_units(str(panel.attrs["units"]))
    return xr.DataArray(matrix, coords, ("cell", "other_cell"), f"{panel.response}_covariance", attrs)


def _dimensions(target: Target, dim: str | Sequence[str]) -> set[str]:
    names = [dim] if isinstance(dim, str) else list(dim) if np.iterable(dim) else [dim]
    found: set[str] = set()
    for name in names:
        if name not in (*target.dims, "space"):
            raise LayoutError(
                f"dim names {name!r}, but the target's dimensions are {target.dims}. Use some of these, or 'space'."
            )
        found |= {name} if name in target.dims else set(target.place_dims)
    if not found:
        raise LayoutError(f"dim is empty. Name some of the target's dimensions, {target.dims}, or 'space'.")
    return found


def _weights(target: Target, weights: xr.DataArray | str | None, given: xr.Dataset | xr.DataArray) -> Array:
    shape = len(target.times), len(target.points)
    if weights is None:
        return np.broadcast_to(target.cell_area, shape)
    if isinstance(weights, str) and isinstance(given, xr.Dataset) and weights in given.variables:
        weights = as_dataset(given)[weights]
    if not isinstance(weights, xr.DataArray):
        raise DataError(
            f"weights={weights!r} will not do. Give a DataArray on the target's dimensions, or the "
            f"name of one in the target."
        )
    values = np.broadcast_to(target.read(weights), shape)
    if values.dtype.kind not in "biuf" or np.isinf(values).any() or (values < 0).any():
        raise DataError(
            f"The weights {weights.name or ''} must be finite numbers of 0 or more; NaN counts as 0."
        )
    return np.nan_to_num(values.astype(float))


def _cell_method(target: Target, reduced: set[str]) -> str:
    """The averaged dimensions are gone, so CF allows only their standard names, and "area" for all of space."""
    names = ["time"] if target.time_dim in reduced else []
    along = [dim for dim in target.place_dims if dim in reduced]
    if len(along) == len(target.place_dims):
        names.append("area")
    elif along:
        names.append(position_attrs(target.layout)[along[0] == target.place_dims[0]]["standard_name"])
    note = " (comment: over the given places)" if along and len(target.place_dims) == 1 else ""
    return " ".join(f"{name}:" for name in names) + f" mean{note}"


def aggregate(
    model: FittedModel,
    given: xr.Dataset | xr.DataArray,
    target: Target,
    dim: str | Sequence[str],
    weights: xr.DataArray | str | None,
    kind: str,
    interval: float | None,
    progress: bool | None,
) -> xr.Dataset:
    """Weighted means over some of the target's dimensions, skipping the cells that cannot be predicted."""
    check_request(kind, interval)
    posterior, reduced, raw = model.posterior, _dimensions(target, dim), _weights(target, weights, given)
    over_time = target.time_dim in reduced
    require_room(
        8.0 * raw.size * (len(model.panel.columns) + 8),
        posterior.memory,
        f"A mean over {raw.size:,} cells",
        "Aggregate fewer times at once",
    )
    sizes = dict(zip(target.dims, target.shape, strict=True))
    kept = [name for name in target.place_dims if name not in reduced]
    places = xr.Variable(
        target.place_dims, np.arange(len(target.points)).reshape([sizes[name] for name in target.place_dims])
    )
    groups = places.transpose(*kept, ...).values.reshape(int(np.prod([sizes[name] for name in kept])), -1)
    cells, index = model.cells(target, posterior.family)
    shares = np.zeros(cells.shape)
    np.add.at(shares, index, raw)

    count = len(groups) * (1 if over_time else len(cells.times))
    with (
        progress_bar(progress, f"Averaging {model.panel.response}", "means", count) as tick,
        blas_threads(single=False),
    ):
        joint = Joint(posterior, cells, kind)
        shares *= joint.valid
        totals = shares[:, groups].sum(axis=(0, 2) if over_time else 2, keepdims=True)
        shares[:, groups] /= np.where(totals > 0, totals, 1)
        mean, variance = (
            np.where(totals[..., 0] > 0, part, np.nan)
            for part in joint.sums(shares, groups, over_time=over_time, tick=tick)
        )

    transform, values = posterior.data.transform, posterior.values
    ends = (
        ()
        if interval is None
        else transform.interval(*transform.matching(mean, variance, values), interval, values)
    )
    whole = target.label(np.broadcast_to(0.0, raw.shape))
    template = whole.drop_vars(
        [name for name, coord in whole.coords.items() if reduced & set(coord.dims)]
    ).isel(dict.fromkeys(reduced, 0))
    dims = kept if over_time else [target.time_dim, *kept]
    arrays = [
        template.copy(
            data=xr.Variable(
                dims, (part if over_time else part[index]).reshape([sizes[name] for name in dims])
            )
            .transpose(*template.dims)
            .values
        )
        for part in (mean, variance, *ends)
    ]
    result = labelled(model, arrays, kind, interval)
    attrs = result[model.panel.response].attrs
    method = _cell_method(target, reduced)
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
    return result
