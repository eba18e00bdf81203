"""The sequential solver in spans of time, against dense algebra; and where a record is cut."""

from itertools import pairwise

import numpy as np
import pytest

from tests.engine.cases import Case
from tests.engine.test_sequential import check, moved
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.gls import Solution
from xstlmm.engine.solvers.base import CrossCovariance
from xstlmm.engine.solvers.sequential.layout import cheapest_spans
from xstlmm.engine.solvers.sequential.solver import SequentialSolver


@pytest.fixture
def check_cut(monkeypatch):
    def checked(case, inner, memory=1e9):
        spans = [slice(*pair) for pair in pairwise([0, *inner, len(case.sites.times)])]
        monkeypatch.setattr("xstlmm.engine.solvers.sequential.layout.cheapest_spans", lambda *_: spans)
        assert SequentialSolver.layout(case.covariance, {}, case.sites, memory).times == spans
        times = case.sites.times
        check(case, memory, np.concatenate([times[inner], times[inner] - 0.1, times[np.subtract(inner, 1)]]))

    return checked


def changing(model, **options):
    """Stations open, close, and return after a long break."""
    case = Case(model, times=30, stations=9, **options)
    time = np.arange(30)[:, None]
    keep = (time >= [0, 0, 0, 9, 9, 20, 0, 4, 0]) & (time < [30, 9, 20, 30, 20, 30, 30, 26, 30])
    keep[9:20, 6] = False
    case.data = case.data.subset((keep)[case.sites.mask])
    case.sites, case.X, case.y = case.data.sites, case.data.X, case.data.y
    return case


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "varying"])
@pytest.mark.parametrize("inner", [[9], [9, 20], [1, 2, 9, 14, 20, 29]])
def test_spans_agree_with_dense_algebra(model, inner, check_cut):
    check_cut(changing(model), inner)


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize("stretch", [1e-3, 30, 1e3])
def test_time_ranges_far_shorter_and_longer_than_a_span(model, stretch, check_cut):
    case = changing(model)
    case.values |= {
        name: case.values[name] * stretch
        for name in ("time_range", "time_effect_range")
        if name in case.names
    }
    check_cut(case, [9, 14, 20])


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize(
    "zeros",
    [["time_variance"], ["space_variance", "space_nugget"], ["interaction_variance", "time_variance"]],
)
def test_zero_variances(model, zeros, check_cut):
    check_cut(changing(model, zeros=zeros), [9, 20])


def test_no_nugget(check_cut):
    case = changing("product_sum", zeros=["nugget", "time_nugget"])
    check_cut(moved(case, case.rng.uniform(0, 100, (9, 2))), [9, 20])


def test_a_slow_field_and_a_small_nugget_keep_their_digits(monkeypatch):
    """Within a span such a field is nearly a station effect, and the effects' information is nearly singular."""
    case = changing("product_sum", zeros=["time_nugget"])
    case.values |= {"time_range": 2e4, "nugget": 2e-4}
    sites = moved(case, case.rng.uniform(0, 100, (9, 2))).sites
    sigma = case.sigma()
    lower = np.linalg.cholesky(sigma)
    case.y = lower @ case.rng.normal(size=sites.count)
    spans = [slice(0, 9), slice(9, 10), slice(10, 20), slice(20, 30)]
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.layout.cheapest_spans", lambda *_: spans)
    solver = SequentialSolver(CovarianceMatrix(case.covariance, case.values, sites), 1e9)
    assert solver.condition > 5e3
    found = Solution(data := ModelData(sites, InMemory(case.y, case.X)), solver).gls.deviance(
        data, {}, restricted=True
    )
    assert found == pytest.approx(case.deviance(), abs=1e-7)

    cross, times = CrossCovariance(solver.sigma.spatial), sites.times[[3, 12, 25]]
    crossed = [case.between((sites.places, np.full(9, time)), case.cells) for time in times]
    expected = [(np.linalg.solve(lower, c.T) ** 2).sum(axis=0) for c in crossed]
    explained = list(solver.diagonals(cross, times, np.ones((3, 9), bool)))
    np.testing.assert_allclose(explained, expected, rtol=0, atol=1e-6 * case.values["nugget"])


def test_little_memory(check_cut):
    case = changing("flexible")
    check_cut(case, [9, 20], 8000)


def test_a_steady_network_is_one_span():
    mask = np.random.default_rng(0).random((3000, 150)) > 0.1
    assert cheapest_spans(mask, 0, 1) == [slice(0, 3000)]


@pytest.mark.parametrize("order", [1, -1])
def test_cuts_fall_where_stations_open_or_close(order):
    opening = np.repeat([0, 1013, 2222], 60)
    mask = (np.random.default_rng(0).random((3000, 180)) > 0.01) & (np.arange(3000)[:, None] >= opening)
    spans = cheapest_spans(mask[::order], 0, 1)
    assert [span.stop - span.start for span in spans[::order]] == [1013, 2222 - 1013, 3000 - 2222]
