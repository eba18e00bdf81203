"""Filling gaps: which are filled, at which times that the axis lacks, and what is said of those that stay."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.errors import ModelError, SizeError, collect_warnings, warn
from xstlmm.io.bins import parse_freq
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.prediction import predict_arrays
from xstlmm.model.results.request import Request
from xstlmm.stations.clock import DAY, DURATIONS, show_time, ticks, wall_clock
from xstlmm.stations.covariates import read_covariate
from xstlmm.stations.frame import Frame
from xstlmm.stations.network import Network
from xstlmm.stations.panel import Panel
from xstlmm.stations.steps import Step, at_times
from xstlmm.stations.targets.checks import check_range, fitted_ranges
from xstlmm.stations.targets.conform import needed
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import is_missing, is_real, numbers_or_text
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


@dataclass(frozen=True)
class Gaps:
    """``freq`` and ``max_gap``, checked. Each is a duration, or a number: of time units, and of steps."""

    freq: Step | float | None = None
    longest: Step | int | None = None

    @classmethod
    def of(cls, freq: Any, max_gap: Any) -> "Gaps":
        """From the user's values."""
        if freq is not None and not (is_real(freq) and 0 < freq < np.inf):
            freq = _duration("freq", freq, "for numeric times a number above 0")
        if max_gap is not None and not (is_real(max_gap) and max_gap >= 0 and max_gap % 1 == 0):
            max_gap = _duration("max_gap", max_gap, "a whole number of steps")
        return cls(freq, max_gap)

    def added(self, network: Network) -> np.ndarray:
        """The times to add to the network's. Refuses what does not suit its kind of time."""
        labels, numeric, freq = network.time_labels, network.numeric_time, self.freq
        for option, value in (("freq", freq), ("max_gap", self.longest)):
            if value is not None and len(labels) == 1:
                raise ModelError(f"{option}= needs data with two times or more. Leave it out.")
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


@dataclass(frozen=True, eq=False)
class Timeline:
    """The M times of filled data, in order: a network's own, and those that are ``added``.

    ``order`` takes its own and then the added ones there. ``longest`` is the longest gap to fill.
    """

    labels: np.ndarray
    times: Array
    added: np.ndarray
    order: Array
    zone: str | None
    longest: Step | int | None

    @classmethod
    def of(cls, network: Network, gaps: Gaps) -> "Timeline":
        """Warns of the steps that stay absent."""
        added = gaps.added(network)
        if gaps.freq is None:
            _mention_absent_times(network)
        labels = np.concatenate([network.time_labels, added])
        order = np.argsort(ticks(labels))
        times = network.clock.times(labels[order], network.layout.time)
        return cls(labels[order], times, added, order, network.clock.zone, gaps.longest)

    def joined(self, own: Array, further: Array, axis: int) -> Array:
        """One array from those at the network's times and at the added ones."""
        return np.concatenate([own, further], axis).take(self.order, axis) if len(self.added) else own

    def frame(self, network: Network) -> Frame:
        """The network's, at these times."""
        frame = network.frame
        if not len(self.added):
            return frame
        sizes = frame.sizes | {frame.time_dim: len(self.labels)}
        return replace(frame, coords=at_times(network, frame.coords, self.labels), sizes=sizes, order=None)

    def _too_long(self, measured: Array) -> Array:
        """The cells (..., M, S) of the gaps that stay. A gap lasts from its first step to the next measurement."""
        labels, zone = self.labels, self.zone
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

    def empty_long_gaps(self, stack: Array, measured: Array, fillable: Array) -> int:
        """Set them to NaN in a stack (k, ..., M, S). Returns how many other ``fillable`` cells have no value."""
        empty = np.isnan(stack[0]) & ~measured & fillable
        if self.longest is not None:
            long = self._too_long(measured)
            stack[:, long] = np.nan
            empty &= ~long
        return int(empty.sum())

    def completed(self, panels: list[Panel], own: Array, further: Array, placed: Array) -> Array:
        """The stack of one response, from its `filled_arrays` and its `added_arrays`."""
        both = self.joined(own, further, -2)
        stack = both[:-1]
        state = both[-1]
        if count := self.empty_long_gaps(stack, state == 1, (state == 0) & placed):
            Unfilled.of(panels, self).mention(count)
        return stack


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


class Unfilled(NamedTuple):
    """Why some gaps of a response cannot be filled."""

    response: str
    cause: str

    @classmethod
    def of(cls, panels: list[Panel], timeline: Timeline) -> "Unfilled":
        """A lazy covariate is named without being read."""

        def lacks(panel: Panel, name: str) -> bool:
            variable = panel.data.variables[name]
            if variable.chunks or (len(timeline.added) and panel.network.frame.time_dim in variable.dims):
                return True
            return bool(is_missing(numbers_or_text(variable, name)).any())

        names = dict.fromkeys(repr(name) for panel in panels for name in needed(panel) if lacks(panel, name))
        cause = (
            f"the covariate {' or '.join(names)} is missing"
            if names
            else "a term of the formula is undefined"
        )
        return cls(panels[0].response, cause)

    def mention(self, count: int, *, at_least: bool = False) -> None:
        """Warn of so many."""
        warn(
            f"{'At least ' * at_least}{counted(count, 'gap(s)')} of {self.response!r} {agreeing(count, '(is|are)')} "
            f"not filled, because {self.cause} there. Fill the covariate first, or do without it. One that describes "
            "the station can be its .mean() over time.",
            topic=f"gaps of {self.response}",
        )


def check_covariates(panel: Panel) -> None:
    """Warn of one that is far outside its fitted range in the gaps. A lazy one's range is that of all its cells."""
    for name, fitted in fitted_ranges(panel).items():
        if name not in panel.readings.outer:
            check_range(name, read_covariate(panel.network.frame, panel.data.variables[name], name), *fitted)


def filled_arrays(
    model: FittedModel,
    request: Request,
    progress: bool | None,
    stations: Array | bool = True,
) -> Array:
    """(k + 1, T, S): the request's stack, with the measured values kept, and last 1 where measured and 0 elsewhere.

    Only the chosen stations' are of use. A non-detect keeps its value, with the quantiles and chances of what it hides.
    """
    measured = model.panel.y
    gaps = np.isnan(measured)
    check_covariates(model.panel)
    arrays = predict_arrays(model, Target.at_fitted(model.panel), request, progress, gaps & stations)
    arrays[:, ~gaps] = request.measured(measured[~gaps])
    if request.size > 2 and model.options.detection_limit is not None:
        below = (
            model.on_panel(np.isin(np.arange(model.data.sites.count), model.posterior.non_detects[0])) == 1
        )
        if (below := below & stations).any():
            asked, target = replace(request, kind="observation"), Target.at_fitted(model.panel)
            arrays[2:, below] = predict_arrays(model, target, asked, progress, below, as_read=True)[2:, below]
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


def labelled(panel: Panel, request: Request, frame: Frame, stack: Any) -> xr.Dataset:
    """The Dataset of a numpy or dask stack (k, M, S)."""
    arrays = [frame.label(stack[index], ("time", "place"), ()) for index in range(request.size)]
    result = request.labelled(panel.response, panel.attrs, arrays)
    attrs: dict[Any, Any] = result[panel.response].attrs
    attrs["comment"] = f"measured values, with the gaps filled by the {attrs['comment']}"
    return result


def fill(model: FittedModel, request: Request, gaps: Gaps, progress: bool | None) -> xr.Dataset:
    """Keep what was measured, and predict the rest."""
    network = model.panel.network
    timeline = Timeline.of(network, gaps)
    own = filled_arrays(model, request, progress)
    further = added_arrays(model, timeline.added, request, progress)
    stack = timeline.completed([model.panel], own, further, ~np.isnan(network.x))
    return labelled(model.panel, request, timeline.frame(network), stack)
