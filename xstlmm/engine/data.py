"""The data as the algebra wants them: an orthonormal design, and the response less its least-squares fit.

Both make the results independent of the units and offsets of the response and the covariates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.families import TimeSlope
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.covariance.matrix import CovarianceMatrix
from xstlmm.engine.linalg import inner
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.engine.observation.models import Gaussian, ObservationModel
from xstlmm.engine.observation.transforms import ANY_POWER, POWER
from xstlmm.engine.observation.warp import Transform
from xstlmm.engine.sites import Sites

OFFSET = "offset"
"""The name of a column of the scale whose θ is 1, and no parameter."""


class Source(ABC):
    """Where the response y (n,) and the design X (n, p) of some sites come from, in the order of their mask."""

    lazy = False
    """Whether they are read only when they are asked for."""

    @abstractmethod
    def read(self, sites: Sites, rows: Array | slice) -> tuple[Array, Array]:
        """Some rows of y and of X, in increasing order."""

    @abstractmethod
    def take(self, rows: Array, sites: Sites) -> "Source":
        """The source of some rows, which lie at these sites."""

    @abstractmethod
    def map(self, data: "ModelData", job: Callable[["ModelData"], Any]) -> Iterator[tuple[Any, Any]]:
        """For parts that make up the data and fit in memory: the index of their rows, and the job's result."""

    def delayed(self, data: "ModelData", stations: Array) -> Any:
        """`ModelData.at_stations`, as a task that reads them wherever it runs. Only a lazy source is asked."""
        return data.at_stations(stations)


@dataclass(frozen=True, eq=False)
class InMemory(Source):
    """Two arrays."""

    y: Array
    X: Array

    def read(self, sites: Sites, rows: Array | slice) -> tuple[Array, Array]:
        return self.y[rows], self.X[rows]

    def take(self, rows: Array, sites: Sites) -> "InMemory":
        return InMemory(self.y[rows], self.X[rows])

    def map(self, data: "ModelData", job: Callable[["ModelData"], Any]) -> Iterator[tuple[Any, Any]]:
        yield slice(None), job(data)


class DesignBasis(NamedTuple):
    """What a part takes from the whole data: the p × p matrix ``to_design`` that makes their design orthonormal, and
    the coefficients (p,) on that design, the ``centre``, from which residuals are measured."""

    to_design: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class ModelData:
    """n readings at the observed cells of ``sites``, with their ``source`` and their ``observation`` model.

    Each value's errors are multiplied by its scale ``exp(Σ θ h)``; ``scale`` holds the column h (n,) of each θ.
    A part of larger data has their ``basis``, so its own design may lack rank. Data that are `stacked` have the
    standard deviation of each of their ``responses``.
    """

    sites: Sites
    source: Source
    transform: Transform = field(default_factory=Transform)
    scale: dict[str, Array] = field(default_factory=dict)
    time_slopes: tuple[TimeSlope, ...] = ()
    observation: ObservationModel = field(default_factory=Gaussian)
    basis: DesignBasis | None = None
    responses: dict[str, float] = field(default_factory=dict)
    local_basis: RadialBasis | None = None
    """That of any local variances. Parts and samples keep the whole's, so that their weights mean the same."""

    @cached_property
    def _read(self) -> tuple[Array, Array]:
        return self.source.read(self.sites, slice(None))

    @property
    def y(self) -> Array:
        """(n,), with a censored value at its limit. A lazy source is read whole; `of_parts` avoids that."""
        return self._read[0]

    @property
    def X(self) -> Array:
        """(n, p), likewise."""
        return self._read[1]

    @property
    def side(self) -> Array:
        """(n,): -1 or 1 where a value is only known to lie below or above its y, else 0."""
        return np.broadcast_to(self.observation.side, self.sites.count)

    @property
    def gaussian(self) -> bool:
        """Whether every reading is its cell's value, so that none needs a site."""
        return not self.observation.approximation

    def of_parts(self, job: Callable[["ModelData"], Any]) -> list[Any]:
        """A job's result for each of the parts that the source reads."""
        return [result for _, result in self.source.map(self, job)]

    def noisy_sites(self, ep: SiteParameters = EXACT) -> Sites:
        """The sites as a solver sees them: with the site variances of expectation propagation added to the noise."""
        if self.gaussian:
            return self.sites
        noise = self.on_grid(np.zeros(self.sites.count) + ep.variance)
        return replace(
            self.sites, noise=noise + (0 if self.sites.noise is None else self.sites.noise), changing=True
        )

    def scale_at(self, columns: Iterable[Array], values: Values) -> Any:
        """The scale of cells that have these values of the columns h; 1 if there is no scale."""
        return np.exp(sum(values.get(name, 1.0) * h for name, h in zip(self.scale, columns, strict=True)))

    def own_scale(self, values: Values) -> Any:
        """The scale (n,) of the readings."""
        return self.scale_at(self.scale.values(), values)

    def standardised(self, columns: Array, values: Values) -> Array:
        """Columns (c, T, S) divided by the scale, which is how the solvers see them."""
        return (
            columns / self.scale_at(map(self.on_grid, self.scale.values()), values) if self.scale else columns
        )

    def derivative_products(self, sigma: CovarianceMatrix, vector: Array) -> Array:
        """``dΣ/dθ @ vector`` (k, T, S) for each of sigma's parameters, the scale's too, as the solvers see it."""
        found = sigma.derivative_products(vector)
        if names := [name for name in self.scale if name in sigma.names]:
            columns = self.on_grid(np.array([self.scale[name] for name in names]))
            products = sigma.product(np.concatenate([vector[None], columns * vector]))
            found[[sigma.names.index(name) for name in names]] = columns * products[0] + products[1:]
        return found

    def on_grid(self, observed: Array) -> Array:
        """From (..., n) to (..., T, S), with zeros in the gaps."""
        result = np.zeros((*observed.shape[:-1], *self.sites.mask.shape))
        result[..., self.sites.mask] = observed
        return result

    @cached_property
    def triangle(self) -> Array:
        """(p + 1, p + 1): R of the QR factors of X beside the transformed response, from those of the parts."""
        return _r_factor(np.concatenate(self.of_parts(_triangles)))

    @property
    def deviations(self) -> list[float]:
        """The root mean square of each response's least-squares residuals."""
        return list(self.responses.values()) or [
            float(abs(self.triangle[-1, -1]) / np.sqrt(self.sites.count))
        ]

    @cached_property
    def to_design(self) -> Array:
        """The p × p matrix for which ``X @ to_design`` is the orthonormal design."""
        return self.basis.to_design if self.basis else np.linalg.inv(self.triangle[:-1, :-1])

    @cached_property
    def design(self) -> Array:
        """(p, T, S), with the span of X."""
        return self.on_grid((self.X @ self.to_design).T)

    @cached_property
    def log_determinant(self) -> float:
        """``ln|X'X|``."""
        return -2 * float(np.log(np.abs(self.to_design.diagonal())).sum())

    @cached_property
    def jacobian(self) -> Array:
        """The transform's log Jacobian at a Box-Cox power of 0, and its slope by that power, in which it is linear."""
        if self.transform.linear:
            return np.zeros(2)
        least = min(self.of_parts(_smallest_positive))
        ends = sum(self.of_parts(partial(_log_jacobians, least if least < np.inf else 1.0)))
        return np.diff(ends, prepend=0)

    @cached_property
    def jacobians(self) -> dict[str, Array]:
        """Each response's `jacobian`, by the name of its power."""
        if not self.responses:
            return {POWER: self.jacobian}
        present = np.unique(self.sites.places.response)
        return {name_for(POWER, list(self.responses)[k]): self.of_response(k).jacobian for k in present}

    def of_response(self, index: int) -> "ModelData":
        """The readings of one of several responses, with its own transform. The design keeps all its columns."""
        part = self.subset(self.sites.response == index)
        return replace(part, transform=self.transform.showing(index).predicted, responses={})

    def log_jacobian(self, values: Values) -> float:
        """Of the transform. A censored value has a probability, which needs none."""
        return float(sum(jacobian @ [1, values.get(name, 0)] for name, jacobian in self.jacobians.items()))

    def regress(self, observed: Array) -> tuple[Array, Array]:
        """The coefficients (p,) of least squares on the orthonormal design, or a part's centre; and the residuals
        (T, S) from them."""
        response = self.on_grid(observed)
        coefficients = self.basis.centre if self.basis else inner(self.design, response)[:, 0]
        return coefficients, response - np.tensordot(coefficients, self.design, 1)

    def least_squares(self, values: Values, ep: SiteParameters = EXACT) -> tuple[Array, Array]:
        """`regress` for the transformed response, or for the site means that stand in for it."""
        return self.regress(self.transform.forward(self.y, values) + ep.mean)

    def part(self, sites: Sites, rows: Array, source: Source | None = None) -> "ModelData":
        """Some rows, which lie at these sites."""
        return replace(
            self,
            sites=sites,
            source=source or self.source.take(rows, sites),
            transform=self.transform.take(rows),
            scale={name: column[rows] for name, column in self.scale.items()},
            observation=self.observation.take(rows),
        )

    def at_stations(self, stations: Array) -> "ModelData":
        """The data of some stations, in that order."""
        return self.part(self.sites.at(stations), self.sites.rows_of(stations))

    def subset(self, keep: Array) -> "ModelData":
        """The data where ``keep`` (n,) is true, without the stations and times left empty. The others have no say."""
        return self.part(self.sites.of_rows(keep), np.flatnonzero(keep)).withholding(False)

    def withholding(self, absent: Array | bool) -> "ModelData":
        """With an observation model that owes nothing to the ``absent`` (n,) readings."""
        if not self.observation.tail:
            return self
        z = np.where(absent, np.nan, self.transform.forward(self.y, {POWER: 0.5}))
        return replace(self, observation=self.observation.given(self.sites, z))

    def rows(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of y and of X, by their increasing and distinct indices."""
        return self.source.read(self.sites, rows)


def _r_factor(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _triangles(data: ModelData) -> Array:
    z = data.transform.forward(data.y, {POWER: ANY_POWER})
    return np.concatenate([_r_factor(np.column_stack([data.X[run], z[run]])) for run in blocks(len(z), 1e5)])


def _smallest_positive(data: ModelData) -> float:
    return float(data.y[(data.y > 0) & (data.side == 0)].min(initial=np.inf))


def _log_jacobians(least: float, data: ModelData) -> Array:
    """At the powers 0 and 1. A zero's share may depend on the ``least`` positive value of all the data."""
    y, jacobian = np.append(data.y[data.side == 0], least), data.transform.log_jacobian
    return np.array([jacobian(y, {POWER: power}) - jacobian(y[-1:], {POWER: power}) for power in (0, 1)])
