"""Cressie's weighted least squares: ``Σ pairs · (empirical / model - 1)²`` over the classes of a variogram."""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.families import Family
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.parameters import Extent, Kind
from xstlmm.engine.sites import Separations
from xstlmm.engine.variogram import Variogram
from xstlmm.errors import DataError

_GRID = 9


class Cressie:
    """The objective as a function of the parameters in ``names``; ``profiled`` as for the likelihood."""

    def __init__(self, variogram: Variogram, family: Family, names: Sequence[str], profiled: bool) -> None:
        used = (variogram.pairs > 0) & np.isfinite(variogram.semivariance)
        if np.count_nonzero(variogram.semivariance[used]) < max(len(names), 1):
            raise DataError(
                f"The variogram has {used.sum()} classes with pairs, too few for {len(names)} parameters. "
                "Give one with more classes, fix some parameters, or use method='reml'."
            )
        self.family, self.names, self.profiled = family, names, profiled
        self.pairs, self.empirical = variogram.pairs[used], variogram.semivariance[used]
        # The first entry is a value with itself, whose covariance is the sill.
        own = variogram.own[used] / self.pairs
        self._separations = Separations(np.append(0, variogram.distance[used]), np.append(1, own))
        self._lag = np.append(0, variogram.lag[used])

    def model(self, values: Values) -> Array:
        """The semivariance of each class."""
        covariance = self.family.covariance(self._separations, self._lag, values)
        return covariance[0] - covariance[1:]

    def changes(self, values: Values, names: Collection[str]) -> Array:
        """Its derivatives, one row a parameter."""
        found = self.family.covariance.derivatives(self._separations, self._lag, values, names)
        return np.array([found[name][0] - found[name][1:] for name in names])

    def __call__(self, values: Values) -> "Misfit":
        return Misfit(self, values)

    def screen(self, start: Values, extent: Extent, count: int) -> list[dict[str, float]]:
        """Starts in the best valleys of a grid of ranges, with the variances from non-negative least squares."""
        from scipy.ndimage import minimum_filter
        from scipy.optimize import nnls

        family, axes = self.family, []
        variances = [name for name in family.names(Kind.VARIANCE) if name in self.names]
        for kind, span in ((Kind.DISTANCE, extent.space), (Kind.DURATION, extent.time)):
            names = [name for name in family.names(kind) if name in self.names]
            grid = np.geomspace(span.typical / 2, 8 * span.longest, _GRID if names else 1)
            axes.append([dict.fromkeys(names, float(value)) for value in grid])
        weight = np.sqrt(self.pairs) / np.maximum(self.empirical, 0.3 * np.median(self.empirical) + 1e-300)
        candidates, scores = [], []
        for in_space, in_time in product(*axes):
            values = {**start, **in_space, **in_time}
            if variances:
                columns = self.changes(values, variances)
                fixed = 0 if self.profiled else self.model(values | dict.fromkeys(variances, 0.0))
                sizes = nnls(
                    (columns * weight * self.empirical.mean()).T,
                    (self.empirical - fixed) * weight,
                    maxiter=500,
                )[0]
                values |= dict(
                    zip(variances, (np.maximum(sizes, 1e-3) * self.empirical.mean()).tolist(), strict=True)
                )
            candidates.append(values)
            scores.append(self(values).objective)
        surface = np.reshape(scores, [len(axis) for axis in axes])
        valley = (surface <= minimum_filter(surface, 3, mode="nearest")).ravel()
        return [candidates[index] for index in np.lexsort((scores, ~valley))[:count]]


class Misfit:
    """The objective at one point, with its gradient and Gauss-Newton curvature."""

    def __init__(self, cressie: Cressie, values: Values) -> None:
        self._cressie, self.values, self._model = cressie, dict(values), cressie.model(values)
        if not self._model.min() > 1e-30 * cressie.empirical.max():
            raise SingularCovarianceError
        self._ratio = cressie.empirical / self._model
        if cressie.profiled:
            scale = float(cressie.pairs @ self._ratio**2 / (cressie.pairs @ self._ratio))
            self._model, self._ratio = self._model * scale, self._ratio / scale
            self.values |= {name: values[name] * scale for name in cressie.family.names(Kind.VARIANCE)}
        self.objective = float(cressie.pairs @ (self._ratio - 1) ** 2)

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and the curvature."""
        changes = -self._ratio / self._model * self._cressie.changes(self.values, self._cressie.names)
        weighted = 2 * changes * self._cressie.pairs
        return weighted @ (self._ratio - 1), weighted @ changes.T

    def result(self) -> None:
        """Nothing outlives the search."""
