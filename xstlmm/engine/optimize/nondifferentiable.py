"""Optima on a kink. A tent correlation has one wherever its range equals a lag of the data."""

from dataclasses import replace

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.optimize.restarts import holding


def _nearest_lag(times: Array, length: float) -> float:
    later = np.searchsorted(times, times + length)
    lags = (times[np.clip([later - 1, later], 0, len(times) - 1)] - times).ravel()
    return float(lags[np.abs(lags - length).argmin()])


def settled(estimator: Estimator, likelihood: Likelihood, stuck: Optimum) -> Optimum:
    """A search that stalled beside a kink, finished with the range on it.

    No derivative is zero there. It has converged if the other parameters have, and the objective rises on both sides.
    """
    if stuck.converged or estimator.spec.time_correlation != "tent":
        return stuck
    times, kinks = estimator.data.sites.times, {}
    for name in (parameter.name for parameter in estimator.free if parameter.kind is Kind.DURATION):
        if (
            abs((lag := _nearest_lag(times, stuck.values[name])) / stuck.values[name] - 1)
            < thresholds.ON_KINK
        ):
            kinks[name] = lag
    if not kinks:
        return stuck
    found = holding(estimator, likelihood, stuck, stuck.values | kinks, *kinks)
    found = replace(found, evaluations=found.evaluations + 2 * len(kinks))
    if found.objective > stuck.objective + thresholds.TOLERANCE:
        return replace(stuck, evaluations=found.evaluations)

    def slope(name: str, side: int) -> float:
        beside = likelihood(found.values | {name: kinks[name] * (1 + side * 1e-7)})
        return side * beside.gradient()[estimator.names.index(name)]

    rises = all(slope(name, side) >= 0 for name in kinks for side in (-1, 1))
    return found if rises else replace(found, converged=False, predicted_reduction=stuck.predicted_reduction)
