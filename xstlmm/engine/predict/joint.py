"""Joint uncertainty: the predictions at some cells, and rows of their covariance."""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.linalg import DELICATE
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.basis import Basis, cross_product
from xstlmm.engine.predict.kriging import Cells, mean_and_leverage, predicted_covariance
from xstlmm.engine.sites import Pairs, Places

_BLOCK = 4e6


class Joint:
    """The predictions at cells (M, G), with what their covariances need. A cell that cannot be predicted is NaN."""

    def __init__(self, posterior: Posterior, cells: Cells, kind: str) -> None:
        self.posterior, self.cells, self.kind = posterior, cells, kind
        self.covariance = predicted_covariance(posterior, kind)
        self.solver = posterior.solver()
        self.mean, self.scale = np.empty((2, *cells.shape))
        self.leverage = np.empty((len(posterior.coefficients), *cells.shape))
        for part in blocks(len(cells.places), _BLOCK / len(cells.times) / len(posterior.gls.solved)):
            carried = cross_product(
                posterior, self.covariance, posterior.gls.solved, cells.places[part], cells.times
            )
            design = cells.design(slice(0, len(cells.times)), part)
            found = mean_and_leverage(posterior, design, carried)
            self.mean[:, part], self.leverage[..., part], self.scale[:, part] = found
        self.mean[:, ~cells.places.known] = np.nan
        self.valid = np.isfinite(self.mean)
        self.basis = Basis(posterior, self.covariance, cells.places)

    @property
    def through_quadratic_forms(self) -> bool:
        """Whether ``c' Σ⁻¹ c`` may be reduced once for the basis, and then shared by all places."""
        return bool(self.basis.size) and not self.covariance.interaction and self.solver.condition <= DELICATE

    def solved(self, places: Places, times: Array) -> Array:
        """``Σ⁻¹ c`` (n, T, S) for n cells, each at a place and a time, without their scale."""
        sites = self.posterior.sites
        cross = self.covariance.between(
            Pairs(places, sites.places), times[:, None], sites.times[:, None, None], self.posterior.values
        )
        return self.solver.solve(cross.swapaxes(0, 1) * sites.mask)

    def covariance_rows(self, chosen: Array, variance: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows of the covariance among the ``chosen`` (M, G) cells, on the original scale.

        ``variance`` (M, G) is that of each cell on the transformed scale.
        """
        posterior, sites, values = self.posterior, self.posterior.sites, self.posterior.values
        some_times, some_places = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
        places, times = self.cells.places[some_places], self.cells.times[some_times]
        inside = chosen[np.ix_(some_times, some_places)]
        time, place = np.nonzero(inside)
        leverage = self.leverage[:, chosen]
        scale = self.scale[chosen]
        for rows in blocks(len(time), _BLOCK / max(sites.mask.size, inside.size)):
            own, when = places[place[rows]], times[time[rows]]
            prior = self.covariance.between(Pairs(own, places), when[:, None], times[:, None, None], values)
            explained = cross_product(posterior, self.covariance, self.solved(own, when), places, times)
            block = (prior.swapaxes(0, 1) - explained)[:, inside]
            block = block * np.outer(scale[rows], scale) + leverage[:, rows].T @ leverage
            yield rows, self._on_original_scale(chosen, variance, rows, block)

    def _on_original_scale(self, chosen: Array, variance: Array, rows: slice, block: Array) -> Array:
        np.fill_diagonal(block[:, rows], variance[chosen][rows])
        transform, values = self.posterior.data.transform, self.posterior.values
        return transform.covariance(self.mean[chosen], variance[chosen], rows, block, values)

    def subtract_kriged(self, at_data: Array, at_target: Array) -> None:
        """From draws (c, M, g) at the places that are known, take what their draws (c, T, S) at the data predict."""
        mask = self.posterior.sites.mask
        places = self.cells.places[np.flatnonzero(self.cells.places.known)]
        for part in blocks(len(at_data), _BLOCK / max(mask.size, at_target[0].size / 4)):
            solved = self.solver.solve(at_data[part] * mask)
            at_target[part] -= cross_product(
                self.posterior, self.covariance, solved, places, self.cells.times
            )
