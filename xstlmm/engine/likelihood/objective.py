"""The REML and ML objectives, with their gradient and average information."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.gls import Gls
from xstlmm.engine.likelihood.hessian import hessian_correction
from xstlmm.engine.likelihood.ranges import RangeDerivatives, RangeProducts
from xstlmm.engine.linalg import DELICATE, inner, require_regular
from xstlmm.engine.solvers.planner import Plan
from xstlmm.engine.threads import meanwhile

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """-2 log likelihood as a function of the parameters in ``names``.

    With ``profiled``, each evaluation first multiplies all variances by the factor that is best. With ``eager``, a
    second thread starts on the gradient at once.
    """

    data: ModelData
    family: Family
    plan: Plan
    names: Sequence[str]
    restricted: bool
    profiled: bool
    eager: bool = field(default=False, kw_only=True)

    def __call__(self, values: Values) -> "Evaluation":
        return Evaluation(self, values)


def _squares(sigma: CovarianceMatrix, solved: Array) -> tuple[Sensitivity, Sensitivity]:
    return sigma.quadratic_sensitivity(solved[:1]), sigma.quadratic_sensitivity(solved[1:])


class Evaluation:
    """The likelihood at one point: ``values`` after profiling, the ``objective`` and the ``gls`` there."""

    def __init__(self, likelihood: Likelihood, values: Values) -> None:
        data, family = likelihood.data, likelihood.family
        self._likelihood = likelihood
        self.solver = likelihood.plan(
            CovarianceMatrix(family.covariance, values, data.sites, likelihood.names)
        )
        self._traces = self._deferred(self.solver.sensitivity)
        self._unscaled = self.gls = Gls.of(data, self.solver)
        self.values, self._scale = dict(values), 1.0
        if likelihood.profiled:
            # With room for rounding, so that the scaled covariance passes too when it is factorised to predict.
            require_regular(self.solver.condition, 1.01)
            count = data.sites.count
            self._scale = self.gls.quadratic / (count - likelihood.restricted * len(data.design))
            self.gls = self.gls.scaled(self._scale, count)
            self.values |= {name: values[name] * self._scale for name in family.names(Kind.VARIANCE)}
        self.variance = self.solver.sigma.variance * self._scale
        self.objective = self.gls.deviance(data, restricted=likelihood.restricted)
        self._solved = self.gls.solved[: None if likelihood.restricted else 1]
        self._squares = self._deferred(partial(_squares, self.solver.sigma, self._solved))

    def _deferred(self, job: Callable[[], _Result]) -> Callable[[], _Result]:
        return meanwhile(job) if self._likelihood.eager else job

    def _is_variance(self) -> Array:
        parameters = self._likelihood.family.parameters
        return np.array([parameters[name].kind is Kind.VARIANCE for name in self._likelihood.names], bool)

    def _per_unit(self) -> Array:
        """The solver holds the variances from before profiling: derivatives by them shrink by the scale."""
        return np.where(self._is_variance(), 1 / self._scale, 1)

    def _response_changes(self) -> dict[int, Array]:
        data, names = self._likelihood.data, self._likelihood.names
        changes = data.transform.derivatives(data.y, self.values, names)
        return {
            names.index(name): data.standardised(data.on_grid(h), self.values) for name, h in changes.items()
        }

    def _scale_changes(self) -> dict[int, Array]:
        data, names = self._likelihood.data, self._likelihood.names
        return {names.index(name): data.on_grid(h) for name, h in data.scale.items() if name in names}

    @cached_property
    def _sensitivities(self) -> tuple[Sensitivity, Sensitivity, Sensitivity]:
        """Of ``ln|Σ|``; and of the sums of squares of the solved residuals and of any solved design."""
        return self._traces(), *self._squares()

    def gradient(self) -> Array:
        """``tr(P dΣ) - r' Σ⁻¹ dΣ Σ⁻¹ r``, where P is Σ⁻¹ for ML and the REML projection for REML."""
        trace, residual, design = map(self.solver.sigma.gradient, self._sensitivities)
        gradient = trace - self._scale * (residual + design)
        for index, change in self._response_changes().items():
            gradient[index] = 2 * np.vdot(change, self.gls.solved[0])
        if changes := self._scale_changes():
            shares = self._scale * (self._solved * self.solver.sigma.product(self._solved)).sum(axis=0)
            gradient[list(changes)] = [2 * np.vdot(h, 1 - shares) for h in changes.values()]
        return gradient * self._per_unit()

    def _projected(self, working: Array) -> Array:
        """``working' P working``. If all of Σ scales with the searched variances, their columns add up to the
        residuals, whose products are known. So the column with the largest share in these needs no solve."""
        products = inner(working, self._unscaled.solved)
        with_residuals, explained = products[:, 0], products[:, 1:] @ products[:, 1:].T
        sigma, variances = self.solver.sigma, self._likelihood.family.names(Kind.VARIANCE)
        held = any(sigma.values[name] for name in variances if name not in sigma.names)
        if held or not self._likelihood.profiled or len(working) < 2:
            return self.solver.gram(working) - explained
        weights = self._is_variance() * np.array([sigma.values[name] for name in sigma.names])
        spared = int(np.argmax(weights * with_residuals))
        others = np.arange(len(working))
        others[spared], working[spared] = others[-1], working[-1]
        found, both = np.zeros(explained.shape), np.ix_(others[:-1], others[:-1])
        found[both] = self.solver.gram(working[:-1]) - explained[both]
        found[spared] = found[:, spared] = (with_residuals - weights @ found) / weights[spared]
        found[spared, spared] = 0
        found[spared, spared] = (with_residuals[spared] - weights @ found[spared]) / weights[spared]
        return found

    def information(self) -> Array:
        """The average of the observed and the expected Hessian: ``w' P w`` for ``w = dΣ Σ⁻¹ r``."""
        working = self._likelihood.data.derivative_products(self.solver.sigma, self._unscaled.solved[0])
        for index, change in self._response_changes().items():
            working[index] = -2 * change
        information, per_unit = self._projected(working) / self._scale, self._per_unit()
        return (information + information.T) / 2 * np.outer(per_unit, per_unit)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""
        information = self.information()  # First, as another thread may be at the gradient.
        return self.gradient(), information

    def ranges(self) -> RangeDerivatives:
        """What else is known here about the spatial ranges."""
        sigma, (trace, residual, design) = self.solver.sigma, self._sensitivities
        squares = {k: self._scale * (matrix + design.spatial[k]) for k, matrix in residual.spatial.items()}
        return RangeProducts(sigma.sites, sigma.names, sigma.covariance, sigma.values, trace.spatial, squares)

    def hessian_correction(self) -> Array | None:
        """About what the curvature omits of the Hessian, for a record so long that this is cheap and nearly right."""
        sigma, sites = self.solver.sigma, self.solver.sigma.sites
        short = sites.count < thresholds.SAMPLED_VALUES or len(sites.times) < thresholds.SAMPLED_TIMES
        if short or sigma.covariance.interaction:
            return None
        trace, residual, design = self._sensitivities
        projections = {k: trace.spatial[k] - self._scale * matrix for k, matrix in design.spatial.items()}
        derivatives = {k: projections[k] - self._scale * matrix for k, matrix in residual.spatial.items()}
        found = hessian_correction(sigma, self._likelihood.family.parameters, projections, derivatives)
        return None if found is None else found * np.outer(self._per_unit(), self._per_unit())

    def result(self) -> Gls | None:
        """What outlives the factorisation, if it is accurate enough to predict from."""
        return self.gls if self.solver.condition <= DELICATE else None
