"""Filling gaps: which are filled, at which times that the axis lacks, and what is said of those that stay."""

import datetime
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.errors import ModelError, SizeError, collect_warnings, warn
from xstlmm.io.bins import parse_freq
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.prediction import predict_arrays
from xstlmm.model.results.request import Request
from xstlmm.stations.clock import DURATIONS, show_time, ticks, wall_clock
from xstlmm.stations.covariates import read_covariate
from xstlmm.stations.frame import Frame
from xstlmm.stations.network import Network
from xstlmm.stations.panel import Panel
from xstlmm.stations.steps import DAY, Step, at_times
from xstlmm.stations.targets.checks import check_range, fitted_ranges
from xstlmm.stations.targets.conform import needed
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import is_missing, numbers_or_text
from xstlmm.wording import agreeing, counted


def _duration(option: str, value: Any, other: str) -> Step:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if (length := pd.Timedelta(value) / pd.Timedelta(1, "us")) >= 1:
            return Step(int(length))
    elif isinstance(value, str):
        with suppress(ModelError):
            seconds, months = parse_freq(value)
            return Step(seconds * 1_000_000, months)
        with suppress(ValueError):
            if re.search("[a-zA-Z]", value):
                return _duration(option, pd.Timedelta(value), other)
    raise ModelError(
        f"{option}={value!r} will not do. Give a duration such as '6h', '1D' or '1MS', or {other}."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


@dataclass(frozen=True)
class Gaps:
    """``freq`` and ``max_gap``, checked. Each is a duration, or a number: of time units, and of steps."""

    freq: Step | float | None = None
    longest: Step | int | None = None

    @classmethod
    def of(cls, freq: Any, max_gap: Any) -> "Gaps":
        """From the user's values."""
        if freq is not None and not (_is_number(freq) and 0 < freq < np.inf):
            freq = _duration("freq", freq, "for numeric times a number above 0")
        if max_gap is not None and not (_is_number(max_gap) and max_gap >= 0 and max_gap % 1 == 0):
            max_gap = _duration("max_gap", max_gap, "a whole number of steps")
        return cls(freq, max_gap)

    def added(self, network: Network) -> np.ndarray:
        """The times to add to the network's. Refuses what does not suit its kind of time."""
        labels, numeric, freq = network.time_labels, network.numeric_time, self.freq
        for option, value in (("freq", freq), ("max_gap", self.longest)):
            if isinstance(value, Step) and (
                numeric or (value.months and network.clock.calendar == DURATIONS)
            ):
                raise ModelError(
                    f"{option}= needs dates, but the times are such as {labels[0]}. Give a number."
                )
        if freq is None:
            return labels[:0]
        if not isinstance(freq, Step) and not numeric:
            raise ModelError(
                f"freq={freq!r} has no unit. Give a duration such as '{freq:g}h' or '{freq:g}D'."
            )
        return (replace(freq, zone=network.clock.zone) if isinstance(freq, Step) else Step(freq)).lacking(
            labels
        )

    def _too_long(self, network: Network, labels: np.ndarray, measured: Array) -> Array:
        """The cells (..., T, S) of the gaps that stay. A gap lasts from its first step to the next measurement."""
        zone = network.clock.zone
        step = Step.of(labels, zone)
        whole = labels if step is None else np.sort(np.concatenate([labels, step.lacking(labels)]))
        rows = np.searchsorted(ticks(whole), ticks(labels))[:, None]
        first = np.maximum.accumulate(np.where(measured, rows + 1, 0), -2)
        after = np.minimum.accumulate(np.where(measured, rows, len(whole))[..., ::-1, :], -2)[..., ::-1, :]
        if not isinstance(self.longest, Step):
            return ~measured & (after - first > self.longest)
        clock = ticks(wall_clock(whole, zone) if step and step.size >= DAY else whole)
        clock = np.append(clock, 2 * clock[-1] - clock[-2])
        # A run of calendar months is up to three days longer than as many mean ones.
        slack = (3.5 if step and step.months else 0.6) * DAY if self.longest.months else 0
        return ~measured & (clock[after] - clock[first] > self.longest.size + slack)

    def completed(
        self, network: Network, panels: list[Panel], own: Array, added: np.ndarray, further: Array
    ) -> tuple[Frame, Array]:
        """The `filled_arrays` of one response at the network's and the `added` times, without the gaps that stay."""
        frame, labels, stack = network.frame, network.time_labels, own
        if len(added):
            labels = np.concatenate([labels, added])
            order = np.argsort(ticks(labels))
            labels, stack = labels[order], np.concatenate([own, further], axis=-2)[..., order, :]
            sizes = frame.sizes | {frame.time_dim: len(labels)}
            frame = replace(frame, coords=at_times(network, frame.coords, labels), sizes=sizes, order=None)
        elif self.freq is None:
            _mention_absent_times(network)
        arrays, state = stack[:-1], stack[-1]
        empty = np.isnan(arrays[0]) & (state == 0) & ~np.isnan(network.x)
        if self.longest is not None:
            left = self._too_long(network, labels, state == 1)
            arrays[:, left], empty = np.nan, empty & ~left
        if empty.any():
            _mention_unfilled(panels, int(empty.sum()), bool(len(added)))
        return frame, arrays


def _mention_absent_times(network: Network) -> None:
    labels, zone = network.time_labels, network.clock.zone
    step = Step.of(labels, zone)
    if step is not None and np.ptp(ticks(labels)) > (len(labels) - 0.5) * step.size:
        with suppress(SizeError):
            if len(absent := step.lacking(labels)):
                warn(
                    f"The axis {network.layout.time!r} skips {counted(len(absent), 'step(s)')}, such as "
                    f"{show_time(wall_clock(absent, zone)[0])}, which {agreeing(len(absent), '(stays|stay)')} absent. "
                    f"To add and fill absent steps, pass freq={step.as_freq(network.numeric_time)}.",
                    topic="absent times",
                )


def _mention_unfilled(panels: list[Panel], count: int, added: bool) -> None:
    def lacking(panel: Panel) -> Iterable[str]:
        for name in needed(panel):
            variable = panel.data.variables[name]
            if (added and panel.network.frame.time_dim in variable.dims) or is_missing(
                numbers_or_text(variable, name)
            ).any():
                yield repr(name)

    names = " or ".join(dict.fromkeys(name for panel in panels for name in lacking(panel)))
    cause = f"the covariate {names} is missing" if names else "a term of the formula is undefined"
    warn(
        f"{counted(count, 'gap(s)')} of {panels[0].response!r} {agreeing(count, '(is|are)')} not filled, because "
        f"{cause} there. Fill the covariate first, or do without it. One that describes the station can be its "
        ".mean() over time."
    )


def filled_arrays(
    model: FittedModel,
    request: Request,
    progress: bool | None,
    stations: Array | bool = True,
) -> Array:
    """(k + 1, T, S): the request's stack, with the measured values kept, and last 1 where measured and 0 elsewhere.

    Only the chosen stations' are of use.
    """
    measured = model.panel.y
    gaps = np.isnan(measured)
    for name, fitted in fitted_ranges(model.panel).items():
        check_range(
            name, read_covariate(model.panel.network.frame, model.panel.data.variables[name], name), *fitted
        )
    arrays = predict_arrays(model, Target.at_fitted(model.panel), request, progress, gaps & stations)
    arrays[:, ~gaps] = request.measured(measured[~gaps])
    return np.concatenate([arrays, ~gaps[None]])


def added_arrays(model: FittedModel, labels: np.ndarray, request: Request, progress: bool | None) -> Array:
    """The same at times that the data lack."""
    panel, network = model.panel, model.panel.network
    stations = np.arange(len(network.x))
    if not len(labels):
        return np.empty((request.size + 1, 0, len(stations)))
    with collect_warnings():  # These stations and covariates have been remarked on.
        target = Target.of(panel, at_times(network, panel.data.drop_vars(panel.response), labels))
    arrays = predict_arrays(
        model, replace(target, points=network.points, station=stations), request, progress
    )
    return np.concatenate([arrays, np.zeros_like(arrays[:1])])


def fill(model: FittedModel, request: Request, gaps: Gaps, progress: bool | None) -> xr.Dataset:
    """Keep what was measured, and predict the rest."""
    network = model.panel.network
    added = gaps.added(network)
    own, further = (
        filled_arrays(model, request, progress),
        added_arrays(model, added, request, progress),
    )
    frame, arrays = gaps.completed(network, [model.panel], own, added, further)
    result = request.labelled(
        model.panel.response,
        model.panel.attrs,
        [frame.label(array, ("time", "place"), ()) for array in arrays],
    )
    attrs: dict[Any, Any] = result[model.panel.response].attrs
    attrs["comment"] = f"measured values, with the gaps filled by the {attrs['comment']}"
    return result
