"""The choice of a solver: the fastest, by the cost models, of those that take the model and fit in memory.

All solvers are exact, so the choice changes no result beyond rounding. The spectral and the sequential one
start from the covariance of the full grid, which can be singular where that of the observed cells is not.
`first_that_works` then falls back on another.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TypeVar

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import FLOP, Cost, Solver
from xstlmm.engine.solvers.dense import DenseSolver
from xstlmm.engine.solvers.diagonal import DiagonalSolver
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.parts import obstacle
from xstlmm.engine.solvers.sequential.solver import SequentialSolver
from xstlmm.engine.solvers.spectral import SpectralSolver
from xstlmm.engine.threads import blas_threads, cores
from xstlmm.errors import ModelError, SizeError, require_one_of
from xstlmm.memory import format_size
from xstlmm.wording import counted

_Result = TypeVar("_Result")
_LEAST_SECONDS, _LEAST_IN_PRODUCTS = 0.02, 0.3
"""An evaluation that is quicker, or spends less of its time in BLAS, is mostly Python, which threads cannot share."""
SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver for solver in (SpectralSolver, SequentialSolver, MarkovSolver, DenseSolver)
}


@dataclass(frozen=True)
class Plan:
    """A chosen solver, what it will cost, and its memory budget in bytes."""

    solver: type[Solver]
    cost: Cost
    memory: float

    def __call__(self, sigma: CovarianceMatrix) -> Solver:
        """Factorise a covariance with this solver."""
        return self.solver(sigma, self.memory)

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS threads that suit this solver at this size."""
        return blas_threads(single=not self.cost.threaded)

    def leaves_a_core(self) -> bool:
        """Whether BLAS leaves a core idle and the work is long enough for a background thread to pay."""
        cost = self.cost
        worth = cost.seconds > _LEAST_SECONDS and cost.flops * FLOP > _LEAST_IN_PRODUCTS * cost.seconds
        return worth and not cost.threaded and cores() > 1


def first_that_works(candidates: Sequence[Plan], job: Callable[[Plan], _Result]) -> _Result:
    """Do a job with the first plan. If that finds the full grid singular, use the first that needs none."""
    spare = next((plan for plan in candidates if not plan.solver.full_grid), candidates[0])
    if spare is not candidates[0]:
        with suppress(SingularCovarianceError):
            return job(candidates[0])
    return job(spare)


def plans(covariance: Covariance, known: Values, sites: Sites, requested: str, memory: float) -> list[Plan]:
    """The solvers that can fit the model within ``memory`` bytes, fastest first. Raises if there is none.

    ``known`` holds the fixed parameters, and ``requested`` is a solver's name or "auto".
    """
    require_one_of("solver", requested, ("auto", *SOLVERS))
    solvers = dict(SOLVERS)
    if not obstacle(DiagonalSolver.takes, None, covariance, known, sites):
        solvers |= {name: DiagonalSolver for name in SOLVERS if name != "dense"}
    obstacles = {name: obstacle(s.takes, s.needs, covariance, known, sites) for name, s in solvers.items()}
    takers = {name: solver for name, solver in solvers.items() if obstacles[name] is None}
    able = {name: Plan(s, s.cost(covariance, known, sites, memory), memory) for name, s in takers.items()}
    if obstacles.get(requested):
        raise ModelError(
            f"solver={requested!r} cannot fit this model: {obstacles[requested]}. Use solver='auto'."
        )
    fitting = [name for name, plan in able.items() if plan.cost.memory <= memory]
    if chosen := [able[name] for name in fitting if requested in ("auto", name)]:
        return sorted(chosen, key=lambda plan: plan.cost.seconds)

    times, stations = sites.mask.shape
    asked = [name for name in able if requested in ("auto", name)]
    needs = [f"the {name} solver needs about {format_size(able[name].cost.memory)}" for name in asked]
    cures = [f"use solver={name!r}" for name in fitting]
    if covariance.interaction:
        cures.append("use covariance='flexible' or 'product_sum', which have fast solvers")
    elif obstacles["markov"]:
        cures.append(
            "use time_correlation='exponential', which the Markov solver fits with any number of gaps"
        )
    cures += ["fit shorter periods or smaller regions (fit_many)", "raise memory="]
    raise SizeError(
        f"{sites.count:,} values at {counted(stations, 'station(s)')} × {counted(times, 'time(s)')} with "
        f"{counted(sites.mask.size - sites.count, 'gap(s)')} "
        f"do not fit in the memory budget of {format_size(memory)}: {'; '.join(needs)}. "
        f"What would work: {'; or '.join(cures)}."
    )
