"""Weighted sums of cells, which every mean, total and trend is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array


def _members(labels: Array, count: int) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))


@dataclass(frozen=True, eq=False)
class Sums:
    """One sum for each of P periods and B regions; ``shape`` is (P, B).

    Row r of ``weights`` (R, E) is at the cells' time ``times[r]``, and counts towards ``period[r]``. Column e is at
    ``places[e]``, and counts towards ``region[e]``. A place may have several columns, so regions may overlap.
    """

    weights: Array
    times: Array
    period: Array
    places: Array
    region: Array
    shape: tuple[int, int]

    @cached_property
    def rows(self) -> list[Array]:
        """Those of each period."""
        return _members(self.period, self.shape[0])

    @cached_property
    def columns(self) -> list[Array]:
        """Those of each region that have any weight."""
        used = np.flatnonzero(self.weights.any(axis=0))
        return [used[members] for members in _members(self.region[used], self.shape[1])]

    @cached_property
    def sizes(self) -> Array:
        """How many such columns each region has."""
        return np.array([len(columns) for columns in self.columns])

    @cached_property
    def lone(self) -> Array:
        """The columns that are a region by themselves."""
        return np.flatnonzero((self.sizes[self.region] == 1) & self.weights.any(axis=0))

    @property
    def instantaneous(self) -> bool:
        """Whether no period has more than one row."""
        return max(map(len, self.rows)) <= 1

    def of(self, cells: Array) -> Array:
        """From (M, G) to (R, E), with zeros where there is no weight."""
        return np.where(self.weights != 0, cells[np.ix_(self.times, self.places)], 0)

    def pool(self, entries: Array) -> Array:
        """Add up (R, E) to (P, B)."""
        for labels, count in zip((self.period, self.region), self.shape, strict=True):
            where = labels, np.arange(len(labels))
            entries = (sparse.csr_array((np.ones(len(labels)), where), (count, len(labels))) @ entries).T
        return entries

    def spread(self, results: Array) -> Array:
        """From (P, B) to each of its entries (R, E)."""
        return results[np.ix_(self.period, self.region)]

    def total(self, cells: Array) -> Array:
        """The sums (P, B) of values (M, G)."""
        return self.pool(self.weights * self.of(cells))

    def matrix(self, chosen: Array) -> sparse.csc_array:
        """What takes the entries that have a weight, row by row, to the ``chosen`` (P, B) sums, which hold them all."""
        entries = self.weights != 0
        own = self.spread(chosen.cumsum().reshape(self.shape) - 1)[entries]
        return sparse.csc_array((self.weights[entries], (np.arange(len(own)), own)), (len(own), chosen.sum()))

    def scaled(self, factors: Array) -> "Sums":
        """With each weight multiplied; the factors broadcast to (R, E)."""
        return replace(self, weights=self.weights * factors)
