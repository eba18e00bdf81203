"""One span's step in the chain: what its values say about its effects.

Its information is factorised, so that the span acts like a few independent observations of the effects. Every product
then goes through whitened factors, as in the Markov solver. An explicit inverse would square the condition, because
a slow series and a station effect are hard to tell apart within a span.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import whitener


class SpanInformation:
    """``root' root`` is the information ``Z' Σ₀⁻¹ Z`` (q, q), whose entries are exact relative to the ``sizes`` (q,) of
    its diagonal. The root has fewer than q rows if the profiles are dependent."""

    def __init__(self, information: Array, sizes: Array) -> None:
        scale, rank = np.sqrt(np.maximum(sizes, 1e-290)), 0
        self.information = information
        factor, pivots = information, np.arange(len(sizes))
        if len(sizes):
            factor, pivots, rank, _ = lapack.dpstrf((information / scale / scale[:, None]).T, overwrite_a=1)
        upper = np.triu(factor[:rank]) * scale[pivots - 1]
        self.root = upper.take(pivots.argsort(), axis=1)
        self._leading, self._triangle = pivots[:rank] - 1, upper[:, :rank].copy()

    def observations(self, scores: Array) -> tuple[Array, Array]:
        """``Z' Σ₀⁻¹ y`` (q, c) is ``root'`` times these, plus a rest.

        The rest lies where the information is lost in rounding. It is as large as the root of that, and so it counts.
        """
        found = scores[self._leading]
        if found.size:
            found = solve_triangular(self._triangle, found, trans="T", check_finite=False)
        return found, scores - self.root.T @ found


class SpanUpdate:
    """The ``prior`` (i, i) is the covariance of the first i effects, the incoming ones, given the earlier spans. With
    it the span's values have the covariance ``F = Σ₀ + Z_in prior Z_in'``, and ``white' white = Z' F⁻¹ Z``."""

    def __init__(self, prior: Array, span_information: SpanInformation) -> None:
        self.prior, self.incoming, self._information = prior, slice(len(prior)), span_information
        seen = span_information.root[:, self.incoming]
        self._root, self.log_determinant = whitener(np.eye(len(seen)) + seen @ prior @ seen.T)
        self.white = self._root @ span_information.root

    def errors(self, scores: Array, expected: Array) -> tuple[Array, Array]:
        """From ``Z' Σ₀⁻¹ y``: ``Z' F⁻¹ (y - Z_in expected)`` is ``white'`` times these, plus a rest."""
        found, rest = self._information.observations(scores)
        shifted = expected + self.prior @ rest[self.incoming]
        return self._root @ found - self.white[:, self.incoming] @ shifted, rest

    @cached_property
    def update(self) -> Array:
        """The incoming effects' covariance with whitened columns. The later effects' part is zero."""
        found = np.zeros(self.white.shape)
        np.matmul(self.white[:, self.incoming], self.prior, out=found[:, self.incoming])
        return found

    def posterior(self) -> Array:
        """(q, q): the incoming effects' covariance given this span too."""
        found = -(self.update.T @ self.update)
        found[self.incoming, self.incoming] += (self.prior + self.prior.T) / 2
        return found
