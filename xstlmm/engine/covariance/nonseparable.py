"""The non-separable space-time correlations of Gneiting (2002), and of Cressie and Huang (1999).

h is the distance, and ``u = lag / time_range``. Both are written for three spatial dimensions, so they are
valid for chord distances and on the plane. We choose their constants so that they fall to exp(-3) at
``h = space_range`` at lag zero, and at ``u = 1`` at distance zero. They have no Kronecker structure, so only
the dense solver takes them.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.kernels import Field
from xstlmm.engine.sites import Pairs

NONSEPARABILITY = "nonseparability"


@dataclass(frozen=True)
class Interaction:
    """A correlation of distance and lag together. ``field`` gives the distance and the spatial correlation."""

    field: Field

    def _evaluate(
        self, h: Array, u: Array, values: Values, names: Collection[str]
    ) -> tuple[Array, dict[str, Array]]:
        """The correlation at h and u, which are broadcast together, and its derivatives if any are named."""
        raise NotImplementedError

    def _arguments(self, pairs: Pairs, lag: Array, values: Values) -> tuple[Array, Array]:
        """h and u, capped to avoid overflow."""
        return np.minimum(self.field.distance(pairs, values), 1e60), np.minimum(
            lag / values["time_range"], 1e20
        )

    def __call__(self, pairs: Pairs, lag: Array, values: Values) -> Array:
        return self._evaluate(*self._arguments(pairs, lag, values), values, ())[0]

    def derivatives(
        self, pairs: Pairs, lag: Array, values: Values, names: Collection[str]
    ) -> dict[str, Array]:
        """The derivative with respect to each of ``names`` that it depends on."""
        space_range = self.field.decay.range
        found = self._evaluate(*self._arguments(pairs, lag, values), values, {*names, space_range})[1]
        for name, change in self.field.log_distance_derivatives(pairs, values, names).items():
            found[name] = -values[space_range] * found[space_range] * change
        return {name: change for name, change in found.items() if name in names}


@dataclass(frozen=True)
class Gneiting(Interaction):
    """``ψ^(-3/2) ρ(h / ψ^(β/2))`` with ``ψ = 1 + (e² - 1) u``.

    ρ is the spatial correlation, and β in [0, 1] is the ``nonseparability``. With β = 0 the correlation is
    separable.
    """

    def _evaluate(
        self, h: Array, u: Array, values: Values, names: Collection[str]
    ) -> tuple[Array, dict[str, Array]]:
        decay = self.field.decay
        beta = values[NONSEPARABILITY]
        psi = 1 + np.expm1(2) * u
        height = psi**-1.5
        shrunk = h / psi ** (beta / 2)
        value = height * decay(shrunk, values)
        if not names:
            return value, {}
        found = {name: height * change for name, change in decay.derivatives(shrunk, values, names).items()}
        by_log_range = found[decay.range] * values[decay.range]
        found[NONSEPARABILITY] = by_log_range * np.log(psi) / 2
        found["time_range"] = (1.5 * value - beta / 2 * by_log_range) * (1 - 1 / psi) / values["time_range"]
        return value, found


@dataclass(frozen=True)
class CressieHuang(Interaction):
    """``ψ / (ψ² + (e^(3/2) - 1) (h / space_range)²)²`` with ``ψ = 1 + (e - 1) u``."""

    def _evaluate(
        self, h: Array, u: Array, values: Values, names: Collection[str]
    ) -> tuple[Array, dict[str, Array]]:
        space_range = self.field.decay.range
        psi = 1 + np.expm1(1) * u
        square = np.expm1(1.5) * (h / values[space_range]) ** 2
        total = psi**2 + square
        value = psi / total / total
        if not names:
            return value, {}
        return value, {
            space_range: 4 * value * square / total / values[space_range],
            "time_range": value * (4 * psi**2 / total - 1) * (1 - 1 / psi) / values["time_range"],
        }
