"""Random lists of components, with known noise and a scale, on every solver that takes them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine import oracle
from tests.engine.cases import DRAWN, MASKS, as_cells, close, random_sites
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE, Correlation, Decay, RankOne
from xstlmm.engine.covariance.families import CovarianceSpec, FamilyBuilder
from xstlmm.engine.covariance.kernels import ConstantKernel, Field, Slope, WhiteKernel
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.joint import Joint
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.predict.sum_variance import linear_variance
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Places
from xstlmm.engine.solvers.planner import SOLVERS, plans
from xstlmm.engine.validate.leave_out import leave_out
from xstlmm.errors import ModelError

IN_TIME = ["white", "constant", "trend", "cycle", *["exponential a"] * 3, "exponential b", "matern c"]
IN_TIME += ["periodic d", "gaussian e"]
IN_SPACE = ["own", "shared", "shared", "slope", "exponential", "exponential", "spherical", "gaussian"]
SEEDS = range(80)


def built(terms, times):
    model = FamilyBuilder(CovarianceSpec(), times)
    for i, (time, space) in enumerate(terms):
        shape, _, label = time.partition(" ")
        if label:
            correlation = Decay(
                shape.replace("periodic", "exponential"),
                model.declare(f"t{label}", Kind.DURATION),
                model.declare(f"nu{label}", Kind.SMOOTHNESS) if shape == "matern" else None,
                model.declare(f"period{label}", Kind.PERIOD) if shape == "periodic" else None,
            )
        else:
            correlation = {"white": WHITE, "constant": CONSTANT}.get(shape) or RankOne(
                shape, oracle.PROFILES[shape]
            )
        plain = {"own": WhiteKernel(), "shared": ConstantKernel(), "slope": Slope(0)}
        kernel = plain.get(space) or Field(Decay(space, model.declare(f"s{i}", Kind.DISTANCE)))
        model.add(f"v{i}", "effect", correlation, kernel)
    return model.finish()


class Drawn:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        sites = random_sites(rng, MASKS[seed % 4], regular=seed % 3 == 0)
        noise = [None, None, rng.random(len(sites.places)) * sites.mask, rng.random(sites.mask.shape)]
        self.sites = sites = replace(sites, noise=noise[rng.integers(4)])
        terms = [(str(rng.choice(IN_TIME)), str(rng.choice(IN_SPACE))) for _ in range(rng.integers(7))]
        self.terms = [*terms, ("white", "own")]
        family, self.formula = built(self.terms, sites.times), oracle.listed(self.terms)
        self.X = np.column_stack([np.ones(sites.count), rng.normal(50, 20, sites.count)])
        self.y, self.h = 2 * rng.normal(size=sites.count), rng.normal(size=sites.count)
        scale = {"scale": self.h} if rng.random() < 0.4 else {}
        self.data = ModelData(sites, InMemory(self.y, self.X), scale=scale)
        self.family = replace(
            family, parameters=family.parameters | {name: Parameter(name, Kind.COEFFICIENT) for name in scale}
        )
        self.values = {name: rng.uniform(*DRAWN[p.kind]) for name, p in self.family.parameters.items()}
        self.fixed = {"nuc": float(rng.choice([0.5, 1.5, 2.5]))} if "nuc" in self.values else {}
        self.values |= self.fixed
        self.plans = plans(family.covariance, self.fixed, sites, "auto", 1e9)
        time, station = np.nonzero(sites.mask)
        self.cells = as_cells(sites.places[station], sites.times[time]) | {"h": self.h}

    def between(self, a, b, p, noise=0):
        return (self.formula(a, b, p) + noise) * np.exp(p.get("scale", 0) * (a["h"][:, None] + b["h"]))

    def sigma(self, p):
        noise = 0 if self.sites.noise is None else np.diag(self.sites.noise[self.sites.mask])
        return self.between(self.cells, self.cells, p, noise)

    def posteriors(self):
        return [
            Posterior(self.data, Partition(self.sites, plan.solver.name, 1e9), self.family, self.values)
            for plan in self.plans
        ]


@pytest.mark.parametrize("seed", SEEDS)
def test_likelihood_gradient_and_precision(seed):
    case, restricted = Drawn(seed), seed % 5 > 0
    names, sigma = [name for name in case.values if name not in case.fixed], case.sigma(case.values)
    inverse, projection = np.linalg.inv(sigma), oracle.projection(sigma, case.X)
    changes = np.array([oracle.derivative(case.sigma, case.values, name) for name in names])
    working = changes @ projection @ case.y
    gradient = np.tensordot(changes, projection if restricted else inverse) - working @ projection @ case.y
    for plan in case.plans:
        found = Likelihood(case.data, Partition(case.sites), case.family, plan, names, restricted, False)(
            case.values
        )
        close(found.objective, oracle.deviance(sigma, case.X, case.y, restricted), 1e-11)
        close(found.gradient(), gradient)
        close(found.information(), working @ projection @ working.T)
        squares = np.exp(2 * case.values.get("scale", 0) * case.h)
        close(
            plan(CovarianceMatrix(case.family.covariance, case.values, case.sites)).precision_diagonal()
            / squares,
            inverse.diagonal(),
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_predictions_and_their_variances(seed):
    case = Drawn(seed)
    rng, sites, p = case.rng, case.sites, case.values
    count = [3, 30][seed % 2]  # Few places are kriged one by one, many through forms.
    places = Places(rng.uniform(0, 100, (count, 2)), 100 + np.arange(count), rng.normal(size=(count, 2)))
    places = places.join(sites.places[:3])
    times = np.unique(sites.times[[0, 0, 2, 2, -1, -1]] + [-2, 0, 0, 0.25, 0, 3])
    design = rng.normal(size=(len(times), len(places), 3))
    time, place = np.indices(design.shape[:2]).reshape(2, -1)
    new = as_cells(places[place], times[time]) | {"h": design[..., 2].ravel()}
    cross, prior = case.between(new, case.cells, p), case.between(new, new, p)
    mean, matrix = oracle.kriging(case.sigma(p), case.X, case.y, cross, prior, design[..., :2].reshape(-1, 2))
    cells = Cells(places, times, lambda rows, columns: design[rows, columns, : 2 + len(case.data.scale)])
    weights = rng.random(cells.shape)
    for posterior in case.posteriors():
        found = krige_whole(posterior, cells, "observation")
        close(found[0].ravel(), mean)
        close(found[1].ravel(), matrix.diagonal())
        joint = Joint(posterior.only, cells, "observation")
        close(np.concatenate([block for _, block in joint.covariance_rows(joint.valid, found[1])]), matrix)
        rows, columns = map(np.arange, weights.shape)
        total = linear_variance(joint, Sums(weights, rows, 0 * rows, columns, 0 * columns, (1, 1)))
        close(total, [[weights.ravel() @ matrix @ weights.ravel()]])


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_left_out_errors(seed, monkeypatch):
    case = Drawn(seed)
    projection = oracle.projection(case.sigma(case.values), case.X)
    time, station = np.nonzero(case.sites.mask)
    monkeypatch.setattr("xstlmm.engine.validate.leave_out._SMALL_GROUP", [5, 150][seed % 4 // 2])
    for labels in (np.arange(len(time)), time, station, (time + station) % 3):
        inverse = np.linalg.inv(projection * (labels[:, None] == labels))
        for posterior in case.posteriors():
            error, variance = leave_out(posterior, labels)
            close(error, inverse @ projection @ case.y)
            close(variance, inverse.diagonal())


def test_the_draws_reach_every_solver_and_a_refusal_names_the_part():
    cases = [Drawn(seed) for seed in SEEDS]
    for name in SOLVERS:
        taken = [any(plan.solver.name == name for plan in case.plans) for case in cases]
        assert sum(taken) >= 15, name
        for case in (
            case for case, able in zip(cases, taken, strict=True) if not able and len(case.terms) > 1
        ):
            if set(case.terms) != {("white", "own")}:
                with pytest.raises(ModelError, match=r"but not ('v\d'|known noise)|it needs"):
                    plans(case.family.covariance, case.fixed, case.sites, name, 1e9)


def test_a_correlation_of_an_unknown_kind_goes_only_to_solvers_that_take_any():
    class Cauchy(Correlation):
        def __call__(self, h, values):
            return 1 / (1 + h * h)

    sites = random_sites(np.random.default_rng(0))
    model = FamilyBuilder(CovarianceSpec(), sites.times)
    model.add("variance", "effect", Cauchy(), WhiteKernel())
    found = plans(model.finish().covariance, {}, sites, "auto", 1e9)
    assert {plan.solver.name for plan in found} == {"spectral", "dense"}
