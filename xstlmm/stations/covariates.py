"""The variables of a formula as arrays that broadcast to (time, place)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import FormulaError
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import DURATIONS, NUMBERS, Clock, wall_clock
from xstlmm.stations.frame import Frame
from xstlmm.stations.layout import Layout
from xstlmm.stations.one_time import NO_TIME
from xstlmm.stations.recognition.rules import DATE_PARTS
from xstlmm.stations.space import constant_in_time
from xstlmm.stations.values import numbers_or_text


def read_covariate(frame: Frame, variable: xr.Variable, name: str) -> np.ndarray:
    """Numbers or text of shape (T, S), (T, 1), (1, S) or (1, 1)."""
    return frame.compact(numbers_or_text(variable, name), variable.dims)


def read_station_values(
    frame: Frame, variables: Mapping[Any, xr.Variable], names: Sequence[str]
) -> np.ndarray:
    """The (S, q) values of station covariates that the covariance depends on."""
    values = np.empty((frame.shape[1], len(names)))
    for column, name in enumerate(names):
        variable = variables[name]
        if variable.dims == (frame.time_dim,):
            raise FormulaError(
                f"{name!r} depends on time alone, but the covariance needs one value of it for each place. "
                "Name a station covariate, such as the elevation."
            )
        variable = constant_in_time(variable, name, frame.time_dim)
        values[:, column] = frame.compact(variable.values, variable.dims)[0]
        if np.isinf(values[:, column]).any():
            check_values(name, values[:, column])
    return values


def is_from_time(name: str, layout: Layout) -> bool:
    """Whether a name in a formula stands for the time axis, or for a part of its dates."""
    stem, _, part = name.rpartition(".")
    return name in ("time", layout.time) or (stem in ("time", layout.time) and part in DATE_PARTS)


def from_time(name: str, layout: Layout, clock: Clock, labels: np.ndarray) -> np.ndarray:
    """The (T, 1) values of such a name at the labels.

    ``time`` counts from the clock's origin. A numeric axis of another name, such as ``year``, keeps its
    values.
    """
    if layout.time == NO_TIME:
        raise FormulaError(f"A term uses {name!r}, but the response has no time. Leave that term out.")
    if name != "time" and name == layout.time and clock.calendar == NUMBERS:
        return labels.astype(float)[:, None]
    if name in ("time", layout.time):
        return clock.times(labels, name)[:, None]
    if clock.calendar in (NUMBERS, DURATIONS):
        raise FormulaError(f"{name!r} needs dates, but {layout.time!r} holds {clock.calendar}.")
    part = getattr(xr.DataArray(wall_clock(labels, clock.zone), dims="time").dt, name.rpartition(".")[2])
    return numbers_or_text(part.variable, name)[:, None]
