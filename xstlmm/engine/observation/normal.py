"""Functions of normal variables: quadrature for one, and Mehler's series for the covariance of two."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count, islice

import numpy as np

from xstlmm.engine.arrays import Array

TERMS = 128
"""The most terms of Mehler's series."""
_NEGLIGIBLE = 1e-10
"""The series of a pair ends once the rest cannot change its correlation by this much."""
_HALVINGS = 34


def density(x: Array) -> Array:
    """Of the standard normal."""
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


@cache
def _legendre(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def normal_rule(start: Array | float, stop: Array | float, size: int = 64) -> tuple[Array, Array]:
    """Nodes and weights (..., size) that integrate against the standard normal density between two limits."""
    nodes, weights = _legendre(size)
    width = np.asarray(stop - start)[..., None]
    x = np.asarray(start)[..., None] + width * nodes
    return x, width * weights * density(x)


def hermite(x: Array) -> Iterator[Array]:
    """The Hermite polynomials that are orthonormal under the standard normal, from degree 0 on."""
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    for degree in count():
        yield current
        previous, current = current, (x * current - np.sqrt(degree) * previous) / np.sqrt(degree + 1)


def mehler(coefficients: Iterator[Array], variance: Array, rows: slice, correlation: Array) -> Array:
    """Some rows of the covariance of N functions of standard normals: ``Σ_k c_ik c_jk ρ_ij^k``.

    ``coefficients`` gives the functions' Hermite coefficients c (N,) from degree 1 on, and ``variance`` (N,) is the
    sum of their squares. What is left of it bounds the rest of the series, so that only the pairs with a kink and
    a high correlation take many terms.
    """
    total = np.zeros_like(correlation)
    power = correlation.copy()
    left = variance.copy()
    first = np.arange(len(variance))[rows, None]
    second = np.arange(len(variance))
    power[first == second] = 0
    pairs: tuple[Array, ...] | slice = slice(None)
    partial = total
    for degree, coefficient in enumerate(islice(coefficients, TERMS), 1):
        partial += coefficient[first] * coefficient[second] * power
        power *= correlation
        left -= coefficient**2
        if degree > 1 and not degree & (degree - 1):
            total[pairs] = partial
            share = np.sqrt(np.maximum(left, 0) / np.maximum(variance, 1e-300))
            going = np.abs(power) * share[first] * share[second] > _NEGLIGIBLE
            if not going.any():
                break
            if going.mean() < 0.25:
                first, second = (np.broadcast_to(index, going.shape)[going] for index in (first, second))
                pairs = (first - (rows.start or 0), second)
                partial, power, correlation = partial[going], power[going], correlation[going]
    np.fill_diagonal(total[:, rows], variance[rows])
    return total


def crossing(below: Callable[[Array], Array], shape: tuple[int, ...], reach: float) -> Array:
    """For each element, the point within ``reach`` of zero at which ``below`` turns from true to false."""
    point = np.zeros(shape)
    for halving in range(1, _HALVINGS + 1):
        point += np.where(below(point), reach, -reach) / 2**halving
    return point
