"""The search: its step, its bounds, its restarts and its promises."""

import numpy as np
import pytest
import scipy.optimize

from tests.engine.cases import MODELS, Case, close, estimator_of
from xstlmm.engine import thresholds
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.optimize.estimation import maximise_likelihood, weighted_least_squares
from xstlmm.engine.optimize.newton.quadratic import bounded_step
from xstlmm.engine.optimize.variogram import empirical_variogram
from xstlmm.engine.optimize.wls import Cressie
from xstlmm.engine.predict.simulation import draw


def drawn(model="product_sum", seed=0, zeros=(), **size):
    case = Case(model, "few", seed, zeros, **{"times": 16, "stations": 14} | size)
    sites = case.sites
    case.y = draw(case.covariance, case.values, sites.places, sites.times, 1, case.rng)[0][sites.mask]
    case.data = ModelData(sites, InMemory(case.y, case.X))
    return case


def polished(estimator, values, objective):
    """The lowest value that scipy's L-BFGS-B finds from there."""
    scale = np.array([abs(values[name]) or 1.0 for name in estimator.names])
    bounds = np.array([estimator.extent.bounds(parameter) for parameter in estimator.free]) / scale[:, None]
    start = np.array([values[name] for name in estimator.names]) / scale

    def function(x):
        return objective(values | dict(zip(estimator.names, x * scale, strict=True)))

    near = np.clip(np.column_stack([start - 0.2, start + 0.2]), bounds[:, :1], bounds[:, 1:])
    return scipy.optimize.minimize(
        function, start, method="L-BFGS-B", bounds=near, options={"maxiter": 5}
    ).fun


@pytest.mark.parametrize("seed", range(20))
def test_boxed_step_solves_the_bounded_problem(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(9, 6)), rng.normal(size=9) * 3
    lower, upper = -rng.random(6) * (rng.random(6) < 0.7), rng.random(6) + 0.01
    expected = scipy.optimize.lsq_linear(matrix, target, (lower, upper), "bvls").x
    close(bounded_step(-matrix.T @ target, matrix.T @ matrix, lower, upper)[0], expected, 1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_every_family_reaches_an_optimum_of_the_dense_likelihood(model):
    case = drawn(model, times=12, stations=10)
    estimator = estimator_of(case.data, MODELS[model], fixed=case.fixed)
    found = maximise_likelihood(estimator, restricted=True)
    assert found.converged
    assert found.objective == pytest.approx(case.deviance(found.posterior.values), abs=1e-6)
    assert found.objective <= case.deviance()
    assert found.objective < polished(estimator, found.posterior.values, case.deviance) + 0.01


def test_a_tent_range_settles_on_a_kink():
    on_a_step = 0
    for seed in range(12):
        case = drawn(seed=seed, times=14, stations=4, regular=True)
        estimator = estimator_of(case.data, CovarianceSpec(time_correlation="tent"))
        found = maximise_likelihood(estimator, restricted=True)
        values, likelihood = found.posterior.values, estimator.likelihood(estimator.plans[0], restricted=True)
        assert found.converged
        if values["time_range"].is_integer() and values["time_range"] < 14:
            on_a_step += 1
            for factor in (0.999, 1.001):
                nudged = likelihood(values | {"time_range": values["time_range"] * factor})
                assert nudged.objective >= found.objective - 1e-8
    assert on_a_step


def test_variances_reach_exactly_zero_and_leave_it():
    case = drawn(zeros=["space_nugget", "time_variance", "time_nugget", "space_variance"])
    found = maximise_likelihood(estimator_of(case.data), restricted=True)
    assert 0.0 in found.posterior.values.values()
    start = dict.fromkeys(case.family.names(Kind.VARIANCE), 0.0) | {"nugget": 1.0}
    again = maximise_likelihood(estimator_of(case.data, start=start), restricted=True)
    assert again.posterior.values["interaction_variance"] > 0
    assert again.objective == pytest.approx(found.objective, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_flexible_is_never_worse_than_the_product_sum(seed):
    data = drawn(seed=seed).data
    plain, flexible = (
        maximise_likelihood(estimator_of(data, MODELS[name]), restricted=True)
        for name in ("product_sum", "flexible")
    )
    assert flexible.objective <= plain.objective + 1e-8


@pytest.mark.parametrize("seed", [41, 143])
def test_flexible_is_never_worse_than_a_product_sum_that_ends_on_a_kink(seed):
    data = drawn(seed=seed, times=14, stations=4, regular=True).data
    plain, flexible = (
        maximise_likelihood(
            estimator_of(data, CovarianceSpec(name, time_correlation="tent")), restricted=True
        )
        for name in ("product_sum", "flexible")
    )
    assert flexible.objective <= plain.objective + 1e-8


def test_a_fixed_variance_is_held_and_the_rest_still_optimal():
    case = drawn()
    estimator = estimator_of(case.data, fixed={"nugget": 0.7, "time_range": 4.0})
    found = maximise_likelihood(estimator, restricted=False)
    assert (found.posterior.values["nugget"], found.posterior.values["time_range"]) == (0.7, 4.0)
    assert (
        found.objective
        < polished(estimator, found.posterior.values, lambda values: case.deviance(values, False)) + 1e-3
    )


@pytest.mark.parametrize("wide", [False, True])
def test_a_start_from_a_sample_of_a_long_record_reaches_the_same_optimum(wide, monkeypatch):
    monkeypatch.setattr(thresholds, "WIDE_NETWORK", 30 if wide else 200)
    monkeypatch.setattr(thresholds, "SAMPLED_STATIONS", 8)
    monkeypatch.setattr(thresholds, "SAMPLED_COST", 1)
    case = drawn(times=700, stations=32, regular=True)
    few = estimator_of(case.data).time_effects(case.values)
    assert (few and few.names) == (["time_variance", "time_nugget"] if wide else None)
    sampled, direct = (
        maximise_likelihood(estimator_of(case.data, start=start), restricted=True)
        for start in ({}, case.values)
    )
    assert sampled.objective == pytest.approx(direct.objective, abs=1e-3)


def test_a_sampled_start_that_is_singular_for_the_whole_gives_way_to_the_first_guess(monkeypatch):
    case = drawn()
    expected = maximise_likelihood(estimator_of(case.data), restricted=True).objective
    monkeypatch.setattr("xstlmm.engine.optimize.estimation._start", lambda _: case.values | {"nugget": 0.0})
    assert maximise_likelihood(estimator_of(case.data), restricted=True).objective == pytest.approx(expected)


@pytest.mark.parametrize(
    "model", ["product_sum", "separable", "sum", "flexible", "matern", "periodic", "arma"]
)
def test_weighted_least_squares_reaches_an_optimum(model):
    case = drawn(model, times=30, stations=25)
    estimator = estimator_of(case.data, MODELS[model])
    variogram = empirical_variogram(case.sites, case.data.least_squares({})[1])
    cressie, found = (
        Cressie(variogram, estimator.family, estimator.names, False),
        weighted_least_squares(estimator, None, 1),
    )
    assert found.converged
    assert found.objective <= cressie(case.values).objective
    assert (
        found.objective
        < polished(estimator, found.posterior.values, lambda values: cressie(values).objective) + 0.01
    )
