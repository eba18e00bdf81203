"""Leave-out predictions where there are pseudo-values, which the left-out values have helped to shape.

So the pseudo-values are settled again without them. For many groups that is done for a batch of groups at once;
each group's batch mates then return with pseudo-values that it had no part in, and the closed form does the rest.
"""

from dataclasses import replace

import numpy as np

from xstlmm.engine.arrays import Array, Tick, silent
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.posterior import PseudoPosterior
from xstlmm.engine.observation.cavities import WEAKEST, SiteParameters
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites
from xstlmm.engine.validate.leave_out import estimable, leave_out, refitted

_FEWEST_BATCHES = 10
_SECONDS, _OVERHEAD = 0.3, 0.005
"""Small data get as many batches as take about this long for one sweep each, by the cost model and its overhead."""


def errors_of_readings(posterior: Posterior, labels: Array, tick: Tick = silent) -> tuple[Array, Array]:
    """`leave_out` with any pseudo-values held, but for the readings or limits themselves and without extra noise."""
    data = posterior.data
    if not isinstance(posterior, PseudoPosterior):
        return leave_out(posterior, labels, tick)
    error, variance = leave_out(posterior.gaussian(), labels, tick)
    extra = posterior.data.extra * data.scale_at(data.scale.values(), posterior.values) ** 2
    return error - posterior.data.shift, np.maximum(variance - extra, 1e-13 * variance)


def _without(posterior: PseudoPosterior, absent: Array) -> PseudoData:
    """Pseudo-values on which the ``absent`` cells had no bearing. Their own come from the other cells alone."""
    data = posterior.data.judged(absent)
    values = posterior.values
    trend = data.X @ posterior.coefficients - data.transform.forward(data.y, values)
    blank = SiteParameters(trend, np.full(len(absent), posterior.sigma().variance / WEAKEST))
    sweep, settled = posterior.sweep(
        data.moved(*blank.where(absent, SiteParameters(data.shift, data.extra))), absent
    )
    return replace(sweep.moved(sweep.cavities.wanted), settled=settled)


def _batches(sites: Sites, labels: Array, count: int) -> list[Array]:
    """The labels in so many batches, such that batch mates lie far apart."""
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


def withhold(posterior: Posterior, labels: Array, tick: Tick = silent) -> tuple[Array, Array]:
    """As `errors_of_readings`, but no value bears on its own prediction."""
    if not isinstance(posterior, PseudoPosterior):
        return leave_out(posterior, labels, tick)
    count = max(_FEWEST_BATCHES, int(_SECONDS / (posterior.plans[0].cost.seconds + _OVERHEAD)))
    pending = _batches(posterior.sites, labels, count)
    found = np.full((2, len(labels)), np.nan)
    while pending:
        absent = np.isin(labels, batch := pending.pop())
        cells = np.flatnonzero(absent)
        if not estimable(posterior, cells):
            if len(batch) > 1:
                pending += np.array_split(batch, 2)
                continue
        elif len(batch) == 1:
            found[:, cells] = refitted(posterior, cells)
        else:
            held = posterior.holding(_without(posterior, absent))
            found[:, cells] = np.array(errors_of_readings(held, np.where(absent, labels, -1)))[:, cells]
        tick(len(cells))
    return found[0], found[1]
