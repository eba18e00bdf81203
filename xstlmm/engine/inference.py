"""Standard errors of the covariance parameters, and Satterthwaite's degrees of freedom for the coefficients."""

from collections.abc import Sequence

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.coregional import rank_constraints
from xstlmm.engine.linalg import covariance_root
from xstlmm.engine.posterior import Posterior


class Inference:
    """Large-sample inference, given the ``information`` of the estimated parameters that are not on a bound."""

    def __init__(self, posterior: Posterior, names: Sequence[str], information: Array) -> None:
        self.posterior = posterior
        self.names = tuple(names)
        self._root, self._identified = covariance_root(information)
        # A matrix between responses that is singular lies on a bound too, and keeps its rank.
        if len(held := rank_constraints(posterior.family, posterior.values, self.names) @ self._root):
            self._root = self._root - self._root @ np.linalg.pinv(held) @ held

    @property
    def standard_errors(self) -> Array:
        """Of the parameters; NaN for one that the data cannot tell from the others."""
        return np.where(self._identified, np.linalg.norm(self._root, axis=1), np.nan)

    def error_of(self, slopes: Values) -> float:
        """The standard error of a function with these derivatives by the parameters; NaN unless all are identified."""
        rows = [self.names.index(name) for name in slopes if name in self.names]
        if len(rows) < len(slopes) or not self._identified[rows].all():
            return np.nan
        return float(np.linalg.norm(np.array(list(slopes.values())) @ self._root[rows]))

    @cached_property
    def _changes(self) -> Array:
        """(k, p, p): the derivatives of the coefficients' covariance, in the basis that makes it the identity."""
        return self.posterior.coefficient_changes(self.names)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """For each row l of (q, p): ``2 Var(l'β)² / Var(its estimate)``. Infinite if nothing was estimated."""
        if not self.names:
            return np.full(len(contrasts), np.inf)
        rows = contrasts @ self.posterior.parametric.coefficient_root
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        slopes = np.einsum("qi,kij,qj->qk", rows, self._changes, rows)
        residual = self.posterior.sites.count - contrasts.shape[1]
        return np.clip(2 / np.maximum(((slopes @ self._root) ** 2).sum(axis=1), 1e-300), 1, residual)

    def f_test(self, columns: Sequence[int]) -> tuple[float, float]:
        """Wald's F for the hypothesis that these coefficients are all zero, and its denominator degrees of freedom.

        The hypothesis is split into independent t tests, whose degrees of freedom are pooled by matching the mean
        of F (Fai and Cornelius).
        """
        root = self.posterior.coefficient_root[list(columns)]
        scale = np.linalg.norm(root, axis=1)
        directions, sizes, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
        contrasts = directions.T / scale / sizes[:, None] @ np.eye(root.shape[1])[list(columns)]
        statistic = np.mean((contrasts @ self.posterior.coefficients) ** 2)
        each = self.degrees_of_freedom(contrasts)
        if each.min() <= 2 or np.isinf(each).all():
            return float(statistic), float(each.min())
        return float(statistic), float(2 + 1 / np.mean(1 / (each - 2)))
