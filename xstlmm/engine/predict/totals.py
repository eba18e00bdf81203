"""The predictive distribution of weighted sums of cells, such as means, totals and trends.

A sum of normal cells is normal, or Student's t with uncertain parameters. Other sums have no closed form: rain has a
point mass where all cells are dry, and a trend of log-normal values is skewed. Their quantiles and exceedances come
from seeded conditional draws. Where those would take too long, the part of a sum that was not measured is given the
transform's own distribution with its exact mean and variance. For a single cell that is exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.predict.kriging import Cells
from xstlmm.engine.predict.marginals import Distribution, Marginals
from xstlmm.engine.predict.predictive import Predictive
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.predict.uncertainty import Correction, student_scales

_PAIRS, _EFFORT = (1000, 8000), 1.5e7
"""The number of antithetic pairs of draws lies within these limits: so many over the number of cells."""
MOST_CELLS, MOST_PLACES, MOST_SUMS = 250_000, 4000, 25_000
"""Beyond any of these nothing is drawn. The cells are the data's and the target's together."""
_BATCH = 4e6
_TIE = 1e-9
"""A sum that exceeds a threshold by less than this share of it differs from it only by rounding."""


class Summand(NamedTuple):
    """What one model adds to the sums: its cells' distribution, and their weights."""

    predictive: Predictive
    sums: Sums


@dataclass(frozen=True, eq=False)
class _Drawn:
    """From ``draws`` (c, n)."""

    draws: Array

    def quantile(self, probability: float) -> Array:
        return np.quantile(self.draws, probability, axis=0)

    def exceedance(self, threshold: float) -> Array:
        return (self.draws > threshold + _TIE * abs(threshold)).mean(axis=0)


@dataclass(frozen=True, eq=False)
class _Affine:
    """``offset + size * y`` (n,), with sizes above 0."""

    y: Marginals
    offset: Array
    size: Array

    def quantile(self, probability: float) -> Array:
        return self.offset + self.size * self.y.quantile(probability)

    def exceedance(self, threshold: float) -> Array:
        rest = threshold - self.offset
        return self.y.exceedance(np.where(np.abs(rest) > _TIE * abs(threshold), rest, 0) / self.size)


class _Split:
    """A summand as the total (P, B) that is ``known``, and the ``sums`` of the cells that are not."""

    def __init__(self, summand: Summand) -> None:
        self.predictive, sums = summand
        marginals, rounding = self.predictive.marginals, self.predictive.posterior.rounding
        certain = marginals.variance <= rounding
        floor = marginals.transform.limits(marginals.values)[0]
        z = np.where(marginals.mean - floor > np.sqrt(rounding), marginals.mean, floor)
        self.known = sums.total(marginals.transform.inverse(z, marginals.values) * certain)
        self.sums = sums.scaled(sums.of(~certain))

    def count(self, cells: Array | bool = True) -> Array:
        """(P, B): how many of the uncertain cells are among these (M, G)."""
        return self.sums.pool(self.sums.of(np.broadcast_to(1.0 * cells, self.predictive.cells.shape)))

    def only(self, chosen: Array) -> Summand:
        """The uncertain part of the ``chosen`` (P, B) sums, with no other times and places."""
        whole, sums = self.predictive, self.sums.scaled(self.sums.spread(chosen))
        rows, columns = (np.flatnonzero(sums.weights.any(axis=axis)) for axis in (1, 0))
        times, time = np.unique(sums.times[rows], return_inverse=True)
        places, place = np.unique(sums.places[columns], return_inverse=True)
        cells = whole.cells.at(places)

        def design(some: slice, where: Any) -> Array:
            return cells.design(slice(0, len(cells.times)), where)[times[some]]

        cut = Cells(cells.places, cells.times[times], design)
        weights = sums.weights[np.ix_(rows, columns)]
        return Summand(
            Predictive(whole.posterior, cut, whole.kind, whole.perturbations),
            Sums(weights, time, sums.period[rows], place, sums.region[columns], sums.shape),
        )


class Totals:
    """The sums (P, B) of summands whose errors are independent: their ``mean`` and ``variance``, and more."""

    def __init__(self, summands: Sequence[Summand], tick: Tick) -> None:
        self._summands = summands
        self.mean, self._plain = np.sum([whole.sum_moments(sums, tick) for whole, sums in summands], axis=0)
        correction, linear = Correction(), np.zeros(self.mean.shape)
        for predictive, sums in summands:
            if predictive.perturbations:
                variance, changes = predictive.sum_changes(sums)
                correction, linear = Correction.of(changes, correction), linear + variance
        self.variance = self._plain + correction.added * (self._plain > 0)
        self._factor = correction.relative(self._plain)[0]
        self._degrees = correction.relative(linear)[1]
        self.matched = False
        """Whether `distributions` has had to approximate any by its two moments."""

    def _marginals(self, chosen: Array, transform: Transform, values: Any, moments: Any) -> Marginals:
        errors = (part[chosen] if np.ndim(part) else part for part in (self._factor, self._degrees))
        return Marginals(transform, values, *moments, *errors)

    def distributions(self, defined: Array) -> Iterator[tuple[Array, Distribution]]:
        """Masks (P, B) that make up the ``defined`` sums, each with the distribution of its own."""
        if all(predictive.normal for predictive, _ in self._summands):
            yield (
                defined,
                self._marginals(defined, Transform(), {}, (self.mean[defined], self._plain[defined])),
            )
            return
        splits = [_Split(summand) for summand in self._summands]
        known, count = np.sum([(split.known, split.count()) for split in splits], axis=0)
        signed = sum(split.sums.pool(split.sums.weights < 0) for split in splits) > 0
        below = [
            split.count(found.cells) for split in splits if (found := split.predictive.marginals.non_detects)
        ]
        yield (certain := defined & (count == 0)), _Drawn(known[certain][None])
        left, open_ = defined & ~certain, defined & ((count > 1) | signed | (sum(below) > 0))
        if open_.any():
            parts = [split.only(open_) for split in splits if split.count()[open_].any()]
            if pairs := _pairs_to_draw(parts, int(open_.sum())):
                yield open_, _Drawn(known[open_] + self._draws(parts, open_, pairs))
                left &= ~open_
            self.matched = not pairs
        yield (
            (some := left & signed),
            self._marginals(some, Transform(), {}, (self.mean[some], self._plain[some])),
        )
        sizes = np.array([split.sums.pool(split.sums.weights) for split in splits])
        for number, split in enumerate(splits):
            if (some := left & ~signed & (sizes.argmax(axis=0) == number)).any():
                size, own = sizes.sum(axis=0)[some], split.predictive.marginals
                lowest, highest = own.transform.inverse(np.array([-np.inf, np.inf]), own.values)
                mean = np.clip((self.mean - known)[some] / size, lowest, highest)
                z = own.transform.matching(mean, self._plain[some] / size**2, own.values)
                yield some, _Affine(self._marginals(some, own.transform, own.values, z), known[some], size)

    def _draws(self, parts: Sequence[Summand], chosen: Array, pairs: int) -> Array:
        """(2 pairs, n) of the chosen sums. With uncertain parameters each has its own degrees of freedom."""
        rng, found = np.random.default_rng(0), np.zeros((2, pairs, int(chosen.sum())))
        ranks = (rng.permutation(pairs) + 0.5) / pairs
        for predictive, sums in parts:
            cells, entries = predictive.marginals, sums.weights != 0
            row, column = np.nonzero(entries)
            at = sums.times[row], sums.places[column]
            marginals, adding = cells.take(at), sums.matrix(chosen)
            size = _cells(predictive) + len(row)
            for batch in blocks(pairs, min(_BATCH, predictive.posterior.memory / 256) / size):
                errors = predictive.normal_draws(batch.stop - batch.start, rng)[0][:, *at] - marginals.mean
                if predictive.perturbations:
                    degrees = np.where(
                        np.isfinite(marginals.degrees), sums.spread(self._degrees)[entries], np.inf
                    )
                    errors *= student_scales(degrees, ranks[batch])
                for half, sign in zip(found, (1, -1), strict=True):
                    half[batch] += marginals.drawn(marginals.mean + sign * errors) @ adding
        return found.reshape(2 * pairs, -1)


def _cells(predictive: Predictive) -> int:
    return predictive.posterior.sites.mask.size + int(np.prod(predictive.cells.shape))


def _pairs_to_draw(parts: Sequence[Summand], count: int) -> int:
    """For so many sums; 0 if they are too large."""
    cells = sum(_cells(predictive) for predictive, _ in parts)
    places = max(len(each.cells.places) + len(each.posterior.sites.places) for each, _ in parts)
    if cells > MOST_CELLS or places > MOST_PLACES or count > MOST_SUMS:
        return 0
    return int(np.clip(_EFFORT / cells, *_PAIRS))
