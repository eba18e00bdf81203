"""A span's covariance in the modes, without its effects, factorised: the series, and then the gaps."""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.gaps import GapIndex
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.sweep import Sweep


class SpanFactors:
    """Each of the r ``profiles`` (r, J, T) has one effect in each mode. With Z the columns of these q effects and Σ₀
    the data's covariance without them, the ``information`` is ``Z' Σ₀⁻¹ Z``.
    Its diagonal comes from terms of the ``sizes`` (q,).

    Profiles that are the same in all modes may be given as (r, 1, T). They are kept, and so is V⁻¹ times them, with
    zeros at the thin times.
    """

    def __init__(self, modes: Modes, gaps: GapIndex, profiles: Array, memory: float) -> None:
        self.modes, self.profiles = modes, profiles.copy()
        self.solved = modes.solve(np.broadcast_to(profiles, (len(profiles), *modes.F.shape)).copy())
        self.sweep = Sweep(modes, gaps, self.solved, memory)
        self.profiles[..., modes.sparse] = self.solved[..., modes.sparse] = 0
        self.information = -self.sweep.explained
        whole = self.along_profiles(self.solved)
        self.sizes = np.abs(self.information.diagonal()) + np.einsum("kjk->kj", whole).ravel()
        self.paired(self.information)[:] += whole
        self.log_determinant = modes.log_determinant + self.sweep.log_determinant

    def paired(self, matrix: Array) -> Array:
        """A view (r, J, r) of the entries of a q × q matrix that join two effects in one mode."""
        return np.einsum("kjlj->kjl", matrix.reshape(self.solved.shape[:2] * 2))

    def along_profiles(self, series: Array) -> Array:
        """The products (r, J, c) of each mode's profiles with its series (c, J, T)."""
        return (self.profiles.swapaxes(0, 1) @ series.transpose(1, 2, 0)).swapaxes(0, 1)


def combined(weights: Array, profiles: Array, out: Array | None = None) -> Array:
    """The transpose of `System.along_profiles`: series (c, J, T) from weights (r, J, c)."""
    return np.einsum("rjc,rjt->cjt", weights, profiles, out=out)
