"""How often the default fit ends within 0.1 of the best of ten searches from random starts."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr
from common import header, row

import xstlmm
from xstlmm.engine.estimate.estimator import Estimator
from xstlmm.engine.threads import blas_threads

VARIANCES = (
    "space_variance",
    "space_nugget",
    "time_variance",
    "time_nugget",
    "interaction_variance",
    "nugget",
)


def random_parameters(rng: np.random.Generator, duration: float, zeros: float) -> dict[str, float]:
    """Variances over a factor of 50, some of them zero; ranges from near the spacing to thrice the extent."""
    sizes = np.exp(rng.uniform(-3, 1, 6)) * np.append(rng.random(5) >= zeros, True)
    space, time = np.exp(rng.uniform(np.log([8, 1]), np.log([400, 3 * duration])))
    return dict(zip(VARIANCES, sizes, strict=True)) | {"space_range": space, "time_range": time}


def trial(seed: int) -> tuple[float, bool, int]:
    """One network of 6 to 80 stations and times: how far the fit ends above the best, and whether it warned."""
    rng = np.random.default_rng([1, seed])
    stations, times = np.exp(rng.uniform(np.log(6), np.log(81), 2)).astype(int)
    steps = np.ones(times) if rng.random() < 0.7 else rng.uniform(0.3, 2, times)
    x, y = (("station", axis, {"units": "km"}) for axis in rng.uniform(0, 100, (2, stations)))
    ds = xr.Dataset(coords={"station": np.arange(stations), "time": np.cumsum(steps), "x": x, "y": y})
    z = ds.stlmm.simulate(random_parameters(rng, steps.sum(), 0.15), seed=rng)
    ds["z"] = z.where(rng.random(z.shape) >= rng.choice([0, 0.03, 0.1, 0.3, 0.5]))
    ds["covariate"] = z.copy(data=rng.normal(size=z.shape))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xstlmm.ConvergenceWarning)
        fit = ds.stlmm.fit("z ~ covariate")
    # Single searches, without the further starts that `fit` would add to each.
    task = Estimator(fit._model.posterior.data)
    likelihood = task.likelihood(task.plans[0], restricted=True)
    with blas_threads(single=True):
        best = min(
            task.search(likelihood, random_parameters(rng, steps.sum(), 0)).objective for _ in range(10)
        )
    return fit.objective - best, not fit.converged, fit.n_evaluations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=500)
    with ProcessPoolExecutor() as pool:
        above, warned, evaluations = np.array(list(pool.map(trial, range(parser.parse_args().networks)))).T
    missed = above > 0.1
    header(
        "networks",
        "within 0.1",
        "missed and warned",
        "missed silently",
        "largest miss",
        "not converged",
        "median evaluations",
    )
    row(
        len(above),
        int((~missed).sum()),
        int(warned[missed].sum()),
        int((warned[missed] == 0).sum()),
        above.max(),
        int(warned.sum()),
        int(np.median(evaluations)),
    )
