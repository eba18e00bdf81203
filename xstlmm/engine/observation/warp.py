"""What a transform of the response provides: a normal on the scale of z, as a distribution on the scale of y."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.parameters import Parameter
from xstlmm.engine.observation.normal import TERMS, crossing, density, hermite, mehler, normal_rule

TAIL = 8.5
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
    shown = 0
    """The index of the response that is `predicted`."""

    @property
    def unbounded(self) -> "Transform":
        """The same without any bounds that the user has set."""
        return self

    @property
    def predicted(self) -> "Transform":
        """The one that takes predictions back to y. It differs where the readings are of several responses."""
        return self

    def showing(self, response: int) -> "Transform":
        """The same, for predictions of the response with this index."""
        return self

    def take(self, rows: Array) -> "Transform":
        """The transform of some of the readings."""
        return self

    def forward(self, y: Array, values: Values) -> Array:
        """z."""
        return y

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        """The derivatives of z by the transform's own parameters."""
        return {}

    def log_jacobian(self, y: Array, values: Values) -> float:
        """``Σ ln dz/dy``. It is linear in any parameter."""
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

    def crps(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        """The continuous ranked probability score of each y, for flat arrays."""
        spread = deviation(variance)
        x = np.clip((y - mean) / spread, -1e100, 1e100)
        return spread * (x * special.erf(x / np.sqrt(2)) + 2 * density(x) - 1 / np.sqrt(np.pi))


def deviation(variance: Array) -> Array:
    """The standard deviation, held above 0 so that one can divide by it."""
    return np.sqrt(np.maximum(variance, 1e-200))


class Warp(Transform):
    """Any other transform. It needs `forward`, `log_jacobian`, `inverse` and `limits`; the rest is by quadrature,
    unless it has a closed form."""

    linear = False

    def _ends(self, mean: Array, spread: Array, values: Values, tail: float = TAIL) -> list[Array]:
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
            y, weight = self._distribution(means[part], deviation(variances[part]), values)
            # Measured from the median, a y that is all but certain keeps its exact value.
            median = self.inverse(means[part], values)
            first[part] = median + (weight * (y - median[:, None])).sum(axis=-1)
            second[part] = (weight * (y - first[part, None]) ** 2).sum(axis=-1) * (variances[part] > 0)
        return first.reshape(mean.shape), second.reshape(mean.shape)

    def hermite_coefficients(self, mean: Array, spread: Array, values: Values) -> Iterator[Array]:
        """Of y in the Hermite polynomials, from degree 1 on. Beyond a limit they integrate in closed form."""
        low, high = self._ends(mean, spread, values, TAIL + 2)
        x, weight = normal_rule(low, high, TERMS + 32)
        x = np.column_stack([low, x, high])
        y = self.inverse(mean[:, None] + spread[:, None] * x, values) - self.inverse(mean, values)[:, None]
        inside = weight * y[:, 1:-1]
        below = density(low) * y[:, 0]
        above = density(high) * y[:, -1]
        polynomials = hermite(x)
        previous = next(polynomials)
        for degree, current in enumerate(polynomials, 1):
            beyond = (above * previous[:, -1] - below * previous[:, 0]) / np.sqrt(degree)
            yield np.einsum("nk,nk->n", inside, current[:, 1:-1]) + beyond
            previous = current

    def covariance(
        self, mean: Array, variance: Array, rows: slice, covariance: Array, values: Values
    ) -> Array:
        spread = deviation(variance)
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
            centre = mean[part]
            spread = deviation(variance[part])
            seen = y[part]
            low, high = self._ends(centre, spread, values)
            kink = np.clip((self.forward(seen, values) - centre) / spread, low, high)
            for above, (start, stop, end) in enumerate([(low, kink, low), (kink, high, high)]):
                x, weight = normal_rule(start, stop)
                miss = self.inverse(centre[:, None] + spread[:, None] * x, values) - seen[:, None]
                total[part] += 2 * (weight * (above - special.ndtr(x)) * miss).sum(axis=-1)
                flat = np.abs(self.inverse(centre + spread * end, values) - seen)
                total[part] += special.ndtr(-end if above else end) ** 2 * flat
        return total
