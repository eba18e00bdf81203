"""What one reading says about its cell, given that all other values predict ``z ~ N(m, v)`` there.

Each kind of reading has a likelihood Z(m). Its pseudo-value is the Gaussian reading that pulls as hard on m, and
narrows v as much.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array

DEGREES = 4.0
"""Of the Student-t noise: the heaviest whole number of them that leaves it a variance, with a little to spare."""
_CORE = (DEGREES - 2) / DEGREES
"""Its squared scale over its variance."""


class Tilted(NamedTuple):
    """``deviance`` is -2 ln Z. A Gaussian reading has the ``score`` ``d ln Z / dm = (z - m) / total``, and the
    ``precision`` ``1 / total``, where the total variance is v and its noise."""

    deviance: Array
    score: Array
    precision: Array


def gaussian(error: Array, total: Array) -> Tilted:
    """Of a reading that lies ``error`` above m."""
    return Tilted(error**2 / total + np.log(2 * np.pi * total), error / total, 1 / total)


def censored(error: Array, variance: Array, side: Array) -> Tilted:
    """Of z lying above (``side`` 1) or below (-1) a limit that is ``error`` above m.

    The pseudo-value gives z its exact mean and variance, which is expectation propagation.
    """
    spread = np.sqrt(variance)
    margin = -side * error / spread
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(margin, 30) / np.sqrt(2))
    # The share of the variance that is lost. Far on the wrong side of the limit the exact form cancels.
    lost = np.where(margin < -300, 1 - np.minimum(margin, -300) ** -2.0, hazard * (hazard + margin))
    return Tilted(-2 * special.log_ndtr(margin), side * hazard / spread, lost / variance)


def tail_deviance(extra: Array, tail: Array) -> Array:
    """What Student's t of the variance ``tail`` charges, as -2 log density, for so much more noise variance."""
    return DEGREES * (np.log1p(extra / tail) - _CORE * extra / (tail + extra))


def extra_noise(error: Array, variance: Array, tail: Array, held: Array, inertia: float) -> Array:
    """The further noise variance, of 0 or more, that maximises the variational bound on Z under Student-t noise.

    The bound has up to two maxima, as an error can be the field's or the instrument's. The one that is further from
    the ``held`` noise must win by the ``inertia``.
    """
    found = np.zeros(len(error))
    rising = error**2 > variance * (1 + DEGREES * (1 - _CORE) * variance / tail)
    far = np.flatnonzero(rising | (error**2 > variance * (1 + DEGREES * (1 - _CORE))))  # Others have no root.
    # In units of v, the derivative is zero at the roots of a cubic in x = b + extra.
    square = error[far] ** 2 / variance[far]
    b = tail[far] / variance[far]
    c, core = 1 - b, _CORE * b
    cubic = [c - square + DEGREES * (2 * c - core), DEGREES * c * (c - 2 * core), -DEGREES * core * c**2]
    companion = np.zeros((len(far), 3, 3)) + np.eye(3, k=-1)
    companion[:, 0] = -np.column_stack(cubic) / (DEGREES + 1)
    roots = np.linalg.eigvals(companion).T
    roots = np.sort(np.where(roots.imag == 0, roots.real - b, np.nan), axis=0)
    trials = np.maximum([roots[0], np.nanmax(roots, axis=0)], 0)
    costs = square / (1 + trials) + np.log1p(trials) + tail_deviance(trials, b)
    costs += inertia * np.abs(1 / (1 + trials) - 1 / (1 + held[far] / variance[far]))
    found[far] = np.take_along_axis(trials, costs.argmin(axis=0)[None], 0)[0] * variance[far]
    return found
