"""Expectation propagation on one block: sweeps that match every site to its cavity.

A sweep factorises the covariance, which gives the block of the precision P within each time. Cells of one time
hang together most closely, so they are iterated on that small block until they agree, before the next sweep.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array
from xstlmm.engine.gls import Solution
from xstlmm.engine.linalg import SingularCovarianceError, row_dots, whitener
from xstlmm.engine.observation.acceleration import Updates
from xstlmm.engine.observation.cavities import EXACT, Cavities, SiteParameters

MOST_SWEEPS = 60
NOT_CONVERGED = (
    "the sweeps over the censored or doubtful values did not settle, so the results may be off. This comes from long "
    "censored runs with hardly any noise, or a term that only such values bear on. Hold the nugget above 0 with "
    "fixed=, or use fewer terms."
)
_MOST_ROUNDS = 12  # Within a time, in one sweep.
_ROUND_GAIN = 1e-3  # They end at this share of the sweep's misfit; other times then hold what is left.
_LOST = 20  # A point so far above the best will not be reported,
_LOSING_SHARE = 1e-3  # and is judged at this share of the further difference.
_FREE_SWEEPS = 4  # After so many, doubtful readings get an inertia that doubles, which ends any cycle.


PREDICTIVE = 1e-4  # The misfit of a reading in one of many neighbourhoods: a hundredth of a standard error.


class Tolerance(NamedTuple):
    """Sites have converged at the misfit ``tight``; the deviance is then right to about five times that.

    A step of a search is judged at a ``share`` of the misfit that it made, up to the ``loosest`` multiple of that.
    """

    tight: float
    share: float = 0.0
    loosest: float = 1.0


def tolerance_for(count: int, *, exact: bool = True) -> Tolerance:
    """For the likelihood of so many readings. Blocks that are not ``exact`` need no more digits than they have."""
    tight = 1e-6 + 3e-9 * count
    if exact:
        return Tolerance(tight, 0.02, 20)
    return Tolerance(max(tight, thresholds.APPROXIMATE / thresholds.MISFITS), 0.2, np.inf)


class _Times:
    """Some cells, in the order of their times, with the other times' sites held."""

    def __init__(self, cavities: Cavities, times: Array, blocks: dict[int, Array]) -> None:
        self._cavities = cavities
        labels, starts, self._groups = np.unique(times, return_index=True, return_inverse=True)
        self._spans = [slice(*pair) for pair in pairwise([*starts, len(times)])]
        self._blocks = [blocks[time] for time in labels.tolist()]
        total = cavities.variance + cavities.held.variance
        self._score = (cavities.error + cavities.held.mean) / total
        self._precision = 1 / total
        self._joint: dict[int, tuple[Array, Array]] = {}
        self._first = cavities.held, self._score.copy()

    def _refresh(self, group: int, ep: SiteParameters) -> None:
        """The scores and precisions of one time's cells, with new sites."""
        span = self._spans[group]
        held, score = self._first
        if group not in self._joint:
            white = whitener(self._blocks[group])[0]
            covariance = white.T @ white
            errors = covariance @ score[span] - held.mean[span]
            self._joint[group] = errors, covariance - np.diag(held.variance[span])
        errors, covariance = self._joint[group]
        white = whitener(covariance + np.diag(ep.variance[span]))[0]
        self._score[span] = white @ (errors + ep.mean[span]) @ white
        self._precision[span] = row_dots(white.T, white.T)

    def agreed(self, enough: float) -> SiteParameters:
        """The sites at which each time's misfit is below ``enough``."""
        cavities, groups = self._cavities, self._groups
        updates = Updates(cavities.approximated, groups, 0.9)
        going = np.ones(len(self._spans), bool)
        for _ in range(_MOST_ROUNDS):
            moving = going[groups] & ~cavities.waiting(groups)
            ep = updates(cavities, cavities.matched).where(moving, cavities.held)
            going &= np.bincount(groups, cavities.misfit) > enough
            if not going.any():
                break
            for group in np.flatnonzero(going).tolist():
                try:
                    self._refresh(group, ep)
                except SingularCovarianceError:  # A coefficient rests on these cells alone.
                    going[group] = False
            error, variance = Cavities.moments(self._score, self._precision, ep)
            cavities = replace(cavities, error=error, variance=variance, held=ep)
        return ep


class _Sweep:
    """The ``cavities`` that the Gaussian solution for some site parameters gives.

    For REML they allow for the error of the coefficients.
    """

    def __init__(self, solution: Solution, restricted: bool, inertia: float) -> None:
        self.solution, data = solution, solution.data
        self._scale = data.own_scale(solution.solver.sigma.values)
        solved = solution.solved[:, data.sites.mask]
        self._score, self._leverage = solved[0], solved[1:] if restricted else solved[:0]
        self._edges = np.append(0, np.cumsum(data.sites.mask.sum(axis=1)))
        self._room = solution.solver.memory / 16
        small = 8.0 * (np.diff(self._edges) ** 2).sum() < self._room
        self._kept = list(solution.solver.time_blocks()) if small else None
        diagonal = np.empty(data.sites.count)
        for time, block in self._blocks():
            diagonal[self._edges[time] : self._edges[time + 1]] = block.diagonal()
        self._precision = np.maximum(diagonal - (self._leverage**2).sum(axis=0), 1e-9 * diagonal)
        held = SiteParameters(solution.ep.mean / self._scale, solution.ep.variance)
        self.cavities = Cavities(
            *Cavities.moments(self._score, self._precision, held), held, data.observation, inertia
        )

    @property
    def correction(self) -> float:
        """`Cavities.correction`. A probability has no unit, but the density of its site's mean has the scale's."""
        return self.cavities.correction - 2 * float(
            np.sum(np.log(self._scale) * (self.solution.data.side != 0))
        )

    def gradient(self) -> Array:
        """(k,): what the Gaussian gradient lacks. The solver scales all noise, but a limit's site is to be held."""
        data = self.solution.data
        held = (data.side != 0) * self.solution.ep.variance * (self._precision - self._score**2)
        names = self.solution.solver.sigma.names
        return np.array([-2 * data.scale[name] @ held if name in data.scale else 0.0 for name in names])

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        return iter(self._kept or self.solution.solver.time_blocks())

    def _batches(self, active: Array) -> Iterator[dict[int, Array]]:
        """The blocks of P between the active cells of each time, as many at once as there is room for."""
        batch: dict[int, Array] = {}
        room = self._room
        for time, block in self._blocks():
            start = self._edges[time]
            if len(local := np.flatnonzero(active[start : self._edges[time + 1]])):
                leverage = self._leverage[:, start + local]
                batch[time] = block.take(local, axis=0).take(local, axis=1) - leverage.T @ leverage
                if (room := room - batch[time].nbytes) < 0:
                    yield batch
                    batch, room = {}, self._room
        if batch:
            yield batch

    def proposal(self, absent: Array) -> SiteParameters:
        """The sites on which the cells of each time agree."""
        cavities = self.cavities
        times = np.nonzero(self.solution.data.sites.mask)[0]
        active = ((cavities.matched.variance > 0) | (cavities.held.variance > 0)) & ~absent
        enough = _ROUND_GAIN * cavities.misfit[active].sum() / len(self._edges)
        found = np.array(cavities.held)
        for batch in self._batches(active):
            cells = np.flatnonzero(active & np.isin(times, list(batch)))
            found[:, cells] = _Times(cavities.take(cells), times[cells], batch).agreed(enough)
        return SiteParameters(*found)

    def unscaled(self, ep: SiteParameters) -> SiteParameters:
        """Sites of the cavities, with their means on the transformed scale again."""
        return SiteParameters(ep.mean * self._scale, ep.variance)


class Propagated(NamedTuple):
    """The last ``solution``, and the sites ``matched`` to its cavities. The ``correction`` and the ``gradient`` (k,)
    turn its Gaussian deviance and derivatives into those of the readings. By default the solution is all there is."""

    solution: Solution
    matched: SiteParameters = EXACT
    correction: float = 0.0
    gradient: Array | float = 0.0
    converged: bool = True


def propagate(
    solve: Callable[[SiteParameters], Solution],
    ep: SiteParameters,
    tolerance: Tolerance,
    *,
    restricted: bool,
    absent: Array | None = None,
    best: float = np.inf,
) -> Propagated:
    """Sweep from the sites ``ep`` until their misfit is below the tolerance.

    Those of ``absent`` (n,) readings stay as they are. A point far above the ``best`` objective needs less accuracy.
    """
    present = np.ones(len(ep.mean), bool) if absent is None else ~absent
    done = 0
    while True:
        sweep = _Sweep(solve(ep), restricted, (done >= _FREE_SWEEPS) * 2.0 ** (done - _FREE_SWEEPS))
        solution, cavities = sweep.solution, sweep.cavities
        misfit, sigma = cavities.misfit[present].sum(), solution.solver.sigma
        if not done:
            updates = Updates(cavities.approximated & present, np.zeros(len(present), int), 1.0)
            tight, share, loosest = tolerance
            enough = np.clip(share * misfit * bool(sigma.names), tight, loosest * tight)
        lost = best < np.inf and misfit < _LOSING_SHARE * (
            solution.gls.deviance(solution.data, sigma.values, restricted=restricted)
            + sweep.correction
            - best
            - _LOST
        )
        if misfit < enough or lost or (done := done + 1) == MOST_SWEEPS:
            matched = sweep.unscaled(cavities.matched)
            return Propagated(solution, matched, sweep.correction, sweep.gradient(), bool(misfit < enough))
        ep = sweep.unscaled(updates(cavities, sweep.proposal(~present)))
        del sweep, solution  # Two factorisations need not fit in memory.
