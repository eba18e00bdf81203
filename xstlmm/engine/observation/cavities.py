"""What all other values predict for each cell, and the pseudo-values that this calls for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.observation import readings

WEAKEST = 1e-7
"""The least share of a cell's variance that a pseudo-value takes away, so that v can be recovered from it."""
_JUMP = 0.3
"""A reading jumps when that share changes by so much: it is set aside, or taken back."""
_CONTENDER = 0.75


class SiteParameters(NamedTuple):
    """How far pseudo-values lie above their readings, and their extra noise, without any scale."""

    shift: Array
    extra: Array

    def where(self, chosen: Array, other: "SiteParameters") -> "SiteParameters":
        """These for the chosen cells, and the others elsewhere."""
        return SiteParameters(*(np.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def part(self, cells: Array) -> "SiteParameters":
        """Those of some cells."""
        return SiteParameters(self.shift[cells], self.extra[cells])


@dataclass(frozen=True, eq=False)
class Cavities:
    """Given the other cells' pseudo-values, z ~ N(m, ``variance``), and the reading lies ``error`` above m.

    ``held`` are the cells' own pseudo-values. ``side`` is as in `PseudoData`, and ``tail`` is the variance of any
    Student-t noise, or 0. For ``inertia`` see `readings.extra_noise`.
    """

    error: Array
    variance: Array
    held: SiteParameters
    side: Array
    tail: Array
    inertia: float = 0.0

    @staticmethod
    def moments(score: Array, precision: Array, held: SiteParameters) -> tuple[Array, Array]:
        """The error and the variance, from ``P z`` and the diagonal of P, the precision of the pseudo-values."""
        return score / precision - held.shift, np.maximum(1 / precision - held.extra, 1e-13 / precision)

    def part(self, cells: Array) -> "Cavities":
        """Those of some cells."""
        found = self.error[cells], self.variance[cells], self.held.part(cells)
        return Cavities(*found, self.side[cells], self.tail[cells], self.inertia)

    def _of_pseudo(self, pseudo: SiteParameters) -> readings.Tilted:
        return readings.gaussian(self.error + pseudo.shift, self.variance + pseudo.extra)

    @cached_property
    def noise(self) -> Array:
        """The extra noise that Student's t gives each reading."""
        found = np.zeros(len(self.side))
        heavy = self.tail > 0
        if heavy.any():
            given = self.error, self.variance, self.tail, self.held.extra
            error, variance, tail, held = (part[heavy] for part in given)
            found[heavy] = readings.extra_noise(error, variance, tail, held, self.inertia)
        return found

    @cached_property
    def evidence(self) -> readings.Tilted:
        """Of the readings themselves."""
        found = readings.gaussian(self.error, self.variance + self.noise)
        limit = self.side != 0
        far = self.noise > 0
        found.deviance[far] += readings.tail_deviance(self.noise[far], self.tail[far])
        for whole, part in zip(
            found, readings.censored(self.error[limit], self.variance[limit], self.side[limit]), strict=True
        ):
            whole[limit] = part
        return found

    @cached_property
    def wanted(self) -> SiteParameters:
        """The pseudo-values that give the same evidence."""
        total = self.variance / np.clip(self.evidence.precision * self.variance, WEAKEST, 1 - 1e-12)
        replaced = (self.side != 0) | (self.noise > 0)
        shift = (self.evidence.score * total - self.error) * ((self.side != 0) | (self.noise > total))
        return SiteParameters(shift, (total - self.variance) * replaced)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        held, wanted = self._of_pseudo(self.held), self._of_pseudo(self.wanted)
        mean = np.sqrt(self.variance) * (wanted.score - held.score)
        return mean, self.variance * (wanted.precision - held.precision)

    @cached_property
    def misfit(self) -> Array:
        """About twice the divergence between each cell's distribution and the wanted one."""
        return self._changes[0] ** 2 + self._changes[1] ** 2 / 2

    @property
    def correction(self) -> float:
        """What turns the deviance of the pseudo-values into that of the readings."""
        return float((self.evidence.deviance - self._of_pseudo(self.held).deviance).sum())

    def waiting(self, groups: Array) -> Array:
        """The readings that would jump, but are nearer than another such in their group: much, or with inertia at all.

        A gross error makes its neighbours look wrong too, and two readings in conflict must not both give way.
        """
        change, share = (np.abs(self._changes[1]), 1) if self.inertia else (-self._changes[1], _CONTENDER)
        size = np.abs(self.error) / np.sqrt(self.variance) * ((self.side == 0) & (change > _JUMP))
        largest = np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, size)
        return (size > 0) & (size < share * largest[groups])
