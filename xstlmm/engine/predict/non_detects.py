"""The distribution of a cell whose reading is known only to lie below a detection limit.

Kriging gives such a cell a normal distribution N(m, v), which has the right moments but reaches above the limit. Taking
out the cell's own site N(μ, τ) leaves its cavity, with the precision ``1/v - 1/τ`` and the mean ``(m/v - μ/τ)`` over
that. The cavity, truncated at the limit, is the distribution that those moments came from.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.neighbourhood import Conditioned
from xstlmm.engine.observation.normal import normal_rule
from xstlmm.engine.observation.warp import TAIL, Transform
from xstlmm.engine.sites import Places


@dataclass(frozen=True, eq=False)
class NonDetects:
    """Among some cells, the n that are true in ``cells``. Each is ``N(centre, spread²)`` below its ``limit`` (n,)."""

    cells: Array
    centre: Array
    spread: Array
    limit: Array

    @classmethod
    def among(
        cls, posterior: Conditioned, times: Array, places: Places, moments: Array, *, as_read: bool = False
    ) -> "NonDetects | None":
        """Those of the cells with this kriged mean and variance (2, M, G), if there are any.

        A limit does not bind a cell whose reading has a known error. ``as_read`` asks for that reading instead.
        """
        if posterior.data.gaussian or not len(posterior.non_detects[0]):
            return None
        rows, table = posterior.non_detects
        reading = posterior.readings_at(times, places)
        position = np.minimum(rows.searchsorted(reading), len(rows) - 1)
        cells = (rows[position] == reading) & (moments[1] > 0) & (as_read | (table[3, position] == 0))
        if not cells.any():
            return None
        limit, site_mean, site_variance, noise = table[:, position[cells]]
        mean, variance = moments[0][cells], moments[1][cells]
        kept = np.maximum(1 - variance / np.maximum(site_variance + noise, variance), 1e-12)
        return cls(cells, site_mean + (mean - site_mean) / kept, np.sqrt(variance / kept + noise), limit)

    def take(self, index: tuple[Array, ...]) -> "NonDetects":
        """Those among the cells with this index."""
        cells = self.cells[index]
        own = (self.cells.cumsum().reshape(self.cells.shape) - 1)[index][cells]
        return NonDetects(cells, self.centre[own], self.spread[own], self.limit[own])

    def _log_below(self, z: Array | float) -> Array:
        return special.log_ndtr((np.minimum(z, self.limit) - self.centre) / self.spread)

    def below(self, z: Array | float) -> Array:
        """The distribution function."""
        return np.exp(self._log_below(z) - self._log_below(np.inf))

    def at_score(self, x: Array | float) -> Array:
        """The z (..., n) with the same probability below it as the standard normal x."""
        scores = special.ndtri_exp(special.log_ndtr(x) + self._log_below(np.inf))
        return np.minimum(self.centre + self.spread * scores, self.limit)

    def moments(self, transform: Transform, values: Values) -> Array:
        """The mean and variance (2, n) of y, by quadrature above any point mass at the transform's floor."""
        found = np.empty((2, len(self.limit)))
        for part in blocks(len(self.limit), 2000):
            some = NonDetects(self.cells, self.centre[part], self.spread[part], self.limit[part])
            low = np.clip(special.ndtri(some.below(transform.limits(values)[0])), -TAIL, TAIL)
            x, weight = normal_rule(low, TAIL)
            y = transform.inverse(some.at_score(np.vstack([low, x.T])), values)
            weight = np.vstack([special.ndtr(low), weight.T])
            mean = (weight * y).sum(axis=0)
            found[:, part] = mean, (weight * (y - mean) ** 2).sum(axis=0)
        return found
