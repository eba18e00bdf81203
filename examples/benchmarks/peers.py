"""Side by side with dense Cholesky in scipy, and with GPBoost (install it first: it is no dependency)."""

from functools import partial
from pathlib import Path

import numpy as np
import pyproj
import scipy.linalg
import xarray as xr
from common import TRUTH, arguments, header, network, row, simulated, timed
from national import scores

from xstlmm.engine.arrays import blocks
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.gls import Solution

SIZES = [(36, 28), (50, 41), (72, 70), (101, 100), (123, 123)]


def dense_matrix(sigma: CovarianceMatrix) -> np.ndarray:
    """The covariance of the observed cells, gathered in blocks from its small factors."""
    time, station = np.nonzero(sigma.sites.mask)
    matrix = np.zeros((len(time), len(time)))
    for rows in blocks(len(time), 32):
        for slot, spatial in sigma.spatial.items():
            matrix[rows] += sigma.temporal(slot)[time[rows]].take(time, 1) * spatial[station[rows]].take(
                station, 1
            )
    return matrix.T


def dense_solve(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The work of a likelihood once the matrix is built."""
    return scipy.linalg.cho_solve(
        scipy.linalg.cho_factor(matrix, lower=True, check_finite=False), columns, check_finite=False
    )


def against_cholesky() -> None:
    """As in the paper's inversion figure: from the parameters to the solved design and response, with 25 gaps."""
    header(
        "values",
        "dense: build, s",
        "dense: Cholesky, s",
        "xstlmm, s",
        "times faster",
        "than Cholesky alone",
        "relative difference",
    )
    for stations, times in SIZES:
        ds = simulated(stations, times, 25 / (stations * times))
        posterior = ds.stlmm.fit("z ~ x + y + time", fixed=TRUTH, solver="spectral")._model.posterior
        data, plan = posterior.data, posterior.plans[0]
        with plan.threads():
            fast, found = timed(lambda p=plan, f=posterior: Solution(f.data, p(f.sigma())).solved)
        build, matrix = timed(partial(dense_matrix, posterior.sigma()))
        slow, solved = timed(partial(dense_solve, matrix, np.column_stack([data.y, data.X])))
        expected = solved[:, 0] - solved[:, 1:] @ posterior.coefficients
        difference = np.abs(found[0][posterior.sites.mask] - expected).max() / np.abs(expected).max()
        row(len(matrix), build, slow, fast, round((build + slow) / fast), round(slow / fast), difference)


def gpboost_table(ds: xr.Dataset, plane: pyproj.Proj) -> tuple[np.ndarray, ...]:
    """Each value's day and position, its row of the design, and itself. GPBoost misreads an array with strides."""
    table = ds.to_dataframe().dropna(subset="tmax").reset_index()
    where = np.column_stack([table.time.dt.day_of_year, *plane(table.lon, table.lat)])
    design = np.column_stack([np.ones(len(table)), table[["annual_sin", "annual_cos", "lat"]]])
    return tuple(np.ascontiguousarray(part, float) for part in (where, design, table.tmax))


def against_gpboost(data: Path) -> None:
    """NOAA 1993 without every tenth station, which is then predicted."""
    import gpboost

    ds, formula = network(data, "noaa-1993")
    held = np.arange(ds.sizes["station"]) % 10 == 5
    known, new = ds.isel(station=~held), ds.isel(station=held)
    header("package", "fit, s", "RMSE", "coverage")
    seconds, fit = timed(partial(known.stlmm.fit, formula))
    found, measured = fit.predict(new.drop_vars("tmax")).transpose(*new.tmax.dims), new.tmax.notnull().values
    ours = scores(*(part.values[measured] for part in (new.tmax, found.tmax, found.tmax_variance)))
    row("xstlmm", seconds, *(f"{score:.3f}" for score in ours.values()))

    plane = pyproj.Proj(proj="aeqd", lon_0=float(ds.lon.mean()), lat_0=float(ds.lat.mean()), units="km")
    (where, design, values), (there, rows, truth) = (gpboost_table(part, plane) for part in (known, new))
    options = {
        "cov_function": "matern_space_time",
        "cov_fct_shape": 0.5,
        "gp_approx": "vecchia",
        "num_neighbors": 20,
    }
    model = gpboost.GPModel(gp_coords=where, **options)
    seconds = timed(lambda: model.fit(y=values, X=design))[0]
    found = model.predict(gp_coords_pred=there, X_pred=rows, predict_var=True)
    row("GPBoost", seconds, *(f"{score:.3f}" for score in scores(truth, found["mu"], found["var"]).values()))


if __name__ == "__main__":
    given = arguments(__doc__, ["cholesky", "gpboost"])
    if "cholesky" in given.jobs:
        against_cholesky()
    if "gpboost" in given.jobs:
        against_gpboost(given.data)
