"""The correlation of a stationary ARMA(p, q) process on regular time steps (Shumway and Stoffer, 2017).

The process is ``x_t = Σ_i ar_i x_(t-i) + e_t + Σ_j ma_j e_(t-j)``. Let ψ be its impulse response, and
``ma_0 = 1``. For unit noise the autocovariances γ satisfy, at every lag k ≥ 0,

    γ_k - Σ_i ar_i γ_|k-i| = Σ_(j=k..q) ma_j ψ_(j-k).

The first p + 1 equations are solved together, and the others are a recursion. The correlation is ``γ_k / γ_0``.
Its derivatives come from the complex step (Squire and Trapp, 1998), ``f'(θ) = Im f(θ + iε) / ε``, which is
exact to rounding.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.errors import ModelError

_OFF_STEP = 0.15
"""How far, in steps, a time may lie from its step. Calendar months and years stay within it."""
_YEARS = (365.2425, 365, 366)
"""The mean days in a year of the calendars whose months differ in length."""


class NonStationaryError(ModelError):
    """The autoregressive coefficients describe no stationary process."""


def regular_step(times: Array) -> float:
    """The step of increasing times that lie on a regular sequence, perhaps with holes."""
    gaps = np.diff(times)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    step = _mean_months(times, step) or float((times[-1] - times[0]) / np.rint(gaps / step).sum())
    require_on_steps(times, times[0], step)
    return step


def _mean_months(times: Array, guess: float) -> float | None:
    """The calendar's own mean step, if the times are days that lie whole months apart.

    The mean gap of a short record differs from it, and would drift away from the months that follow.
    """
    months = round(guess * 12 / _YEARS[0])
    elapsed = times - times[0]
    if not months or np.ptp(np.diff(times)) < 0.1:
        return None
    years = _YEARS if elapsed[-1] > 4 * 366 else _YEARS[:1]  # a shorter record may lack a leap day
    steps = (months * year / 12 for year in years)
    spreads = {step: np.ptp(elapsed - step * np.rint(elapsed / step)) for step in steps}
    step = min(spreads, key=lambda step: spreads[step])
    return step if spreads[step] < 4 else None


def require_on_steps(times: Array, origin: float, step: float) -> None:
    """Refuse times that fall between the steps."""
    position = (times - origin) / step
    off = np.abs(position - np.rint(position))
    if off.size and off.max() > _OFF_STEP:
        raise ModelError(
            f"An ARMA correlation is defined on regular steps (here of {step:.6g}), but the time "
            f"{times[off.argmax()]:.6g} after the first lies between two. Use times on the steps, or "
            "time_correlation='exponential' or 'matern', which take any times."
        )


def _autocorrelation(ar: Array, ma: Array, count: int) -> Array:
    """The correlations at lags 0 to count - 1, for real or complex coefficients ``ar`` (p,) and ``ma`` (q,)."""
    from scipy.signal import lfilter

    p, q = len(ar), len(ma)
    left, right = np.concatenate([[1], -ar]), np.concatenate([[1], ma])
    impulse = lfilter(right, left, np.eye(1, q + 1)[0])
    size = max(count, p + 1, q + 1)
    # `forcing` is the right-hand side of the module's equations.
    forcing = np.zeros(size, dtype=np.result_type(left, right))
    forcing[: q + 1] = [right[k:] @ impulse[: q + 1 - k] for k in range(q + 1)]
    system = np.zeros((p + 1, p + 1), dtype=forcing.dtype)
    k, i = np.indices(system.shape)
    np.add.at(system, (k, np.abs(k - i)), left[i])
    start = np.linalg.solve(system, forcing[: p + 1])
    forcing[: p + 1] = np.convolve(left, start)[: p + 1]
    return lfilter([1.0], left, forcing)[:count] / start[0]


@dataclass(frozen=True)
class Arma(Correlation):
    """The ARMA correlation. ``ar`` and ``ma`` name the coefficients, and lags are rounded to multiples of ``step``."""

    ar: tuple[str, ...]
    ma: tuple[str, ...]
    step: float

    def _at(self, h: Array, values: Values, perturbed: str = "") -> Array:
        """The correlation at lags h, with 1e-30 i added to the coefficient that ``perturbed`` names, if any."""
        ar, ma = (
            np.array([values[name] + (1e-30j if name == perturbed else 0) for name in names])
            for names in (self.ar, self.ma)
        )
        if len(ar) and np.abs(np.roots(np.concatenate([[1], -ar.real]))).max() > 1 - 1e-7:
            raise NonStationaryError(
                f"The coefficients {dict(zip(self.ar, ar.real.tolist(), strict=True))} are not stationary. "
                "Choose values whose autoregressive polynomial has all roots outside the unit circle."
            )
        finite = np.isfinite(h)
        steps = np.rint(np.where(finite, h, 0) / self.step).astype(int)
        return finite * _autocorrelation(ar, ma, int(steps.max(initial=0)) + 1)[steps]

    def __call__(self, h: Array, values: Values) -> Array:
        return self._at(h, values)

    def derivatives(self, h: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        return {name: self._at(h, values, name).imag * 1e30 for name in self.ar + self.ma if name in names}
