"""Dense factorisations for the solvers, and the one rule for when a covariance counts as singular.

No jitter is added to a diagonal. A factorisation that fails, or a covariance that fails `require_regular`,
raises `SingularCovarianceError`.

Large products go through numpy, which releases the GIL and owns the BLAS threads (see `threads`). Small
matrices go straight to scipy's LAPACK wrappers, whose calls cost less.
"""

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array
from xstlmm.errors import ModelError

_SMALL = 256
"""Matrices up to this order go straight to LAPACK."""
_SMALLEST_SHARE = 1e-11
ILL_CONDITIONED = 3e4
"""Above this condition (see `require_regular`), slower methods that lose fewer digits are used."""


class SingularCovarianceError(ModelError):
    """The covariance of the data cannot be inverted to useful accuracy."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The covariance is singular to working precision: some values determine others exactly. "
            "This comes from a nugget at or near 0 with stations at one position, a very smooth "
            "correlation or a very long range. Give 'nugget' a positive value, or leave it free."
        )


def require_regular(precision: float, variance: float) -> float:
    """The condition ``precision * variance`` of a covariance. Raises if it is 1e11 or more.

    ``precision`` estimates the largest diagonal entry of the inverse: one over the smallest variance
    of a value given the others. ``variance`` is the largest diagonal entry of the covariance. Their product is
    a lower bound on the condition number, and rounding errors grow with it: at the limit, about five digits of
    a result are right.
    """
    if not precision * variance * _SMALLEST_SHARE < 1:
        raise SingularCovarianceError
    return float(precision * variance)


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with ``L L' = matrix``. Only the matrix's lower triangle is read."""
    if 0 < len(matrix) <= _SMALL:
        upper, failed = lapack.dpotrf(matrix.T, lower=0, clean=1)
        if failed:
            raise SingularCovarianceError
        return upper.T
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise SingularCovarianceError from None


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangular matrix, which may be overwritten.

    A large one is halved recursively: ``[[A, 0], [B, C]]⁻¹ = [[A⁻¹, 0], [-C⁻¹ B A⁻¹, C⁻¹]]``.
    """
    if len(lower) <= _SMALL:
        return lapack.dtrtri(lower.T, lower=0, overwrite_c=1)[0].T if len(lower) else lower
    half = len(lower) // 2
    lower[:half, :half] = invert_lower(lower[:half, :half])
    lower[half:, half:] = invert_lower(lower[half:, half:])
    lower[half:, :half] = -(lower[half:, half:] @ (lower[half:, :half] @ lower[:half, :half]))
    return lower


def whitener(matrix: Array) -> tuple[Array, float]:
    """The inverse Cholesky factor W, with ``W' W = matrix⁻¹``, and the log determinant of the matrix."""
    if not len(matrix):
        return matrix, 0.0
    lower = cholesky(matrix)
    log_determinant = 2 * float(np.log(lower.diagonal()).sum())
    if not np.isfinite(log_determinant):
        raise SingularCovarianceError
    return invert_lower(lower), log_determinant


def signed_whitener(matrix: Array, count: int) -> Array:
    """The lower triangular W for which ``W matrix W'`` is diagonal, with ``count`` ones and then minus ones.

    The matrix ``[[A, B'], [B, C]]`` must be quasi-definite: A (count, count) positive definite, and C negative
    definite. W is the inverse of the block factor whose diagonal blocks are the Cholesky factors of A and of
    ``B A⁻¹ B' - C``.
    """
    white = np.zeros(matrix.shape)
    first = white[:count, :count] = invert_lower(cholesky(matrix[:count, :count]))
    below = np.dot(matrix[count:, :count], first.T)
    second = white[count:, count:] = invert_lower(cholesky(np.dot(below, below.T) - matrix[count:, count:]))
    np.negative(second.dot(below).dot(first), out=white[count:, :count])
    return white


def diagonalise_pair(first: Array, second: Array) -> tuple[Array, Array, float]:
    """Solve the generalised eigenproblem ``second W = (first + second) W diag(ν)``.

    Both matrices (S, S) are positive semi-definite, and only their sum must be regular.

    Returns
    -------
    nu : (S,) array
        The eigenvalues, increasing within [0, 1].
    W : (S, S) array
        ``W' first W = diag(1 - ν)`` and ``W' second W = diag(ν)``.
    log_determinant : float
        ``ln|first + second|``.
    """
    white, log_determinant = whitener(first + second)
    values, rotation = np.linalg.eigh(white @ second @ white.T)
    return np.clip(values, 0, 1), white.T @ rotation, log_determinant


def square_root(matrix: Array) -> Array:
    """An L (n, rank) with ``L L' = matrix`` for a positive semi-definite matrix, by pivoted Cholesky."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=1)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root


def eigh_centrosymmetric(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, in no particular order, and the eigenvectors of a symmetric matrix.

    A correlation over evenly spaced times is centrosymmetric: reversing its rows and columns leaves it
    unchanged. Its eigenvectors can then be taken as even or odd, and each kind solves a problem of half the
    order (Cantoni and Butler, 1976), which takes a quarter of the operations in all. Any other matrix goes to
    `numpy.linalg.eigh`.
    """
    size, half = len(matrix), len(matrix) // 2
    if size < 64 or not np.array_equal(matrix, matrix[::-1, ::-1]):
        return np.linalg.eigh(matrix)
    rest = size - half
    weight = np.ones(rest)
    weight[half:] = np.sqrt(0.5)
    near, far = matrix[:rest, :rest], matrix[:rest, ::-1][:, :rest]
    even_values, even = np.linalg.eigh((near + far) * weight * weight[:, None])
    odd_values, odd = np.linalg.eigh((near - far)[:half, :half])
    vectors = np.zeros((size, size))
    vectors[:rest, :rest] = even * (np.sqrt(0.5) / weight[:, None])
    vectors[:half, rest:] = odd * np.sqrt(0.5)
    vectors[rest:] = vectors[:half][::-1] * np.repeat([1.0, -1.0], [rest, half])
    return np.concatenate([even_values, odd_values]), vectors


def row_dots(left: Array, right: Array) -> Array:
    """The diagonal of ``left @ right.T``."""
    return np.einsum("...j,...j->...", left, right)


def inner(left: Array, right: Array) -> Array:
    """All inner products (a, b) between two stacks (a, T, S) and (b, T, S)."""
    cells = left.shape[-1] * left.shape[-2]
    return left.reshape(-1, cells) @ right.reshape(-1, cells).T


def covariance_root(information: Array) -> tuple[Array, Array]:
    """R (k, r), where ``R R'`` is the estimates' covariance, from the Hessian (k, k) of -2 log likelihood; and which
    of them (k,) the data identify. R leaves out the directions about which the data say nothing."""
    # For a variance whose effect the trend absorbs, the information is rounding noise of either sign.
    scale = np.sqrt(np.where(information.diagonal() > 1e-200, information.diagonal(), np.inf))
    sizes, directions = np.linalg.eigh(np.clip(information / np.outer(scale, scale), -1, 1))
    seen = sizes > 1e-10
    root = directions[:, seen] * np.sqrt(2 / sizes[seen]) / scale[:, None]
    return root, (directions[:, ~seen] ** 2).sum(axis=1) < 1e-4
