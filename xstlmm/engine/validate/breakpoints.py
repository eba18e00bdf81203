"""Steps in the stations' records, as a move or a new sensor makes: found in their differences from their neighbours.

A step also shows in the neighbours' differences. So the clearest steps are taken out first, and a station is searched
again when its neighbours have changed. The network's slow variation is estimated in turn with the steps.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.validate.differences import Difference, Whitener
from xstlmm.engine.validate.segmentation import FEWEST, SLOW, Regression, Segments

_NEIGHBOURS = 20
_SEASONS = 0.15  # The typical size of a yearly cycle, in standard deviations, for each year that tells it from a step.
_AGREEMENT = 5.0  # Values at one level lie within so many standard deviations of each other.
_NOTICED = 0.1  # A station is searched again if its reference moves by so many.
_PASSES = 8
_OUTVOTED = 10.0  # Beyond this deviance, one station has less and less say on the slow variation.
_NEEDED = 4.0  # That is the smallest whose deviance is within so much of the best.
_BYTES = 700  # For each value of a station that is kept at hand.


class Steps(NamedTuple):
    """One station's: the index of the first time at each new level, in order, and the ``sizes``."""

    times: Array
    sizes: Array

    def offset(self, count: int) -> Array:
        """At each of so many times, the level less the latest one."""
        return np.asarray(0.0 - (np.arange(count)[:, None] < self.times) @ self.sizes)


def _levels(grid: Array) -> Array:
    """(S,): the station effects of a two-way fit to (T, S) with NaN in the gaps."""
    seen, values, levels = np.isfinite(grid), np.nan_to_num(grid), np.zeros(grid.shape[1])
    stations, times = np.maximum(seen.sum(axis=1), 1), np.maximum(seen.sum(axis=0), 1)
    for _ in range(20):
        common = (values.sum(axis=1) - seen @ levels) / stations
        levels = (values.sum(axis=0) - common @ seen) / times
    return levels


def _reach(series: Array) -> float:
    """The range within which values at one level lie, from the median of their changes."""
    return float(_AGREEMENT * np.median(np.abs(np.diff(series))) / (np.sqrt(2) * special.ndtri(0.75)))


class _Network:
    """The search in all stations. Residuals are divided by any ``scale=``, but steps are on the modelled scale."""

    def __init__(
        self, posterior: Posterior, residuals: Array, year: float | None, doubtful: Array, level: float
    ) -> None:
        data, sites = posterior.data, posterior.sites
        self._posterior, self._residuals, self._doubtful = posterior, residuals, doubtful
        self._seen, self._nearest = np.isfinite(residuals) & ~doubtful, sites.nearest(_NEIGHBOURS)
        self._scale = np.ones(residuals.shape)
        self._scale[sites.mask] = data.own_scale(posterior.values)
        angles = 2 * np.pi * sites.times[:, None] / np.array([year, year / 2] if year else [])
        self._seasons = np.hstack([np.sin(angles), np.cos(angles)])
        self._year = year or np.inf
        self._offsets = np.zeros(residuals.shape)
        self._level()
        self._first = self._anomalies.copy()
        self._series = lru_cache(int(posterior.memory / 4 / _BYTES / len(residuals)) + 1)(self._prepared)
        self._factor, self._significance = 1.0, level
        self._pulls = np.zeros(self._nearest.shape)
        self._deviances, self._variances = np.zeros((2, len(self._nearest), len(SLOW)))
        self.steps = [Steps(np.empty(0, int), np.empty(0))] * len(self._nearest)

    def _level(self) -> None:
        """Measure the adjusted records from their levels anew."""
        adjusted = np.where(self._seen, (self._residuals - self._offsets) / self._scale, np.nan)
        self._anomalies = adjusted - (levels := _levels(adjusted))
        self._own = self._residuals / self._scale - levels

    def _prepared(self, station: int) -> tuple[Difference, Whitener] | None:
        """None for a record that is too short. A doubtful value counts if it is one of a run, as a large step makes."""
        stations, used = np.append(station, self._nearest[station]), np.isfinite(self._residuals[:, station])
        if (used & self._seen[:, stations[1:]].any(axis=1)).sum() < 2 * FEWEST:
            return None
        difference = Difference(self._posterior, stations, used, self._seen)
        own, doubtful = self._own[:, station], self._doubtful[difference.times, station]
        reach = _reach(series := difference.of(own, self._first))
        agreeing = np.ptp(sliding_window_view(series, FEWEST), axis=1) <= reach
        difference.keep(~doubtful | (np.convolve(agreeing, np.ones(FEWEST)) > 0))
        if len(difference.times) < 2 * FEWEST:
            return None
        difference.adapt(own, self._first, np.sqrt(2) * _reach(difference.of(own, self._first)))
        self._pulls[station] = np.abs(difference.weights[:, 1:]).mean(axis=0) / difference.spread.mean()
        return difference, difference.whitener(self._scale[difference.times, station])

    def _search(self, station: int, slow: float | None) -> tuple[Steps, float]:
        """Its best steps as the neighbours now stand, and what they gain. Without ``slow``, none are sought."""
        if (prepared := self._series(station)) is None:
            return self.steps[station], 0.0
        (difference, white), times = prepared, prepared[0].times
        scale, spread = self._scale[times, station], difference.spread.mean()
        series = difference.of(self._own[:, station], self._anomalies) * scale
        years = np.clip(np.ptp(self._posterior.sites.times[times]) / self._year, 1, 10)
        seasons = _SEASONS * years * spread * self._seasons[times] * scale[:, None]
        regression = Regression(series, seasons, white, spread * scale.mean(), self._factor, difference.spent)
        dates = tuple(times.searchsorted(self.steps[station].times).tolist())
        found = Segments() if slow is None else regression.segments(dates, slow, self._significance)
        self._deviances[station], self._variances[station] = regression.deviances(found.dates)
        return Steps(times[list(found.dates)], found.sizes), found.gain

    def _pooled(self) -> float:
        """The slow variation's variance. The factor of the error variance is set to suit it."""
        excess = self._deviances - self._deviances.min(axis=1, keepdims=True)
        total = _OUTVOTED * np.log1p(excess / _OUTVOTED).sum(axis=0)
        index = (total < total.min() + _NEEDED).argmax()
        variances = self._variances[:, index]
        self._factor = max(float(np.median(variances[variances > 0])), 1e-9) if variances.any() else 1.0
        return float(SLOW[index])

    def _accept(self, station: int, steps: Steps) -> Array:
        """Take these out of the station's record. Returns the stations that notice."""
        self.steps[station], seen = steps, self._seen[:, station]
        change = steps.offset(len(seen)) - self._offsets[:, station]
        self._offsets[:, station] += change
        if not (change.any() and seen.any()):
            return np.empty(0, int)
        change /= self._scale[:, station]
        self._anomalies[:, station] -= change - change[seen].mean()
        pulls = (self._pulls * (self._nearest == station)).sum(axis=1)
        return np.flatnonzero(pulls * np.ptp(change) > _NOTICED * np.sqrt(self._factor))

    def run(self) -> None:
        """Pass over the stations until neither their steps nor the slow variation change."""
        stale, slow = np.ones(len(self.steps), bool), None
        for station in range(len(stale)):
            self._search(station, None)
        for _ in range(_PASSES):
            stale |= slow != (slow := self._pooled())
            if not stale.any():
                break
            found = {station: self._search(station, slow) for station in np.flatnonzero(stale).tolist()}
            stale[:] = False
            while found:
                station = max(found, key=lambda station: found[station][1])
                if stale[station] and found[station][1] > 0:
                    found[station], stale[station] = self._search(station, slow), False
                else:
                    stale[self._accept(station, found.pop(station)[0])] = True
            self._level()


def find_shifts(
    posterior: Posterior, residuals: Array, year: float | None, doubtful: Array, level: float
) -> list[Steps]:
    """Each station's steps, from residuals (T, S) with NaN in the gaps. ``doubtful`` (T, S) ones are no reference.

    ``level`` bounds the chance that a sound station gets a step.
    """
    network = _Network(posterior, residuals, year, doubtful, level)
    network.run()
    return network.steps
