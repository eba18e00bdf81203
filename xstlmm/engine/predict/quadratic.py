"""Many quadratic forms at many points, which is where a map's time goes."""

import numpy as np

from xstlmm.engine.arrays import Array, blocks

_ROWS, _COLUMNS = 384, 256
"""Of one product: large enough to be fast, and small enough for the cache."""


class QuadraticForms:
    """Symmetric forms (..., K, K), each used through one triangle. Bands of rows of several make one matrix."""

    def __init__(self, forms: Array) -> None:
        self._shape, self._stack = forms.shape[:-2], forms[None] if forms.ndim < 3 else forms
        self._bands: dict[int, list[tuple[slice, slice, Array]]] = {}

    def _banded(self, size: int) -> list[tuple[slice, slice, Array]]:
        if size not in self._bands:
            found = []
            for band in blocks(size, 8 * max(3, -(-size // 128))):
                for some in blocks(len(self._stack), _ROWS / (band.stop - band.start)):
                    rows = 2 * self._stack[some, band, : band.stop]
                    rows[..., band] /= 2
                    found.append((some, band, rows.reshape(-1, band.stop)))
            self._bands[size] = found
        return self._bands[size]

    def __call__(self, features: Array) -> Array:
        """``f' form f`` (..., G) for each column f of features (k, G), whose last K - k entries count as zero."""
        size, count = features.shape
        total = np.zeros((len(self._stack), count))
        for columns in blocks(count, _COLUMNS):
            own = np.ascontiguousarray(features[:, columns])
            for some, band, rows in self._banded(size):
                product = (rows @ own[: band.stop]).reshape(-1, *own[band].shape)
                total[some, columns] += np.einsum("mkg,kg->mg", product, own[band])
        return total.reshape(*self._shape, count)
