"""The block Vecchia likelihood, in one pass over its terms.

With Z the response and the design side by side, each term gives ``ln|Σ|``, the Gram matrix ``Z' Σ⁻¹ Z`` and the
derivatives of both. These add up, and generalised least squares is done once, on the sums.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.parameters import Extent, Kind, Spacing
from xstlmm.engine.estimate.tiled.data import LocalData, Task, TiledData, sites_at
from xstlmm.engine.gls import Gls
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.likelihood.ranges import RangeDerivatives, RangeProducts
from xstlmm.engine.linalg import SingularCovarianceError, inner, whitener
from xstlmm.engine.solvers.planner import Plan, first_that_works, plans
from xstlmm.errors import SizeError

_AT_ONCE = 4
"""A task plans for this share of the memory where it can, so that several run side by side."""
_SLOWER = 2
"""It takes a larger share where the smaller would make it so many times slower."""
_UNSEEN = 1e-12
"""A term's stations say nothing of a coefficient for which they hold less than this share of their information."""


def local_plans(family: Family, known: Values, sites: Any, memory: float) -> list[Plan]:
    """The exact solvers for the sites of one task, in the least share of the memory that leaves it fast."""
    alone = plans(family.covariance, known, sites, "auto", memory)
    for count in range(_AT_ONCE, 1, -1):
        with suppress(SizeError):
            shared = plans(family.covariance, known, sites, "auto", memory / count)
            if shared[0].cost.seconds < _SLOWER * alone[0].cost.seconds:
                return shared
    return alone


def largest_plans(data: TiledData, family: Family, known: Values, memory: float) -> list[Plan]:
    """The plans of the term with most stations. Refuses a model for which that one is too large."""
    stations = max((term.stations for term in data.tiling.terms), key=len)
    try:
        return local_plans(family, known, sites_at(data.sites, stations)[0], memory)
    except SizeError as error:
        raise SizeError(f"Even one tile of solver='tiled' is too large. {error}") from None


@dataclass(frozen=True, eq=False)
class Sums:
    """What one term gives, or all together, for k parameters and p coefficients.

    ``gram`` is (1 + p, 1 + p), and ``changes`` (k, 1 + p, 1 + p) its derivatives. ``traces`` (k,) are those of the
    ``log_determinant``. ``information`` (k, k) and ``ranges`` only steer the search, so they take each term's own
    residuals for the whole's.
    """

    log_determinant: Any
    gram: Array
    traces: Array
    changes: Array
    information: Array
    ranges: dict[Any, Array]

    def plus(self, other: "Sums", sign: int) -> "Sums":
        """With another term added or subtracted."""
        arrays = {
            name: own + sign * vars(other)[name] for name, own in vars(self).items() if name != "ranges"
        }
        return Sums(
            **arrays, ranges={key: own + sign * other.ranges[key] for key, own in self.ranges.items()}
        )


@dataclass(frozen=True, eq=False)
class _Job:
    """One term's work. It holds no data, so it travels light."""

    family: Family
    values: Values
    known: Values
    names: Sequence[str]
    memory: float
    span: Spacing

    def __call__(self, data: LocalData) -> tuple[Sums, float]:
        candidates = local_plans(self.family, self.known, data.sites, self.memory)
        return first_that_works(candidates, partial(self._with, data))

    def _with(self, data: LocalData, plan: Plan) -> tuple[Sums, float]:
        values, names = self.values, self.names
        sigma = CovarianceMatrix(self.family.covariance, values, data.sites, names)
        solver = plan(sigma)
        columns = data.standardised(
            np.concatenate([data.least_squares(values)[1][None], data.design]), values
        )
        solved = solver.solve(columns)
        gram, scales = inner(columns, solved), {name: 2 * h.sum() for name, h in data.scale.items()}
        gram = (gram + gram.T) / 2
        log_determinant = solver.log_determinant + sum(values[name] * size for name, size in scales.items())
        if not names:
            nothing = np.zeros(0), np.zeros((0, *gram.shape)), np.zeros((0, 0))
            return Sums(log_determinant, gram, *nothing, {}), sigma.variance

        # From here on, the first column holds this term's own residuals.
        sizes, directions = np.linalg.eigh(gram[1:, 1:])
        seen = sizes > _UNSEEN * sizes.max(initial=0)
        root = (directions[:, seen] / np.sqrt(sizes[seen])).T
        back = np.eye(len(gram))
        back[1:, 0] = root.T @ (root @ gram[1:, 0])
        solved[0] -= np.tensordot(back[1:, 0], solved[1:], 1)

        changes = np.empty((len(names), *gram.shape))
        for index in reversed(range(len(gram))):
            working = data.derivative_products(sigma, solved[index])
            if not index:
                for name, change in data.transform.derivatives(data.y, values, names).items():
                    working[names.index(name)] = -2 * data.standardised(data.on_grid(change), values)
            changes[:, index] = -inner(working, solved)
        explained = changes[:, 0, 1:] @ root.T
        information = solver.gram(working) - explained @ explained.T
        changes = back.T @ (changes + changes.swapaxes(1, 2)) @ back / 2

        sensitivity = solver.sensitivity()
        traces = sigma.gradient(sensitivity) + [scales.get(name, 0) for name in names]
        squares = sigma.quadratic_sensitivity(solved[:1]).spatial
        ranges = RangeProducts(data.sites, names, sigma.covariance, values, sensitivity.spatial, squares)
        products = ranges.second_derivative_terms() | ranges.boundary_terms(self.span)
        return Sums(log_determinant, gram, traces, changes, information, products), sigma.variance


@dataclass(frozen=True, eq=False)
class Totals:
    """What is kept of an evaluation: the ``gls`` without solved columns, and for the parameters that were searched
    the ``changes`` (p, p) of the coefficients' covariance, in the basis that makes it the identity."""

    gls: Gls
    changes: dict[str, Array]


@dataclass(frozen=True, eq=False)
class TiledLikelihood(Likelihood):
    """``plan`` is that of the largest term, and ``known`` holds the parameters that the solvers may rely on."""

    data: TiledData
    known: Values
    memory: float

    def __call__(self, values: Values) -> Any:
        return TiledEvaluation(self, values)

    def sums(self, values: Values) -> tuple[Sums, float]:
        """All terms, added in a fixed order, and the largest variance of a value."""
        data, terms = self.data, self.data.tiling.terms
        job = _Job(self.family, values, self.known, list(self.names), self.memory, Extent(data.sites).space)
        width = max(1, int(self.memory // self.plan.cost.memory))
        total, variance = None, 0.0
        for term, (part, own) in zip(
            terms, data.map([Task(t.stations, job) for t in terms], width), strict=True
        ):
            total = (total or part.plus(part, -1)).plus(part, term.sign)
            variance = max(variance, own)
        assert total is not None
        return total, variance


class TiledEvaluation:
    """The likelihood at one point, as `Evaluation` gives it."""

    def __init__(self, likelihood: TiledLikelihood, values: Values) -> None:
        data, family, restricted = likelihood.data, likelihood.family, likelihood.restricted
        self._likelihood, self._asked = likelihood, values
        self._sums, variance = likelihood.sums(values)
        gram, count = self._sums.gram, data.sites.count
        root, design = whitener(gram[1:, 1:].copy())
        self._residuals = np.concatenate([[1], -root.T @ (root @ gram[1:, 0])])
        quadratic = float(gram[0] @ self._residuals)
        if not 0 < quadratic < np.inf:
            raise SingularCovarianceError
        coefficients, unsolved = data.frame.coefficients - self._residuals[1:], np.zeros((len(gram), 0, 0))
        gls = Gls(coefficients, root, unsolved, quadratic, float(self._sums.log_determinant), design)
        self._scale = quadratic / (count - restricted * len(root)) if likelihood.profiled else 1.0
        variances = family.names(Kind.VARIANCE)
        self.values = {**values, **{name: values[name] * self._scale for name in variances}}
        self.gls, self.variance = gls.scaled(self._scale, count), variance * self._scale
        self.objective = self.gls.deviance(data, restricted=restricted)
        self._per_unit = np.array([1 / self._scale if name in variances else 1 for name in likelihood.names])
        self._changes = -root @ self._sums.changes[:, 1:, 1:] @ root.T

    def gradient(self) -> Array:
        """Exact, for the objective as it is."""
        gradient = self._sums.traces + self._sums.changes @ self._residuals @ self._residuals / self._scale
        if self._likelihood.restricted:
            gradient -= self._changes.trace(axis1=1, axis2=2)
        return gradient * self._per_unit

    def information(self) -> Array:
        """The average information. A difference of terms can dip below zero in a direction that the data hardly
        determine; its size there is still the right order."""
        information = self._sums.information * np.outer(self._per_unit, self._per_unit) / self._scale
        units = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-200))
        sizes, directions = np.linalg.eigh(information / np.outer(units, units))
        return (directions * np.abs(sizes)) @ directions.T * np.outer(units, units)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""
        return self.gradient(), self.information()

    def ranges(self) -> RangeDerivatives:
        """What else is known here about the spatial ranges."""
        likelihood = self._likelihood
        products = {key: pair / [1, self._scale] for key, pair in self._sums.ranges.items()}
        return _SummedRanges(likelihood.data.sites, likelihood.names, products)

    def hessian_correction(self) -> None:
        """The terms keep no matrices to estimate it from."""

    def result(self) -> Totals:
        """What the posterior needs."""
        changes = self._changes * self._per_unit[:, None, None]
        return Totals(self.gls, dict(zip(self._likelihood.names, changes, strict=True)))


@dataclass(frozen=True, eq=False)
class _SummedRanges(RangeDerivatives):
    products: dict[Any, Array]

    def second_derivative_terms(self) -> dict[Any, Array]:
        return {key: pair for key, pair in self.products.items() if isinstance(key, str)}

    def boundary_terms(self, span: Spacing) -> dict[Any, Array]:
        return {key: pair for key, pair in self.products.items() if not isinstance(key, str)}
