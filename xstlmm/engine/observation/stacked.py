"""The transforms of several responses, applied to readings of all of them at once."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.parameters import Parameter
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.observation.warp import Transform


@dataclass(frozen=True, eq=False)
class Stacked(Transform):
    """For n readings, of which each has the transform of its ``response`` (n,) among the ``parts``.

    ``powers`` name each response's Box-Cox power. ``spreads`` are the responses' standard deviations, which free their
    scores of units. Predictions are for the response that is ``shown``.
    """

    parts: tuple[Transform, ...]
    powers: tuple[str, ...]
    spreads: Array
    response: Array
    shown: int = 0

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The powers that the parts have."""
        pairs = zip(self.parts, self.powers, strict=True)
        return tuple(replace(parameter, name=name) for part, name in pairs for parameter in part.parameters)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        """Whether no response is transformed."""
        return all(part.linear for part in self.parts)

    @property
    def predicted(self) -> Transform:
        return self.parts[self.shown]

    def showing(self, response: int) -> "Stacked":
        return replace(self, shown=response)

    def take(self, rows: Array) -> "Stacked":
        return replace(self, response=self.response[rows])

    def _each(self, values: Values) -> Iterator[tuple[Array, Transform, Values]]:
        """Each response's rows, transform and power. One power under the plain name serves all that have none."""
        for index, (part, name) in enumerate(zip(self.parts, self.powers, strict=True)):
            yield self.response == index, part, {POWER: values[name]} if name in values else values

    def forward(self, y: Array, values: Values) -> Array:
        z = np.empty(len(y))
        for rows, part, own in self._each(values):
            z[rows] = part.forward(y[rows], own)
        return z

    def derivatives(self, y: Array, values: Values, names: Collection[str]) -> dict[str, Array]:
        found = {}
        for name, (rows, part, own) in zip(self.powers, self._each(values), strict=True):
            if name in names:
                found[name] = np.zeros(len(y))
                found[name][rows] = part.derivatives(y[rows], own, [POWER])[POWER]
        return found

    def limits(self, values: Values) -> tuple[Array, Array]:  # type: ignore[override]
        floors, ceilings = np.transpose([part.limits(own) for _, part, own in self._each(values)])
        return floors[self.response], ceilings[self.response]

    def crps(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        scores = np.empty(len(y))
        for rows, part, own in self._each(values):
            scores[rows] = part.crps(y[rows], mean[rows], variance[rows], own)
        return np.asarray(scores / self.spreads[self.response])
