"""The data as the algebra wants them: an orthonormal design, and the response less its least-squares fit.

Both make the results independent of the units and offsets of the response and the covariates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import TimeSlope
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.linalg import inner
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.sites import Sites


def fields_of(instance: Any, kind: type) -> dict[str, Any]:
    """The fields that a dataclass has from one of its bases, to build another of its kind with."""
    return {item.name: getattr(instance, item.name) for item in fields(kind)}


@dataclass(frozen=True, eq=False)
class ModelData:
    """``y`` (n,) and ``X`` (n, p) at the observed cells of ``sites``, in the order of ``mask``.

    Each value's errors are multiplied by its scale ``exp(Σ θ h)``; ``scale`` holds the column h (n,) of each θ.
    """

    sites: Sites
    y: Array
    X: Array
    transform: Transform = field(default_factory=Transform)
    scale: dict[str, Array] = field(default_factory=dict)
    time_slopes: tuple[TimeSlope, ...] = ()

    def scale_at(self, columns: Iterable[Array], values: Values) -> Any:
        """The scale of cells that have these values of the columns h; 1 if there is no scale."""
        return np.exp(sum(values[name] * h for name, h in zip(self.scale, columns, strict=True)))

    def standardised(self, columns: Array, values: Values) -> Array:
        """Columns (c, T, S) divided by the scale, which is how the solvers see them."""
        return (
            columns / self.scale_at(map(self.on_grid, self.scale.values()), values) if self.scale else columns
        )

    def derivative_products(self, sigma: CovarianceMatrix, vector: Array) -> Array:
        """``dΣ/dθ @ vector`` for each of sigma's parameters, the scale's too, as the solvers see it."""
        found = sigma.derivative_products(vector)
        if names := [name for name in self.scale if name in sigma.names]:
            columns = self.on_grid(np.array([self.scale[name] for name in names]))
            products = sigma.product(np.concatenate([vector[None], columns * vector]))
            found[[sigma.names.index(name) for name in names]] = columns * products[0] + products[1:]
        return found

    def on_grid(self, observed: Array) -> Array:
        """From (..., n) to (..., T, S), with zeros in the gaps."""
        result = np.zeros((*observed.shape[:-1], *self.sites.mask.shape))
        result[..., self.sites.mask] = observed
        return result

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        orthonormal, triangle = np.linalg.qr(self.X)
        return self.on_grid(orthonormal.T), triangle

    @property
    def design(self) -> Array:
        """(p, T, S), orthonormal, with the span of X."""
        return self._factors[0]

    @cached_property
    def to_design(self) -> Array:
        """The p × p matrix for which ``X @ to_design`` is the orthonormal design."""
        return np.linalg.inv(self._factors[1])

    @cached_property
    def log_determinant(self) -> float:
        """``ln|X'X|``."""
        return 2 * float(np.log(np.abs(self._factors[1].diagonal())).sum())

    @cached_property
    def log_jacobian(self) -> float:
        """Of the transform."""
        return self.transform.log_jacobian(self.y)

    def regress(self, observed: Array) -> tuple[Array, Array]:
        """Least squares on the orthonormal design: the coefficients (p,) and the residuals (T, S)."""
        response = self.on_grid(observed)
        coefficients = inner(self.design, response)[:, 0]
        return coefficients, response - np.tensordot(coefficients, self.design, 1)

    @cached_property
    def _plain(self) -> tuple[Array, Array]:
        return self.regress(self.transform.forward(self.y, {}))

    def least_squares(self, values: Values) -> tuple[Array, Array]:
        """`regress` for the transformed response."""
        return (
            self.regress(self.transform.forward(self.y, values)) if self.transform.parameters else self._plain
        )

    def rows(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of y and of X."""
        return self.y[rows], self.X[rows]

    def subset(self, keep: Array) -> "ModelData":
        """The observations where ``keep`` (T, S) is true, without the stations and times left empty."""
        rows = keep[self.sites.mask]
        scale = {name: column[rows] for name, column in self.scale.items()}
        return replace(self, sites=self.sites.subset(keep), y=self.y[rows], X=self.X[rows], scale=scale)
