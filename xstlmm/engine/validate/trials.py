"""Quick fits of rival models to one sample of the data, and their scores on its held-out cells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum, minimise
from xstlmm.engine.sites import Sites, lags
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.engine.validate.holdout import FOLDS, Fold, folds

# Costs are in the seconds of the solvers' cost models, which are the same on every machine.
_STATIONS, _VALUES, _COST = 150, 60_000, 0.5  # The most that a sample has, and that its first model costs.
_FEWEST_TIMES = 120  # A sample is not cut below this to save time.
_RUNS = 7  # Its runs of times. Their spacing is seldom a whole number of years.
_CLUSTERS = 6  # Its groups of stations, which keep both the spacing and the extent of the network.
_FOLD_BUDGET = 1.0  # A model's folds cost this much in all, but there are two at least.
_SWEEPS = 3  # About so many settle any pseudo-values in one evaluation.
_TOLERANCE, _EVALUATIONS = 0.5, 15  # A trial's search ends well within the noise of AIC.


def cost_of(estimator: Estimator) -> float:
    """That of one evaluation."""
    return estimator.plans[0].cost.seconds * (_SWEEPS if isinstance(estimator.data, PseudoData) else 1)


def _some_stations(sites: Sites) -> Array:
    """(S,): true in a few clusters."""
    points = sites.places.points[sites.places.order]
    centres = points[np.random.default_rng(0).choice(len(points), min(_CLUSTERS, len(points)), replace=False)]
    distance = np.sqrt(sum(lags(points[:, axis], centres[:, axis]) ** 2 for axis in range(points.shape[1])))
    return np.asarray(distance.argsort(axis=0).argsort(axis=0).min(axis=1).argsort().argsort() < _STATIONS)[
        sites.places.rank
    ]


def _part(data: ModelData, keep: Array) -> ModelData:
    """The cells to ``keep``, with only those columns of the trend that can be told apart there."""
    if keep.sum() == data.sites.count:
        return data
    part = data.subset(keep)
    columns = part.X @ data.to_design
    if not columns.size:
        return part
    triangle, order = qr(columns, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return replace(part, X=columns[:, np.sort(order[: np.count_nonzero(sizes > 1e-6 * sizes[0])])])


@dataclass(frozen=True, eq=False)
class Sample:
    """The cells (T, S) on which models are compared, and the folds among them."""

    keep: Array
    folds: list[Fold]

    @classmethod
    def of(cls, first: Estimator) -> "Sample":
        """As much of the data as is cheap for the first model."""
        sites = first.data.sites
        stations = sites.mask & _some_stations(sites)
        phase = np.abs(np.cumsum(stations.sum(axis=1)) / stations.sum() * _RUNS % 1 - 0.5)[:, None]
        share = min(1.0, _VALUES / stations.sum())
        while True:
            keep = stations & (phase <= share / 2)
            part = replace(first, data=_part(first.data, keep))
            if cost_of(part) <= _COST or 0.7 * len(part.data.sites.times) < _FEWEST_TIMES:
                return cls(keep, list(folds(part.data)))
            share *= 0.7

    def narrowed(self, estimator: Estimator) -> Estimator:
        """The same search on the sample."""
        return replace(estimator, data=_part(estimator.data, self.keep))

    def scores(self, narrowed: Estimator, optimum: Optimum, most: int = FOLDS) -> list[Array]:
        """`Fold.score` with the parameters held, for as many folds as this model can afford."""
        posterior, found = narrowed.posterior(optimum.values, optimum.result), []
        for fold in self.folds[: min(most, int(max(_FOLD_BUDGET / cost_of(narrowed), 2)))]:
            with narrowed.plans[0].threads():
                found.append(fold.score(posterior, fold.rest(posterior)))
            narrowed.tick(1)
        return found


def trial(estimator: Estimator, start: Values, *, restricted: bool) -> Optimum:
    """One short search, from the values of a related model as far as they apply."""
    guess = estimator.first_guess()
    guess |= {name: start[name] for name in estimator.names if name in start}

    def job(plan: Plan) -> Optimum:
        with plan.threads():
            likelihood, limit = (
                estimator.likelihood(plan, restricted=restricted),
                _EVALUATIONS * (1 if start else 2),
            )
            return minimise(
                likelihood,
                guess,
                estimator.free,
                estimator.extent,
                max(_TOLERANCE, estimator.tolerance),
                limit,
                estimator.tick,
            )

    return first_that_works(estimator.plans, job)
