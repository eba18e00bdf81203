"""Fields that could take each other's roles keep their own."""

import numpy as np
import pytest

from tests.networks import PARAMETERS, network
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.optimize.estimator import Estimator

FLEXIBLE = PARAMETERS | {
    "interaction_nugget": 0.3,
    "transient_variance": 3.0,
    "station_range": 100.0,
    "transient_range": 900.0,
    "space_range": 40.0,
    "time_effect_range": 10.0,
}
SLOW = {"drift_variance": 3.0, "drift_nugget": 1.0, "drift_space_range": 300.0, "drift_time_range": 60.0}


def test_a_start_with_the_fields_exchanged_ends_at_the_same_optimum():
    ds = network(25, 40)
    ds["z"] = ds.stlmm.simulate(FLEXIBLE, covariance="flexible", seed=0)
    swapped = FLEXIBLE | {"transient_range": 40.0, "space_range": 900.0}
    right, wrong = (ds.stlmm.fit("z", covariance="flexible", start=start) for start in (FLEXIBLE, swapped))
    assert abs(right.objective - wrong.objective) < 0.1
    assert wrong.parameters.transient_range > wrong.parameters.space_range


@pytest.mark.parametrize("fixed", [{}, {"time_range": 60.0}])
def test_the_drift_is_the_slow_field_from_any_start(fixed):
    ds = network(8, 40, missing=0)
    ds["z"] = ds.stlmm.simulate(PARAMETERS | SLOW | {"time_range": 2.0}, drift=True, seed=0)
    start = {"time_range": 60.0, "drift_time_range": 2.0}
    fit = ds.stlmm.fit("z", drift=True, start=start, fixed=fixed)
    assert fit.parameters.drift_time_range >= fit.parameters.time_range
    assert fit.objective <= ds.stlmm.fit("z", fixed=fixed).objective + 1e-3


def test_a_slope_across_the_network_leaves_the_station_range_off_its_bound():
    ds = network(20, 15)
    ds["z"] = ds.stlmm.simulate(FLEXIBLE | {"space_variance": 0}, covariance="flexible", seed=1) + 6 * ds.lon
    fit = ds.stlmm.fit("z", covariance="flexible")
    assert fit.converged
    assert fit.parameters.station_range.status == "estimated"
    search = Estimator(fit._model.data, fit._model.posterior.partition, CovarianceSpec("flexible"))
    free = search.search(search.likelihood(search.plans[0], restricted=True), fit._model.posterior.values)
    assert free.values["station_range"] == search.extent.bounds(search.family.parameters["station_range"])[1]
    assert 0 <= fit.objective - free.objective < 0.02
    assert np.isfinite(fit.parameter_errors.nugget)


def test_so_it_does_when_the_search_ends_with_the_axes_exchanged():
    ds = network(20, 15)
    stretched = FLEXIBLE | {"space_variance": 0, "anisotropy_ratio": 0.3, "anisotropy_angle": 0.0}
    ds["z"] = ds.stlmm.simulate(stretched, covariance="flexible", anisotropy=True, seed=1) + 6 * ds.lon
    start = {"anisotropy_ratio": 3.0, "anisotropy_angle": 90.0}
    fit = ds.stlmm.fit("z", covariance="flexible", anisotropy=True, start=start)
    assert fit.converged
    assert fit.parameters.anisotropy_ratio < 1
    assert fit.parameters.station_range.status == "estimated"
