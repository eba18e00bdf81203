"""The covariance in the modes, factorised: the series, then the gaps, then the effects of low rank."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.solvers.sequential.gaps import Gaps
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.sweep import Sweep


class Effects(NamedTuple):
    """r ``profiles`` (r, T), each with the ``priors`` (r, J, J) of its effects in the modes."""

    profiles: Array
    priors: Array


class System:
    """With Z the effects' columns, B their prior and Σ₀ the data's covariance without them:

    ``information = Z' Σ₀⁻¹ Z``, ``shrink = (I + B information)⁻¹``, and ``spread = shrink B`` is their posterior's.
    """

    def __init__(self, modes: Modes, gaps: Gaps, effects: Effects, memory: float) -> None:
        self.modes, self.effects = modes, effects
        count, size = effects.priors.shape[:2]
        self.solved = modes.solve(np.broadcast_to(effects.profiles[:, None], (count, *modes.F.shape)))
        self.sweep = Sweep(modes, gaps, self.solved, memory)
        self.information = -self.sweep.explained
        self.paired(self.information)[:] += (self.solved @ effects.profiles.T).swapaxes(1, 2)
        prior = block_diag(np.empty((0, 0)), *effects.priors)
        inner = np.eye(count * size) + prior @ self.information
        sign, log_determinant = np.linalg.slogdet(inner)
        if not sign > 0:
            raise SingularCovarianceError
        self.shrink = np.linalg.inv(inner)
        self.spread = self.shrink @ prior
        self.log_determinant = modes.log_determinant + self.sweep.log_determinant + float(log_determinant)

    def paired(self, matrix: Array) -> Array:
        """A view (r, r, J) of the entries of a q × q matrix that join two effects in one mode."""
        return np.einsum("kjlj->klj", matrix.reshape(self.effects.priors.shape[:2] * 2))

    @cached_property
    def precision(self) -> Array:
        """``Z' Σ⁻¹ Z``."""
        return self.information @ self.shrink
