"""Where expectation propagation and the search start: a Tobit regression that takes all values as independent."""

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import OFFSET, InMemory, ModelData
from xstlmm.engine.observation.cavities import Cavities, SiteParameters
from xstlmm.engine.observation.medians import gridded
from xstlmm.engine.observation.suspects import Suspects

_ROUNDS, _FEWEST = 30, 20
_TAIL_SHARE = 0.1
"""Of the variance of a prediction's error. Readings then keep their full weight to about four standard errors."""


def _fenced(values: Array, reach: float) -> Array:
    """No further beyond the first and the last decile than ``reach`` times the distance between the two."""
    low, high = np.quantile(values, [0.1, 0.9])
    return np.clip(values, low - reach * (high - low), high + reach * (high - low)) if low < high else values


def _imputed(data: ModelData, values: Values) -> tuple[Array, SiteParameters]:
    """By EM: the values (n,) without gross errors and with the censored ones at their means; and their sites."""
    unit = np.exp(data.scale.get(OFFSET, 0.0))
    z, exact = data.transform.forward(data.y, values) / unit, data.side == 0
    found, model = np.zeros((2, len(z))), data.observation
    if model.tail:
        error = np.broadcast_to(model.suspected / unit, len(z))
        rows, variance = np.flatnonzero(error), np.full(np.count_nonzero(error), model.tail / _TAIL_SHARE)
        held = SiteParameters(0 * variance, 0 * variance)
        found[:, rows] = Cavities(error[rows], variance, held, model.take(rows)).matched
        z[exact] = _fenced((z - error)[exact], 1.0)
    rows = np.flatnonzero(np.broadcast_to(data.observation.approximated, len(z)))
    design, model, hidden = data.X @ data.to_design, data.observation.take(rows), 0.0
    imputed, zeros = z.copy(), np.zeros(len(rows))
    for _ in range(_ROUNDS if len(rows) else 1):
        trend = design @ (imputed @ design)
        variance = np.mean((imputed - trend) ** 2) + hidden
        cavities = Cavities((z - trend)[rows], variance + zeros, SiteParameters(zeros, zeros), model)
        imputed[rows] = trend[rows] + variance * cavities.tilted.score
        hidden = np.sum(variance * (1 - variance * cavities.tilted.precision)) / len(z)
    found[:, rows] = cavities.matched
    return imputed * unit, SiteParameters(found[0] * unit, found[1])


def first_approximation(data: ModelData, values: Values) -> tuple[SiteParameters, Array]:
    """Site parameters, with each exact reading at full weight unless it is suspected; and coefficients on the
    orthonormal design."""
    imputed, ep = _imputed(data, values)
    return ep, imputed @ data.X @ data.to_design


def gaussian_stand_in(data: ModelData, values: Values) -> ModelData:
    """Gaussian data with about the same moments."""
    if data.gaussian:
        return data
    imputed, sites = _imputed(data, values)[0], data.sites
    if data.observation.tail:
        # What a value does not share with its time is far smaller than its distance from the trend.
        grid = np.where(sites.mask, data.regress(imputed)[1], np.nan)
        own = (grid - np.nanmedian(grid, axis=1, keepdims=True))[sites.mask]
        imputed = imputed - own + _fenced(own, 0.5)
    return ModelData(sites, InMemory(imputed, data.X))


def tail_variance(data: ModelData, exact: Array, values: Values) -> float:
    """The variance of the Student-t noise, from the typical differences between near readings.

    Were it estimated with the other parameters, each gross error would pull on it, and through it on them.
    """
    z = data.transform.forward(data.y, values)
    grid = gridded(data.sites, np.where(exact & ~Suspects.of(data.sites, z, exact).certain, z, np.nan))
    steps = np.diff(grid, axis=0)
    nearest = data.sites.neighbours.nearest
    # Each by the variance that independent values would give it.
    contrasts = {
        1: grid - np.nanmedian(grid),
        2: steps,
        4: steps - steps[:, nearest],
        6: np.diff(steps, axis=0),
    }
    sizes = [np.abs(part[np.abs(part) > 0]) / np.sqrt(variance) for variance, part in contrasts.items()]
    typical = min(np.median(size) for size in sizes if len(size) >= min(_FEWEST, len(sizes[0])))
    return _TAIL_SHARE * float(typical / special.ndtri(0.75)) ** 2
