"""The REML and ML objectives, with their gradient and average information.

The data bring their source and their observation model, the partition its blocks, and the family its covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import fsum
from typing import NamedTuple

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.local import PRIOR_CURVATURE, penalty
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.gls import Gls
from xstlmm.engine.likelihood.blocks import Approximation, ManyBlocks, OneBlock, Point
from xstlmm.engine.likelihood.local import joint_curvature
from xstlmm.engine.likelihood.marginal import first_approximation
from xstlmm.engine.likelihood.ranges import RangeDerivatives
from xstlmm.engine.linalg import ILL_CONDITIONED, SingularCovarianceError, require_regular
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.solvers.planner import Plan


class Outcome(NamedTuple):
    """What outlives the factorisations at one point.

    ``gls`` is None if it is not accurate enough to predict from. One block leaves its ``solved`` columns. Many leave
    the ``changes`` (p, p) of the coefficients' covariance by each parameter, in the basis that makes it the identity.
    """

    values: Values
    objective: float
    approximation: Approximation
    gls: Gls | None
    solved: Array | None
    changes: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """-2 log likelihood as a function of the parameters in ``names``. ``plan`` is that of the largest block.

    With ``profiled``, each evaluation first multiplies all variances by the factor that is best. The solvers may rely
    on the ``known`` parameters. Any site parameters are the ``held`` ones, or else are iterated to convergence from
    those in the ``history``: of the best evaluation so far or of the last, whichever is nearer.

    The names may end with all the weights of local variances, whose penalty is then part of the objective.
    """

    data: ModelData
    partition: Partition
    family: Family
    plan: Plan
    names: Sequence[str]
    restricted: bool
    profiled: bool = False
    known: Values = field(default_factory=dict)
    eager: bool = False
    held: SiteParameters | None = None
    history: list[Outcome] = field(default_factory=list)

    def __call__(self, values: Values) -> "Evaluation":
        data, history = self.data, self.history
        if data.gaussian or self.held:
            return Evaluation(self, values, Approximation.of(data, self.partition, self.held or EXACT))
        if not np.isfinite(data.transform.forward(data.y, values)).all():
            raise SingularCovarianceError  # At a Box-Cox power of 0 a zero is impossible.
        if history:
            start = min(history, key=lambda past: _distance(past.values, values)).approximation
        else:
            start = Approximation.of(data, self.partition, *first_approximation(data, values))
        best = history[0].objective if history else np.inf
        found = Evaluation(self, values, start, best)
        history[found.objective >= best :] = [found.result()]
        return found


def _distance(first: Values, second: Values) -> float:
    pairs = ((first.get(name, 0.0), second.get(name, 0.0)) for name in first.keys() | second.keys())
    return fsum(abs(a - b) / (abs(a) + abs(b)) for a, b in pairs if a != b)


class Evaluation:
    """The likelihood at one point: the ``values`` after profiling, and the ``objective`` there.

    The blocks are factorised before profiling, so the derivatives that they give are rescaled here.
    """

    def __init__(
        self, likelihood: Likelihood, values: Values, start: Approximation, best: float = np.inf
    ) -> None:
        data, family, restricted = likelihood.data, likelihood.family, likelihood.restricted
        self._likelihood = likelihood
        weights = family.covariance.local_weights
        self._weights = weights if weights and weights[0] in likelihood.names else []
        self._names = tuple(likelihood.names[: len(likelihood.names) - len(self._weights)])
        point = Point(
            family.covariance, values, self._names, restricted, likelihood.held is None, bool(self._weights)
        )
        # A single block can keep its factorisation until the coefficients are known, which makes its gradient cheaper.
        self._blocks = (
            OneBlock(point, data, likelihood.plan, start, best, eager=likelihood.eager)
            if likelihood.partition.single
            else ManyBlocks(point, data, likelihood.partition, likelihood.plan, likelihood.known, start)
        )
        gls, count, self._scale = self._blocks.gls, data.sites.count, 1.0
        if data.gaussian and not gls.quadratic > 0:
            raise SingularCovarianceError
        if likelihood.profiled:
            # With room for rounding, so that the scaled covariance passes too when it is factorised to predict.
            require_regular(self._blocks.condition, 1.01)
            self._scale = gls.quadratic / (count - restricted * len(gls.root))
        variances = family.names(Kind.VARIANCE)
        self.values = {**values, **{name: values[name] * self._scale for name in variances}}
        self.gls, self.variance = gls.scaled(self._scale, count), self._blocks.variance * self._scale
        self.objective = self.gls.deviance(data, values, restricted=restricted) + penalty(
            self._weights, values
        )
        self._per_unit = np.array([1 / self._scale if name in variances else 1 for name in point.names])

    def gradient(self) -> Array:
        """``tr(P dΣ) - r' Σ⁻¹ dΣ Σ⁻¹ r`` (k,), where P is Σ⁻¹ for ML and the REML projection for REML.

        Converged site parameters make the objective stationary, so it is the same with them held.
        """
        likelihood = self._likelihood
        jacobians = likelihood.data.jacobians
        jacobian = [2 * jacobians[name][1] if name in jacobians else 0.0 for name in self._names]
        found = self._blocks.gradient(self._scale) * self._per_unit - jacobian if self._names else np.zeros(0)
        if not self._weights:
            return found
        ridge = PRIOR_CURVATURE * np.array([self.values[name] for name in self._weights])
        return np.concatenate([found, self._blocks.local_gradient(self._scale) + ridge])

    def information(self) -> Array:
        """The average of the observed and the expected Hessian (k, k): ``w' P w`` for ``w = dΣ Σ⁻¹ r``.

        Gilmour, Thompson and Cullis (1995). Any weights of local variances follow, as in `joint_curvature`.
        """
        likelihood = self._likelihood
        variances = likelihood.family.names(Kind.VARIANCE) if likelihood.profiled else []
        found = self._blocks.information(variances) / self._scale if self._names else np.zeros((0, 0))
        found = (found + found.T) / 2 * np.outer(self._per_unit, self._per_unit)
        if not self._weights:
            return found
        local, covariance = self._blocks.local_information(), likelihood.family.covariance
        return joint_curvature(found, local, covariance, self._names, self.values)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the average information."""
        information = self.information()  # First, as another thread may be at the gradient.
        return self.gradient(), information

    def transform_terms(self) -> Array:
        """(k,): the Hessian's terms with the second derivative of a transform, if there are sites.

        The average information takes them to equal the other terms. With many censored values they are far larger.
        """
        return np.pad(self._blocks.transform_terms() + 0 * self._per_unit, (0, len(self._weights)))

    def ranges(self) -> RangeDerivatives:
        """What else is known here about the spatial ranges."""
        return replace(self._blocks.ranges(self._scale), names=self._likelihood.names)

    def hessian_correction(self) -> Array | None:
        """About the Hessian less the average information, for a record so long that this is cheap and nearly right."""
        data, family = self._likelihood.data, self._likelihood.family
        short = (
            data.sites.count < thresholds.SAMPLED_VALUES or len(data.sites.times) < thresholds.SAMPLED_TIMES
        )
        if short or family.covariance.interaction or not data.gaussian:
            return None
        found = self._blocks.hessian_correction(family.parameters, self._scale)
        return (
            None
            if found is None
            else np.pad(found * np.outer(self._per_unit, self._per_unit), (0, len(self._weights)))
        )

    def result(self) -> Outcome:
        """What to keep of this point if it is the best."""
        found, accurate = self._blocks, self._blocks.condition <= ILL_CONDITIONED
        changes = zip(self._names, found.coefficient_changes(), self._per_unit, strict=False)
        return Outcome(
            self.values,
            self.objective,
            found.approximation,
            self.gls if accurate else None,
            found.solved(self._scale) if accurate else None,
            {name: change * unit for name, change, unit in changes},
        )
