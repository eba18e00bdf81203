"""The Gaussian posterior that settled pseudo-values give."""

from dataclasses import replace

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.sweeps import UNSETTLED, PropagationSweep, propagate
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Places
from xstlmm.errors import ConvergenceWarning, warn


class PseudoPosterior(Posterior):
    """Kriging sees the pseudo-values as data with a known noise."""

    data: PseudoData

    def sweep(self, data: PseudoData, absent: Array | None = None) -> tuple[PropagationSweep, bool]:
        """`propagate` for some data with the same cells."""
        with self.plans[0].threads():
            likelihood = Likelihood(data, self.family, self.plans[0], (), True, False)
            sweep, settled = propagate(likelihood, data, self.values, absent)
        if not settled:
            warn(f"With these parameters, {UNSETTLED}", ConvergenceWarning)
        return sweep, settled

    def holding(self, data: PseudoData) -> "PseudoPosterior":
        """The same covariance with other data, whose pseudo-values are taken as they are."""
        return PseudoPosterior(data, self.family, self.values, self.requested, self.memory)

    def gaussian(self) -> Posterior:
        """The same with the pseudo-values taken for data, whichever values are left out."""
        return Posterior(self.data, self.family, self.values, self.requested, self.memory, self._gls)

    def expected(self) -> Array:
        """(n,): each cell's mean on the modelled scale. It is the reading, unless a pseudo-value replaces that."""
        data = self.data
        noise = (
            data.extra * self.gls.solved[0, data.sites.mask] * data.scale_at(data.scale.values(), self.values)
        )
        return data.transform.forward(data.y, self.values) + data.shift - noise

    def at_bounds(self, times: Array, places: Places) -> Array:
        """(M, G): the limit of z where a cell was measured at a bound, which settles its y; elsewhere NaN."""
        sites = self.sites
        found = np.full((len(times), len(places)), np.nan)
        row = np.minimum(sites.times.searchsorted(times), len(sites.times) - 1)
        column = np.minimum(sites.places.ids.searchsorted(places.ids), len(sites.places) - 1)
        rows, columns = sites.times[row] == times, sites.places.ids[column] == places.ids
        if rows.any() and columns.any():
            found[np.ix_(rows, columns)] = self._bounds[np.ix_(row[rows], column[columns])]
        return found

    @cached_property
    def _bounds(self) -> Array:
        data = self.data
        found = np.full(self.sites.mask.shape, np.nan)
        z = data.transform.forward(data.y, self.values)
        floor, ceiling = data.transform.limits(self.values)
        found[self.sites.mask] = np.where(
            ((z <= floor) | (z >= ceiling)) & (data.side != 0) & (data.known == 0), z, np.nan
        )
        return found

    def refitted(self, data: ModelData) -> "PseudoPosterior":
        assert isinstance(data, PseudoData)
        sweep, settled = self.holding(data).sweep(data)
        found = self.holding(replace(sweep.data, settled=settled))
        found._gls = sweep.point.gls
        return found
