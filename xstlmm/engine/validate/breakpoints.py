"""Steps in a station's record, as a move or a new sensor makes: found in its difference from its neighbours.

The difference is the error of kriging the station from its neighbours at the same time, so a step shows in it whole.
It is regressed on a step at each time in turn, beside what else moves it: the seasons, and single neighbours that
the station follows more or less closely than the model says. These coefficients are shrunk towards zero.
"""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import CONSTANT
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Pairs

_NEIGHBOURS = 20
_FEWEST = 6  # Values on either side of a step.
_SIGNIFICANT = 4.0  # Of Gaussian records of any length, under 1% have a larger statistic somewhere.
_SEASONS = 0.15  # The typical size of a yearly cycle, in standard deviations,
_LEANING = 0.1  # and that of a change of a neighbour's weight.
_HEAVY = 1.5  # A difference of so many standard deviations has half the weight.
_CAUTION = 3  # The time is the median of a posterior so many times less sure, as errors are correlated.


class Shift(NamedTuple):
    """The index of the first ``time`` at the new level, the ``size``, and that over its standard error."""

    time: int = -1
    size: float = 0.0
    statistic: float = 0.0


class _Reference:
    """One station's kriging weights on its nearest ones, for each pattern of those that report."""

    def __init__(self, posterior: Posterior, seen: Array, stations: Array) -> None:
        self.station = stations[0]
        self.others = stations[1:]
        self.times = np.flatnonzero(seen[:, self.station] & seen[:, self.others].any(axis=1))
        places = posterior.sites.places[stations]
        covariance = posterior.covariance
        moving = [term for term in covariance.terms if term.correlation != CONSTANT]
        middle = np.full((1, 1), np.median(posterior.sites.times))
        matrix = covariance.only(moving, interaction=True).between(
            Pairs(places, places), middle, middle, posterior.values
        )
        matrix = matrix + (1e-6 * matrix[0, 0] or 1) * np.eye(len(stations))
        reporting = seen[np.ix_(self.times, self.others)]
        _, first, self._pattern = np.unique(reporting @ 2 ** np.arange(len(self.others)), True, True)
        patterns = reporting[first]
        systems = np.where(patterns[:, :, None] & patterns[:, None], matrix[1:, 1:], np.eye(len(self.others)))
        self._weights = np.linalg.solve(systems, (matrix[0, 1:] * patterns)[..., None])[..., 0]
        self.spread = np.sqrt(matrix[0, 0] - self._weights @ matrix[0, 1:])[self._pattern]

    def compared(self, anomalies: Array) -> tuple[Array, Array]:
        """At its ``times``: the difference, and the reference itself with each neighbour's departure from it."""
        others = anomalies[np.ix_(self.times, self.others)]
        reference = np.nansum(self._weights[self._pattern] * others, axis=1)
        departures = np.column_stack([reference, np.nan_to_num(others - reference[:, None])])
        return anomalies[self.times, self.station] - reference, departures


def _later(values: Array) -> Array:
    """Sums from each row to the last, for the rows at which a step may come."""
    return np.cumsum(values[::-1], axis=0)[::-1][_FEWEST : 1 - _FEWEST]


def _shift(reference: _Reference, anomalies: Array, seasons: Array) -> Shift:
    """The station's likeliest step, by least squares that is reweighted against large differences."""
    if (count := len(reference.times)) < 2 * _FEWEST:
        return Shift()
    difference, departures = reference.compared(anomalies)
    if (noise := np.diff(difference).std() / np.sqrt(2)) <= 1e-9 * np.abs(departures).max():
        return Shift()
    design = np.column_stack(
        [np.ones(count), _SEASONS * seasons[reference.times], _LEANING / noise * departures]
    )
    prior = np.diag(np.arange(design.shape[1]) > 0)
    base = reference.spread**-2
    weight = base = base / base.mean()
    for _ in range(3):
        weighted = design * weight[:, None]
        inverse = np.linalg.inv(weighted.T @ design + prior)
        residuals = difference - design @ (inverse @ (difference @ weighted))
        crossed = _later(weighted)
        score = _later(weight * residuals)
        information = _later(weight) - row_dots(crossed @ inverse, crossed)
        gain = score**2 / information
        at = gain.argmax()
        residuals -= (
            score[at]
            / information[at]
            * ((np.arange(count) >= at + _FEWEST) - design @ (inverse @ crossed[at]))
        )
        residuals *= np.sqrt(base)
        variance = (
            residuals @ residuals / (count - 1 - np.trace(inverse @ weighted.T @ design)) + 1e-12 * noise**2
        )
        weight = base / (1 + residuals**2 / variance / _HEAVY**2)
        weight /= weight.mean()
    memory = np.clip(residuals[1:] @ residuals[:-1] / count / variance + 3 / count, 0, 0.999)
    statistic = np.sqrt(gain[at] / variance * (1 - memory) / (1 + memory))
    chances = np.cumsum(np.exp((gain - gain[at]) / variance / 2 / _CAUTION))
    at = chances.searchsorted(chances[-1] / 2)
    return Shift(int(reference.times[at + _FEWEST]), score[at] / information[at], statistic)


def find_shifts(posterior: Posterior, residuals: Array, year: float | None) -> list[Shift]:
    """Each station's largest step, if it has one, from residuals (T, S) with NaN in the gaps.

    The clearest step is taken out of its record first, so that the neighbours are not blamed for it.
    """
    sites = posterior.sites
    seen = np.isfinite(residuals)
    count = len(sites.places)
    values = np.nan_to_num(residuals)
    levels = np.zeros(len(sites.places))
    for _ in range(20):
        common = ((values - levels) * seen).sum(axis=1, keepdims=True) / np.maximum(
            seen.sum(axis=1, keepdims=True), 1
        )
        levels = ((values - common) * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    anomalies = residuals - levels
    references = [
        _Reference(posterior, seen, np.append(station, row))
        for station, row in enumerate(sites.nearest(_NEIGHBOURS))
    ]
    angles = 2 * np.pi * sites.times[:, None] / np.array([year] if year else [])
    seasons = np.hstack([np.sin(angles), np.cos(angles)])
    pending = {station: _shift(reference, anomalies, seasons) for station, reference in enumerate(references)}
    found = [Shift()] * count
    while pending:
        station = max(pending, key=lambda station: pending[station].statistic)
        if pending[station].statistic < _SIGNIFICANT:
            break
        found[station] = step = pending.pop(station)
        anomalies[:, station] -= step.size * (np.arange(len(sites.times)) >= step.time)
        anomalies[:, station] += step.size * seen[step.time :, station].sum() / seen[:, station].sum()
        pending |= {
            k: _shift(references[k], anomalies, seasons) for k in pending if station in references[k].others
        }
    return found
