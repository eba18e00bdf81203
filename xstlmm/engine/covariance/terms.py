"""A covariance as a sum of terms, each a weight times a correlation in time times a spatial kernel.

The terms that share a correlation R make one *component* ``R ⊗ A``, which is known by that correlation.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.autoregression import VectorAutoregression
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE, Correlation, RankOne
from xstlmm.engine.covariance.kernels import ConstantKernel, Kernel, WhiteKernel
from xstlmm.engine.covariance.learned import Learned
from xstlmm.engine.covariance.local import RadialBasis, Surface
from xstlmm.engine.covariance.nonseparable import Interaction
from xstlmm.engine.sites import Pairs, Separations


@dataclass(frozen=True)
class Weight:
    """The product of the parameters in ``factors`` and of one minus those in ``complements``."""

    factors: tuple[str, ...]
    complements: tuple[str, ...] = ()

    def __call__(self, values: Values, without: str = "") -> float:
        direct = prod(values[name] for name in self.factors if name != without)
        return direct * prod(1 - values[name] for name in self.complements if name != without)

    def derivatives(self, values: Values, names: Collection[str]) -> dict[str, float]:
        """The derivative with respect to each of ``names`` that it depends on."""
        signs = dict.fromkeys(self.factors, 1) | dict.fromkeys(self.complements, -1)
        return {name: sign * self(values, name) for name, sign in signs.items() if name in names}


@dataclass(frozen=True)
class Term:
    """One random effect. ``name`` labels its variance; ``effect`` groups it with others in results."""

    name: str
    effect: str
    weight: Weight
    correlation: Correlation
    kernel: Kernel

    @property
    def is_nugget(self) -> bool:
        """Whether this is the noise of a single value. If learned, stations may share some of it."""
        kernels = (
            [part for _, part in self.kernel.parts] if isinstance(self.kernel, Learned) else [self.kernel]
        )
        return self.correlation == WHITE and all(isinstance(kernel, WhiteKernel) for kernel in kernels)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The terms, and any non-separable interaction with its weight."""

    terms: tuple[Term, ...]
    interaction: tuple[Weight, Interaction] | None = None

    @cached_property
    def components(self) -> dict[Correlation, set[Kernel]]:
        """Each component's kernels."""
        return {
            term.correlation: {other.kernel for other in self.terms if other.correlation == term.correlation}
            for term in self.terms
        }

    @cached_property
    def surfaces(self) -> dict[Surface, "Covariance"]:
        """Each surface of local variances, with the terms that it multiplies."""
        return {
            surface: Covariance(tuple(other for other in self.terms if other.kernel.surface == surface))
            for term in self.terms
            if (surface := term.kernel.surface)
        }

    @cached_property
    def local_weights(self) -> list[str]:
        """The names of all their weights."""
        return [name for surface in self.surfaces for name in surface.names]

    def localised(self, basis: RadialBasis) -> "Covariance":
        """With local variances: for the field and the nugget of the station effects, and for those that change in time.

        Time effects and varying slopes keep one variance.
        """
        terms = (
            term
            if isinstance(term.correlation, RankOne) and term.correlation != CONSTANT
            else replace(
                term, kernel=term.kernel.localised(basis, "station_" * (term.correlation == CONSTANT))
            )
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    @cached_property
    def autoregression(self) -> VectorAutoregression | None:
        """The one component, if any, that is more than a correlation times a matrix."""
        return next((part for part in self.components if isinstance(part, VectorAutoregression)), None)

    def without_autoregression(self) -> "Covariance":
        """With only the remainder of any vector autoregression. Such a covariance serves for draws alone."""
        if (moving := self.autoregression) is None:
            return self
        terms = (
            replace(term, kernel=moving.remainder) if term.correlation is moving else term
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def is_shared(self, component: Correlation) -> bool:
        """Whether a component is one series, common to all places."""
        return self.components.get(component) == {ConstantKernel()}

    def is_time_effect(self, component: Correlation) -> bool:
        """Whether a component is one series for each response, common to all its places."""
        return {kernel.base for kernel in self.components.get(component, ())} == {ConstantKernel()}

    def only(self, terms: Collection[Term], *, interaction: bool) -> "Covariance":
        """The covariance of some of the effects."""
        return Covariance(tuple(terms), self.interaction if interaction else None)

    def signal(self) -> "Covariance":
        """The covariance without the nugget."""
        return self.only([term for term in self.terms if not term.is_nugget], interaction=True)

    def acting(self, values: Values) -> set[str]:
        """The parameters of the terms whose weight is not zero. The others leave the covariance as it is."""
        places = Separations(np.ones(1), np.zeros(1))
        lag = np.ones(1)
        live = [term for term in self.terms if term.weight(values) and not term.kernel.vanishes(values)]
        joint = self.interaction is not None and self.interaction[0](values) > 0
        found = set(self.only(live, interaction=joint).derivatives(places, lag, values, values))
        return found.union(*(term.weight.factors + term.weight.complements for term in self.terms))

    def spatial(self, pairs: Pairs, values: Values) -> dict[Correlation, Array]:
        """Each component's spatial matrix."""
        kernels = {
            kernel: kernel(pairs, values) for kernel in dict.fromkeys(term.kernel for term in self.terms)
        }
        found: dict[Correlation, Array] = {}
        for term in self.terms:
            found[term.correlation] = (
                found.get(term.correlation, 0) + term.weight(values) * kernels[term.kernel]
            )
        return found

    def spatial_derivatives(
        self, pairs: Pairs, values: Values, names: Collection[str]
    ) -> dict[tuple[str, Correlation], Array]:
        """The derivatives of those matrices that are not zero, by parameter and component."""
        kernels = {
            kernel: (kernel(pairs, values), kernel.derivatives(pairs, values, names))
            for kernel in dict.fromkeys(term.kernel for term in self.terms)
        }
        found: dict[tuple[str, Correlation], Array] = {}
        for term in self.terms:
            for name, change in _product_rule(term.weight, *kernels[term.kernel], values, names).items():
                key = name, term.correlation
                found[key] = found[key] + change if key in found else change
        return found

    def joint(self, pairs: Pairs, lag: Array, values: Values) -> Array | float:
        """The non-separable part, with pairs and lags broadcast together."""
        if self.interaction is None:
            return 0.0
        weight, interaction = self.interaction
        return weight(values) * interaction(pairs, lag, values)

    def joint_derivatives(
        self, pairs: Pairs, lag: Array, values: Values, names: Collection[str]
    ) -> dict[str, Array]:
        """Its derivatives."""
        if self.interaction is None:
            return {}
        weight, interaction = self.interaction
        changes = interaction.derivatives(pairs, lag, values, names)
        return _product_rule(weight, interaction(pairs, lag, values), changes, values, names)

    def between(self, pairs: Pairs, first: Array, second: Array, values: Values) -> Array:
        """The covariance, with the pairs and their first and second times broadcast together."""
        total = self.joint(pairs, np.abs(first - second), values) + 0 * pairs.same + 0 * (first - second)
        for component, matrix in self.spatial(pairs, values).items():
            total = total + component.between(first, second, values) * matrix
        return total + self.autoregression.excess(pairs, first, second) if self.autoregression else total

    def __call__(self, pairs: Pairs, lag: Array, values: Values) -> Array:
        """The covariance by lag, with pairs and lags broadcast together."""
        parts = (component(lag, values) * matrix for component, matrix in self.spatial(pairs, values).items())
        return sum(parts, self.joint(pairs, lag, values) + 0 * pairs.same)

    def derivatives(
        self, pairs: Pairs, lag: Array, values: Values, names: Collection[str]
    ) -> dict[str, Array]:
        """Its derivatives."""
        found = self.joint_derivatives(pairs, lag, values, names)
        in_time = {component: component(lag, values) for component in self.components}
        for (name, component), change in self.spatial_derivatives(pairs, values, names).items():
            found[name] = found.get(name, 0) + in_time[component] * change
        for component, matrix in self.spatial(pairs, values).items():
            for name, change in component.derivatives(lag, values, names).items():
                found[name] = found.get(name, 0) + change * matrix
        return found


def _product_rule(
    weight: Weight, kernel: Array, changes: dict[str, Array], values: Values, names: Collection[str]
) -> dict[str, Array]:
    """The derivatives of ``weight * kernel``; the two have no parameter in common."""
    scale = weight(values)
    by_weight = {name: change * kernel for name, change in weight.derivatives(values, names).items()}
    return by_weight | {name: scale * change for name, change in changes.items()}
