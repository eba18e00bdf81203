"""A covariance at given parameters and sites: its matrices, products with it, and the chain rule.

Vectors over the sites are stacks of shape (c, T, S), zero where nothing is observed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import SupportsFloat

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import WHITE, Correlation, RankOne
from xstlmm.engine.covariance.statespace import Convolution, state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.sites import Pairs, Sites, lags

_LONG = 200
"""From this many times on, a product with a Markov correlation goes through its state."""


@dataclass
class Sensitivity:
    """The derivatives of a number: by each component's spatial matrix, and by parameters that act otherwise."""

    spatial: dict[Correlation, Array] = field(default_factory=dict)
    direct: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, change: SupportsFloat) -> None:
        """Add to the direct derivative by one parameter."""
        self.direct[name] = self.direct.get(name, 0.0) + float(change)


def times_spatial(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, to be broadcast. That of an own or a shared effect needs no product of matrices."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return rows * matrix.diagonal()
    return rows @ (matrix[:, :1] if matrix.min() == matrix.max() else matrix)


class CovarianceMatrix:
    """``Σ = Σ_k temporal(k) ⊗ spatial[k] + diag(cell noise)``, with derivatives by the parameters in ``names``."""

    def __init__(
        self, covariance: Covariance, values: Values, sites: Sites, names: Sequence[str] = ()
    ) -> None:
        self.covariance, self.values, self.sites, self.names = covariance, values, sites, tuple(names)
        self._convolutions: dict[tuple[Correlation, str | None], Convolution] = {}
        self._temporal: dict[Correlation, Array] = {}
        self._temporal_derivatives: dict[Correlation, dict[str, Array]] = {}

    @cached_property
    def spatial(self) -> dict[Correlation, Array]:
        """Each component's S × S matrix. There is always a white one, which holds the stations' known noise."""
        found = self.covariance.spatial(self.sites.pairs, self.values)
        return found | {WHITE: found.get(WHITE, 0) + np.diag(self.sites.station_noise)}

    @cached_property
    def variance(self) -> float:
        """The variance of one value, at the station where it is largest. Noise in single cells costs no digits."""
        joint = self.covariance.interaction[0](self.values) if self.covariance.interaction else 0.0
        times = self.sites.times
        sizes = (k.between(times, times, self.values).max() * A.diagonal() for k, A in self.spatial.items())
        return float(joint + np.max(sum(sizes)))

    @cached_property
    def spatial_derivatives(self) -> dict[tuple[str, Correlation], Array]:
        """Those of the spatial matrices, by parameter and component."""
        return self.covariance.spatial_derivatives(self.sites.pairs, self.values, self.names)

    @cached_property
    def _lags(self) -> tuple[Array, Array | slice]:
        """The lags to evaluate a correlation at, and the index that spreads them over T × T."""
        times = self.sites.times
        if not self.sites.evenly_spaced:
            return lags(times, times), slice(None)
        steps = np.arange(len(times))
        return times - times[0], lags(steps, steps)

    def temporal(self, component: Correlation) -> Array:
        """A component's T × T correlation."""
        if isinstance(component, RankOne):
            return component.between(self.sites.times[:, None], self.sites.times, self.values)
        if component not in self._temporal:
            lag, spread = self._lags
            self._temporal[component] = component(lag, self.values)[spread]
        return self._temporal[component]

    def temporal_derivatives(self, component: Correlation) -> dict[str, Array]:
        """Its derivatives."""
        if component not in self._temporal_derivatives:
            lag, spread = self._lags
            changes = component.derivatives(lag, self.values, self.names)
            self._temporal_derivatives[component] = {name: change[spread] for name, change in changes.items()}
        return self._temporal_derivatives[component]

    def joint(self) -> Array | float:
        """The non-separable part over the observed cells."""
        return self.covariance.joint(*self._cell_pairs(), self.values) if self.covariance.interaction else 0.0

    @cached_property
    def joint_derivatives(self) -> dict[str, Array]:
        """Its derivatives."""
        if self.covariance.interaction is None:
            return {}
        return self.covariance.joint_derivatives(*self._cell_pairs(), self.values, self.names)

    def _cell_pairs(self) -> tuple[Pairs, Array]:
        time, station = np.nonzero(self.sites.mask)
        places, times = self.sites.places[station], self.sites.times[time]
        return Pairs(places, places), lags(times, times)

    def _convolution(self, component: Correlation, name: str | None) -> Convolution:
        if (component, name) not in self._convolutions:
            self._convolutions[component, name] = Convolution(component, self.values, self.sites.times, name)
        return self._convolutions[component, name]

    def in_time(self, component: Correlation, columns: Array, targets: Array | None = None) -> Array:
        """A component's correlation between target times (the sites' own by default) and the sites', times columns."""
        times = self.sites.times
        if isinstance(component, RankOne):
            summed = component.at(times) @ columns
            return component.at(times if targets is None else targets)[:, None] * summed[:, None]
        if isinstance(component, VectorAutoregression):
            return component.in_time(columns, self.sites, times if targets is None else targets)
        if component == WHITE:
            if targets is None:
                return columns
            index = np.minimum(np.searchsorted(times, targets), len(times) - 1)
            return columns[:, index] * (times[index] == targets)[:, None]
        if len(times) >= _LONG and state_space(component, self.values):
            if targets is None:
                return self._convolution(component, None)(columns)
            both = np.union1d(times, targets)
            spread = np.zeros((len(columns), len(both), columns.shape[2]))
            spread[:, both.searchsorted(times)] = columns
            return Convolution(component, self.values, both)(spread)[:, both.searchsorted(targets)]
        if targets is None:
            return self.temporal(component) @ columns
        parts = blocks(len(targets), 4e6 / len(times))
        return np.concatenate([component(lags(targets[p], times), self.values) @ columns for p in parts], 1)

    def in_time_derivatives(self, component: Correlation, columns: Array) -> dict[str, Array]:
        """The derivatives of `in_time` at the sites' own times."""
        times, names = self.sites.times, component.derivatives(np.ones(1), self.values, self.names).keys()
        model = state_space(component, self.values) if len(times) >= _LONG else None
        if model and names <= model.slopes.keys():
            return {name: self._convolution(component, name)(columns) for name in names}
        return {name: self.temporal_derivatives(component)[name] @ columns for name in names}

    def product(self, columns: Array) -> Array:
        """``Σ @ columns``."""
        noise, mask = self.sites.cell_noise, self.sites.mask
        parts = (self.in_time(component, columns) @ matrix for component, matrix in self.spatial.items())
        total = sum(parts, columns * (0 if noise is None else noise)) * mask
        total[:, mask] += np.dot(columns[:, mask], self.joint())
        return total

    def derivative_products(self, vector: Array) -> Array:
        """``dΣ/dθ @ vector`` for each parameter θ: from (T, S) to (len(names), T, S)."""
        result = np.zeros((len(self.names), *vector.shape))
        rows = dict(zip(self.names, result, strict=True))
        profiles = {k: k.at(self.sites.times) for k in self.spatial if isinstance(k, RankOne)}
        smoothed = {
            k: profiles[k] @ vector if k in profiles else self.in_time(k, vector[None])[0]
            for k in self.spatial
        }
        for (name, k), change in self.spatial_derivatives.items():
            rows[name] += (
                np.outer(profiles[k], smoothed[k] @ change)
                if k in profiles
                else times_spatial(smoothed[k], change)
            )
        for component, matrix in self.spatial.items():
            for name, product in self.in_time_derivatives(component, vector[None]).items():
                rows[name] += product[0] @ matrix
        for name, change in self.joint_derivatives.items():
            rows[name][self.sites.mask] += change @ vector[self.sites.mask]
        result *= self.sites.mask
        return result

    def quadratic_sensitivity(self, columns: Array) -> Sensitivity:
        """The derivatives of ``Σ_c column_c' Σ column_c`` with the columns held."""
        found, stations = Sensitivity(), columns.shape[2]
        for component in self.spatial:
            if isinstance(component, RankOne):
                left = right = component.at(self.sites.times) @ columns
            else:
                left, right = columns, self.in_time(component, columns)
            found.spatial[component] = left.reshape(-1, stations).T @ right.reshape(-1, stations)
            for name, product in self.in_time_derivatives(component, columns).items():
                found.add(name, np.vdot(product, columns @ self.spatial[component]))
        for name, change in self.joint_derivatives.items():
            observed = columns[:, self.sites.mask]
            found.add(name, np.vdot(observed @ change, observed))
        return found

    def gradient(self, sensitivity: Sensitivity) -> Array:
        """The chain rule: derivatives by the parameters in ``names``."""
        total = {name: sensitivity.direct.get(name, 0.0) for name in self.names}
        for (name, component), change in self.spatial_derivatives.items():
            total[name] += float(np.vdot(sensitivity.spatial[component], change))
        return np.array(list(total.values()))
