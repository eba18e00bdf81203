"""Quality control from a fitted model: suspect single values, and steps in a station's record."""

import numbers

import numpy as np
import xarray as xr

from xstlmm.engine.threads import blas_threads
from xstlmm.engine.validate.breakpoints import find_shifts
from xstlmm.engine.validate.outliers import screened
from xstlmm.errors import ModelError
from xstlmm.model.fitted import FittedModel

THRESHOLD = 5.0


def check_threshold(threshold: float) -> None:
    """Refuse one that would flag ordinary values."""
    if not (isinstance(threshold, numbers.Real) and 2 <= float(threshold) < np.inf):
        raise ModelError(f"threshold={threshold!r} will not do. Give a number of standard errors, 2 or more.")


def shift_labels(labels: np.ndarray) -> np.ndarray:
    """Times in a type that can be missing. Model calendars have no NaT, so they give the ordinary date."""
    if labels.dtype.kind != "O":
        return labels if labels.dtype.kind in "Mm" else labels.astype(float)
    months = np.array([12 * (label.year - 1970) + label.month - 1 for label in labels], "M8[M]")
    seconds = [((t.day - 1) * 24 + t.hour) * 3600 + t.minute * 60 + t.second for t in labels]
    return months + np.array(seconds, "m8[s]")


def screen(model: FittedModel, threshold: float) -> xr.Dataset:
    """The flags, with the scores and the predictions that they rest on."""
    check_threshold(threshold)
    posterior, panel, network = model.posterior, model.panel, model.panel.network
    data, mask = posterior.data, posterior.sites.mask
    with blas_threads(single=len(data.y) < 5000):
        (prediction, error, spread), outlier = screened(posterior, threshold)
    score = error / spread
    residuals = np.full(mask.shape, np.nan)
    kept = ~outlier & np.isfinite(score)
    residuals[mask] = np.where(kept, prediction + error - data.X @ posterior.coefficients, np.nan)
    with blas_threads(single=True):
        steps = find_shifts(posterior, residuals, None if network.numeric_time else network.clock.year)

    index, size = np.full(len(network.x), -1), np.full(len(network.x), np.nan)
    fitted = np.flatnonzero(panel.used.any(axis=1))
    for station, step in zip(np.flatnonzero(panel.used.any(axis=0)), steps, strict=True):
        if step.time >= 0:
            index[station] = fitted[step.time]
            size[station] = step.size
    times = shift_labels(network.time_labels)[index]
    times[index < 0] = None
    name = panel.response
    label = network.label
    score = model.on_panel(score)
    expected = model.on_panel(data.transform.inverse(prediction, posterior.values))
    return xr.Dataset(
        {
            "outlier": label(model.on_panel(outlier) == 1).assign_attrs(
                long_name=f"whether {name} is more than {threshold:g} standard errors off, and alone in that"
            ),
            "score": label(score).assign_attrs(long_name="left-out error over its standard error", units="1"),
            "expected": label(expected).assign_attrs(
                long_name=f"median of {name}, given the other values",
                units=panel.unit,
            ),
            "shift_time": label(times, ("place",)).assign_attrs(
                long_name="first time after a step in the record"
            ),
            "shift_size": label(size, ("place",)).assign_attrs(
                long_name="level after the step less the level before", units=model.unit
            ),
        }
    )
