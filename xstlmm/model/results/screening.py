"""Quality control from a fitted model: suspect single values, and steps in a station's record."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.validate.breakpoints import Steps
from xstlmm.engine.validate.screening import find_faults
from xstlmm.errors import ModelError
from xstlmm.model.fitted import FittedModel
from xstlmm.stations.network import Network

THRESHOLD = 5.0
ARRAYS = ("outlier", "score", "expected", "step_size", "offset", "stuck")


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


def _offsets(model: FittedModel, steps: list[Steps]) -> np.ndarray:
    """(T, S) on the panel, in the readings' unit. Under a transform, that depends on the reading: a gap has none."""
    panel, data, values = model.panel, model.data, model.posterior.values
    offset = np.zeros(panel.used.shape)
    for station, own in zip(np.flatnonzero(panel.used.any(axis=0)), steps, strict=True):
        offset[:, station] = own.offset(len(offset))
    z, transform = data.transform.forward(data.y, values), data.transform
    measured = transform.inverse(z, values) - transform.inverse(z - offset[panel.used], values)
    if not transform.linear:
        offset[:] = 0
    offset[panel.used] = measured * (data.side == 0)
    return offset


def screen_arrays(model: FittedModel, threshold: float) -> np.ndarray:
    """The `ARRAYS` (k, T, S) on the panel. ``step_size`` is 0 but at the first time after a step."""
    posterior, panel, network = model.posterior, model.panel, model.panel.network
    data = posterior.data
    year = None if network.numeric_time else network.clock.year
    (prediction, error, spread), outlier, stuck, steps = find_faults(
        posterior, threshold, year, model.options.spec, model.options.fixed
    )
    fitted = np.flatnonzero(panel.used.any(axis=1))
    steps = [own._replace(times=fitted[own.times]) for own in steps]
    shifts = np.zeros(panel.used.shape)
    for station, own in zip(np.flatnonzero(panel.used.any(axis=0)), steps, strict=True):
        shifts[own.times, station] = own.sizes
    expected = data.transform.inverse(prediction, posterior.values)
    readings = map(model.on_panel, (outlier, error / spread, expected))
    return np.array([*readings, shifts, _offsets(model, steps), model.on_panel(stuck)])


def screen(model: FittedModel, threshold: float) -> xr.Dataset:
    """The flags, with the scores and the predictions that they rest on."""
    check_threshold(threshold)
    words = model.panel.response, model.panel.unit, model.unit
    return labelled(screen_arrays(model, threshold), threshold, model.panel.network, words)


def labelled(
    stack: np.ndarray,
    threshold: float,
    network: Network,
    words: tuple[str, Any, Any],
    leading: Sequence[str] = (),
) -> xr.Dataset:
    """The result, from the `ARRAYS` (k, *leading, T, S) at a network's cells.

    The ``words`` are the response's name, its unit, and the unit of the modelled scale.
    """
    arrays, times = dict(zip(ARRAYS, stack, strict=True)), network.time_labels
    (name, unit, modelled), steps = words, np.nan_to_num(arrays["step_size"])
    index = np.abs(steps).argmax(axis=-2)
    size, when = np.take_along_axis(steps, index[..., None, :], -2)[..., 0, :], shift_labels(times)[index]
    when[size == 0] = None
    variables: dict[str, tuple[Any, ...]] = {
        "outlier": (
            arrays["outlier"] == 1,
            f"whether {name} is stuck, or more than {threshold:g} standard errors off and alone in that",
        ),
        "score": (arrays["score"], "left-out error over its standard error", "1"),
        "expected": (arrays["expected"], f"median of {name}, given the other values", unit),
        "shift_time": (when, "first time after the largest step in the record"),
        "shift_size": (
            np.where(size, size, np.nan),
            "level after that step less the level before",
            modelled,
        ),
        "offset": (
            np.nan_to_num(arrays["offset"]),
            f"what to subtract from {name} for its latest level",
            unit,
        ),
        "step_size": (steps, "level from this time on less the level before", modelled),
        "stuck": (arrays["stuck"] == 1, f"whether {name} repeats one value while its neighbours change"),
    }
    result = xr.Dataset()
    for key, (values, *attrs) in variables.items():
        array = network.label(values, ("place",) if values.ndim < steps.ndim else ("time", "place"), leading)
        result[key] = array.assign_attrs(dict(zip(("long_name", "units"), attrs, strict=False)))
    return result
