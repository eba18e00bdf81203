"""The sites and cavities of expectation propagation (Minka, 2001).

A reading's *site* is a Gaussian reading that stands in for it. Its *cavity* is the distribution of its cell given all
other sites. At a fixed point, each site gives its cell the mean and variance that the reading itself would.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.models import ObservationModel, Tilted, gaussian

WEAKEST = 1e-7
"""The least share of its cell's variance that a site takes away, so that the cavity can be recovered from it."""
_JUMP = 0.3
"""A reading jumps when that share changes by so much: it is set aside, or taken back."""
_CONTENDER = 0.75


class SiteParameters(NamedTuple):
    """Each site's ``mean`` (n,) less its transformed reading, and its ``variance`` (n,) beside any known noise.

    The default, one zero for all, takes every reading as it stands.
    """

    mean: Any = 0.0
    variance: Any = 0.0

    def where(self, chosen: Array, other: "SiteParameters") -> "SiteParameters":
        """These for the chosen readings, and the others elsewhere."""
        return SiteParameters(*(np.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def take(self, rows: Array) -> "SiteParameters":
        """Those of some readings."""
        return SiteParameters(self.mean[rows], self.variance[rows]) if np.ndim(self.mean) else self


EXACT = SiteParameters()


@dataclass(frozen=True, eq=False)
class Cavities:
    """Given the other sites, each cell is ``z ~ N(m, variance)``, and its reading lies ``error`` above m.

    ``held`` are the readings' own sites. For ``inertia`` see `ObservationModel.tilted`. All arrays are (n,).
    """

    error: Array
    variance: Array
    held: SiteParameters
    model: ObservationModel
    inertia: float = 0.0

    @staticmethod
    def moments(score: Array, precision: Array, held: SiteParameters) -> tuple[Array, Array]:
        """The error and the variance, from ``P z`` and the diagonal of P, the precision matrix of the site means z."""
        return score / precision - held.mean, np.maximum(1 / precision - held.variance, 1e-13 / precision)

    def take(self, rows: Array) -> "Cavities":
        """Those of some readings."""
        found = self.error[rows], self.variance[rows], self.held.take(rows)
        return Cavities(*found, self.model.take(rows), self.inertia)

    @property
    def approximated(self) -> Array:
        """(n,): the readings that always have a site."""
        return np.broadcast_to(self.model.approximated, self.error.shape)

    def _of_sites(self, sites: SiteParameters) -> Tilted:
        return gaussian(self.error + sites.mean, self.variance + sites.variance)

    @cached_property
    def tilted(self) -> Tilted:
        """Of the readings themselves."""
        return self.model.tilted(self.error, self.variance, self.held.variance, self.inertia)

    @cached_property
    def matched(self) -> SiteParameters:
        """The sites with the same score and precision, which match the tilted distributions' moments."""
        share = np.clip(self.tilted.precision * self.variance, WEAKEST, 1 - 1e-12)
        total, replaced = self.variance / share, self.approximated | (share < 1 - 1e-12)
        return SiteParameters(
            (self.tilted.score * total - self.error) * replaced, (total - self.variance) * replaced
        )

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        held, matched = self._of_sites(self.held), self._of_sites(self.matched)
        mean = np.sqrt(self.variance) * (matched.score - held.score)
        return mean, self.variance * (matched.precision - held.precision)

    @cached_property
    def misfit(self) -> Array:
        """About twice the Kullback-Leibler divergence between each cell's distribution and the tilted one."""
        return self._changes[0] ** 2 + self._changes[1] ** 2 / 2

    @property
    def correction(self) -> float:
        """What turns the deviance of the site means into that of the readings."""
        return float((self.tilted.deviance - self._of_sites(self.held).deviance).sum())

    def waiting(self, groups: Array) -> Array:
        """The readings that would jump, but are nearer than another such in their group: much, or with inertia at all.

        A gross error makes its neighbours look wrong too, and two readings in conflict must not both give way.
        """
        change, share = (np.abs(self._changes[1]), 1) if self.inertia else (-self._changes[1], _CONTENDER)
        size = np.abs(self.error) / np.sqrt(self.variance) * (~self.approximated & (change > _JUMP))
        largest = np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, size)
        return (size > 0) & (size < share * largest[groups])
