"""The predictive distribution of single values on the original scale: moments, quantiles, exceedances and draws."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.neighbourhood import Conditioned
from xstlmm.engine.observation.warp import Transform, deviation
from xstlmm.engine.predict.non_detects import NonDetects
from xstlmm.engine.predict.uncertainty import NONE, Correction
from xstlmm.engine.sites import Places


class Distribution(Protocol):
    """Of each element of an array."""

    def quantile(self, probability: float) -> Array:
        """The value with this probability below it."""

    def exceedance(self, threshold: float) -> Array:
        """The probability of a value above the threshold. A point mass at the threshold is not above it."""


@dataclass(frozen=True, eq=False)
class Marginals:
    """Values ``y = transform.inverse(z)``, where kriging gives z this ``mean`` and ``variance``.

    Errors of the parameters multiply the variance by a ``factor``, and make z Student's t with some ``degrees`` of
    freedom. They leave the mean of y as it is, and change its variance by the same factor. ``non_detects`` have a
    distribution of their own.
    """

    transform: Transform
    values: Values
    mean: Array
    variance: Array
    factor: Any = 1.0
    degrees: Any = np.inf
    non_detects: NonDetects | None = None

    @classmethod
    def of(
        cls,
        posterior: Conditioned,
        kind: str,
        times: Array,
        places: Places,
        moments: Any,
        correction: Correction = NONE,
        *,
        as_read: bool = False,
    ) -> "Marginals":
        """Those of cells with these kriged ``moments`` (2, M, G), and this correction for uncertain parameters."""
        factor, degrees = correction.relative(moments[1])
        below = None
        if kind == "observation":
            below = NonDetects.among(posterior, times, places, moments, as_read=as_read)
        if np.ndim(factor):
            plain = (moments[1] <= posterior.rounding) | (below.cells if below else False)
            factor[plain], degrees[plain] = 1, np.inf
        return cls(
            posterior.data.transform.predicted,
            posterior.values,
            moments[0],
            moments[1],
            factor,
            degrees,
            below,
        )

    def take(self, index: tuple[Any, ...]) -> "Marginals":
        """Those of the cells with this index."""
        arrays = {name: getattr(self, name) for name in ("mean", "variance", "factor", "degrees")}
        own = {name: array[index] for name, array in arrays.items() if np.ndim(array)}
        return replace(self, **own, non_detects=self.non_detects and self.non_detects.take(index))

    @cached_property
    def plain_moments(self) -> tuple[Array, Array]:
        """The mean and variance of y for a normal z, at known parameters."""
        return self.transform.moments(self.mean, self.variance, self.values)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of y."""
        mean, variance = self.plain_moments
        variance = variance * self.factor if np.ndim(self.factor) else variance
        if below := self.non_detects:
            mean, variance = mean.copy(), variance.copy()
            mean[below.cells], variance[below.cells] = below.moments(self.transform, self.values)
        return mean, variance

    @property
    def narrowing(self) -> Array:
        """The standard deviation of y over that of `plain_moments` at non-detects, and 1 elsewhere."""
        found = np.ones(self.mean.shape)
        if below := self.non_detects:
            found[below.cells] = (deviation(self.moments[1]) / deviation(self.plain_moments[1]))[below.cells]
        return found

    @property
    def slope(self) -> Array:
        """What a change of z is multiplied by to give that of y: the ratio of their standard deviations.

        It is 0 where errors of the parameters do not count.
        """
        return np.where(
            np.isfinite(self.degrees), np.sqrt(self.plain_moments[1]) / deviation(self.variance), 0
        )

    def quantile(self, probability: float) -> Array:
        """The value with this probability below it."""
        normal = special.ndtri(probability)
        score = special.stdtrit(self.degrees, probability) if np.ndim(self.degrees) else normal
        z = self.mean + score * np.sqrt(self.variance * self.factor)
        if below := self.non_detects:
            z[below.cells] = below.at_score(normal)
        return self.transform.inverse(z, self.values)

    def exceedance(self, threshold: Array | float) -> Array:
        """The probability of a value above the threshold. A point mass at the threshold is not above it."""
        lowest, highest = self.transform.inverse(np.array([-np.inf, np.inf]), self.values)
        with np.errstate(divide="ignore"):
            z = self.transform.forward(np.asarray(np.clip(threshold, lowest, highest)), self.values)
        gap = self.mean - np.where(threshold < lowest, -np.inf, np.where(threshold >= highest, np.inf, z))
        score = gap / deviation(self.variance * self.factor)
        chance = special.stdtr(self.degrees, score) if np.ndim(self.degrees) else special.ndtr(score)
        if below := self.non_detects:
            chance[below.cells] = 1 - below.below((self.mean - gap)[below.cells])
        return np.where(self.variance > 0, chance, np.heaviside(gap, 0))

    def drawn(self, z: Array) -> Array:
        """Draws (c, ...) of y from those of z, in which non-detects are still normal. It overwrites these."""
        if below := self.non_detects:
            mean, spread = self.mean[below.cells], np.sqrt(self.variance[below.cells])
            z[:, below.cells] = below.at_score((z[:, below.cells] - mean) / spread)
        return self.transform.inverse(z, self.values)
