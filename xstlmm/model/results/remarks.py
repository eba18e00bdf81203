"""What the summary says of censored and doubtful readings, and of parameters that the data cannot fix."""

from itertools import compress

import numpy as np

from xstlmm.engine.covariance.kernels import RATIO
from xstlmm.engine.covariance.parameters import FINITE, Extent, Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.observation.models import DEGREES
from xstlmm.engine.validate.confounding import confounded
from xstlmm.model.fitted import FIXED, IDLE, FittedModel
from xstlmm.wording import counted

_MANY_ZEROS = 0.1
_DISCOUNTED = 20
"""A reading counts as discounted if its further noise variance is so many times that of the Student-t noise."""


def reading_facts(model: FittedModel) -> dict[str, str]:
    """The limits with how many values lie at them, and how many a robust fit discounts."""
    options, data, facts = model.options, model.parts[0].data, {}
    given = {"bounds": options.bounds, "detection_limit": options.detection_limit}
    if limits := " and ".join(f"{name}={value!r}" for name, value in given.items() if value is not None):
        count = np.count_nonzero(data.side)
        facts["Censored"] = f"{counted(count, 'value(s)')} ({count / len(data.y):.1%}), by {limits}"
    if options.robust:
        count = np.count_nonzero(
            model.posterior.ep.variance[data.side == 0] > _DISCOUNTED * data.observation.tail
        )
        facts["Robust"] = (
            f"Student-t noise with {DEGREES:g} degrees of freedom; {counted(count, 'value(s)')} discounted"
        )
    return facts


def parameter_facts(model: FittedModel) -> dict[str, str]:
    """The ranges that are endless or that ``covariance="auto"`` held, and the terms that a scale stands in for."""
    posterior, facts = model.posterior.parametric, {}
    values, endless = posterior.values, []
    finite = Extent(posterior.sites).finite(values.get(RATIO, 1.0))
    for kind, span in {Kind.DISTANCE: "the network's extent", Kind.DURATION: "the record's length"}.items():
        names = [name for name in posterior.family.names(kind) if model.status[name] not in (IDLE, FIXED)]
        if long := [name for name in names if values[name] > finite[kind]]:
            endless.append(f"{', '.join(long)} (over {FINITE} times {span})")
    if model.selection is not None and "held_ranges" in model.selection.attrs:
        facts["Held"] = f"{model.selection.attrs['held_ranges']}, at {FINITE} times the span of the data"
    elif endless:
        facts["Range"] = (
            f"endless for these data: {' and '.join(endless)}; only variance over range is known, and the formula "
            "may lack a trend"
        )
    if terms := list(compress(model.panel.columns, confounded(posterior))):
        facts["Caution"] = (
            f"the scale is confounded with the mean, so the coefficients of {', '.join(terms)} say little; leave out "
            "scale=, or fix the longest range"
        )
    return facts


def _zeros_and_negatives(data: ModelData) -> tuple[int, int]:
    return int((data.y == 0).sum()), int((data.y < 0).sum())


def suggestion(model: FittedModel) -> str:
    """For values that look like rain, and were fitted as if they were Gaussian."""
    options = model.options
    if options.bounds or options.detection_limit is not None or 0 not in model.panel.readings.extremes:
        return ""
    data = model.parts[0].data
    zeros, negatives = np.sum(data.of_parts(_zeros_and_negatives), axis=0)
    if negatives or (share := zeros / data.sites.count) < _MANY_ZEROS:
        return ""
    return f"{share:.0%} of the values are 0 and none is below, as with rain: try transform='boxcox', bounds=(0, None)"
