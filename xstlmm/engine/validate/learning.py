"""Learning own variances, spatial matrices and a transition from a record, with the family's parameters held.

With g the derivative of -2 log likelihood by a matrix M that is drawn T times, a step of EM is ``M - M g M / T``.
A prior that follows the family shrinks every step towards it. Its sample size is stated below.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from xstlmm.engine.arrays import Array, Tick, silent
from xstlmm.engine.covariance.arma import regular_step
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.empirical import EmpiricalCovariance, groups, learnable
from xstlmm.engine.covariance.kernels import WhiteKernel
from xstlmm.engine.covariance.statespace import state_order
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.simulation import draw
from xstlmm.engine.sites import Pairs
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.parts import obstacle
from xstlmm.engine.validate.tapering import CONDITION, remoteness, tapered
from xstlmm.errors import ModelError

_OWN_STEPS, _MATRIX_STEPS = 3, 4  # More change no held-out score by a thousandth.
_OWN_PRIOR = 10  # The prior sample size of a station's own variance.
_MATRIX_PRIOR = 0.5  # That of a matrix, for each station.
_TRANSITION_PRIOR = {True: (0.2, 50), False: (2, 0)}
"""That of a transition, with tapering and without: for each station, and for each unit of remoteness."""
_NEIGHBOURS = 20  # A matrix's weight is the share that is kept between neighbours of this rank.
_TIMES_PER_STATION = 3  # With fewer pairs of times, a transition is noise.
_DRAWS = 4  # Their error is a fraction of the sampling error of the record itself.
_STABLE = 0.9995


def _derivatives(posterior: Neighbourhood) -> tuple[dict[Correlation, Array], dict[Correlation, Array]]:
    """g by each component's matrix is the first less the second."""
    solver = posterior.solver()
    with posterior.plans[0].threads():
        return solver.sensitivity().spatial, solver.sigma.quadratic_sensitivity(posterior.solved).spatial


def _diagonals(components: list[Correlation], neighbourhood: Neighbourhood) -> Array:
    """(components, 2, s): the diagonals of both."""
    sides = _derivatives(neighbourhood)
    return np.array([[side[component].diagonal() for side in sides] for component in components])


def learn_matrices(posterior: Posterior, tick: Tick = silent, *, whole: bool = True) -> EmpiricalCovariance:
    """Each station's own variances, and then, if ``whole``, each group's matrix."""
    sites, values, family = posterior.sites, posterior.values, posterior.family.covariance
    count, times = len(sites.places), len(sites.times)
    own = [term for term in learnable(family, values) if isinstance(term.kernel, WhiteKernel)]
    empirical = EmpiricalCovariance(sites.places, sites.times, {term.name: np.ones(count) for term in own})
    for _ in range(_OWN_STEPS if own else 0):
        # The fixed point of EM, reached faster: the sum of squares over its degrees of freedom.
        job, factors = partial(_diagonals, [term.correlation for term in own]), {}
        for term, (trace, square) in zip(
            own, posterior.changed(empirical=empirical).by_station(job), strict=True
        ):
            factor = empirical.factors[term.name]
            variance = factor * term.weight(values) * term.kernel(Pairs(sites.places), values)
            seen = factor * variance * square + _OWN_PRIOR
            factors[term.name] = seen / (variance * trace + _OWN_PRIOR)
        empirical = replace(empirical, factors=factors)
        tick(1)
    matrices = groups(family, values) if whole else {}
    for _ in range(_MATRIX_STEPS if matrices else 0):
        (traces, squares), departures = (
            _derivatives(posterior.changed(empirical=empirical).neighbourhood(0)),
            {},
        )
        for name, terms in matrices.items():
            # M = K + K G K = K B, so the step needs no inverse of K.
            kernel, slope = (
                empirical.kernel(terms, values),
                traces[terms[0].correlation] - squares[terms[0].correlation],
            )
            moved = np.eye(count) + kernel.departure @ kernel.at_stations
            found = (times * kernel.departure - moved @ slope @ moved.T) / (times + _MATRIX_PRIOR * count)
            departures[name] = (found + found.T) / 2
        empirical = replace(empirical, departures=departures)
        tick(1)
    return empirical


def weaker_matrices(
    posterior: Posterior, empirical: EmpiricalCovariance, weight: float
) -> EmpiricalCovariance:
    """With each matrix between the family's (0) and the learned one (1), nearer the latter for neighbours."""
    if weight in (0, 1) or not empirical.local:
        return replace(
            empirical, departures={n: weight * G for n, G in empirical.departures.items() if weight}
        )
    shares = weight / (weight + (1 - weight) * (1 + remoteness(empirical.stations)) / (1 + _NEIGHBOURS))
    values, departures = posterior.values, {}
    for name, terms in groups(posterior.family.covariance, values).items():
        matrix = empirical.kernel(terms, values).at_stations
        departures[name] = tapered(empirical.departures[name], matrix, shares, inverse=True)
    return replace(empirical, departures=departures)


def _neighbours(times: Array) -> Array:
    """The times that the next one follows after one step."""
    try:
        return np.flatnonzero(np.diff(times) < 1.5 * regular_step(times))
    except ModelError:
        return np.zeros(0, int)


def moving_field(posterior: Posterior, empirical: EmpiricalCovariance) -> str | None:
    """The exponential field that changes most in a step, if it can have a transition."""
    sites, values, family = posterior.sites, posterior.values, posterior.family.covariance
    if (
        posterior.partition.solver not in ("auto", "markov")
        or len(_neighbours(sites.times)) < _TIMES_PER_STATION * len(sites.places)
        or obstacle(MarkovSolver.takes, None, family, values, sites)
        or MarkovSolver.cost(family, values, sites, posterior.memory).memory > posterior.memory
    ):
        return None
    changes, step = {}, np.array(regular_step(sites.times))
    for name, terms in groups(family, values).items():
        matrix = empirical.kernel(terms, values).at_stations
        if state_order(terms[0].correlation, values) == 1 and np.linalg.cond(matrix) < CONDITION:
            changes[name] = matrix.trace() * (1 - terms[0].correlation(step, values) ** 2)
    return max(changes, key=changes.__getitem__, default=None)


def _moments(posterior: Posterior, empirical: EmpiricalCovariance, name: str) -> tuple[Array, Array]:
    """A field's covariance P, and its covariance ``F P`` with the step before."""
    terms, values = groups(posterior.family.covariance, posterior.values)[name], posterior.values
    kernel, step = empirical.kernel(terms, values), np.array(regular_step(empirical.times))
    matrix = kernel.at_stations + kernel.at_stations @ kernel.departure @ kernel.at_stations
    return matrix, np.dot(empirical.transitions.get(name, terms[0].correlation(step, values)), matrix)


def _with_moments(
    posterior: Posterior, empirical: EmpiricalCovariance, name: str, matrix: Array, lagged: Array
) -> EmpiricalCovariance:
    kernel = empirical.kernel(groups(posterior.family.covariance, posterior.values)[name], posterior.values)
    departure = kernel.inverse @ (matrix - kernel.at_stations) @ kernel.inverse
    return replace(
        empirical,
        departures=empirical.departures | {name: (departure + departure.T) / 2},
        transitions={name: np.linalg.solve(matrix, lagged.T).T},
    )


def _paths(posterior: Neighbourhood) -> Array:
    """(1 + draws, T, S), whose sums of products estimate the autoregressive field's, given the data.

    They are its mean, and the errors made in predicting it from simulated data.
    """
    sites, covariance, rng = posterior.sites, posterior.covariance, np.random.default_rng(0)
    moving, solver = covariance.autoregression, posterior.solver()
    assert moving is not None
    others = covariance.only([t for t in covariance.terms if t.correlation is not moving], interaction=False)
    order, rank = sites.places.order, sites.places.rank
    field = moving.draw(sites.times, _DRAWS, rng, order)
    simulated = (
        field + draw(others, posterior.values, sites.places[order], sites.times, _DRAWS, rng)[..., rank]
    )
    if sites.noise is not None:
        simulated += (
            np.sqrt(np.where(sites.mask, sites.noise, 0)) * rng.standard_normal(simulated.shape)[..., rank]
        )
    solved = np.concatenate([posterior.solved[:1], solver.solve(simulated * sites.mask)])
    paths = solver.sigma.in_time(moving, solved) @ moving.stationary
    paths[1:] = (paths[1:] - field) / np.sqrt(_DRAWS)
    return paths


def learn_transition(
    posterior: Posterior, empirical: EmpiricalCovariance, name: str, tick: Tick = silent
) -> EmpiricalCovariance:
    """EM for the named field's transition: the regression of each step's state on the one before."""
    count, before = len(empirical.stations), _neighbours(empirical.times)
    matrix, lagged = _moments(posterior, empirical, name)
    prior, (each, remote) = (
        np.block([[matrix, lagged.T], [lagged, matrix]]),
        _TRANSITION_PRIOR[empirical.local],
    )
    shares = len(before) / (len(before) + each * count + remote * remoteness(empirical.stations))
    empirical = _with_moments(posterior, empirical, name, matrix, lagged)
    # A longer record can bear more steps.
    for _ in range(int(np.clip(np.sqrt(len(before) / count), 3, 5))):
        with posterior.plans[0].threads():
            paths = _paths(posterior.changed(empirical=empirical).neighbourhood(0))
        pairs = np.concatenate([paths[:, before], paths[:, before + 1]], axis=2).reshape(-1, 2 * count)
        sums = prior + tapered(pairs.T @ pairs / len(before) - prior, prior[:count, :count], shares)
        transition = np.linalg.solve(sums[:count, :count], sums[:count, count:]).T
        if np.abs(np.linalg.eigvals(transition)).max() > _STABLE:
            break
        matrix = solve_discrete_lyapunov(transition, sums[count:, count:] - transition @ sums[:count, count:])
        matrix = (matrix + matrix.T) / 2
        empirical = _with_moments(posterior, empirical, name, matrix, transition @ matrix)
        tick(1)
    return empirical


def weaker_transition(
    posterior: Posterior, without: EmpiricalCovariance, learned: EmpiricalCovariance, weight: float
) -> EmpiricalCovariance:
    """With the field's covariances this share of the way from those without a transition to the learned ones."""
    (name,) = learned.transitions
    ends = zip(_moments(posterior, without, name), _moments(posterior, learned, name), strict=True)
    return _with_moments(posterior, learned, name, *(start + weight * (end - start) for start, end in ends))
