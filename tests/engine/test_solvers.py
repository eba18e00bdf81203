"""Every solver against plain dense algebra."""

import numpy as np
import pytest

from tests.engine import oracle
from tests.engine.cases import MASKS, MODELS, Case, close
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import CrossCovariance
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.planner import plans
from xstlmm.errors import ModelError, SizeError


def check_likelihood(case, restricted=True, chosen=None):
    sigma, X, y = case.sigma(), case.X, case.y
    inverse, projection = np.linalg.inv(sigma), oracle.projection(sigma, X)
    changes = {name: oracle.derivative(case.sigma, case.values, name) for name in case.names}
    u, deviance = projection @ y, oracle.deviance(sigma, X, y, restricted)
    working = np.array([changes[name] @ u for name in case.names])
    gradient = [
        np.vdot(projection if restricted else inverse, changes[name]) for name in case.names
    ] - working @ u
    for plan in chosen or case.plans():
        found = Likelihood(
            case.data, Partition(case.sites), case.family, plan, case.names, restricted, False
        )(case.values)
        close(found.objective, deviance, 1e-11)
        close(found._blocks.solved(1)[0][case.sites.mask], u)
        np.testing.assert_allclose(found.gradient(), gradient, rtol=1e-8, atol=1e-9 * np.abs(gradient).max())
        close(found.information(), working @ projection @ working.T)


def check_forms(case, chosen=None, more_times=()):
    sites, rng = case.sites, case.rng
    off_step = 0 if "time_ar1" in case.values else 0.25
    new = Places(rng.uniform(0, 100, (3, 2)), np.arange(100, 103), rng.normal(size=(3, 2)))
    places = new.join(sites.places[:3])
    times = np.unique(
        np.concatenate(
            [sites.times[[0, 2, 3, -1]], sites.times[[0, 2, 2, -1]] + [-2, 1, off_step, 3], more_times]
        )
    )
    inverse = np.linalg.inv(case.sigma())
    crossed = [case.between((places, np.full(len(places), time)), case.cells) for time in times]
    expected = np.array([c @ inverse @ c.T for c in crossed])
    cross = CrossCovariance(case.covariance.spatial(Pairs(places, sites.places), case.values), places)
    wanted = rng.random((len(times), len(places))) < 0.6
    wanted[1] = False
    time, station = np.nonzero(sites.mask)
    for plan in chosen or case.plans():
        solver = plan(CovarianceMatrix(case.covariance, case.values, sites))
        close(list(solver.quadratic_forms(cross, times)), expected)
        close(
            np.concatenate(list(solver.diagonals(cross, times, wanted))), expected.diagonal(0, 1, 2)[wanted]
        )
        close(solver.precision_diagonal(), inverse.diagonal())
        for index, block in zip(range(len(sites.places)), solver.station_blocks(), strict=True):
            close(block, inverse[np.ix_(station == index, station == index)])
        for index, block in enumerate(solver.quadratic_forms(solver.unit_vectors(), sites.times)):
            close(
                block[np.ix_(sites.mask[index], sites.mask[index])],
                inverse[np.ix_(time == index, time == index)],
            )


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("model", MODELS)
def test_solvers_agree_with_dense_algebra(model, mask):
    case = Case(model, mask)
    check_likelihood(case, restricted=mask != "few")
    check_forms(case)


@pytest.mark.parametrize("model", MODELS)
def test_gradient_matches_finite_differences(model):
    case = Case(model)
    found = Likelihood(
        case.data, Partition(case.sites), case.family, case.plans()[0], case.names, True, True
    )(case.values)
    for name, slope in zip(case.names, found.gradient(), strict=True):
        step = 1e-5 * abs(found.values[name])
        up, down = (case.deviance(found.values | {name: found.values[name] + h}) for h in (step, -step))
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-6), name
    assert found.objective == pytest.approx(case.deviance(found.values), rel=1e-11)
    unprofiled = Likelihood(
        case.data, Partition(case.sites), case.family, case.plans()[0], case.names, True, False
    )(found.values)
    close(found.information(), unprofiled.information())


@pytest.mark.parametrize("seed", range(12))
def test_zero_variances(seed):
    model = ["product_sum", "flexible"][seed % 2]
    variances = [name for name in Case(model).names if name.endswith(("_variance", "_nugget"))]
    zeros = [
        name for name in variances if seed < 2 or np.random.default_rng([seed, len(name)]).random() < 0.5
    ]
    case = Case(model, MASKS[seed % 4], seed, zeros)
    check_likelihood(case)
    check_forms(case)


def test_zero_nugget_is_fine_when_stations_have_their_own_noise():
    case = Case("flexible", "forty", zeros=["nugget", "transient_variance", "time_nugget"])
    check_likelihood(case)
    check_forms(case)


@pytest.mark.parametrize("model", ["product_sum", "flexible", "gaussian", "separable"])
@pytest.mark.parametrize(("times", "stations", "regular"), [(131, 4, True), (90, 5, False), (5, 110, True)])
@pytest.mark.parametrize("stretch", [0.05, 1, 100])
def test_long_axes_which_the_spectral_solver_interpolates(model, times, stations, regular, stretch):
    case = Case(model, times=times, stations=stations, regular=regular)
    case.values |= {name: case.values[name] * stretch for name in case.names if name.endswith("range")}
    check_likelihood(case, chosen=[plan for plan in case.plans() if plan.solver.name != "dense"])
    check_forms(case, [plan for plan in case.plans() if plan.solver.name == "spectral"])


@pytest.mark.parametrize("model", ["product_sum", "periodic", "matern32", "matern52"])
@pytest.mark.parametrize(("times", "regular"), [(110, False), (110, True), (128, True)])
def test_records_long_enough_for_products_through_the_state(model, times, regular, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.covariance.matrix._LONG", 100)
    case = Case(model, "few", times=times, stations=2, regular=regular)
    check_likelihood(case, restricted=regular, chosen=case.plans()[:2])


@pytest.mark.parametrize("model", ["product_sum", "separable", "periodic", "matern32"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("memory", [1e9, 8000])
def test_markov_solver_as_stations_close_or_open(model, order, memory):
    case = Case(model, times=30, stations=9)
    case.data = case.data.subset(((np.arange(30)[:, None] < 30 - 3 * np.arange(9))[::order])[case.sites.mask])
    case.sites, case.X, case.y = case.data.sites, case.data.X, case.data.y
    check_likelihood(case, chosen=[lambda sigma: MarkovSolver(sigma, memory)])


def test_markov_solver_without_room_for_its_steps():
    case = Case("flexible", "forty", times=30)
    cramped = [lambda sigma: MarkovSolver(sigma, 8000)]
    check_likelihood(case, chosen=cramped)
    check_forms(case, cramped)


def test_two_stations_at_one_position_without_a_nugget_are_singular():
    case = Case(mask="full", zeros=["nugget"])
    for plan in case.plans():
        with pytest.raises(SingularCovarianceError, match="nugget"):
            plan(CovarianceMatrix(case.covariance, case.values, case.sites))


def test_a_solver_that_cannot_take_the_model_says_why():
    case = Case("spherical")
    with pytest.raises(ModelError, match="exponential"):
        plans(case.covariance, {}, case.sites, "markov", 1e9)


def test_refusal_gives_the_estimate_and_a_cure():
    case = Case("spherical", "forty", times=1200, stations=370)
    with pytest.raises(
        SizeError, match=r"spectral solver needs about [\d.]+ [GT]B.*time_correlation='exponential'"
    ):
        case.plans()
