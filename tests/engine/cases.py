"""Seeded random problems, each with its covariance from the oracle."""

import numpy as np

from tests.engine import oracle
from xstlmm.engine.covariance.families import CovarianceSpec
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.sites import Places, Sites
from xstlmm.engine.solvers.planner import plans

MASKS = ["full", "few", "forty", "ragged"]
MODELS = {
    "product_sum": CovarianceSpec(),
    "separable": CovarianceSpec("separable"),
    "sum": CovarianceSpec("sum", "spherical"),
    "independent": CovarianceSpec("independent"),
    "flexible": CovarianceSpec("flexible"),
    "spherical": CovarianceSpec("product_sum", "spherical", "spherical"),
    "gaussian": CovarianceSpec("product_sum", "gaussian", "gaussian"),
    "tent": CovarianceSpec("separable", "gaussian", "tent"),
    "matern": CovarianceSpec("product_sum", "matern", "matern"),
    "matern32": CovarianceSpec("flexible", "matern", "matern"),
    "matern52": CovarianceSpec("separable", "exponential", "matern"),
    "periodic": CovarianceSpec("flexible", "exponential", "periodic"),
    "arma": CovarianceSpec("flexible", "exponential", "arma(2,1)"),
    "anisotropic": CovarianceSpec("flexible", anisotropy=True),
    "varying": CovarianceSpec(varying=("height", "slope")),
    "gneiting": CovarianceSpec("gneiting", "matern", anisotropy=True),
    "cressie_huang": CovarianceSpec("cressie_huang", anisotropy=True),
    "drift": CovarianceSpec("flexible", drift=True),
    "height": CovarianceSpec(
        "flexible", anisotropy=True, varying=("height",), distance_covariates=("slope", "height")
    ),
    "height_spherical": CovarianceSpec("product_sum", "spherical", distance_covariates=("height",)),
    "height_gneiting": CovarianceSpec("gneiting", distance_covariates=("height",)),
    "local": CovarianceSpec(
        "flexible", varying=("height",), distance_covariates=("height",), local_variance=True
    ),
    "local_drift": CovarianceSpec("flexible", drift=True, local_variance=True),
    "local_separable": CovarianceSpec("separable", local_variance=True),
    "local_independent": CovarianceSpec("independent", local_variance=True),
}
FIXED = {"matern32": {"time_smoothness": 1.5}, "matern52": {"time_smoothness": 2.5}}
DRAWN = {
    Kind.VARIANCE: (0.3, 3),
    Kind.SHARE: (0.1, 0.8),
    Kind.DISTANCE: (30, 200),
    Kind.STRETCH: (5, 60),
    Kind.DURATION: (2.2, 15),
    Kind.PERIOD: (4, 9),
    Kind.SMOOTHNESS: (0.3, 3),
    Kind.RATIO: (0.3, 0.9),
    Kind.ANGLE: (0, 180),
    Kind.COEFFICIENT: (-0.45, 0.45),
}


def random_sites(rng, mask="few", times=11, stations=7, regular=False, slopes=2):
    points = rng.uniform(0, 100, (stations, 2))
    points[1] = points[0]
    steps = np.ones(times) if regular else rng.uniform(0.3, 2.5, times)
    observed = rng.random((times, stations)) >= {"full": 0, "few": 0.08}.get(mask, 0.4)
    if mask == "ragged":
        observed[: times // 2, ::2] = observed[3] = observed[:, 3] = False
    return Sites(Places.at(points, rng.normal(size=(stations, slopes))), np.cumsum(steps), observed).subset()


class Case:
    def __init__(self, model="product_sum", mask="few", seed=0, zeros=(), **size):
        rng = self.rng = np.random.default_rng([seed, list(MODELS).index(model), MASKS.index(mask)])
        self.sites = random_sites(rng, mask, **{"regular": model == "arma"} | size)
        points = self.sites.places.points
        basis = RadialBasis.of(points)
        self.family = MODELS[model].family(self.sites.times, (), basis)
        self.covariance, spec = self.family.covariance, MODELS[model]
        self.formula = oracle.family(
            spec.covariance,
            spec.space_correlation,
            spec.time_correlation,
            spec.varying,
            (basis.knots, basis.width, points),
        )
        self.fixed = FIXED.get(model, {}) | {
            name: rng.normal(0, 0.5) for name in self.covariance.local_weights
        }
        drawn = {name: rng.uniform(*DRAWN[p.kind]) for name, p in self.family.parameters.items()}
        self.values = drawn | self.fixed | dict.fromkeys(zeros, 0.0)
        self.names = [name for name in self.values if name not in self.fixed]
        count = self.sites.count
        self.X = np.column_stack([np.ones(count), rng.normal(50, 20, count)])
        self.y = self.X @ [3, 0.1] + 2 * rng.normal(size=count)
        self.data = ModelData(self.sites, InMemory(self.y, self.X), local_basis=basis)

    @property
    def cells(self):
        time, station = np.nonzero(self.sites.mask)
        return self.sites.places[station], self.sites.times[time]

    def plans(self, memory=1e9):
        return plans(self.covariance, self.fixed, self.sites, "auto", memory)

    def between(self, first, second, values=None):
        """The covariance matrix of two lists of cells, each given as (places, times)."""
        return self.formula(as_cells(*first), as_cells(*second), values or self.values)

    def sigma(self, values=None):
        return self.between(self.cells, self.cells, values)

    def deviance(self, values=None, restricted=True):
        return oracle.deviance(self.sigma(values), self.X, self.y, restricted)


def as_cells(places, times):
    return {"point": places.points, "station": places.ids, "slopes": places.covariates, "time": times}


def close(actual, expected, tolerance=1e-8):
    """Equal to a tolerance relative to the largest entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * max(np.abs(expected).max(initial=0), 1e-6)
    )


def estimator_of(data, *arguments, solver="auto", **options):
    return Estimator(data, Partition(data.sites, solver), *arguments, **options)
