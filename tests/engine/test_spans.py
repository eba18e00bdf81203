"""The sequential solver in spans of time, against dense algebra; and where a record is cut."""

from itertools import pairwise

import numpy as np
import pytest

from tests.engine.cases import Case
from tests.engine.test_sequential import moved
from tests.engine.test_solvers import check_forms, check_likelihood
from xstlmm.engine.estimate.estimator import Estimator
from xstlmm.engine.solvers.sequential.costs import cheapest_spans
from xstlmm.engine.solvers.sequential.solver import SpannedSolver


def cut_at(inner, order=1, memory=1e9):
    class Cut(SpannedSolver):
        @staticmethod
        def cut(mask, shared, profiles):
            return [slice(*pair) for pair in pairwise([0, *inner, len(mask)])][::order]

    return [lambda sigma: Cut(sigma, memory)]


def changing(model, **options):
    """Stations open, close, and return after a long break."""
    case = Case(model, times=30, stations=9, **options)
    time = np.arange(30)[:, None]
    keep = (time >= [0, 0, 0, 9, 9, 20, 0, 4, 0]) & (time < [30, 9, 20, 30, 20, 30, 30, 26, 30])
    keep[9:20, 6] = False
    case.data = case.data.subset(keep)
    case.sites, case.X, case.y = case.data.sites, case.data.X, case.data.y
    return case


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "varying"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("inner", [[9], [9, 20], [1, 2, 9, 14, 20, 29]])
def test_spans_agree_with_dense_algebra(model, order, inner):
    check_likelihood(changing(model), chosen=cut_at(inner, order))


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize("stretch", [1e-3, 30, 1e3])
def test_time_ranges_far_shorter_and_longer_than_a_span(model, stretch):
    case = changing(model)
    case.values |= {
        name: case.values[name] * stretch
        for name in ("time_range", "time_effect_range")
        if name in case.names
    }
    check_likelihood(case, chosen=cut_at([9, 14, 20], -1))


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize(
    "zeros",
    [["time_variance"], ["space_variance", "space_nugget"], ["interaction_variance", "time_variance"]],
)
def test_zero_variances(model, zeros):
    check_likelihood(changing(model, zeros=zeros), chosen=cut_at([9, 20]))


def test_no_nugget():
    case = changing("product_sum", zeros=["nugget", "time_nugget"])
    check_likelihood(moved(case, case.rng.uniform(0, 100, (9, 2))), chosen=cut_at([9, 20]))


def test_little_memory_and_forms():
    case = changing("flexible")
    check_likelihood(case, chosen=cut_at([9, 20], -1, 8000))
    check_forms(case, cut_at([9, 20], -1))


def test_a_steady_network_is_one_span():
    mask = np.random.default_rng(0).random((3000, 150)) > 0.1
    assert cheapest_spans(mask, 0, 1) == [slice(0, 3000)]


@pytest.mark.parametrize("order", [1, -1])
def test_cuts_fall_where_stations_open_or_close_and_the_chain_sheds_stations(order):
    opening = np.repeat([0, 1013, 2222], 60)
    mask = (np.random.default_rng(0).random((3000, 180)) > 0.01) & (np.arange(3000)[:, None] >= opening)
    spans = cheapest_spans(mask[::order], 0, 1)
    assert [span.stop - span.start for span in spans] == [3000 - 2222, 2222 - 1013, 1013]


def test_a_search_is_planned_in_spans_and_prediction_is_not():
    case = Case(times=600, stations=60)
    data = case.data.subset(np.arange(600)[:, None] // 200 == np.arange(60) // 20)
    estimator = Estimator(data)
    assert estimator.plans[0].solver is SpannedSolver
    assert all(plan.solver.predicts for plan in estimator.posterior(case.values).plans)
