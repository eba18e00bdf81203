"""The labelled covariance matrix of predictions."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.predict.kriging import KINDS
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import require_one_of
from xstlmm.memory import require_room
from xstlmm.model.fitted import FittedModel
from xstlmm.stations.targets.target import Target
from xstlmm.stations.units import square_units


def prediction_covariance(model: FittedModel, target: Target, kind: str) -> xr.DataArray:
    """(cell, other_cell), with cells in the order of the flattened predictions."""
    require_one_of("kind", kind, KINDS)
    posterior, panel = model.posterior, model.panel
    count = len(target.times) * len(target.points)
    cure = "Use a smaller target; aggregate() and simulate() need no such matrix"
    require_room(16.0 * count**2, posterior.memory, f"The covariance matrix of {count:,} cells", cure)
    predictive, index = model.predictive(target, kind)
    with blas_threads(single=False):
        joint = predictive.joint
        valid = int(joint.valid.sum())
        # A last row and column of NaN stand for the cells that cannot be predicted.
        matrix = np.full((valid + 1, valid + 1), np.nan)
        for rows, block in predictive.covariance_rows() if valid else ():
            matrix[rows, :valid] = block
    row = np.where(joint.valid, np.cumsum(joint.valid).reshape(joint.valid.shape) - 1, valid)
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
