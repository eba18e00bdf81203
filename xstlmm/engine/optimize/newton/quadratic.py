"""The step of the Newton search: a convex quadratic programme with bounds, by the primal active-set method.

Some variables are held at a bound, and a Newton step is taken in the others. If it meets a bound, it stops
there and that variable is held too. Otherwise the held variable whose gradient points most steeply into the box
is released, until there is none (Nocedal and Wright, 2006, chapter 16).
"""

import numpy as np
from scipy.linalg import lapack

from xstlmm.engine.arrays import Array


def bounded_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """Minimise ``g's + s'Hs / 2`` subject to ``lower <= s <= upper``.

    Parameters
    ----------
    gradient : (p,) array
        g.
    hessian : (p, p) array
        H, positive semi-definite. A tiny ridge is added to make it definite.
    lower, upper : (p,) arrays
        The bounds, with ``lower <= 0 <= upper``.

    Returns
    -------
    step : (p,) array
        s.
    reduction : float
        The predicted reduction ``-(g's + s'Hs / 2)``.
    """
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
