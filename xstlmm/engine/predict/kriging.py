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
from xstlmm.engine.estimate.posterior import Posterior
from xstlmm.engine.estimate.pseudo.posterior import PseudoPosterior
from xstlmm.engine.estimate.tiled.posterior import TiledPosterior
from xstlmm.engine.linalg import DELICATE
from xstlmm.engine.predict.basis import Basis
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import Cross, Solver
from xstlmm.engine.threads import blas_threads, side_by_side
from xstlmm.errors import require_one_of

KINDS = ("observation", "signal", "trend")
_PLACES = 1024
_TILE = 512
"""The rows and the columns of one product in `quadratic_forms`."""
_WORTH_THREADS = 2e8
"""Operations from which the places of a block are shared among threads."""
_PATCH_DESIGN = 8e6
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

    def held(self) -> "Cells":
        """The cells with their design worked out, so that they can travel without the rest of the target."""
        design = self.design(slice(0, len(self.times)), slice(0, len(self.places)))
        return Cells(self.places, self.times, lambda times, places: design[times, places])


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)


class Block(NamedTuple):
    """The mean and variance of some times and places, on the transformed scale."""

    times: slice
    places: slice
    mean: Array
    variance: Array


def predicted_covariance(posterior: Posterior, kind: str) -> Covariance:
    """The covariance of the random part of what is predicted."""
    require_one_of("kind", kind, KINDS)
    if kind == "trend":
        return posterior.covariance.only((), interaction=False)
    return posterior.covariance if kind == "observation" else posterior.covariance.signal()


def mean_and_leverage(posterior: Posterior, design: Array, carried: Array) -> tuple[Array, Array, Any]:
    """The mean (...); h (p, ...), whose squares sum to the coefficients' part of the variance; and the scale.

    ``design`` is as `Cells` gives it, and ``carried`` (1 + p, ...) is c' times ``gls.solved``, without the scale.
    """
    estimates, count = np.column_stack([posterior.coefficients, posterior.coefficient_root]), len(carried) - 1
    both = np.tensordot(estimates, design[..., :count], (0, -1))
    scale = posterior.data.scale_at(np.moveaxis(design[..., count:], -1, 0), posterior.values)
    carried = carried * scale if posterior.data.scale else carried
    return both[0] + carried[0], both[1:] - carried[1:], scale


def quadratic_forms(forms: Array, features: Array) -> Array:
    """``f' form f`` for each symmetric form (..., K, K) and each column f of features (k, G), from one triangle."""
    stack, (size, count) = forms[None] if forms.ndim < 3 else forms, features.shape
    total = np.zeros((len(stack), count))
    for part in blocks(size, -(-size // max(1, min(16, size // 20)))):
        # The rows of several forms make one product that is large enough to be fast, and small enough for the cache.
        for some in blocks(len(stack), _TILE / (part.stop - part.start)):
            rows = 2 * stack[some, part, : part.stop]
            rows[..., part] /= 2
            for columns in blocks(count, _TILE):
                product = rows.reshape(-1, part.stop) @ features[: part.stop, columns]
                product = product.reshape(*rows.shape[:2], -1)
                total[some, columns] += np.einsum("mkg,kg->mg", product, features[part, columns])
    return total.reshape(*forms.shape[:-2], count)


def _even_parts(index: Array) -> list[Array]:
    """An even number of nearly equal parts that are each narrow enough, or one if that will do."""
    count = 1 if len(index) <= _TILE else 2 * -(-len(index) // (4 * _PLACES))
    return np.array_split(index, count) if len(index) else []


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
            cross = Cross(
                self.basis.covariance.spatial(Pairs(some, posterior.sites.places), posterior.values), some
            )
            chosen = wanted[np.ix_(rows, index)]
            for row, diagonal in zip(
                rows, solver.diagonals(cross, self.times[rows], chosen) if len(rows) else (), strict=True
            ):
                total[row, index[wanted[row, index]]] = diagonal
                tick(part.stop - part.start)
            tick((part.stop - part.start) * (len(wanted) - len(rows)))
        return total

    def _block(
        self, reduced: Array, places: Places, design: Array, direct: Array | None, index: Array
    ) -> tuple[Array, Array]:
        """The mean and variance (M, g) at the indexed places. ``direct`` (M, G) is `_directly`, where that serves."""
        basis, posterior, times = self.basis, self.basis.posterior, self.times[:, None]
        places, design = places[index], design[:, index]
        features = basis.features(places)
        mean, leverage, scale = mean_and_leverage(
            posterior, design, basis.expand(reduced, features, posterior.gls.solved, places, self.times)
        )
        explained = (
            quadratic_forms(np.asarray(self.explained), features) if direct is None else direct[:, index]
        )
        prior = basis.covariance.between(Pairs(places), times, times, posterior.values)
        variance = np.maximum(prior - explained, 0) * scale**2 + (leverage**2).sum(axis=0)
        if isinstance(posterior, PseudoPosterior) and basis.covariance is posterior.covariance:
            limit = posterior.at_bounds(self.times, places)
            settled = np.isfinite(limit + mean)
            mean[settled], variance[settled] = limit[settled], 0
        return mean, variance

    def predict(self, cells: Cells, wanted: Array | None = None, tick: Tick = silent) -> Iterator[Block]:
        """Blocks of the mean and variance at cells with this stage's times.

        Cells that are not ``wanted`` (M, G) get a variance of zero.
        """
        columns, source = self.basis.posterior.gls.solved, self.explained
        reduced = self.basis.reduce(columns, self.times)
        width = max(_PLACES, self.basis.size) if isinstance(source, Solver) else _PLACES
        # The design is built for wide blocks, which is cheap; the products run on narrow ones, which fit the cache.
        for wide in blocks(len(cells.places), width * max(1, 4e5 // (width * len(self.times)))):
            places, direct = cells.places[wide], None
            if isinstance(source, Solver):
                chosen = np.ones((len(self.times), len(places)), bool) if wanted is None else wanted[:, wide]
                direct = self._directly(source, places, chosen, tick)
            for times in blocks(len(self.times), 2e6 / len(columns) / len(places)):
                design, stage = cells.design(times, wide), self.part(times)
                mean, variance = np.full((2, *design.shape[:2]), np.nan)
                usable = np.flatnonzero(np.isfinite(design).all(axis=2).any(axis=0) & places.known)
                parts = _even_parts(usable)
                explained = None if direct is None else direct[times]
                job = partial(stage._block, reduced[:, times], places, design, explained)
                heavy = mean.size * self.basis.size**2 > _WORTH_THREADS
                for index, found in zip(parts, (side_by_side if heavy else map)(job, parts), strict=True):
                    mean[:, index], variance[:, index] = found
                if wanted is not None:
                    variance *= wanted[times, wide]
                tick(0 if isinstance(source, Solver) else mean.size)
                yield Block(times, wide, mean, variance)


class Kriging:
    """Predicts one kind of quantity at the given places, or at any part of them."""

    def __init__(self, posterior: Posterior, kind: str, places: Places) -> None:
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
        elif self._few or solver.condition > DELICATE:
            yield slice(0, len(times)), Stage(self.basis, times, solver)
        else:
            forms = solver.forms(self.basis.cross, times)
            for part in blocks(len(times), self.stage_length):
                count = part.stop - part.start
                held = np.fromiter(islice(forms, count), (float, (size, size)), count)
                yield part, Stage(self.basis, times[part], held)


def _by_patch(
    posterior: TiledPosterior, cells: Cells, kind: str, wanted: Array | None, tick: Tick
) -> Iterator[Block]:
    """Each place is kriged by its own patch. Places where nothing is wanted get a mean of NaN."""
    times, needed = slice(0, len(cells.times)), np.array(wanted is None or wanted.any(axis=0))
    most = _PATCH_DESIGN / len(cells.times) / (1 + len(posterior.coefficients))
    groups = posterior.data.tiling.by_patch(cells.places, needed, most)

    def job(index: Array) -> Callable[[Posterior], tuple[Array, Array]]:
        some = None if wanted is None else wanted[:, index]
        return partial(krige_whole, cells=cells.at(index).held(), kind=kind, wanted=some)

    jobs = ((number, job(index)) for number, index in groups)
    mean, variance = np.full((2, *cells.shape), np.nan)
    for (_, index), found in zip(groups, posterior.map(jobs), strict=True):
        mean[:, index], variance[:, index] = found
        tick(found[0].size)
    tick(len(cells.times) * (len(cells.places) - sum(len(index) for _, index in groups)))
    for places in blocks(len(cells.places), 1e6 / len(cells.times)):
        yield Block(times, places, mean[:, places], variance[:, places])


def krige(
    posterior: Posterior, cells: Cells, kind: str, wanted: Array | None = None, tick: Tick = silent
) -> Iterator[Block]:
    """Blocks that cover the cells."""
    if isinstance(posterior, TiledPosterior):
        yield from _by_patch(posterior, cells, kind, wanted, tick)
        return
    kriging = Kriging(posterior, kind, cells.places)
    for part, stage in kriging.stages(kriging.solver(), cells.times):
        for block in stage.predict(cells.during(part), None if wanted is None else wanted[part], tick):
            yield block._replace(times=_within(part, block.times))


def krige_whole(
    posterior: Posterior, cells: Cells, kind: str, wanted: Array | None = None
) -> tuple[Array, Array]:
    """The mean and variance (M, G)."""
    mean, variance = np.empty((2, *cells.shape))
    with blas_threads(single=False):
        for times, places, *block in krige(posterior, cells, kind, wanted):
            mean[times, places], variance[times, places] = block
    return mean, variance
