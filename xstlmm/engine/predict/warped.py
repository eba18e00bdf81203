"""The mean and variance of weighted sums on the original scale of a transformed response.

By Mehler's formula two cells have the covariance ``Σ_k c_ik c_jk ρ_ij^k``, with the Hermite coefficients c of the
inverse transform and the correlation ρ of their errors on the modelled scale. The first order is a linear sum, and
exact at any size. So is each cell's own variance. That leaves the higher orders between different cells, usually a
small part.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array, Tick, silent
from xstlmm.engine.observation.warp import Warp
from xstlmm.engine.predict.higher_orders import (
    higher_orders,
    within_places,
)
from xstlmm.engine.predict.joint import Joint, Predictions
from xstlmm.engine.predict.series import (
    Series,
)
from xstlmm.engine.predict.sum_variance import linear_variance
from xstlmm.engine.predict.sums import Sums


def moments(joint: Predictions, sums: Sums, tick: Tick = silent) -> Array:
    """The mean and variance (2, P, B) of sums whose weights are zero where cells are not valid."""
    return joint.moments(_within, _moments, sums, tick)


def linear_moments(joint: Predictions, sums: Sums) -> Array:
    """The same on the modelled scale."""
    return joint.moments(_linear_within, _linear, sums, silent)


def _linear(joint: Predictions, sums: Sums, variance: Callable[[Sums], Array]) -> tuple[Array, Array]:
    return sums.total(joint.mean), variance(sums)


def _linear_within(joint: Joint, sums: Sums, tick: Tick = silent) -> tuple[Array, Array]:
    return _linear(joint, sums, partial(linear_variance, joint, tick=tick))


def _within(joint: Joint, sums: Sums, tick: Tick = silent) -> tuple[Array, Array]:
    return _moments(joint, sums, partial(linear_variance, joint, tick=tick))


def _moments(joint: Predictions, sums: Sums, linear: Callable[[Sums], Array]) -> tuple[Array, Array]:
    transform = joint.posterior.data.transform.predicted
    if not isinstance(transform, Warp):
        return _linear(joint, sums, linear)
    if not sums.weights.any():
        return np.zeros(sums.shape), np.zeros(sums.shape)
    series = Series(joint, sums, transform)
    variance = sums.pool(series.own)
    # Many regions of one place have no cheaper way than their pairs of times, which give the first order too.
    apart = np.isin(np.arange(len(sums.places)), sums.lone) & (
        joint.through_quadratic_forms and len(sums.lone) > 3
    )
    if not sums.instantaneous and apart.any():
        variance += within_places(series, sums.scaled(apart))
    together = sums.scaled(~apart)
    slopes = sums.of(series.coefficients[0]) * series.precision
    variance += linear(together.scaled(slopes))
    variance -= together.pool((together.weights * sums.of(series.coefficients[0])) ** 2)
    variance += higher_orders(series, together, variance)
    return sums.total(series.mean), np.maximum(variance, 0)
