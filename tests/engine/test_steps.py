"""What guides the optimiser's steps: its coordinates, and what it knows of the spatial ranges."""

import numpy as np
import pytest

from tests.engine.cases import MODELS, Case, close, estimator_of
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.likelihood.ranges import RangeDerivatives
from xstlmm.engine.optimize.newton.coordinates import Coordinates
from xstlmm.engine.predict.simulation import draw


def evaluated(case, model):
    estimator = estimator_of(case.data, MODELS[model], fixed=case.fixed)
    return estimator, estimator.likelihood(estimator.plans[0], restricted=True)(case.values)


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "anisotropic", "arma"])
def test_the_coordinates_are_invertible_and_know_their_derivatives(model):
    case = Case(model)
    estimator, point = evaluated(case, model)
    coordinates = Coordinates(
        estimator.free,
        np.array([point.values[name] for name in estimator.names]),
        point.information(),
        np.inf,
    )
    step, nudges = case.rng.uniform(-0.1, 0.5, len(estimator.names)), 1e-6 * np.eye(len(estimator.names))
    close(coordinates.step_to(coordinates.after(step)), step)
    differences = (
        np.array([coordinates.after(step + h) - coordinates.after(step - h) for h in nudges]).T / 2e-6
    )
    close(coordinates.jacobian(coordinates.after(step)), differences, 1e-7)


@pytest.mark.parametrize("model", ["product_sum", "flexible", "separable", "gaussian", "anisotropic"])
def test_second_derivatives_equal_dense_algebra(model):
    case = Case(model)
    estimator, point = evaluated(case, model)
    inverse = np.linalg.inv(case.sigma(point.values))
    solved = inverse @ case.X
    projection = inverse - solved @ np.linalg.solve(case.X.T @ solved, solved.T)
    slope = projection - np.outer(projection @ case.y, projection @ case.y)

    def bend(name, h=1e-3):
        low, middle, high = (
            case.sigma(point.values | {name: point.values[name] * np.exp(x)}) for x in (-h, 0, h)
        )
        return np.vdot(slope, low - 2 * middle + high) / h**2

    spatial = ("space_range", "station_range", "transient_range")
    close(
        point.ranges().second_derivatives(),
        [bend(name) if name in spatial else 0 for name in estimator.names],
        1e-3,
    )


def test_a_field_without_variance_is_tried_at_another_range(monkeypatch):
    case = Case("flexible", times=40, stations=40)
    absent = dict.fromkeys(["space_variance", "time_variance", "time_nugget", "interaction_nugget"], 0.0)
    truth = case.values | absent | {"transient_range": 10.0, "transient_variance": 1.0, "nugget": 0.1}
    sites = case.sites
    y = draw(case.covariance, truth, sites.places, sites.times, 1, case.rng)[0][sites.mask]
    # With the other ranges held, nothing else can take the field's place.
    held = absent | {name: truth[name] for name in ("space_range", "station_range", "time_range")}
    estimator = estimator_of(ModelData(sites, InMemory(y, case.X)), MODELS["flexible"], fixed=held)
    likelihood = estimator.likelihood(estimator.plans[0], restricted=True)
    start = truth | {"transient_variance": 0.0, "transient_range": 1e4, "nugget": 1.0}
    best, checked = estimator.search(likelihood, truth), estimator.search(likelihood, start)
    assert checked.objective == pytest.approx(best.objective, abs=0.01)
    monkeypatch.setattr(RangeDerivatives, "boundary_check", lambda self, span: {})
    assert estimator.search(likelihood, start).objective > best.objective + 10
