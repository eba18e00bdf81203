"""The changes that ``covariance="auto"`` tries, in order. Each is offered only where the data could show it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from xstlmm.model.model import Model
from xstlmm.model.options import FitOptions
from xstlmm.stations.clock import DURATIONS, NUMBERS
from xstlmm.stations.covariates import is_from_time
from xstlmm.stations.formula.scale import CLAMPED

_YEAR = 365.25
_YEARS = {"noleap": 365, "365_day": 365, "360_day": 360, "all_leap": 366, "366_day": 366}
_COVARIATES = 3  # Each adds parameters, and the first in a formula tend to matter most.
_DISTANCE_STATIONS = 25  # With fewer, too few pairs are near each other and yet differ in a covariate.
_LOCAL_STATIONS = 40  # With fewer, a surface of variances would follow single stations.
_CYCLE = "harmonics(time, "
_TREND_YEARS, _TREND_TIMES = 3, 15


def _cycles(model: Model) -> list[str]:
    """The yearly and the daily cycle, if the record covers one and has four steps in it."""
    calendar, times = model.panel.network.clock.calendar, model.data.sites.times
    if len(times) == 1:
        return []
    span, step, found = np.ptp(times), np.median(np.diff(times)), []
    for period, fewest in {_YEARS.get(calendar, _YEAR): 0.9, 1: 5}.items():
        phases = np.unique(np.floor(times / period % 1 * 8))
        if calendar != NUMBERS and span >= fewest * period and step <= period / 3.9 and len(phases) >= 4:
            found.append(f"{_CYCLE}{period:g}, 1)")
    return found


def _station_covariates(model: Model) -> list[str]:
    """The formula's numeric covariates that belong to a station. With several responses, those that all have."""
    if model.panel.joint:
        each = [_station_covariates(part) for part in sorted(model.parts, key=lambda part: part.index)]
        return [name for name in each[0] if all(name in own for own in each)]
    panel = model.panel
    layout, variables = panel.network.layout, panel.data.variables
    stored = [name for name in panel.design.formula.covariates if not is_from_time(name, layout)]
    coded = {name for label in panel.design.levels for name in panel.design.factors[label].variables}
    return [
        name
        for name in stored
        if name not in coded
        and variables[name].dims == layout.place_dims
        and variables[name].dtype.kind in "fiu"
    ][:_COVARIATES]


def changes(model: Model) -> Iterator[dict[str, Any]]:
    """Options to set. ``varying`` and ``scale`` add to those that were kept so far."""
    cycles, covariates, times = _cycles(model), _station_covariates(model), model.data.sites.times
    dated = model.panel.network.clock.calendar not in (NUMBERS, DURATIONS)
    layout, stations = model.panel.network.layout, len(model.data.sites.places)
    beside_position = tuple(name for name in covariates if name not in (layout.x, layout.y))
    if beside_position and stations >= _DISTANCE_STATIONS:
        yield {"distance_covariates": beside_position}
    yield {"space_correlation": "matern"}
    yield {"anisotropy": True}
    if covariates:
        yield {"varying": tuple(covariates)}
    yield from ({"varying": (cycle,)} for cycle in cycles)
    yield from ({"scale": cycle} for cycle in cycles)
    if stations >= _LOCAL_STATIONS:
        yield {"local_variance": True}
    if covariates:
        yield {"scale": " + ".join(name if name.isidentifier() else f"`{name}`" for name in covariates)}
    if len(times) >= _TREND_TIMES and (not dated or np.ptp(times) >= _TREND_YEARS * _YEAR):
        yield {"varying": ("time",)}
    if len(times) > 1:
        yield {"covariance": "product_sum"}
    # These need the Markov solver, which makes every later trial slower.
    if len(times) >= _TREND_TIMES:
        yield {"drift": True}
    yield {"time_correlation": "matern", "fixed": {"time_smoothness": 1.5}}


def is_dispensable_scale(change: dict[str, Any], model: Model) -> bool:
    """Whether it is a scale by station covariates, on a network large enough to have local variances instead."""
    by_station = not change.get("scale", _CYCLE).startswith(_CYCLE)
    return by_station and len(model.data.sites.places) >= _LOCAL_STATIONS


def changed(options: FitOptions, change: dict[str, Any]) -> FitOptions:
    """The options with one change. Raises if they do not go together."""
    change = dict(change)
    if "varying" in change:
        change["varying"] = options.varying + change["varying"]
    if "scale" in change:
        change["scale_basis"] = options.scale_basis or CLAMPED
    if "scale" in change and options.scale:
        change["scale"] = f"{options.scale} + {change['scale']}"
    return replace(options, **change | {"fixed": change.get("fixed", {}) | options.fixed}).checked()


def described(change: dict[str, Any]) -> str:
    """As it would be written in a call."""
    shown = {name: list(value) if isinstance(value, tuple) else value for name, value in change.items()}
    return ", ".join(f"{name}={value!r}" for name, value in shown.items())
