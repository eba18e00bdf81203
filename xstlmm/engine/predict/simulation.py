"""Exact draws from a covariance, through its Kronecker structure, and draws given the data."""

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.correlations import WHITE, Correlation, Profile
from xstlmm.engine.covariance.statespace import state_order, state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.estimate.posterior import Posterior
from xstlmm.engine.linalg import square_root
from xstlmm.engine.predict.basis import carry
from xstlmm.engine.predict.kriging import Cells, mean_and_leverage, predicted_covariance
from xstlmm.engine.sites import Pairs, Places, lags
from xstlmm.memory import require_room


def _series(
    correlation: Correlation, values: Values, times: Array, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """(draws, M, width) independent series with this correlation, for ``shape = (draws, width)``."""
    draws, width = shape
    if correlation == WHITE:
        return rng.standard_normal((draws, len(times), width))
    if isinstance(correlation, Profile):
        return correlation.at(times)[:, None] * rng.standard_normal((draws, 1, width))
    if (model := state_space(correlation, values)) is None:
        root = square_root(correlation(lags(times, times), values))
        return root @ rng.standard_normal((draws, root.shape[1], width))
    steps = model.transition(np.diff(times, prepend=times[0]))
    steps[0] = 0
    sizes, directions = np.linalg.eigh(model.noise(steps))
    roots = directions * np.sqrt(np.maximum(sizes, 0))[:, None, :]
    state, result = np.zeros((model.order, draws * width)), np.empty((draws, len(times), width))
    for index, (step, root) in enumerate(zip(steps, roots, strict=True)):
        state = step @ state + root @ rng.standard_normal(state.shape)
        result[:, index] = state[0].reshape(shape)
    return result


def require_room_to_draw(
    covariance: Covariance, values: Values, times: int, places: int, draws: int, memory: float
) -> None:
    """Refuse at once a draw that is too large."""
    held = (len(covariance.components) + 5.0) * places**2 + 4.0 * draws * times * places
    if not all(k == WHITE or isinstance(k, Profile) or state_order(k, values) for k in covariance.components):
        held += 4.0 * times**2
    if covariance.interaction:
        held += 8.0 * (times * places) ** 2
    job = f"{draws:,} exact draws at {places:,} places × {times:,} times"
    require_room(8 * held, memory, job, "Use fewer places, times or draws")


def draw(
    covariance: Covariance, values: Values, places: Places, times: Array, draws: int, rng: np.random.Generator
) -> Array:
    """(draws, M, G) with mean zero, at distinct increasing times."""
    total = np.zeros((draws, len(times), len(places)))
    for component, matrix in covariance.spatial(Pairs(places, places), values).items():
        root = square_root(matrix)
        total += _series(component, values, times, (draws, root.shape[1]), rng) @ root.T
    if covariance.interaction:
        time, place = np.indices(total.shape[1:]).reshape(2, -1)
        joint = covariance.joint(Pairs(places[place], places[place]), lags(times[time], times[time]), values)
        root = square_root(np.asarray(joint))
        total += (rng.standard_normal((draws, root.shape[1])) @ root.T).reshape(total.shape)
    return total


def draw_given_data(
    posterior: Posterior, cells: Cells, kind: str, draws: int, rng: np.random.Generator
) -> Array:
    """(draws, M, G) with the predicted mean and covariance, on the transformed scale.

    A free draw at the data and the target together is corrected by kriging its misfit to the data; a draw of
    the coefficients adds their uncertainty.
    """
    sites, values, covariance = posterior.sites, posterior.values, predicted_covariance(posterior, kind)
    known = np.flatnonzero(cells.places.known)
    target = cells.places[known]
    ids, first, place = np.unique(
        np.concatenate([sites.places.ids, target.ids]), return_index=True, return_inverse=True
    )
    times, time = np.unique(np.concatenate([sites.times, cells.times]), return_inverse=True)
    require_room_to_draw(posterior.covariance, values, len(times), len(ids), draws, posterior.memory)
    places = sites.places.join(target)[first]
    free = draw(covariance, values, places, times, draws, rng)
    at_target = free[:, time[len(sites.times) :, None], place[len(sites.places) :]]
    if covariance.terms:
        at_data = free[:, time[: len(sites.times), None], place[: len(sites.places)]]
        unpredicted = posterior.covariance.only(
            [t for t in posterior.covariance.terms if t not in covariance.terms], interaction=False
        )
        at_data += draw(unpredicted, values, sites.places, sites.times, draws, rng)
        if sites.noise is not None:
            at_data += np.sqrt(np.where(sites.mask, sites.noise, 0)) * rng.standard_normal(at_data.shape)
        solver = posterior.solver()
        for part in blocks(draws, 4e6 / sites.mask.size):
            at_target[part] -= carry(
                posterior, covariance, solver.solve(at_data[part] * sites.mask), target, cells.times
            )
    design = cells.design(slice(0, len(cells.times)), slice(0, len(cells.places)))[:, known]
    mean, leverage, scale = mean_and_leverage(
        posterior, design, carry(posterior, covariance, posterior.gls.solved, target, cells.times)
    )
    result = np.full((draws, *cells.shape), np.nan)
    result[..., known] = (
        at_target * scale + mean + np.tensordot(rng.standard_normal((draws, len(leverage))), leverage, 1)
    )
    return result
