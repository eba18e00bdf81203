"""The search, where some parameters are the entries of positive semi-definite matrices.

Such a matrix is searched through its Cholesky factor, in the form without square roots and on its own axes:

    B = Q U D U' Q'.

Q holds the eigenvectors of B at the start, by falling eigenvalue, with the responses measured in their standard
deviations. U is unit lower triangular, at first the identity. D is diagonal, and its entries are variances that can
reach zero and leave it, as at a correlation of 1. If any but the last is zero, U cannot turn B in every direction. So
the search starts again on new axes, until that promises no gain.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Tick, Values, silent
from xstlmm.engine.covariance.coregional import Matrix, entries_of, matrices, matrix_at
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter
from xstlmm.engine.likelihood.ranges import RangeDerivatives
from xstlmm.engine.optimize.newton import search
from xstlmm.engine.optimize.newton.quadratic import bounded_step
from xstlmm.engine.optimize.newton.search import ObjectivePoint, Optimum

_ROUND = 25  # After so many evaluations the axes are renewed, as U may have grown far from the identity.
_NULL = 1e-12  # An eigenvalue below this share of the largest is rounding.
_LOADING = Parameter("", Kind.COEFFICIENT, square=0.16)  # An entry of U, for which 0.5 is a large step.


def _factors(packed: Array) -> tuple[Array, Array]:
    """U and the diagonal of D, from a matrix with D on its diagonal and U below."""
    return np.tril(packed, -1) + np.eye(len(packed)), packed.diagonal()


def _packed(matrix: Array) -> Array:
    """The reverse for ``U D U'``."""
    rest, packed = matrix.copy(), np.zeros(matrix.shape)
    for j in range(len(matrix)):
        if (pivot := rest[j, j]) > _NULL * matrix.trace():
            packed[j, j], packed[j + 1 :, j] = pivot, rest[j + 1 :, j] / pivot
            rest -= np.outer(rest[j], rest[j]) / pivot
    return packed


class _Axes:
    """The coordinates around some ``values``. The entries of D and U take the names and places of B's.

    Where B is singular, a ``gradient`` (k,) chooses the axes of its null space: first that along which it should grow.
    """

    def __init__(
        self, parameters: Sequence[Parameter], values: Values, gradient: Array | None = None
    ) -> None:
        self.names = [parameter.name for parameter in parameters]
        self.parameters = [replace(_LOADING, name=p.name) if p.signed else p for p in parameters]
        self.start, self.matrices = dict(values), list(matrices(parameters).values())
        self._axes, units = {}, {p.name: p.entry.unit for p in parameters if p.entry}
        for matrix in self.matrices:
            unit = matrix_at(matrix, units)
            sizes, axes = (part[..., ::-1] for part in np.linalg.eigh(matrix_at(matrix, values) / unit))
            axes = np.sqrt(unit.diagonal())[:, None] * axes
            null = sizes <= _NULL * max(sizes[0], 0)
            if gradient is not None and null.any():
                within = axes[:, null].T @ self._by_matrix(matrix, gradient) @ axes[:, null]
                axes[:, null] = axes[:, null] @ np.linalg.eigh(within)[1]
            self._axes[matrix] = axes
            self.start |= entries_of(matrix, np.diag(sizes * ~null))

    def _by_matrix(self, matrix: Matrix, gradient: Array) -> Array:
        """The symmetric G for which the objective changes by ``tr(G dB)``."""
        return matrix_at(matrix, dict(zip(self.names, gradient, strict=True))) * (1 + np.eye(len(matrix))) / 2

    def outward(self, values: Values) -> dict[str, float]:
        """The parameters at these coordinates."""
        found = dict(values)
        for matrix, axes in self._axes.items():
            lower, sizes = _factors(matrix_at(matrix, values))
            found |= entries_of(matrix, axes @ lower * sizes @ (axes @ lower).T)
        return found

    def inward(self, values: Values) -> dict[str, float]:
        """The coordinates of these parameters."""
        found = dict(values)
        for matrix, axes in self._axes.items():
            inverse = np.linalg.inv(axes)
            found |= entries_of(matrix, _packed(inverse @ matrix_at(matrix, values) @ inverse.T))
        return found

    def jacobian(self, values: Values) -> Array:
        """(k, k): d parameter / d coordinate, a row for each parameter."""
        found = np.eye(len(self.names))
        for matrix, axes in self._axes.items():
            lower, sizes = _factors(matrix_at(matrix, values))
            columns, triangle = (axes @ lower).T, np.tril_indices(len(matrix))
            slots = [self.names.index(matrix[i][j]) for i, j in zip(*triangle, strict=True)]
            for slot, i, j in zip(slots, *triangle, strict=True):
                half = np.outer(columns[j] / 2 if i == j else sizes[j] * axes[:, i], columns[j])
                found[slots, slot] = (half + half.T)[triangle]
        return found

    def derivatives(self, values: Values, gradient: Array, information: Array) -> tuple[Array, Array]:
        """Both by the coordinates. B is quadratic in column j of U, which adds the curvature ``2 D_j Q' G Q``.

        At a singular optimum G is positive semi-definite but not zero. Elsewhere only that part of it is taken.
        """
        jacobian = self.jacobian(values)
        curvature = jacobian.T @ information @ jacobian
        for matrix, axes in self._axes.items():
            sizes, directions = np.linalg.eigh(axes.T @ self._by_matrix(matrix, gradient) @ axes)
            rising = directions * np.maximum(sizes, 0) @ directions.T
            for j, row in enumerate(matrix):
                slots = [self.names.index(name) for name in row[j + 1 :]]
                curvature[np.ix_(slots, slots)] += 2 * values[row[j]] * rising[j + 1 :, j + 1 :]
        return gradient @ jacobian, curvature

    def stuck(self, values: Values) -> bool:
        """Whether an entry of D other than the last is zero."""
        return not all(matrix_at(matrix, values).diagonal()[:-1].all() for matrix in self.matrices)

    def promise(self, gradient: Array, information: Array) -> float:
        """The reduction that a Newton step in the matrices predicts from the start."""
        gradient, curvature = self.derivatives(self.start, gradient, information)
        own = [index for index, p in enumerate(self.parameters) if p.entry or p.kind is _LOADING.kind]
        lower = np.array([-self.start[p.name] if p.entry else -0.5 for p in self.parameters])[own]
        return bounded_step(gradient[own], curvature[np.ix_(own, own)], lower, np.full(len(own), 0.5))[1]


class _OnAxes:
    """The objective at some coordinates. Its `result` also keeps what the search's caller needs by the parameters."""

    def __init__(self, objective: Callable[[Values], ObjectivePoint], axes: _Axes, values: Values) -> None:
        asked = axes.outward(values)
        self._point, self._axes = objective(asked), axes
        self.objective, self.variance = self._point.objective, self._point.variance
        # Profiling multiplies all variances, and so D, by one factor.
        diagonal = [row[j] for matrix in axes.matrices for j, row in enumerate(matrix)]
        before, after = (sum(each[name] for name in diagonal) for each in (asked, self._point.values))
        factor = after / (before or 1)
        entries = {name: values[name] for matrix in axes.matrices for row in matrix for name in row}
        self.values = self._point.values | entries | {name: values[name] * factor for name in diagonal}

    @cached_property
    def _by_parameters(self) -> tuple[Array, Array]:
        return self._point.derivatives()

    def derivatives(self) -> tuple[Array, Array]:
        return self._axes.derivatives(self.values, *self._by_parameters)

    def transform_terms(self) -> Array | float:
        return self._point.transform_terms()

    def ranges(self) -> RangeDerivatives | None:
        return self._point.ranges()

    def hessian_correction(self) -> Array | None:
        if (found := self._point.hessian_correction()) is None:
            return None
        jacobian = self._axes.jacobian(self.values)
        return jacobian.T @ found @ jacobian

    def result(self) -> Any:
        return self._point.result(), self._point.values, *self._by_parameters


def minimise(
    objective: Callable[[Values], ObjectivePoint],
    start: Values,
    parameters: Sequence[Parameter],
    extent: Extent,
    tolerance: float,
    limit: int,
    tick: Tick = silent,
    rival: Optimum | None = None,
) -> Optimum:
    """As `search.minimise`. A matrix that is not positive semi-definite starts at the nearest one that is."""
    if not any(parameter.entry for parameter in parameters):
        return search.minimise(objective, start, parameters, extent, tolerance, limit, tick, rival)
    axes, spent, level = _Axes(parameters, start), 0, np.inf
    while True:
        found = search.minimise(
            partial(_OnAxes, objective, axes),
            axes.start,
            axes.parameters,
            extent,
            tolerance,
            min(limit - spent, _ROUND),
            tick,
            rival and replace(rival, values=axes.inward(rival.values)),
        )
        result, values, gradient, information = found.result
        spent, renewed = spent + found.evaluations, _Axes(parameters, values, gradient)
        if found.converged:
            unfinished = axes.stuck(found.values) and renewed.promise(gradient, information) > tolerance
        else:
            unfinished = found.evaluations >= _ROUND or not (rival or found.singular)
        if not unfinished or spent >= limit or found.objective > level - tolerance:
            onward = found.onward and axes.outward(found.onward)
            return replace(
                found, values=values, information=information, result=result, evaluations=spent, onward=onward
            )
        axes, level = renewed, found.objective
