"""What the summary says of censored and doubtful readings."""

import numpy as np

from xstlmm.engine.data import ModelData
from xstlmm.engine.observation.models import DEGREES
from xstlmm.model.fitted import FittedModel
from xstlmm.wording import counted

_MANY_ZEROS = 0.1
_DISCOUNTED = 20
"""A reading counts as discounted if its further noise variance is so many times that of the Student-t noise."""


def reading_facts(model: FittedModel) -> dict[str, str]:
    """The limits with how many values lie at them, and how many a robust fit discounts."""
    options, data, facts = model.options, model.data, {}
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


def _zeros_and_negatives(data: ModelData) -> tuple[int, int]:
    return int((data.y == 0).sum()), int((data.y < 0).sum())


def suggestion(model: FittedModel) -> str:
    """For values that look like rain, and were fitted as if they were Gaussian."""
    options = model.options
    if options.bounds or options.detection_limit is not None or 0 not in model.panel.readings.extremes:
        return ""
    zeros, negatives = np.sum(model.data.of_parts(_zeros_and_negatives), axis=0)
    if negatives or (share := zeros / model.data.sites.count) < _MANY_ZEROS:
        return ""
    return f"{share:.0%} of the values are 0 and none is below, as with rain: try transform='boxcox', bounds=(0, None)"
