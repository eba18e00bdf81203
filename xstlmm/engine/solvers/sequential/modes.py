"""Independent series with the covariance ``V = αR + νI``, where R is exponential in time and ``α + ν = 1``.

A scalar Kalman filter gives the inverse of each as a product. With φ the correlation from one time to the next,
απ the state's predicted variance and ``F = απ + ν`` the innovation's,

    V⁻¹[t, t] = d_t,    V⁻¹[t, u] = p_t a_(t-1) ⋯ a_(u+1) q_u  for t > u.

V covers the full times only. The filter passes a thin time without an update, and there the same product gives, both
with a minus sign, the weights by which the full times predict it, and the covariance of those predictions' errors.

The filters of all J series are laid end to end, which makes each recursion one call of LAPACK. Arrays are (J, T).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed
from xstlmm.engine.linalg import SingularCovarianceError, row_dots
from xstlmm.engine.solvers.sequential.bridges import OrnsteinUhlenbeckBridge

_NEGLIGIBLE = 1e-17
"""α and a are held at this or more, which changes no digit of V⁻¹ and lets both be divided by."""


def _recur(factors: Array, terms: Array, *, back: bool = False) -> Array:
    """``x_(t+1) = factor_t x_t + term_(t+1)``, or going back ``x_t = factor_t x_(t+1) + term_t``."""
    band = np.empty((2, factors.size), order="F")
    band[1] = -factors.ravel()
    band[1, factors.shape[1] - 1 :: factors.shape[1]] = 0
    return lapack.dtbtrs(band, terms.ravel(), uplo="L", trans="NT"[back], diag="U")[0].reshape(terms.shape)


def _later(values: Array) -> Array:
    """Each time's value at the next one."""
    return np.concatenate([np.zeros((len(values), 1)), values[:, :-1]], axis=1)


def _earlier(values: Array) -> Array:
    """Each time's value at the one before."""
    return np.concatenate([values[:, 1:], np.zeros((len(values), 1))], axis=1)


def _steps(rates: Array, times: Array, since: float) -> tuple[Array, Array]:
    """φ from each time to the next, and the share of the state's variance that is new at each time."""
    distinct, which = np.unique(rates, return_inverse=True)
    phi = decayed(np.outer(distinct, np.diff(times, append=np.inf)))
    phi[:, -1] = 0
    return phi[which], renewed(distinct[:, None], np.diff(times, prepend=since))[0][which]


class KrigingWeights(NamedTuple):
    """``V⁻¹ρ`` for a covariance ρ with something at or after the time l, and before the next. Each part is (M, J).

    It is ``earlier q_u a_(u+1) ⋯ a_(l-1)`` at u < l, ``centre`` at l, and ``later a_(l+1) ⋯ a_(t-1) p_t`` at t > l.
    ``explained`` is ``ρ'V⁻¹ρ``.
    """

    earlier: Array
    centre: Array
    later: Array
    explained: Array


class Modes:
    """``fresh`` (J,) is ν, and R is ``exp(-rate × lag)`` for each of the ``rates`` (J,). ``thin`` is (T,).

    The series start from zero at the time ``since``, and are stationary if that is -∞.
    """

    def __init__(self, nu: Array, rates: Array, times: Array, sparse: Array, since: float) -> None:
        self.since = since
        self.times, self.rates, self.is_sparse, self.sparse = times, rates, sparse, np.flatnonzero(sparse)
        self.full: Array | slice = np.flatnonzero(~sparse) if len(self.sparse) else slice(None)
        self.nu, self.alpha = nu, alpha = nu[:, None], np.maximum(1 - nu[:, None], _NEGLIGIBLE)
        self.phi, self._renewal = phi, renewal = _steps(rates, times, since)
        self._bridges = OrnsteinUhlenbeckBridge(times, sparse, rates, since) if len(self.sparse) else None
        # Differencing with φ makes V tridiagonal. Its pivots are F, which one pass of the filter then polishes.
        own_phi, own_renewal = _steps(rates, times[self.full], since) if self._bridges else (phi, renewal)
        diagonal = alpha * own_renewal + nu * (2 - own_renewal)
        diagonal[:, :1] = alpha * own_renewal[:, :1] + nu
        pivots, _, failed = lapack.dpttrf(diagonal.ravel(), (-nu * own_phi).ravel()[:-1])
        if failed:
            raise SingularCovarianceError
        factors = phi * phi
        factors[:, self.full] *= nu / pivots.reshape(diagonal.shape)
        self.pi = _recur(factors, renewal)
        self.F = alpha * self.pi + nu
        self.log_determinant = float(np.log(self.F[:, self.full]).sum())
        variance, self.F[:, self.sparse] = self.F[:, self.sparse], np.inf
        self.inverse = inverse = 1 / self.F
        # The share of the state's error that a time leaves, and the weight of what it brings.
        self._retained, self._weight = nu * inverse, inverse.copy()
        self._retained[:, self.sparse] = self._weight[:, self.sparse] = 1
        self.a, self.q = np.maximum(phi * self._retained, _NEGLIGIBLE), phi * alpha * self.pi * self._weight
        self.n = _earlier(_recur(self.a**2, inverse, back=True))
        reach = self.q * self.n
        self.d, self.p = inverse + self.q * reach, self.a * reach - self._weight
        self.d[:, self.sparse] -= variance

    @cached_property
    def _multipliers(self) -> Array:
        return (-self.phi * self._retained).ravel()[:-1]

    def _divide(self, series: Array, solved: Array) -> None:
        """``solved ← V⁻¹ series`` at the full times, for series (J, T) that are zero at the thin ones."""
        given, row, phi = series.ravel(), solved.ravel(), self.phi.ravel()[:-1]
        row[0], spare = given[0], phi * given[:-1]
        np.subtract(given[1:], spare, out=row[1:])
        row[:] = lapack.dpttrs(self.F.ravel(), self._multipliers, row, overwrite_b=1)[0]
        row[:-1] -= np.multiply(phi, row[1:], out=spare)

    def solve(self, columns: Array) -> Array:
        """``V⁻¹ columns`` at the full times, for a stack (c, J, T). At thin ones, the columns less what the full
        times predict of them; and there the given columns are set to zero."""
        result = np.empty(columns.shape)
        for column, solved in zip(columns, result, strict=True):
            own, column[:, self.sparse] = column.take(self.sparse, axis=1), 0
            self._divide(column, solved)
            if self._bridges:
                solved[:, self.sparse] = own - self._bridges.across(column - self.nu * solved)
        return result

    def solve_back(self, columns: Array, out: Array | None = None) -> Array:
        """The transpose of `solve`. It overwrites the columns. ``out`` must be contiguous, and another array."""
        result = np.empty(columns.shape) if out is None else out
        for column, solved in zip(columns, result, strict=True):
            if not self._bridges:
                self._divide(column, solved)
                continue
            own, column[:, self.sparse] = column.take(self.sparse, axis=1), 0
            pushed = self._bridges.back(own, len(self.times))
            self._divide(column + self.nu * pushed, solved)
            solved -= pushed
            solved[:, self.sparse] = own
        return result

    def _sums(self, series: Array) -> tuple[Array, Array]:
        """``R series``, and the decayed sums of the series from each time on, of which that is made."""
        later = _recur(self.phi, series, back=True)
        return _recur(self.phi, self._renewal * later), later

    def smoothed(self, series: Array, times: Array) -> Array:
        """The state's correlation at any times with the data's, times series (J, T). The result is (M, J)."""
        product, later = (part.T for part in self._sums(series))
        following, padded = (
            self.times.searchsorted(times, "right"),
            np.hstack([self.since, self.times, np.inf]),
        )
        past, wait = (times - padded[following])[:, None], (padded[following + 1] - times)[:, None]
        before = decayed(self.rates * past) * product[following - 1] * (following > 0)[:, None]
        after = decayed(self.rates * wait) * later[following % len(later)] * np.isfinite(wait)
        return before + renewed(self.rates, past)[0] * after

    def adjoint(
        self, by_d: Array, by_p: Array, by_q: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        """The derivatives by α (with ν held) and by the rate, each (J,), of ``ln|V|`` plus a function of V⁻¹, less
        ``Σ left' V right`` with these stacks (r, J, T) held.

        The function's derivatives by d, p and q are given. Those by a follow: scaling one a is the same as scaling
        all later p, and dividing all q from that time on.
        """
        a, q, n, phi, inverse, squares = self.a, self.q, self.n, self.phi, self.inverse, self.a**2
        by_log_a = np.cumsum((_earlier(by_p * self.p) - by_q * q)[:, ::-1], axis=1)[:, ::-1]
        by_next = _recur(squares, _later(q * (by_d * q + by_p * a)))
        by_q = by_q + n * (2 * by_d * q + by_p * a)
        by_log_a += a * (n * (by_p * q + 2 * by_next * a) - by_q)
        sparse, by_log_phi = np.s_[:, self.sparse], by_q * phi
        by_F = inverse * (1 - by_log_a - inverse * (by_d - by_p + by_next))
        by_F[sparse] = by_log_phi[sparse] - by_d[sparse]
        by_log_phi[sparse] += by_q[sparse] * q[sparse]
        by_new = _recur(squares, by_F, back=True)
        onward = 2 * phi * self.pi * self._retained * _earlier(by_new)
        for (first, first_later), (second, second_later) in zip(
            map(self._sums, left), map(self._sums, right), strict=True
        ):
            by_new -= first_later * second_later
            onward -= first * _earlier(second_later) + second * _earlier(first_later)
        by_log_phi += by_log_a + self.alpha * phi * (onward - 2 * phi * _earlier(by_new))
        at_first = self.alpha[:, 0] * by_new[:, 0] * renewed(self.rates, self.times[0] - self.since)[1]
        return row_dots(by_new, self._renewal), at_first - by_log_phi[:, :-1] @ np.diff(self.times)

    @cached_property
    def _filtered(self) -> Array:
        """``ρ'V⁻¹ρ`` for each time's state, from the values up to that time."""
        return _recur(self.phi**2, self.pi**2 * self.inverse)

    def of_state(self, steps: Array, times: Array) -> KrigingWeights:
        """For the state at any times; ``steps`` are the last of the data's times up to each, or else the first."""
        known, alpha = self.times, self.alpha.T
        parts = self.pi, self._retained, self._weight, self.n, self.a, self.q
        pi, left, weight, n, a, q = (part.T[steps] for part in parts)
        following = known[np.minimum(steps + 1, len(known) - 1)]
        lags = times - known[steps], known[0] - times, following - np.maximum(times, known[0])
        past, early, wait = (np.maximum(lag, 0)[:, None] * self.rates for lag in lags)
        grown = (
            renewed(self.rates, np.minimum(times, known[0])[:, None] - self.since)[0] / self._renewal[:, 0]
        )
        since, fading = decayed(past), decayed(early) * grown
        ahead = (since**2 * pi * left - np.expm1(-2 * past)) * decayed(wait)
        return KrigingWeights(
            fading * (since * left / alpha - a * ahead * n),
            fading * (since * pi * weight - q * ahead * n),
            -fading * ahead,
            fading**2 * (since**2 * self._filtered.T[steps] + ahead**2 * n),
        )
