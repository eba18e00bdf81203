"""Where the sweeps and the search start, from each value's distance to the trend alone."""

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.observation.cavities import Cavities, SiteParameters

_ROUNDS, _FEWEST = 30, 20
_TAIL_SHARE = 0.1
"""Of the variance of a prediction's error. Readings then keep their full weight to about four standard errors."""


def _fenced(values: Array, reach: float) -> Array:
    """No further beyond the first and the last decile than ``reach`` times the distance between the two."""
    low, high = np.quantile(values, [0.1, 0.9])
    return np.clip(values, low - reach * (high - low), high + reach * (high - low)) if low < high else values


def _marginal(data: PseudoData, values: Values) -> tuple[Array, Cavities]:
    """The values without gross errors and with the censored ones at their means, if all were independent."""
    z = data.transform.forward(data.y, values)
    mask = data.sites.mask
    exact = data.side == 0
    if data.tail:
        z = z.copy()
        z[exact] = _fenced(z[exact], 1.0)
    filled = z
    hidden = 0.0
    none = SiteParameters(0 * z, 0 * z)
    for _ in range(_ROUNDS if data.side.any() else 1):
        residuals = data.regress(filled)[1][mask]
        variance = np.full(len(z), np.mean(residuals**2) + hidden)
        cavities = Cavities(z - filled + residuals, variance, none, data.side, 0 * z)
        filled = filled - residuals + variance * cavities.evidence.score
        hidden = float(np.mean(variance * (1 - variance * cavities.evidence.precision)))
    return filled, cavities


def guide(data: PseudoData, values: Values) -> ModelData:
    """Gaussian data with about the same moments."""
    filled = _marginal(data, values)[0]
    sites = data.sites
    if data.tail:
        # What a value does not share with its time is far smaller than its distance from the trend.
        grid = np.where(sites.mask, data.regress(filled)[1], np.nan)
        own = (grid - np.nanmedian(grid, axis=1, keepdims=True))[sites.mask]
        filled = filled - own + _fenced(own, 0.5)
    return ModelData(sites, filled, data.X)


def tail_variance(data: ModelData, exact: Array, values: Values) -> float:
    """The variance of the Student-t noise, from the typical differences between near readings.

    Were it estimated with the other parameters, each gross error would pull on it, and through it on them.
    """
    grid = np.full(data.sites.mask.shape, np.nan)
    grid[data.sites.mask] = np.where(exact, data.transform.forward(data.y, values), np.nan)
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


def started(data: PseudoData, values: Values) -> PseudoData:
    """With first pseudo-values for the censored cells. Every other reading starts with its full weight."""
    return data.moved(*_marginal(data, values)[1].wanted)
