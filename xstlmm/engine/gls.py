"""Generalised least squares at a given covariance: what likelihood, kriging and validation all start from.

Write Z = [r₀, X] for the residuals from any fixed coefficients beside the orthonormal design (n × p), both divided by
any scale. The data enter only through ``ln|Σ|`` and the Gram matrix ``Z' Σ⁻¹ Z``, which add over independent blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.linalg import SingularCovarianceError, inner, whitener
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.engine.solvers.base import Solver


@dataclass(frozen=True, eq=False)
class Statistics:
    """What one block gives, or a signed sum of blocks, for k parameters and p coefficients.

    ``gram`` is (1 + p, 1 + p). The ``correction`` turns the deviance of any site means into that of the readings.
    Where derivatives are summed, ``traces`` (k,) are those of the log determinant and the correction, and ``changes``
    (k, 1 + p, 1 + p) those of the Gram matrix; the rest only steer the search. Those named ``local_`` are the same
    for the weights of local variances.
    """

    log_determinant: float
    gram: Array
    correction: float = 0.0
    traces: Any = 0.0
    changes: Any = 0.0
    information: Any = 0.0
    transform_terms: Any = 0.0
    local_traces: Any = 0.0
    local_changes: Any = 0.0
    local_information: Any = 0.0
    ranges: dict[Any, Array] = field(default_factory=dict)

    def plus(self, other: "Statistics", sign: int = 1) -> "Statistics":
        """With another block added or subtracted."""
        theirs = vars(other)
        sums = {name: own + sign * theirs[name] for name, own in vars(self).items() if name != "ranges"}
        ranges = {key: self.ranges.get(key, 0) + sign * pair for key, pair in other.ranges.items()}
        return Statistics(**sums, ranges=ranges)


@dataclass(frozen=True, eq=False)
class Gls:
    """The estimate from some ``statistics``, whose r₀ is measured from the coefficients ``centre`` (p,).

    It lies ``shift`` (p,) above them, and has the covariance ``root' root = (X' Σ⁻¹ X)⁻¹``.
    """

    statistics: Statistics
    centre: Array
    shift: Array
    root: Array
    design_log_determinant: float

    @classmethod
    def of(cls, statistics: Statistics, centre: Array) -> "Gls":
        """Solve the normal equations."""
        root, log_determinant = whitener(statistics.gram[1:, 1:].copy())
        return cls(statistics, centre, root.T @ (root @ statistics.gram[1:, 0]), root, log_determinant)

    @classmethod
    def known(cls, coefficients: Array, statistics: Statistics, centre: Array) -> "Gls":
        """No estimate, but given coefficients without error."""
        return cls(statistics, centre, coefficients - centre, np.zeros((0, len(centre))), 0.0)

    @property
    def coefficients(self) -> Array:
        """(p,), on the orthonormal design."""
        return self.centre + self.shift

    @property
    def quadratic(self) -> float:
        """``r' Σ⁻¹ r`` for the residuals r from the estimate."""
        return float(self.statistics.gram[0] @ self.rotation[0])

    @cached_property
    def rotation(self) -> Array:
        """The matrix that takes Z to r beside ``X root'``, the design whose coefficients have unit covariance."""
        return np.block([[1, -self.shift], [np.zeros((len(self.root), 1)), self.root]])

    def scaled(self, factor: float, count: int) -> "Gls":
        """The same for ``factor * Σ``, with ``count`` observations."""
        own = self.statistics
        return Gls.of(
            Statistics(own.log_determinant + count * np.log(factor), own.gram / factor, own.correction),
            self.centre,
        )

    def deviance(self, data: ModelData, values: Values, *, restricted: bool) -> float:
        """-2 log likelihood, with any Jacobian: ``ln|Σ| + r' Σ⁻¹ r + n ln 2π``. For REML (Harville, 1977) n is less p,
        and ``ln|X' Σ⁻¹ X|`` is added, for X as the user built it."""
        count = data.sites.count - restricted * len(self.root)
        total = self.statistics.log_determinant + self.statistics.correction + self.quadratic
        total += count * np.log(2 * np.pi) - 2 * data.log_jacobian(values)
        return float(total + restricted * (self.design_log_determinant + data.log_determinant))


Estimation = Callable[[Statistics, Array], Gls]


class Solution:
    """One block's data, or the site means ``ep`` in their place, solved with their factorised covariance.

    ``columns`` (1 + p, T, S) is ``Σ⁻¹ Z``. The coefficients are the block's own, unless ``estimation`` says otherwise.
    """

    def __init__(
        self, data: ModelData, solver: Solver, ep: SiteParameters = EXACT, estimation: Estimation = Gls.of
    ) -> None:
        self.data, self.solver, self.ep, values = data, solver, ep, solver.sigma.values
        centre, residuals = data.least_squares(values, ep)
        columns = data.standardised(np.concatenate([residuals[None], data.design]), values)
        self.columns = solver.solve(columns)
        scales = 2 * sum(values.get(name, 1.0) * h.sum() for name, h in data.scale.items())
        self.statistics = Statistics(solver.log_determinant + scales, inner(columns, self.columns))
        if not np.isfinite(self.statistics.gram).all():
            raise SingularCovarianceError
        self.gls = estimation(self.statistics, centre)

    @cached_property
    def solved(self) -> Array:
        """(1 + p, T, S): ``Σ⁻¹ r``, and then ``Σ⁻¹ X root'``."""
        return np.tensordot(self.gls.rotation, self.columns, 1)
