"""Gross errors: a few values so far from all others that they would swamp the fit."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.errors import warn
from xstlmm.model.model import Model
from xstlmm.stations.checks import is_customary_fill
from xstlmm.wording import counted

_FEWEST, _FEWEST_A_LEVEL = 20, 8
"""The fewest values by which one is judged, and the fewest that give the level of a station or a time."""
_APART, _APART_SKEWED = 2.5, 8.0
"""Outlying residuals are at least so many times as large as all others."""
_SPREADS = 10.0
"""And so many times the normal standard deviation that the others suggest."""


def _isolated(residuals: Array, share: float, apart: float = _APART) -> Array:
    """The indices of the largest residuals, down to the last wide gap within that ``share`` of them."""
    size = np.abs(residuals)
    most = int(share * len(residuals))
    if len(size) < _FEWEST:
        return np.empty(0, int)
    top = np.sort(np.partition(size, -most - 1)[-most - 1 :])
    spread = top[0] / special.ndtri(1 - share / 2)
    gaps = np.flatnonzero(top[1:] > np.maximum(apart * top[:-1], _SPREADS * spread))
    found = np.flatnonzero(size > top[gaps[0]]) if gaps.size and spread else gaps[:0]
    return found[np.argsort(-size[found])]


def _without_levels(grid: Array) -> Array:
    """(T, S) with NaN in the gaps, less the medians of the times and the stations; NaN where these are unsure."""
    for axis in (1, 0, 1):
        ordered = np.sort(grid, axis)
        count = np.isfinite(grid).sum(axis, keepdims=True)
        middle = sum(np.take_along_axis(ordered, index, axis) for index in ((count - 1) // 2, count // 2))
        grid = grid - np.where(count >= _FEWEST_A_LEVEL, middle / 2, np.nan)
    return grid


def _outliers(data: ModelData, values: Values) -> Array:
    """The indices of the values that stand apart from all others, or from their station and their time."""
    modelled = data.transform.forward(data.y, values)
    mask = data.sites.mask
    least, low, fifth, middle, high = np.sort(modelled)[
        (np.array([0, 0.1, 0.2, 0.5, 0.9]) * len(modelled)).astype(int)
    ]
    if least == fifth or (high - middle > 2 * (middle - low) and low - least < high - middle):
        # Amounts such as rain are often nothing and rarely huge: they are judged among the others, leniently.
        some = np.flatnonzero(modelled > least)
        return some[_isolated(modelled[some] - least, 0.1, _APART_SKEWED)]
    if middle == high:
        return np.empty(0, int)
    # A whole station may be in another unit. One that the trend explains, such as a summit, is not.
    found = _isolated(modelled - middle, 0.2)
    rest = data.least_squares(values)[1]
    found = found[np.abs(rest[mask][found]) > 0.3 * np.abs(modelled[found] - middle)]
    if not found.size:
        found = _isolated(rest[mask], 0.05)
    if not found.size:
        rest = _without_levels(np.where(mask, rest, np.nan))[mask]
        judged = np.flatnonzero(np.isfinite(rest))
        found = judged[_isolated(rest[judged], 0.05)]
    return found


class _Worst(NamedTuple):
    """The worst of so many ``outliers``, and the ``deciles`` between which most values lie."""

    outliers: int
    value: float
    station: int
    time: float
    deciles: Array


def _worst(values: Values, data: ModelData) -> _Worst | None:
    y = data.y
    sites = data.sites
    found = _outliers(data, values)
    if not found.size or any(map(is_customary_fill, np.unique(y[found]))):
        return None
    time, station = (index[found[0]] for index in np.nonzero(sites.mask))
    return _Worst(
        found.size, y[found[0]], sites.places.ids[station], sites.times[time], np.quantile(y, [0.1, 0.9])
    )


def check_outliers(model: Model, values: Values) -> None:
    """Warn of them. A fill value has had its own warning. Data that are not in memory are judged part by part."""
    network = model.panel.network
    if found := [part for part in model.data.of_parts(partial(_worst, values)) if part]:
        _, value, station, time, (low, high) = max(
            found, key=lambda part: abs(part.value - part.deciles.mean())
        )
        count = sum(part.outliers for part in found)
        warn(
            f"{model.panel.response!r} has {counted(count, 'outlying value(s)')}, such as {value:.6g} "
            f"at {network.place_and_time(station, int(network.times.searchsorted(time)))}, "
            f"where most lie from {low:.4g} to {high:.4g}. A gross error inflates the variances and "
            "spreads to its neighbours. If it is one, mask it with .where(), or use robust=True. See fit.screen()."
        )
