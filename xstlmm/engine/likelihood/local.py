"""The likelihood's derivatives by the weights of local variances, with no solve for any of them.

A weight changes a spatial matrix A of its surface by ``dA = D A + A D``, where the diagonal matrix D holds its basis
function at the stations. So any derivative by the weights is one number for each station, times the basis. There are W
weights, on m surfaces with K knots each.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Correlation, RankOne
from xstlmm.engine.covariance.local import PRIOR_CURVATURE
from xstlmm.engine.covariance.matrix import CovarianceMatrix, times_spatial
from xstlmm.engine.covariance.terms import Covariance

Matrices = dict[Correlation, Array]


class LocalDerivatives:
    """Those of one block, whose covariance is ``sigma``."""

    def __init__(self, sigma: CovarianceMatrix) -> None:
        self._sigma = sigma

    @cached_property
    def _matrices(self) -> list[Matrices]:
        """For each surface, its part of each component's spatial matrix."""
        sigma = self._sigma
        return [part.spatial(sigma.sites.pairs, sigma.values) for part in sigma.covariance.surfaces.values()]

    @cached_property
    def _basis(self) -> Array:
        """(S, K). All surfaces have the same."""
        return next(iter(self._sigma.covariance.surfaces)).basis(self._sigma.sites.places.points)

    def gradient(self, sensitivity: Matrices) -> Array:
        """(W,): the derivatives of a number whose derivative by each component's matrix is G, from the row sums of
        ``(G + G') ∘ A``."""
        both = {component: matrix + matrix.T for component, matrix in sensitivity.items()}
        rows = [sum((both[k] * A).sum(axis=1) for k, A in matrices.items()) for matrices in self._matrices]
        return (np.array(rows) @ self._basis).ravel()

    def gram_derivatives(self, solved: Array) -> Array:
        """``solved' dΣ solved`` (W, c, c) for columns (c, T, S)."""
        components = {component for matrices in self._matrices for component in matrices}
        smoothed, found = {k: self._sigma.in_time(k, solved) for k in components}, []
        for matrices in self._matrices:
            product = np.array(sum(times_spatial(smoothed[k], A) for k, A in matrices.items()))
            by_station = solved.transpose(2, 0, 1) @ product.T
            found.append(np.tensordot(self._basis.T, by_station + by_station.mT, 1))
        return np.concatenate(found)

    def information(self, traces: Matrices) -> Array:
        """About ``tr(Σ⁻¹ dΣᵢ Σ⁻¹ dΣⱼ)``, (m, K + 1, m, K + 1): for each surface by its weights, and last by its level.

        ``traces`` holds G, the derivative of ``ln|Σ|`` by each component's matrix. For the station effects the
        information is ``tr(G dAᵢ G dAⱼ)``. The other components take the same form over the number of times, as if
        each time were a replicate. It only steers the search, and counts the weights for AIC.
        """
        columns = np.column_stack([self._basis, np.ones(len(self._basis))])
        per_time = columns / np.sqrt(self._sigma.sites.mask.sum(axis=0))[:, None]
        G = {component: (matrix + matrix.T) / 2 for component, matrix in traces.items()}
        shares = [np.array(sum(times_spatial(G[k], A) for k, A in own.items())).T for own in self._matrices]
        lasting = [isinstance(next(iter(matrices)), RankOne) for matrices in self._matrices]
        found = np.zeros((len(shares), columns.shape[1]) * 2)
        for i, j in np.argwhere(np.equal.outer(lasting, lasting)):
            pairs = shares[i] * shares[j].T
            pairs += sum(times_spatial(shares[i], A) * G[k] for k, A in self._matrices[j].items())
            basis = columns if lasting[i] else per_time
            found[i, :, j] = basis.T @ pairs @ basis
        return found + found.transpose(2, 3, 0, 1)


def _levels(covariance: Covariance, names: Sequence[str], values: Values) -> Array:
    """(m, k): the change of the named variances that raises each surface by one; zero if they cannot."""
    found = np.zeros((len(covariance.surfaces), len(names)))
    for row, part in zip(found, covariance.surfaces.values(), strict=True):
        live = {term.name for term in part.terms if term.weight(values)}
        if live <= set(names):
            row[:] = [2 * values[name] * (name in live) for name in names]
    return found


def joint_curvature(
    average: Array, local: Array, covariance: Covariance, names: Sequence[str], values: Values
) -> Array:
    """(k + W, k + W), from the ``average`` information of the k named parameters and `LocalDerivatives.information`.

    The weights are regressed on the levels of the surfaces. That part of them acts as the variances do, and takes
    their average information; the rest keeps its own. So the whole is positive definite, once the ridge is added.
    """
    surfaces, size = local.shape[:2]
    sizes, directions = np.linalg.eigh(local.reshape(surfaces * size, -1))
    local = (directions * np.abs(sizes)) @ directions.T
    changes, is_level = _levels(covariance, names, values), np.arange(len(local)) % size == size - 1
    moving = changes.any(axis=1)
    weights, levels = np.flatnonzero(~is_level), np.flatnonzero(is_level)[moving]
    cross = local[np.ix_(levels, weights)]
    slopes = np.linalg.solve(local[np.ix_(levels, levels)] + 1e-3 * np.eye(len(levels)), cross)
    rest = local[np.ix_(weights, weights)] - cross.T @ slopes + PRIOR_CURVATURE * np.eye(len(weights))
    acting = np.hstack([np.eye(len(names)), changes[moving].T @ slopes])
    return acting.T @ average @ acting + block_diag(0 * average, rest)
