"""Steps in one series with correlated errors, by penalised generalised least squares.

The series is a level, steps, other terms with random coefficients, and errors whose covariance is known up to a factor.
The steps minimise ``m ln(RSS + prior)`` plus a penalty for each, where m counts the values and the factor's prior
sample size. The first step's penalty is the Bonferroni bound over all its dates.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.validate.differences import Whitener

FEWEST = 6  # Values between steps, and from either end.
_FURTHER = 4  # A false step is allowed to be so many times as likely beside a true one.
_PRIOR = 30  # The error variance is shrunk towards the network's as by so many values.
# Slow variation has so many terms at most, with half periods of so many values or more.
_COSINES, _FASTEST = 100, 8
_REDATED = 5  # Up to so many steps, all are dated anew when one is added.
SLOW = np.append(0, np.geomspace(1e-3, 4, 19))
"""The variances c of slow variation that are tried, in units of the errors' variance."""

Dates = tuple[int, ...]


class Segments(NamedTuple):
    """The first value after each step, in order; the steps' ``sizes``; and the ``gain`` in the penalised deviance."""

    dates: Dates = ()
    sizes: Array = np.empty(0)
    gain: float = 0.0


class Regression:
    """A series (n,) whose errors ``white`` makes independent, with ``terms`` (n, q) whose coefficients are like them.

    Real records also wander more than a stationary model allows. That *slow variation* is a sum of cosines, of which
    the j-th has the variance ``c spread² / j``. The errors' variance is about ``factor`` in the whole network.
    So many degrees of freedom were ``spent`` on making the series.
    """

    def __init__(
        self, series: Array, terms: Array, white: Whitener, spread: float, factor: float, spent: float
    ) -> None:
        self._count, self._white, self._prior = len(series), white, _PRIOR * factor
        self._free = max(len(series) - 1 - spent, len(series) / 2)
        waves = np.arange(1, min(len(series) // _FASTEST, _COSINES) + 1)
        cosines = np.cos(np.pi * np.outer(np.arange(len(series)) + 0.5, waves) / len(series))
        columns = [np.ones(len(series)), terms, cosines * spread / np.sqrt(waves), series - np.median(series)]
        self._columns, self._slow = white(np.column_stack(columns)), 1 + terms.shape[1]
        self._gram = self._columns.T @ self._columns
        self._gram[1 : self._slow, 1 : self._slow] += np.eye(terms.shape[1])

    def _steps(self, dates: Dates) -> Array:
        return self._white(1.0 * (np.arange(self._count)[:, None] >= dates))

    def deviances(self, dates: Dates) -> tuple[Array, Array]:
        """With these steps, for each c in `SLOW`: the restricted deviance up to a constant, and the error variance."""
        gram = self._gram
        if dates:
            crossed = (steps := self._steps(dates)).T @ self._columns
            gram = gram - crossed.T @ np.linalg.solve(steps.T @ steps, crossed)
        head, tail = slice(self._slow), slice(self._slow, None)
        gram = gram[tail, tail] - gram[tail, head] @ np.linalg.solve(gram[head, head], gram[head, tail])
        sizes, directions = np.linalg.eigh(gram[:-1, :-1])
        growth, free = 1 + SLOW[:, None] * sizes.clip(0), max(self._free - len(dates), 1)
        squares = (
            gram[-1, -1] - (SLOW[:, None] * (gram[-1, :-1] @ directions) ** 2 / growth).sum(axis=1)
        ).clip(0)
        return (free + _PRIOR) * np.log(squares + self._prior) + np.log(growth).sum(axis=1), squares / free

    def segments(self, dates: Dates, slow: float, level: float) -> Segments:
        """The best steps that a search finds from these, with c = ``slow``, at a significance ``level``."""
        used = len(self._gram) - 1 if slow else self._slow
        units = np.where(np.arange(used) < self._slow, 1, np.sqrt(slow))
        gram = self._gram[:used, :used] * np.outer(units, units) + np.diag(np.arange(used) >= self._slow)
        basis = self._columns[:, :used] @ (np.linalg.inv(np.linalg.cholesky(gram)) * units).T
        crossed, series = self._white.with_steps(basis), self._columns[:, -1:]

        def products(white: Array) -> Array:
            return (self._white.with_steps(white) - crossed @ (basis.T @ white))[:, 0]

        search = _Search(
            products(series),
            self._white.step_squares() - row_dots(crossed, crossed),
            cache(lambda date: products(self._steps((date,)))),
            self._gram[-1, -1] - ((basis.T @ series) ** 2).sum() + self._prior,
            self._free + _PRIOR,
            special.ndtri(level * np.array([1, _FURTHER]) / 2 / (self._count - 2 * FEWEST + 1)) ** 2,
        )
        return search.from_dates(dates)


class _Search(NamedTuple):
    """With all other terms projected out: the products (n,) of each step with the series, the ``score``; with itself,
    the ``information``; and ``with_step`` k. ``total`` is the sum of squares without steps,
    plus the prior's, with so many ``degrees`` of freedom. The ``penalties`` are for the first step and for each other.
    """

    score: Array
    information: Array
    with_step: Callable[[int], Array]
    total: float
    degrees: float
    penalties: Array

    def _fit(self, dates: Dates) -> tuple[Array, Array]:
        """The steps' products (n, k) with all others, and their own inverse Gram matrix."""
        columns = np.array([self.with_step(date) for date in dates]).reshape(-1, len(self.score)).T
        return columns, np.linalg.inv(columns[list(dates)])

    def _cost(self, dates: Dates) -> float:
        score, (first, further) = self.score[list(dates)], self.penalties
        left = max(float(1 - score @ self._fit(dates)[1] @ score / self.total), 1e-14)
        return self.degrees * np.log(left) + bool(dates) * (first + further * (len(dates) - 1))

    def _given(self, dates: Dates) -> tuple[Array, Array]:
        """The score and the information of a further step. Where none can come, the information is infinite."""
        columns, inverse = self._fit(dates)
        weights = columns @ inverse
        information = np.maximum(self.information - row_dots(weights, columns), 1e-12 * self.information)
        for date in (0, *dates, len(information)):
            information[max(date + 1 - FEWEST, 0) : date + FEWEST] = np.inf
        return self.score - weights @ self.score[list(dates)], information

    def _with_step(self, dates: Dates) -> Dates:
        score, information = self._given(dates)
        best = int((score**2 / information).argmax())
        return tuple(sorted([*dates, best])) if information[best] < np.inf else dates

    def _with_episode(self, dates: Dates) -> Dates:
        """With the two ends of the offset that stands out most among those of its length. Alone, neither need show."""
        score, information = self._given(dates)
        allowed = np.isfinite(information)
        found: list[tuple[float, Dates]] = [(0.0, ())]
        for length in (FEWEST * 1.5 ** np.arange(np.log(len(score) / 2 / FEWEST) / np.log(1.5))).astype(int):
            sums = np.abs(score[length:] - score[:-length])
            start = int((size := sums * (allowed[length:] & allowed[:-length])).argmax())
            if size[start]:
                found.append((size[start] / sums.mean(), (start, start + int(length))))
        return tuple(sorted(dates + max(found)[1]))

    def _redated(self, dates: Dates, some: Iterable[int]) -> Dates:
        """With some of the steps moved, in turn, to the best date given the others."""
        for date in sorted(some):
            dates = self._with_step(tuple(other for other in dates if other != date))
        return dates

    def _moves(self, dates: Dates) -> Iterator[Dates]:
        """With a step or two fewer or more, or at better dates."""
        for index in range(len(dates)):
            yield dates[:index] + dates[index + 1 :]
            yield dates[:index] + dates[index + 2 :]
        yield self._redated(dates, dates)
        for more in (self._with_step(dates), self._with_episode(dates)):
            yield self._redated(more, more if len(more) <= _REDATED else set(more) - set(dates))
        yield self._with_step(self._with_step(dates))

    def from_dates(self, dates: Dates) -> Segments:
        """Take the best move until none gains."""
        first = cost = self._cost(dates)
        while (best := min((self._cost(move), move) for move in set(self._moves(dates))))[0] < cost - 1e-6:
            cost, dates = best
        return Segments(dates, self._fit(dates)[1] @ self.score[list(dates)], first - cost)
