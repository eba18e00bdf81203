"""The factorisation of Σ₀, a span's covariance without its random effects, in the basis of the modes.

K is the precision of the full grid, E selects the gaps, and ``M = E'KE``. Helmert-Wolf blocking, as in Dumelle,
Ver Hoef, Fuentes and Gitelman (arXiv:2005.00952, section 3.2), gives for the observed cells

    Σ₀⁻¹ = K - K E M⁻¹ E' K,    ln|Σ₀| = ln|K⁻¹| + ln|M|.

`modes` provides K and `sweep` factorises M. With ``X = E'KZ``, the information about the effects is
``Z' Σ₀⁻¹ Z = Z'KZ - X' M⁻¹ X``.
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.sequential.gaps import GapIndex
from xstlmm.engine.solvers.sequential.modes import Modes
from xstlmm.engine.solvers.sequential.sweep import Sweep


class SpanFactors:
    """The modes and the sweep for ``profiles`` (r, J, T), or (r, 1, T) if all modes share them.

    Attributes
    ----------
    profiles, solved : arrays
        The profiles u, and ``V⁻¹u`` (r, J, T). Both are zero at the sparse times.
    information : (q, q) array
        ``Z' Σ₀⁻¹ Z``, ordered by profile and then by mode.
    sizes : (q,) array
        The magnitude of the two terms of its diagonal, which sets the scale of its rounding errors.
    log_determinant : float
        ``ln|Σ₀|`` in the basis of the modes.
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
        """``Z'x``: the inner products (r, J, c) of each mode's profiles with its series x (c, J, T)."""
        return (self.profiles.swapaxes(0, 1) @ series.transpose(1, 2, 0)).swapaxes(0, 1)


def combined(weights: Array, profiles: Array, out: Array | None = None) -> Array:
    """``Z b``: the series (c, J, T) made of profiles (r, J, T) with the weights b (r, J, c)."""
    return np.einsum("rjc,rjt->cjt", weights, profiles, out=out)
