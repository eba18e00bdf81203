"""Each transform's moments, covariances and scores, against integrals of its inverse written out again."""

import numpy as np
import pytest
from scipy import integrate, stats

from xstlmm.engine.observation.transforms import POWER, BoxCox, Log, SquareRoot
from xstlmm.engine.observation.warp import Warp
from xstlmm.engine.predict.marginals import Marginals


class Clipped(Warp):
    """A transform with two limits and no closed form."""

    def forward(self, y, values):
        return y

    def limits(self, values):
        return -0.5, 1.0

    def inverse(self, z, values):
        return np.clip(z, -0.5, 1.0)


CASES = {
    "sqrt": (SquareRoot(), {}, lambda z: np.maximum(z, 0) ** 2),
    "boxcox": (BoxCox(3.0), {POWER: 0.8}, lambda z: 3 * np.maximum(1 + 0.8 * z, 0) ** 1.25),
    "boxcox at 0": (BoxCox(3.0), {POWER: 0.0}, lambda z: 3 * np.exp(z)),
    "log1p": (Log(1.0), {}, lambda z: np.exp(z) - 1),
    "clipped": (Clipped(), {}, lambda z: np.clip(z, -0.5, 1)),
}
MEAN, VARIANCE = np.array([-1.5, -0.2, 0.4, 0.9]), np.array([0.8, 0.5, 1.1, 0.05])
X = np.linspace(-10, 10, 2001)
WEIGHT = stats.norm.pdf(X) / 100
each = pytest.mark.parametrize(("transform", "values", "inverse"), CASES.values(), ids=CASES)


@each
def test_moments_and_covariances_are_those_of_the_inverse(transform, values, inverse):
    correlation = np.array([[1, 0.9, -0.3, 0.02], [0.9, 1, -0.1, 0], [-0.3, -0.1, 1, 0.6], [0.02, 0, 0.6, 1]])
    spread = np.sqrt(VARIANCE)
    y = inverse(MEAN[:, None] + spread[:, None] * X)
    mean, expected = y @ WEIGHT, np.empty((4, 4))
    for (i, j), rho in np.ndenumerate(correlation):
        other = inverse(MEAN[j] + spread[j] * (rho * X[:, None] + np.sqrt(1 - rho**2) * X[::4]))
        expected[i, j] = (y[i] - mean[i]) * WEIGHT @ other @ WEIGHT[::4] * 4
    found = transform.moments(MEAN, VARIANCE, values)
    np.testing.assert_allclose(found, [mean, expected.diagonal()], rtol=1e-4, atol=1e-5)
    covariance = correlation * np.outer(spread, spread)
    rows = [
        transform.covariance(MEAN, VARIANCE, r, covariance[r], values) for r in (slice(0, 1), slice(1, 4))
    ]
    np.testing.assert_allclose(np.vstack(rows), expected, rtol=1e-4, atol=1e-5)


@each
def test_crps_counts_the_mass_at_a_limit(transform, values, inverse):
    seen, chance = inverse(np.array([-3.0, 0.3, 2.0, 0.8])), (np.arange(400_000) + 0.5) / 400_000
    quantiles = inverse(MEAN[:, None] + np.sqrt(VARIANCE)[:, None] * stats.norm.ppf(chance))
    miss = quantiles - seen[:, None]
    expected = 2 * integrate.trapezoid(((miss > 0) - chance) * miss, chance)
    np.testing.assert_allclose(transform.crps(seen, MEAN, VARIANCE, values), expected, rtol=2e-4, atol=1e-7)


@each
def test_matching_undoes_moments(transform, values, inverse):
    found = transform.matching(*transform.moments(MEAN, VARIANCE, values), values)
    np.testing.assert_allclose(found, [MEAN, VARIANCE], atol=1e-6)


@each
def test_a_certain_value_and_a_missing_one_stay_so(transform, values, inverse):
    z, variance = np.array([-4.0, 0.7, np.nan]), np.array([0, 0, np.nan])
    mean, spread = transform.moments(z, variance, values)
    np.testing.assert_allclose([mean, spread], [inverse(z), variance], atol=1e-12)
    matched = Marginals(transform, values, *transform.matching(mean, spread, values))
    ends = [matched.quantile(0.05), matched.quantile(0.95)]
    np.testing.assert_allclose(ends, [mean, mean], atol=1e-12)
