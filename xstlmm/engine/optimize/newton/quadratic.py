"""The step of a Newton search: a small quadratic programme in a box."""

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array


def boxed_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """Minimise ``g's + s'Hs / 2`` for ``lower <= s <= upper`` by active sets. Returns s and the decrease."""
    hessian = hessian + np.diag(1e-11 * hessian.diagonal() + 1e-9)
    step = np.zeros(len(gradient))
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    for _ in range(6 * len(step)):
        free = ~held
        direction = np.zeros(len(step))
        if free.any():
            direction[free] = -lapack.dgesv(hessian[free][:, free], (gradient + hessian @ step)[free])[2]
        wall = np.where(direction > 0, upper, lower)
        room = np.divide(wall - step, direction, out=np.full(len(step), np.inf), where=direction != 0)
        first = room.argmin()
        if room[first] < 1:
            step += room[first] * direction
            step[first], held[first] = wall[first], True
            continue
        step += direction
        inward = (gradient + hessian @ step) * np.where(step >= upper, 1, -1) * held
        if inward.max() <= 1e-12:
            break
        held[inward.argmax()] = False
    return step, -float(step @ (gradient + hessian @ step / 2))
