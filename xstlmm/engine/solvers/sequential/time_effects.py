"""A time effect with a range of its own, as a few independent series of unit variance: one for each response."""

from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.matrix import CovarianceMatrix


class TimeEffect(NamedTuple):
    """Its spatial matrix is ``L L'``, with the ``loadings`` L (S, m) and their left ``inverse`` (m, S).

    ``members`` (S, m) is 1 where a station has the response of that column.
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
        """(S, S): a derivative by the spatial matrix, among those of this form, from that by the loadings (S, m)."""
        found = self.members / self.members.sum(axis=0) @ (self.members.T @ by_loadings) @ self.inverse
        return np.asarray(found + found.T) / 4
