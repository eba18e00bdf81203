"""Nearly singular covariances give a right answer or a named error. The oracle has 40 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.predict.simulation import draw
from xstlmm.engine.sites import Pairs, Places, Sites, lags
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.planner import plans

exact = np.vectorize(Decimal, otypes=[object])


def solve(matrix, columns):
    both = np.hstack([matrix, columns])
    for index in range(len(matrix)):
        pivot = both[index] / both[index, index]
        both -= np.outer(both[:, index], pivot)
        both[index] = pivot
    return both[:, len(matrix) :]


@pytest.mark.parametrize("seed", range(24))
def test_smooth_correlations_and_vanishing_nuggets(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (6, 2))
    points[1] = points[0] + (0.002 if seed % 2 else 20)
    sites = Sites(Places.at(points), np.arange(6.0), rng.random((6, 6)) > 0.15).subset()
    family = CovarianceSpec("product_sum", "gaussian", ["exponential", "gaussian"][seed % 3 == 0]).family(
        sites.times
    )
    sizes = (
        10 ** rng.uniform(0, 4),
        0.1 * (seed % 2),
        1.0,
        0.0,
        10 ** rng.uniform(0, 2),
        [0, 1e-7, 1e-5, 1e-3][seed % 4],
    )
    values = dict(
        zip(family.parameters, (*sizes, 10 ** rng.uniform(2, 3.7), 10 ** rng.uniform(0.5, 2)), strict=True)
    )
    y = draw(family.covariance, values, sites.places, sites.times, 1, rng)[0][sites.mask]
    new = Places(rng.uniform(0, 100, (9, 2)), np.arange(100, 109), np.zeros((9, 0)))
    time, station = np.nonzero(sites.mask)

    def with_data(places, times):
        spatial = family.covariance.spatial(Pairs(places, sites.places[station]), values)
        return sum(
            exact(matrix) * exact(component(lags(times, sites.times[time]), values))
            for component, matrix in spatial.items()
        )

    answers = []
    for plan in plans(family.covariance, values, sites, "auto", 1e9):
        posterior = Posterior(
            ModelData(sites, InMemory(y, np.ones((len(y), 1)))),
            Partition(sites, plan.solver.name, 1e9),
            family,
            values,
        )
        try:
            answers.append(
                krige_whole(
                    posterior,
                    Cells(new, np.array([2.5]), lambda _, g: np.ones((1, 9, 1))[:, g]),
                    "observation",
                )
            )
        except SingularCovarianceError as error:
            assert "nugget" in str(error)
    assert answers or values["nugget"] < 1e-5
    with localcontext(prec=40):
        for mean, variance in answers:
            sigma, cross = (
                with_data(sites.places[station], sites.times[time]),
                with_data(new, np.full(9, 2.5)),
            )
            solved = solve(sigma, np.column_stack([exact(y), exact(np.ones(len(y))), cross.T]))
            level, information = solved[:, 0].sum() / solved[:, 1].sum(), solved[:, 1].sum()
            true_mean = (level + cross @ (solved[:, 0] - level * solved[:, 1])).astype(float)
            true = (
                sigma[0, 0] - (cross * solved[:, 2:].T).sum(1) + (1 - cross @ solved[:, 1]) ** 2 / information
            ).astype(float)
            np.testing.assert_allclose(variance[0], true, rtol=1e-3)
            assert (np.abs(mean[0] - true_mean) < 1e-3 * np.sqrt(true)).all()


def test_markov_solver_over_twenty_thousand_steps_with_almost_no_nugget():
    """One station's exponential process has a likelihood in closed form; two distant ones have twice that."""
    rng = np.random.default_rng(0)
    sites = Sites(
        Places.at(np.array([[0.0, 0], [1e6, 0]])),
        np.cumsum(rng.uniform(0.2, 2, 20_000)),
        rng.random((20_000, 2)) > 0.3,
    ).subset()
    family = CovarianceSpec().family(sites.times)
    values = dict.fromkeys(family.parameters, 0.0) | {
        "interaction_variance": 2.0,
        "nugget": 1e-14,
        "space_range": 1.0,
        "time_range": 300.0,
    }
    solver = MarkovSolver(CovarianceMatrix(family.covariance, values, sites, ["time_range"]), 1e9)
    x = 6 * np.concatenate([np.diff(sites.times[seen]) for seen in sites.mask.T]) / 300
    assert solver.log_determinant == pytest.approx(
        sites.count * np.log(2) + np.log(-np.expm1(-x)).sum(), rel=1e-11
    )
    assert solver.sigma.gradient(solver.sensitivity())[0] == pytest.approx(
        -(x / np.expm1(x)).sum() / 300, rel=1e-9
    )
