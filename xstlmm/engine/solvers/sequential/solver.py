"""The `Solver` interface of the sequential solver, whose method and notation the package's docstring gives.

Each `Span` factorises its own Σ₀, independently of the others, and the `SpanFilter` adds the random effects. So

    ln|Σ| = Σ_spans ln|Σ₀| + the filter's log determinant,    Σ⁻¹y = Σ₀⁻¹ (y - Z e) in each span,

where the filter finds e from the spans' scores ``Z' Σ₀⁻¹ y``.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE, RankOne
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import Cost, CrossCovariance, Solver
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.parts import ComponentKind, assign
from xstlmm.engine.solvers.sequential.layout import SpanLayout
from xstlmm.engine.solvers.sequential.quadratic_forms import Predictands
from xstlmm.engine.solvers.sequential.span import Components, PartialSolve, Span
from xstlmm.engine.solvers.sequential.span_filter import SpanFilter, SpanSummary
from xstlmm.engine.solvers.sequential.time_effects import TimeEffect
from xstlmm.engine.solvers.sequential.variance_correction import variance_corrections
from xstlmm.engine.threads import cores, parallel_map

_Result = TypeVar("_Result")
_WIDE, _WIDE_SPANS = 200, 80
"""From this many modes on, threads pay: within the products of a single span, and over several spans."""


class SequentialSolver(Solver):
    """Costs O((m + T) S² + S³) for m gaps. Within a span, S counts only the stations that report in it."""

    name = "sequential"
    takes: ClassVar = {
        ComponentKind.WHITE: 1,
        ComponentKind.LOW_RANK: np.inf,
        ComponentKind.EXPONENTIAL: 1,
        ComponentKind.SHARED_EXPONENTIAL: np.inf,
    }
    needs = ComponentKind.EXPONENTIAL
    full_grid = True

    @classmethod
    def layout(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> SpanLayout:
        """The spans into which the record would be cut."""
        parts = list(assign(cls.takes, covariance, known).values())
        shared = parts.count(ComponentKind.SHARED_EXPONENTIAL) * len(np.unique(sites.places.response))
        return SpanLayout.of(sites, shared, parts.count(ComponentKind.LOW_RANK), memory)

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        layout = cls.layout(covariance, known, sites, memory)
        flops, seconds = np.sum([size.work(1 - layout.share) for size in layout.sizes], axis=0).tolist()
        widest = max(size.modes for size in layout.sizes)
        return Cost(flops, seconds, layout.bytes, widest > (_WIDE if len(layout.sizes) == 1 else _WIDE_SPANS))

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        sites, parts = sigma.sites, assign(self.takes, sigma.covariance, sigma.values)
        series = [k for k in parts if parts[k] is ComponentKind.EXPONENTIAL]
        series += [k for k in parts if parts[k] is ComponentKind.SHARED_EXPONENTIAL]
        self._time_effects = effects = {k: TimeEffect.of(sigma, k) for k in series[1:]}
        self._components = components = Components(
            {k: model for k in series if (model := state_space(k, sigma.values))},
            [k for k in parts if isinstance(k, RankOne)],
            np.hstack([np.empty((len(sites.places), 0)), *(each.loadings for each in effects.values())]),
        )
        self._layout = layout = self.layout(sigma.covariance, sigma.values, sites, memory)
        kept = [layout.share * size.block_bytes for size in layout.sizes]
        self._spans = self._each(partial(Span, sigma, components), layout.times, layout.stations, kept)
        stations, shared = components.loadings.shape
        summaries = [
            SpanSummary(
                np.append(own, stations + np.arange(shared)), span.basis, span.span_information, span.lag
            )
            for own, span in zip(layout.stations, self._spans, strict=True)
        ]
        priors = [np.pad(sigma.spatial[profile], (0, shared)) for profile in components.profiles]
        stationary = block_diag(sigma.spatial[series[0]], np.eye(shared))
        self._filter = SpanFilter(summaries, priors, stationary, components.rates(stations))
        self.condition = max(span.condition for span in self._spans)

    def _each(self, job: Callable[..., _Result], *given: Sequence[Any]) -> list[_Result]:
        """Map a job over the spans. If memory allows, threads take whole spans, the costliest first."""
        layout, items = self._layout, list(zip(*given, strict=True))
        if len(items) == 1 or layout.bytes + (cores() - 1) * layout.temporary > self.memory:
            return [job(*item) for item in items]
        order = sorted(range(len(items)), key=lambda index: -layout.sizes[index].work()[1])
        found = dict(zip(order, parallel_map(lambda index: job(*items[index]), order), strict=True))
        return [found[index] for index in range(len(items))]

    @property
    def log_determinant(self) -> float:
        return self._filter.log_determinant + sum(span.log_determinant for span in self._spans)

    def _cells(self) -> list[tuple[slice, slice, Array | slice]]:
        """Where each span lies in a stack of columns."""
        whole = len(self.sigma.sites.places)
        return [
            np.s_[:, times, stations if len(stations) < whole else slice(None)]
            for times, stations in zip(self._layout.times, self._layout.stations, strict=True)
        ]

    def _start(self, columns: Array) -> tuple[list[PartialSolve], list[Array]]:
        """Each span's first half of a solve, and its effects e."""
        started = self._each(lambda span, cells: span.start(columns[cells]), self._spans, self._cells())
        return started, self._filter.effects([part.scores for part in started])

    def gram(self, columns: Array) -> Array:
        return np.sum(list(map(Span.gram, self._spans, *self._start(columns))), axis=0)

    def solve(self, columns: Array) -> Array:
        parts = self._each(Span.finish, self._spans, *self._start(columns))
        if len(parts) == 1:
            return parts[0]
        result = np.zeros(columns.shape)
        for cells, part in zip(self._cells(), parts, strict=True):
            result[cells] = part
        return result

    def sensitivity(self) -> Sensitivity:
        components, size = self._components, len(self.sigma.sites.places)
        field, shared = next(iter(components.series)), self._time_effects
        by_priors, by_stationary, by_rates = self._filter.derivatives()
        whole = dict(zip([field, *components.profiles], [by_stationary, *by_priors], strict=True))
        found = Sensitivity({k: matrix[:size, :size] for k, matrix in whole.items()})
        found.spatial[WHITE] = np.zeros((size, size))
        by_loadings = {k: np.zeros(effect.loadings.shape) for k, effect in shared.items()}
        components.by_parameters(by_rates, self.sigma.names, found)
        parts = self._each(
            Span.sensitivity, self._spans, [each.posterior for each in self._filter.smoother_adjoints]
        )
        for stations, part in zip(self._layout.stations, parts, strict=True):
            own = np.ix_(stations, stations) if len(stations) < size else np.s_[:, :]
            for k in (field, WHITE):
                found.spatial[k][own] += part.spatial[k]
            for k in shared:
                by_loadings[k][stations] += part.spatial[k]
            for name, change in part.direct.items():
                found.add(name, change)
        found.spatial |= {k: effect.by_matrix(by_loadings[k]) for k, effect in shared.items()}
        return found

    def _predictands(
        self, cross: CrossCovariance, times: Array, *, full: bool
    ) -> Iterator[tuple[Span, Predictands, slice]]:
        """Each span that holds any of the increasing times, with its predictands and its slice of the times."""
        components, spans = self._components, self._spans
        (size, shared), count = components.loadings.shape, len(cross)
        # The covariances with each component, over the stations and then the time effects, whose variance is one.
        rows = np.zeros((len(components.profiles) + 2 + shared, count, size + shared))
        low_rank, series, (noise,) = np.split(rows, [len(components.profiles), -1])
        whole = [*components.profiles, next(iter(components.series)), WHITE]
        for component, row in zip(whole, [*low_rank, series[0], noise], strict=True):
            row[:, :size] = cross.spatial.get(component, 0)
        inverses = [(k, row) for k, effect in self._time_effects.items() for row in effect.inverse]
        for index, (component, inverse) in enumerate(inverses):
            if component in cross.spatial:
                series[1 + index, :, size + index] = cross.spatial[component] @ inverse
        found, state = (
            variance_corrections(self._filter, low_rank, series, components.rates(1), full=full),
            series.sum(axis=0),
        )

        edges = times.searchsorted([span.since for span in spans], "right").tolist()
        parts = [slice(*pair) for pair in pairwise([*edges, len(times)]) if pair[0] < len(times)]
        for part, span, (own, *_), correction in zip(
            parts, spans, self._filter.summaries, found, strict=False
        ):
            if part.stop > part.start:
                yield span, span.predictands(times[part], state[:, own], noise[:, own], correction), part

    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        for span, predictands, _ in self._predictands(cross, times, full=True):
            yield from predictands.quadratic_forms(span.checkpoints)

    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        for span, predictands, part in self._predictands(cross, times, full=False):
            yield from predictands.diagonals(span.checkpoints, wanted[part])

    def station_blocks(self) -> Iterator[Array]:
        """Left to the Markov solver: the sweep has no shortcut for a station's whole record."""
        return MarkovSolver(self.sigma, self.memory).station_blocks()
