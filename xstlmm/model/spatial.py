"""The options of a fit to data with one time, or none."""

from dataclasses import replace

from xstlmm.engine.covariance.families import SPATIAL
from xstlmm.errors import ModelError
from xstlmm.model.options import AUTO, FitOptions

_IN_TIME = ("time_correlation", "varying", "drift", "learn")
"""The options that have no meaning at one time."""


def for_times(options: FitOptions, count: int) -> FitOptions:
    """The options for data with so many times. At one time, every family with a field is the spatial one."""
    if count > 1:
        if options.covariance == SPATIAL:
            raise ModelError(
                f"covariance='spatial' is for one time, and these data have {count:,}. Use 'product_sum', select "
                "one time, or fit each with fit_many(by='time')."
            )
        return options
    for name in _IN_TIME:
        if (value := getattr(options, name)) != getattr(FitOptions, name):
            raise ModelError(
                f"{name}={list(value) if name == 'varying' else value!r} needs data with two times or more. Leave "
                "it out: the spatial model has a field and a nugget."
            )
    return replace(
        options,
        covariance=options.covariance if options.covariance in (AUTO, "independent") else SPATIAL,
        unstated=tuple(name for name in options.unstated if name not in _IN_TIME),
    )
