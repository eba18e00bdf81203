"""Transforms of the response: what is Gaussian on the scale of z, as a distribution on the scale of y."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.estimate.normal import TERMS, crossing, density, hermite, mehler, normal_rule
from xstlmm.errors import DataError, require_one_of

POWER, SCALE = "boxcox_lambda", "boxcox_scale"
TRANSFORMS = ("log", "log1p", "sqrt", "boxcox")
_TAIL = 8.5
"""Beyond so many standard deviations, a normal has no mass that a double can show beside 1."""
_BLOCK = 2_000


class Transform:
    """No transform, and the contract of the others: z = forward(y) follows the linear mixed model.

    y is a rising function of z that is flat beyond `limits`, so it can have a point mass at either end. Draws,
    quantiles, moments, covariances and scores all follow from that one function, `inverse`.
    """

    parameters: tuple[Parameter, ...] = ()
    linear = True
    exponential = False
    """Whether y can grow as fast as ``exp(z)``. If not, z has a unit."""

    @property
    def unbounded(self) -> "Transform":
        """The same without any bounds that the user has set."""
        return self

    def forward(self, y: Array, values: Values) -> Array:
        """z."""
        return y

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        """The derivatives of z by the transform's own parameters."""
        return {}

    def log_jacobian(self, y: Array) -> float:
        """``Σ ln dz/dy``. It depends on no free parameter."""
        return 0.0

    def limits(self, values: Values) -> tuple[float, float]:
        """The floor and the ceiling of z, beyond which y changes no more."""
        return -np.inf, np.inf

    def inverse(self, z: Array, values: Values) -> Array:
        """y, for any z."""
        return z

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        """The mean and variance of y from those of z."""
        return mean, variance

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        """Some rows of the covariance matrix of y, from z's means and variances and the same rows of its own."""
        return covariance

    def matching(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        """The reverse of `moments`. It gives a mean of many y a distribution with the range and skew of one."""
        return mean, variance

    def quantile(self, mean: Array, variance: Array, probability: float, values: Values) -> Array:
        """Of y, from the mean and variance of z."""
        return self.inverse(mean + special.ndtri(probability) * np.sqrt(variance), values)

    def interval(self, mean: Array, variance: Array, level: float, values: Values) -> tuple[Array, Array]:
        """The central interval of y."""
        lower, upper = (self.quantile(mean, variance, (1 + side * level) / 2, values) for side in (-1, 1))
        return lower, upper

    def crps(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        """The continuous ranked probability score of each y, for flat arrays."""
        spread = _spread(variance)
        x = np.clip((y - mean) / spread, -1e100, 1e100)
        return spread * (x * special.erf(x / np.sqrt(2)) + 2 * density(x) - 1 / np.sqrt(np.pi))


def _spread(variance: Array) -> Array:
    return np.sqrt(np.maximum(variance, 1e-200))


class Warp(Transform):
    """Any other transform. It needs `forward`, `log_jacobian`, `inverse` and `limits`; the rest is by quadrature,
    unless it has a closed form."""

    linear = False

    def _ends(self, mean: Array, spread: Array, values: Values, tail: float = _TAIL) -> list[Array]:
        """The limits in standard deviations from the mean, as far as y and its square have mass there."""
        upper = tail + 2 * spread * self.exponential
        return [np.clip((limit - mean) / spread, -tail, upper) for limit in self.limits(values)]

    def _distribution(self, mean: Array, spread: Array, values: Values) -> tuple[Array, Array]:
        """Values of y (N, 66) and their weights: the nodes between the limits, and the mass beyond each."""
        low, high = self._ends(mean, spread, values)
        x, weight = normal_rule(low, high)
        x = np.column_stack([low, x, high])
        weight = np.column_stack([special.ndtr(low), weight, special.ndtr(-high)])
        return self.inverse(mean[:, None] + spread[:, None] * x, values), weight

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        first, second = np.empty((2, mean.size))
        means, variances = mean.ravel(), variance.ravel()
        for part in blocks(mean.size, _BLOCK):
            y, weight = self._distribution(means[part], _spread(variances[part]), values)
            # Measured from the median, a y that is all but certain keeps its exact value.
            median = self.inverse(means[part], values)
            first[part] = median + (weight * (y - median[:, None])).sum(axis=-1)
            second[part] = (weight * (y - first[part, None]) ** 2).sum(axis=-1) * (variances[part] > 0)
        return first.reshape(mean.shape), second.reshape(mean.shape)

    def hermite_coefficients(self, mean: Array, spread: Array, values: Values) -> Iterator[Array]:
        """Of y in the Hermite polynomials, from degree 1 on. Beyond a limit they integrate in closed form."""
        low, high = self._ends(mean, spread, values, _TAIL + 2)
        x, weight = normal_rule(low, high, TERMS + 32)
        x = np.column_stack([low, x, high])
        y = self.inverse(mean[:, None] + spread[:, None] * x, values) - self.inverse(mean, values)[:, None]
        inside, below, above = weight * y[:, 1:-1], density(low) * y[:, 0], density(high) * y[:, -1]
        polynomials = hermite(x)
        previous = next(polynomials)
        for degree, current in enumerate(polynomials, 1):
            beyond = (above * previous[:, -1] - below * previous[:, 0]) / np.sqrt(degree)
            yield np.einsum("nk,nk->n", inside, current[:, 1:-1]) + beyond
            previous = current

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        spread = _spread(variance)
        correlation = np.clip(covariance / np.outer(spread[rows], spread), -1, 1)
        own = self.moments(mean, variance, values)[1]
        return mehler(self.hermite_coefficients(mean, spread, values), own, rows, correlation)

    def matching(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        """By bisection: at any spread of z one mean of z gives the mean of y, and the variance rises with it."""
        with np.errstate(all="ignore"):  # A trial that overflows compares as too large, which it is.
            centre = self.forward(mean, values)
            guess = self.forward(mean + np.sqrt(variance), values) - centre

            def at(stretch: Array) -> tuple[Array, Array]:
                spread = guess * np.exp(stretch)
                shift = crossing(
                    lambda x: self.moments(centre + spread * x, spread**2, values)[0] < mean, mean.shape, 16
                )
                return centre + spread * shift, spread**2

            return at(crossing(lambda x: self.moments(*at(x), values)[1] < variance, mean.shape, 8))

    def crps(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        """Twice the quantile loss, integrated piece by piece between its kinks: the limits and the observation."""
        total = np.zeros(len(y))
        for part in blocks(len(y), _BLOCK):
            centre, spread, seen = mean[part], _spread(variance[part]), y[part]
            low, high = self._ends(centre, spread, values)
            kink = np.clip((self.forward(seen, values) - centre) / spread, low, high)
            for above, (start, stop, end) in enumerate([(low, kink, low), (kink, high, high)]):
                x, weight = normal_rule(start, stop)
                miss = self.inverse(centre[:, None] + spread[:, None] * x, values) - seen[:, None]
                total[part] += 2 * (weight * (above - special.ndtr(x)) * miss).sum(axis=-1)
                flat = np.abs(self.inverse(centre + spread * end, values) - seen)
                total[part] += special.ndtr(-end if above else end) ** 2 * flat
        return total


@dataclass(frozen=True)
class Log(Warp):
    """``z = ln(y + shift)``."""

    shift: float
    exponential = True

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

    def matching(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        modelled = np.log1p(variance / (mean + self.shift) ** 2)
        return self.forward(mean, values) - modelled / 2, modelled


@dataclass(frozen=True)
class SquareRoot(Warp):
    """``z = √y``. A z below 0 stands for y = 0."""

    def forward(self, y: Array, values: Values) -> Array:
        return np.sqrt(y)

    def log_jacobian(self, y: Array) -> float:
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
        far = np.minimum(np.abs(mean) / _spread(variance), 35)
        square, mass, height = far * far, special.ndtr(-far), density(far)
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

    A z below ``-1 / λ`` stands for y = 0. λ is kept at 0 or more, because below it y has no mean. With any other
    scale the Jacobian depends on λ, which must then be ``held``.
    """

    scale: float
    held: float = 1.0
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

    def log_jacobian(self, y: Array) -> float:
        return float((self.held - 1) * np.log(y / self.scale).sum() - y.size * np.log(self.scale))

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
            return BoxCox(fixed[SCALE], fixed[POWER])
        return BoxCox(float(np.exp(np.log(y[~censored]).mean())))
    return SquareRoot() if name == "sqrt" else Log(float(name == "log1p"))
