"""The Kalman update of the random effects by one span's data, in square-root form.

The span's information is factorised as ``Z' Σ₀⁻¹ Z = U'U``, so that the span acts like at most q observations
of the effects, with the design U and unit noise. The first i effects, the *incoming* ones, have the prior
covariance B; any others only serve the next span. With ``F = Σ₀ + Z_in B Z_in'``, the Sherman-Morrison-Woodbury
formula gives

    Z' F⁻¹ Z = U' (I + U_in B U_in')⁻¹ U,    ln|F| = ln|Σ₀| + ln|I + U_in B U_in'|.

Neither B nor the information is inverted. Either may be singular, and an explicit inverse would square the
condition number, because a slowly changing series is hard to tell from a station effect within a span.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.linalg import whitener


class SpanInformation:
    """The ``information`` ``Z' Σ₀⁻¹ Z`` (q, q) and its ``root`` U (rank, q), from a pivoted Cholesky factorisation.

    The rank is decided relative to ``sizes`` (q,), the scale of the rounding errors on the diagonal.
    """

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
        """Write the scores ``Z' Σ₀⁻¹ y`` (q, c) as ``U'z + rest``. Returns the pseudo-observations z and the rest.

        The rest lies in the directions that the rank left out. It is as large as the square root of the
        information there, so it cannot be dropped.
        """
        found = scores[self._leading]
        if found.size:
            found = solve_triangular(self._triangle, found, trans="T", check_finite=False)
        return found, scores - self.root.T @ found


class SpanUpdate:
    """The update for the ``prior`` B (i, i), the covariance of the incoming effects given the earlier spans.

    ``white`` (rank, q) satisfies ``white' white = Z' F⁻¹ Z``, and ``log_determinant`` is ``ln|F| - ln|Σ₀|``.
    """

    def __init__(self, prior: Array, span_information: SpanInformation) -> None:
        self.prior, self.incoming, self._information = prior, slice(len(prior)), span_information
        seen = span_information.root[:, self.incoming]
        self._root, self.log_determinant = whitener(np.eye(len(seen)) + seen @ prior @ seen.T)
        self.white = self._root @ span_information.root

    def errors(self, scores: Array, expected: Array) -> tuple[Array, Array]:
        """The whitened innovations e and a rest, with ``Z' F⁻¹ (y - Z_in expected) = white' e + rest``.

        ``scores`` (q, c) is ``Z' Σ₀⁻¹ y``, and ``expected`` (i, c) is the prior mean of the incoming effects.
        """
        found, rest = self._information.observations(scores)
        shifted = expected + self.prior @ rest[self.incoming]
        return self._root @ found - self.white[:, self.incoming] @ shifted, rest

    @cached_property
    def update(self) -> Array:
        """``white[:, :i] B``, padded with zeros to (rank, q): the innovations' covariance with the effects."""
        found = np.zeros(self.white.shape)
        np.matmul(self.white[:, self.incoming], self.prior, out=found[:, self.incoming])
        return found

    def posterior(self) -> Array:
        """``B - update' update``, padded to (q, q): the effects' covariance given this span and the earlier ones."""
        found = -(self.update.T @ self.update)
        found[self.incoming, self.incoming] += (self.prior + self.prior.T) / 2
        return found
