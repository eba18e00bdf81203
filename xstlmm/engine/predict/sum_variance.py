"""The exact variance of weighted sums of cells, on the modelled scale.

A sum with weights a has the variance ``a' prior a - v' Σ⁻¹ v + |H a|²``. Here v is the sum's covariance with the
data and H the cells' leverage, so a sum takes one solve however many cells it has.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Tick, Values, blocks, silent
from xstlmm.engine.covariance.correlations import Correlation
from xstlmm.engine.covariance.kernels import ConstantKernel, Kernel, Slope, WhiteKernel
from xstlmm.engine.covariance.learned import rows_among
from xstlmm.engine.linalg import row_dots
from xstlmm.engine.predict.joint import Joint, Predictions
from xstlmm.engine.predict.quadratic import QuadraticForms
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.sites import Pairs, Places, lags

_BLOCK = 4e6
_TILE = 256


def linear_variance(joint: Joint, sums: Sums, tick: Tick = silent) -> Array:
    """The variance (P, B) of the sums of the cells' modelled values. Each region ticks once for each period."""
    scaled = sums.scaled(sums.of(joint.scale))
    random = np.zeros(sums.shape)
    regions = np.flatnonzero(scaled.sizes)
    shared = _lone_variance(joint, scaled)
    if shared is not None:
        random[:, sums.region[scaled.lone]] = shared
        regions = np.flatnonzero(scaled.sizes > 1)
    tick(sums.shape[0] * (sums.shape[1] - len(regions)))
    room = min(joint.posterior.memory / 64, 4 * _BLOCK)
    for part in blocks(len(regions), room / len(sums.times) / max(joint.basis.size, 1)):
        some = [Region(joint, scaled, region) for region in regions[part]]
        for index, region in zip(regions[part], some, strict=True):
            random[:, index] = region.prior()
            tick(sums.shape[0])
        random[:, regions[part]] -= _explained(joint, scaled, some)
    return np.maximum(random, 0) + sum(sums.total(column) ** 2 for column in joint.leverage)


def _half_product(kernel: Callable[[Pairs], Array], places: Places, weights: Array) -> Array:
    """``weights @ L``, where ``L + L'`` is twice the kernel's matrix. It serves in any symmetric form."""
    result = np.zeros(weights.shape)
    parts = list(blocks(len(places), _TILE))
    tiles = [places[part] for part in parts]
    doubled = 2 * weights
    for index, (part, tile) in enumerate(zip(parts, tiles, strict=True)):
        result[:, part] += weights[:, part] @ kernel(Pairs(tile, tile))
        for earlier, other in zip(parts[:index], tiles, strict=False):
            result[:, part] += doubled[:, earlier] @ kernel(Pairs(other, tile))
    return result


def spread_by(kernel: Kernel, values: Values, places: Places, weights: Array) -> Array:
    """`_half_product`, with no pairs for the kernels that need none."""
    if isinstance(kernel, WhiteKernel) and len(np.unique(places.response)) < 2:
        station = np.unique(places.ids, return_inverse=True)[1]
        pooled = np.array([np.bincount(station, row)[station] for row in weights])
        return pooled * kernel(Pairs(places), values)
    if isinstance(kernel, ConstantKernel | Slope):
        rows = kernel.basis(places, values)
        return weights @ rows.T @ rows
    return _half_product(partial(kernel, values=values), places, weights)


class RegionPrior:
    """The sums of one region. Rows with equal weights, the usual case, share their work in space."""

    def __init__(self, joint: Predictions, sums: Sums, region: int) -> None:
        self.joint = joint
        self.rows = sums.rows
        self.times = joint.cells.times[sums.times]
        self.places = joint.cells.places[sums.places[sums.columns[region]]]
        weights = sums.weights[:, sums.columns[region]]
        seen: dict[bytes, int] = {}
        same = [seen.setdefault(row.tobytes(), index) for index, row in enumerate(weights)]
        distinct, self.which = np.unique(same, return_inverse=True)
        self.weights = weights[distinct]

    @cached_property
    def _loadings(self) -> Array:
        """What each distinct row weighs the stations of a vector autoregression by."""
        moving = self.joint.covariance.autoregression
        parts = blocks(len(self.places), 1024)
        assert moving is not None
        return np.asarray(
            sum(self.weights[:, part] @ moving.kernel.weights(self.places[part]) for part in parts)
        )

    def _pairs_of_rows(self, rows: Array, spread: Array) -> Iterator[tuple[Array, Array]]:
        """Blocks of a period's rows, each with its forms in space against all of them."""
        distinct, which = np.unique(self.which[rows], return_inverse=True)
        weights = self.weights[distinct]
        for part in blocks(len(rows), _BLOCK / len(rows)):
            own, index = np.unique(self.which[rows[part]], return_inverse=True)
            yield rows[part], (spread[own] @ weights.T)[np.ix_(index, which)]

    def prior(self) -> Array:
        """(P,): each sum's variance before the data."""
        covariance, values, times = self.joint.covariance, self.joint.posterior.values, self.times
        terms = [term for term in covariance.terms if term.weight(values)]
        spreads = {
            kernel: spread_by(kernel, values, self.places, self.weights)
            for kernel in dict.fromkeys(term.kernel for term in terms)
        }
        components: dict[Correlation, Array] = {}
        for term in terms:
            spread = term.weight(values) * spreads[term.kernel]
            components[term.correlation] = components.get(term.correlation, 0) + spread
        result = self._interaction() if covariance.interaction else np.zeros(len(self.rows))
        for period, rows in enumerate(self.rows if covariance.autoregression else ()):
            if covariance.autoregression and len(rows) > 1:
                loadings = self._loadings[self.which[rows]]
                result[period] += np.vdot(
                    loadings,
                    covariance.autoregression.excess_product(loadings[None], times[rows], times[rows]),
                )
        for component, spread in components.items():
            own = component.between(times, times, values) * row_dots(spread, self.weights)[self.which]
            for period, rows in enumerate(self.rows):
                if len(rows) < 2:
                    result[period] += own[rows].sum()
                    continue
                for some, forms in self._pairs_of_rows(rows, spread):
                    result[period] += np.vdot(
                        component.between(times[some, None], times[rows], values), forms
                    )
        return result

    def _interaction(self) -> Array:
        """The non-separable part of `prior`. Each lag has a kernel of its own."""
        joint = self.joint
        result = np.zeros(len(self.rows))
        apart = [lags(self.times[rows], self.times[rows]) for rows in self.rows]
        for lag in np.unique(np.concatenate([matrix.ravel() for matrix in apart])):
            kernel = partial(joint.covariance.joint, lag=lag, values=joint.posterior.values)
            forms = _half_product(kernel, self.places, self.weights) @ self.weights.T  # type: ignore[arg-type]
            for period, (rows, matrix) in enumerate(zip(self.rows, apart, strict=True)):
                first, second = (self.which[rows[index]] for index in np.nonzero(matrix == lag))
                result[period] += forms[first, second].sum()
        return result


class Region(RegionPrior):
    """The same within one neighbourhood, which gives their covariances with its data too."""

    joint: Joint

    @cached_property
    def features(self) -> Array:
        """Of each distinct row, in the basis."""
        total = np.zeros((len(self.weights), self.joint.basis.size))
        for part in blocks(len(self.places), 1024):
            features = self.joint.basis.features(self.places[part])
            total[:, : len(features)] += self.weights[:, part] @ features.T
        return total

    def with_data(self, rows: Array, in_time: dict[Correlation, Array]) -> Array:
        """v (T, S) for the sum of these rows. ``in_time`` holds their correlations with the data's times."""
        joint, sites = self.joint, self.joint.posterior.sites
        features = self.features[self.which[rows]]
        total = np.zeros(sites.mask.shape)
        for component, basis in joint.basis.rows.items():
            total += in_time[component].T @ (features @ basis)
        if moving := joint.covariance.autoregression:
            total += moving.with_data(self._loadings[None, self.which[rows]], self.times[rows], sites)[0]
        for part in blocks(len(self.places) if joint.covariance.interaction else 0, 1e6 / total.size):
            pairs = Pairs(self.places[part], sites.places)
            for row in rows:
                lag = np.abs(sites.times - self.times[row])[:, None, None]
                cross = joint.covariance.joint(pairs, lag, joint.posterior.values)
                total += self.weights[self.which[row], part] @ cross
        return total


def to_data(joint: Joint, times: Array) -> dict[Correlation, Array]:
    """Each component's correlation (m, T) of these times with the data's."""
    own, values = joint.posterior.sites.times, joint.posterior.values
    return {component: component.between(times[:, None], own, values) for component in joint.basis.rows}


def _explained(joint: Joint, sums: Sums, regions: list[Region]) -> Array:
    """``v' Σ⁻¹ v`` (P, regions)."""
    mask = joint.posterior.sites.mask
    result = np.zeros((sums.shape[0], len(regions)))
    if sums.instantaneous and joint.through_quadratic_forms and 16 * len(regions) > joint.basis.size:
        features = np.stack([region.features[region.which] for region in regions], axis=-1)
        distinct = np.unique(sums.times)
        forms = joint.solver.quadratic_forms(joint.basis.cross, joint.cells.times[distinct])
        for time, form in zip(distinct, map(QuadraticForms, forms), strict=True):
            for row in np.flatnonzero(sums.times == time):
                result[sums.period[row]] = form(features[row])
        return result

    def vectors() -> Iterator[Array]:
        for rows in sums.rows:
            in_time = to_data(joint, joint.cells.times[sums.times[rows]])
            yield from (region.with_data(rows, in_time) * mask for region in regions)

    stream = vectors()
    for part in blocks(result.size, min(128, _BLOCK / mask.size)):
        result.flat[part] = joint.solver.gram(
            np.array(list(islice(stream, part.stop - part.start)))
        ).diagonal()
    return result


def _lone_variance(joint: Joint, sums: Sums) -> Array | None:
    """The random part (P, lone) for many regions of one place, from one form a period.

    None if that does not pay, or if the places do not all weigh a period's times in the same proportions.
    """
    basis, posterior, lone = joint.basis, joint.posterior, sums.lone
    if len(lone) < 4 or joint.covariance.interaction:
        return None
    if basis.size and (
        not joint.through_quadratic_forms or 32.0 * basis.size * posterior.sites.mask.size > posterior.memory
    ):
        return None
    places = joint.cells.places[sums.places[lone]]
    result = np.zeros((sums.shape[0], len(lone)))
    own = joint.covariance.spatial(Pairs(places), posterior.values)
    for period, rows in enumerate(sums.rows):
        weights = sums.weights[np.ix_(rows, lone)]
        times = joint.cells.times[sums.times[rows]]
        if not weights.any():
            continue
        profile = weights[:, np.abs(weights).max(axis=0).argmax()]
        sizes = profile @ weights / (profile @ profile)
        if (np.abs(weights - np.outer(profile, sizes)) > 1e-12 * np.abs(weights).max(axis=0)).any():
            return None
        for component, variance in own.items():
            in_time = component.between(times[:, None], times, posterior.values)
            result[period] += profile @ in_time @ profile * variance
        if moving := joint.covariance.autoregression:
            excess = profile @ moving.excess_product(
                profile[:, None] * np.eye(len(moving.transition))[:, None], times, times
            )
            form = QuadraticForms(excess)
            for part in blocks(len(lone), 1024):
                result[period, part] += form(moving.kernel.weights(places[part]).T)
        if basis.size:
            form = QuadraticForms(joint.solver.gram(basis_with_data(joint, times, profile)))
            for part in blocks(len(lone), 1024):
                result[period, part] -= form(basis.features(places[part]))
        result[period] *= sizes**2
    return result


def basis_with_data(joint: Joint, times: Array, profile: Array) -> Array:
    """(K, T, S): the covariance with the data of each row of the basis, summed over times with these weights."""
    in_time = to_data(joint, times)
    parts = ((profile @ in_time[part])[:, None] * rows[:, None] for part, rows in joint.basis.rows.items())
    total = sum(parts)
    sites = joint.posterior.sites
    if moving := joint.covariance.autoregression:
        at_stations = joint.basis.rows[moving][:, rows_among(sites.places, moving.kernel.stations)]
        loadings = np.linalg.solve(moving.stationary, at_stations.T).T
        total = total + moving.with_data(profile[:, None] * loadings[:, None], times, sites)
    return total * sites.mask
