"""Draws from a covariance, through its Kronecker structure."""

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import WHITE, Correlation, RankOne
from xstlmm.engine.covariance.statespace import state_order, state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import square_root
from xstlmm.engine.sites import Pairs, Places, lags
from xstlmm.memory import require_room
from xstlmm.wording import counted


def draw_series(
    correlation: Correlation, values: Values, times: Array, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """(draws, M, width) independent series with this correlation, for ``shape = (draws, width)``."""
    draws, width = shape
    if correlation == WHITE:
        return rng.standard_normal((draws, len(times), width))
    if isinstance(correlation, RankOne):
        return correlation.at(times)[:, None] * rng.standard_normal((draws, 1, width))
    if isinstance(correlation, VectorAutoregression):
        kept = correlation.between(times[1:], times[:-1], values)
        result = rng.standard_normal((draws, len(times), width))
        for index, share in enumerate(kept.tolist()):
            result[:, index + 1] = share * result[:, index] + np.sqrt(1 - share**2) * result[:, index + 1]
        return result
    if (model := state_space(correlation, values)) is None:
        root = square_root(correlation(lags(times, times), values))
        return root @ rng.standard_normal((draws, root.shape[1], width))
    steps = model.transition(np.diff(times, prepend=times[0]))
    steps[0] = 0
    sizes, directions = np.linalg.eigh(model.noise(steps))
    roots = directions * np.sqrt(np.maximum(sizes, 0))[:, None, :]
    state = np.zeros((model.order, draws * width))
    result = np.empty((draws, len(times), width))
    for index, (step, root) in enumerate(zip(steps, roots, strict=True)):
        state = step @ state + root @ rng.standard_normal(state.shape)
        result[:, index] = state[0].reshape(shape)
    return result


def bytes_to_draw(covariance: Covariance, values: Values, times: int, places: int, draws: int) -> float:
    """The bytes that `draw` takes."""
    held = (len(covariance.components) + 5.0) * places**2 + 4.0 * draws * times * places
    if not all(
        k == WHITE or isinstance(k, RankOne | VectorAutoregression) or state_order(k, values)
        for k in covariance.components
    ):
        held += 4.0 * times**2
    if covariance.interaction:
        held += 8.0 * (times * places) ** 2
    return 8 * held


def require_room_to_draw(
    covariance: Covariance, values: Values, times: int, places: int, draws: int, memory: float
) -> None:
    """Refuse at once a draw that is too large."""
    job = f"{counted(draws, 'exact draw(s)')} at {counted(places, 'place(s)')} × {counted(times, 'time(s)')}"
    require_room(
        bytes_to_draw(covariance, values, times, places, draws),
        memory,
        job,
        "Use fewer places, times or draws",
    )


def draw(
    covariance: Covariance, values: Values, places: Places, times: Array, draws: int, rng: np.random.Generator
) -> Array:
    """(draws, M, G) with mean zero, at distinct increasing times."""
    total = np.zeros((draws, len(times), len(places)))
    for component, matrix in covariance.spatial(Pairs(places, places), values).items():
        root = square_root(matrix)
        total += draw_series(component, values, times, (draws, root.shape[1]), rng) @ root.T
    if covariance.interaction:
        time, place = np.indices(total.shape[1:]).reshape(2, -1)
        joint = covariance.joint(Pairs(places[place], places[place]), lags(times[time], times[time]), values)
        root = square_root(np.asarray(joint))
        total += (rng.standard_normal((draws, root.shape[1])) @ root.T).reshape(total.shape)
    return total
