"""Cross-validation in which no value bears on its own prediction, but through the parameters.

Site parameters and empirical covariances are shaped by all the data. So they are found again without each group, or
where groups are many, without each batch of them. A group's batch mates then return, and `leave_out` does the rest.
"""

import numpy as np

from xstlmm.engine.arrays import Array, Tick, silent
from xstlmm.engine.observation.cavities import WEAKEST, SiteParameters
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites
from xstlmm.engine.validate.leave_out import estimable, leave_out, left_out_errors
from xstlmm.engine.validate.shrinkage import with_empirical

_LEARNED_BATCHES = 5
_BATCHES, _BATCHED_VALUES = (10, 50), 20_000
"""Site parameters get a number of batches within these limits: so many values over the number in the data."""


def cross_validate(posterior: Posterior, labels: Array, tick: Tick = silent) -> Array:
    """(2, n): each reading's error and its variance, as `leave_out` gives them."""
    data = posterior.data
    if data.gaussian and not posterior.empirical:
        return leave_out(posterior, labels, tick)
    pending = (_interleaved if posterior.empirical else _far_apart)(data.sites, labels)
    found = np.full((2, len(labels)), np.nan)
    while pending:
        absent = np.isin(labels, batch := pending.pop())
        if not estimable(data, np.flatnonzero(absent)):
            if len(batch) > 1:
                pending += np.array_split(batch, 2)
                continue
        elif len(batch) == 1:
            found[:, absent] = left_out_errors(posterior, np.flatnonzero(absent), _without(posterior, absent))
        else:
            found[:, absent] = leave_out(_blind(posterior, absent), np.where(absent, labels, -1))[:, absent]
        tick(int(absent.sum()))
    return found


def _without(posterior: Posterior, absent: Array) -> Posterior:
    """The posterior of the other readings, with sites and any empirical covariance of their own."""
    rest, empirical = posterior.parametric.subset(~absent).propagated(), posterior.empirical
    return with_empirical(rest, empirical.weights, local=empirical.local) if empirical else rest


def _blind(posterior: Posterior, absent: Array) -> Posterior:
    """The posterior of all readings, with sites and any empirical covariance on which the absent had no bearing."""
    if posterior.empirical:
        posterior = posterior.changed(empirical=_without(posterior, absent).empirical)
    if (data := posterior.data.withholding(absent)).gaussian:
        return posterior
    trend = data.X @ posterior.coefficients - data.transform.forward(data.y, posterior.values)
    blank = SiteParameters(trend, posterior.neighbourhood(0).sigma().variance / WEAKEST)
    return posterior.changed(data=data, ep=blank.where(absent, posterior.ep)).propagated(absent)


def _interleaved(sites: Sites, labels: Array) -> list[Array]:
    """The labels in a few batches. Groups within one time go by runs of times, so that the rest keeps its steps."""
    groups, member = np.unique(labels[labels >= 0], return_inverse=True)
    times = np.nonzero(sites.mask)[0][labels >= 0]
    first, last = np.full(len(groups), times.max(initial=0)), np.zeros(len(groups), int)
    np.minimum.at(first, member, times)
    np.maximum.at(last, member, times)
    runs = 4 * _LEARNED_BATCHES
    brief = len(groups) > runs and (first == last).all()
    batch = (first * runs // (first.max() + 1) if brief else np.arange(len(groups))) % _LEARNED_BATCHES
    return [groups[batch == number] for number in np.unique(batch)]


def _far_apart(sites: Sites, labels: Array) -> list[Array]:
    """The labels in batches whose members lie far apart."""
    count = int(np.clip(_BATCHED_VALUES // sites.count, *_BATCHES))
    cells = np.flatnonzero(labels >= 0)
    groups, first, member = np.unique(labels[cells], return_index=True, return_inverse=True)
    if len(groups) <= count:
        return list(groups[:, None])
    # Each station joins the batch whose nearest member is farthest.
    points = sites.places.points
    colours = np.zeros(len(sites.places), int)
    nearest = np.full((count, len(points)), np.inf)
    for place in sites.places.order:
        colour = colours[place] = nearest[:, place].argmax()
        nearest[colour] = np.minimum(nearest[colour], np.linalg.norm(points - points[place], axis=1))
    time, station = (index[cells] for index in np.nonzero(sites.mask))
    one_time, one_station = ((index == index[first][member]).all() for index in (time, station))
    if one_station:
        batch: Array = colours[station[first]] + (time[first] if one_time or len(groups) > len(points) else 0)
    else:
        batch = np.arange(len(groups))
    return [groups[batch % count == number] for number in np.unique(batch % count)]
