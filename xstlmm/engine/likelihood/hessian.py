"""An estimate of what the average information omits of the Hessian, from the derivatives by the spatial matrices.

With G the objective's derivative by a component's matrix, Π the same of ``tr(P Σ)`` with P held, and dᵢ the matrix's
derivative by a parameter, the Hessian exceeds the average information by

    tr(G dᵢⱼ) - tr(dᵢ Π dⱼ G) / rank.

That is exact for a component of rank one in time. The others are taken together, as if each time were a replicate.
It only steers the search: neither the gradient nor any standard error rests on it.
"""

from collections.abc import Mapping

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import Correlation, RankOne
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity, times_spatial
from xstlmm.engine.covariance.parameters import Kind, Parameter

_NUDGE = 1e-5


def _second_derivatives(sigma: CovarianceMatrix, by: Sensitivity, curved: list[str]) -> Array:
    """``tr(G dᵢⱼ)``, by differences along the parameters in which the matrices are ``curved``."""
    found, gradient = np.zeros((len(sigma.names),) * 2), sigma.gradient(by)
    for name in curved:
        step = _NUDGE * (sigma.values[name] or 1)
        values, index = {**sigma.values, name: sigma.values[name] - step}, sigma.names.index(name)
        nudged = CovarianceMatrix(sigma.covariance, values, sigma.sites, sigma.names)
        found[index] = found[:, index] = (gradient - nudged.gradient(by)) / step
    return found


def hessian_correction(
    sigma: CovarianceMatrix,
    parameters: Mapping[str, Parameter],
    projections: dict[Correlation, Array],
    derivatives: dict[Correlation, Array],
) -> Array | None:
    """By sigma's parameters, from each component's Π and G. It is zero for those that act on no spatial matrix.

    None if a smoothness or an anisotropy is searched: their second derivatives cost more than they save.
    """
    acting = {name for name, _ in sigma.spatial_derivatives}
    curved = [name for name in sigma.names if name in acting and parameters[name].kind is not Kind.VARIANCE]
    if any(parameters[name].kind not in (Kind.DISTANCE, Kind.STRETCH, Kind.SHARE) for name in curved):
        return None
    found = _second_derivatives(sigma, Sensitivity(derivatives), curved)
    groups: dict[Correlation | None, dict[int, Array]] = {}
    for (name, component), change in sigma.spatial_derivatives.items():
        if sigma.values[name] or name in curved:
            group = groups.setdefault(component if isinstance(component, RankOne) else None, {})
            pair = group.setdefault(sigma.names.index(name), np.zeros((2, *change.shape)))
            pair[0] += times_spatial(projections[component], change)
            pair[1] += times_spatial(derivatives[component].T, change).T
    for profile, group in groups.items():
        pairs = np.array(list(group.values())).reshape(len(group), 2, -1)
        products = pairs[:, 0] @ pairs[:, 1].T / (1 if profile else len(sigma.sites.times))
        found[np.ix_(list(group), list(group))] -= (products + products.T) / 2
    return found
