"""A covariance at given parameters and sites: its matrices, products with it, and the chain rule.

Vectors over the sites are stacks of shape (c, T, S), zero where nothing is observed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import SupportsFloat

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.statespace import convolve, state_space
from xstlmm.engine.covariance.terms import Covariance, Slot
from xstlmm.engine.sites import Pairs, Sites, lags

_LONG = 600
"""From this many times on, a product with a Markov correlation goes through its state."""


@dataclass
class Sensitivity:
    """The derivatives of a number: by each slot's spatial matrix, and by parameters that act otherwise."""

    spatial: dict[Slot, Array] = field(default_factory=dict)
    direct: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, change: SupportsFloat) -> None:
        """Add to the direct derivative by one parameter."""
        self.direct[name] = self.direct.get(name, 0.0) + float(change)


class CovarianceMatrix:
    """``Σ = Σ_slots temporal(slot) ⊗ spatial[slot]``, with derivatives by the parameters in ``names``."""

    def __init__(
        self, covariance: Covariance, values: Values, sites: Sites, names: Sequence[str] = ()
    ) -> None:
        self.covariance, self.values, self.sites, self.names = covariance, values, sites, tuple(names)
        self._temporal: dict[Slot, Array] = {}
        self._temporal_derivatives: dict[Slot, dict[str, Array]] = {}

    @cached_property
    def spatial(self) -> dict[Slot, Array]:
        """Each slot's S × S matrix."""
        return self.covariance.spatial(self.sites.pairs, self.values)

    @cached_property
    def variance(self) -> float:
        """The largest variance of one value."""
        joint = self.covariance.interaction[0](self.values) if self.covariance.interaction else 0.0
        return joint + float(np.max(sum(matrix.diagonal() for matrix in self.spatial.values())))

    @cached_property
    def _spatial_derivatives(self) -> dict[tuple[str, Slot], Array]:
        return self.covariance.spatial_derivatives(self.sites.pairs, self.values, self.names)

    @cached_property
    def _lags(self) -> tuple[Array, Array | slice]:
        """The lags to evaluate a correlation at, and the index that spreads them over T × T."""
        times = self.sites.times
        if not self.sites.evenly_spaced:
            return lags(times, times), slice(None)
        steps = np.arange(len(times))
        return times - times[0], lags(steps, steps)

    def temporal(self, slot: Slot) -> Array:
        """A slot's T × T correlation."""
        if slot not in self._temporal:
            lag, spread = self._lags
            self._temporal[slot] = self.covariance.correlations[slot](lag, self.values)[spread]
        return self._temporal[slot]

    def temporal_derivatives(self, slot: Slot) -> dict[str, Array]:
        """Its derivatives."""
        if slot not in self._temporal_derivatives:
            lag, spread = self._lags
            changes = self.covariance.correlations[slot].derivatives(lag, self.values, self.names)
            self._temporal_derivatives[slot] = {name: change[spread] for name, change in changes.items()}
        return self._temporal_derivatives[slot]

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

    def in_time(self, slot: Slot, columns: Array, targets: Array | None = None) -> Array:
        """A slot's correlation between target times (the sites' own by default) and the sites', times columns.

        The station slot's result is the same at all times, and has a time axis of length one.
        """
        times, correlation = self.sites.times, self.covariance.correlations[slot]
        if slot is Slot.STATION:
            return columns.sum(axis=1, keepdims=True)
        if slot is Slot.FRESH:
            if targets is None:
                return columns
            index = np.minimum(np.searchsorted(times, targets), len(times) - 1)
            return columns[:, index] * (times[index] == targets)[:, None]
        if len(times) >= _LONG and (model := state_space(correlation, self.values)):
            return convolve(model, times if targets is None else targets, times, columns)
        if targets is None:
            return self.temporal(slot) @ columns
        parts = blocks(len(targets), 4e6 / len(times))
        return np.concatenate(
            [correlation(lags(targets[part], times), self.values) @ columns for part in parts], axis=1
        )

    def _in_time_derivatives(self, columns: Array) -> list[tuple[str, Slot, Array]]:
        times, found = self.sites.times, []
        for slot in {Slot.EVOLVING, Slot.COMMON}.intersection(self.spatial):
            model = (
                state_space(self.covariance.correlations[slot], self.values) if len(times) >= _LONG else None
            )
            if model and "time_smoothness" not in self.names:
                names = [name for name in model.slopes if name in self.names]
                found += [(name, slot, convolve(model, times, times, columns, name)) for name in names]
            else:
                found += [
                    (name, slot, change @ columns) for name, change in self.temporal_derivatives(slot).items()
                ]
        return sorted(found, key=lambda item: item[1].value)

    def derivative_products(self, vector: Array) -> Array:
        """``dΣ/dθ @ vector`` for each parameter θ: from (T, S) to (len(names), T, S)."""
        result = np.zeros((len(self.names), *vector.shape))
        rows = dict(zip(self.names, result, strict=True))
        smoothed = {slot: self.in_time(slot, vector[None])[0] for slot in self.spatial}
        for (name, slot), change in self._spatial_derivatives.items():
            rows[name] += smoothed[slot] @ change
        for name, slot, product in self._in_time_derivatives(vector[None]):
            rows[name] += product[0] @ self.spatial[slot]
        for name, change in self.joint_derivatives.items():
            rows[name][self.sites.mask] += change @ vector[self.sites.mask]
        result *= self.sites.mask
        return result

    def quadratic_sensitivity(self, columns: Array) -> Sensitivity:
        """The derivatives of ``Σ_c column_c' Σ column_c`` with the columns held."""
        found, stations = Sensitivity(), columns.shape[2]
        for slot in self.spatial:
            smoothed = self.in_time(slot, columns).reshape(-1, stations)
            found.spatial[slot] = (
                smoothed if slot is Slot.STATION else columns.reshape(-1, stations)
            ).T @ smoothed
        for name, slot, product in self._in_time_derivatives(columns):
            found.add(name, np.vdot(product, columns @ self.spatial[slot]))
        for name, change in self.joint_derivatives.items():
            observed = columns[:, self.sites.mask]
            found.add(name, np.vdot(observed @ change, observed))
        return found

    def gradient(self, sensitivity: Sensitivity) -> Array:
        """The chain rule: derivatives by the parameters in ``names``."""
        total = {name: sensitivity.direct.get(name, 0.0) for name in self.names}
        for (name, slot), change in self._spatial_derivatives.items():
            total[name] += float(np.vdot(sensitivity.spatial[slot], change))
        return np.array(list(total.values()))
