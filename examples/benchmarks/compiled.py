"""The sequential solver's forward sweep beside the same loop compiled by numba, which this script needs.

The compiled loop takes one time a step, since it has no calls to spare. Both give the gaps' log determinant.
"""

import time
from pathlib import Path

import numpy as np
from common import apart, arguments, header, network, row, timed
from solvers import task_of

from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.solvers.sequential.sweep import Sweep
from xstlmm.engine.threads import blas_threads

JOBS = ["ahccd", "beijing", "germany", "noaa"]


def sweep(vectors, station, first, signs, d, p, q, a, solved):
    """The recursion of `Sweep` for one profile, with its gains kept."""
    size = d.shape[1]
    state, gains = np.zeros((size, 2 * size)), np.empty((len(station), 2 * size))
    P, carried, lower = np.empty((size, size)), np.empty((size, 2 * size)), np.empty((size, size))
    total = 0.0
    for t in range(len(d)):
        count = first[t + 1] - first[t]
        for g in range(count):
            w, gain, own = vectors[station[first[t] + g]], gains[first[t] + g], carried[g]
            own[:] = 0
            for j in range(size):
                P[g, j] = weight = w[j] * p[t, j]
                for k in range(2 * size):
                    own[k] += weight * state[j, k]
            for j in range(size):
                gain[j] = w[j] * q[t, j] - own[j] * a[t, j]
                gain[size + j] = w[j] * solved[t, j] - own[size + j]
                own[j] = w[j] * d[t, j] - own[j] * p[t, j]
            for h in range(g + 1):
                entry, other = 0.0, vectors[station[first[t] + h]]
                for j in range(size):
                    entry += signs[t] * own[j] * other[j]
                for k in range(h):
                    entry -= lower[g, k] * lower[h, k]
                lower[g, h] = entry / lower[h, h] if h < g else np.sqrt(entry)
            for h in range(g):
                weight, other = lower[g, h], gains[first[t] + h]
                for k in range(2 * size):
                    gain[k] -= weight * other[k]
            for k in range(2 * size):
                gain[k] *= 1 / lower[g, g]
            total += 2 * np.log(lower[g, g])
        for j in range(size):
            line = state[j]
            for k in range(size):
                line[k] *= a[t, j] * a[t, k]
                line[size + k] *= a[t, j]
            for g in range(first[t], first[t + 1]):
                weight, gain = signs[t] * gains[g, j], gains[g]
                for k in range(2 * size):
                    line[k] += weight * gain[k]
    return total


def both(data: Path, name: str) -> tuple[float, ...]:
    """The seconds of each loop, those of numba's import and first call, and how far the results differ."""
    task = task_of(*network(data, name), "sequential")
    system = (
        task.plans[0](CovarianceMatrix(task.family.covariance, task.first_guess(), task.data.sites))
        ._spans[0]
        .system
    )
    modes, gaps = system.modes, system.sweep.gaps
    series = [part.T.copy() for part in (modes.d, modes.p, modes.q, modes.a, system.solved[0])]
    given = gaps.vectors, gaps.station, gaps.first, 1.0 - 2 * modes.is_sparse, *series
    start = time.perf_counter()
    import numba

    compiled = numba.njit(sweep, fastmath=True, error_model="numpy")
    compiled(*given)
    first = time.perf_counter() - start
    with blas_threads(single=True):
        plain, ours = timed(lambda: Sweep(modes, gaps, system.solved, 1e9), enough=1)
    fast, theirs = timed(lambda: compiled(*given), enough=1)
    return plain, fast, first - fast, abs(theirs / ours.log_determinant - 1)


if __name__ == "__main__":
    given = arguments(__doc__, JOBS)
    header("network", "numpy, s", "compiled, s", "import and compile, s", "relative difference")
    for job in given.jobs:
        row(job, *apart(both, given.data, job))
