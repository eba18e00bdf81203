"""Single readings that their neighbours in space and time belie."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.corroboration import corroborated, upper_median
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.validate.leave_out import estimable, leave_out, left_out_errors

_ROUNDS = 6
_PRIOR = 20  # A spread that is measured on so many errors counts as much as the model's own.
_WIDEST = 2.0  # A station's or a time's errors are allowed to be so many times as large as the others.


class Errors(NamedTuple):
    """Each value's ``prediction`` from the others, its ``error`` and that error's ``spread``, on the modelled scale.

    A censored value's error is the one to expect, given the side of its limit on which it lies.
    """

    prediction: Array
    error: Array
    spread: Array

    @classmethod
    def of(cls, posterior: Posterior, error: Array, variance: Array) -> "Errors":
        """From the errors of the readings and limits."""
        data = posterior.data
        prediction = data.transform.forward(data.y, posterior.values) - error
        limit, error = np.flatnonzero(data.side), error.copy()
        tilted = data.observation.take(limit).tilted(error[limit], variance[limit], 0 * variance[limit], 0.0)
        error[limit] = variance[limit] * tilted.score
        return cls(prediction, error, np.sqrt(variance))


def _errors(posterior: Posterior, aside: Array) -> Errors:
    """With the values that are set ``aside`` predicted, but predicting none."""
    found = np.empty((2, len(aside)))
    rest = posterior
    if aside.any():
        rest = posterior.subset(~aside).propagated()
        found[:, aside] = left_out_errors(posterior, np.flatnonzero(aside), rest)
    found[:, ~aside] = leave_out(rest, np.arange(rest.sites.count))
    return Errors.of(posterior, *found)


def _widening(size: Array, mask: Array) -> Array:
    """How much larger the errors are than the model says: all of them, and those of each station and each time.

    It is measured by quantiles, since gross errors inflate the model's variances. ``size`` is NaN where unknown.
    """
    if not (count := np.isfinite(size).sum()):
        return np.ones(len(size))
    whole = max(np.nanquantile(size, 0.9) / special.ndtri(0.95), 1e-3) ** (count / (count + _PRIOR))
    grid = np.full(mask.shape, np.nan)
    factor = np.ones(mask.shape)
    grid[mask] = size / whole
    for axis in (0, 1):
        counts = np.isfinite(grid).sum(axis, keepdims=True)
        typical = np.nan_to_num(upper_median(grid / factor, axis)) / special.ndtri(0.75)
        factor = factor * np.clip(typical ** (counts / (counts + _PRIOR)), 1, _WIDEST)
    return whole * factor[mask]


def screened(posterior: Posterior, threshold: float) -> tuple[Errors, Array]:
    """The errors with their spread as measured, and the outliers: beyond the threshold, with no neighbours to bear
    them out. These are set aside until they no longer taint the others; a robust fit has seen to that already.
    """
    data, mask = posterior.data, posterior.sites.mask
    exact, robust = data.side == 0, data.observation.tail > 0
    aside = np.zeros(len(data.y), bool)
    time = np.nonzero(mask)[0]
    alone = ~corroborated(data.sites, data.transform.forward(data.y, posterior.values))
    for done in range(_ROUNDS):
        errors = _errors(posterior, aside)
        size = np.abs(errors.error) / errors.spread
        widening = _widening(np.where(exact, size, np.nan), mask)
        size = np.nan_to_num(size / widening) * alone
        suspect = size > threshold
        if done:  # Of two values in conflict, only the worse is set aside again.
            worst = data.on_grid(size * ~aside).max(axis=1)
            suspect &= aside | (size == worst[time])
        if robust or (suspect == aside).all() or not estimable(data, np.flatnonzero(suspect)):
            break
        aside = suspect
    return errors._replace(spread=errors.spread * widening), size > threshold
