"""Held-out stations and blocks of time, and how well a model predicts them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.data import ModelData
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites
from xstlmm.engine.validate.leave_out import estimable, left_out_errors

FOLDS = 8  # Each holds out this share of the stations, which leaves the network nearly as dense as it is.
_RUN_STATIONS, _RUN_LENGTH = 1 / 4, 1 / 6  # This share of the stations lose a run of this share of the times.
_BORROWED = 0.08  # The share of the values that copies of the record's own gaps may take.
_WINDOWS = 24  # They are copied in so many windows of time.


@dataclass(frozen=True, eq=False)
class Fold:
    """The cells (T, S) that are held out: whole ``stations``, and ``blocks`` of time at the others."""

    stations: Array
    blocks: Array

    @cached_property
    def held(self) -> Array:
        """Both."""
        return np.logical_or(self.stations, self.blocks)

    def rest(self, posterior: Posterior) -> Posterior:
        """The same covariance without these cells."""
        return posterior.subset(~self.held[posterior.sites.mask]).propagated()

    def score(self, whole: Posterior, rest: Posterior) -> Array:
        """(2, 2, S): for the stations and for the blocks, each station's sum of the CRPS and number of values."""
        rows = np.flatnonzero(self.held[whole.sites.mask])
        transform = whole.data.transform.take(rows)
        measured, (error, variance) = whole.data.rows(rows)[0], left_out_errors(whole, rows, rest)
        each = transform.crps(
            measured, transform.forward(measured, whole.values) - error, variance, whole.values
        )
        station, count = np.nonzero(self.held)[1], self.held.shape[1]
        return np.array(
            [
                (np.bincount(station, each * part[self.held], count), part.sum(axis=0))
                for part in (self.stations, self.blocks)
            ]
        )


def mean_scores(scores: list[Array]) -> Array:
    """The mean CRPS (2,) of some folds' stations and blocks; NaN where none were held out."""
    total, count = sum((score.sum(axis=2) for score in scores), np.zeros((2, 2))).T
    return np.divide(total, count, out=np.full(2, np.nan), where=count > 0)


def relative(scores: Array, reference: Array) -> float:
    """How much worse mean scores are than others, as a share. Stations and blocks count alike."""
    known = np.isfinite(reference)
    return float(np.mean(scores[known] / reference[known]) - 1) if known.any() else 0.0


def standard_error(scores: list[Array], reference: list[Array]) -> float:
    """Of the `relative` loss of two models on the same folds, with the stations as independent units.

    With a_s and b_s a station's sums of the CRPS, the ratio ``R = Σa / Σb`` is linearised to ``Σ (a_s - R b_s) / Σb``.
    """
    if not scores:
        return 0.0
    ours, theirs = (sum(each)[:, 0] for each in (scores, reference))  # type: ignore[index]
    shares = [(a - a.sum() / b.sum() * b) / b.sum() for a, b in zip(ours, theirs, strict=True) if b.any()]
    return float(np.linalg.norm(np.mean(shares, axis=0)))


def _own_gaps(sites: Sites) -> Array:
    """(T, S): gaps within each station's life, and after a hole in the time axis as many whole times as it has."""
    mask, steps = sites.mask, np.diff(sites.times)
    gaps = np.logical_or.accumulate(mask) & np.logical_or.accumulate(mask[::-1])[::-1] & ~mask
    lengths = np.rint(steps / np.median(steps)).astype(int) - 1
    for row in np.flatnonzero((lengths > 0) & (lengths < len(mask) / _WINDOWS)):
        gaps[row + 1 : row + 1 + lengths[row]] = True
    return gaps


def _blocks(sites: Sites, gaps: Array, rng: np.random.Generator) -> Array:
    """Long runs at some stations, and the record's own gaps at other stations and times."""
    (times, stations), order, rank = gaps.shape, sites.places.order, sites.places.rank
    copied = (
        np.roll(gaps, rng.integers(times), axis=0)[:, order[rng.permutation(stations)][rank]] & sites.mask
    )
    window = rng.permutation(_WINDOWS)[np.arange(times) * _WINDOWS // times]
    taken = np.cumsum(np.bincount(window, copied.sum(axis=1), _WINDOWS))
    runs = (
        np.arange(times)[:, None] - rng.integers(times, size=len(rank))[rank]
    ) % times < _RUN_LENGTH * times
    runs &= rng.permutation(stations)[rank] < _RUN_STATIONS * stations
    return np.asarray((runs & sites.mask) | (copied & (taken <= _BORROWED * sites.count)[window, None]))


def folds(data: ModelData) -> Iterator[Fold]:
    """Up to `FOLDS` of them, always the same for the same data. None takes all that a coefficient rests on."""
    mask, rng = data.sites.mask, np.random.default_rng(0)
    share, nothing = rng.permutation(mask.shape[1])[data.sites.places.rank] % FOLDS, np.zeros_like(mask)
    for number in range(FOLDS):
        stations = mask & (share == number)
        blocks = _blocks(data.sites, _own_gaps(data.sites), rng) if len(mask) > 1 else nothing
        for fold in (Fold(stations, blocks & ~stations), Fold(nothing, blocks), Fold(stations, nothing)):
            left = mask & ~fold.held
            enough = (
                fold.held.any() and left.any(axis=0).sum() > 1 and left.any(axis=1).sum() >= min(2, len(mask))
            )
            if enough and estimable(data, np.flatnonzero(fold.held[mask])):
                yield fold
                break
