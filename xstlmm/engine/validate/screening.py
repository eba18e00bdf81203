"""All that screening finds: outliers first, and then steps in the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import InMemory
from xstlmm.engine.observation.medians import gridded
from xstlmm.engine.observation.models import Gaussian
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.threads import blas_threads
from xstlmm.engine.validate.breakpoints import Steps, find_shifts
from xstlmm.engine.validate.outliers import Errors, screened
from xstlmm.engine.validate.trials import trial
from xstlmm.errors import StlmmError

_LEVEL, _LENIENT = 0.015, 0.12
"""The significance level of the steps at one station, and that of the candidates which are taken out for a refit."""
_WORKLOAD = 1e9
"""Up to this `Sites.workload`, such as 100 stations × 300 times, the covariance is fitted again without the faults."""


class Findings(NamedTuple):
    """The left-out ``errors``, which readings (n,) are an ``outlier`` or ``stuck``, and each station's ``steps``."""

    errors: Errors
    outlier: Array
    stuck: Array
    steps: list[Steps]


def _refitted(posterior: Posterior, residuals: Array, spec: CovarianceSpec, free: set[str]) -> Posterior:
    """With the ``free`` parameters fitted to these residuals (n,), which are NaN where they are not to count."""
    data, values = posterior.data, posterior.values
    source = InMemory(residuals, np.ones((len(residuals), 1)))
    data = replace(data, source=source, transform=Transform(), observation=Gaussian())
    data = data.subset(np.isfinite(residuals))
    held = {name: value for name, value in values.items() if name not in free}
    try:
        estimator = Estimator(data, Partition(data.sites, memory=posterior.memory), spec, fixed=held)
        return posterior.changed(
            values=values | trial(estimator, values, restricted=True).values, empirical=None
        )
    except StlmmError:
        return posterior


def find_faults(
    posterior: Posterior, threshold: float, year: float | None, spec: CovarianceSpec, fixed: Values
) -> Findings:
    """The posterior is of this ``spec``, with some parameters ``fixed``. Any ``year`` is in its unit of time.

    Steps make the fitted covariance more persistent, which hides other steps, and gross errors make it less so. So
    steps are tested against the covariance of the mended record.
    """
    data, sites = posterior.data, posterior.data.sites
    with blas_threads(single=sites.count < 5000):
        errors, outlier, suspects = screened(posterior, threshold)
    stuck, doubtful = suspects.stuck, outlier | suspects.certain
    residuals = np.where(stuck, np.nan, errors.prediction + errors.error - data.X @ posterior.coefficients)
    given = gridded(sites, residuals), year, data.on_grid(doubtful) == 1
    free = set(posterior.family.names(Kind.VARIANCE, Kind.DISTANCE, Kind.DURATION)) - set(fixed)
    with blas_threads(single=True):
        if free and sites.workload <= _WORKLOAD:
            if doubtful.any() and not data.observation.tail:
                posterior = _refitted(posterior, np.where(doubtful, np.nan, residuals), spec, free)
            candidates = find_shifts(posterior, *given, _LENIENT)
            offsets = np.column_stack([own.offset(len(sites.times)) for own in candidates])[sites.mask]
            if not offsets.any():
                return Findings(errors, outlier, stuck, candidates)
            posterior = _refitted(posterior, np.where(doubtful, np.nan, residuals - offsets), spec, free)
        return Findings(errors, outlier, stuck, find_shifts(posterior, *given, _LEVEL))
