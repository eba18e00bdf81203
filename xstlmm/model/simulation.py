"""Labelled draws: from a model at a network, and from a fit at a target."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.parameters import Kind, checked_values, plain_values
from xstlmm.engine.estimate.transforms import POWER
from xstlmm.engine.predict.simulation import draw, draw_given_data, require_room_to_draw
from xstlmm.engine.sites import Places
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import DataError, ModelError
from xstlmm.model.fitted import FittedModel
from xstlmm.model.model import centre_of_slopes
from xstlmm.model.options import FitOptions, whole_number
from xstlmm.model.prediction import check_request
from xstlmm.model.reuse import origins_of, rescaled
from xstlmm.stations.covariates import read_slopes
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.search import near_names
from xstlmm.stations.target import Target


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed={seed!r} will not do. Give a whole number of 0 or more, or a numpy Generator."
        ) from None


def simulate_network(
    dataset: xr.Dataset,
    stated: Stated,
    options: FitOptions,
    parameters: Mapping[Any, Any],
    draws: int | None,
    seed: Any,
) -> xr.DataArray:
    """Draws with mean zero at every station and time."""
    count, rng = 1 if draws is None else whole_number("draws", draws), _generator(seed)
    network = Network.of(dataset, stated, planar=options.anisotropy)
    family = options.spec.family(network.times)
    given = {name: value for name, value in plain_values(parameters, "parameters").items() if name != POWER}
    values = checked_values(given, family.parameters, "parameters", complete=True)
    units = {
        Kind.DISTANCE: network.space_unit,
        Kind.DURATION: network.time_unit,
        Kind.PERIOD: network.time_unit,
    }
    ranges = {name: parameter for name, parameter in family.parameters.items() if parameter.kind in units}
    values = rescaled(values, origins_of(parameters), ranges, lambda p: units[p.kind], None, "parameters")
    for name in set(options.varying) - set(dataset.variables):
        raise DataError(
            f"varying names {name!r}, which is not in the data. {near_names(name, dataset.variables)}"
        )
    places = Places.at(network.points, read_slopes(network.frame, dataset.variables, options.varying))
    known = places.known
    places = Places.at(
        places.points[known], places.slopes[known] - centre_of_slopes(places.slopes[known], options.varying)
    )
    require_room_to_draw(family.covariance, values, len(network.times), len(places), count, options.memory)
    result = np.full((count, len(network.times), len(known)), np.nan)
    with blas_threads(single=result.size < 100_000):
        result[..., known] = draw(family.covariance, values, places, network.times, count, rng)
    return (network.label(result[0]) if draws is None else network.label(result, leading=("draw",))).rename(
        "simulated"
    )


def simulate_target(model: FittedModel, target: Target, kind: str, draws: int, seed: Any) -> xr.DataArray:
    """Draws given the data, on the original scale."""
    check_request(kind, None)
    posterior = model.posterior
    panel = model.panel
    count = whole_number("draws", draws)
    rng = _generator(seed)
    cells, index = model.cells(target, posterior.family)
    with blas_threads(single=False):
        drawn = posterior.data.transform.inverse(
            draw_given_data(posterior, cells, kind, count, rng), posterior.values
        )
    attrs = {
        key: str(panel.attrs[key]) for key in ("long_name", "standard_name", "units") if key in panel.attrs
    }
    return target.label(drawn[:, index], leading=("draw",)).rename(panel.response).assign_attrs(attrs)
