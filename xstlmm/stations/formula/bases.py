"""The functions of a formula that have settings, and may learn from the fitted values.

Each takes the sample of its argument at the fitted cells and its settings. It returns a picklable function
that works cell by cell, so results do not depend on which cells are evaluated together, and the names of
that function's columns; none if it gives one plain value for each cell. Its keywords are plain data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

MAX_SIZE = 100
MAX_DEGREE = 20

Basis = tuple[partial[np.ndarray], tuple[str, ...]]


def _count(value: Any, name: str, low: int, high: int) -> int:
    if not isinstance(value, int | float) or not low <= value <= high or value != int(value):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number + 1) for number in range(count))


def _shift(x: np.ndarray, mean: float, spread: float) -> np.ndarray:
    return (x - mean) / spread


def center(sample: np.ndarray) -> Basis:
    """The values less their mean."""
    return partial(_shift, mean=float(sample.mean()), spread=1.0), ()


def scale(sample: np.ndarray, ddof: int = 1) -> Basis:
    """The values less their mean, over their standard deviation."""
    if sample.min() == sample.max():
        raise ValueError("its argument is constant")
    spread = float(sample.std(ddof=_count(ddof, "ddof", 0, 1)))
    return partial(_shift, mean=float(sample.mean()), spread=spread), ()


def _waves(x: np.ndarray, period: float, order: int) -> np.ndarray:
    angles = (2 * np.pi / period * x)[..., None] * np.arange(1, order + 1)
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(*x.shape, 2 * order)
    # A wave sampled at its zeros must show as a column of zeros, not as rounding noise.
    return np.where(np.abs(waves) < 1e-10, 0.0, waves)


def harmonics(sample: np.ndarray, period: float, order: int = 1) -> Basis:
    """The sine and cosine of 2πkx / period, for k from 1 to `order`."""
    order = _count(order, "the order", 1, MAX_SIZE // 2)
    if not isinstance(period, int | float) or not 0 < period < np.inf:
        raise ValueError(f"the period must be a positive number, not {period!r}")
    names = tuple(f"{wave}{k + 1}" for k in range(order) for wave in ("sin", "cos"))
    return partial(_waves, period=period, order=order), names


def _powers(x: np.ndarray, degree: int) -> np.ndarray:
    return x[..., None] ** np.arange(1, degree + 1)


def _orthogonal(x: np.ndarray, steps: Sequence[tuple[float, float, float]], first: float) -> np.ndarray:
    before = np.zeros_like(x)
    current = np.full_like(x, first)
    columns = []
    for shift, back, norm in steps:
        before, current = current, ((x - shift) * current - back * before) / norm
        columns.append(current)
    return np.stack(columns, axis=-1)


def poly(sample: np.ndarray, degree: int = 1, raw: bool = False) -> Basis:
    """Polynomials that are orthonormal over the fitted cells, as R's ``poly``; or the `raw` powers."""
    degree = _count(degree, "the degree", 1, MAX_DEGREE)
    if raw:
        return partial(_powers, degree=degree), _numbered(degree)
    x, counts = _distinct(sample, degree + 1)
    first = sample.size**-0.5
    norm = 0.0
    steps = []
    before = np.zeros_like(x)
    current = np.full_like(x, first)
    for _ in range(degree):
        shift = np.sum(counts * x * current**2)
        back = norm
        following = (x - shift) * current - back * before
        norm = np.sqrt(np.sum(counts * following**2))
        before = current
        current = following / norm
        steps.append((float(shift), float(back), float(norm)))
    return partial(_orthogonal, steps=steps, first=first), _numbered(degree)


def _distinct(sample: np.ndarray, needed: int) -> tuple[np.ndarray, np.ndarray]:
    values, counts = np.unique(sample, return_counts=True)
    if values.size < needed:
        raise ValueError(f"it needs {needed} distinct values, and the data have {values.size}")
    return values, counts


def _knots(
    sample: np.ndarray, inner: int, knots: Any, lower: float | None, upper: float | None
) -> np.ndarray:
    """The bounds, and between them the stated knots or `inner` quantiles of the sample."""
    lower = sample.min() if lower is None else float(lower)
    upper = sample.max() if upper is None else float(upper)
    if knots is None:
        within = sample[(sample >= lower) & (sample <= upper)]
        shares = np.arange(1, inner + 1) / (inner + 1)
        distinct = _distinct(within, inner + 2)[0]
        knots = np.quantile(within, shares)
        if not (np.diff([lower, *knots, upper]) > 0).all():  # ties, such as the zeros of rainfall
            knots = np.quantile(distinct, shares)
    knots = np.array([lower, *np.sort(np.ravel(knots)), upper], dtype=float)
    if knots.size > MAX_SIZE + 2 or not (np.diff(knots) > 0).all():
        raise ValueError(f"it takes up to {MAX_SIZE} distinct knots between {lower:g} and {upper:g}")
    return knots


def _spline(x: np.ndarray, curve: Any, ends: tuple[float, float] | None) -> np.ndarray:
    """A spline basis; beyond its `ends` it continues as straight lines."""
    if ends is None:
        return curve(x)
    inside = np.clip(x, *ends)
    values = curve(inside)
    beyond = np.abs(x - inside) > 0
    values[beyond] += (x - inside)[beyond][:, None] * curve(inside[beyond], 1)
    return values


def _b_splines(x: np.ndarray, knots: Sequence[float], degree: int) -> np.ndarray:
    from scipy.interpolate import BSpline

    weights = np.eye(len(knots) + degree - 1)[:, 1:].copy()
    return _spline(x, BSpline(np.pad(knots, degree, mode="edge"), weights, degree), (knots[0], knots[-1]))


def _cubic_splines(x: np.ndarray, knots: Sequence[float], cyclic: bool) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    values = np.eye(len(knots))[:, 1 : len(knots) - cyclic]
    curve = CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    return _spline(x, curve, None if cyclic else (knots[0], knots[-1]))


def _either(df: Any, knots: Any) -> None:
    if (df is None) == (knots is None):
        raise ValueError("it takes either df, the number of columns, or knots")


def bs(
    sample: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Basis:
    """B-splines without the first, as R's ``bs``."""
    degree = _count(degree, "the degree", 1, 5)
    df = degree if df is None and knots is None else df
    _either(df, knots)
    inner = 0 if df is None else _count(df, "df", degree, MAX_SIZE) - degree
    knots = _knots(sample, inner, knots, lower_bound, upper_bound)
    return partial(_b_splines, knots=knots.tolist(), degree=degree), _numbered(knots.size + degree - 2)


def _cubic(
    cyclic: bool,
    sample: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Basis:
    """Natural or cyclic cubic splines, each 1 at one knot and 0 at the others; the first knot has none."""
    _either(df, knots)
    inner = 0 if df is None else _count(df, "df", 1, MAX_SIZE) - 1 + cyclic
    knots = _knots(sample, inner, knots, lower_bound, upper_bound)
    return partial(_cubic_splines, knots=knots.tolist(), cyclic=cyclic), _numbered(knots.size - 1 - cyclic)


BASES: dict[str, Callable[..., Basis]] = {
    "center": center,
    "scale": scale,
    "harmonics": harmonics,
    "poly": poly,
    "bs": bs,
    "cr": partial(_cubic, False),
    "cc": partial(_cubic, True),
}
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "shift": _shift,
    "waves": _waves,
    "powers": _powers,
    "orthogonal": _orthogonal,
    "b_splines": _b_splines,
    "cubic_splines": _cubic_splines,
}


def basis_state(basis: Basis) -> list[Any]:
    """What a basis has learned, as JSON can hold it."""
    function, names = basis
    return [next(name for name in _FUNCTIONS if _FUNCTIONS[name] is function.func), function.keywords, names]


def basis_from(state: Sequence[Any]) -> Basis:
    """The reverse."""
    name, keywords, names = state
    return partial(_FUNCTIONS[name], **keywords), tuple(names)
