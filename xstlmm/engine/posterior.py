"""Data with a covariance at known parameters: what prediction, validation and inference work on.

A `Posterior` has one set of coefficients for the whole network. Each place is kriged exactly from one of its
`Neighbourhood`s. Readings that are not Gaussian have one site each, and kriging sees its mean as a noisy value.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.data import DesignBasis, ModelData
from xstlmm.engine.gls import Gls
from xstlmm.engine.likelihood.blocks import gram_derivatives
from xstlmm.engine.likelihood.objective import Evaluation, Likelihood, Outcome
from xstlmm.engine.likelihood.propagation import NOT_CONVERGED
from xstlmm.engine.neighbourhood import Conditioned, Neighbourhood
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.partition.base import Partition, Task, in_basis
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.errors import ConvergenceWarning, warn

Job = Callable[[Neighbourhood], Any]


def _on_part(
    basis: DesignBasis, build: Callable[[ModelData], Neighbourhood], job: Job, part: ModelData
) -> Any:
    return in_basis(basis, lambda data: job(build(data)), part)


def _solved_residuals(neighbourhood: Neighbourhood) -> Array:
    return neighbourhood.solved[0, neighbourhood.sites.mask]


class Posterior(Conditioned):
    """The covariance is the family's, changed by any ``empirical`` one. Nothing is factorised until it is needed.

    ``outcome`` is what a likelihood kept at these values and sites, and ``converged`` says whether the sites have.
    """

    def __init__(
        self,
        data: ModelData,
        partition: Partition,
        family: Family,
        values: Values,
        ep: SiteParameters = EXACT,
        empirical: EmpiricalCovariance | None = None,
        outcome: Outcome | None = None,
        converged: bool = True,
    ) -> None:
        covariance = empirical.applied(family.covariance, values) if empirical else family.covariance
        super().__init__(data, covariance, values, ep, partition.memory)
        self.partition, self.family, self.empirical, self.converged = partition, family, empirical, converged
        self._gls, self._changes = (outcome.gls, outcome.changes) if outcome else (None, {})
        self.only: Neighbourhood | None = None
        """That of a partition which is `single`. It stays in this process."""
        if partition.single:
            self.only = Neighbourhood(data, covariance, values, ep, partition.memory, partition.planner)
            self.only.known = (outcome.gls, outcome.solved) if outcome and outcome.gls else None

    @classmethod
    def after(cls, data: ModelData, partition: Partition, family: Family, outcome: Outcome) -> "Posterior":
        """The posterior at a point of the likelihood. Blocks' sites are only a start for the neighbourhoods'."""
        found = outcome.approximation
        ep = found.merged(data, partition)
        posterior = cls(data, partition, family, outcome.values, ep, None, outcome, found.converged)
        return posterior if posterior.only else posterior.propagated()

    def changed(self, **changes: Any) -> "Posterior":
        """The same with other arguments."""
        kept = ("data", "partition", "family", "values", "ep", "empirical", "converged")
        return Posterior(**{name: getattr(self, name) for name in kept} | changes)

    def showing(self, response: int) -> "Posterior":
        """The same, to predict one of several responses. Its Box-Cox power is also given under the plain name."""
        data, power = self.data, name_for(POWER, list(self.data.responses)[response])
        found = self.changed(
            data=replace(data, transform=data.transform.showing(response)),
            values=self.values | ({POWER: self.values[power]} if power in self.values else {}),
        )
        found._gls, found._changes = self._gls, self._changes
        if found.only and self.only:
            found.only.known = self.only.known
        return found

    def at_each(self, points: Iterable[Values]) -> Iterator["Posterior"]:
        """The same at other parameters, with any sites held."""
        return (self.changed(values=values) for values in points)

    @cached_property
    def parametric(self) -> "Posterior":
        """With the family's covariance alone, which is what the parameters and their errors describe."""
        return self.changed(empirical=None) if self.empirical else self

    def subset(self, keep: Array) -> "Posterior":
        """The same covariance and sites, with only the readings where ``keep`` (n,) is true."""
        data = self.data.subset(keep)
        return self.changed(data=data, partition=self.partition.of(data.sites), ep=self.ep.take(keep))

    def propagated(self, absent: Array | None = None) -> "Posterior":
        """With the sites iterated to convergence, each in the neighbourhood that answers for its station.

        The sites of ``absent`` (n,) readings are held meanwhile, and at the end are matched to their cavities.
        """
        if self.data.gaussian:
            return self
        hidden = np.zeros(self.sites.count, bool) if absent is None else absent
        mean, variance, converged = self.by_value(
            lambda number: partial(Neighbourhood.propagate, absent=hidden[self.rows_of(number)])
        )
        if not converged.all():
            warn(f"With these parameters, {NOT_CONVERGED}", ConvergenceWarning)
        return self.changed(ep=SiteParameters(mean, variance), converged=self.converged and converged.all())

    @cached_property
    def plans(self) -> list[Plan]:
        """Those of the largest block."""
        return (
            self.only.plans if self.only else self.partition.plans(self.covariance, self.values, self.sites)
        )

    def evaluate(self, names: Sequence[str]) -> Evaluation:
        """The restricted likelihood with the sites held, and with derivatives by the named parameters."""
        given = self.data, self.partition, replace(self.family, covariance=self.covariance)

        def job(plan: Plan) -> Evaluation:
            with plan.threads():
                return Likelihood(*given, plan, names, True, known=self.values, held=self.ep)(self.values)

        found = first_that_works(self.plans, job)
        self._gls, self._changes = self._gls or found.gls, self._changes | found.result().changes
        return found

    @property
    def gls(self) -> Gls:
        return self.only.gls if self.only else self._gls or self.evaluate(()).gls

    def coefficient_changes(self, names: Sequence[str]) -> Array:
        """(k, p, p): the derivatives of the coefficients' covariance, in the basis that makes it the identity."""
        if self.only:
            return gram_derivatives(self.data, self.sigma(names), self.only.solved[1:])
        if not set(names) <= set(self._changes):
            self.evaluate(names)
        return np.array([self._changes[name] for name in names])

    def rows_of(self, number: int) -> Array:
        """Where a neighbourhood's readings stand among all."""
        return self.data.sites.rows_of(self.partition.neighbourhoods[number])

    def on_neighbourhood(self, number: int) -> Callable[[Job, ModelData], Any]:
        """Does a job with this neighbourhood, given its stations' data. It holds no readings itself."""
        ep = self.ep if self.data.gaussian else self.ep.take(self.rows_of(number))
        given: dict[str, Any] = {
            "covariance": self.covariance,
            "values": self.values,
            "ep": ep,
            "memory": self.memory,
        }
        build = partial(Neighbourhood, **given, planner=self.partition.planner, whole=self.gls)
        return partial(_on_part, DesignBasis(self.data.to_design, self.gls.centre), build)

    def neighbourhood(self, number: int) -> Neighbourhood:
        """One of them, in this process."""
        stations = self.partition.neighbourhoods[number]
        return self.only or self.on_neighbourhood(number)(
            lambda found: found, self.data.at_stations(stations)
        )

    def map(self, jobs: Iterable[tuple[int, Job]]) -> Iterator[Any]:
        """Each job's result with the neighbourhood of that number, in order."""
        if self.only:
            return (job(self.only) for _, job in jobs)
        partition, stations = self.partition, self.partition.neighbourhoods
        plan = partition.planner(self.covariance, self.values, self.sites.at(max(stations, key=len)))[0]
        tasks = (Task(stations[number], partial(self.on_neighbourhood(number), job)) for number, job in jobs)
        return partition.runner.map(self.data, tasks, max(1, int(self.memory // plan.cost.memory)))

    def by_value(self, job_for: Callable[[int], Job], tick: Tick = silent) -> Array:
        """(..., n), from jobs that give something (..., m) for each reading of a neighbourhood. Its core's count."""
        partition, result = self.partition, None
        jobs = ((number, job_for(number)) for number in range(len(partition.cores)))
        for core, stations, found in zip(
            partition.cores, partition.neighbourhoods, self.map(jobs), strict=True
        ):
            own = np.nonzero(self.sites.mask[:, stations])[1] < len(core)
            result = np.empty((*found.shape[:-1], self.sites.count)) if result is None else result
            result[..., self.data.sites.rows_of(core)] = found[..., own]
            tick(int(own.sum()))
        assert result is not None
        return result

    def by_station(self, job: Job) -> Array:
        """(..., S), from a job that gives something (..., s) for each station of a neighbourhood, likewise."""
        cores = self.partition.cores
        found = self.map((number, job) for number in range(len(cores)))
        own = [part[..., : len(core)] for core, part in zip(cores, found, strict=True)]
        return np.concatenate(own, axis=-1)[..., np.argsort(np.concatenate(cores))]

    def solved_residuals(self) -> Array:
        """``Σ⁻¹ r`` (n,)."""
        return self.by_value(lambda number: _solved_residuals)

    def expected(self) -> Array:
        """(n,): each cell's mean on the modelled scale. It is the reading, unless a site stands in for that."""
        z = self.data.transform.forward(self.data.y, self.values)
        if self.data.gaussian:
            return z
        return (
            z + self.ep.mean - self.ep.variance * self.solved_residuals() * self.data.own_scale(self.values)
        )
