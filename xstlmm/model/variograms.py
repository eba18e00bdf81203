"""Semivariograms with labels: the empirical one, and a fitted model's at any lags."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.kernels import ANGLE
from xstlmm.engine.optimize.variogram import (
    Variogram,
    cross_variogram,
    default_space_edges,
    default_time_edges,
    empirical_variogram,
)
from xstlmm.engine.sites import Places, Separations, Sites
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import DataError, ModelError
from xstlmm.model.fitted import FittedModel
from xstlmm.model.model import Model
from xstlmm.model.results.several import pairwise

_DIMS = ("time_lag", "space_lag")


def _numbers(option: str, given: Any) -> Array:
    array = np.asarray(given)
    if array.dtype.kind == "O":
        array = np.array(
            [getattr(item, "to_timedelta64", lambda item=item: item)() for item in array.ravel()]
        ).reshape(array.shape)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")
    if array.dtype.kind not in "iuf" or not (array >= 0).all():
        raise ModelError(f"{option}={given!r} will not do. Give numbers that are 0 or more.")
    return array.astype(float)


def _edges(option: str, given: ArrayLike | None) -> Array | None:
    if given is None:
        return None
    edges = _numbers(option, given)
    if edges.ndim != 1 or not len(edges) or edges[0] != 0 or not (np.diff(edges) > 0).all():
        raise ModelError(
            f"{option}={given!r} will not do. Give increasing edges that start at 0, such as [0, 10, 20]."
        )
    return edges


def residual_variogram(
    model: Model, values: Values, space_edges: ArrayLike | None, time_edges: ArrayLike | None
) -> xr.Dataset:
    """The empirical semivariogram of the least-squares residuals; ``values`` holds any Box-Cox power."""
    data = model.data
    if any(parameter.name not in values for parameter in data.transform.parameters):
        raise ModelError(
            "transform='boxcox' needs a fitted power. Fit first and use fit.variogram(), or use 'log' or 'sqrt'."
        )
    edges = _edges("space_edges", space_edges), _edges("time_edges", time_edges)
    with blas_threads(single=data.sites.mask.size < 100_000):
        if isinstance(model, FittedModel):
            residuals = data.regress(model.posterior.expected())[1]
        else:
            residuals = data.least_squares(values)[1]
        if model.panel.joint:
            return _cross_variograms(model, residuals, *edges)
        return _labelled(
            empirical_variogram(data.sites, residuals, *edges), model, model, in_steps=time_edges is None
        )


def _cross_variograms(
    model: Model, residuals: Array, space_edges: Array | None, time_edges: Array | None
) -> xr.Dataset:
    """For each pair of responses, in the same classes. ``residuals`` (T, S) are those of all series."""
    sites, network, placed = model.data.sites, model.panel.network, model.panel.used.any(axis=0)
    response, observed = sites.response, residuals[sites.mask]
    stations = Sites(Places.at(network.points[placed]), network.times, model.panel.used[:, placed])
    edges = (
        default_space_edges(sites) if space_edges is None else space_edges,
        default_time_edges(sites) if time_edges is None else time_edges,
    )

    def between(*pair: Model) -> xr.Dataset:
        sizes = [model.data.deviations[part.index] for part in pair]
        first, second = (
            part.on_panel(observed[response == part.index])[:, placed] / size
            for part, size in zip(pair, sizes, strict=True)
        )
        found = cross_variogram(stations, first, second, *edges)
        found = replace(found, semivariance=found.semivariance * np.prod(sizes))
        return _labelled(found, *pair, in_steps=time_edges is None)

    return pairwise(model.parts, between)


def pair_labels(first: Model, second: Model) -> tuple[str, str]:
    """The names of one response or of two, and the unit of their covariance."""
    names = " and ".join(dict.fromkeys([first.panel.response, second.panel.response]))
    units = " ".join(unit for unit in (first.unit, second.unit) if unit != "1")
    return names, first.variance_unit if first.unit == second.unit else units


def _labelled(found: Variogram, model: Model, other: Model, *, in_steps: bool) -> xr.Dataset:
    network, steps, (names, unit) = model.panel.network, found.time_edges, pair_labels(model, other)
    if in_steps and len(steps) > 1:
        steps = steps[1] / 1.5 * np.arange(len(steps))
    in_space, in_time = {"units": network.space_unit}, {"units": network.time_unit}
    squared = {"long_name": f"semivariance of {names}", "units": unit}
    variables = {
        "semivariance": (found.semivariance, squared),
        "pairs": (found.pairs, {"long_name": "unordered pairs of values"}),
        "own_pairs": (found.own, {"long_name": "pairs of values of one station"}),
        "distance": (found.distance, {"long_name": "mean distance", **in_space}),
        "lag": (found.lag, {"long_name": "mean lag", **in_time}),
    }
    upper = {"long_name": "upper edge of the distance class", **in_space}
    coords = {
        "time_lag": ("time_lag", steps, {"long_name": "lag class", **in_time}),
        "time_edge": ("time_lag", found.time_edges, {"long_name": "upper edge of the lag class", **in_time}),
        "space_lag": ("space_lag", found.space_edges, upper),
    }
    attrs = {"response": model.panel.response, "transform": str(model.options.transform)}
    return xr.Dataset({name: (_DIMS, *content) for name, content in variables.items()}, coords, attrs)


def variogram_from(dataset: xr.Dataset, model: Model) -> Variogram:
    """The engine's form of a variogram that the user passes in."""
    needed = ("semivariance", "pairs", "distance", "lag")
    if not isinstance(dataset, xr.Dataset) or any(
        name not in dataset or set(dataset[name].dims) != set(_DIMS) for name in needed
    ):
        raise DataError(
            f"variogram= needs a Dataset with {', '.join(needed)} on {_DIMS}, as ds.stlmm.variogram gives."
        )
    if (transform := dataset.attrs.get("transform", str(model.options.transform))) != str(
        model.options.transform
    ):
        raise DataError(
            f"The variogram was made with transform={transform}, the fit asks for "
            f"{model.options.transform}. Use the same in both."
        )
    dataset = dataset.transpose(*_DIMS, ...)
    semivariance, pairs, distance, lag = (_numbers(name, dataset[name].fillna(0).values) for name in needed)
    pairs = np.where(dataset["semivariance"].isnull(), 0, pairs)
    own = dataset["own_pairs"].values if "own_pairs" in dataset else pairs * ((distance == 0) & (lag > 0))
    space_edges, time_edges = (
        np.union1d(0, _numbers("variogram", dataset[name].values))
        for name in ("space_lag", "time_edge" if "time_edge" in dataset else "time_lag")
    )
    return Variogram(space_edges, time_edges, semivariance, pairs, own, distance, lag)


def model_curve(model: FittedModel, distance: Any, lag: Any, *, semivariance: bool) -> xr.DataArray:
    """The fitted covariance or semivariance; with several responses, that of each pair."""
    return pairwise(model.views, lambda *pair: pair_curve(pair, distance, lag, semivariance=semivariance))


def pair_curve(pair: Sequence[FittedModel], distance: Any, lag: Any, *, semivariance: bool) -> xr.DataArray:
    """That between two responses' views. Lists span a table; DataArrays are broadcast against each other."""
    model, other = pair
    network, posterior = model.panel.network, model.posterior
    axes = []
    for name, given, unit in (("lag", lag, network.time_unit), ("distance", distance, network.space_unit)):
        if isinstance(given, xr.DataArray):
            axes.append(given.copy(data=_numbers(name, given.fillna(0).values)).where(given.notnull()))
        elif (values := _numbers(name, given)).ndim <= 1:
            dims = (name,) * values.ndim
            axes.append(xr.DataArray(values, {name: (dims, values, {"units": unit})}, dims))
        else:
            raise ModelError(f"{name} has {values.ndim} dimensions. Give a number, a list or a DataArray.")
    lags, distances = xr.broadcast(*axes)
    if len(network.times) == 1 and (lags > 0).any():
        raise ModelError(f"lag={float(lags.max()):g} has no meaning in a fit of one time. Leave it out.")
    # The first entry is a value with itself.
    apart, between = (np.append(0, axis.fillna(0).values) for axis in (distances, lags))
    pairs = Separations(
        apart, (apart == 0).astype(float), posterior.values.get(ANGLE, 0.0), (model.index, other.index)
    )
    size = np.prod([model.data.responses.get(view.panel.response, 1.0) for view in pair])
    covariance = size * posterior.covariance(pairs, between, posterior.values)
    curve = np.where(np.abs(covariance) < 1e-25 * covariance[0], 0, covariance)[1:].reshape(lags.shape)
    name = "semivariance" if semivariance else "covariance"
    coords = lags.coords.merge(distances.coords).coords
    result = xr.DataArray(covariance[0] - curve if semivariance else curve, coords, lags.dims, name)
    result = result.where(lags.notnull() & distances.notnull())
    names, unit = pair_labels(model, other)
    return result.assign_attrs(long_name=f"fitted {name} of {names}", units=unit)
