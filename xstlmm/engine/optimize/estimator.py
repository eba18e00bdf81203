"""What to estimate, and the local searches that do it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.coregional import CoregionalWhite, coregionalised, name_for
from xstlmm.engine.covariance.families import CovarianceSpec, Family
from xstlmm.engine.covariance.kernels import ConstantKernel, WhiteKernel
from xstlmm.engine.covariance.local import effective_count, penalty
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter
from xstlmm.engine.data import OFFSET, ModelData
from xstlmm.engine.likelihood.marginal import gaussian_stand_in
from xstlmm.engine.likelihood.objective import Likelihood, Outcome
from xstlmm.engine.likelihood.propagation import tolerance_for
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.optimize.joint_starts import joined
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.optimize.sampling import subsample
from xstlmm.engine.optimize.semidefinite import minimise
from xstlmm.engine.optimize.starts import starting_values
from xstlmm.engine.optimize.wls import Cressie
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import spread_out
from xstlmm.engine.solvers.planner import Plan


def family_of(spec: CovarianceSpec, data: ModelData) -> Family:
    """The chosen family, with the parameters of the scale and the transform."""
    spec.require_valid_in(data.sites.places.points.shape[1])
    family = spec.family(data.sites.times, data.time_slopes, data.local_basis)
    family = coregionalised(family, data.responses) if data.responses else family
    columns = {name: h for name, h in data.scale.items() if name != OFFSET}
    scale = (Parameter(name, Kind.SCALE, square=float(h @ h) / len(h)) for name, h in columns.items())
    others = {parameter.name: parameter for parameter in (*scale, *data.transform.parameters)}
    return replace(family, parameters=family.parameters | others)


@dataclass(frozen=True, eq=False)
class Estimator:
    """Data, their partition, a model and the user's options. ``limit`` caps the evaluations of one search.

    ``longest`` caps the ranges of a kind. ``sampled`` holds values that were found on a sample, to start from.
    """

    data: ModelData
    partition: Partition
    spec: CovarianceSpec = field(default_factory=CovarianceSpec)
    start: Values = field(default_factory=dict)
    fixed: Values = field(default_factory=dict)
    limit: int = 200
    tick: Tick = silent
    history: list[Outcome] = field(default_factory=list)
    longest: Mapping[Kind, float] = field(default_factory=dict)
    sampled: Values = field(default_factory=dict)

    @cached_property
    def family(self) -> Family:
        """The covariance and all parameters."""
        return family_of(self.spec, self.data)

    @cached_property
    def extent(self) -> Extent:
        """The scales of the data."""
        return Extent(self.data.sites, self.longest)

    @cached_property
    def plans(self) -> list[Plan]:
        """The solvers that can do it, cheapest first."""
        return self.partition.plans(self.family.covariance, self.fixed, self.data.noisy_sites())

    @cached_property
    def free(self) -> list[Parameter]:
        """The parameters to estimate, and after them any `weights`."""
        own = [parameter for name, parameter in self.family.parameters.items() if name not in self.fixed]
        return own + [Parameter(name, Kind.SCALE) for name in self.weights]

    @property
    def weights(self) -> list[str]:
        """The weights of local variances, unless they are fixed."""
        return [name for name in self.family.covariance.local_weights if name not in self.fixed]

    def unpenalised(self, optimum: Optimum) -> tuple[float, float]:
        """-2 log likelihood at an optimum, and the effective number of the `weights`."""
        first = len(self.free) - len(self.weights)
        objective = optimum.objective - penalty(self.weights, optimum.values)
        return objective, effective_count(optimum.information[first:, first:])

    def aic(self, optimum: Optimum) -> float:
        """Akaike's criterion there, without the coefficients."""
        deviance, weights = self.unpenalised(optimum)
        return deviance + 2 * (len(self.free) - len(self.weights) + weights)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [parameter.name for parameter in self.free]

    @property
    def profiled(self) -> bool:
        """Whether all variances may be scaled together: some are free, and all that are known are zero."""
        variances = self.family.names(Kind.VARIANCE)
        noisy = self.data.sites.noise is not None or not self.data.gaussian
        known = noisy or any(self.fixed.get(name) for name in variances)
        return not known and not set(variances) <= set(self.fixed)

    @property
    def tolerance(self) -> float:
        """A search ends once it predicts a smaller reduction."""
        count = self.data.sites.count
        if self.data.gaussian:
            return thresholds.TOLERANCE + thresholds.TOLERANCE_PER_VALUE * count
        return thresholds.MISFITS * tolerance_for(count, exact=self.partition.single).tight

    @property
    def effort(self) -> float:
        """What an evaluation takes from the budgets for further starts: the values times the stations."""
        sites, sweeps = self.data.sites, 1 if self.data.gaussian else thresholds.SWEPT_EFFORT
        return sweeps * sites.count * max(len(sites.places), thresholds.FEWEST_STATIONS)

    def likelihood(self, plan: Plan, *, restricted: bool) -> Likelihood:
        """The objective for REML or ML."""
        eager = bool(self.free) and self.data.gaussian and plan.leaves_a_core()
        given = (
            self.data,
            self.partition,
            self.family,
            plan,
            self.names,
            restricted,
            self.profiled,
            self.fixed,
        )
        return Likelihood(*given, eager, history=self.history)

    def posterior(self, values: Values, outcome: Outcome | None = None) -> Posterior:
        """The model at these values, or at equivalent ones for which the likelihood left an ``outcome``."""
        given = self.data, self.partition, self.family
        return (
            Posterior.after(*given, outcome._replace(values=values)) if outcome else Posterior(*given, values)
        )

    def on(self, keep: Array) -> "Estimator":
        """The same search on a sample of the cells (T, S), by whichever exact solver suits that."""
        data = subsample(self.data, keep)
        partition = replace(self.partition, sites=data.sites, solver=type(self.partition).solver)
        return replace(self, data=data, partition=partition, history=[])

    @cached_property
    def _pilot(self) -> Array:
        return self.partition.pilot()

    def sample(self) -> "Estimator | None":
        """The same search on so small a part of the data that it pays to do it first."""
        sites, keep = self.data.sites, self._pilot
        if keep.sum() >= sites.count / 3:
            runs = min(thresholds.SAMPLED_RUNS, len(sites.times) // thresholds.SAMPLED_TIMES)
            times = replace(sites, mask=keep).runs_of_times(thresholds.SAMPLED_SHARE, runs) & bool(runs)
            if keep.sum() < thresholds.SAMPLED_VALUES or times.sum() < thresholds.SAMPLED_FEWEST:
                return None
            keep = keep & times
        exact = (
            self.data.gaussian or (self.data.side == 0)[keep[sites.mask]].sum() >= thresholds.SAMPLED_EXACT
        )
        return self.on(keep) if exact else None

    def time_effects(self, values: Values) -> "Estimator | None":
        """The search for the time effects alone, at a few stations of a wide network, with all else at these values.

        A sample of the times hardly shows them, while a few stations show them nearly as well as all.
        """
        sites, terms = self.data.sites, self.family.covariance.terms
        common = {term.name for term in terms if term.kernel.base == ConstantKernel()}
        shared = {p.name for p in self.free if (p.entry.matrix if p.entry else p.name) in common}
        if not (shared and self.partition.single) or len(sites.places) < thresholds.WIDE_NETWORK:
            return None
        merit = np.sqrt(sites.mask.mean(axis=0))
        chosen = spread_out(sites.places.points, thresholds.SAMPLED_STATIONS, merit)
        fixed = {name: value for name, value in values.items() if name not in shared}
        stations = sites.places.station
        few = replace(self, fixed=fixed).on(sites.mask & np.isin(stations, stations[chosen]))
        return (
            few if few.plans[0].cost.seconds < thresholds.SAMPLED_COST * self.plans[0].cost.seconds else None
        )

    @cached_property
    def alone(self) -> dict[int, "Estimator"]:
        """For each of several responses, by its index, the search on its own data. The fullest comes first."""
        sites, found = self.data.sites, {}
        counts = np.bincount(sites.places.response, sites.mask.sum(axis=0))
        for index in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            part = self.on(sites.mask & (sites.places.response == index))
            transform = self.data.transform.showing(index).predicted
            data = replace(part.data, transform=transform, scale={}, responses={})
            power = name_for(POWER, list(self.data.responses)[index])
            fixed = {POWER if name == power else name: value for name, value in self.fixed.items()}
            fixed = {name: fixed[name] for name in family_of(self.spec, data).parameters if name in fixed}
            found[index] = Estimator(data, part.partition, self.spec, fixed=fixed, tick=self.tick)
        return found

    def first_guess(self, *, own: bool = False) -> dict[str, float]:
        """Values from the data, overridden by the fixed ones and, unless ``own``, by the user's start."""
        parameters = self.family.parameters
        given = {**({} if own else self.start), **self.fixed}
        if self.data.responses and not set(parameters) <= set(given):
            guesses = {index: part.first_guess() for index, part in self.alone.items()}
            given = joined(self.data, self.family, guesses) | given
        elif not set(parameters) <= set(given):
            known = {POWER: given.get(POWER, 0.5)} if POWER in parameters else {}
            pilot = gaussian_stand_in(subsample(self.data, self._pilot), known)
            given = starting_values(pilot, self.family, self.extent, known) | known | given
        weights = {name: given.get(name, 0.0) for name in self.family.covariance.local_weights}
        return {name: given[name] for name in parameters} | weights

    def with_nuggets(self, values: Values) -> dict[str, float]:
        """The values with no free nugget near zero, which stations that share a position would make singular."""
        guess, terms = self.first_guess(own=True), self.family.covariance.terms
        own = {name for term in terms if isinstance(term.kernel, WhiteKernel) for name in term.weight.factors}
        own |= {
            row[k]
            for term in terms
            if isinstance(term.kernel, CoregionalWhite)
            for k, row in enumerate(term.kernel.matrix)
        }
        least = {name: thresholds.SAMPLED_NUGGET * guess[name] for name in self.names if name in own}
        return {name: max(value, least.get(name, value)) for name, value in values.items()}

    def search(self, objective: Likelihood | Cressie, start: Values, rival: Optimum | None = None) -> Optimum:
        """One local search. It gives up once it is plain that it will not beat a ``rival``."""
        return minimise(
            objective, start, self.free, self.extent, self.tolerance, self.limit, self.tick, rival
        )

    def improve(
        self,
        objective: Likelihood | Cressie,
        best: Optimum,
        starts: Iterable[Values],
        margin: float = thresholds.TIE,
    ) -> Optimum:
        """The best optimum after searching from further starts. Within the ``margin``, a converged one wins."""
        spent = best.evaluations
        for start in starts:
            with suppress(SingularCovarianceError):
                other = self.search(objective, start, best)
                spent += other.evaluations
                if other.objective < best.objective + (
                    margin if other.converged > best.converged else -margin
                ):
                    best = other
        return replace(best, evaluations=spent)
