"""Labelled predictions: at a target, and in the gaps."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.estimate.posterior import Posterior
from xstlmm.engine.predict.kriging import KINDS, krige
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import ModelError, require_one_of
from xstlmm.memory import DEFAULT_BUDGET, require_room
from xstlmm.model.fitted import FittedModel
from xstlmm.progress import progress_bar
from xstlmm.stations.conform import as_dataset
from xstlmm.stations.outputs import result_dataset
from xstlmm.stations.physical import check_possible
from xstlmm.stations.target import Target


def check_request(kind: str, interval: float | None) -> None:
    """Refuse an unknown kind, or an interval that is no probability."""
    require_one_of("kind", kind, KINDS)
    if interval is not None and not (isinstance(interval, numbers.Real) and 0 < float(interval) < 1):
        raise ModelError(
            f"interval={interval!r} will not do. Give a probability between 0 and 1, such as 0.95."
        )


def is_lazy(target: xr.Dataset | xr.DataArray, chunks: Any) -> bool:
    """Whether predictions at a target are to be dask arrays."""
    return chunks is not None or any(variable.chunks for variable in as_dataset(target).variables.values())


def on_original_scale(
    posterior: Posterior, mean: Array, variance: Array, interval: float | None
) -> list[Array]:
    """The mean, the variance and any interval's ends, from the mean and variance on the modelled scale."""
    transform, values = posterior.data.transform, posterior.values
    ends = () if interval is None else transform.interval(mean, variance, interval, values)
    return [*transform.moments(mean, variance, values), *ends]


def labelled(
    model: FittedModel, arrays: Sequence[xr.DataArray], kind: str, interval: float | None
) -> xr.Dataset:
    """The Dataset of the arrays that `on_original_scale` gives."""
    return result_dataset(model.panel.response, model.panel.attrs, *arrays, level=interval, kind=kind)


def require_room_for_result(arrays: int, times: int, places: int, memory: float = DEFAULT_BUDGET) -> None:
    """Refuse a result that should be streamed. A small working budget does not limit it."""
    job, cure = (
        f"The result for {places:,} places × {times:,} times",
        "Pass chunks= to compute and write it piece by piece",
    )
    require_room(8.0 * arrays * times * places, max(memory, DEFAULT_BUDGET), job, cure)


def predict_arrays(
    model: FittedModel,
    target: Target,
    kind: str,
    interval: float | None,
    progress: bool | None,
    wanted: Array | None = None,
) -> Array:
    """(2 or 4, M, G) on the original scale, computed in blocks."""
    posterior = model.posterior
    shape = (2 if interval is None else 4, len(target.times), len(target.points))
    require_room_for_result(*shape, posterior.memory)
    cells, index = model.cells(target, posterior.family)
    first, result = np.unique(index, return_index=True)[1], np.empty(shape)
    title, size = f"Predicting {model.panel.response}", cells.shape[0] * cells.shape[1]
    with (
        progress_bar(progress, title, "cells", size) as tick,
        blas_threads(single=size * len(posterior.sites.places) < 1e6),
    ):
        for times, places, mean, variance in krige(posterior, cells, kind, wanted, tick) if size else ():
            result[:, first[times], places] = on_original_scale(posterior, mean, variance, interval)
    for repeat in np.flatnonzero(first[index] != np.arange(len(index))):
        result[:, repeat] = result[:, first[index[repeat]]]
    check_possible(model.panel, result[0], wanted)
    return result


def predict(
    model: FittedModel, target: Target, kind: str, interval: float | None, progress: bool | None
) -> xr.Dataset:
    """Predict at a target, at once."""
    arrays = predict_arrays(model, target, kind, interval, progress)
    return labelled(model, [target.label(array) for array in arrays], kind, interval)
