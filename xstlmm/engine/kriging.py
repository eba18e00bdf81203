"""The best linear unbiased predictor and its variance, in blocks.

With c a target's covariance with the data, x its design row and ``h = x - X' Σ⁻¹ c``:

    mean = x' β + c' Σ⁻¹ r,    variance = prior - c' Σ⁻¹ c + h' (X' Σ⁻¹ X)⁻¹ h.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.basis import Basis, any_fitted
from xstlmm.engine.families import require_one_of
from xstlmm.engine.fitted import Fitted
from xstlmm.engine.linalg import DELICATE
from xstlmm.engine.sites import Pairs, Places
from xstlmm.engine.solvers.base import Cross, Solver
from xstlmm.engine.terms import Covariance
from xstlmm.engine.threads import blas_threads

KINDS = ("observation", "signal", "trend")
_PLACES = 1024


@dataclass(frozen=True, eq=False)
class Cells:
    """G places at M distinct, increasing times. ``design(times, places)`` gives (m, g, p) for two slices."""

    places: Places
    times: Array
    design: Callable[[slice, slice], Array]

    @property
    def shape(self) -> tuple[int, int]:
        """(M, G)."""
        return len(self.times), len(self.places)


def predicted_covariance(fitted: Fitted, kind: str) -> Covariance:
    """The covariance of the random part of what is predicted."""
    require_one_of("kind", kind, KINDS)
    if kind == "trend":
        return fitted.covariance.only((), interaction=False)
    return fitted.covariance if kind == "observation" else fitted.covariance.signal()


def mean_and_leverage(fitted: Fitted, design: Array, carried: Array) -> tuple[Array, Array]:
    """The mean (...), and h (p, ...) scaled so that its squares sum to the coefficients' part of the variance.

    ``design`` is (..., p), and ``carried`` (1 + p, ...) is c' times ``gls.solved``.
    """
    both = np.tensordot(np.column_stack([fitted.coefficients, fitted.coefficient_root]), design, (0, -1))
    return both[0] + carried[0], both[1:] - carried[1:]


def quadratic_forms(form: Array, features: Array) -> Array:
    """``f' form f`` for each column f of features (k, G), reading one triangle of the symmetric form."""
    total = np.zeros(features.shape[1])
    for part in blocks(len(features), -(-len(features) // max(1, min(6, len(features) // 64)))):
        rows = form[part, : part.stop].copy()
        rows[:, : part.start] *= 2
        total += np.einsum("kg,kg->g", rows @ features[: part.stop], features[part])
    return total


@dataclass(frozen=True, eq=False)
class Stage:
    """All that prediction needs at some times, for any places. It is plain data, and can go to a worker.

    ``explained`` is the form ``c' Σ⁻¹ c`` of the basis at each time, or the solver where places need their own.
    """

    basis: Basis
    times: Array
    explained: Array | Solver

    def part(self, times: slice) -> "Stage":
        """The stage of some of the times."""
        return Stage(
            self.basis,
            self.times[times],
            self.explained if isinstance(self.explained, Solver) else self.explained[times],
        )

    def _directly(self, solver: Solver, places: Places, wanted: Array, tick: Tick) -> Array:
        fitted, covariance = self.basis.fitted, self.basis.covariance
        total, rows = np.zeros(wanted.shape), np.flatnonzero(wanted.any(axis=1))
        cross = Cross(covariance.spatial(Pairs(places, fitted.sites.places), fitted.values), places)
        for row, diagonal in zip(rows, solver.diagonals(cross, self.times[rows], wanted[rows]), strict=True):
            total[row, wanted[row]] = diagonal
            tick(len(places))
        tick(len(places) * (len(wanted) - len(rows)))
        return total

    def predict(
        self, cells: Cells, wanted: Array | None = None, tick: Tick = silent
    ) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Blocks of the mean and variance at cells with this stage's times: ``(times, places, mean, variance)``.

        Cells that are not ``wanted`` (M, G) may get any variance.
        """
        basis, fitted, explained = self.basis, self.basis.fitted, self.explained
        columns = fitted.gls.solved
        reduced = basis.reduce(columns, self.times)
        width = max(_PLACES, basis.size) if isinstance(explained, Solver) else _PLACES
        # A target's design is built in large blocks, which is cheap; the products run on blocks that fit the cache.
        for wide in blocks(len(cells.places), width * max(1, 4e5 // (width * len(self.times)))):
            known = np.zeros(0)
            for times in blocks(len(self.times), 2e6 / len(columns) / (wide.stop - wide.start)):
                design, everywhere = cells.design(times, wide), cells.places[wide]
                if isinstance(explained, Solver) and not known.size:
                    chosen = (
                        np.ones((len(self.times), len(everywhere)), bool)
                        if wanted is None
                        else wanted[:, wide]
                    )
                    parts = blocks(len(everywhere), width)
                    known = np.hstack(
                        [self._directly(explained, everywhere[part], chosen[:, part], tick) for part in parts]
                    )
                mean, variance = np.full((2, *design.shape[:2]), np.nan)
                usable = np.flatnonzero(np.isfinite(design).all(axis=2).any(axis=0) & everywhere.known)
                for part in blocks(len(usable), width):
                    index = usable[part]
                    places = everywhere[index]
                    features = basis.features(places)
                    carried = basis.expand(reduced[:, times], features, columns, places, self.times[times])
                    mean[:, index], leverage = mean_and_leverage(fitted, design[:, index], carried)
                    prior = basis.covariance(Pairs(places), np.zeros(1), fitted.values)
                    if isinstance(explained, Solver):
                        reduction = known[times][:, index]
                    else:
                        reduction = np.array([quadratic_forms(form, features) for form in explained[times]])
                    variance[:, index] = np.maximum(prior - reduction, 0) + (leverage**2).sum(axis=0)
                if not isinstance(explained, Solver):
                    tick(mean.size)
                yield times, wide, mean, variance


class Kriging:
    """Predicts one kind of quantity at the given places, or at any part of them."""

    def __init__(self, fitted: Fitted, kind: str, places: Places) -> None:
        self.fitted = fitted
        self.basis = Basis(fitted, predicted_covariance(fitted, kind), own=any_fitted(fitted, places))
        self._few = len(places) <= self.basis.size or self.basis.covariance.interaction is not None

    @property
    def stage_length(self) -> int:
        """How many times' forms are held at once."""
        return max(1, int(min(self.fitted.memory / 8, 2e8) / 8 / max(self.basis.size, 1) ** 2))

    def solver(self) -> Solver | None:
        """The factorisation that `stages` needs, if any."""
        return self.fitted.solver() if self.basis.size or self.basis.covariance.interaction else None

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
                yield (
                    part,
                    Stage(
                        self.basis,
                        times[part],
                        np.fromiter(islice(forms, count), (float, (size, size)), count),
                    ),
                )


def krige(
    fitted: Fitted, cells: Cells, kind: str, wanted: Array | None = None, tick: Tick = silent
) -> Iterator[tuple[slice, slice, Array, Array]]:
    """Blocks of the mean and variance, on the transformed scale: ``(times, places, mean, variance)``."""
    kriging = Kriging(fitted, kind, cells.places)
    for part, stage in kriging.stages(kriging.solver(), cells.times):

        def shifted(times: slice, first: int = part.start) -> slice:
            return slice(first + times.start, first + times.stop)

        some = Cells(cells.places, stage.times, lambda times, places: cells.design(shifted(times), places))
        for times, *rest in stage.predict(some, None if wanted is None else wanted[part], tick):
            yield shifted(times), *rest  # type: ignore[misc]


def krige_whole(fitted: Fitted, cells: Cells, kind: str, wanted: Array | None = None) -> tuple[Array, Array]:
    """The mean and variance (M, G)."""
    mean, variance = np.empty((2, *cells.shape))
    with blas_threads(single=False):
        for times, places, *block in krige(fitted, cells, kind, wanted):
            mean[times, places], variance[times, places] = block
    return mean, variance
