"""What a partition offers, and the partition with one block, which makes a fit exact."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.learned import rows_among
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.data import DesignBasis, ModelData
from xstlmm.engine.sites import Places, Sites
from xstlmm.engine.solvers.planner import Plan, plans
from xstlmm.engine.threads import blas_threads
from xstlmm.memory import DEFAULT_BUDGET

Planner = Callable[[Covariance, Values, Sites], list[Plan]]
"""Gives the solvers for some sites, cheapest first, from the parameters that are known. It holds no data."""


class Block(NamedTuple):
    """The log likelihood of some ``stations``, which is added or subtracted as the ``sign`` says."""

    stations: Array
    sign: int


class Task(NamedTuple):
    """A ``job`` to do with the data of some ``stations``."""

    stations: Array
    job: Callable[[ModelData], Any]


class Runner:
    """Does tasks one after the other. A subclass may do them anywhere, but keeps the order of their results."""

    def map(self, data: ModelData, tasks: Iterable[Task], width: int | None = None) -> Iterator[Any]:
        """Each task's result. No more than ``width`` tasks fit in memory at once."""
        return (job(data.at_stations(stations)) for stations, job in tasks)

    def holding(self) -> AbstractContextManager[None]:
        """Within this block the same stations are asked for again and again."""
        return nullcontext()


def in_basis(basis: DesignBasis, job: Callable[[ModelData], Any], part: ModelData) -> Any:
    """Do a job with a part of larger data. Its matrices are small, so it takes one BLAS thread."""
    with blas_threads(single=True):
        return job(replace(part, basis=basis))


@dataclass(frozen=True, eq=False)
class Partition:
    """Signed `blocks` of stations whose log likelihoods add up, and `neighbourhoods` from which places are kriged.

    This one has a single block and a single neighbourhood. ``solver`` is the one that was asked for, and ``memory``
    the budget in bytes. The ``runner`` does the tasks, where there are several.
    """

    sites: Sites
    solver: str = "auto"
    memory: float = DEFAULT_BUDGET
    runner: Runner = field(default_factory=Runner)

    approximation = ""
    """What it gives up, in a user's words. Empty if it is exact."""

    def of(self, sites: Sites) -> Self:
        """The same kind of partition of other sites."""
        return replace(self, sites=sites)

    @cached_property
    def blocks(self) -> list[Block]:
        """The terms of the likelihood."""
        return [Block(np.arange(len(self.sites.places)), 1)]

    @cached_property
    def cores(self) -> list[Array]:
        """The stations that each neighbourhood answers for."""
        return [np.arange(len(self.sites.places))]

    @cached_property
    def neighbourhoods(self) -> list[Array]:
        """The stations that each one predicts from, its core first."""
        return self.cores

    @property
    def single(self) -> bool:
        """Whether one factorisation of all the data serves the likelihood and every prediction."""
        return len(self.blocks) == len(self.cores) == 1

    def pilot(self) -> Array:
        """(T, S): the cells from which starting values are taken."""
        return self.sites.mask

    @property
    def planner(self) -> Planner:
        """For a block or a neighbourhood."""
        return partial(plans, requested=self.solver, memory=self.memory)

    def plans(self, covariance: Covariance, known: Values, sites: Sites) -> list[Plan]:
        """Those of the largest block. ``sites`` are the partition's own, with any further noise."""
        return self.planner(covariance, known, sites)

    def name_of(self, plan: Plan) -> str:
        """The solver to report. For independent errors, the spectral and the Markov solver are one."""
        return plan.solver.name if self.solver == "auto" else self.solver

    @cached_property
    def owner(self) -> Array:
        """(S,): the neighbourhood that answers for each station."""
        owner = np.empty(len(self.sites.places), int)
        for number, core in enumerate(self.cores):
            owner[core] = number
        return owner

    @cached_property
    def tree(self) -> KDTree:
        """Of the stations' positions."""
        return KDTree(self.sites.places.points)

    def neighbourhood_of(self, places: Places) -> Array:
        """Each place's neighbourhood: that of the station which it is, else of the nearest. -1 without a position."""
        found, placed = np.full(len(places), -1), np.isfinite(places.points).all(axis=1)
        found[placed] = self.owner[self.tree.query(places.points[placed])[1]]
        same = rows_among(self.sites.places, places)
        return np.where(same >= 0, self.owner[same], found)

    def by_neighbourhood(
        self, places: Places, chosen: Array | bool = True, most: float = np.inf
    ) -> list[tuple[int, Array]]:
        """Each neighbourhood's number with the index of its ``chosen`` places, in runs of at ``most`` so many."""
        numbers = np.where(chosen, self.neighbourhood_of(places), -1)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.searchsorted(numbers[order], np.arange(len(self.cores))))[1:]
        return [
            (number, index[part]) for number, index in enumerate(groups) for part in blocks(len(index), most)
        ]
