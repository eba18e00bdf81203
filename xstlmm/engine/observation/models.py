"""Observation models: the likelihood of each reading, given the Gaussian variable z of its cell.

Expectation propagation (Minka, 2001) asks one thing of a model. If all other readings predict ``z ~ N(m, v)``, the
*cavity*, then the reading has the marginal likelihood ``Z(m) = ∫ p(reading | z) N(z; m, v) dz``. A model gives ln Z and
its first two derivatives by m. Everything is on the transformed scale, divided by any ``scale=``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.suspects import Suspects
from xstlmm.engine.sites import Sites

DEGREES = 4.0
"""Of the Student-t noise: the smallest whole number that leaves it a variance, with a little to spare."""
_CORE = (DEGREES - 2) / DEGREES
"""Its squared scale over its variance."""
_WEIGHTLESS = 1e4
"""A reading that is set aside has a noise variance of so many times its squared error."""


class Tilted(NamedTuple):
    """For each reading, the ``deviance`` ``-2 ln Z``, the ``score`` ``d ln Z / dm`` and the ``precision``
    ``-d² ln Z / dm²``. Given its reading, z has the mean ``m + v score`` and the variance ``v - v² precision``."""

    deviance: Array
    score: Array
    precision: Array


def gaussian(error: Array, variance: Array) -> Tilted:
    """For a reading that lies ``error`` above m, and has this total variance about it."""
    return Tilted(error**2 / variance + np.log(2 * np.pi * variance), error / variance, 1 / variance)


class ObservationModel(ABC):
    """The model of n readings. Each attribute about them is an array (n,), or one value for all.

    A new model needs only `tilted`, and `take` if it holds arrays.
    """

    approximation = "by expectation propagation"
    """How its likelihood is approximated. Empty if that is exact."""
    approximated: Any = True
    """The readings that always have a site. Their likelihood must be log-concave. Others get one if far off."""
    side: Any = 0
    """-1 or 1 where the reading is a limit that z lies below or above. It then has a probability, not a density."""
    tail = 0.0
    """The variance of any heavy-tailed noise."""
    suspected: Any = 0.0
    """The error of each reading that looks gross before any covariance is known, and 0 for the others."""

    @abstractmethod
    def tilted(self, error: Array, variance: Array, held: Array, inertia: float) -> Tilted:
        """For readings that lie ``error`` (n,) above the means of cavities with this ``variance`` (n,).

        Where there are two solutions, the one further from the site variance ``held`` must win by the ``inertia``.
        """

    def take(self, rows: Array) -> "ObservationModel":
        """The model of some of the readings."""
        return self

    def given(self, sites: Sites, z: Array, exact: Any = True) -> "ObservationModel":
        """The model of the readings z (n,), which are NaN where withheld, and limits where not ``exact``.

        Only a model with a `tail` is asked.
        """
        return self


class Gaussian(ObservationModel):
    """Each reading is its z."""

    approximation = ""
    approximated = False

    def tilted(self, error: Array, variance: Array, held: Array, inertia: float) -> Tilted:
        return gaussian(error, variance)


@dataclass(frozen=True, eq=False)
class Censored(ObservationModel):
    """The Tobit model: ``Z = Φ(-side · error / √v)`` where ``side`` is not 0. The ``others`` follow their own model."""

    side: Array = field()
    others: ObservationModel

    @property
    def approximation(self) -> str:  # type: ignore[override]
        return " and ".join(dict.fromkeys(filter(None, [super().approximation, self.others.approximation])))

    @property
    def approximated(self) -> Array:
        return np.logical_or(self.side != 0, self.others.approximated)

    @property
    def tail(self) -> float:  # type: ignore[override]
        return self.others.tail

    @property
    def suspected(self) -> Any:
        return self.others.suspected

    def tilted(self, error: Array, variance: Array, held: Array, inertia: float) -> Tilted:
        found, limit = np.empty((3, len(error))), self.side != 0
        if len(rest := np.flatnonzero(~limit)):
            found[:, rest] = self.others.take(rest).tilted(error[rest], variance[rest], held[rest], inertia)
        side, spread = self.side[limit], np.sqrt(variance[limit])
        margin = -side * error[limit] / spread
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(margin, 30) / np.sqrt(2))
        # The share of the variance that is lost. Far on the wrong side of the limit the exact form cancels.
        lost = np.where(margin < -300, 1 - np.minimum(margin, -300) ** -2.0, hazard * (hazard + margin))
        found[:, limit] = -2 * special.log_ndtr(margin), side * hazard / spread, lost / spread**2
        return Tilted(*found)

    def take(self, rows: Array) -> "Censored":
        return Censored(self.side[rows], self.others.take(rows))

    def given(self, sites: Sites, z: Array, exact: Any = True) -> "Censored":
        return replace(self, others=self.others.given(sites, z, (self.side == 0) & exact))


@dataclass(frozen=True, eq=False)
class StudentT(ObservationModel):
    """The ``heavy`` readings' noise has the tails of Student's t with the variance ``tail``.

    Z is replaced by a variational bound: a Gaussian reading with the further noise variance that maximises it.

    Student's t breaks down where gross errors are common, as a large nugget then explains them better than its tails.
    So such errors, and the readings of stuck sensors, are set aside beforehand by a fixed noise variance ``aside``.
    """

    tail: float = field()
    heavy: Array
    suspected: Any = 0.0
    aside: Any = 0.0
    approximation = "by a variational bound"
    approximated = False

    def tilted(self, error: Array, variance: Array, held: Array, inertia: float) -> Tilted:
        variance = variance + self.aside
        noise = _further_noise(error * self.heavy, variance, self.tail, held, inertia)
        found = gaussian(error, variance + noise)
        return found._replace(deviance=found.deviance + _tail_deviance(noise, self.tail))

    def take(self, rows: Array) -> "StudentT":
        arrays = np.broadcast_arrays(self.heavy, self.suspected, self.aside)
        return StudentT(self.tail, *(array[rows] for array in arrays))

    def given(self, sites: Sites, z: Array, exact: Any = True) -> "StudentT":
        """A reading that its neighbours bear out keeps Gaussian noise."""
        found = Suspects.of(sites, z, exact)
        aside = _WEIGHTLESS * np.maximum(found.error**2, found.spread**2) * found.certain
        return StudentT(self.tail, ~found.corroborated, found.error, aside)


def _tail_deviance(noise: Array, tail: Array | float) -> Array:
    """-2 log density of so much further noise variance, under Student's t of the variance ``tail``."""
    return DEGREES * (np.log1p(noise / tail) - _CORE * noise / (tail + noise))


def _further_noise(error: Array, variance: Array, tail: float, held: Array, inertia: float) -> Array:
    """The noise variance, of 0 or more, that maximises the bound. That has up to two maxima, as an error can be the
    field's or the instrument's."""
    found = np.zeros(len(error))
    rising = error**2 > variance * (1 + DEGREES * (1 - _CORE) * variance / tail)
    far = np.flatnonzero(rising | (error**2 > variance * (1 + DEGREES * (1 - _CORE))))  # Others have no root.
    # In units of v, the derivative is zero at the roots of a cubic in x = b + noise.
    square = error[far] ** 2 / variance[far]
    b = tail / variance[far]
    c, core = 1 - b, _CORE * b
    cubic = [c - square + DEGREES * (2 * c - core), DEGREES * c * (c - 2 * core), -DEGREES * core * c**2]
    companion = np.zeros((len(far), 3, 3)) + np.eye(3, k=-1)
    companion[:, 0] = -np.column_stack(cubic) / (DEGREES + 1)
    roots = np.linalg.eigvals(companion).T
    roots = np.sort(np.where(roots.imag == 0, roots.real - b, np.nan), axis=0)
    trials = np.maximum([roots[0], np.nanmax(roots, axis=0)], 0)
    costs = square / (1 + trials) + np.log1p(trials) + _tail_deviance(trials, b)
    costs += inertia * np.abs(1 / (1 + trials) - 1 / (1 + held[far] / variance[far]))
    found[far] = np.take_along_axis(trials, costs.argmin(axis=0)[None], 0)[0] * variance[far]
    return found
