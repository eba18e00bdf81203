"""Cressie's (1985) weighted least squares, which fits the covariance parameters θ to an empirical semivariogram.

Class i has N_i pairs and the empirical semivariance g_i. The model's is ``γ_i(θ) = C(0, 0) - C(h_i, u_i)``, at
the class's mean distance h_i and mean lag u_i. The objective is

    Σ_i N_i (g_i / γ_i(θ) - 1)²,

as in Dumelle, Ver Hoef, Fuentes and Gitelman (arXiv:2005.00952, section 3.4). The Newton search minimises it
with the Gauss-Newton approximation of the Hessian. The grid of starting values is our own.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.parameters import Extent, Kind
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.variogram import Variogram
from xstlmm.engine.sites import Separations
from xstlmm.errors import DataError
from xstlmm.wording import counted

_GRID = 9
"""The number of trial ranges on each axis of the grid of starting values."""


class Cressie:
    """The objective, as a function of the parameters in ``names``, over the variogram's classes that have pairs.

    If ``profiled``, the common scale of the variances is minimised out in closed form.
    """

    def __init__(self, variogram: Variogram, family: Family, names: Sequence[str], profiled: bool) -> None:
        used = (variogram.pairs > 0) & np.isfinite(variogram.semivariance)
        if np.count_nonzero(variogram.semivariance[used]) < max(len(names), 1):
            raise DataError(
                f"The variogram has {counted(used.sum(), 'class(es)')} with pairs, too few for "
                f"{counted(len(names), 'parameter(s)')}. Give one with more classes, fix some parameters, or use "
                "method='reml'."
            )
        self.family, self.names, self.profiled = family, names, profiled
        self.pairs, self.empirical = variogram.pairs[used], variogram.semivariance[used]
        # The first entry is a value with itself, whose covariance is the sill.
        own = variogram.own[used] / self.pairs
        self._separations = Separations(np.append(0, variogram.distance[used]), np.append(1, own))
        self._lag = np.append(0, variogram.lag[used])

    def model(self, values: Values) -> Array:
        """γ for each class, on the last axis."""
        return _semivariance(self.family.covariance(self._separations, self._lag, values))

    def jacobian(self, values: Values, names: Collection[str]) -> Array:
        """The derivatives of γ, with one row for each of ``names``."""
        found = self.family.covariance.derivatives(self._separations, self._lag, values, names)
        return _semivariance(np.array(np.broadcast_arrays(*(found[name] for name in names))))

    def __call__(self, values: Values) -> "CressieEvaluation":
        return CressieEvaluation(self, values)

    def screen(self, start: Values, extent: Extent, count: int) -> list[dict[str, float]]:
        """Up to ``count`` starting values from a grid of spatial by temporal ranges, the best local minima first.

        γ is linear in the variances. At each grid point they come from non-negative least squares with the
        fixed weights ``N / g²``, where g is held at 0.3 of its mean or more.
        """
        from scipy.optimize import nnls

        variances = [name for name in self.family.names(Kind.VARIANCE) if name in self.names]
        grid: dict[str, Any] = {}
        for axis, (kind, span) in enumerate([(Kind.DISTANCE, extent.space), (Kind.DURATION, extent.time)]):
            ranges = np.geomspace(span.typical / 2, 8 * span.longest, _GRID)[np.indices((_GRID, _GRID))[axis]]
            grid |= {name: ranges.reshape(-1, 1) for name in self.family.names(kind) if name in self.names}
        # Ranges broadcast, so the whole grid is evaluated at once. The model is linear in the variances.
        shape = (_GRID**2, len(self.pairs))
        unit = self.empirical.mean()
        model = np.broadcast_to(self.model({**start, **grid, **dict.fromkeys(variances, 0.0)}), shape).copy()
        if variances:
            columns = self.jacobian({**start, **grid}, variances).reshape(len(variances), -1, shape[1])
            columns = np.broadcast_to(unit * columns.swapaxes(0, 1), (shape[0], len(variances), shape[1]))
            weight = np.sqrt(self.pairs) / np.maximum(self.empirical, 0.3 * unit)
            lacking = (self.empirical - model) * weight
            systems = zip((columns * weight).mT, lacking, strict=True)
            sizes = np.array([nnls(*system, maxiter=500)[0] for system in systems])
            sizes = np.maximum(sizes, 1e-3)
            model += np.einsum("gv,gvc->gc", sizes, columns)
            grid |= dict(zip(variances, unit * sizes.T, strict=True))
        scores = (self.empirical / np.maximum(model, 1e-30 * unit) - 1) ** 2 @ self.pairs
        around = sliding_window_view(np.pad(scores.reshape(_GRID, _GRID), 1, "edge"), (3, 3)).min(axis=(2, 3))
        order = np.lexsort((scores, scores > around.ravel()))
        order = order[np.sort(np.unique(scores[order], return_index=True)[1])]
        return [
            {**start, **{name: column[index].item() for name, column in grid.items()}}
            for index in order[:count]
        ]


def _semivariance(covariance: Array) -> Array:
    """``C(0, 0) - C(h, u)`` along the last axis, whose first entry is the sill ``C(0, 0)``."""
    return covariance[..., :1] - covariance[..., 1:]


class CressieEvaluation:
    """The objective at one point, in the form that the Newton search takes.

    With the ratios ``ρ = g / γ``, profiling multiplies all variances by ``Σ N ρ² / Σ N ρ``, which minimises the
    objective.
    """

    def __init__(self, cressie: Cressie, values: Values) -> None:
        self._cressie = cressie
        self.values = dict(values)
        self._model = cressie.model(values)
        if not self._model.min() > 1e-30 * cressie.empirical.max():
            raise SingularCovarianceError
        self._ratio = cressie.empirical / self._model
        if cressie.profiled:
            scale = float(cressie.pairs @ self._ratio**2 / (cressie.pairs @ self._ratio))
            self._model, self._ratio = self._model * scale, self._ratio / scale
            self.values |= {name: values[name] * scale for name in cressie.family.names(Kind.VARIANCE)}
        self.variance = float(self._model.max())
        self.objective = float(cressie.pairs @ (self._ratio - 1) ** 2)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient ``2 J diag(N) (ρ - 1)`` and the Gauss-Newton Hessian ``2 J diag(N) J'``, for ``J = dρ/dθ``."""
        jacobian = -self._ratio / self._model * self._cressie.jacobian(self.values, self._cressie.names)
        weighted = 2 * jacobian * self._cressie.pairs
        return weighted @ (self._ratio - 1), weighted @ jacobian.T

    def transform_terms(self) -> float:
        """Zero: weighted least squares estimates no transform."""
        return 0.0

    def ranges(self) -> None:
        """None: this objective has no derivatives by the spatial matrices."""

    def hessian_correction(self) -> None:
        """None: the Gauss-Newton Hessian is used as it is."""

    def result(self) -> None:
        """None: there is no factorisation to keep."""
