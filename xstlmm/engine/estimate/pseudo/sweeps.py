"""Sweeps that bring all pseudo-values into agreement with what the other values predict.

A sweep factorises the covariance, which gives the block of the precision P within each time. Cells of one time
hang together most closely, so they are iterated on that small block until they agree, before the next sweep.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.likelihood.objective import Evaluation, Likelihood
from xstlmm.engine.linalg import SingularCovarianceError, row_dots, whitener
from xstlmm.engine.observation.acceleration import Updates
from xstlmm.engine.observation.cavities import Cavities, SiteParameters

MOST_SWEEPS = 60
UNSETTLED = (
    "the sweeps over the censored or doubtful values did not settle, so the results may be off. This comes from long "
    "censored runs with hardly any noise, or a term that only such values bear on. Hold the nugget above 0 with "
    "fixed=, or use fewer terms."
)
_MOST_ROUNDS = 12  # Within a time, in one sweep.
_ROUND_GAIN = 1e-3  # They end at this share of the sweep's misfit; other times then hold what is left.
_STEP_SHARE = 0.02  # A long step of a search is judged at this share of the misfit that it made,
_LOOSEST = 20  # up to so many times the tolerance.
_LOST = 20  # A point so far above the best will not be reported,
_LOSING_SHARE = 1e-3  # and is judged at this share of the further difference.
_FREE_SWEEPS = 4  # After so many, doubtful readings get an inertia that doubles, which ends any cycle.


def tolerance_for(count: int) -> float:
    """The misfit at which so many values have settled. The deviance is then right to about five times this."""
    return 1e-6 + 3e-9 * count


class _Times:
    """Some cells, in the order of their times, with the other times' pseudo-values held."""

    def __init__(self, cavities: Cavities, times: Array, blocks: dict[int, Array]) -> None:
        self._cavities = cavities
        labels, starts, self._groups = np.unique(times, return_index=True, return_inverse=True)
        self._spans = [slice(*pair) for pair in pairwise([*starts, len(times)])]
        self._blocks = [blocks[time] for time in labels.tolist()]
        total = cavities.variance + cavities.held.extra
        self._pull = (cavities.error + cavities.held.shift) / total
        self._precision = 1 / total
        self._joint: dict[int, tuple[Array, Array]] = {}
        self._first = cavities.held, self._pull.copy()

    def _refresh(self, group: int, pseudo: SiteParameters) -> None:
        """The pulls and precisions of one time's cells, with new pseudo-values."""
        span = self._spans[group]
        held, score = self._first
        if group not in self._joint:
            white = whitener(self._blocks[group])[0]
            covariance = white.T @ white
            errors = covariance @ score[span] - held.shift[span]
            self._joint[group] = errors, covariance - np.diag(held.extra[span])
        errors, covariance = self._joint[group]
        white = whitener(covariance + np.diag(pseudo.extra[span]))[0]
        self._pull[span] = white @ (errors + pseudo.shift[span]) @ white
        self._precision[span] = row_dots(white.T, white.T)

    def agreed(self, enough: float) -> SiteParameters:
        """The pseudo-values at which each time's misfit is below ``enough``."""
        cavities, groups = self._cavities, self._groups
        updates = Updates(cavities.side, groups, 0.9)
        going = np.ones(len(self._spans), bool)
        for _ in range(_MOST_ROUNDS):
            moving = going[groups] & ~cavities.waiting(groups)
            pseudo = updates(cavities, cavities.wanted).where(moving, cavities.held)
            going &= np.bincount(groups, cavities.misfit) > enough
            if not going.any():
                break
            for group in np.flatnonzero(going).tolist():
                try:
                    self._refresh(group, pseudo)
                except SingularCovarianceError:  # A coefficient rests on these cells alone.
                    going[group] = False
            error, variance = Cavities.moments(self._pull, self._precision, pseudo)
            cavities = replace(cavities, error=error, variance=variance, held=pseudo)
        return pseudo


class PropagationSweep:
    """The Gaussian likelihood of the pseudo-values at one ``point``, and the ``cavities`` that it gives."""

    def __init__(self, likelihood: Likelihood, data: PseudoData, values: Values, inertia: float) -> None:
        self.data = data
        self.point = Evaluation(replace(likelihood, data=data), values)
        self.scale = data.scale_at(data.scale.values(), values)
        solved = self.point.gls.solved[:, data.sites.mask]
        mask = data.sites.mask
        self._leverage = solved[1:] if likelihood.restricted else solved[:0]
        self._edges = np.append(0, np.cumsum(mask.sum(axis=1)))
        self._room = likelihood.plan.memory / 16
        small = 8.0 * (np.diff(self._edges) ** 2).sum() < self._room
        self._kept = list(self.point.solver.time_blocks()) if small else None
        diagonal = np.empty(data.sites.count)
        for time, block in self._blocks():
            diagonal[self._edges[time] : self._edges[time + 1]] = block.diagonal()
        self.score = solved[0]
        self.precision = np.maximum(diagonal - (self._leverage**2).sum(axis=0), 1e-9 * diagonal)
        held = SiteParameters(data.shift / self.scale, data.extra)
        found = Cavities.moments(self.score, self.precision, held)
        self.cavities = Cavities(*found, held, data.side, data.heavy * data.tail, inertia)

    @property
    def objective(self) -> float:
        """The deviance of the readings. A probability has no unit, but its pseudo-value's density has the scale's."""
        unit = 2 * float(np.sum(np.log(self.scale) * (self.data.side != 0)))
        return self.point.objective + self.cavities.correction - unit

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        return iter(self._kept or self.point.solver.time_blocks())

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
        """The pseudo-values on which the cells of each time agree."""
        cavities = self.cavities
        times = np.nonzero(self.data.sites.mask)[0]
        active = ((cavities.wanted.extra > 0) | (cavities.held.extra > 0)) & ~absent
        enough = _ROUND_GAIN * cavities.misfit[active].sum() / len(self._edges)
        shift, extra = np.array(cavities.held)
        for batch in self._batches(active):
            cells = np.flatnonzero(active & np.isin(times, list(batch)))
            shift[cells], extra[cells] = _Times(cavities.part(cells), times[cells], batch).agreed(enough)
        return SiteParameters(shift, extra)

    def moved(self, pseudo: SiteParameters) -> PseudoData:
        """The data with other pseudo-values."""
        return self.data.moved(pseudo.shift * self.scale, pseudo.extra)


def propagate(
    likelihood: Likelihood,
    data: PseudoData,
    values: Values,
    absent: Array | None = None,
    best: float = np.inf,
) -> tuple[PropagationSweep, bool]:
    """The last sweep, from the pseudo-values in ``data``, and whether they have settled.

    Those of ``absent`` cells stay as they are. A point far above the ``best`` objective needs less accuracy.
    """
    absent = np.zeros(len(data.y), bool) if absent is None else absent
    updates = Updates(data.side * ~absent, np.zeros(len(absent), int), 1.0)
    tolerance = tolerance_for(len(absent))
    done = 0
    while True:
        sweep = PropagationSweep(
            likelihood, data, values, (done >= _FREE_SWEEPS) * 2.0 ** (done - _FREE_SWEEPS)
        )
        misfit = sweep.cavities.misfit[~absent].sum()
        if not done and likelihood.names:
            tolerance = np.clip(_STEP_SHARE * misfit, tolerance, _LOOSEST * tolerance)
        settled = bool(misfit < tolerance)
        if (
            settled
            or misfit < _LOSING_SHARE * (sweep.objective - best - _LOST)
            or (done := done + 1) == MOST_SWEEPS
        ):
            return sweep, settled
        data = sweep.moved(updates(sweep.cavities, sweep.proposal(absent)))
        del sweep  # Two factorisations need not fit in memory.
