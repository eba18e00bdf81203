"""Transforms of the response, and moments on the original scale of what is Gaussian on the transformed one."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.errors import DataError, require_one_of

POWER = "boxcox_lambda"
TRANSFORMS = ("log", "log1p", "sqrt", "boxcox")


class Transform:
    """No transform, and the contract of the others: z = forward(y) follows the linear mixed model."""

    parameters: tuple[Parameter, ...] = ()
    linear = True

    def forward(self, y: Array, values: Values) -> Array:
        """z."""
        return y

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        """The derivatives of z by the transform's own parameters."""
        return {}

    def log_jacobian(self, y: Array) -> float:
        """``Σ ln dz/dy``. It depends on no parameter."""
        return 0.0

    def inverse(self, z: Array, values: Values) -> Array:
        """y."""
        return z

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        """The mean and variance of y from those of z."""
        return mean, variance

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        """Some rows of the covariance matrix of y, from z's means and variances and the same rows of its own."""
        return covariance

    def interval(self, mean: Array, variance: Array, level: float, values: Values) -> tuple[Array, Array]:
        """The image of z's central interval."""
        half = special.ndtri((1 + level) / 2) * np.sqrt(variance)
        return self.inverse(mean - half, values), self.inverse(mean + half, values)

    def crps(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        """The continuous ranked probability score of each y, for flat arrays."""
        spread = np.sqrt(np.maximum(variance, 1e-300))
        if self.linear:
            x = np.clip((y - mean) / spread, -1e100, 1e100)
            return spread * (x * special.erf(x / np.sqrt(2)) + 2 * _density(x) - 1 / np.sqrt(np.pi))
        # Twice the quantile loss, integrated on either side of the observation, where it has a kink.
        kink, total = np.clip((self.forward(y, values) - mean) / spread, -8, 8), np.zeros(len(y))
        for part in blocks(len(y), 10_000):
            for above, (x, weight) in enumerate(
                [_normal_rule(-8.0, kink[part]), _normal_rule(kink[part], 8 + spread[part])]
            ):
                quantile = self._quantile(mean[part, None] + spread[part, None] * x, values)
                total[part] += 2 * (weight * (above - special.ndtr(x)) * (quantile - y[part, None])).sum(
                    axis=-1
                )
        return total

    def _quantile(self, z: Array, values: Values) -> Array:
        return self.inverse(z, values)


def _density(x: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


@cache
def _legendre() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return (nodes + 1) / 2, weights / 2


def _normal_rule(start: Array | float, stop: Array | float) -> tuple[Array, Array]:
    """Nodes and weights (..., 64) that integrate against the standard normal density between two limits."""
    nodes, weights = _legendre()
    width = np.asarray(stop - start)[..., None]
    x = np.asarray(start)[..., None] + width * nodes
    return x, width * weights * _density(x)


@dataclass(frozen=True)
class Log(Transform):
    """``z = ln(y + shift)``."""

    shift: float
    linear = False

    def forward(self, y: Array, values: Values) -> Array:
        return np.log1p(y) if self.shift else np.log(y)

    def log_jacobian(self, y: Array) -> float:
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


@dataclass(frozen=True)
class SquareRoot(Transform):
    """``z = √y``."""

    linear = False

    def forward(self, y: Array, values: Values) -> Array:
        return np.sqrt(y)

    def log_jacobian(self, y: Array) -> float:
        """The derivative is infinite at zero, so a zero stands for the values that would be rounded to it:
        those below half the smallest positive value, with the mean derivative over that interval."""
        positive = y[y > 0]
        return -float(
            np.log(2 * np.sqrt(positive)).sum() + (y.size - positive.size) * np.log(positive.min() / 2) / 2
        )

    def inverse(self, z: Array, values: Values) -> Array:
        return z * z

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        return mean**2 + variance, (4 * mean**2 + 2 * variance) * variance

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        return (4 * np.outer(mean[rows], mean) + 2 * covariance) * covariance

    def interval(self, mean: Array, variance: Array, level: float, values: Values) -> tuple[Array, Array]:
        lower, upper = Transform().interval(mean, variance, level, values)
        return np.maximum(lower, 0) ** 2, np.maximum(lower**2, upper**2)

    def _quantile(self, z: Array, values: Values) -> Array:
        return np.maximum(z, 0) ** 2


@dataclass(frozen=True)
class BoxCox(Transform):
    """``z = ((y / g)^λ - 1) / λ``, with g the geometric mean of the data, so that λ does not depend on units.

    A z below ``-1 / λ`` stands for y = 0. λ is kept at 0 or more, because below it y has no mean.
    """

    scale: float
    linear = False
    parameters = (Parameter(POWER, Kind.POWER),)

    def forward(self, y: Array, values: Values) -> Array:
        return special.boxcox(y / self.scale, values[POWER])

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        if POWER not in names:
            return {}
        log = np.log(y / self.scale)
        return {POWER: log**2 * special.hyp1f1(2, 3, values[POWER] * log) / 2}

    def log_jacobian(self, y: Array) -> float:
        return -y.size * float(np.log(self.scale))

    def inverse(self, z: Array, values: Values) -> Array:
        power = values[POWER]
        return self.scale * special.inv_boxcox(np.maximum(z, -(1 - 1e-16) / power) if power else z, power)

    def _nodes(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array, Array]:
        """Standard normal nodes over the part where y > 0, their weights, and y there."""
        spread = np.sqrt(np.maximum(variance, 1e-200))
        start = np.clip((-1 / max(values[POWER], 1e-30) - mean) / spread, -8.5, 8.5)
        x, weight = _normal_rule(start, 8.5 + 2 * spread)
        return x, weight, self.inverse(mean[:, None] + spread[:, None] * x, values)

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        first, second = np.empty((2, mean.size))
        means, variances = mean.ravel(), variance.ravel()
        for part in blocks(mean.size, 10_000):
            _, weight, y = self._nodes(means[part], variances[part], values)
            first[part] = (weight * y).sum(axis=-1)
            at_zero = np.maximum(1 - weight.sum(axis=-1), 0) * first[part] ** 2
            second[part] = ((weight * (y - first[part, None]) ** 2).sum(axis=-1) + at_zero) * (
                variances[part] > 0
            )
        return first.reshape(mean.shape), second.reshape(mean.shape)

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        """Mehler's series in the correlation, from each y's Hermite coefficients."""
        x, weight, y = self._nodes(mean, variance, values)
        spread = np.sqrt(np.maximum(variance, 1e-200))
        correlation = np.clip(covariance / np.outer(spread[rows], spread), -1, 1)
        total, power, previous, hermite = np.zeros_like(covariance), correlation.copy(), np.ones_like(x), x
        for degree in range(1, 21):
            coefficient = (weight * y * hermite).sum(axis=-1)
            total += np.outer(coefficient[rows], coefficient) * power
            power *= correlation
            previous, hermite = hermite, (x * hermite - np.sqrt(degree) * previous) / np.sqrt(degree + 1)
        np.fill_diagonal(total[:, rows], self.moments(mean[rows], variance[rows], values)[1])
        return total


def transform_for(name: str | None, y: Array, response: str = "the response") -> Transform:
    """The named transform, if the measured values y lie in its domain."""
    if name is None:
        return Transform()
    require_one_of("transform", name, TRANSFORMS, ", or None")
    inside = {"log": y > 0, "boxcox": y > 0, "sqrt": y >= 0, "log1p": y > -1}
    if not inside[name].all():
        others = [f"transform={other!r}" for other in ("sqrt", "log1p") if inside[other].all()]
        rule = {"sqrt": "of 0 or more", "log1p": "above -1"}.get(name, "above 0")
        raise DataError(
            f"transform={name!r} needs values {rule}, but {response} has {np.count_nonzero(~inside[name]):,} outside "
            f"that, the lowest {y.min():g}. Use {' or '.join(others) or 'transform=None, or mask those values'}."
        )
    if name == "boxcox":
        return BoxCox(float(np.exp(np.log(y).mean())))
    return SquareRoot() if name == "sqrt" else Log(float(name == "log1p"))
