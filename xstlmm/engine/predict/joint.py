"""Joint uncertainty: the predictions at some cells, and rows of their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Tick, blocks
from xstlmm.engine.linalg import ILL_CONDITIONED
from xstlmm.engine.neighbourhood import Conditioned, Neighbourhood
from xstlmm.engine.predict.basis import Basis, cross_product
from xstlmm.engine.predict.kriging import Cells, krige_from, mean_and_leverage, predicted_covariance
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Pairs, Places

_BLOCK = 4e6


Moments = Callable[..., Any]


class Predictions(ABC):
    """The predictions at cells (M, G), with what their covariances need: the ``mean``, the ``scale`` and the
    ``leverage`` (p, M, G) of `mean_and_leverage`. A cell that cannot be predicted is NaN."""

    through_quadratic_forms = False
    """Whether ``c' Σ⁻¹ c`` may be reduced once for a basis, and then shared by all places."""

    def __init__(self, posterior: Conditioned, cells: Cells, kind: str) -> None:
        self.posterior, self.cells, self.kind = posterior, cells, kind
        self.covariance = predicted_covariance(posterior, kind)
        self.mean, self.scale = np.full((2, *cells.shape), np.nan)
        self.leverage = np.full((len(posterior.data.to_design), *cells.shape), np.nan)

    @cached_property
    def valid(self) -> Array:
        """(M, G): the cells that can be predicted."""
        return np.isfinite(self.mean)

    @abstractmethod
    def variance(self, wanted: Array) -> Array:
        """(M, G): that of each ``wanted`` cell, on the transformed scale."""

    @abstractmethod
    def covariance_rows(self, chosen: Array, variance: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows of the covariance among the ``chosen`` (M, G) cells, on the original scale.

        ``variance`` (M, G) is that of each cell on the transformed scale.
        """

    @abstractmethod
    def subtract_kriged(self, at_data: Array, at_target: Array) -> None:
        """From draws (c, M, g) at the places that are known, take what their draws (c, T, S) at the data predict."""

    @abstractmethod
    def views(self, places: Array) -> Iterator[tuple["Joint", Array]]:
        """Each neighbourhood's `Joint` of all cells, and the index of those ``places`` (g,) that it answers for."""

    @abstractmethod
    def moments(self, within: Moments, across: Moments, sums: Sums, tick: Tick) -> Array:
        """(2, P, B): ``within(joint, sums, tick)`` for the sums that one neighbourhood answers for, and for the others
        ``across(self, sums, linear_variance)``."""

    def _on_original_scale(self, chosen: Array, variance: Array, rows: slice, block: Array) -> Array:
        np.fill_diagonal(block[:, rows], variance[chosen][rows])
        transform, values = self.posterior.data.transform.predicted, self.posterior.values
        return transform.covariance(self.mean[chosen], variance[chosen], rows, block, values)


class Joint(Predictions):
    """From one neighbourhood, whose ``solver`` and ``basis`` give any covariance between them."""

    posterior: Neighbourhood

    def __init__(self, posterior: Neighbourhood, cells: Cells, kind: str) -> None:
        super().__init__(posterior, cells, kind)
        self.solver = posterior.solver()
        for part in blocks(len(cells.places), _BLOCK / len(cells.times) / len(posterior.solved)):
            carried = cross_product(
                posterior, self.covariance, posterior.solved, cells.places[part], cells.times
            )
            design = cells.design(slice(0, len(cells.times)), part)
            found = mean_and_leverage(posterior, design, carried)
            self.mean[:, part], self.leverage[..., part], self.scale[:, part] = found
        self.mean[:, ~cells.places.known] = np.nan
        self.basis = Basis(posterior, self.covariance, cells.places)
        joined = self.covariance.interaction or self.solver.condition > ILL_CONDITIONED
        self.through_quadratic_forms = bool(self.basis.size) and not joined

    def variance(self, wanted: Array) -> Array:
        return krige_from(self.posterior, self.cells, self.kind, wanted)[1]

    def views(self, places: Array) -> Iterator[tuple["Joint", Array]]:
        yield self, np.arange(len(places))

    def moments(self, within: Moments, across: Moments, sums: Sums, tick: Tick) -> Array:
        return np.array(within(self, sums, tick))

    def solved(self, places: Places, times: Array) -> Array:
        """``Σ⁻¹ c`` (n, T, S) for n cells, each at a place and a time, without their scale."""
        sites = self.posterior.sites
        cross = self.covariance.between(
            Pairs(places, sites.places), times[:, None], sites.times[:, None, None], self.posterior.values
        )
        return self.solver.solve(cross.swapaxes(0, 1) * sites.mask)

    def covariance_rows(self, chosen: Array, variance: Array) -> Iterator[tuple[slice, Array]]:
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

    def subtract_kriged(self, at_data: Array, at_target: Array) -> None:
        mask = self.posterior.sites.mask
        places = self.cells.places[np.flatnonzero(self.cells.places.known)]
        for part in blocks(len(at_data), _BLOCK / max(mask.size, at_target[0].size / 4)):
            solved = self.solver.solve(at_data[part] * mask)
            at_target[part] -= cross_product(
                self.posterior, self.covariance, solved, places, self.cells.times
            )
