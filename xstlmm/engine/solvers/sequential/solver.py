"""The solver's contract, met by spans of time and the chain that joins them. Most records are one span."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.linalg import block_diag

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE, Profile
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.statespace import state_space
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import Cost, Cross, Solver
from xstlmm.engine.solvers.markov.solver import MarkovSolver
from xstlmm.engine.solvers.parts import Part, assign
from xstlmm.engine.solvers.sequential import forms
from xstlmm.engine.solvers.sequential.chain import Chain, Member
from xstlmm.engine.solvers.sequential.costs import Size, cheapest_spans
from xstlmm.engine.solvers.sequential.span import Components, Span, Started
from xstlmm.engine.threads import cores, side_by_side

_Result = TypeVar("_Result")
_WIDE, _WIDE_SPANS = 200, 80
"""From so many modes on, threads pay: for one span's products, and for whole spans side by side."""


class Layout:
    """The spans' ``times`` in the chain's order, their ``stations`` and ``sizes``, and the bytes that they hold.

    The ``share`` of their blocks that is kept takes half the budget at most.
    """

    def __init__(self, covariance: Covariance, known: Values, sites: Sites, memory: float, cut: Any) -> None:
        parts, mask = list(assign(SequentialSolver.takes, covariance, known).values()), sites.mask
        counts = parts.count(Part.SHARED_EXPONENTIAL), parts.count(Part.LOW_RANK)
        self.times: list[slice] = cut(mask, *counts)
        seen = np.array([mask[times].any(axis=0) for times in self.times]) | (len(self.times) == 1)
        live = [*np.logical_or.accumulate(seen[::-1]).sum(axis=1)[-2::-1].tolist(), 0]
        self.stations = [np.flatnonzero(row) for row in seen]
        self.sizes = [
            Size.of(mask[times][:, own], *counts, (index > 0) + (later > 0), later)
            for index, (times, own, later) in enumerate(zip(self.times, seen, live, strict=True))
        ]
        self.passing = max(size.passing_bytes for size in self.sizes)
        working = self.passing + sum(size.lasting_bytes for size in self.sizes)
        whole = sum(size.block_bytes for size in self.sizes)
        self.share = float(np.clip(min(memory - working, memory / 2) / whole, 0, 1))
        self.bytes = working + self.share * whole


class SequentialSolver(Solver):
    """Costs O(m S²) for m gaps, and O(T S²) besides."""

    name = "sequential"
    takes: ClassVar = {
        Part.WHITE: 1,
        Part.LOW_RANK: np.inf,
        Part.EXPONENTIAL: 1,
        Part.SHARED_EXPONENTIAL: np.inf,
    }
    needs = Part.EXPONENTIAL
    full_grid = True

    @staticmethod
    def cut(mask: Array, shared: int, profiles: int) -> list[slice]:
        """The spans' times."""
        return [slice(0, len(mask))]

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        layout = Layout(covariance, known, sites, memory, cls.cut)
        flops, seconds = np.sum([size.work(1 - layout.share) for size in layout.sizes], axis=0).tolist()
        widest = max(size.modes for size in layout.sizes)
        return Cost(flops, seconds, layout.bytes, widest > (_WIDE if len(layout.sizes) == 1 else _WIDE_SPANS))

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        sites, parts = sigma.sites, assign(self.takes, sigma.covariance, sigma.values)
        series = [
            k for part in (Part.EXPONENTIAL, Part.SHARED_EXPONENTIAL) for k in parts if parts[k] is part
        ]
        self._components = components = Components(
            {k: model for k in series if (model := state_space(k, sigma.values))},
            [k for k in parts if isinstance(k, Profile)],
        )
        self._layout = layout = Layout(sigma.covariance, sigma.values, sites, memory, self.cut)
        backward = layout.times[0].start > 0
        starts = [float(sites.times[times.stop - 1 if backward else times.start]) for times in layout.times]

        def span(index: int) -> Span:
            own = sigma if len(starts) == 1 else sigma.within(layout.times[index], layout.stations[index])
            kept = layout.share * layout.sizes[index].block_bytes
            return Span(own, components, starts[max(index, 1) : index + 2], kept)

        self._spans = self._each(span, range(len(starts)))
        stations, shared = len(sites.places), len(series) - 1
        self._chain = Chain(
            [
                Member(
                    np.append(own, stations + np.arange(shared)), span.basis, span.system.information, start
                )
                for own, span, start in zip(layout.stations, self._spans, starts, strict=True)
            ],
            [np.pad(sigma.spatial[profile], (0, shared)) for profile in components.profiles],
            block_diag(sigma.spatial[series[0]], np.eye(shared)),
            components.rates(stations),
        )
        self.condition = max(span.condition for span in self._spans)

    def _each(self, job: Callable[..., _Result], *given: Sequence[Any]) -> list[_Result]:
        """A job's result for each span. Where memory allows, threads take whole spans, the dearest first."""
        layout, items = self._layout, list(zip(*given, strict=True))
        if len(items) == 1 or layout.bytes + (cores() - 1) * layout.passing > self.memory:
            return [job(*item) for item in items]
        order = sorted(range(len(items)), key=lambda index: -layout.sizes[index].work()[1])
        found = dict(zip(order, side_by_side(lambda index: job(*items[index]), order), strict=True))
        return [found[index] for index in range(len(items))]

    @property
    def log_determinant(self) -> float:
        return self._chain.log_determinant + sum(span.log_determinant for span in self._spans)

    def _cells(self) -> list[tuple[slice, slice, Array | slice]]:
        """Where each span lies in a stack of columns."""
        whole = len(self.sigma.sites.places)
        return [
            np.s_[:, times, stations if len(stations) < whole else slice(None)]
            for times, stations in zip(self._layout.times, self._layout.stations, strict=True)
        ]

    def _start(self, columns: Array) -> tuple[list[Started], list[Array]]:
        started = self._each(lambda span, cells: span.start(columns[cells]), self._spans, self._cells())
        return started, self._chain.effects([part.coupled for part in started])

    def gram(self, columns: Array) -> Array:
        parts = zip(*self._start(columns), strict=True)
        return np.sum([started.gram() - started.coupled.T @ effects for started, effects in parts], axis=0)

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
        field, *shared = components.series
        spreads, by_priors, by_stationary, by_rates = self._chain.derivatives()
        whole = dict(zip([field, *components.profiles], [by_stationary, *by_priors], strict=True))
        found = Sensitivity({k: matrix[:size, :size] for k, matrix in whole.items()})
        found.spatial |= {k: np.zeros((size, size)) for k in (WHITE, *shared)}
        components.by_parameters(by_rates, self.sigma.names, found)
        parts = self._each(Span.sensitivity, self._spans, spreads)
        for stations, part in zip(self._layout.stations, parts, strict=True):
            for k in (field, WHITE):
                found.spatial[k][np.ix_(stations, stations) if len(stations) < size else ...] += part.spatial[
                    k
                ]
            for k in shared:
                found.spatial[k] += part.spatial[k] / size**2
            for name, change in part.direct.items():
                found.add(name, change)
        return found

    @cached_property
    def _checkpoints(self) -> list[Array]:
        return forms.checkpoints(self._spans[0].system.sweep)

    def _quantities(self, cross: Cross, times: Array) -> forms.Quantities:
        (span,), (link,), (field, *shared) = self._spans, self._chain.links, self._components.series
        profiles, stations = self._components.profiles, len(span.rotation)
        rows = {component: matrix @ span.rotation for component, matrix in cross.spatial.items()}
        absent = np.zeros((len(cross), len(span.basis)))
        state, noise = rows.get(field, absent).copy(), rows.get(WHITE, absent)
        for index, (component, deviation) in enumerate(zip(shared, span.deviations, strict=True)):
            state[:, stations + index] = cross.spatial.get(component, absent)[:, 0] / deviation
        effects = np.reshape([rows.get(profile, absent) for profile in profiles], (-1, *absent.shape))
        loadings = np.reshape([profile.at(times) for profile in profiles], (-1, len(times)))
        smoothed = self.sigma.in_time(field, np.ascontiguousarray(span.system.solved.mT), times).swapaxes(
            0, 1
        )
        return forms.Quantities(span.system, link, times, state, noise, effects, loadings, smoothed)

    def forms(self, cross: Cross, times: Array) -> Iterator[Array]:
        return self._quantities(cross, times).forms(self._checkpoints)

    def diagonals(self, cross: Cross, times: Array, wanted: Array) -> Iterator[Array]:
        return self._quantities(cross, times).diagonals(self._checkpoints, wanted)

    def _markov(self) -> Solver:
        sigma = self.sigma
        return MarkovSolver(CovarianceMatrix(sigma.covariance, sigma.values, sigma.sites), self.memory)

    def station_blocks(self) -> Iterator[Array]:
        """A station's whole record meets every gap, which the sweep has no shortcut for. The Markov solver has."""
        return self._markov().station_blocks()


class SpannedSolver(SequentialSolver):
    """The same in several spans, so that stations that are not yet open, or long closed, count as no gaps.

    It is planned for searches only, and leaves any forms to the Markov solver.
    """

    predicts = False
    cut = staticmethod(cheapest_spans)

    def forms(self, cross: Cross, times: Array) -> Iterator[Array]:
        return self._markov().forms(cross, times)

    def diagonals(self, cross: Cross, times: Array, wanted: Array) -> Iterator[Array]:
        return self._markov().diagonals(cross, times, wanted)
