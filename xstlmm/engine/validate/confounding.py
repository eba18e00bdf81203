"""Whether a scale stands in for the mean.

A field with a long range is in part one level L, common to all values. The scale a = exp(Σ θ h) multiplies it, and
L (a - 1) ≈ L Σ θ h has the shape of a trend. The data then cannot tell L from the coefficients of those terms.
"""

from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Separations

_MOST = 0.1  # A coefficient is confounded if more than this share of its variance comes from the level.


def _products(values: Values, data: ModelData) -> Array:
    return np.asarray((data.own_scale(values) - 1) @ data.X)


def confounded(posterior: Posterior) -> Array:
    """(p,): true for the coefficients that are confounded with the scale.

    The level's variance v is the covariance at the longest distance and lag. It must exceed the variance about the
    least-squares trend. With γ the regression of ``a - 1`` on the design, it adds ``v γ²`` to a coefficient's variance.
    """
    data, sites, values = posterior.data, posterior.sites, posterior.values
    none = np.zeros(len(data.to_design), bool)
    if not data.scale:
        return none
    farthest = Separations(np.array([sites.neighbours.longest]), np.zeros(1))
    level = posterior.family.covariance(farthest, np.ptp(sites.times, keepdims=True), values).item()
    if level <= data.triangle[-1, -1] ** 2 / sites.count:
        return none
    slopes = data.to_design @ (sum(data.of_parts(partial(_products, values))) @ data.to_design)
    return np.asarray(level * slopes**2 > _MOST * (posterior.coefficient_root**2).sum(axis=1))


def displaces_the_mean(scaled: Posterior, before: Posterior) -> bool:
    """Whether a `confounded` coefficient has moved by more than twice the standard error that it had ``before``."""
    if not (doubtful := confounded(scaled)).any():
        return False
    moved = np.abs(scaled.coefficients - before.coefficients) > 2 * np.linalg.norm(
        before.coefficient_root, axis=1
    )
    return bool((doubtful & moved).any())
