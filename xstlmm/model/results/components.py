"""The best linear unbiased predictors of the random effects."""

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.families import TimeSlope
from xstlmm.engine.predict.effects import predicted_effect
from xstlmm.engine.sites import Places
from xstlmm.engine.threads import blas_threads
from xstlmm.model.fitted import FittedModel
from xstlmm.stations.targets.target import Target


def _own_slopes(model: FittedModel, timed: TimeSlope, effect: Array) -> xr.DataArray:
    """Each station's slopes on a term of time, less the formula's, from their effect (T, S)."""
    network = model.panel.network
    columns = np.column_stack([column.at(network.times) for column in timed.columns])
    known = np.isfinite(columns).all(axis=1)
    dim = f"{timed.name}_column"
    slopes = network.label(np.linalg.pinv(columns[known]) @ effect[known], ("place",), (dim,))
    slopes = slopes.assign_coords({dim: [column.name.partition(":")[2] for column in timed.columns]})
    return (slopes if len(timed.columns) > 1 else slopes.isel({dim: 0}, drop=True)).assign_attrs(
        long_name=f"change of the slope on {timed.source}", units=model.slope_unit(timed.name)
    )


def _local_factors(model: FittedModel, places: Places) -> dict[str, xr.DataArray]:
    """For each surface, what its variances are multiplied by at each station."""
    posterior, found = model.posterior, {}
    for surface, part in posterior.family.covariance.surfaces.items():
        factors = model.panel.network.label(surface.at(places, posterior.values) ** 2, ("place",))
        variances = ", ".join(term.name for term in part.terms)
        found[f"{surface.name}_factor"] = factors.assign_attrs(
            long_name=f"local factor of {variances}", units="1"
        )
    return found


def components(model: FittedModel) -> xr.Dataset:
    """The trend and each effect at all stations and times, on the modelled scale."""
    posterior, panel = model.posterior, model.panel
    places = model.places(Target.at_fitted(panel))
    times = panel.network.times
    label = panel.network.label
    in_distance = [panel.station_covariates.index(name) for name in model.options.distance_covariates]

    def effect(name: str, where: Places, when: Array) -> Array:
        known = np.flatnonzero(
            np.isfinite(np.column_stack([where.points, where.covariates[:, in_distance]])).all(axis=1)
        )
        result = np.full((len(when), len(where)), np.nan)
        result[:, known] = predicted_effect(posterior, name, where[known], when)
        return result

    # At this place every varying slope multiplies a covariate of 1.
    ones = np.ones((1, len(panel.station_covariates)))
    unit = model.as_series(Places(posterior.sites.places.points[:1], np.array([-1]), ones))
    X, H = np.split(
        model.widened(np.concatenate([panel.X, panel.H], axis=2)), [len(posterior.coefficients)], axis=2
    )
    scale = posterior.data.scale_at(np.moveaxis(H, 2, 0), posterior.values)

    def spread(values: Array, dims: tuple[str, ...] = ("time", "place")) -> xr.DataArray:
        """An effect times the scale, which gives it both dimensions."""
        if panel.scale:
            return label(values * scale)
        return label((values if len(dims) == 2 else values.ravel()) * np.max(scale), dims)

    with blas_threads(single=False):
        parts = {
            "trend": (label(X @ posterior.coefficients), "fixed part"),
            "station_effect": (spread(effect("station", places, times[:1]), ("place",)), "station effect"),
            "time_effect": (spread(effect("time", unit, times), ("time",)), "time effect"),
            "interaction": (spread(effect("interaction", places, times)), "space-time interaction"),
            "noise": (spread(effect("nugget", places, times)), "nugget effect"),
        }
        listed = {"station", "time", "interaction", "nugget", *(f"{name}_slope" for name in panel.varying)}
        slopes = {}
        for timed in posterior.data.time_slopes:
            values = effect(f"{timed.name}_slope", places, times)
            parts[f"{timed.name}_term"] = spread(values), f"each station's own share of {timed.source}"
            slopes[f"{timed.name}_slope"] = _own_slopes(model, timed, values)
            listed.add(f"{timed.name}_slope")
        for name in (term.effect for term in posterior.covariance.terms if term.effect not in listed):
            parts[name] = parts.get(name) or (spread(effect(name, places, times)), name)
        if panel.noise is not None:
            known = panel.noise * model.on_panel(posterior.solved_residuals()) / scale
            parts["noise"] = parts["noise"][0] + label(np.nan_to_num(known)), "nugget effect and known noise"
        if model.options.robust:
            data = posterior.data
            gross = (data.transform.forward(data.y, posterior.values) - posterior.expected()) * (
                data.side == 0
            )
            parts["noise"] = (
                parts["noise"][0] + label(np.nan_to_num(model.on_panel(gross))),
                "noise, with its tails",
            )
        found = {
            name: array.assign_attrs(long_name=title, units=model.unit)
            for name, (array, title) in parts.items()
        }
        for name in panel.varying:
            slope = spread(effect(f"{name}_slope", unit, times), ("time",))
            found[f"{name}_slope"] = slope.assign_attrs(
                long_name=f"change of the slope on {name}", units=model.slope_unit(name)
            )
    return xr.Dataset(found | slopes | _local_factors(model, places))
