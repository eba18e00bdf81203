"""The Matérn correlation (see Cressie, 1993), scaled to be exp(-3) at its range for every smoothness ν.

With K_ν the modified Bessel function of the second kind,

    M(x) = 2^(1-ν) / Γ(ν) · x^ν K_ν(x),    correlation(h) = M(c h / range),

where c solves ``M(c) = exp(-3)``. This scaling is our own convention: it makes the range comparable with that
of the exponential correlation ``exp(-3 h / range)``, which is the case ν = 1/2. For ν = 1/2, 3/2 and 5/2, M is
exp(-x) times 1, ``1 + x`` and ``1 + x + x²/3``. All functions work elementwise.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array

_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
_FAR = 150.0


def _bessel(x: Array, smoothness: float, power: float, order: float, at_zero: float) -> Array:
    """``2^(1-ν) / Γ(ν) · x^power · K_order(x)``, evaluated once per pair if x is symmetric."""
    if x.ndim == 2 and len(x) > 16 and x.shape[0] == x.shape[1] and np.array_equal(x, x.T):
        upper = np.triu_indices(len(x))
        result = np.empty_like(x)
        result[upper] = result.T[upper] = _bessel(x[upper], smoothness, power, order, at_zero)
        return result
    tiny = x < 10.0 ** (-280 / max(power, 1.0))
    safe = np.where(tiny, 1.0, x)
    scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
    return np.where(tiny, at_zero, scale * safe**power * special.kv(order, safe))


def _unscaled(x: Array, smoothness: float) -> Array:
    """M(x)."""
    x = np.minimum(x, _FAR)
    if smoothness in _POLYNOMIALS:
        return np.polyval(_POLYNOMIALS[smoothness], x) * np.exp(-x)
    return _bessel(x, smoothness, smoothness, smoothness, 1.0)


def _unscaled_by_log_range(x: Array, smoothness: float) -> Array:
    """``-x M'(x) = 2^(1-ν) / Γ(ν) · x^(ν+1) K_(ν-1)(x)``."""
    x = np.minimum(x, _FAR)
    if smoothness in _POLYNOMIALS:
        polynomial = _POLYNOMIALS[smoothness]
        return x * (np.polyval(polynomial, x) - np.polyval(np.polyder(polynomial), x)) * np.exp(-x)
    return _bessel(x, smoothness, smoothness + 1, smoothness - 1, 0.0)


@lru_cache(maxsize=64)
def rate(smoothness: float) -> float:
    """The c with ``M(c) = exp(-3)``, by Newton's method on the logarithms."""
    x = np.array(3.0 * (2 * smoothness) ** 0.45)
    for _ in range(60):
        value = _unscaled(x, smoothness)
        step = np.clip((np.log(value) + 3) * value / _unscaled_by_log_range(x, smoothness), -1, 1)
        x = x * np.exp(step)
        if abs(step) < 1e-14:
            break
    return float(x)


def matern(x: Array, smoothness: float) -> Array:
    """The correlation at ``x = h / range``."""
    return _unscaled(rate(smoothness) * x, smoothness)


def by_log_range(x: Array, smoothness: float) -> Array:
    """The correlation's derivative by the logarithm of the range, at ``x = h / range``."""
    return _unscaled_by_log_range(rate(smoothness) * x, smoothness)


def by_smoothness(x: Array, smoothness: float) -> Array:
    """The correlation's derivative by ν, as a central difference that is good to about ten digits."""
    step = 2e-5 * smoothness
    return (matern(x, smoothness + step) - matern(x, smoothness - step)) / (2 * step)
