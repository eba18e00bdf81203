"""One axis, time or space, of the spectral solver's eigenbasis."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array

_FEW = 48
_ROUNDING = 1e-15


def interpolative_decomposition(variances: Array) -> tuple[Array, Array]:
    """A few rows of a matrix from which its reciprocal, and products of reciprocals, follow to rounding error.

    Each column of ``variances`` (n, m) is a positive linear function of the same n eigenvalues. Reciprocals of
    such functions form a Cauchy matrix, whose singular values fall geometrically: some thirty rows span it to
    the last digit of a float64, however large n is. Returns those r rows and weights (r, n) with
    ``f = weights.T @ f[rows]`` for f any reciprocal, product of two, or such a product times the eigenvalue.
    """
    size = len(variances)
    if size <= _FEW:
        return np.arange(size), np.eye(size)
    # Any column orders the rows; take the steepest. Every column then lies between two extreme ones.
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
    """The n eigenvectors of one axis, and what the effects and the gaps look like in them.

    Parameters
    ----------
    vectors
        (n, n); row i is the i-th time or station in the eigenbasis.
    eigenvalues
        (n,), of R or of A.
    variances
        (n, n_other); the diagonal of ``R ⊗ A + I ⊗ N`` in the eigenbasis, with this axis first.
    gaps
        (m,); each gap's index along this axis.
    effects
        Where the random effects that are indexed by this axis lie among the solver's corrections.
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
        """The `interpolation` along this axis."""
        # The eigenvalue itself joins in, as the weight of the sums that the derivatives need.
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
