"""The sequential solver where it could go wrong: many blocks, little memory, equal eigenvalues and extreme ranges."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine.cases import Case
from tests.engine.test_solvers import check_forms, check_likelihood
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.solvers.sequential.gaps import sparse_times
from xstlmm.engine.solvers.sequential.solver import SequentialSolver


def check(case, memory=1e9, more_times=()):
    chosen = [lambda sigma: SequentialSolver(sigma, memory)]
    check_likelihood(case, chosen=chosen)
    check_forms(case, chosen, more_times)


def moved(case, points):
    case.sites = replace(case.sites, places=replace(case.sites.places, points=points))
    case.data = ModelData(case.sites, InMemory(case.y, case.X))
    return case


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "varying"])
@pytest.mark.parametrize("mask", ["few", "ragged"])
@pytest.mark.parametrize(("gaps", "memory"), [(1, 1e9), (7, 1e9), (7, 8000)])
def test_many_blocks_kept_or_redone(model, mask, gaps, memory, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling.block_gaps", lambda modes: gaps)
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.sweep.FEW_MODES", 80 * (mask == "few"))
    check(Case(model, mask, times=30), memory)


@pytest.mark.parametrize("model", ["product_sum", "varying"])
@pytest.mark.parametrize("gaps", [1, 7, 100])
def test_products_that_start_afresh_every_few_times(model, gaps, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling.block_gaps", lambda modes: gaps)
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling._MOST_DECAY", 25.0)
    case = Case(model, "ragged", times=30)
    sweep = (
        SequentialSolver(CovarianceMatrix(case.covariance, case.values, case.sites), 1e9)
        ._spans[0]
        .system.sweep
    )
    assert len(sweep._rescales) >= 2
    check(case)


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "varying"])
@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize(("gaps", "memory", "decay"), [(1, 1e9, 500), (9, 8000, 500), (100, 1e9, 12)])
def test_any_times_may_be_sparse(model, share, gaps, memory, decay, monkeypatch):
    case = Case(model, "forty", times=30)
    sparse = case.rng.random(len(case.sites.times)) < share
    sparse[[0, -1]], sparse[11] = True, False
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.span.sparse_times", lambda *_: sparse)
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling.block_gaps", lambda modes: gaps)
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling._MOST_DECAY", decay)
    check(case, memory, case.sites.times[5:14] + 0.1)


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize(
    "change",
    [{"nugget": 0.0}, {"nugget": 1e-9}, {"time_range": 1e-2}, {"time_range": 5e3}, {"time_variance": 0.0}],
)
def test_most_stations_report_every_third_time(model, change):
    case = Case(model, "few", times=30, stations=9)
    case.data = case.data.subset(((np.arange(30)[:, None] % 3 == 1) | (np.arange(9) < 2))[case.sites.mask])
    case.sites, case.X, case.y = case.data.sites, case.data.X, case.data.y
    case.values |= change
    assert sparse_times(case.sites.mask.sum(axis=1), 9).sum() == 20
    check(moved(case, case.rng.uniform(0, 100, (9, 2))))


@pytest.mark.parametrize("nugget", [1.0, 0.0])
@pytest.mark.parametrize("gaps", [[0, 1, 38], [17, 18, 59], []])
def test_runs_without_a_gap_make_no_blocks(nugget, gaps, monkeypatch):
    monkeypatch.setattr("xstlmm.engine.solvers.sequential.scaling._MOST_DECAY", 12.0 if nugget else 200.0)
    case = Case("product_sum", "full", times=60, stations=3)
    keep = case.sites.mask.copy()
    keep[gaps, 1] = False
    case.data = case.data.subset((keep)[case.sites.mask])
    case.sites, case.X, case.y = case.data.sites, case.data.X, case.data.y
    case.values["nugget"] = nugget
    moved(case, case.rng.uniform(0, 100, (3, 2)))
    solver = SequentialSolver(CovarianceMatrix(case.covariance, case.values, case.sites), 1e9)
    assert len(solver._spans[0].system.sweep.scaling.blocks) <= 1 + len(gaps)
    check(case, more_times=case.sites.times[::2])


@pytest.mark.parametrize("model", ["product_sum", "flexible"])
@pytest.mark.parametrize("stretch", [1e-3, 0.1, 1e3])
def test_time_ranges_far_from_the_step(model, stretch):
    case = Case(model, "forty", times=50, stations=4)
    case.values |= {
        name: case.values[name] * stretch
        for name in case.names
        if name.startswith("time_") and "range" in name
    }
    check(case)


@pytest.mark.parametrize("nugget", [1e-4, 1e-7, 1e-12, 0.0])
@pytest.mark.parametrize("zeros", [[], ["time_nugget"]])
def test_a_vanishing_nugget(nugget, zeros):
    case = Case("product_sum", "forty", zeros=zeros, times=25)
    case.values["nugget"] = nugget
    check(moved(case, case.rng.uniform(0, 100, (7, 2))))


@pytest.mark.parametrize(
    "values",
    [
        {"interaction_variance": 0.0, "time_variance": 0.0},
        {"interaction_variance": 0.0},
        {
            "space_range": 0.01,
            "interaction_variance": 2.0,
            "nugget": 2.0,
            "time_variance": 1.0,
            "time_nugget": 1.0,
        },
        {},
    ],
    ids=["no field", "a common field", "proportional to the noise", "symmetry alone"],
)
def test_equal_eigenvalues_on_a_regular_grid(values):
    case = Case("product_sum", "forty", times=14, stations=16, regular=True)
    case.values |= values
    check(moved(case, 20.0 * np.indices((4, 4)).reshape(2, -1).T))
