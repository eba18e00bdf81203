"""Generalised least squares at a given covariance: what likelihood, kriging and validation all start from."""

from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.data import ModelData
from xstlmm.engine.linalg import SingularCovarianceError, inner, whitener
from xstlmm.engine.solvers.base import Solver


@dataclass(frozen=True, eq=False)
class Gls:
    """With X the orthonormal design and r the residuals, both divided by any scale:

    ``coefficients`` (p,) and ``root`` (p, p), with ``root' root = (X' Σ⁻¹ X)⁻¹`` their covariance;
    ``solved`` (1 + p, T, S), which is ``Σ⁻¹ r`` and then ``Σ⁻¹ X root'``;
    ``quadratic``, ``r' Σ⁻¹ r``; and the log determinants of Σ and of ``X' Σ⁻¹ X``.
    """

    coefficients: Array
    root: Array
    solved: Array
    quadratic: float
    log_determinant: float
    design_log_determinant: float

    @classmethod
    def of(cls, data: ModelData, solver: Solver) -> "Gls":
        """Solve with a factorised covariance."""
        values = solver.sigma.values
        coefficients, residuals = data.least_squares(values)
        columns = data.standardised(np.concatenate([residuals[None], data.design]), values)
        solved = solver.solve(columns)
        products = inner(columns[1:], solved)
        root, design_log_determinant = whitener(products[:, 1:])
        shift = root.T @ (root @ products[:, 0])
        solved[0] -= np.tensordot(shift, solved[1:], 1)
        solved[1:] = np.tensordot(root, solved[1:], 1)
        quadratic = float(np.vdot(columns[0], solved[0]))
        if not 0 < quadratic < np.inf:
            raise SingularCovarianceError
        total = solver.log_determinant + 2 * sum(values[name] * h.sum() for name, h in data.scale.items())
        return cls(coefficients + shift, root, solved, quadratic, total, design_log_determinant)

    def scaled(self, factor: float, count: int) -> "Gls":
        """The same for ``factor * Σ``, with ``count`` observations."""
        solved = self.solved / np.sqrt(factor)
        solved[0] /= np.sqrt(factor)
        whole = self.log_determinant + count * float(np.log(factor))
        design = self.design_log_determinant - len(self.root) * float(np.log(factor))
        return Gls(
            self.coefficients, self.root * np.sqrt(factor), solved, self.quadratic / factor, whole, design
        )

    def deviance(self, data: ModelData, *, restricted: bool) -> float:
        """-2 log likelihood, restricted (REML) or not, for X as the user built it and with any Jacobian."""
        count = data.sites.count - restricted * len(self.root)
        total = self.log_determinant + self.quadratic + count * np.log(2 * np.pi) - 2 * data.log_jacobian
        return float(total + restricted * (self.design_log_determinant + data.log_determinant))
