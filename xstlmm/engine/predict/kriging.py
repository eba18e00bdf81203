"""The best linear unbiased predictor and its variance, in blocks.

With c a target's covariance with the data, x its design row and ``h = x - X' Σ⁻¹ c``:

    mean = x' β + c' Σ⁻¹ r,    variance = prior - c' Σ⁻¹ c + h' (X' Σ⁻¹ X)⁻¹ h.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import ILL_CONDITIONED
from xstlmm.engine.neighbourhood import Conditioned, Neighbourhood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.basis import Basis
from xstlmm.engine.predict.quadratic import QuadraticForms
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import CrossCovariance, Solver
from xstlmm.engine.threads import blas_threads, parallel_map
from xstlmm.errors import require_one_of

KINDS = ("observation", "signal", "trend")
_PLACES, _FEWEST_PLACES = 1024, 256
"""The most places in one job; and the fewest, when there are too few for two such jobs."""
_WORTH_THREADS = 2e8
"""Operations from which the places are shared among threads."""
_TASK_DESIGN = 8e6
"""The most numbers in the design of the cells that one task of the tiled solver predicts."""


@dataclass(frozen=True, eq=False)
class Cells:
    """G places at M distinct, increasing times.

    For a slice of the times and a slice or an index of the places, ``design(times, places)`` gives (m, g, ...):
    the p columns of the trend, then those of the scale.
    """

    places: Places
    times: Array
    design: Callable[[slice, Any], Array]

    @property
    def shape(self) -> tuple[int, int]:
        """(M, G)."""
        return len(self.times), len(self.places)

    def during(self, part: slice) -> "Cells":
        """The cells of a run of the times."""
        return Cells(
            self.places, self.times[part], lambda times, places: self.design(_within(part, times), places)
        )

    def at(self, index: Array) -> "Cells":
        """The cells of some of the places."""
        return Cells(self.places[index], self.times, lambda times, places: self.design(times, index[places]))

    def beside(self, other: "Cells") -> "Cells":
        """These cells, and then those of other places at the same times."""
        count, all_places = len(self.places), np.arange(len(self.places) + len(other.places))

        def design(times: slice, places: Any) -> Array:
            index = all_places[places]
            pieces = [(index < count, self, 0), (index >= count, other, count)]
            found = [cells.design(times, index[own] - first) for own, cells, first in pieces if own.any()]
            return np.concatenate(found, axis=1)[:, np.argsort(np.argsort(index >= count, kind="stable"))]

        return Cells(self.places.join(other.places), self.times, design)

    def held(self) -> "Cells":
        """The cells with their design worked out, so that they can travel without the rest of the target."""
        design = self.design(slice(0, len(self.times)), slice(0, len(self.places)))
        return Cells(self.places, self.times, lambda times, places: design[times, places])


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)


class PredictedBlock(NamedTuple):
    """The mean and variance of some times and places, on the transformed scale."""

    times: slice
    places: slice
    mean: Array
    variance: Array


def predicted_covariance(posterior: Conditioned, kind: str) -> Covariance:
    """The covariance of the random part of what is predicted."""
    require_one_of("kind", kind, KINDS)
    if kind == "trend":
        return posterior.covariance.only((), interaction=False)
    return posterior.covariance if kind == "observation" else posterior.covariance.signal()


def mean_and_leverage(posterior: Neighbourhood, design: Array, carried: Array) -> tuple[Array, Array, Any]:
    """The mean (...); h (p, ...), whose squares sum to the coefficients' part of the variance; and the scale.

    ``design`` is as `Cells` gives it, and ``carried`` (1 + p, ...) is c' times ``solved``, without the scale.
    """
    estimates, count = np.column_stack([posterior.coefficients, posterior.coefficient_root]), len(carried) - 1
    both = np.tensordot(estimates, design[..., :count], (0, -1))
    scale = posterior.data.scale_at(np.moveaxis(design[..., count:], -1, 0), posterior.values)
    carried = carried * scale if posterior.data.scale else carried
    return both[0] + carried[0], both[1:] - carried[1:], scale


@dataclass(frozen=True, eq=False)
class Stage:
    """All that prediction needs at some times, for any places. It is plain data, and can go to a worker.

    ``explained`` is the form ``c' Σ⁻¹ c`` of the basis at each time, or the solver where places need their own.
    """

    basis: Basis
    times: Array
    explained: Array | Solver

    def part(self, times: slice | Array) -> "Stage":
        """The stage of some of the times."""
        explained = self.explained if isinstance(self.explained, Solver) else self.explained[times]
        return Stage(self.basis, self.times[times], explained)

    def _directly(self, solver: Solver, places: Places, wanted: Array, tick: Tick) -> Array:
        """``c' Σ⁻¹ c`` (M, G) from each place's own covariances with the data."""
        posterior, total = self.basis.posterior, np.zeros(wanted.shape)
        for part in blocks(len(places), max(_PLACES, self.basis.size)):
            index = np.flatnonzero(wanted[:, part].any(axis=0) & places[part].known) + part.start
            rows, some = np.flatnonzero(wanted[:, index].any(axis=1)), places[index]
            cross = CrossCovariance(
                self.basis.covariance.spatial(Pairs(some, posterior.sites.places), posterior.values), some
            )
            chosen = wanted[np.ix_(rows, index)]
            found, (time, place) = [np.empty(0)], np.nonzero(chosen)
            for diagonal in solver.diagonals(cross, self.times[rows], chosen) if len(rows) else ():
                found.append(diagonal)
                tick(part.stop - part.start)
            total[rows[time], index[place]] = np.concatenate(found)
            tick((part.stop - part.start) * (len(wanted) - len(rows)))
        return total

    def _block(
        self, reduced: Array, places: Places, design: Array, explained: Array | QuadraticForms
    ) -> Array:
        """The mean and variance (2, M, g). ``explained`` is the stage's forms, or `_directly` (M, g)."""
        basis, posterior, times = self.basis, self.basis.posterior, self.times[:, None]
        found = np.full((2, *design.shape[:2]), np.nan)
        usable = np.isfinite(design).all(axis=2).any(axis=0) & places.known
        if not usable.any():
            return found
        index = slice(None) if usable.all() else np.flatnonzero(usable)
        places, design = places[index], design[:, index]
        features = basis.features(places)
        mean, leverage, scale = mean_and_leverage(
            posterior, design, basis.expand(reduced, features, posterior.solved, places, self.times)
        )
        explained = explained(features) if isinstance(explained, QuadraticForms) else explained[:, index]
        prior = basis.covariance.between(Pairs(places), times, times, posterior.values)
        variance = np.maximum(prior - explained, 0) * scale**2 + (leverage**2).sum(axis=0)
        if not posterior.data.gaussian and basis.covariance is posterior.covariance:
            limit = posterior.at_bounds(self.times, places)
            settled = np.isfinite(limit + mean)
            mean[settled], variance[settled] = limit[settled], 0
        found[0][:, index], found[1][:, index] = mean, variance
        return found

    def _jobs(
        self, cells: Cells, wanted: Array | None, tick: Tick
    ) -> Iterator[tuple[slice, slice, Callable[[], Array]]]:
        """Times and places, with the job that predicts them. Each is prepared when it is asked for."""
        columns, source = self.basis.posterior.solved, self.explained
        reduced = self.basis.reduce(columns, self.times)
        width = max(_PLACES, self.basis.size) if isinstance(source, Solver) else _PLACES
        # The design is built for wide blocks, which is cheap; the products run on narrow ones, which fit the cache.
        breadth = min(width * max(1, 4e5 // (width * len(self.times))), max(len(cells.places), 1))
        runs = list(blocks(len(self.times), 2e6 / len(columns) / breadth))
        forms = [] if isinstance(source, Solver) else [QuadraticForms(source[times]) for times in runs]
        for wide in blocks(len(cells.places), breadth):
            places = cells.places[wide]
            if isinstance(source, Solver):
                chosen = np.ones((len(self.times), len(places)), bool) if wanted is None else wanted[:, wide]
                direct = self._directly(source, places, chosen, tick)
            for number, times in enumerate(runs):
                design, job = cells.design(times, wide), partial(self.part(times)._block, reduced[:, times])
                for narrow in blocks(
                    len(places), min(_PLACES, max(_FEWEST_PLACES, len(cells.places) / 2 + 1))
                ):
                    explained = forms[number] if forms else direct[times, narrow]
                    yield (
                        times,
                        _within(wide, narrow),
                        partial(job, places[narrow], design[:, narrow], explained),
                    )

    def predict(
        self, cells: Cells, wanted: Array | None = None, tick: Tick = silent
    ) -> Iterator[PredictedBlock]:
        """Blocks of the mean and variance at cells with this stage's times.

        Cells that are not ``wanted`` (M, G) get a variance of zero.
        """
        direct = isinstance(self.explained, Solver)
        heavy = not direct and len(self.times) * len(cells.places) * self.basis.size**2 > _WORTH_THREADS
        for block in (parallel_map if heavy else map)(_done, self._jobs(cells, wanted, tick)):
            if wanted is not None:
                block.variance[:] *= wanted[block.times, block.places]
            tick(0 if direct else block.mean.size)
            yield block


def _done(item: tuple[slice, slice, Callable[[], Array]]) -> PredictedBlock:
    times, places, job = item
    return PredictedBlock(times, places, *job())


class Kriging:
    """Predicts one kind of quantity at the given places, or at any part of them."""

    def __init__(self, posterior: Neighbourhood, kind: str, places: Places) -> None:
        self.posterior = posterior
        self.basis = Basis(posterior, predicted_covariance(posterior, kind), places)
        self._few = len(places) <= self.basis.size or self.basis.covariance.interaction is not None

    @property
    def stage_length(self) -> int:
        """How many times' forms are held at once."""
        return max(1, int(min(self.posterior.memory / 8, 2e8) / 8 / max(self.basis.size, 1) ** 2))

    def solver(self) -> Solver | None:
        """The factorisation that `stages` needs, if any."""
        return self.posterior.solver() if self.basis.size or self.basis.covariance.interaction else None

    def stages(self, solver: Solver | None, times: Array) -> Iterator[tuple[slice, Stage]]:
        """Stages that cover the increasing times in order."""
        size = self.basis.size
        if solver is None:
            yield slice(0, len(times)), Stage(self.basis, times, np.zeros((len(times), 0, 0)))
        elif self._few or solver.condition > ILL_CONDITIONED:
            yield slice(0, len(times)), Stage(self.basis, times, solver)
        else:
            forms = solver.quadratic_forms(self.basis.cross, times)
            for part in blocks(len(times), self.stage_length):
                count = part.stop - part.start
                held = np.fromiter(islice(forms, count), (float, (size, size)), count)
                yield part, Stage(self.basis, times[part], held)


def _from_one(
    neighbourhood: Neighbourhood, cells: Cells, kind: str, wanted: Array | None, tick: Tick = silent
) -> Iterator[PredictedBlock]:
    kriging = Kriging(neighbourhood, kind, cells.places)
    for part, stage in kriging.stages(kriging.solver(), cells.times):
        for block in stage.predict(cells.during(part), None if wanted is None else wanted[part], tick):
            yield block._replace(times=_within(part, block.times))


def _from_many(
    posterior: Posterior, cells: Cells, kind: str, wanted: Array | None, tick: Tick
) -> Iterator[PredictedBlock]:
    """Each place is kriged from its own neighbourhood. Places where nothing is wanted get a mean of NaN."""
    times, needed = slice(0, len(cells.times)), np.array(wanted is None or wanted.any(axis=0))
    most = _TASK_DESIGN / len(cells.times) / (1 + len(posterior.coefficients))
    groups = posterior.partition.by_neighbourhood(cells.places, needed, most)

    def job(index: Array) -> Callable[[Neighbourhood], Array]:
        some = None if wanted is None else wanted[:, index]
        return partial(krige_from, cells=cells.at(index).held(), kind=kind, wanted=some)

    jobs = ((number, job(index)) for number, index in groups)
    mean, variance = np.full((2, *cells.shape), np.nan)
    for (_, index), found in zip(groups, posterior.map(jobs), strict=True):
        mean[:, index], variance[:, index] = found
        tick(found[0].size)
    tick(len(cells.times) * (len(cells.places) - sum(len(index) for _, index in groups)))
    for places in blocks(len(cells.places), 1e6 / len(cells.times)):
        yield PredictedBlock(times, places, mean[:, places], variance[:, places])


def krige(
    posterior: Posterior, cells: Cells, kind: str, wanted: Array | None = None, tick: Tick = silent
) -> Iterator[PredictedBlock]:
    """Blocks that cover the cells. From a single neighbourhood they stream, and the design is never held whole."""
    if posterior.only:
        return _from_one(posterior.only, cells, kind, wanted, tick)
    return _from_many(posterior, cells, kind, wanted, tick)


def _gathered(cells: Cells, found: Iterator[PredictedBlock]) -> Array:
    result = np.empty((2, *cells.shape))
    with blas_threads(single=False):
        for times, places, *block in found:
            result[:, times, places] = block
    return result


def krige_whole(
    posterior: Posterior, cells: Cells, kind: str, wanted: Array | None = None, tick: Tick = silent
) -> Array:
    """The mean and variance (2, M, G)."""
    return _gathered(cells, krige(posterior, cells, kind, wanted, tick))


def krige_from(neighbourhood: Neighbourhood, cells: Cells, kind: str, wanted: Array | None = None) -> Array:
    """The same from one neighbourhood."""
    return _gathered(cells, _from_one(neighbourhood, cells, kind, wanted))
