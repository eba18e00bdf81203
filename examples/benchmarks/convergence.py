"""How often a fit ends within 0.1 of the best of ten searches from random starts."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import xarray as xr
from common import header, row

import xstlmm
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.threads import blas_threads

VARIANCES = (
    "space_variance",
    "space_nugget",
    "time_variance",
    "time_nugget",
    "interaction_variance",
    "nugget",
)
FURTHER = {
    "interaction_nugget": "space_nugget",
    "transient_variance": "space_nugget",
    "station_range": "space_range",
    "transient_range": "space_range",
    "time_effect_range": "time_range",
}
"""The flexible family's further parameters, each with the one that it is drawn like."""


def random_parameters(
    rng: np.random.Generator, duration: float, zeros: float, family: str
) -> dict[str, float]:
    """Variances over a factor of 50, some of them zero; ranges from near the spacing to thrice the extent."""
    sizes = np.exp(rng.uniform(-3, 1, 6)) * np.append(rng.random(5) >= zeros, True)
    space, time = np.exp(rng.uniform(np.log([8, 1]), np.log([400, 3 * duration])))
    found = dict(zip(VARIANCES, sizes, strict=True)) | {"space_range": space, "time_range": time}
    if family == "flexible":
        found |= {name: random_parameters(rng, duration, zeros, "")[like] for name, like in FURTHER.items()}
    return found


def random_network(rng: np.random.Generator, largest: int, family: str) -> xr.Dataset:
    """A draw ``z`` of the family, with a ``covariate`` of no effect."""
    stations, times = np.exp(rng.uniform(np.log(6), np.log(largest + 1), 2)).astype(int)
    steps = np.ones(times) if rng.random() < 0.7 else rng.uniform(0.3, 2, times)
    x, y = (("station", axis, {"units": "km"}) for axis in rng.uniform(0, 100, (2, stations)))
    ds = xr.Dataset(coords={"station": np.arange(stations), "time": np.cumsum(steps), "x": x, "y": y})
    z = ds.stlmm.simulate(random_parameters(rng, steps.sum(), 0.15, family), seed=rng, covariance=family)
    ds["z"] = z.where(rng.random(z.shape) >= rng.choice([0, 0.03, 0.1, 0.3, 0.5]))
    ds["covariate"] = z.copy(data=rng.normal(size=z.shape))
    return ds


def real_slice(rng: np.random.Generator, largest: int) -> xr.Dataset:
    """Some stations and months of Colorado's maxima, with the elevation as the ``covariate``."""
    stations, times = np.exp(rng.uniform(np.log(8), np.log(largest + 1), 2)).astype(int)
    ds = xstlmm.datasets.colorado().rename(tmax="z", elevation="covariate")
    ds = ds.isel(time=np.arange(times) + rng.integers(ds.sizes["time"] - times + 1))
    return ds.isel(station=rng.choice(np.flatnonzero(ds.z.count("time") > 1), stations, replace=False))


def trial(seed: int, largest: int, family: str, real: bool) -> tuple[float, bool, int]:
    """One network: how far the fit ends above the best, whether it warned, and its evaluations."""
    rng = np.random.default_rng([1, seed])
    ds = real_slice(rng, largest) if real else random_network(rng, largest, family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = ds.stlmm.fit("z ~ covariate", covariance=family)
    # Single searches, without the further starts that `fit` would add to each.
    task = Estimator(fit._model.data, fit._model.posterior.partition, CovarianceSpec(family))
    likelihood = task.likelihood(task.plans[0], restricted=True)
    duration = task.extent.time.longest + task.extent.time.typical
    with blas_threads(single=True):
        best = min(
            task.search(likelihood, random_parameters(rng, duration, 0, family)).objective for _ in range(10)
        )
    return fit.objective - best, not fit.converged, fit.n_evaluations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first network")
    parser.add_argument("--largest", type=int, default=80, help="the most stations, and the most times")
    parser.add_argument("--covariance", choices=["product_sum", "flexible"], default="product_sum")
    parser.add_argument("--real", action="store_true", help="take slices of the Colorado sample")
    given = parser.parse_args()
    job = partial(trial, largest=given.largest, family=given.covariance, real=given.real)
    seeds = given.first + np.arange(given.networks)
    with ProcessPoolExecutor() as pool:
        above, warned, evaluations = np.array(list(pool.map(job, seeds))).T
    missed = above > 0.1
    header(
        "networks",
        "within 0.1",
        "missed and warned",
        "missed silently",
        "largest miss",
        "not converged",
        "median evaluations",
        "seeds missed",
    )
    row(
        len(above),
        int((~missed).sum()),
        int(warned[missed].sum()),
        int((warned[missed] == 0).sum()),
        above.max(),
        int(warned.sum()),
        int(np.median(evaluations)),
        " ".join(map(str, seeds[missed])),
    )
