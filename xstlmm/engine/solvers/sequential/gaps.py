"""The list of gaps in order of time, and the linear map from series in the modes to values at the gaps.

W (J, J) takes the stations' values at one time to the modes, ``x = W'y``. A gap at station s has the row
``w = W[s]``, and a series x is read there as ``w x_t``.

At a *sparse* time more stations are missing than report. We leave such a time out of the full grid, and list
its observed cells in place of its gaps, with w a row of ``(W')⁻¹``. These cells are added to the grid, whereas
gaps are removed from it, so they enter the formulas of `sweep` with the opposite sign. This device is our own.
"""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array

_MOST = 0.3
"""If gaps occur at more than this share of the times, picking out those times costs more than it saves."""
_LEAST_SAVED = 0.25
"""Sparse times are used only if they shorten the list of gaps by this share: their signs cost time too."""


def sparse_times(reports: Array, modes: int) -> Array:
    """Which times (T,) to leave out of the grid, from the number of ``reports`` (T,). The fullest time always stays."""
    gaps = modes - reports
    sparse = reports < gaps
    sparse[reports.argmax()] = False
    return sparse & ((gaps - reports)[sparse].sum() > _LEAST_SAVED * gaps.sum())


class _Grid(NamedTuple):
    """The table of stations (their ``rows`` w) by ``times`` that holds some ``gaps``, at the flat ``cells``."""

    gaps: Array | slice
    rows: Array
    times: Array | slice
    cells: Array
    shape: tuple[int, int]


class GapIndex:
    """The m gaps. Gap g is at ``time[g]`` and has the row ``w = vectors[station[g]]``.

    ``first`` (T + 1,) is each time's first gap, and ``added`` (m,) marks the observed cells of sparse times.

    Parameters
    ----------
    missing : (T, J) bool array
        True where nothing is observed.
    vectors : (J, J) array
        W. If any time is sparse, the attribute of this name has ``(W')⁻¹`` below it.
    sparse : (T,) bool array
        True at the sparse times.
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
        """The table for some of the gaps, among ``count`` times."""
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
        """The gaps of consecutive times."""
        return slice(self.first.item(times.start), self.first.item(times.stop))

    def by_own_vectors(self, by_vectors: Array) -> Array:
        """The derivative by W (J, J), from that by ``vectors``, which may hold ``(W')⁻¹`` too."""
        size = self.vectors.shape[1]
        if len(by_vectors) == size:
            return by_vectors
        return by_vectors[:size] - self.vectors[size:] @ by_vectors[size:].T @ self.vectors[size:]

    def read(self, series: Array) -> Array:
        """``w_g x_t`` at each gap g with its time t: from series x (c, J, T) to (m, c)."""
        found = np.empty((len(series), len(self)))
        for column, own in zip(found, series, strict=True):
            for gaps, rows, times, cells, _ in self._grids:
                column[gaps] = (rows @ own[:, times]).take(cells)
        return found.T.copy()

    def subtract(self, values: Array, series: Array) -> None:
        """Subtract the transpose of `read`, applied to values (m, c), from series (c, J, T) in place."""
        for gaps, rows, times, cells, shape in self._grids:
            grid = np.zeros(shape)
            for column, own in zip(values.T, series, strict=True):
                grid.put(cells, column[gaps])
                own[:, times] -= rows.T @ grid
