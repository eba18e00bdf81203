"""Independent series with the covariance ``V = αR + νI``, where R is exponential in time and ``α + ν = 1``.

A scalar Kalman filter gives the inverse of each as a product. With φ the correlation from one time to the next,
απ the state's predicted variance and ``F = απ + ν`` the innovation's,

    V⁻¹[t, t] = d_t,    V⁻¹[t, u] = p_t a_(t-1) ⋯ a_(u+1) q_u  for t > u.

The filters of all J series are laid end to end, which makes each recursion one call of LAPACK. Arrays are (J, T).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed
from xstlmm.engine.linalg import SingularCovarianceError

_NEGLIGIBLE = 1e-17
"""α and a are held at this or more, which changes no digit of V⁻¹ and lets both be divided by."""


def _recur(factors: Array, terms: Array, *, back: bool = False) -> Array:
    """``x_(t+1) = factor_t x_t + term_(t+1)``, or going back ``x_t = factor_t x_(t+1) + term_t``."""
    band = np.empty((2, factors.size), order="F")
    band[1] = -factors.ravel()
    band[1, factors.shape[1] - 1 :: factors.shape[1]] = 0
    return lapack.dtbtrs(band, terms.ravel(), uplo="L", trans="NT"[back], diag="U")[0].reshape(terms.shape)


def _later(values: Array, first: float = 0.0) -> Array:
    """Each time's value at the next one."""
    return np.concatenate([np.full((len(values), 1), first), values[:, :-1]], axis=1)


def _earlier(values: Array) -> Array:
    """Each time's value at the one before."""
    return np.concatenate([values[:, 1:], np.zeros((len(values), 1))], axis=1)


class Weights(NamedTuple):
    """``V⁻¹ρ`` for a covariance ρ with something at or after the time l, and before the next. Each part is (M, J).

    It is ``earlier q_u a_(u+1) ⋯ a_(l-1)`` at u < l, ``centre`` at l, and ``later a_(l+1) ⋯ a_(t-1) p_t`` at t > l.
    ``explained`` is ``ρ'V⁻¹ρ``.
    """

    earlier: Array
    centre: Array
    later: Array
    explained: Array


class Modes:
    """``fresh`` (J,) is ν, and R is ``exp(-rate × lag)`` for each of the ``rates`` (J,)."""

    def __init__(self, fresh: Array, rates: Array, times: Array) -> None:
        self.times, self.rates = times, rates
        self.nu, self.alpha = nu, alpha = fresh[:, None], np.maximum(1 - fresh[:, None], _NEGLIGIBLE)
        distinct, which = np.unique(rates, return_inverse=True)
        exponent = np.outer(distinct, np.diff(times, append=np.inf))
        self.phi = phi = (decayed(exponent) * np.isfinite(exponent))[which]
        self._renewal = renewal = _later(-np.expm1(-2 * exponent), 1.0)[which]
        # Differencing with φ makes V tridiagonal. Its pivots are F, which one pass of the filter then polishes.
        diagonal = alpha * renewal + nu * (2 - renewal)
        pivots, _, failed = lapack.dpttrf(diagonal.ravel(), (-nu * phi).ravel()[:-1])
        if failed:
            raise SingularCovarianceError
        self.pi = _recur(phi * phi * nu / pivots.reshape(phi.shape), renewal)
        self.F = alpha * self.pi + nu
        self.inverse = inverse = 1 / self.F
        self.a, self.q = np.maximum(phi * nu * inverse, _NEGLIGIBLE), phi * alpha * self.pi * inverse
        self.n = _earlier(_recur(self.a**2, inverse, back=True))
        reach = self.q * self.n
        self.d, self.p = inverse + self.q * reach, self.a * reach - inverse
        self.log_determinant = float(np.log(self.F).sum())

    @cached_property
    def _multipliers(self) -> Array:
        return (-self.phi * self.nu * self.inverse).ravel()[:-1]

    def solve(self, columns: Array, out: Array | None = None) -> Array:
        """``V⁻¹ columns`` for a stack (c, J, T). ``out`` must be contiguous, and another array."""
        result, phi = np.empty(columns.shape) if out is None else out, self.phi.ravel()[:-1]
        spare = np.empty(len(phi))
        for column, solved in zip(columns, result, strict=True):
            given, row = column.ravel(), solved.ravel()
            row[0] = given[0]
            np.subtract(given[1:], np.multiply(phi, given[:-1], out=spare), out=row[1:])
            row[:] = lapack.dpttrs(self.F.ravel(), self._multipliers, row, overwrite_b=1)[0]
            row[:-1] -= np.multiply(phi, row[1:], out=spare)
        return result

    def chain(self, by_d: Array, by_p: Array, by_q: Array) -> tuple[Array, Array]:
        """The derivatives of ``ln|V|`` plus a function of V⁻¹ by α (with ν held) and by the rate, each (J,).

        The function's derivatives by d, p and q are given. Those by a follow: scaling one a is the same as scaling
        all later p, and dividing all q from that time on.
        """
        a, q, n, inverse, squares = self.a, self.q, self.n, self.inverse, self.a**2
        by_log_a = np.cumsum((_earlier(by_p * self.p) - by_q * q)[:, ::-1], axis=1)[:, ::-1]
        by_next = _recur(squares, _later(q * (by_d * q + by_p * a)))
        by_q = by_q + n * (2 * by_d * q + by_p * a)
        by_log_a += a * (n * (by_p * q + 2 * by_next * a) - by_q)
        by_F = _recur(squares, inverse * (1 - by_log_a - inverse * (by_d - by_p + by_next)), back=True)
        lost = 2 * self.alpha * self.phi**2 * (self.nu * self.pi * inverse - 1)
        by_log_phi = by_q * self.phi + by_log_a + _earlier(by_F) * lost
        return (by_F * self._renewal).sum(axis=1), -by_log_phi[:, :-1] @ np.diff(self.times)

    @cached_property
    def _filtered(self) -> Array:
        """``ρ'V⁻¹ρ`` for each time's state, from the values up to that time."""
        return _recur(self.phi**2, self.pi**2 * self.inverse)

    def of_state(self, steps: Array, times: Array) -> Weights:
        """For the state at any times; ``steps`` are the last of the data's times up to each, or else the first."""
        known, nu, alpha = self.times, self.nu.T, self.alpha.T
        pi, inverse, n, a, q = (part.T[steps] for part in (self.pi, self.inverse, self.n, self.a, self.q))
        following = known[np.minimum(steps + 1, len(known) - 1)]
        lags = times - known[steps], known[0] - times, following - np.maximum(times, known[0])
        past, early, wait = (np.maximum(lag, 0)[:, None] * self.rates for lag in lags)
        since, fading = decayed(past), decayed(early)
        ahead = (since**2 * pi * nu * inverse - np.expm1(-2 * past)) * decayed(wait)
        return Weights(
            fading * (since * nu * inverse / alpha - a * ahead * n),
            fading * (since * pi * inverse - q * ahead * n),
            -fading * ahead,
            fading**2 * (since**2 * self._filtered.T[steps] + ahead**2 * n),
        )
