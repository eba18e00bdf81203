"""Labelled draws: from a model at a network, and from a fit at a target."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.families import station_covariates
from xstlmm.engine.covariance.parameters import Kind, Parameter, checked_values, plain_values
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.predict.kriging import KINDS
from xstlmm.engine.predict.simulation import draw, require_room_to_draw
from xstlmm.engine.sites import Places
from xstlmm.engine.threads import blas_threads
from xstlmm.engine.validate.shrinkage import WEIGHTS
from xstlmm.errors import ModelError, require_one_of
from xstlmm.model.fitted import FittedModel
from xstlmm.model.model import centre_of_covariates, scale_names, stretch_unit, time_slopes
from xstlmm.model.options import AUTO, FitOptions, whole_number
from xstlmm.model.results import several
from xstlmm.model.reuse import basis_of, origins_of, rescaled
from xstlmm.model.spatial import for_times
from xstlmm.model.surfaces import basis_from, carried, weights_from
from xstlmm.stations.covariates import read_station_values
from xstlmm.stations.formula.scale import Scale
from xstlmm.stations.formula.terms import TimeTerms, parse_entry, read_terms, split_varying
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.recognition.search import require_terms
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import is_missing


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed={seed!r} will not do. Give a whole number of 0 or more, or a numpy Generator."
        ) from None


def _scale_columns(
    dataset: xr.Dataset, network: Network, text: str, basis: str | None
) -> dict[str, np.ndarray]:
    """Each parameter's column (T, S) of a scale. Without a basis, it is centred over all cells where it is known."""
    formula = parse_entry(text, "scale", dataset.variables)
    variables = read_terms(formula, "scale", network, dataset.variables)
    known = reduce(
        np.logical_and, (~is_missing(v) for v in variables.values()), np.ones(network.frame.shape, bool)
    )
    scale = Scale.of(formula, network, dataset.variables, variables, known, basis)
    return dict(zip(scale_names(scale), np.moveaxis(scale.matrix(variables, known.shape), 2, 0), strict=True))


def simulate_network(
    dataset: xr.Dataset,
    stated: Stated,
    options: FitOptions,
    parameters: Mapping[Any, Any],
    draws: int | None,
    seed: Any,
) -> xr.DataArray:
    """Draws with mean zero at every station and time."""
    count = 1 if draws is None else whole_number("draws", draws)
    rng = _generator(seed)
    if options.covariance == AUTO:
        raise ModelError("covariance='auto' is no model to draw from. Name the family, such as 'flexible'.")
    network = Network.of(dataset, stated, planar=options.anisotropy)
    options = for_times(options, len(network.times))
    varying, on_time = split_varying(options.varying, dataset.variables, network.layout)
    always = np.ones(len(network.times), bool)
    terms = [TimeTerms.learn(text, network, dataset.variables, always) for text in on_time]
    require_terms(options.distance_covariates, "named in distance_covariates=", dataset.variables)
    options.spec.require_valid_in(network.points.shape[1])
    names = station_covariates(varying, options.distance_covariates)
    surfaces = carried(parameters, plain_values(parameters, "parameters"), options.local_variance)
    basis = basis_from(surfaces, network) if surfaces else None
    family = options.spec.family(network.times, time_slopes(terms, varying), basis)
    given = {
        name: value
        for name, value in plain_values(parameters, "parameters").items()
        if name not in (POWER, *WEIGHTS)
    }
    columns = (
        {} if options.scale is None else _scale_columns(dataset, network, options.scale, basis_of(parameters))
    )
    expected = family.parameters | {name: Parameter(name, Kind.SCALE) for name in columns}
    values = checked_values(given, expected, "parameters", complete=True)
    units = {
        Kind.DISTANCE: network.space_unit,
        Kind.DURATION: network.time_unit,
        Kind.PERIOD: network.time_unit,
    }
    ranges = {name: family.parameters[name] for name in family.names(*units, Kind.STRETCH)}

    def unit_of(parameter: Parameter) -> str:
        if parameter.column is None:
            return units[parameter.kind]
        return stretch_unit(network.space_unit, str(dataset[names[parameter.column]].attrs.get("units", "1")))

    values = rescaled(values, origins_of(parameters), ranges, unit_of, None, "parameters")
    weights = weights_from(surfaces, family.covariance)
    if options.local_variance and not weights:
        raise ModelError(
            "local_variance=True needs the local variances of a fit with this covariance. Give its fit.parameters."
        )
    values |= weights
    places = Places.at(network.points, read_station_values(network.frame, dataset.variables, names))
    known = places.known
    covariates = places.covariates[known]
    places = Places.at(places.points[known], covariates - centre_of_covariates(covariates, names, varying))
    require_room_to_draw(family.covariance, values, len(network.times), len(places), count, options.memory)
    result = np.full((count, len(network.times), len(known)), np.nan)
    with blas_threads(single=result.size < 100_000):
        result[..., known] = draw(family.covariance, values, places, network.times, count, rng)
    result *= np.exp(sum(values[name] * h for name, h in columns.items()))
    return (network.label(result[0]) if draws is None else network.label(result, leading=("draw",))).rename(
        "simulated"
    )


def simulate_target(model: FittedModel, targets: Sequence[Target], kind: str, draws: int, seed: Any) -> Any:
    """Draws given the data, on the original scale, at each response's target. Several responses give a Dataset."""
    require_one_of("kind", kind, KINDS)
    count = whole_number("draws", draws)
    rng = _generator(seed)
    pairs = sorted(zip(model.views, targets, strict=True), key=lambda pair: pair[0].index)
    (first, *others), indices = zip(*(view.predictive(target, kind) for view, target in pairs), strict=True)
    with blas_threads(single=False):
        drawn = first.draws(count, rng, others)
    found = {}
    for (view, target), index, values in zip(pairs, indices, drawn, strict=True):
        name, known = view.panel.response, view.panel.attrs
        attrs = {key: str(known[key]) for key in ("long_name", "standard_name", "units") if key in known}
        found[name] = target.label(values[:, index], leading=("draw",)).rename(name).assign_attrs(attrs)
    parts = [found[name] for name in model.responses]
    return several.merged([part.to_dataset() for part in parts]) if others else parts[0]
