"""Quick fits of rival models to one sample of the data, and their scores on its held-out cells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.optimize.sampling import subsample
from xstlmm.engine.optimize.semidefinite import minimise
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.engine.validate.holdout import FOLDS, Fold, folds

# Up to so many, single stations sway the parameters, so a held-out one must have no say in them.
_SWAYED = 60
_STATIONS, _VALUES, _CELLS = 150, 60_000, 100_000  # The most that a sample of a long record has.
# Within that it has so many values, or this share of the times if that is more.
_ENOUGH_VALUES, _SHARE = 15_000, 0.2
_WIDEST = 4  # A short record's has more stations for about the same `Sites.workload`, up to this multiple.
_SWEPT = 4  # A reading that is not Gaussian counts as so many.
_FEWEST_TIMES = 120  # A sample is not cut below this to save time.
_RUNS = 7  # Its runs of times. Their spacing is seldom a whole number of years.
# The stations in each of its groups, which keep both the spacing and the extent of the network.
_CLUSTER = 25
_FOLD_WORKLOAD = 3e9  # A model's folds are so many over the sample's `Sites.workload`, but two at least.
_TOLERANCE, _EVALUATIONS = 0.5, 15  # A trial's search ends well within the noise of AIC,
_TOLERANCE_PER_VALUE = 2e-4  # or at a gain that is worth a ten-thousandth of the errors' standard deviation.
_NEUTRAL = {Kind.SMOOTHNESS: 0.5, Kind.RATIO: 0.9}
"""Where a new parameter starts. At a ratio of 1 the likelihood would not show which way the angle should turn."""


def _some_stations(sites: Sites) -> Array:
    """(S,): true in a few clusters."""
    count = int(_STATIONS * np.clip(np.cbrt(_FEWEST_TIMES / len(sites.times)), 1, _WIDEST))
    points, clusters = sites.places.points[sites.places.order], -(-count // _CLUSTER)
    centres = points[np.random.default_rng(0).choice(len(points), min(clusters, len(points)), replace=False)]
    turn = cdist(points, centres).argsort(axis=0).argsort(axis=0).min(axis=1)
    return np.asarray(turn.argsort().argsort() < count)[sites.places.rank]


@dataclass(frozen=True, eq=False)
class Sample:
    """The cells (T, S) on which models are compared, and the folds among them."""

    keep: Array
    folds: list[Fold]

    @classmethod
    def of(cls, first: Estimator) -> "Sample":
        """A few clusters of stations, in a few runs of times if they hold too many values."""
        sites = first.data.sites
        stations = replace(sites, mask=sites.mask & _some_stations(sites))
        values = stations.count * (1 if first.data.gaussian else _SWEPT)
        times = stations.mask.any(axis=1).sum()
        share = min(_VALUES / values, _CELLS / times / stations.mask.any(axis=0).sum())
        share = min(share, max(_ENOUGH_VALUES / values, _SHARE))
        keep = stations.mask & stations.runs_of_times(max(share, _FEWEST_TIMES / times), _RUNS)
        return cls(keep, list(folds(subsample(first.data, keep))))

    def scores(
        self, narrowed: Estimator, optimum: Optimum, most: int = FOLDS, *, restricted: bool
    ) -> list[Array]:
        """`Fold.score` for the search on the sample.

        The parameters are held. On a small network they first take a Newton step towards the optimum without the fold.
        """
        whole, found = narrowed.posterior(optimum.values, optimum.result), []
        workload = narrowed.data.sites.workload * (1 if narrowed.data.gaussian else _SWEPT)
        for fold in self.folds[: min(most, int(max(_FOLD_WORKLOAD / workload, 2)))]:
            posterior = whole
            if len(narrowed.data.sites.places) <= _SWAYED and narrowed.free:
                rest = narrowed.on(~fold.held)
                step = _search(rest, optimum.values, 1, restricted=restricted).onward
                posterior = whole.changed(values=step)
            with narrowed.plans[0].threads():
                found.append(fold.score(posterior, fold.rest(posterior)))
            narrowed.tick(1)
        return found


def _search(estimator: Estimator, start: Values, limit: int, *, restricted: bool) -> Optimum:
    tolerance = max(_TOLERANCE, _TOLERANCE_PER_VALUE * estimator.data.sites.count, estimator.tolerance)

    def job(plan: Plan) -> Optimum:
        with plan.threads():
            likelihood = estimator.likelihood(plan, restricted=restricted)
            return minimise(
                likelihood, start, estimator.free, estimator.extent, tolerance, limit, estimator.tick
            )

    return first_that_works(estimator.plans, job)


def trial(estimator: Estimator, start: Values, *, restricted: bool) -> Optimum:
    """One short search, from the values of a related model as far as they apply.

    Where the new parameters start without effect, its first evaluation is a score test, and a change that promises less
    than the tolerance costs no more. The objective is lowered by what the last step still promised.
    """
    guess = estimator.first_guess()
    if start:
        guess |= {p.name: _NEUTRAL[p.kind] for p in estimator.free if p.kind in _NEUTRAL}
    guess |= {name: start[name] for name in estimator.names if name in start}
    found = _search(estimator, guess, _EVALUATIONS * (1 if start else 2), restricted=restricted)
    objective = found.objective - found.converged * found.predicted_reduction
    return replace(found, objective=objective)
