"""Samples of the data, on which a search can start and rival models can be compared at a fraction of the cost."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from xstlmm.engine.arrays import Array
from xstlmm.engine.data import InMemory, ModelData


def subsample(data: ModelData, keep: Array) -> ModelData:
    """The cells (T, S) to ``keep``, with only those columns of the trend that their uncensored values determine.

    The sample estimates its own coefficients: errors of the whole's least-squares trend would pass for station effects.
    """
    rows = keep[data.sites.mask]
    if rows.all():
        return data
    part = data.subset(rows)
    columns = part.X @ data.to_design
    if (exact := columns[part.side == 0]).size:
        triangle, order = qr(exact, mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        columns = columns[:, np.sort(order[: np.count_nonzero(sizes > 1e-6 * sizes[0])])]
    return replace(part, source=InMemory(part.y, columns))
