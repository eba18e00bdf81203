"""Labelled predictions: at a target, and in the gaps."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.predict.kriging import krige, krige_whole
from xstlmm.engine.predict.marginals import Marginals
from xstlmm.engine.predict.uncertainty import Correction, derivatives
from xstlmm.engine.threads import blas_threads
from xstlmm.memory import DEFAULT_BUDGET, require_room
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.request import Request
from xstlmm.progress import progress_bar
from xstlmm.stations.targets.conform import as_dataset
from xstlmm.stations.targets.physical import Possible
from xstlmm.stations.targets.target import Target
from xstlmm.wording import counted


def wants_lazy(target: xr.Dataset | xr.DataArray, chunks: Any) -> bool:
    """Whether predictions at a target are to be dask arrays."""
    return chunks is not None or any(variable.chunks for variable in as_dataset(target).variables.values())


def require_room_for_result(arrays: int, times: int, places: int, memory: float) -> None:
    """Refuse a result that should be streamed. A small working budget does not limit it."""
    job = f"The result for {counted(places, 'place(s)')} × {counted(times, 'time(s)')}"
    cure = "Pass chunks= to compute and write it piece by piece"
    require_room(8.0 * arrays * times * places, max(memory, DEFAULT_BUDGET), job, cure)


def predict_arrays(
    model: FittedModel,
    target: Target,
    request: Request,
    progress: bool | None,
    wanted: Array | None = None,
    *,
    as_read: bool = False,
) -> Array:
    """The request's stack (k, M, G), computed in blocks. For ``as_read`` see `NonDetects.among`."""
    posterior = model.posterior
    shape = (request.size, len(target.times), len(target.points))
    require_room_for_result(*shape, posterior.memory)
    cells, index = model.cells(target, posterior.family)
    first = np.unique(index, return_index=True)[1]
    result = np.empty(shape)
    title = f"Predicting {model.panel.response}"
    size = cells.shape[0] * cells.shape[1]
    kind, perturbations = request.kind, model.perturbations if size else []
    with (
        progress_bar(progress, title, "cells", size * (1 + len(perturbations))) as tick,
        blas_threads(single=size * len(posterior.sites.places) < 1e6),
    ):
        perturbed = (
            krige_whole(other, cells, kind, wanted, tick) for other in posterior.at_each(perturbations)
        )
        correction = Correction.of(derivatives(perturbed))
        for times, places, *moments in krige(posterior, cells, kind, wanted, tick) if size else ():
            own = Correction(*(part[times, places] for part in correction)) if perturbations else correction
            where = cells.times[times], cells.places[places]
            marginals = Marginals.of(posterior, kind, *where, moments, own, as_read=as_read)
            result[:, first[times], places] = request.predicted(marginals)
    for repeat in np.flatnonzero(first[index] != np.arange(len(index))):
        result[:, repeat] = result[:, first[index[repeat]]]
    Possible.of(model.panel).check(result[0], wanted)
    return result


def predict(model: FittedModel, target: Target, request: Request, progress: bool | None) -> xr.Dataset:
    """Predict at a target, at once."""
    arrays = predict_arrays(model, target, request, progress)
    return request.labelled(
        model.panel.response, model.panel.attrs, [target.label(array) for array in arrays]
    )
