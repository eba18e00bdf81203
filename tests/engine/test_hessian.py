"""The estimate of what the average information omits, against differences of the dense likelihood."""

import numpy as np
import pytest

from tests.engine.cases import Case, close, estimator_of
from xstlmm.engine import thresholds
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.optimize.estimation import maximise_likelihood
from xstlmm.engine.partition.base import Partition


@pytest.fixture
def any_record(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLED_VALUES", 0)
    monkeypatch.setattr(thresholds, "SAMPLED_TIMES", 1)


def dense_hessian(case, values, names):
    def at(first, second, one, other):
        moved = dict(values)
        moved[first] += 2e-4 * one * values[first]
        moved[second] += 2e-4 * other * values[second]
        return one * other * case.deviance(moved) / (16e-8 * values[first] * values[second])

    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array([[sum(at(a, b, *pair) for pair in signs) for a in names] for b in names])


@pytest.mark.parametrize("profiled", [False, True])
def test_it_is_exact_for_station_effects(any_record, profiled):
    case, names = Case("flexible", "forty"), ["space_variance", "space_nugget", "station_range"]
    point = Likelihood(case.data, Partition(case.sites), case.family, case.plans()[0], names, True, profiled)(
        case.values
    )
    close(point.information() + point.hessian_correction(), dense_hessian(case, point.values, names), 1e-4)


def test_short_records_go_without():
    case = Case()
    assert (
        Likelihood(case.data, Partition(case.sites), case.family, case.plans()[0], case.names, True, True)(
            case.values
        ).hessian_correction()
        is None
    )


@pytest.mark.parametrize("seed", range(3))
def test_it_steers_to_the_same_optimum(seed, request):
    case = Case("product_sum", "forty", seed, times=40, stations=12)
    case.y[:] = np.linalg.cholesky(case.sigma()) @ case.rng.normal(size=len(case.y))
    estimator = estimator_of(case.data, start=case.values)
    plain = maximise_likelihood(estimator, restricted=True)
    request.getfixturevalue("any_record")
    steered = maximise_likelihood(estimator, restricted=True)
    assert steered.converged
    assert steered.objective == pytest.approx(plain.objective, abs=1e-4)
