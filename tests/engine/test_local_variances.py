"""The weights of local variances: their derivatives and their penalised optimum, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine import oracle
from tests.engine.cases import MODELS, Case, close, estimator_of
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.data import InMemory
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.optimize.estimation import maximise_likelihood
from xstlmm.engine.partition import vecchia
from xstlmm.engine.partition.base import Partition

LOCAL = [name for name in MODELS if name.startswith("local")]


def ridge(case, values):
    return sum(values[name] ** 2 for name in case.covariance.local_weights) / 0.4**2


def dense_gradient(case, values, restricted=True):
    """Of the penalised objective, by the weights."""
    sigma = case.sigma(values)
    projection = oracle.projection(sigma, case.X)
    solved = projection @ case.y
    by_sigma = (projection if restricted else np.linalg.inv(sigma)) - np.outer(solved, solved)

    def linearised(p):
        return np.vdot(by_sigma, case.sigma(p)) + ridge(case, p)

    return np.array([oracle.derivative(linearised, values, name) for name in case.covariance.local_weights])


@pytest.mark.parametrize("model", LOCAL)
@pytest.mark.parametrize(("mask", "restricted"), [("few", False), ("ragged", True)])
def test_every_solver_gives_the_gradient_by_the_weights(model, mask, restricted):
    case = Case(model, mask)
    weights, expected = case.covariance.local_weights, dense_gradient(case, case.values, restricted)
    for plan in case.plans():
        for names in (weights, case.names + weights):
            found = Likelihood(case.data, Partition(case.sites), case.family, plan, names, restricted)(
                case.values
            )
            close(found.objective, case.deviance(restricted=restricted) + ridge(case, case.values), 1e-11)
            close(found.gradient()[-len(weights) :], expected)
            assert np.linalg.eigvalsh(found.information()).min() > -1e-8


@pytest.mark.parametrize("restricted", [False, True])
def test_the_gradient_adds_over_tiles(restricted, monkeypatch):
    for name, size in {"TILE": 4, "ANCHORS": 2, "NEIGHBOURS": 3}.items():
        monkeypatch.setattr(vecchia, name, size)
    case = Case("local", times=6, stations=14)
    partition, names = vecchia.Vecchia(case.sites), case.names + case.covariance.local_weights
    plan = partition.plans(case.covariance, {}, case.sites)[0]
    likelihood = Likelihood(case.data, partition, case.family, plan, names, restricted, profiled=True)
    found, station = likelihood(case.values), np.nonzero(case.sites.mask)[1]
    assert not partition.single

    def objective(values):
        sigma, precision, total = case.sigma(values), np.zeros((len(station),) * 2), ridge(case, values)
        for block in partition.blocks:
            both = np.ix_(*[np.isin(station, block.stations)] * 2)
            precision[both] += block.sign * np.linalg.inv(sigma[both])
        return total + oracle.deviance(np.linalg.inv(precision), case.X, case.y, restricted)

    close(found.objective, objective(found.values), 1e-11)
    close(
        found.gradient()[len(case.names) :: 3],
        [oracle.derivative(objective, found.values, name) for name in names[len(case.names) :: 3]],
    )


def test_the_information_is_fishers_where_times_are_replicates():
    case = Case("local_separable", "full")
    values, weights = case.values | {"time_nugget_share": 1.0}, case.covariance.local_weights
    found = Likelihood(case.data, Partition(case.sites), case.family, case.plans()[0], weights, False)(values)
    changes = [
        np.linalg.solve(case.sigma(values), oracle.derivative(case.sigma, values, name)) for name in weights
    ]
    close(found.information(), np.einsum("iab,jba->ij", changes, changes) + 2 / 0.4**2 * np.eye(len(weights)))


def test_the_search_ends_at_the_penalised_optimum():
    case = Case("local_separable", times=30, stations=10)
    case.y = np.linalg.cholesky(case.sigma()) @ case.rng.normal(size=len(case.y))
    data = replace(case.data, source=InMemory(case.y, case.X))
    found = maximise_likelihood(estimator_of(data, MODELS["local_separable"]), restricted=True)
    values = found.posterior.values
    assert found.converged
    assert 1 < found.effective_weights < len(case.covariance.local_weights) - 2
    close(found.objective, case.deviance(values), 1e-10)
    assert np.abs(dense_gradient(case, values)).max() < 0.03


@pytest.mark.parametrize("regular", [False, True])
def test_the_basis_depends_on_neither_order_nor_unit(regular):
    rng = np.random.default_rng(0)
    points = np.indices((12, 12)).reshape(2, -1).T * 0.1 if regular else rng.uniform(0, 1, (144, 2))
    basis, other = RadialBasis.of(points), RadialBasis.of(rng.permutation(points) * 3280.84 + 5e5)
    assert basis.knots.shape == (12, 2)
    close(other(points * 3280.84 + 5e5), basis(points))
    assert np.abs(basis(np.array([[1e6, -1e6]]))).max() < 1
