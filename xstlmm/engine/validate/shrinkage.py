"""Shrinkage of empirical covariances towards the parametric one, with weights that held-out data choose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.validate import learning
from xstlmm.engine.validate.holdout import FOLDS, folds, mean_scores, relative

MATRICES, TRANSITION = WEIGHTS = "learned_matrix_weight", "learned_transition_weight"
_TRIED = {MATRICES: (0.15, 0.4, 0.7, 1.0), TRANSITION: (0.5, 1.0)}
_LEAST_GAIN = {MATRICES: 0.0, TRANSITION: 0.005}  # A transition makes every later use of the fit slower.
_HELD_VALUES = 8000  # Cheap folds are added until they hold so many values.
# The folds are no more than this over the data's `Sites.workload`, but there is one at least.
_FOLD_WORKLOAD = 2e9
_TRANSITION_WORKLOAD = 3e10  # Above it, only a fixed weight gets a transition.


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The `WEIGHTS`, and the mean held-out CRPS (2,) without learning and with it."""

    weights: dict[str, float]
    before: Array
    after: Array


def with_empirical(
    posterior: Posterior, weights: Values, tick: Tick = silent, *, local: bool = True
) -> Posterior:
    """The posterior with the empirical covariance of its own data, shrunk by these weights."""
    empirical = learning.learn_matrices(posterior, tick, whole=weights[MATRICES] > 0)
    empirical = learning.weaker_matrices(posterior, replace(empirical, local=local), weights[MATRICES])
    if weights[TRANSITION] and (name := learning.moving_field(posterior, empirical)):
        learned = learning.learn_transition(posterior, empirical, name, tick)
        empirical = learning.weaker_transition(posterior, empirical, learned, weights[TRANSITION])
    return posterior.changed(
        empirical=replace(empirical, weights={name: weights[name] for name in WEIGHTS})
    ).propagated()


def choose_shrinkage(posterior: Posterior, fixed: Values, tick: Tick = silent) -> Shrinkage:
    """Learn without some folds, and raise each weight that is not ``fixed`` while their CRPS falls."""
    data, sites = posterior.data, posterior.sites
    count = min(_HELD_VALUES * FOLDS / 1.5 / sites.count + 1, _FOLD_WORKLOAD / sites.workload, FOLDS / 2)
    some = list(islice(folds(data), max(int(count), 1)))
    rests = [fold.rest(posterior) for fold in some]

    def score(empirical: list[EmpiricalCovariance] | list[None]) -> Array:
        tick(len(some))
        return mean_scores(
            [
                f.score(posterior, rest.changed(empirical=x))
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

    before = score([None] * len(some))
    learned = [learning.learn_matrices(rest, tick, whole=fixed.get(MATRICES) != 0) for rest in rests]

    def matrices(weight: float) -> list[EmpiricalCovariance]:
        return [learning.weaker_matrices(posterior, empirical, weight) for empirical in learned]

    weights = {TRANSITION: fixed.get(TRANSITION, 0.0)}
    weights[MATRICES], after = climb(MATRICES, score(matrices(0.0)), matrices)
    still = matrices(weights[MATRICES])
    fields = [learning.moving_field(*pair) for pair in zip(rests, still, strict=True)]
    if some and all(fields) and fixed.get(TRANSITION, sites.workload < _TRANSITION_WORKLOAD):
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
