"""Networks whose stations open, close or report seldom, which the sequential solver cuts up: whole calls."""

import numpy as np
import pytest
import xarray as xr

from tests.networks import PARAMETERS, network
from xstlmm.engine.solvers.sequential.solver import SequentialSolver


@pytest.mark.parametrize("pattern", ["turnover", "every third day"])
def test_results_are_the_markov_solvers(pattern):
    ds = network(60, 240, 0.03)
    time, station = np.arange(240)[:, None], np.arange(60)
    keep = (station // 15 - time // 80) % 4 < 2 if pattern == "turnover" else (time % 3 == 0) | (station < 8)
    ds["z"] = ds.z.where(xr.DataArray(keep, dims=("time", "station")))
    fits = [ds.stlmm.fit("z ~ height", fixed=PARAMETERS, solver=name) for name in ("sequential", "markov")]

    posterior = fits[0]._model.posterior
    layout = SequentialSolver.layout(posterior.covariance, {}, posterior.sites, 1e9)
    assert (len(layout.times) > 1) == (pattern == "turnover")
    assert sum(size.gaps for size in layout.sizes) < 0.5 * ds.z.isnull().sum()

    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-11)
    folds, places = xr.DataArray(station % 3, dims="station"), ds.drop_vars("z").isel(station=slice(4))
    for job in (
        lambda fit: fit.fill(),
        lambda fit: fit.cross_validate(folds),
        lambda fit: fit.cross_validate("time"),
        lambda fit: fit.aggregate(places, dim="time", by="time.month"),
    ):
        xr.testing.assert_allclose(*map(job, fits), rtol=1e-8)
