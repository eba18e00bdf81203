"""A time effect with its own range, written as independent series of unit variance, one for each of e responses.

The effect at time t is ``L z_t``, where z_t (e,) holds the series and L (S, e) the stations' loadings. If the
covariance between the responses is ``U diag(λ) U'``, a station's row of L is its response's row of
``U diag(√λ)``. With one response, L is the effect's standard deviation at every station. `span` treats each
series as a station that is always missing.
"""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.matrix import CovarianceMatrix


class TimeEffect(NamedTuple):
    """The ``loadings`` L (S, e), whose ``L L'`` is the effect's spatial matrix, and their left ``inverse`` (e, S).

    ``members`` (S, e) is 1 where a station has the response of that column.
    """

    loadings: Array
    inverse: Array
    members: Array

    @classmethod
    def of(cls, sigma: CovarianceMatrix, component: Correlation) -> "TimeEffect":
        """From the eigenvectors of the matrix between the responses."""
        _, first, response = np.unique(sigma.sites.places.response, return_index=True, return_inverse=True)
        sizes, axes = np.linalg.eigh(sigma.spatial[component][np.ix_(first, first)])
        # A variance of zero is raised to a negligible one, so that its derivative can still be computed.
        deviations, members = np.sqrt(np.maximum(sizes, 1e-30 * sigma.variance)), np.eye(len(first))[response]
        return cls(
            members @ axes * deviations, (members / members.sum(axis=0) @ axes / deviations).T, members
        )

    def by_matrix(self, by_loadings: Array) -> Array:
        """A derivative (S, S) by the spatial matrix, valid along matrices of this form, from that by L (S, e)."""
        found = self.members / self.members.sum(axis=0) @ (self.members.T @ by_loadings) @ self.inverse
        return np.asarray(found + found.T) / 4
