"""Single readings that their neighbours in space and time belie."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.medians import at_natural_limit, gridded, sound_spread, upper_median
from xstlmm.engine.observation.models import Censored, Gaussian
from xstlmm.engine.observation.suspects import Suspects
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites
from xstlmm.engine.validate.leave_out import estimable, leave_out, left_out_errors

_ROUNDS = 6
_NEAR = 0.7  # From this share of the threshold on, a reading among censored ones is judged more closely.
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


def _widening(size: Array, sites: Sites) -> Array:
    """How much larger the errors are than the model says: all of them, and those of each station and each time.

    It is measured by quantiles, since gross errors inflate the model's variances. ``size`` is NaN where unknown.
    """
    if not (count := np.isfinite(size).sum()):
        return np.ones(len(size))
    whole = max(sound_spread(size[np.isfinite(size)]), 1e-3) ** (count / (count + _PRIOR))
    grid, factor = gridded(sites, size / whole), np.ones(sites.mask.shape)
    for axis in (0, 1):
        counts = (np.isfinite(grid).sum(axis, keepdims=True) - 1).clip(
            0
        )  # A lone error must not excuse itself.
        typical = np.nan_to_num(upper_median(grid / factor, axis)) / special.ndtri(0.75)
        factor = factor * np.clip(typical ** (counts / (counts + _PRIOR)), 1, _WIDEST)
    return whole * factor[sites.mask]


def _against_limits(posterior: Posterior, kept: Array) -> Array:
    """(n,): the size of each ``kept`` reading's error in standard errors, if the censored values' sites allow for it.

    Among dry gauges a prediction is skewed: it can be far below the limit, but hardly above. Sites that were matched
    without the reading miss that, and those matched with it miss the bulk. Both understate a gross error.
    """
    rest = posterior.subset(kept)
    rest = rest.changed(
        data=replace(rest.data, observation=Censored(rest.data.side, Gaussian()))
    ).propagated()
    error, variance = leave_out(rest, np.arange(rest.sites.count))
    found = np.zeros(len(kept))
    found[kept] = np.nan_to_num(np.abs(error) / np.sqrt(variance))
    return found


def screened(posterior: Posterior, threshold: float) -> tuple[Errors, Array, Suspects]:
    """The errors with their spread as measured, the outliers (n,), and what the readings alone suggest.

    An outlier is stuck, or beyond the threshold with no neighbours to bear it out. Outliers are set aside until they
    no longer taint the others, starting from those that medians find. A robust fit has seen to that already.
    """
    data, mask = posterior.data, posterior.sites.mask
    exact, robust = data.side == 0, data.observation.tail > 0
    z, time = data.transform.forward(data.y, posterior.values), np.nonzero(mask)[0]
    first = Suspects.of(data.sites, z, exact)
    usual = exact & ~first.stuck & ~at_natural_limit(gridded(data.sites, z))[mask]
    aside = ((first.error != 0) | first.stuck) & (not robust)
    aside &= estimable(data, np.flatnonzero(aside))
    tried = []
    for done in range(_ROUNDS):
        errors = _errors(posterior, aside)
        size = np.abs(errors.error) / errors.spread
        widening = _widening(np.where(usual, size, np.nan), data.sites)
        size = np.nan_to_num(size / widening) * ~first.corroborated
        suspect = (size > threshold) | first.certain
        if done:  # Of two values in conflict, only the worse is set aside again.
            worst = data.on_grid(size * ~aside).max(axis=1)
            suspect &= aside | (size == worst[time])
        tried.append(aside)
        if (
            robust
            or any((suspect == past).all() for past in tried)
            or not estimable(data, np.flatnonzero(suspect))
        ):
            break
        aside = suspect
    outlier = (size > threshold) | first.stuck
    near = exact & ~outlier & (size > _NEAR * threshold)
    if near.any() and not exact.all() and estimable(data, np.flatnonzero(outlier)):
        larger = np.maximum(size, _against_limits(posterior, ~outlier) / widening)
        widening[near] *= size[near] / larger[near]
        outlier |= near & (larger > threshold)
    return errors._replace(spread=errors.spread * widening), outlier, first
