"""Whether a scale stands in for the mean.

A field with a long range is in part one level L, common to all values. The scale a = exp(Σ θ h) multiplies it, and
L (a - 1) ≈ L Σ θ h has the shape of a trend. The data then cannot tell L from the coefficients of those terms.
"""

from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Separations

_MOST = 0.1  # A coefficient is confounded if more than this share of its variance comes from the level.


def _products(values: Values, data: ModelData) -> Array:
    return np.asarray(((data.own_scale(values) - 1) * data.X.T).sum(axis=1))


def _level(posterior: Posterior) -> float:
    """The variance v of the level: the covariance at the longest distance and lag."""
    sites = posterior.sites
    farthest = Separations(np.array([sites.neighbours.longest]), np.zeros(1))
    return posterior.family.covariance(farthest, np.ptp(sites.times, keepdims=True), posterior.values).item()


def _shares(posterior: Posterior) -> Array:
    """(p,): ``v γ²`` over each coefficient's variance, where γ is the regression of ``a - 1`` on the design."""
    data = posterior.data
    slopes = data.to_design @ (sum(data.of_parts(partial(_products, posterior.values))) @ data.to_design)
    return np.asarray(_level(posterior) * slopes**2 / (posterior.coefficient_root**2).sum(axis=1))


def confounded(posterior: Posterior) -> Array:
    """(p,): true for the coefficients that are confounded with the scale.

    None is, unless the level's variance exceeds that of the values about their least-squares trend.
    Several responses are not judged.
    """
    data = posterior.data
    if (
        data.responses
        or not posterior.family.names(Kind.SCALE)
        or _level(posterior) <= data.deviations[0] ** 2
    ):
        return np.zeros(len(data.to_design), bool)
    return _shares(posterior) > _MOST


def blurs_the_mean(scaled: Posterior, before: Posterior) -> bool:
    """Whether a further scale lets the level into some coefficient's variance, however small that level is."""
    return bool((_shares(scaled) - _shares(before) > _MOST).any())


def displaces_the_mean(scaled: Posterior, before: Posterior) -> bool:
    """Whether a `confounded` coefficient has moved by more than twice the standard error that it had ``before``."""
    if not (doubtful := confounded(scaled)).any():
        return False
    errors = np.linalg.norm(before.coefficient_root, axis=1)
    return bool((doubtful & (np.abs(scaled.coefficients - before.coefficients) > 2 * errors)).any())
