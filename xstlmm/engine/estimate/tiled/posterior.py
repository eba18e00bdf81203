"""A tiled fit at known parameters: one set of coefficients, and patches that each krige their own surroundings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.tiled.data import Frame, LocalData, Task, TiledData, in_frame, sites_at
from xstlmm.engine.estimate.tiled.likelihood import TiledLikelihood, Totals, largest_plans, local_plans
from xstlmm.engine.gls import Gls
from xstlmm.engine.linalg import inner, whitener
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.solvers.base import Solver
from xstlmm.engine.solvers.planner import Plan
from xstlmm.errors import ModelError


class Neighbourhood(Posterior):
    """An exact posterior on some stations, whose coefficients and their covariance are the whole network's.

    That is as if the other stations gave the coefficients a prior. One with fewer data keeps the prior.
    """

    data: LocalData

    def __init__(
        self,
        family: Family,
        values: Values,
        memory: float,
        whole: Gls,
        data: LocalData,
        prior: Array | None = None,
    ) -> None:
        super().__init__(data, family, values, "auto", memory, whole)
        self._whole, self._prior = whole, prior

    def _planned(self) -> list[Plan]:
        return local_plans(self.family, self.values, self.sites, self.memory)

    def solver(self) -> Solver:
        """A patch lives for one task, so it keeps its factorisation however large."""
        self._solver = super().solver()
        return self._solver

    @cached_property
    def gls(self) -> Gls:  # type: ignore[override]
        data, whole, solver = self.data, self._whole, self.solver()
        residuals = data.least_squares(self.values)[1]
        residuals = residuals - np.tensordot(whole.coefficients - data.frame.coefficients, data.design, 1)
        # In this basis the whole network's coefficients are zero, and their covariance is the identity.
        columns = np.concatenate([residuals[None], np.tensordot(whole.root, data.design, 1)])
        columns = data.standardised(columns, self.values)
        solved = solver.solve(columns)
        products = inner(columns[1:], solved)
        if self._prior is None:
            self._prior = np.eye(len(columns))[1:] - products
            return Gls(whole.coefficients, whole.root, solved, np.nan, np.nan, np.nan)
        products += self._prior
        root = whitener(products[:, 1:].copy())[0]
        shift = root.T @ (root @ products[:, 0])
        solved[0] -= np.tensordot(shift, solved[1:], 1)
        solved[1:] = np.tensordot(root, solved[1:], 1)
        return Gls(whole.coefficients + shift @ whole.root, root @ whole.root, solved, np.nan, np.nan, np.nan)

    def refitted(self, data: ModelData) -> "Neighbourhood":
        assert isinstance(data, LocalData) and self.gls
        return Neighbourhood(self.family, self.values, self.memory, self._whole, data, self._prior)


def _on_patch(
    build: Callable[[LocalData], Neighbourhood],
    frame: Frame,
    job: Callable[[Neighbourhood], Any],
    data: ModelData,
) -> Any:
    return in_frame(lambda local: job(build(local)), frame, data)


class TiledPosterior(Posterior):
    """It has no factorisation and no solved residuals. What needs them is done by `map`, patch by patch."""

    data: TiledData

    def __init__(
        self, data: TiledData, family: Family, values: Values, memory: float, totals: Totals | None = None
    ) -> None:
        super().__init__(data, family, values, "tiled", memory, totals.gls if totals else None)
        self._changes = totals.changes if totals else {}

    def _planned(self) -> list[Plan]:
        return largest_plans(self.data, self.family, self.values, self.memory)

    def solver(self) -> NoReturn:
        raise ModelError("This needs one factorisation of all the data, which solver='tiled' does not make.")

    def _evaluate(self, names: Sequence[str]) -> Any:
        arguments = self.plans[0], names, True, False, self.values, self.memory
        evaluation = TiledLikelihood(self.data, self.family, *arguments)(self.values)
        self._gls, self._changes = self._gls or evaluation.gls, self._changes | evaluation.result().changes
        return evaluation

    @property
    def gls(self) -> Gls:
        return self._gls or self._evaluate(()).gls

    def information(self, names: Sequence[str]) -> Array:
        """The curvature of -2 log likelihood in the named parameters."""
        return self._evaluate(names).information()

    def coefficient_changes(self, names: Sequence[str]) -> Array:
        """(k, p, p): the derivatives of the coefficients' covariance, in the basis that makes it the identity."""
        if not set(names) <= set(self._changes):
            self._evaluate(names)
        return np.array([self._changes[name] for name in names])

    def refitted(self, data: ModelData) -> "TiledPosterior":
        tiled = data if isinstance(data, TiledData) else TiledData.of(data, self.data.runner)
        return TiledPosterior(tiled, self.family, self.values, self.memory)

    @property
    def on_neighbourhood(self) -> Callable[[Callable[[Neighbourhood], Any], ModelData], Any]:
        """Does a job with the patch that some stations' data make. It holds no data itself."""
        return partial(
            _on_patch,
            partial(Neighbourhood, self.family, self.values, self.memory, self.gls),
            self.data.frame,
        )

    def neighbourhood(self, number: int) -> Neighbourhood:
        """One patch, here."""
        return self.on_neighbourhood(
            lambda neighbourhood: neighbourhood,
            self.data.at_stations(self.data.tiling.neighbourhoods[number]),
        )

    def map(self, jobs: Iterable[tuple[int, Callable[[Neighbourhood], Any]]]) -> Iterator[Any]:
        """Each job's result with the patch of that number, in order."""
        on_neighbourhood, neighbourhoods = self.on_neighbourhood, self.data.tiling.neighbourhoods
        largest = sites_at(self.sites, max(neighbourhoods, key=len))[0]
        plan = local_plans(self.family, self.values, largest, self.memory)[0]
        width = max(1, int(self.memory // plan.cost.memory))
        return self.data.runner.map(
            self.data,
            (Task(neighbourhoods[number], partial(on_neighbourhood, job)) for number, job in jobs),
            width,
        )

    def by_value(
        self, job_for: Callable[[int], Callable[[Neighbourhood], Array]], tick: Tick = silent
    ) -> Array:
        """(..., n), from jobs that give something (..., m) for each value of a patch. Each value's own patch counts."""
        data, tiling, result = self.data, self.data.tiling, None
        for number, found in enumerate(
            self.map((number, job_for(number)) for number in range(len(tiling.cores)))
        ):
            own = np.nonzero(data.sites.mask[:, tiling.neighbourhoods[number]])[1] < len(tiling.cores[number])
            result = np.empty((*found.shape[:-1], data.sites.count)) if result is None else result
            result[..., data.rows_of(tiling.cores[number])] = found[..., own]
            tick(int(own.sum()))
        assert result is not None
        return result
