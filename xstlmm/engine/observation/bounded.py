"""Physical limits: a transform whose y stops at them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.parameters import Parameter
from xstlmm.engine.observation.warp import Transform, Warp

_CLEAR = 12.0
"""So many standard deviations from a bound, it changes no digit."""


@dataclass(frozen=True)
class Bounded(Warp):
    """``y = clip(inner's y, low, high)``."""

    inner: Transform
    low: float
    high: float

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """Those of the inner transform."""
        return self.inner.parameters

    @property
    def unbounded(self) -> Transform:
        return self.inner.unbounded

    @property
    def exponential(self) -> bool:  # type: ignore[override]
        """As the inner transform."""
        return self.inner.exponential

    def forward(self, y: Array, values: Values) -> Array:
        return self.inner.forward(y, values)

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        return self.inner.derivatives(y, values, names)

    def log_jacobian(self, y: Array, values: Values) -> float:
        return self.inner.log_jacobian(y, values)

    def limits(self, values: Values) -> tuple[float, float]:
        floor, ceiling = self.inner.limits(values)
        lowest, highest = _reach(self.inner, values)
        return (
            float(self.forward(np.array(self.low), values)) if self.low > lowest else floor,
            float(self.forward(np.array(self.high), values)) if self.high < highest else ceiling,
        )

    def inverse(self, z: Array, values: Values) -> Array:
        """Beyond a limit it is the bound to the last digit, which the inner inverse alone would miss."""
        floor, ceiling = self.limits(values)
        y = np.clip(self.inner.inverse(np.clip(z, floor, ceiling), values), self.low, self.high)
        lowest, highest = np.clip(_reach(self.inner, values), self.low, self.high)
        return np.where(z <= floor, lowest, np.where(z >= ceiling, highest, y))

    def moments(self, mean: Array, variance: Array, values: Values) -> tuple[Array, Array]:
        floor, ceiling = self.limits(values)
        spread = np.sqrt(variance)
        clear = (mean - floor > _CLEAR * spread) & (
            ceiling - mean > (_CLEAR + 2 * spread * self.exponential) * spread
        )
        found = np.empty((2, *mean.shape))
        found[:, clear] = self.inner.moments(mean[clear], variance[clear], values)
        found[:, ~clear] = super().moments(mean[~clear], variance[~clear], values)
        return np.clip(found[0], self.low, self.high), found[1]


def _reach(transform: Transform, values: Values) -> Array:
    return transform.inverse(np.array([-np.inf, np.inf]), values)


def bounded(transform: Transform, low: float, high: float) -> Transform:
    """The transform itself, if its y never passes the bounds."""
    lowest, highest = _reach(transform, {parameter.name: 1.0 for parameter in transform.parameters})
    return transform if low <= lowest and highest <= high else Bounded(transform, low, high)
