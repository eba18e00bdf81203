"""Work that the engine shares among threads of its own gives what one thread gives."""

import threading

import numpy as np
import pytest

from tests.engine.cases import Case, close
from tests.engine.test_solvers import check_forms, check_likelihood
from xstlmm.engine import threads
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.sites import Places
from xstlmm.engine.solvers.sequential.solver import SequentialSolver


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


def test_results_keep_their_order_and_errors_come_through(two_cores):
    found = list(threads.parallel_map(lambda item: (item, threading.current_thread().name), range(9)))
    assert [item for item, _ in found] == list(range(9))
    assert all(name.startswith("xstlmm") for _, name in found)
    with pytest.raises(ZeroDivisionError):
        list(threads.parallel_map(lambda item: 1 / item, [3, 2, 1, 0, 5]))
    with pytest.raises(ZeroDivisionError):
        threads.in_background(lambda: 1 / 0)()


def test_no_threads_within_a_task():
    assert threads.in_background(threads.cores)() == 1
    with threads.blas_threads(single=True):
        assert threads.cores() == 1


@pytest.mark.parametrize("model", ["product_sum", "flexible", "varying"])
def test_an_eager_gradient_is_the_same(model):
    case = Case(model, "forty")
    for plan in case.plans():
        given = case.data, Partition(case.sites), case.family, plan, case.names, True, True
        plain, eager = (Likelihood(*given, eager=eager)(case.values).derivatives() for eager in (False, True))
        for found, expected in zip(eager, plain, strict=True):
            close(found, expected, 1e-12)


def test_forms_shared_by_time(two_cores, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.quadratic_forms._WIDE", 1)
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling.block_gaps", lambda modes: 4)
    check_forms(Case("flexible", "ragged", times=30), [lambda sigma: SequentialSolver(sigma, 1e9)])


def test_spans_side_by_side(two_cores, monkeypatch):
    spans = [slice(0, 4), slice(4, 19), slice(19, 29)]
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.layout.cheapest_spans", lambda *_: spans)
    check_likelihood(
        Case("flexible", "ragged", times=30), chosen=[lambda sigma: SequentialSolver(sigma, 1e9)]
    )


def test_a_map_shared_by_place(two_cores, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.predict.kriging._WORTH_THREADS", 0)
    case, count = Case("product_sum", "forty", stations=45, times=4), 1100
    places = Places(case.rng.uniform(0, 100, (count, 2)), 100 + np.arange(count), np.zeros((count, 2)))
    design, time = (
        np.dstack([np.ones((1, count)), case.rng.normal(50, 20, (1, count))]),
        case.sites.times[1:2],
    )
    cells = Cells(places, time, lambda times, index: design[times, index])
    mean, variance = krige_whole(
        Posterior(case.data, Partition(case.sites), case.family, case.values), cells, "observation"
    )

    targets = places, np.repeat(time, count)
    bordered = np.block([[case.sigma(), case.X], [case.X.T, np.zeros((2, 2))]])
    right = np.hstack([case.between(targets, case.cells), design[0]])
    weights = np.linalg.solve(bordered, right.T).T
    close(mean[0], weights[:, :-2] @ case.y)
    close(variance[0], case.between(targets, targets).diagonal() - (weights * right).sum(axis=1))
