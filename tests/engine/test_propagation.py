"""Expectation propagation against Monte Carlo from the exact posterior, and against differences of its objective."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from tests.engine.cases import estimator_of
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.likelihood.marginal import tail_variance
from xstlmm.engine.likelihood.propagation import Tolerance
from xstlmm.engine.observation.models import Censored, Gaussian, StudentT
from xstlmm.engine.observation.transforms import BoxCox
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.sites import Places, Sites

VALUES = {
    "space_variance": 0.5,
    "space_nugget": 0.1,
    "time_variance": 0.5,
    "time_nugget": 0.2,
    "interaction_variance": 2.0,
    "nugget": 0.3,
    "space_range": 150.0,
    "time_range": 6.0,
}
TIMES, STATIONS, CHAINS = 6, 7, 400
POINTS = np.random.default_rng(0).uniform(0, 100, (STATIONS + 1, 2))  # The last is not measured.
SITES = Sites(Places.at(POINTS[:-1]), np.arange(float(TIMES)), np.ones((TIMES, STATIONS), bool))
SEEN = np.tile(np.arange(STATIONS + 1) < STATIONS, TIMES)
ONES = np.ones((SITES.count, 1))


def signal():
    """The product-sum without its nugget, at all cells."""
    space = np.exp(-3 * np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / VALUES["space_range"])
    time = np.exp(-3 * np.abs(SITES.times[:, None] - SITES.times) / VALUES["time_range"])
    return (
        np.kron(time**0, 0.5 * space + 0.1 * np.eye(len(space)))
        + np.kron(0.5 * time + 0.2 * np.eye(TIMES), space**0)
        + 2 * np.kron(time, space)
    )


def observed(seed):
    matrix = signal()[np.ix_(SEEN, SEEN)] + 0.3 * np.eye(SITES.count)
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).standard_normal(SITES.count), matrix


def observed_as(data, side, tail):
    model = StudentT(tail, side == 0) if tail else Gaussian()
    return replace(data, observation=Censored(side, model)).withholding(False)


def evaluate(data, values=VALUES, names=(), solver="markov", restricted=True):
    fixed = {name: value for name, value in values.items() if name not in names}
    estimator = estimator_of(data, CovarianceSpec(), fixed=fixed, solver=solver)
    return estimator, estimator.likelihood(estimator.plans[0], restricted=restricted)(values)


def at_new_station(data):
    estimator, point = evaluate(data)
    place = Places(POINTS[-1:], np.array([99]), np.empty((1, 0)))
    cells = Cells(place, SITES.times, lambda times, _: np.ones((TIMES, 1, 1))[times])
    return [
        part.ravel() for part in krige_whole(estimator.posterior(VALUES, point.result()), cells, "signal")
    ]


def kriged(draws, matrix):
    """The new station's mean and variance, given draws (N, n) of values with this covariance and a vague mean."""
    whole = signal() + 1e5
    weights = np.linalg.solve(matrix + 1e5, whole[np.ix_(SEEN, ~SEEN)])
    left = (whole[np.ix_(~SEEN, ~SEEN)] - whole[np.ix_(~SEEN, SEEN)] @ weights).diagonal()
    return (draws @ weights).mean(axis=0), (draws @ weights).var(axis=0) + left


def gibbs(start, matrix, update, rounds):
    """Chains in which ``update(cell, mean, spread, now)`` draws a cell, given its normal conditional."""
    precision, state, kept = np.linalg.inv(matrix + 1e5), np.tile(start, (CHAINS, 1)), []
    for _ in range(rounds):
        for cell, row in enumerate(precision):
            now = state[:, cell]
            state[:, cell] = update(cell, now - state @ row / row[cell], row[cell] ** -0.5, now)
        kept.append(state.copy())
    return np.concatenate(kept[rounds // 3 :])


def test_the_censored_posterior_is_close_to_the_exact_one():
    (z, matrix), rng = observed(1), np.random.default_rng(2)
    low, high = np.quantile(z, [0.6, 0.95])
    y, side = z.clip(low, high), (z > high).astype(int) - (z < low)

    def update(cell, mean, spread, now):
        mass = special.ndtr(side[cell] * (mean - y[cell]) / spread)
        return mean - side[cell] * spread * special.ndtri(mass * rng.random(CHAINS)) if side[cell] else now

    mean, variance = kriged(gibbs(z, matrix, update, 150), matrix)
    found = at_new_station(observed_as(ModelData(SITES, InMemory(y, ONES)), side, 0.0))
    assert (np.abs(found[0] - mean) < 0.02 * np.sqrt(variance)).all()
    np.testing.assert_allclose(np.sqrt(found[1]), np.sqrt(variance), rtol=0.02)


def test_the_censored_likelihood_is_close_to_the_exact_one():
    z, matrix = observed(1)
    low = z < (limit := np.quantile(z, 0.3))
    estimator, point = evaluate(
        observed_as(ModelData(SITES, InMemory(z.clip(limit), ONES)), -low.astype(int), 0.0), restricted=False
    )
    level = point.result().gls.coefficients[0] * estimator.data.to_design[0, 0]
    weights = np.linalg.solve(matrix[np.ix_(~low, ~low)], matrix[np.ix_(~low, low)])
    given = (
        level + (z[~low] - level) @ weights,
        matrix[np.ix_(low, low)] - matrix[np.ix_(low, ~low)] @ weights,
    )
    hidden = stats.multivariate_normal(*given, seed=0)
    hidden.abseps = 1e-8  # The oldest scipy does not take it as an argument.
    below = hidden.cdf(np.full(low.sum(), limit))
    exact = stats.multivariate_normal(cov=matrix[np.ix_(~low, ~low)]).logpdf(z[~low] - level) + np.log(below)
    assert point.objective == pytest.approx(-2 * exact, abs=0.1)


def test_the_robust_posterior_is_close_to_that_of_student_noise():
    (y, matrix), rng = observed(3), np.random.default_rng(4)
    matrix, clean = matrix - 0.3 * np.eye(len(y)), y.copy()
    y[[5, 17, 30]] += [40, -12, 6]

    def update(cell, mean, spread, now):
        """Student's t with 4 degrees of freedom and the variance 0.3, as a scale mixture of normals."""
        weight = rng.gamma(2.5, 2 / (0.6 + (y[cell] - now) ** 2))
        precision = spread**-2 + weight
        return (mean / spread**2 + weight * y[cell]) / precision + rng.standard_normal(CHAINS) / np.sqrt(
            precision
        )

    mean, variance = kriged(gibbs(clean, matrix, update, 150), matrix)
    data, side = ModelData(SITES, InMemory(y, ONES)), np.zeros(len(y), int)
    found = at_new_station(observed_as(data, side, tail_variance(data, side == 0, {})))
    assert (np.abs(found[0] - mean) < 0.2 * np.sqrt(variance)).all()
    np.testing.assert_allclose(np.sqrt(found[1]), np.sqrt(variance), rtol=0.1)
    assert np.abs(kriged(y[None], matrix + 0.3 * np.eye(len(y)))[0] - mean).max() > np.sqrt(variance).max()


@pytest.mark.parametrize(("tail", "restricted"), [(0.0, False), (0.3, True)])
def test_the_gradient_is_that_of_the_settled_likelihood(tail, restricted, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.likelihood.blocks.tolerance_for", lambda count: Tolerance(1e-11))
    z, rng = observed(5)[0], np.random.default_rng(6)
    y = np.maximum(z - np.median(z), 0) ** 2
    y[y.argmax()] += 100 * bool(tail)
    sites = replace(SITES, noise=rng.uniform(0, 0.2, SITES.mask.shape))
    plain = ModelData(
        sites, InMemory(y, ONES), BoxCox(np.exp(np.log(y[y > 0]).mean())), {"tilt": rng.normal(size=len(y))}
    )
    data, values = (
        observed_as(plain, -(y == 0).astype(int), tail),
        VALUES | {"tilt": 0.1, "boxcox_lambda": 0.6},
    )
    names = ("interaction_variance", "nugget", "time_range", "tilt", "boxcox_lambda")
    gradient = evaluate(data, values, names, "dense", restricted)[1].gradient()
    for name, slope in zip(names, gradient, strict=True):
        above, below = (
            evaluate(data, values | {name: values[name] + step}, (), "dense", restricted)[1].objective
            for step in (1e-3, -1e-3)
        )
        assert slope == pytest.approx((above - below) / 2e-3, rel=1e-3, abs=1e-3), name
