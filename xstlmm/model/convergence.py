"""Why a search did not converge, and what to try."""

import numpy as np
from scipy.spatial import KDTree

from xstlmm.engine.likelihood.propagation import NOT_CONVERGED
from xstlmm.engine.optimize.estimation import Estimate
from xstlmm.model.model import Model
from xstlmm.wording import counted


def _twins(model: Model) -> tuple[str, str] | None:
    """Two stations at one position whose values never differ, or only by a constant."""
    sites, panel = model.data.sites, model.panel
    spread = np.nanmax(panel.readings.extremes) - np.nanmin(panel.readings.extremes)
    for pair in sites.places.ids[KDTree(sites.places.points).query_pairs(1e-6, output_type="ndarray")]:
        first, second = panel.readings.at(pair)[panel.used[:, pair].all(axis=1)].T
        if len(first) > 1 and np.ptp(first - second) <= 1e-6 * spread:
            return str(panel.network.ids[pair[0]]), str(panel.network.ids[pair[1]])
    return None


def why_not_converged(model: Model, estimate: Estimate) -> str:
    """The text of the warning."""
    start = f"The fit of {model.panel.response!r} did not converge"
    if not estimate.posterior.converged:
        return f"{start}: {NOT_CONVERGED}"
    if twins := next(filter(None, map(_twins, model.parts)), None):
        return (
            f"{start}: the stations {twins[0]!r} and {twins[1]!r} share a position and repeat each other's values, "
            "so the likelihood grows without bound as the nugget goes to 0. Drop one of them, or hold the nugget at "
            "the size of the measurement error with fixed=."
        )
    if estimate.singular:
        return (
            f"{start}: the likelihood still rises where the covariance becomes singular, as it does for values "
            "without noise. Try a rougher correlation, or hold the nugget above 0 with fixed=."
        )
    return (
        f"{start}: after {counted(estimate.evaluations, 'evaluation(s)')} its objective could still fall by about "
        f"{estimate.predicted_reduction:.2g}. Try start=fit.parameters or a larger max_iterations=, a simpler "
        "covariance, or hold a weakly determined parameter with fixed=."
    )
