"""The gaps in the order of time, and the passage between values at them and series in the modes."""

import numpy as np

from xstlmm.engine.arrays import Array

_MOST = 0.3
"""If gaps occur at more than this share of the times, picking out those times costs more than it saves."""


class Gaps:
    """``missing`` is (T, J), and ``vectors`` (J, J) has each station's row w in the modes."""

    def __init__(self, missing: Array, vectors: Array) -> None:
        self.vectors = vectors
        self.time, self.station = np.divmod(np.flatnonzero(missing), len(vectors))
        counts = np.bincount(self.time, minlength=len(missing))
        self.first = np.append(0, np.cumsum(counts))

        # Products need only the stations and the times that have a gap.
        stations, times = np.bincount(self.station, minlength=len(vectors)) > 0, counts > 0
        self._times: Array | slice = np.flatnonzero(times)
        if times.mean() > _MOST:
            self._times, times[:] = slice(None), True
        self._rows, self._shape = vectors[stations], (int(stations.sum()), int(times.sum()))
        self._cells = (stations.cumsum() - 1)[self.station] * self._shape[1] + (times.cumsum() - 1)[self.time]

    def __len__(self) -> int:
        return len(self.time)

    def during(self, times: slice) -> slice:
        """The gaps of a run of times."""
        return slice(self.first.item(times.start), self.first.item(times.stop))

    def read(self, series: Array) -> Array:
        """What series (c, J, T) in the modes come to at the gaps, (m, c)."""
        found = np.empty((len(self), len(series)))
        for column, own in zip(found.T, series, strict=True):
            column[:] = (self._rows @ own[:, self._times]).take(self._cells)
        return found

    def subtract(self, values: Array, series: Array) -> None:
        """The transpose of `read`: take values (m, c) at the gaps from series (c, J, T), in place."""
        grid = np.zeros(self._shape)
        for column, own in zip(values.T, series, strict=True):
            grid.put(self._cells, column)
            own[:, self._times] -= self._rows.T @ grid
