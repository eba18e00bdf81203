"""Joint uncertainty of a tiled fit, whose cells are kriged by different neighbourhoods.

A cell's random part u is predicted by ``λ'y``, with weights λ on its neighbourhood's data. Covariances between
neighbourhoods are those of the errors ``u - λ'y`` under the model's true covariance. So they belong to the predictions
that are given, and exceed the exact predictor's only by the square of the small difference between the two. No inverse
of Σ comes into it, only products with Σ, which are taken in blocks.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks
from xstlmm.engine.covariance.correlations import RankOne
from xstlmm.engine.covariance.kernels import Kernel, WhiteKernel
from xstlmm.engine.covariance.terms import Covariance, Term
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.basis import cross_product
from xstlmm.engine.predict.joint import Joint, Moments, Predictions
from xstlmm.engine.predict.kriging import Cells, krige_whole, predicted_covariance
from xstlmm.engine.predict.sum_variance import Region, RegionPrior, spread_by, to_data
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Pairs, Places
from xstlmm.memory import require_room

_BLOCK = 4e6


def _with_joint(job: Callable[[Joint], Any], cells: Cells, kind: str, neighbourhood: Neighbourhood) -> Any:
    return job(Joint(neighbourhood, cells, kind))


def _predictions(joint: Joint) -> tuple[Array, Array, Array]:
    return joint.mean, joint.scale, joint.leverage


def _cell_weights(chosen: Array, joint: Joint) -> Array:
    time, place = np.nonzero(chosen)
    parts = blocks(len(time), _BLOCK / joint.posterior.sites.mask.size)
    return np.concatenate(
        [joint.solved(joint.cells.places[place[p]], joint.cells.times[time[p]]) for p in parts]
    )


def _sum_weights(sums: Sums, wanted: Array, joint: Joint) -> Array:
    """λ (c, T, S) of the sums that are ``wanted`` (c, 2), by period and region."""
    regions, mask = (
        {index: Region(joint, sums, index) for index in set(wanted[:, 1])},
        joint.posterior.sites.mask,
    )
    result = np.empty((len(wanted), *mask.shape))
    for row, (period, region) in zip(result, wanted, strict=True):
        rows = sums.rows[period]
        row[:] = regions[region].with_data(rows, to_data(joint, joint.cells.times[sums.times[rows]])) * mask
    for part in blocks(len(result), _BLOCK / mask.size):
        result[part] = joint.solver.solve(result[part])
    return result


def _kriged(columns: Array, kind: str, places: Places, times: Array, neighbourhood: Neighbourhood) -> Array:
    covariance, solver = predicted_covariance(neighbourhood, kind), neighbourhood.solver()
    parts = blocks(len(columns), _BLOCK / columns[0].size)
    return np.concatenate(
        [cross_product(neighbourhood, covariance, solver.solve(columns[p]), places, times) for p in parts]
    )


class LocalJoint(Predictions):
    """From many neighbourhoods."""

    posterior: Posterior

    def __init__(self, posterior: Posterior, cells: Cells, kind: str) -> None:
        super().__init__(posterior, cells, kind)
        self.partition, self._sigma = posterior.partition, posterior.sigma()
        self.neighbourhood = np.where(cells.places.known, self.partition.neighbourhood_of(cells.places), -1)
        groups = self.partition.by_neighbourhood(cells.places, cells.places.known)
        for (_, index), found in zip(
            groups, self._map((*group, _predictions) for group in groups), strict=True
        ):
            self.mean[:, index], self.scale[:, index], self.leverage[..., index] = found

    def variance(self, wanted: Array) -> Array:
        return krige_whole(self.posterior, self.cells, self.kind, wanted)[1]

    def _map(self, jobs: Iterator[tuple[int, Array, Callable[[Joint], Any]]]) -> Iterator[Any]:
        """Each job's result with the `Joint` of a neighbourhood and some of the places."""
        return self.posterior.map(
            (number, partial(_with_joint, job, self.cells.at(index).held(), self.kind))
            for number, index, job in jobs
        )

    def _cells_of(self, number: int) -> tuple[Array, Array]:
        """The index of a neighbourhood's times and stations among all."""
        stations = self.partition.neighbourhoods[number]
        return np.flatnonzero(self.posterior.sites.mask[:, stations].any(axis=1)), stations

    def views(self, places: Array) -> Iterator[tuple[Joint, Array]]:
        for number in np.unique(numbers := self.neighbourhood[places]).tolist():
            yield (
                Joint(self.posterior.neighbourhood(number), self.cells, self.kind),
                np.flatnonzero(numbers == number),
            )

    def subtract_kriged(self, at_data: Array, at_target: Array) -> None:
        known = np.flatnonzero(self.cells.places.known)
        places, mask = self.cells.places[known], self.posterior.sites.mask
        groups = self.partition.by_neighbourhood(places)

        def job(number: int, index: Array) -> Callable[[Neighbourhood], Array]:
            own: Any = np.ix_(*self._cells_of(number))
            return partial(_kriged, at_data[:, *own] * mask[own], self.kind, places[index], self.cells.times)

        found = self.posterior.map((number, job(number, index)) for number, index in groups)
        for (_, index), kriged in zip(groups, found, strict=True):
            at_target[..., index] -= kriged

    def _by_kernel(self, covariance: Covariance) -> dict[Kernel, list[Term]]:
        found: dict[Kernel, list[Term]] = {}
        for term in covariance.terms:
            if term.weight(self.posterior.values):
                found.setdefault(term.kernel, []).append(term)
        return found

    def _in_time(self, term: Term, columns: Array, times: Array | None = None) -> Array:
        return term.weight(self.posterior.values) * self._sigma.in_time(term.correlation, columns, times)

    def _noise(self, stations: Array) -> Array | float:
        sites = self.posterior.sites
        return 0.0 if sites.noise is None else np.where(sites.mask[:, stations], sites.noise[:, stations], 0)

    def _product(
        self, covariance: Covariance, weights: Array, stations: Array, places: Places, times: Array | None
    ) -> Array:
        """The covariance (c, M, G) of sums of data, by their weights (c, T, s) at some stations, with other cells."""
        pairs, values = Pairs(self.posterior.sites.places[stations], places), self.posterior.values
        total = np.zeros((len(weights), weights.shape[1] if times is None else len(times), len(places)))
        for component, matrix in covariance.spatial(pairs, values).items():
            total += self._sigma.in_time(component, weights, times) @ matrix
        return total

    def covariance_rows(self, chosen: Array, variance: Array) -> Iterator[tuple[slice, Array]]:
        posterior, cells, sites = self.posterior, self.cells, self.posterior.sites
        groups, count = (
            self.partition.by_neighbourhood(cells.places, np.array(chosen.any(axis=0))),
            int(chosen.sum()),
        )
        size = 8.0 * count * (3 * count + 2 * len(sites.times) * max(map(len, self.partition.neighbourhoods)))
        cure = "Use a smaller target; aggregate() and simulate() need no such matrix"
        require_room(size, posterior.memory, f"The covariance matrix of {count:,} cells of a tiled fit", cure)
        row, (time, place), parts = chosen.cumsum().reshape(chosen.shape) - 1, np.nonzero(chosen), []
        found = self._map(
            (number, index, partial(_cell_weights, chosen[:, index])) for number, index in groups
        )
        for (number, index), own in zip(groups, found, strict=True):
            times, stations = self._cells_of(number)
            weights = np.zeros((len(own), len(sites.times), len(stations)))
            weights[:, times] = own
            parts.append((row[:, index][chosen[:, index]], stations, weights))

        # The matrix is this half and its transpose.
        half = np.empty((count, count))
        for position, (rows, stations, weights) in enumerate(parts):
            for part in blocks(len(rows), _BLOCK / max(weights[0].size, chosen.size)):
                own, some, when = rows[part], weights[part], cells.times[time[rows[part]], None]
                pairs = Pairs(cells.places[place[own]], cells.places[place])
                half[own] = self.covariance.between(pairs, when, cells.times[time], posterior.values) / 2
                half[own] -= self._product(self.covariance, some, stations, cells.places, cells.times)[
                    :, chosen
                ]
                for others, theirs, second in parts[: position + 1]:
                    product = self._product(posterior.covariance, some, stations, sites.places[theirs], None)
                    if sites.noise is not None:
                        product += (some * self._noise(stations)) @ (stations[:, None] == theirs)
                    half[np.ix_(own, others)] += np.tensordot(product, second, ((1, 2), (1, 2))) / (
                        1 + (others is rows)
                    )
        leverage, scale = self.leverage[:, chosen], self.scale[chosen]
        for part in blocks(count, _BLOCK / count):
            block = (half[part] + half[:, part].T) * np.outer(scale[part], scale) + leverage[
                :, part
            ].T @ leverage
            yield part, self._on_original_scale(chosen, variance, part, block)

    def _share(self, sums: Sums, columns: Array) -> tuple[Array, Array, Sums]:
        """The places and regions of some columns, and the sums over just these."""
        places, place = np.unique(sums.places[columns], return_inverse=True)
        regions, region = np.unique(sums.region[columns], return_inverse=True)
        own: dict[str, Any] = {"places": place, "region": region, "shape": (sums.shape[0], len(regions))}
        return places, regions, replace(sums, weights=sums.weights[:, columns], **own)

    def _shares(self, sums: Sums, regions: Array) -> list[tuple[int, Array, Array, Sums]]:
        """Each neighbourhood's number and `_share` of the regions that are true."""
        neighbourhood = np.where(
            sums.weights.any(axis=0) & regions[sums.region], self.neighbourhood[sums.places], -1
        )
        numbers = np.unique(neighbourhood[neighbourhood >= 0]).tolist()
        return [(number, *self._share(sums, np.flatnonzero(neighbourhood == number))) for number in numbers]

    def moments(self, within: Moments, across: Moments, sums: Sums, tick: Tick) -> Array:
        used = sums.weights.any(axis=0)
        pairs = np.unique([sums.region[used], self.neighbourhood[sums.places[used]]], axis=1)
        inside, result = np.bincount(pairs[0], minlength=sums.shape[1]) == 1, np.zeros((2, *sums.shape))
        shares = self._shares(sums, inside)
        jobs = ((number, places, partial(within, sums=own)) for number, places, _, own in shares)
        for (*_, regions, _), found in zip(shares, self._map(jobs), strict=True):
            result[..., regions] = found
            tick(found[0].size)
        return result + across(
            self, sums.scaled(~inside[sums.region]), partial(self.linear_variance, tick=tick)
        )

    def _data_variance(self, weights: Array, stations: Array) -> Array:
        """``λ' Σ λ`` (c,)."""
        posterior, places = self.posterior, self.posterior.sites.places[stations]
        total = (weights**2 * self._noise(stations)).sum(axis=(1, 2))
        for kernel, terms in self._by_kernel(posterior.covariance).items():
            pairs = []
            if moving := [term for term in terms if not isinstance(term.correlation, RankOne)]:
                pairs.append((weights, sum(self._in_time(term, weights) for term in moving)))
            for term in terms:
                if isinstance(term.correlation, RankOne):
                    summed = term.correlation.at(posterior.sites.times)[None] @ weights
                    pairs.append((summed, term.weight(posterior.values) * summed))
            for left, right in pairs:
                if isinstance(kernel, WhiteKernel) and places.responses == 1:
                    left = left * kernel(Pairs(places), posterior.values)
                else:
                    left = spread_by(kernel, posterior.values, places, left.reshape(-1, len(places))).reshape(
                        left.shape
                    )
                total += np.einsum("cts,cts->c", left, right)
        return total

    def _reach(self, region: RegionPrior, stations: Array) -> dict[Kernel, Any]:
        """Each kernel between a region's distinct rows and some stations."""
        places, values = self.posterior.sites.places[stations], self.posterior.values
        parts = list(blocks(len(region.places), 1e6 / len(stations)))
        return {
            kernel: sum(
                region.weights[:, part] @ kernel(Pairs(region.places[part], places), values) for part in parts
            )
            for kernel in self._by_kernel(self.covariance)
        }

    def linear_variance(self, sums: Sums, tick: Tick) -> Array:
        """The variance (P, B) of sums of the cells' modelled values."""
        scaled, random, sites = sums.scaled(sums.of(self.scale)), np.zeros(sums.shape), self.posterior.sites
        terms = self._by_kernel(self.covariance)
        shares = self._shares(scaled, np.full(sums.shape[1], bool(terms)))
        reached: dict[int, Array] = {}
        for number, _, touched, _ in shares:
            for index in touched:
                reached[index] = np.union1d(
                    reached.get(index, touched[:0]), self.partition.neighbourhoods[number]
                )
        regions = {index: RegionPrior(self, scaled, index) for index in reached}
        reaches = {index: self._reach(regions[index], stations) for index, stations in reached.items()}
        for index, region in regions.items():
            random[:, index] = region.prior()

        # As many sums at once as there is room for their weights, since each round factorises the neighbourhoods anew.
        wanted = np.array(
            [(period, index) for index in sorted(regions) for period in range(sums.shape[0])], int
        )
        held = np.cumsum([8.0 * len(sites.times) * len(reached[index]) for _, index in wanted])
        for batch in (
            np.split(wanted, np.flatnonzero(np.diff(held // (self.posterior.memory / 6))) + 1)
            if shares
            else ()
        ):
            for index, periods, weights in self._weights(shares, reached, batch):
                region, stations = regions[index], reached[index]
                for part in blocks(len(periods), 4 * _BLOCK / weights[0].size):
                    random[periods[part], index] += self._data_variance(weights[part], stations)
                for period, own in zip(periods, weights, strict=True):
                    rows = sums.rows[period]
                    times, back = np.unique(region.times[rows], return_inverse=True)
                    for kernel, reach in reaches[index].items() if len(rows) else ():
                        carried = sum(self._in_time(term, own[None], times)[0] for term in terms[kernel])
                        random[period, index] -= 2 * np.vdot(
                            np.asarray(carried)[back], reach[region.which[rows]]
                        )
                    tick(1)
        return np.maximum(random, 0) + sum(sums.total(column) ** 2 for column in self.leverage)

    def _weights(
        self, shares: list[tuple[int, Array, Array, Sums]], reached: dict[int, Array], batch: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """For each region in a batch of sums: its periods, and their λ at the stations that it has ``reached``."""
        periods = {index: batch[batch[:, 1] == index, 0] for index in np.unique(batch[:, 1]).tolist()}
        length = len(self.posterior.sites.times)
        weights = {index: np.zeros((len(own), length, len(reached[index]))) for index, own in periods.items()}
        jobs, asked = [], []
        for number, places, regions, own in shares:
            if len(some := batch[np.isin(batch[:, 1], regions)]):
                wanted = np.column_stack([some[:, 0], np.searchsorted(regions, some[:, 1])])
                jobs.append((number, places, partial(_sum_weights, own, wanted)))
                asked.append((number, some[:, 1]))
        for (number, owners), found in zip(asked, self._map(iter(jobs)), strict=True):
            times, stations = self._cells_of(number)
            for index in np.unique(owners).tolist():
                weights[index][:, times[:, None], np.searchsorted(reached[index], stations)] += found[
                    owners == index
                ]
        return ((index, own, weights[index]) for index, own in periods.items())


def joint_of(posterior: Posterior, cells: Cells, kind: str) -> Predictions:
    """The predictions at some cells, with their joint uncertainty."""
    return Joint(posterior.only, cells, kind) if posterior.only else LocalJoint(posterior, cells, kind)
