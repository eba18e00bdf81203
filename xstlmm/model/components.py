"""The best linear unbiased predictors of the random effects."""

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.predict.basis import carry
from xstlmm.engine.sites import Places
from xstlmm.engine.threads import blas_threads
from xstlmm.model.fitted import Solution
from xstlmm.stations.target import Target


def components(solution: Solution) -> xr.Dataset:
    """The trend and each effect at all stations and times, on the modelled scale."""
    fitted, panel, problem = solution.fitted, solution.panel, solution.problem
    places, times, label = problem.places(Target.at_fitted(panel)), panel.network.times, panel.network.label

    def effect(name: str, where: Places, when: Array) -> Array:
        terms = [term for term in fitted.covariance.terms if term.effect == name]
        covariance, known = (
            fitted.covariance.only(terms, interaction=name == "interaction"),
            np.flatnonzero(np.isfinite(where.points).all(axis=1)),
        )
        result = np.full((len(when), len(where)), np.nan)
        result[:, known] = carry(fitted, covariance, fitted.gls.solved[:1], where[known], when)[0]
        return result

    # At this place every varying slope multiplies a covariate of 1.
    unit = Places(fitted.sites.places.points[:1], np.array([-1]), np.ones((1, len(panel.varying))))
    with blas_threads(single=False):
        parts = {
            "trend": (label(panel.X @ fitted.coefficients), "fixed part"),
            "station_effect": (label(effect("station", places, times[:1])[0], ("place",)), "station effect"),
            "time_effect": (label(effect("time", unit, times)[:, 0], ("time",)), "time effect"),
            "interaction": (label(effect("interaction", places, times)), "space-time interaction"),
            "noise": (label(effect("nugget", places, times)), "nugget effect"),
        }
        found = {
            name: array.assign_attrs(long_name=title, units=problem.unit)
            for name, (array, title) in parts.items()
        }
        for name in panel.varying:
            slope = label(effect(f"{name}_slope", unit, times)[:, 0], ("time",))
            found[f"{name}_slope"] = slope.assign_attrs(
                long_name=f"change of the slope on {name}", units=problem.slope_unit(name)
            )
    return xr.Dataset(found)
