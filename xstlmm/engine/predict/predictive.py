"""The joint predictive distribution of some cells on the original scale: its covariance, its sums and its draws."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Tick, Values
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.conditional import draw_given_data
from xstlmm.engine.predict.joint import Predictions
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.predict.local_joint import joint_of
from xstlmm.engine.predict.marginals import Marginals
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.predict.uncertainty import Correction, derivatives, student_scales
from xstlmm.engine.predict.warped import linear_moments, moments


class Predictive:
    """That of one ``kind`` of quantity. It allows for errors of the parameters if it has their `perturbations`."""

    def __init__(
        self, posterior: Posterior, cells: Cells, kind: str, perturbations: Sequence[Values] = ()
    ) -> None:
        self.posterior, self.cells, self.kind, self.perturbations = posterior, cells, kind, perturbations
        self.transform = posterior.data.transform.predicted

    @cached_property
    def joint(self) -> Predictions:
        """On the modelled scale, at known parameters."""
        return joint_of(self.posterior, self.cells, self.kind)

    @cached_property
    def _changes(self) -> list[Array]:
        perturbed = self.posterior.at_each(self.perturbations)
        return list(derivatives(krige_whole(other, self.cells, self.kind) for other in perturbed))

    @cached_property
    def marginals(self) -> Marginals:
        """Those of the cells."""
        posterior, cells, kind = self.posterior, self.cells, self.kind
        found = krige_whole(posterior, cells, kind)
        return Marginals.of(posterior, kind, cells.times, cells.places, found, Correction.of(self._changes))

    @cached_property
    def _truncated(self) -> bool:
        """Whether some cells are non-detects."""
        posterior, cells = self.posterior, self.cells
        if self.kind != "observation" or posterior.data.gaussian:
            return False
        met = np.isin(posterior.readings_at(cells.times, cells.places), posterior.non_detects[0])
        return bool(met.any() and self.marginals.non_detects)

    @property
    def normal(self) -> bool:
        """Whether y is jointly normal at known parameters."""
        return self.transform.linear and not self._truncated

    def covariance_rows(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows of the covariance among the valid cells. Non-detects keep a normal's correlations."""
        marginals, valid = self.marginals, self.joint.valid
        narrowing = marginals.narrowing[valid]
        slope = marginals.slope
        changes = np.reshape([(slope * change[0])[valid] for change in self._changes], (-1, len(narrowing)))
        for rows, block in self.joint.covariance_rows(valid, marginals.variance):
            yield rows, block * np.outer(narrowing[rows], narrowing) + 2 * changes[:, rows].T @ changes

    def sum_moments(self, sums: Sums, tick: Tick) -> Array:
        """The mean and variance (2, P, B) of sums at known parameters."""
        if not self._truncated:
            return moments(self.joint, sums, tick)
        variance = moments(self.joint, sums.scaled(sums.of(self.marginals.narrowing)), tick)[1]
        return np.array([sums.total(self.marginals.moments[0]), variance])

    def _perturbed(self, sums: Sums) -> list[Array]:
        perturbed = self.posterior.at_each(self.perturbations)
        return [linear_moments(joint_of(other, self.cells, self.kind), sums) for other in perturbed]

    def sum_changes(self, sums: Sums) -> tuple[Array, Iterator[Array]]:
        """With y taken as linear in z: the variance (P, B) of the sums, and the `derivatives` of both their moments."""
        sums = sums if self.normal else sums.scaled(sums.of(self.marginals.slope))
        return linear_moments(self.joint, sums)[1], derivatives(self._perturbed(sums))

    def normal_draws(
        self, count: int, rng: np.random.Generator, others: Sequence["Predictive"] = ()
    ) -> list[Array]:
        """(count, M, G) of z, with its predicted mean and corrected covariance; and those of any ``others``."""
        each = [self, *others]
        cells = reduce(Cells.beside, (part.cells for part in each))
        together = Predictive(self.posterior, cells, self.kind) if others else self
        z = draw_given_data(self.posterior, lambda: together.joint, cells, self.kind, count, rng)
        pieces = np.split(z, np.cumsum([len(part.cells.places) for part in each[:-1]], dtype=int), axis=-1)
        for changes in zip(*(part._changes for part in each), strict=True):
            noise = rng.standard_normal((count, 1, 1))
            for part, piece, change in zip(each, pieces, changes, strict=True):
                piece += noise * part._error(change)
        return pieces

    def _with_student_tails(self, errors: Array, ranks: Array) -> Array:
        """Normal errors (c, M, G), scaled so that each cell is Student's t, and each place's mean over time too.

        That mean has far fewer degrees of freedom, as it hangs on the station variances. So it is scaled by itself, and
        the departures from it by what leaves each cell the variance that its own scale would.
        """
        marginals, (times, places) = self.marginals, self.cells.shape
        open_ = np.isfinite(marginals.degrees)
        weights = open_ / np.maximum(open_.sum(axis=0), 1)
        each = np.arange(places)
        perturbed = self._perturbed(
            Sums(weights, np.arange(times), np.zeros(times, int), each, each, (1, places))
        )
        factor, degrees = Correction.of(derivatives(perturbed)).relative(perturbed[0][1])
        variance = np.where(open_, marginals.variance * marginals.factor, 0)
        loading = variance / np.maximum((weights * variance).sum(axis=0), 1e-200)
        share = np.minimum(loading**2 * factor * perturbed[0][1] / np.maximum(variance, 1e-200), 1 - 1e-6)
        lasting = loading * (weights * np.nan_to_num(errors)).sum(axis=1, keepdims=True)
        of_cell, of_mean = student_scales(marginals.degrees, ranks), student_scales(degrees, ranks)
        of_rest = np.clip((of_cell**2 - share * of_mean**2) / (1 - share), 0, 4 * of_cell**2)
        return np.asarray(lasting * of_mean + (errors - lasting) * np.sqrt(of_rest))

    def _error(self, change: Array) -> Array:
        """What one standard error of the parameters, along one direction, adds to z."""
        return np.sqrt(2) * np.where(np.isfinite(self.marginals.degrees), change[0], 0)

    def draws(self, count: int, rng: np.random.Generator, others: Sequence["Predictive"] = ()) -> list[Array]:
        """(count, M, G) of y; and drawn jointly with it, those of ``others``: further responses at the same times."""
        each, pieces = [self, *others], self.normal_draws(count, rng, others)
        ranks = rng.random(count if self.perturbations else 0)
        return [part._as_y(piece, ranks) for part, piece in zip(each, pieces, strict=True)]

    def _as_y(self, z: Array, ranks: Array) -> Array:
        """Draws of y, from normal ones of z and the ``ranks`` (c,) that give each draw its Student's t scale."""
        if self.perturbations:
            z = self.marginals.mean + self._with_student_tails(z - self.marginals.mean, ranks)
        return (
            self.marginals.drawn(z) if self._truncated else self.transform.inverse(z, self.posterior.values)
        )
