"""The transforms that ``transform=`` names, with their closed forms."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.observation.normal import density, hermite
from xstlmm.engine.observation.warp import Transform, Warp, deviation
from xstlmm.errors import DataError, require_one_of

POWER, SCALE = "boxcox_lambda", "boxcox_scale"
ANY_POWER = 0.37
"""Stands for a power that is not yet known, where only the rough shape of the response matters."""
TRANSFORMS = ("log", "log1p", "sqrt", "boxcox")


@dataclass(frozen=True)
class Log(Warp):
    """``z = ln(y + shift)``."""

    shift: float
    exponential = True

    def forward(self, y: Array, values: Values) -> Array:
        return np.log1p(y) if self.shift else np.log(y)

    def log_jacobian(self, y: Array, values: Values) -> float:
        return -float(self.forward(y, {}).sum())

    def inverse(self, z: Array, values: Values) -> Array:
        return np.expm1(z) if self.shift else np.exp(z)

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        return self.inverse(mean + variance / 2, values), np.exp(2 * mean + variance) * np.expm1(variance)

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        scale = np.exp(mean + variance / 2)
        return np.outer(scale[rows], scale) * np.expm1(covariance)

    def matching(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        modelled = np.log1p(variance / (mean + self.shift) ** 2)
        return self.forward(mean, values) - modelled / 2, modelled


@dataclass(frozen=True)
class SquareRoot(Warp):
    """``z = √y``. A z below 0 stands for y = 0."""

    def forward(self, y: Array, values: Values) -> Array:
        return np.sqrt(y)

    def log_jacobian(self, y: Array, values: Values) -> float:
        """The derivative is infinite at zero, so a zero stands for the values that would be rounded to it:
        those below half the smallest positive value, with the mean derivative over that interval."""
        positive = y[y > 0]
        return -float(
            np.log(2 * np.sqrt(positive)).sum() + (y.size - positive.size) * np.log(positive.min() / 2) / 2
        )

    def limits(self, values: Values) -> tuple[float, float]:
        return 0.0, np.inf

    def inverse(self, z: Array, values: Values) -> Array:
        return np.maximum(z, 0) ** 2

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        """From the second and fourth moments of the smaller side of zero, so that nothing large cancels."""
        far = np.minimum(np.abs(mean) / deviation(variance), 35)
        square = far * far
        mass = special.ndtr(-far)
        height = density(far)
        second = variance * ((1 + square) * mass - far * height)
        fourth = variance**2 * ((3 + square * (6 + square)) * mass - far * (5 + square) * height)
        whole = mean**2 + variance
        above = (4 * mean**2 + 2 * variance) * variance - fourth + second * (2 * whole - second)
        return np.where(mean > 0, whole - second, second), np.where(mean > 0, above, fourth - second**2)

    def hermite_coefficients(self, mean: Array, spread: Array, values: Values) -> Iterator[Array]:
        """The mean derivatives of y by z, of which the third is a point mass at zero."""
        far = np.clip(mean / spread, -35, 35)
        yield 2 * spread * (mean * special.ndtr(far) + spread * density(far))
        yield np.sqrt(2) * spread**2 * special.ndtr(far)
        kink = 2 * spread**2 * density(far)
        for degree, polynomial in zip(count(3), hermite(-far)):
            yield kink * polynomial / np.sqrt(degree * (degree - 1) * (degree - 2))


@dataclass(frozen=True)
class BoxCox(Warp):
    """``z = ((y / g)^λ - 1) / λ``, with the scale g the geometric mean of the data, so that λ is free of units.

    A z below ``-1 / λ`` stands for y = 0. λ is kept at 0 or more, because below it y has no mean.
    """

    scale: float
    exponential = True
    parameters = (Parameter(POWER, Kind.POWER),)

    def forward(self, y: Array, values: Values) -> Array:
        return special.boxcox(y / self.scale, values[POWER])

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        if POWER not in names:
            return {}
        log = np.log(np.where(y > 0, y / self.scale, 1))
        change = log**2 * special.hyp1f1(2, 3, values[POWER] * log) / 2
        return {POWER: change if y.all() else np.where(y > 0, change, values[POWER] ** -2)}

    def log_jacobian(self, y: Array, values: Values) -> float:
        return float((values[POWER] - 1) * np.log(y / self.scale).sum() - y.size * np.log(self.scale))

    def limits(self, values: Values) -> tuple[float, float]:
        return -1 / values[POWER] if values[POWER] > 1e-30 else -np.inf, np.inf

    def inverse(self, z: Array, values: Values) -> Array:
        floor = self.limits(values)[0]
        return self.scale * np.where(z <= floor, 0, special.inv_boxcox(np.maximum(z, floor), values[POWER]))


def transform_for(
    name: str | None,
    y: Array,
    response: str = "the response",
    fixed: Values | None = None,
    censored: Array | None = None,
) -> Transform:
    """The named transform, if the measured values y lie in its domain. ``fixed`` may hold Box-Cox's scale.

    Where they are ``censored``, the y are limits.
    """
    if name is None:
        return Transform()
    require_one_of("transform", name, TRANSFORMS, ", or None")
    censored = np.zeros(y.shape, bool) if censored is None else censored
    zero = censored & (y == 0) & ((fixed or {}).get(POWER) != 0)
    inside = {"log": y > 0, "boxcox": (y > 0) | zero, "sqrt": y >= 0, "log1p": y > -1}
    if not inside[name].all():
        others = [f"transform={other!r}" for other in ("sqrt", "log1p") if inside[other].all()]
        if y.min() == 0:
            others.insert(0, "transform='boxcox' with bounds=(0, None) and a power above 0")
        rule = {"sqrt": "of 0 or more", "log1p": "above -1"}.get(name, "above 0")
        raise DataError(
            f"transform={name!r} needs values {rule}, but {response} has {np.count_nonzero(~inside[name]):,} outside "
            f"that, the lowest {y.min():g}. Use {' or '.join(others) or 'transform=None, or mask those values'}."
        )
    if name == "boxcox":
        if fixed and SCALE in fixed:
            return BoxCox(fixed[SCALE])
        return BoxCox(float(np.exp(np.log(y[~censored]).mean())))
    return SquareRoot() if name == "sqrt" else Log(float(name == "log1p"))
