"""The gaps in the order of time, and the passage between values at them and series in the modes.

A *thin* time, at which few stations report, is left out of the full grid. Its values then take the place of its gaps:
they are added to the grid, where gaps are taken from it, and so they enter every formula with the other sign.
"""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array

_MOST = 0.3
"""If gaps occur at more than this share of the times, picking out those times costs more than it saves."""
_LEAST_SAVED = 0.25
"""Unless thin times remove this share of the gaps, their signs cost more than they save."""


def sparse_times(reports: Array, modes: int) -> Array:
    """(T,), from the number of values at each time. The fullest time is never thin."""
    gaps = modes - reports
    sparse = reports < gaps
    sparse[reports.argmax()] = False
    return sparse & ((gaps - reports)[sparse].sum() > _LEAST_SAVED * gaps.sum())


class _Grid(NamedTuple):
    """The ``rows`` and the ``times`` that some ``gaps`` have, and where each lies among their ``cells``."""

    gaps: Array | slice
    rows: Array
    times: Array | slice
    cells: Array
    shape: tuple[int, int]


class GapIndex:
    """``missing`` is (T, J), and ``vectors`` (J, J) has each station's row w, which takes values to the modes.

    If any times are ``thin`` (T,), the rows that take modes to values are put below these.
    """

    def __init__(self, missing: Array, vectors: Array, sparse: Array) -> None:
        self.time, self.station = np.divmod(np.flatnonzero(missing != sparse[:, None]), len(vectors))
        self.first = np.append(0, np.cumsum(np.bincount(self.time, minlength=len(missing))))
        self.vectors, self.added = vectors, sparse[self.time]
        groups: list[Array | slice] = [slice(None)]
        if sparse.any():
            self.vectors = np.vstack([vectors, np.linalg.inv(vectors).T])
            self.station += len(vectors) * self.added
            groups = [np.flatnonzero(~self.added), np.flatnonzero(self.added)]
        self._grids = [self._grid(group, len(missing)) for group in groups]

    def _grid(self, gaps: Array | slice, count: int) -> _Grid:
        """Products need only the stations and the times that have a gap."""
        station, time = self.station[gaps], self.time[gaps]
        stations, times = (
            np.bincount(station, minlength=len(self.vectors)) > 0,
            np.bincount(time, minlength=count) > 0,
        )
        times |= times.mean() > _MOST
        shape = int(stations.sum()), int(times.sum())
        cells = (stations.cumsum() - 1)[station] * shape[1] + (times.cumsum() - 1)[time]
        return _Grid(
            gaps, self.vectors[stations], slice(None) if times.all() else np.flatnonzero(times), cells, shape
        )

    def __len__(self) -> int:
        return len(self.time)

    def during(self, times: slice) -> slice:
        """The gaps of a run of times."""
        return slice(self.first.item(times.start), self.first.item(times.stop))

    def by_own_vectors(self, by_vectors: Array) -> Array:
        """The derivative by the vectors that were given, from that by these and any below them."""
        size = self.vectors.shape[1]
        if len(by_vectors) == size:
            return by_vectors
        return by_vectors[:size] - self.vectors[size:] @ by_vectors[size:].T @ self.vectors[size:]

    def read(self, series: Array) -> Array:
        """What series (c, J, T) in the modes come to at the gaps, (m, c)."""
        found = np.empty((len(series), len(self)))
        for column, own in zip(found, series, strict=True):
            for gaps, rows, times, cells, _ in self._grids:
                column[gaps] = (rows @ own[:, times]).take(cells)
        return found.T.copy()

    def subtract(self, values: Array, series: Array) -> None:
        """The transpose of `read`: take values (m, c) at the gaps from series (c, J, T), in place."""
        for gaps, rows, times, cells, shape in self._grids:
            grid = np.zeros(shape)
            for column, own in zip(values.T, series, strict=True):
                grid.put(cells, column[gaps])
                own[:, times] -= rows.T @ grid
