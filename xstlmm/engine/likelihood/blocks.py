"""The likelihood's statistics and their derivatives, from one block that stays factorised or from many that do not.

A block of readings that are not Gaussian has site parameters of its own. So a signed sum of blocks is the Vecchia
approximation to the likelihood of the readings themselves, and is stationary in every site.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.parameters import Extent, Parameter, Spacing
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.data import DesignBasis, ModelData
from xstlmm.engine.gls import Estimation, Gls, Solution, Statistics
from xstlmm.engine.likelihood.hessian import hessian_correction
from xstlmm.engine.likelihood.local import LocalDerivatives
from xstlmm.engine.likelihood.propagation import Propagated, Tolerance, propagate, tolerance_for
from xstlmm.engine.likelihood.ranges import RangeDerivatives, RangeProducts, RangeSums
from xstlmm.engine.linalg import inner
from xstlmm.engine.observation.cavities import SiteParameters
from xstlmm.engine.partition.base import Partition, Planner, Task, in_basis
from xstlmm.engine.solvers.base import Solver
from xstlmm.engine.solvers.planner import Plan, first_that_works
from xstlmm.engine.threads import in_background

_UNSEEN = 1e-12
"""A block says nothing of a coefficient for which it holds less than this share of its information."""
_PASSES, _MOVED = 4, 1.0
"""Outside a search, blocks with sites are passed over up to so often, while the coefficients move by so many errors."""


class Approximation(NamedTuple):
    """The site parameters ``ep`` of each block, whether they have ``converged``, and the coefficients (p,) on the
    orthonormal design, the ``centre``, at which each of many blocks is iterated."""

    ep: list[SiteParameters]
    centre: Array
    converged: bool = True

    @classmethod
    def of(
        cls, data: ModelData, partition: Partition, ep: SiteParameters, centre: Array | None = None
    ) -> "Approximation":
        """From one site for each reading. The centre is that of least squares, unless it is given."""
        if data.gaussian:
            return cls([ep] * len(partition.blocks), data.triangle[:-1, -1])
        own = [ep.take(data.sites.rows_of(block.stations)) for block in partition.blocks]
        return cls(own, data.triangle[:-1, -1] if centre is None else centre)

    def merged(self, data: ModelData, partition: Partition) -> SiteParameters:
        """One site for each reading: that of the first block which holds it."""
        if data.gaussian:
            return self.ep[0]
        found = np.empty((2, data.sites.count))
        for block, ep in reversed(list(zip(partition.blocks, self.ep, strict=True))):
            found[:, data.sites.rows_of(block.stations)] = ep
        return SiteParameters(*found)


@dataclass(frozen=True, eq=False)
class Point:
    """A covariance at some ``values``, with derivatives by ``names``, and if ``local`` by the weights of local
    variances. Site parameters move only if ``iterated``.
    """

    covariance: Covariance
    values: Values
    names: tuple[str, ...]
    restricted: bool
    iterated: bool
    local: bool = False

    def solve(
        self,
        data: ModelData,
        factorise: Callable[[CovarianceMatrix], Solver],
        ep: SiteParameters,
        estimation: Estimation,
        tolerance: Tolerance,
        best: float = np.inf,
    ) -> Propagated:
        """One block's solution."""

        def solution(ep: SiteParameters) -> Solution:
            sigma = CovarianceMatrix(self.covariance, self.values, data.noisy_sites(ep), self.names)
            return Solution(data, factorise(sigma), ep, estimation)

        if data.gaussian or not self.iterated:
            return Propagated(solution(ep))
        return propagate(solution, ep, tolerance, restricted=self.restricted, best=best)


def _response_changes(solution: Solution) -> dict[int, Array]:
    """The derivatives (T, S) of the transformed response, by the position of each parameter that it has."""
    data, sigma = solution.data, solution.solver.sigma
    changes = data.transform.derivatives(data.y, sigma.values, sigma.names)
    return {
        sigma.names.index(name): data.standardised(data.on_grid(h), sigma.values)
        for name, h in changes.items()
    }


def _working_variables(solution: Solution, solved: Array) -> Array:
    """``w = dΣ Σ⁻¹ r`` (k, T, S) from ``Σ⁻¹ r``. For a parameter of the transform, ``-2 dz`` takes its place."""
    working = solution.data.derivative_products(solution.solver.sigma, solved)
    for index, change in _response_changes(solution).items():
        working[index] = -2 * change
    return working


def _transform_terms(solution: Solution, solved: Array) -> Array:
    """(k,): ``2 z″ Σ⁻¹ r``, the term of the Hessian that has the transformed response's second derivative z″."""
    data, sigma = solution.data, solution.solver.sigma
    found = np.zeros(len(sigma.names))
    for parameter in () if data.gaussian else data.transform.parameters:
        name, value = parameter.name, sigma.values[parameter.name]
        if name in sigma.names:
            low, high = (
                data.transform.derivatives(data.y, {name: value + h}, [name])[name] for h in (0, 1e-4)
            )
            second = (high - low) / 1e-4 / data.own_scale(sigma.values)
            found[sigma.names.index(name)] = 2 * second @ solved[data.sites.mask]
    return found


def gram_derivatives(data: ModelData, sigma: CovarianceMatrix, solved: Array) -> Array:
    """``solved' dΣ solved`` (k, c, c) for columns (c, T, S): minus the derivatives of their Gram matrix."""
    rows = [inner(data.derivative_products(sigma, column), solved) for column in solved]
    return np.array(rows).reshape(len(solved), len(sigma.names), len(solved)).swapaxes(0, 1)


class OneBlock:
    """All data in one factorisation. With ``eager``, a second thread starts on the gradient at once.

    Each method takes the factor by which profiling multiplies all variances.
    """

    def __init__(
        self, point: Point, data: ModelData, plan: Plan, start: Approximation, best: float, *, eager: bool
    ) -> None:
        defer: Callable[[Any], Any] = in_background if eager else lambda job: job
        traces: list[Any] = []

        def factorise(sigma: CovarianceMatrix) -> Solver:
            traces.clear()
            traces.append(defer((solver := plan(sigma)).sensitivity))
            return solver

        found = point.solve(data, factorise, start.ep[0], Gls.of, tolerance_for(data.sites.count), best)
        self._solution, self._traces, self._offset = found.solution, traces[0], found.gradient
        self._sigma, gls = found.solution.solver.sigma, found.solution.gls
        self.gls = replace(gls, statistics=replace(gls.statistics, correction=found.correction))
        self.variance, self.condition = self._sigma.variance, found.solution.solver.condition
        self.approximation = Approximation([found.solution.ep], gls.coefficients, found.converged)
        self._solved = found.solution.solved[: None if point.restricted else 1]
        self._squares = defer(partial(_squares, self._sigma, self._solved))

    @cached_property
    def _sensitivities(self) -> tuple[Sensitivity, Sensitivity, Sensitivity]:
        """Of ``ln|Σ|``; and of the sums of squares of the solved residuals and of any solved design."""
        return self._traces(), *self._squares()

    def gradient(self, factor: float) -> Array:
        """(k,), by the chain rule from the derivatives by the spatial matrices."""
        sigma, data = self._sigma, self._solution.data
        trace, residual, design = map(sigma.gradient, self._sensitivities)
        gradient = trace - residual / factor - design
        for index, change in _response_changes(self._solution).items():
            gradient[index] = 2 * np.vdot(change, self._solved[0]) / factor
        if names := [name for name in data.scale if name in sigma.names]:
            shares = (self._solved * sigma.product(self._solved))[:, data.sites.mask]
            left = 1 - shares[0] / factor - shares[1:].sum(axis=0)
            gradient[[sigma.names.index(name) for name in names]] = [
                2 * data.scale[name] @ left for name in names
            ]
        return gradient + self._offset

    def information(self, scaling: Collection[str]) -> Array:
        """``w' P w`` (k, k). If all of Σ scales with the searched variances, among those named in ``scaling``, their
        columns w add up to the residuals, whose products are known. So the largest of them needs no solve."""
        solution, sigma = self._solution, self._sigma
        working = _working_variables(solution, solution.solved[0])
        products = inner(working, solution.solved)
        with_residuals, explained = products[:, 0], products[:, 1:] @ products[:, 1:].T
        held = any(sigma.values[name] for name in scaling if name not in sigma.names)
        if held or not scaling or len(working) < 2:
            return solution.solver.gram(working) - explained
        weights = np.array([sigma.values[name] * (name in scaling) for name in sigma.names])
        spared = int(np.argmax(weights * with_residuals))
        others = np.arange(len(working))
        others[spared], working[spared] = others[-1], working[-1]
        found, both = np.zeros(explained.shape), np.ix_(others[:-1], others[:-1])
        found[both] = solution.solver.gram(working[:-1]) - explained[both]
        found[spared] = found[:, spared] = (with_residuals - weights @ found) / weights[spared]
        found[spared, spared] = 0
        found[spared, spared] = (with_residuals[spared] - weights @ found[spared]) / weights[spared]
        return found

    @cached_property
    def _local(self) -> LocalDerivatives:
        return LocalDerivatives(self._sigma)

    def local_gradient(self, factor: float) -> Array:
        """(W,), by the weights of local variances."""
        trace, residual, design = (part.spatial for part in self._sensitivities)
        return self._local.gradient(
            {k: trace[k] - residual[k] / factor - design[k] for k in self._sigma.covariance.components}
        )

    def local_information(self) -> Array:
        """`LocalDerivatives.information`."""
        return self._local.information(self._sensitivities[0].spatial)

    def transform_terms(self) -> Array:
        """`_transform_terms`."""
        return _transform_terms(self._solution, self._solved[0])

    def ranges(self, factor: float) -> RangeDerivatives:
        """What else is known about the spatial ranges."""
        sigma, (trace, residual, design) = self._sigma, self._sensitivities
        squares = {k: matrix / factor + design.spatial[k] for k, matrix in residual.spatial.items()}
        return RangeProducts(sigma.sites, sigma.names, sigma.covariance, sigma.values, trace.spatial, squares)

    def hessian_correction(self, parameters: Mapping[str, Parameter], factor: float) -> Array | None:
        """(k, k): about the Hessian less the average information."""
        trace, residual, design = self._sensitivities
        projections = {k: trace.spatial[k] - matrix for k, matrix in design.spatial.items()}
        derivatives = {k: projections[k] - matrix / factor for k, matrix in residual.spatial.items()}
        return hessian_correction(self._sigma, parameters, projections, derivatives)

    def solved(self, factor: float) -> Array:
        """`Solution.solved`."""
        solved = self._solution.solved / np.sqrt(factor)
        solved[0] /= np.sqrt(factor)
        return solved

    def coefficient_changes(self) -> list[Array]:
        """None are at hand: they follow from `solved` if they are ever needed."""
        return []


def _squares(sigma: CovarianceMatrix, solved: Array) -> tuple[Sensitivity, Sensitivity]:
    return sigma.quadratic_sensitivity(solved[:1]), sigma.quadratic_sensitivity(solved[1:])


def _with_local_derivatives(
    solution: Solution, sensitivity: Sensitivity, statistics: Statistics
) -> Statistics:
    local = LocalDerivatives(solution.solver.sigma)
    return replace(
        statistics,
        local_traces=local.gradient(sensitivity.spatial),
        local_changes=-local.gram_derivatives(solution.columns),
        local_information=local.information(sensitivity.spatial),
    )


@dataclass(frozen=True, eq=False)
class _BlockJob:
    """The work on one of many blocks. It holds no data, so it travels light.

    Any site parameters are iterated with the coefficients at the centre, to the ``tolerance`` for each reading.
    """

    point: Point
    planner: Planner
    known: Values
    spacing: Spacing
    tolerance: Tolerance

    def __call__(self, ep: SiteParameters, data: ModelData) -> tuple[Statistics, float, SiteParameters, bool]:
        """The statistics, the variance of a value, the new site parameters, and whether they have converged."""
        assert data.basis is not None
        known, tolerance = (
            partial(Gls.known, data.basis.centre),
            self.tolerance._replace(tight=self.tolerance.tight * data.sites.count),
        )

        def attempt(plan: Plan) -> tuple[Statistics, float, SiteParameters, bool]:
            found = self.point.solve(data, plan, ep, known, tolerance)
            own = replace(found.solution.statistics, correction=found.correction)
            if self.point.names or self.point.local:
                sensitivity = found.solution.solver.sensitivity()
                own = _with_local_derivatives(found.solution, sensitivity, own) if self.point.local else own
                own = self._with_derivatives(found, sensitivity, own) if self.point.names else own
            return own, found.solution.solver.sigma.variance, found.solution.ep, found.converged

        return first_that_works(self.planner(self.point.covariance, self.known, data.noisy_sites()), attempt)

    def _with_derivatives(
        self, found: Propagated, sensitivity: Sensitivity, statistics: Statistics
    ) -> Statistics:
        """The information and the ranges take the block's own GLS residuals for those of the whole."""
        solution, gram = found.solution, statistics.gram
        data, solver, sigma = solution.data, solution.solver, solution.solver.sigma
        sizes, directions = np.linalg.eigh(gram[1:, 1:])
        seen = sizes > _UNSEEN * sizes.max(initial=0)
        root = (directions[:, seen] / np.sqrt(sizes[seen])).T
        back = np.eye(len(gram))
        back[1:, 0] = root.T @ (root @ gram[1:, 0])
        solved = solution.columns
        solved[0] -= np.tensordot(back[1:, 0], solved[1:], 1)

        working = _working_variables(solution, solved[0])
        changes = np.empty((len(working), *gram.shape))
        changes[:, 1:, 1:] = -gram_derivatives(data, sigma, solved[1:])
        changes[:, 0] = changes[:, :, 0] = -inner(working, solved)
        explained = changes[:, 0, 1:] @ root.T
        for index in _response_changes(solution):  # These change the first column alone, not Σ between two.
            changes[index, 0, 1:] = changes[index, 1:, 0] = changes[index, 0, 1:] / 2

        squares = sigma.quadratic_sensitivity(solved[:1]).spatial
        scales = [2 * data.scale[name].sum() if name in data.scale else 0 for name in sigma.names]
        ranges = RangeProducts(
            data.sites, sigma.names, sigma.covariance, sigma.values, sensitivity.spatial, squares
        )
        return replace(
            statistics,
            traces=sigma.gradient(sensitivity) + scales + found.gradient,
            changes=back.T @ changes @ back,
            information=solver.gram(working) - explained @ explained.T,
            transform_terms=_transform_terms(solution, solved[0]),
            ranges=ranges.second_derivative_terms() | ranges.boundary_terms(self.spacing),
        )


class ManyBlocks:
    """The signed sum over a partition's blocks, in one pass and in a fixed order. It offers what `OneBlock` does."""

    condition = 1.0

    def __init__(
        self,
        point: Point,
        data: ModelData,
        partition: Partition,
        plan: Plan,
        known: Values,
        start: Approximation,
    ) -> None:
        self._point, self._sites = point, data.sites
        tolerance = tolerance_for(data.sites.count, exact=False)
        tolerance = tolerance._replace(tight=tolerance.tight / data.sites.count)
        job = _BlockJob(point, partition.planner, known, Extent(data.sites).space, tolerance)
        for _ in range(
            _PASSES if point.iterated and not (data.gaussian or point.names or point.local) else 1
        ):
            basis, pairs = (
                DesignBasis(data.to_design, start.centre),
                zip(partition.blocks, start.ep, strict=True),
            )
            tasks = [Task(block.stations, partial(in_basis, basis, partial(job, ep))) for block, ep in pairs]
            found = partition.runner.map(data, tasks, max(1, int(partition.memory // plan.cost.memory)))
            parts, variances, ep, converged = zip(*found, strict=True)
            total = Statistics(0.0, 0 * parts[0].gram)
            for block, part in zip(partition.blocks, parts, strict=True):
                total = total.plus(part, block.sign)
            self.gls, self.variance = Gls.of(total, start.centre), max(variances)
            start = self.approximation = Approximation(list(ep), self.gls.coefficients, all(converged))
            if self.gls.shift @ total.gram[1:, 0] < _MOVED**2:
                break

    def _gradient(self, traces: Array, changes: Array, factor: float) -> Array:
        residuals, design = self.gls.rotation[0], self.gls.rotation[1:]
        gradient = traces + changes @ residuals @ residuals / factor
        return gradient + self._point.restricted * np.tensordot(changes, design.T @ design)

    def gradient(self, factor: float) -> Array:
        """(k,), exact for the objective as it is."""
        return self._gradient(self.gls.statistics.traces, self.gls.statistics.changes, factor)

    def local_gradient(self, factor: float) -> Array:
        """(W,), likewise by the weights of local variances."""
        return self._gradient(self.gls.statistics.local_traces, self.gls.statistics.local_changes, factor)

    def local_information(self) -> Array:
        """`LocalDerivatives.information`."""
        return self.gls.statistics.local_information

    def information(self, scaling: Collection[str]) -> Array:
        """A difference of blocks can dip below zero in a direction that the data hardly determine; its size there is
        still the right order."""
        information = self.gls.statistics.information
        units = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-200))
        sizes, directions = np.linalg.eigh(information / np.outer(units, units))
        return (directions * np.abs(sizes)) @ directions.T * np.outer(units, units)

    def transform_terms(self) -> Array:
        """`_transform_terms`."""
        return self.gls.statistics.transform_terms

    def ranges(self, factor: float) -> RangeDerivatives:
        """What else is known about the spatial ranges."""
        sums = {key: pair / [1, factor] for key, pair in self.gls.statistics.ranges.items()}
        return RangeSums(self._sites, self._point.names, sums)

    def hessian_correction(self, parameters: Mapping[str, Parameter], factor: float) -> None:
        """Unknown: no block's matrices are kept."""

    def solved(self, factor: float) -> None:
        """No block's columns are kept."""

    def coefficient_changes(self) -> Array:
        """(k, p, p): the derivatives of the coefficients' covariance, in the basis that makes it the identity."""
        root, shape = self.gls.root, (len(self._point.names), *self.gls.statistics.gram.shape)
        return -root @ np.broadcast_to(self.gls.statistics.changes, shape)[:, 1:, 1:] @ root.T
