"""The data of several responses as those of one, whose stations are their series.

Each response's errors are divided by its own standard deviation, through the offset of the scale. So no response
swamps another in the solvers' rounding, whatever its unit.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.data import OFFSET, InMemory, ModelData
from xstlmm.engine.observation.models import Censored, Gaussian
from xstlmm.engine.observation.stacked import Stacked
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.sites import Places, Sites


def as_series(places: Places, response: int, responses: int) -> Places:
    """Stations, as the series of one of so many responses."""
    return replace(places, ids=places.ids * responses + response, responses=responses)


def stacked(parts: Mapping[str, ModelData]) -> ModelData:
    """From each response's data, in which equal ids are one station. The design is block diagonal."""
    each, count = list(parts.values()), len(parts)
    times = np.unique(np.concatenate([data.sites.times for data in each]))
    deviations = np.array([data.deviations[0] for data in each])

    def side_by_side(grids: list[Array]) -> Array:
        padded = [np.zeros((len(times), grid.shape[1]), grid.dtype) for grid in grids]
        for data, grid, whole in zip(each, grids, padded, strict=True):
            whole[times.searchsorted(data.sites.times)] = grid
        return np.hstack(padded)

    places = reduce(Places.join, (as_series(data.sites.places, k, count) for k, data in enumerate(each)))
    sites = Sites(places, times, side_by_side([data.sites.mask for data in each]))
    if any(data.sites.noise is not None for data in each):
        noise = [0.0 * d.sites.mask if d.sites.noise is None else d.sites.noise for d in each]
        sites = replace(sites, noise=side_by_side(noise) / deviations[places.response] ** 2)
    response = sites.response
    # Where each reading, time by time, stands among those of one response after another.
    order = np.argsort(np.argsort(response, kind="stable"))
    side = np.concatenate([data.side for data in each])[order]
    scale = {
        name_for(name, label): np.concatenate([d.scale[name] if d is data else 0 * d.y for d in each])[order]
        for label, data in parts.items()
        for name in data.scale
    }
    transform = Stacked(
        tuple(data.transform for data in each),
        tuple(name_for(POWER, label) for label in parts),
        np.array([data.y.std() for data in each]),
        response,
    )
    return ModelData(
        sites,
        InMemory(np.concatenate([d.y for d in each])[order], block_diag(*(d.X for d in each))[order]),
        transform,
        scale | {OFFSET: np.log(deviations)[response]},
        each[0].time_slopes,
        Censored(side, Gaussian()) if side.any() else Gaussian(),
        responses=dict(zip(parts, deviations.tolist(), strict=True)),
        local_basis=each[0].local_basis,
    )
