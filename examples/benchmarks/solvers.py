"""One likelihood with derivatives on each solver, and how time and memory grow with the problem."""

import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from common import NETWORKS, TRUTH, apart, arguments, header, machine_rate, network, row, simulated, timed

from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.solvers.planner import Plan
from xstlmm.model.model import Model
from xstlmm.model.options import FitOptions
from xstlmm.stations.layout import Stated

HOPELESS = 12
"""A solver that the cost model puts this many times behind the best is not run."""


def task_of(ds: xr.Dataset, formula: str, solver: str = "auto") -> Estimator:
    """The product-sum, as `fit` would set it up."""
    data = Model(FitOptions().panel(ds, formula, Stated()), FitOptions()).data
    return Estimator(data, Partition(data.sites, solver))


def evaluation(task: Estimator, plan: Plan) -> Callable[[], object]:
    """One iteration of the optimiser: the likelihood, its gradient and its average information."""
    start, likelihood = task.first_guess(), task.likelihood(plan, restricted=True)

    def job() -> object:
        with plan.threads():
            return likelihood(start).derivatives()

    return job


def each_solver(data: Path, name: str, rate: float) -> None:
    """The first row of a data set is the solver that "auto" picks."""
    task = task_of(*network(data, name))
    plans = [plan for plan in task.plans if plan.cost.seconds < max(1, HOPELESS * task.plans[0].cost.seconds)]
    seconds = [timed(evaluation(task, plan), enough=2)[0] for plan in plans]
    for plan, taken in zip(plans, seconds, strict=True):
        row(
            name,
            plan.solver.name,
            taken,
            f"{taken / min(seconds):.1f}",
            plan.cost.flops / 1e9,
            f"{plan.cost.flops / taken / rate:.0%}",
        )


def traced(job: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and then in a second run the most megabytes that the job held."""
    seconds = timed(job, enough=30)[0]
    tracemalloc.start()
    job()
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def longer(times: int) -> tuple[float, float]:
    """An iteration of the Markov solver at 50 stations with 30% gaps."""
    task = task_of(simulated(50, times, 0.3), "z ~ 1", "markov")
    return traced(evaluation(task, task.plans[0]))


def wider(rows: int) -> tuple[float, ...]:
    """Maps at 10 times from 100 stations, on a grid of 1,000 columns."""
    ds = simulated(100, 10, 0.1)
    fit = ds.stlmm.fit("z ~ 1", fixed=TRUTH)
    grid = xr.Dataset(
        coords={
            name: (name, np.linspace(0, 1000, count), {"units": "km"})
            for name, count in (("y", rows), ("x", 1000))
        }
    )
    return *traced(lambda: fit.predict(grid)), fit.predict(grid).nbytes / 1e6


if __name__ == "__main__":
    names = [*NETWORKS, "simulated"]
    given, rate = arguments(__doc__, [*names, "growth"]), machine_rate()
    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s.")
    header("data", "solver", "seconds", "against the best", "GFLOP", "share of the machine's rate")
    for job in filter(given.jobs.__contains__, names):
        apart(each_solver, given.data, job, rate)
    if "growth" in given.jobs:
        header("time steps", "seconds an iteration", "MB")
        for steps in (2000, 20_000):
            row(steps, *apart(longer, steps))
        header("cells", "seconds", "MB", "MB of output")
        for count in (100, 1000):
            row(count * 10_000, *apart(wider, count))
