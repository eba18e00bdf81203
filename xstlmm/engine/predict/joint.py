"""Joint uncertainty: rows of the prediction covariance, and the variance of weighted sums of cells."""

from collections.abc import Iterator

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.estimate.posterior import Posterior
from xstlmm.engine.linalg import DELICATE, row_dots
from xstlmm.engine.predict.basis import Basis, carry
from xstlmm.engine.predict.kriging import (
    Cells,
    krige_whole,
    mean_and_leverage,
    predicted_covariance,
    quadratic_forms,
)
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import Solver
from xstlmm.errors import SizeError

_BLOCK = 4e6
_MOST_PAIRS = 5e9


class Joint:
    """The predictions at cells (M, G), with what their covariances need. A cell that cannot be predicted is NaN."""

    def __init__(self, posterior: Posterior, cells: Cells, kind: str) -> None:
        self.posterior, self.cells, self.kind = posterior, cells, kind
        self.covariance, self.solver = predicted_covariance(posterior, kind), posterior.solver()
        self.mean, self.scale = np.empty((2, *cells.shape))
        self.leverage = np.empty((len(posterior.coefficients), *cells.shape))
        for part in blocks(len(cells.places), _BLOCK / len(cells.times) / len(posterior.gls.solved)):
            carried = carry(posterior, self.covariance, posterior.gls.solved, cells.places[part], cells.times)
            design = cells.design(slice(0, len(cells.times)), part)
            found = mean_and_leverage(posterior, design, carried)
            self.mean[:, part], self.leverage[..., part], self.scale[:, part] = found
        self.mean[:, ~cells.places.known] = np.nan
        self.valid = np.isfinite(self.mean)

    def covariance_rows(self, chosen: Array, variance: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows of the covariance among the ``chosen`` (M, G) cells, on the original scale.

        ``variance`` (M, G) is that of each cell on the transformed scale.
        """
        posterior, sites, values = self.posterior, self.posterior.sites, self.posterior.values
        some_times, some_places = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
        places, times = self.cells.places[some_places], self.cells.times[some_times]
        inside = chosen[np.ix_(some_times, some_places)]
        time, place = np.nonzero(inside)
        leverage, scale = self.leverage[:, chosen], self.scale[chosen]
        for rows in blocks(len(time), _BLOCK / max(sites.mask.size, inside.size)):

            def against(others: Places, when: Array, rows: slice = rows) -> Array:
                pairs, own = Pairs(places[place[rows]], others), times[time[rows], None]
                return self.covariance.between(pairs, when[:, None, None], own, values).swapaxes(0, 1)

            solved = self.solver.solve(against(sites.places, sites.times) * sites.mask)
            block = (against(places, times) - carry(posterior, self.covariance, solved, places, times))[
                :, inside
            ]
            block = block * np.outer(scale[rows], scale) + leverage[:, rows].T @ leverage
            np.fill_diagonal(block[:, rows], variance[chosen][rows])
            yield (
                rows,
                posterior.data.transform.covariance(self.mean[chosen], variance[chosen], rows, block, values),
            )

    def sums(
        self, weights: Array, groups: Array, *, over_time: bool, tick: Tick = silent
    ) -> tuple[Array, Array]:
        """The mean and variance of weighted sums, on the original scale: (1, B) if ``over_time``, else (M, B).

        ``groups`` (B, g) lists the places of each sum. ``weights`` (M, G) is zero where cells are not valid.
        """

        def total(cells: Array) -> Array:
            summed = (np.where(weights != 0, cells, 0) * weights)[..., groups].sum(axis=-1)
            return summed.sum(axis=-2, keepdims=True) if over_time else summed

        transform = self.posterior.data.transform
        if not transform.linear or self.covariance.interaction:
            self._require_few_pairs(weights, groups, over_time)
            variance = krige_whole(self.posterior, self.cells, self.kind)[1]
            mean = total(transform.moments(self.mean, variance, self.posterior.values)[0])
            return mean, self._pair_by_pair(weights, groups, over_time, variance, tick)
        scaled = np.where(weights != 0, weights * self.scale, 0)
        by_place = over_time and groups.shape[1] == 1
        random = _period_variance(self, scaled[:, groups[:, 0]], groups[:, 0]) if by_place else None
        if random is None:
            random = np.empty((1 if over_time else len(weights), len(groups)))
            for index, group in enumerate(groups):
                used = group[weights[:, group].any(axis=0)]
                random[:, index] = _sum_variance(self, self.cells.places[used], scaled[:, used], over_time)
                tick(len(random))
        return total(self.mean), np.maximum(random, 0) + (total(self.leverage) ** 2).sum(axis=0)

    def _require_few_pairs(self, weights: Array, groups: Array, over_time: bool) -> None:
        counts = (weights != 0)[:, groups].sum(axis=-1).astype(float)
        pairs = ((counts.sum(axis=0) if over_time else counts) ** 2).sum()
        if pairs > _MOST_PAIRS:
            raise SizeError(
                f"With a transform or a non-separable covariance, the variance of a mean is summed "
                f"over pairs of cells, "
                f"and this target has {pairs:.2g} pairs (the limit is {_MOST_PAIRS:.0g}). Use a coarser grid or fewer "
                "times, or average draws from simulate()."
            )

    def _pair_by_pair(
        self, weights: Array, groups: Array, over_time: bool, variance: Array, tick: Tick
    ) -> Array:
        result = np.zeros((1 if over_time else len(weights), len(groups)))
        for time, group in np.ndindex(*result.shape):
            chosen = np.zeros(weights.shape, bool)
            chosen[slice(None) if over_time else time, groups[group]] = True
            chosen &= weights != 0
            if chosen.any():
                weight = weights[chosen]
                result[time, group] = sum(
                    weight[rows] @ block @ weight for rows, block in self.covariance_rows(chosen, variance)
                )
            tick(1)
        return np.maximum(result, 0)


def _in_time(
    covariance: Covariance, posterior: Posterior, first: Array, second: Array
) -> dict[Correlation, Array]:
    return {
        component: component.between(first[:, None], second, posterior.values)
        for component in covariance.components
    }


def _explained(solver: Solver, vectors: Array) -> Array:
    return solver.gram(vectors * solver.sigma.sites.mask)


def _sum_variance(joint: Joint, places: Places, weights: Array, over_time: bool) -> Array:
    """``prior - c' Σ⁻¹ c`` for the sum over places at each time, or over places and times."""
    posterior = joint.posterior
    covariance = joint.covariance
    times = joint.cells.times
    sites = joint.posterior.sites
    # Equal weights at different times, the usual case, share their spatial sums.
    distinct, which = np.unique(weights, axis=0, return_inverse=True)
    reach = {component: np.zeros((len(distinct), len(sites.places))) for component in covariance.components}
    within = {component: np.zeros((len(distinct),) * 2) for component in covariance.components}
    parts = list(blocks(len(places), 256))
    for index, part in enumerate(parts):
        for component, matrix in covariance.spatial(
            Pairs(places[part], sites.places), posterior.values
        ).items():
            reach[component] += distinct[:, part] @ matrix
        for other in parts[: index + 1]:
            for component, matrix in covariance.spatial(
                Pairs(places[part], places[other]), posterior.values
            ).items():
                product = distinct[:, part] @ matrix @ distinct[:, other].T
                within[component] += product if other is part else product + product.T
    to_data, empty = _in_time(covariance, posterior, times, sites.times), np.zeros((1, *sites.mask.shape))
    if over_time:
        prior = sum(
            np.vdot(matrix, within[component][np.ix_(which, which)])
            for component, matrix in _in_time(covariance, posterior, times, times).items()
        )
        vector = sum((to_data[component].T @ reach[component][which] for component in reach), empty)
        return prior - _explained(joint.solver, vector)[0]
    result = sum((matrix.diagonal()[which] for matrix in within.values()), np.zeros(len(times)))
    for part in blocks(len(times), min(256, _BLOCK / sites.mask.size)):
        vectors = sum(
            (to_data[component][part, :, None] * reach[component][which[part], None] for component in reach),
            empty,
        )
        result[part] -= _explained(joint.solver, vectors).diagonal()
    return result


def _period_variance(joint: Joint, weights: Array, index: Array) -> Array | None:
    """The same for a sum over time at each of many places, from one form, if all places weigh the times alike."""
    posterior = joint.posterior
    covariance = joint.covariance
    times = joint.cells.times
    places = joint.cells.places[index]
    used = np.flatnonzero(weights.any(axis=0))
    basis, profile = Basis(posterior, covariance, places), weights[:, used[:1]]
    alike = len(used) and np.allclose(weights[:, used], profile, rtol=1e-13, atol=0)
    if (
        not alike
        or not basis.size
        or 32.0 * basis.size * posterior.sites.mask.size > posterior.memory
        or joint.solver.condition > DELICATE
    ):
        return None
    to_data = _in_time(covariance, posterior, times, posterior.sites.times)
    vectors = sum(to_data[component].T @ profile * rows[:, None] for component, rows in basis.rows.items())
    form = _explained(joint.solver, np.asarray(vectors))
    spread = {
        component: row_dots(profile.T @ matrix, profile.T)
        for component, matrix in _in_time(covariance, posterior, times, times).items()
    }
    result = np.zeros((1, len(places)))
    for part in blocks(len(used), 1024):
        some = places[used[part]]
        prior = sum(
            spread[component] * own
            for component, own in covariance.spatial(Pairs(some), posterior.values).items()
        )
        result[0, used[part]] = prior - quadratic_forms(form, basis.features(some))
    return result
