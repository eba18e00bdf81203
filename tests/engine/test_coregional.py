"""Several responses as series, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.linalg import block_diag

from tests.engine import oracle
from tests.engine.cases import DRAWN, FIXED, MODELS, close, estimator_of, random_sites
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import InMemory, ModelData
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.optimize.estimation import maximise_likelihood
from xstlmm.engine.optimize.estimator import family_of
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.sites import Places
from xstlmm.engine.solvers.planner import plans
from xstlmm.engine.solvers.sequential import layout
from xstlmm.engine.stacking import as_series, stacked

NAMES = "abc"


class Joint:
    """Responses in far different units, each at some of the stations. The oracle takes one response after another."""

    def __init__(self, model, count=2, rank=None, seed=0, units=(1.0, 1e3, 1e-2), **size):
        rng = self.rng = np.random.default_rng([seed, count, list(MODELS).index(model)])
        spec, self.count = MODELS[model], count
        self.network = network = random_sites(rng, "full", **{"regular": model == "arma"} | size)
        self.parts = {}
        for k in range(count):
            keep = (rng.random(network.mask.shape) > 0.15) & (np.arange(len(network.places)) % 4 != k + 1)
            keep[k] = False
            sites = network.subset(keep)
            X = np.column_stack([np.ones(sites.count), rng.normal(5, 2, (sites.count, k))])
            y = units[k] * (X.sum(axis=1) + 2 * rng.normal(size=sites.count))
            self.parts[NAMES[k]] = ModelData(sites, InMemory(y, X))
        self.data, self.spec = stacked(self.parts), spec
        self.family, self.fixed = family_of(spec, self.data), FIXED.get(model, {})
        self.formula = oracle.family(
            spec.covariance, spec.space_correlation, spec.time_correlation, spec.varying
        )
        self.deviations = list(self.data.responses.values())
        self.plain, self.values = spec.family(network.times).parameters, {}
        for name, parameter in self.plain.items():
            if parameter.kind is not Kind.VARIANCE:
                self.values[name] = self.fixed.get(name, rng.uniform(*DRAWN[parameter.kind]))
                continue
            root = rng.normal(size=(count, count + 1 if rank is None or name == "nugget" else rank)) / 2
            root *= np.array(self.deviations)[:, None]
            self.values |= {
                self.entry(name, i, j): (root @ root.T)[i, j] for i, j in np.ndindex(count, count)
            }
        self.X = block_diag(*(part.X for part in self.parts.values()))
        self.y = np.concatenate([part.y for part in self.parts.values()])
        self.cells = [
            self.listed(part.sites.places, part.sites.times, part.sites.mask) for part in self.parts.values()
        ]

    @staticmethod
    def entry(name, i, j):
        return f"{name}[{', '.join(sorted({NAMES[i], NAMES[j]}))}]"

    @staticmethod
    def listed(places, times, mask):
        time, station = np.nonzero(mask)
        own = places[station]
        return {"point": own.points, "station": own.ids, "slopes": own.covariates, "time": times[time]}

    def between(self, i, first, j, second, values):
        own = {name: values.get(self.entry(name, i, j), values.get(name)) for name in self.plain}
        return self.formula(first, second, own)

    def sigma(self, values):
        cells = list(enumerate(self.cells))
        return np.block([[self.between(*a, *b, values) for b in cells] for a in cells])

    def deviance(self, values):
        return oracle.deviance(self.sigma(values), self.X, self.y)

    def solvers(self):
        return plans(self.family.covariance, self.fixed, self.data.sites, "auto", 1e9)


def check(case):
    """The likelihood, its gradient and information, and kriging at new and fitted stations, on every solver."""
    data, values = case.data, case.values
    names = [name for name in values if name not in case.fixed]
    P = oracle.projection(case.sigma(values), case.X)
    # Each entry's derivative is taken by its own unit, so that all are compared to the same number of digits.
    units = np.array([p.entry.unit if (p := case.family.parameters[name]).entry else 1 for name in names])
    changes = [
        case.sigma(values | {name: values[name] + unit}) - case.sigma(values)
        if "[" in name
        else oracle.derivative(case.sigma, values, name)
        for name, unit in zip(names, units, strict=True)
    ]
    working = np.array([change @ P @ case.y for change in changes])
    gradient = [np.vdot(P, change) for change in changes] - working @ P @ case.y
    stations = case.network.places
    places = stations.join(Places(case.rng.uniform(0, 100, (40, 2)), 100 + np.arange(40), np.ones((40, 2))))
    times = case.network.times[[0, 1, 4, -1]]
    target, k = case.listed(places, times, np.ones((4, len(places)), bool)), case.count - 1
    row = np.eye(case.X.shape[1])[-k - 1]
    cross = np.hstack([case.between(k, target, *cells, values) for cells in enumerate(case.cells)])
    prior = case.between(k, target, k, target, values)
    unit = np.concatenate(
        [np.full(len(part.y), s) for part, s in zip(case.parts.values(), case.deviations, strict=True)]
    )
    mean, covariance = oracle.kriging(
        case.sigma(values) / np.outer(unit, unit),
        case.X / unit[:, None],
        case.y / unit,
        cross / unit,
        prior,
        np.tile(row, (len(prior), 1)),
    )
    design = np.broadcast_to(np.append(row, np.log(case.deviations[k])), (4, len(places), len(row) + 1))
    cells = Cells(as_series(places, k, case.count), times, lambda rows, columns: design[rows, columns])
    for plan in case.solvers():
        partition = Partition(data.sites, plan.solver.name)
        found = Likelihood(data, partition, case.family, plan, names, True, known=case.fixed)(values)
        close(found.objective, case.deviance(values))
        close(found.gradient() * units, gradient)
        close(found.information() * np.outer(units, units), working @ P @ working.T)
        posterior = Posterior(data, partition, case.family, values)
        for chosen in (np.arange(len(places)), np.arange(3)):
            predicted = krige_whole(posterior, cells.at(chosen), "observation")
            close(predicted[0], mean.reshape(4, -1)[:, chosen])
            close(predicted[1], covariance.diagonal().reshape(4, -1)[:, chosen])


@pytest.mark.parametrize(
    "model",
    ["product_sum", "separable", "independent", "flexible", "anisotropic", "varying", "drift"],
)
def test_every_solver_agrees_with_the_oracle(model):
    check(Joint(model))


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("model", ["product_sum", "flexible"])
def test_the_matrices_may_be_singular(model, rank):
    check(Joint(model, 3, rank))


def test_the_sequential_solver_takes_the_time_effects_of_several_responses_in_spans(monkeypatch):
    monkeypatch.setattr(
        layout, "cheapest_spans", lambda mask, *_: [slice(0, 1), slice(1, 6), slice(6, len(mask))]
    )
    case = Joint("flexible", 3)
    assert "sequential" in [plan.solver.name for plan in case.solvers()]
    check(case)


@pytest.mark.parametrize("seed", range(2))
def test_no_other_search_finds_a_better_optimum(seed):
    """Several of these small data's matrices are singular at the optimum."""
    case = Joint("product_sum", 2, 1, seed, (1.0, 1.0), times=12, stations=9)
    y = np.linalg.cholesky(case.sigma(case.values)) @ case.rng.normal(size=len(case.y))
    pieces = np.split(y, [case.parts["a"].sites.count])
    parts = {
        name: replace(part, source=InMemory(own, part.X))
        for (name, part), own in zip(case.parts.items(), pieces, strict=True)
    }
    case.y = y
    fixed = {name: case.values[name] for name in ("space_range", "time_range")}
    estimate = maximise_likelihood(estimator_of(stacked(parts), case.spec, fixed=fixed), restricted=True)
    assert estimate.converged
    close(estimate.objective, case.deviance(estimate.posterior.values))

    variances = [name for name in case.plain if name not in fixed]
    zero = dict.fromkeys(case.values, 0.0) | fixed
    units = np.array(
        [
            [case.sigma(zero | {case.entry(name, i, j): 1.0}) / (1 + (i != j)) for i, j in np.ndindex(2, 2)]
            for name in variances
        ]
    )

    def objective(flat):
        roots = flat.reshape(-1, 2, 2)
        sigma = np.tensordot((roots @ roots.mT).reshape(-1, 4), units, 2)
        P = oracle.projection(sigma, case.X)
        slopes = np.tensordot(units, P - np.outer(P @ y, P @ y), 2).reshape(-1, 2, 2)
        return oracle.deviance(sigma, case.X, y), (2 * slopes @ roots).ravel()

    other = optimize.minimize(objective, np.tile(np.eye(2).ravel() / 3, len(variances)), jac=True)
    assert estimate.objective < other.fun + 1e-4
