"""How far to trust what is learned, by held-out data; and left-out errors that owe nothing to the left-out values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.validate import learning
from xstlmm.engine.validate.holdout import FOLDS, folds, mean_scores, relative
from xstlmm.engine.validate.leave_out import estimable, leave_out

MATRICES, TRANSITION = WEIGHTS = "learned_matrix_weight", "learned_transition_weight"
_TRIED = {MATRICES: (0.15, 0.4, 0.7, 1.0), TRANSITION: (0.5, 1.0)}
_LEAST_GAIN = {MATRICES: 0.0, TRANSITION: 0.005}  # A transition makes every later use of the fit slower.
_HELD_VALUES = 8000  # Cheap folds are added until they hold so many values.
_DEAREST_TRANSITION = 15.0  # By the Markov solver's cost model. Above it, only a fixed weight gets one.
_BATCHES = 5


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The `WEIGHTS`, and the mean held-out CRPS (2,) without learning and with it."""

    weights: dict[str, float]
    before: Array
    after: Array


def with_empirical(
    posterior: Posterior, weights: Values, tick: Tick = silent, *, local: bool = True
) -> Posterior:
    """The posterior with what its own data teach, trusted so far."""
    empirical = learning.learn_matrices(posterior, tick, whole=weights[MATRICES] > 0)
    empirical = learning.weaker_matrices(posterior, replace(empirical, local=local), weights[MATRICES])
    if weights[TRANSITION] and (name := learning.moving_field(posterior, empirical)):
        learned = learning.learn_transition(posterior, empirical, name, tick)
        empirical = learning.weaker_transition(posterior, empirical, learned, weights[TRANSITION])
    return posterior.with_empirical(replace(empirical, weights={name: weights[name] for name in WEIGHTS}))


def choose_shrinkage(posterior: Posterior, fixed: Values, tick: Tick = silent) -> Shrinkage:
    """Learn without some folds, and raise each weight that is not ``fixed`` while their CRPS falls."""
    data, sites = posterior.data, posterior.sites
    count = min(_HELD_VALUES * FOLDS / 1.5 / sites.count + 1, 1 / posterior.plans[0].cost.seconds, FOLDS / 2)
    some = list(islice(folds(data), max(int(count), 1)))
    rests = [fold.rest(posterior) for fold in some]

    def score(empirical: list[EmpiricalCovariance] | list[None]) -> Array:
        tick(len(some))
        return mean_scores(
            [
                f.score(posterior, rest.with_empirical(x))
                for f, rest, x in zip(some, rests, empirical, strict=True)
            ]
        )

    def climb(
        name: str, best: Array, at: Callable[[float], list[EmpiricalCovariance]]
    ) -> tuple[float, Array]:
        if name in fixed:
            return fixed[name], score(at(fixed[name]))
        chosen, first = 0.0, best
        for weight in _TRIED[name]:
            if relative(found := score(at(weight)), best) >= 0:
                break
            chosen, best = weight, found
        return (chosen, best) if relative(best, first) < -_LEAST_GAIN[name] else (0.0, first)

    before, learned = score([None] * len(some)), [learning.learn_matrices(rest, tick) for rest in rests]

    def matrices(weight: float) -> list[EmpiricalCovariance]:
        return [learning.weaker_matrices(posterior, empirical, weight) for empirical in learned]

    weights = {TRANSITION: fixed.get(TRANSITION, 0.0)}
    weights[MATRICES], after = climb(MATRICES, score(matrices(0.0)), matrices)
    still = matrices(weights[MATRICES])
    fields = [learning.moving_field(*pair) for pair in zip(rests, still, strict=True)]
    cost = MarkovSolver.cost(posterior.covariance, posterior.values, sites, posterior.memory).seconds
    if some and all(fields) and fixed.get(TRANSITION, cost < _DEAREST_TRANSITION):
        moved = [
            learning.learn_transition(r, x, str(f), tick)
            for r, x, f in zip(rests, still, fields, strict=True)
        ]

        def transitions(weight: float) -> list[EmpiricalCovariance]:
            return [
                learning.weaker_transition(*each, weight) for each in zip(rests, still, moved, strict=True)
            ]

        weights[TRANSITION], after = climb(TRANSITION, after, transitions)
    return Shrinkage(weights, before, after)


def leave_out_unlearned(posterior: Posterior, labels: Array, tick: Tick = silent) -> tuple[Array, Array]:
    """`leave_out`, where groups go in a few batches, each with lessons from the data outside it."""
    assert posterior.empirical is not None
    data, mask, family = posterior.data, posterior.sites.mask, posterior.parametric
    groups, found = np.unique(labels[labels >= 0], return_inverse=True)[1], np.full((2, len(labels)), np.nan)
    batches, times = np.full(len(labels), -1), np.nonzero(mask)[0]
    batches[labels >= 0] = _batches(groups, times[labels >= 0])
    # Cells and times have closed forms that give all groups at once.
    together = groups.max(initial=0) == len(labels) - 1 or np.array_equal(groups, times)
    for batch in range(batches.max() + 1):
        chosen, own = batches == batch, family
        if estimable(posterior, np.flatnonzero(chosen)):
            rest = family.refitted(data.subset(data.on_grid(chosen) == 0))
            own = family.with_empirical(
                with_empirical(rest, posterior.empirical.weights, local=posterior.empirical.local).empirical
            )
        found[:, chosen] = np.array(leave_out(own, labels if together else np.where(chosen, labels, -1)))[
            :, chosen
        ]
        tick(int(chosen.sum()))
    return found[0], found[1]


def _batches(groups: Array, times: Array) -> Array:
    """Each value's batch. Groups within one time go by runs of times, so that the rest keeps its steps and stations."""
    count = groups.max(initial=-1) + 1
    first, last = np.full(count, times.max(initial=0)), np.zeros(count, int)
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    brief = count > 4 * _BATCHES and (first == last).all()
    rank = first * (4 * _BATCHES) // (first.max() + 1) if brief else np.arange(count)
    return np.asarray(np.unique(rank % _BATCHES, return_inverse=True)[1][groups])
