"""One axis, time or space, of the spectral solver's eigenbasis, and a fast way to sum over it.

The solver's diagonal precision is ``D[i, j] = 1 / (λ_i α_j + ν_j)``, a Cauchy matrix up to scaling, whose
singular values fall geometrically. So about thirty of its rows give all the others to rounding error, however
many there are. A sum over the eigenvectors i of one axis then needs only those rows:

    Σ_i x_i D[i, j] = Σ_k (weights x)_k D[rows_k, j].

This is an interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin, 2005). Its use here is our own.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array

_FEW = 48
"""An axis of up to this length is not compressed."""
_ROUNDING = 1e-15


def interpolative_decomposition(variances: Array) -> tuple[Array, Array]:
    """Rows and weights with ``f = weights.T @ f[rows]`` to rounding error, from a QR factorisation with pivoting.

    That holds for f the reciprocal of any column of ``variances``, a product of two reciprocals, or such a
    product times the eigenvalue. The factorisation is of 64 sampled reciprocals and their squares, so its cost
    is linear in n.

    Parameters
    ----------
    variances : (n, m) array
        Each column is a positive affine function of the same n eigenvalues.

    Returns
    -------
    rows : (r,) int array
    weights : (r, n) array
    """
    size = len(variances)
    if size <= _FEW:
        return np.arange(size), np.eye(size)
    # The steepest column locates the extreme eigenvalues. Up to scale, every column mixes two extreme columns.
    steepest = variances[:, np.argmax(variances.max(0) / variances.min(0))]
    low, high = steepest.argmin(), steepest.argmax()
    ratios = variances[high] / variances[low]
    first, last = (variances[:, j] / variances[low, j] for j in (ratios.argmin(), ratios.argmax()))
    log_low, log_high = np.log(ratios.min()), np.log(ratios.max())
    samples = np.exp(log_low + (log_high - log_low) * (1 - np.cos(np.linspace(0, np.pi, 64))) / 2)
    share = np.clip((samples - ratios.min()) / max(np.ptp(ratios), 1e-300), 0, 1)[:, None]
    reciprocal = 1 / ((1 - share) * first + share * last)
    functions = np.concatenate([reciprocal, reciprocal**2])
    functions /= np.linalg.norm(functions, axis=1, keepdims=True)
    triangle, pivots, *_ = lapack.dgeqp3(functions)
    pivots, strength = pivots - 1, np.abs(triangle.diagonal())
    rank = int((strength > _ROUNDING * strength[0]).sum())
    weights = np.empty((rank, size))
    weights[:, pivots] = lapack.dtrtrs(triangle[:rank, :rank], np.triu(triangle[:rank]))[0]
    return pivots[:rank], weights


class EigenAxis:
    """The n eigenvectors of one axis, with the random effects and the gaps expressed in them.

    Parameters
    ----------
    vectors : (n, n) array
        U for time, or W for space. Row i is the i-th time or station in the eigenbasis.
    eigenvalues : (n,) array
        λ for time, or α for space.
    variances : (n, n_other) array
        ``λ_i α_j + ν_j``, the reciprocal of D, with this axis first.
    gaps : (m,) int array
        Each gap's index along this axis.
    effects : slice
        The columns of the solver's J for the random effects that this axis indexes.
    """

    def __init__(
        self, vectors: Array, eigenvalues: Array, variances: Array, gaps: Array, effects: slice
    ) -> None:
        self.vectors = vectors
        self.eigenvalues = eigenvalues
        self.variances = variances
        self.effects = effects
        self.precisions = 1 / variances
        self.ones = vectors.sum(axis=0)
        self.has_effects = effects.stop > effects.start
        self.distinct, self.gap_index = np.unique(gaps, return_inverse=True)
        self.distinct_rows = vectors[self.distinct]
        self.gap_rows = vectors[gaps]

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The rows and weights of the `interpolative_decomposition` along this axis."""
        # The derivatives need sums that are weighted by the eigenvalue, so it is included as a column.
        shifted = self.eigenvalues - self.eigenvalues.min() + np.ptp(self.eigenvalues) + 1e-300
        return interpolative_decomposition(np.column_stack([self.variances, shifted, np.ones(len(shifted))]))

    def between_gaps(self, diagonals: Array) -> Array:
        """``gap_rows diag(d) gap_rows'`` for each row d: from (b, n) to (b, m, m)."""
        rows = self.distinct_rows
        scaled = (diagonals[:, None, :] * rows).reshape(-1, rows.shape[1])
        matrices = (scaled @ rows.T).reshape(len(diagonals), len(rows), len(rows))
        return matrices.take(self.gap_index, axis=2).take(self.gap_index, axis=1)

    @cached_property
    def _pooling(self) -> Array:
        """The indicator matrix (distinct, m) of the gaps' times or stations."""
        members = self.gap_index == np.arange(len(self.distinct))[:, None]
        if members.size < 20_000:
            return members.astype(float)
        from scipy.sparse import csr_array

        return csr_array(members, dtype=float)

    def pool(self, stack: Array) -> Array:
        """Add up the rows of the gaps that share a time or station: from (b, m, k) to (b, distinct, k)."""
        if isinstance(self._pooling, np.ndarray):
            return self._pooling @ stack
        return np.stack([self._pooling @ matrix for matrix in stack])
