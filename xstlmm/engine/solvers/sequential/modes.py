"""The inverse of ``V = αR + νI``, an AR(1) series plus white noise, for each of J independent modes.

R is ``exp(-rate × lag)`` and ``α + ν = 1``. Let φ_t be the correlation from time t to the next. The scalar
Kalman filter and smoother (Durbin and Koopman, 2012, whose K, L, N and D are our q, a, n and d) are

    F_t = α π_t + ν                            the variance of the innovation
    q_t = φ_t α π_t / F_t                      the Kalman gain
    a_t = φ_t ν / F_t
    π_(t+1) = φ_t a_t π_t + 1 - φ_t²           the predicted variance of the state, over α
    n_(t-1) = 1 / F_t + a_t² n_t               backwards from n_T = 0

Then ``ln|V| = Σ ln F_t``, and the inverse is semiseparable:

    V⁻¹[t, t] = d_t                            with d_t = 1 / F_t + q_t² n_t
    V⁻¹[t, u] = p_t a_(t-1) ⋯ a_(u+1) q_u      for t > u, with p_t = a_t q_t n_t - 1 / F_t.

V covers the full times (f) only. At a sparse time (s) the filter makes no update, and we set ``1 / F = 0``,
``a = φ``, ``q = φ α π``, ``p = a q n - 1`` and ``d = q² n - α π - ν``. The same two formulas then give
``-V_sf V_ff⁻¹`` between a sparse time and a full one, and ``-(V_ss - V_sf V_ff⁻¹ V_fs)`` between sparse times.
This extension is our own.

Arrays are (J, T). The J series are laid end to end, so that each recursion is one call of LAPACK.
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
    """Solve ``x_(t+1) = factor_t x_t + term_(t+1)`` in each row, or going back ``x_t = factor_t x_(t+1) + term_t``."""
    band = np.empty((2, factors.size), order="F")
    band[1] = -factors.ravel()
    band[1, factors.shape[1] - 1 :: factors.shape[1]] = 0
    return lapack.dtbtrs(band, terms.ravel(), uplo="L", trans="NT"[back], diag="U")[0].reshape(terms.shape)


def _later(values: Array) -> Array:
    """Shift forward in time: entry t is the value at t - 1, and the first is zero."""
    return np.concatenate([np.zeros((len(values), 1)), values[:, :-1]], axis=1)


def _earlier(values: Array) -> Array:
    """Shift back in time: entry t is the value at t + 1, and the last is zero."""
    return np.concatenate([values[:, 1:], np.zeros((len(values), 1))], axis=1)


def _steps(rates: Array, times: Array, since: float) -> tuple[Array, Array]:
    """φ from each time to the next, and the state's noise variance ``1 - φ²`` over the step into each time."""
    distinct, which = np.unique(rates, return_inverse=True)
    phi = decayed(np.outer(distinct, np.diff(times, append=np.inf)))
    phi[:, -1] = 0
    return phi[which], renewed(distinct[:, None], np.diff(times, prepend=since))[0][which]


class KrigingWeights(NamedTuple):
    """``V⁻¹ρ`` in semiseparable form, where ρ (T,) is the state's correlation between a target time and the data's.

    Let l be the last of the data's times up to the target. Each field is (M, J), for M targets:

        (V⁻¹ρ)_u = earlier q_u a_(u+1) ⋯ a_(l-1)    for u < l
        (V⁻¹ρ)_l = centre
        (V⁻¹ρ)_t = later a_(l+1) ⋯ a_(t-1) p_t      for t > l
        ρ'V⁻¹ρ   = explained
    """

    earlier: Array
    centre: Array
    later: Array
    explained: Array


class Modes:
    """The filtered modes. The attributes ``F``, ``pi``, ``a``, ``q``, ``n``, ``d`` and ``p`` are the module's symbols.

    Parameters
    ----------
    nu : (J,) array
        Each mode's share ν of white noise.
    rates : (J,) array
        Each mode's decay rate.
    times : (T,) array
        Increasing times.
    sparse : (T,) bool array
        True at the times that are left out of the grid.
    since : float
        The time at which the states were zero. With -∞ they are stationary.
    """

    def __init__(self, nu: Array, rates: Array, times: Array, sparse: Array, since: float) -> None:
        self.since = since
        self.times, self.rates, self.is_sparse, self.sparse = times, rates, sparse, np.flatnonzero(sparse)
        self.full: Array | slice = np.flatnonzero(~sparse) if len(self.sparse) else slice(None)
        self.nu, self.alpha = nu, alpha = nu[:, None], np.maximum(1 - nu[:, None], _NEGLIGIBLE)
        self.phi, self._renewal = phi, renewal = _steps(rates, times, since)
        self._bridges = OrnsteinUhlenbeckBridge(times, sparse, rates, since) if len(self.sparse) else None
        # Differencing with φ makes V tridiagonal. Its pivots are F, which one pass of the filter then refines.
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
        # The share ν / F of the state's variance that an update retains, and the weight 1 / F of the innovation.
        self._retained, self._weight = nu * inverse, inverse.copy()
        self._retained[:, self.sparse] = self._weight[:, self.sparse] = 1
        self.a, self.q = np.maximum(phi * self._retained, _NEGLIGIBLE), phi * alpha * self.pi * self._weight
        self.n = _earlier(_recur(self.a**2, inverse, back=True))
        reach = self.q * self.n
        self.d, self.p = inverse + self.q * reach, self.a * reach - self._weight
        self.d[:, self.sparse] -= variance

    @cached_property
    def _multipliers(self) -> Array:
        """-a: the subdiagonal of the unit bidiagonal L in `_divide`."""
        return (-self.phi * self._retained).ravel()[:-1]

    def _divide(self, series: Array, solved: Array) -> None:
        """Write ``V⁻¹ series`` into ``solved``, for series (J, T) that are zero at the sparse times.

        With Δ the differences ``x_t - φ_(t-1) x_(t-1)``, the matrix ``Δ V Δ' = L diag(F) L'`` is tridiagonal.
        """
        given, row, phi = series.ravel(), solved.ravel(), self.phi.ravel()[:-1]
        row[0], spare = given[0], phi * given[:-1]
        np.subtract(given[1:], spare, out=row[1:])
        row[:] = lapack.dpttrs(self.F.ravel(), self._multipliers, row, overwrite_b=1)[0]
        row[:-1] -= np.multiply(phi, row[1:], out=spare)

    def solve(self, columns: Array) -> Array:
        """For a stack x (c, J, T): ``V_ff⁻¹ x_f`` at the full times, and ``x_s - V_sf V_ff⁻¹ x_f`` at the sparse ones.

        The given columns are set to zero at the sparse times.
        """
        result = np.empty(columns.shape)
        for column, solved in zip(columns, result, strict=True):
            own, column[:, self.sparse] = column.take(self.sparse, axis=1), 0
            self._divide(column, solved)
            if self._bridges:
                solved[:, self.sparse] = own - self._bridges.across(column - self.nu * solved)
        return result

    def solve_back(self, columns: Array, out: Array | None = None) -> Array:
        """Apply the transpose of `solve`, overwriting the columns. ``out`` must be another, contiguous array."""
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
        """``R x`` for series x (J, T), and the backward sums ``b_t = x_t + φ_t b_(t+1)`` from which it is made."""
        later = _recur(self.phi, series, back=True)
        return _recur(self.phi, self._renewal * later), later

    def smoothed(self, series: Array, times: Array) -> Array:
        """``Σ_t R(t*, t) series[:, t]`` for series (J, T), at any M times t*. The result is (M, J)."""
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
        """Reverse-mode derivatives of ``ln|V| + f(V⁻¹) - Σ_k left_k' V right_k`` through the filter and the smoother.

        No derivative of f by a is needed: to scale one a is to scale all later p, and to divide all q from that
        time on.

        Parameters
        ----------
        by_d, by_p, by_q : (J, T) arrays
            The derivatives of f.
        left, right : (r, J, T) arrays
            Held fixed. With ``right = V⁻¹u``, this term differentiates the solved profiles, as ``dV⁻¹ = -V⁻¹ dV V⁻¹``.

        Returns
        -------
        by_alpha, by_rate : (J,) arrays
            The derivatives by α with ν held, and by the rate.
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
        """``ρ'V⁻¹ρ`` for the state at each time, using only the data up to that time."""
        return _recur(self.phi**2, self.pi**2 * self.inverse)

    def of_state(self, steps: Array, times: Array) -> KrigingWeights:
        """The weights for the state at M ``times``. ``steps`` (M,) is each one's l, or 0 if it precedes the data."""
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
