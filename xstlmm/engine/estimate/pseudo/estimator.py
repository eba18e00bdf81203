"""The search and the posterior for data with pseudo-values."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Values
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.pseudo import starts
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.likelihood import PseudoLikelihood, Settled
from xstlmm.engine.estimate.pseudo.posterior import PseudoPosterior
from xstlmm.engine.estimate.pseudo.sweeps import tolerance_for
from xstlmm.engine.likelihood.objective import Likelihood
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.optimize.estimator import Estimator, sampled_times
from xstlmm.engine.solvers.planner import Plan

_SAMPLED_EXACT = 200
"""The fewest uncensored values in a sample."""
_EFFORT = 8
"""An evaluation takes about so many Gaussian ones: three sweeps, on a solver that is not the fastest."""


@dataclass(frozen=True, eq=False)
class PseudoEstimator(Estimator):
    """Each evaluation settles the pseudo-values first, from those of a ``past`` one."""

    data: PseudoData
    past: list[Settled] = field(default_factory=list)

    @property
    def tolerance(self) -> float:
        """The search cannot see gains that are smaller than the error that the sweeps leave."""
        return 30 * tolerance_for(self.data.sites.count)

    @property
    def effort(self) -> float:
        return _EFFORT * super().effort

    def likelihood(self, plan: Plan, *, restricted: bool) -> Likelihood:
        data = starts.started(self.data, {POWER: 0.5, **self.start, **self.fixed})
        return PseudoLikelihood(data, self.family, plan, self.names, restricted, False, self.past)

    def posterior(self, values: Values, result: Any = None) -> PseudoPosterior:
        return PseudoPosterior(result.data, self.family, values, self.solver, self.memory, result.gls)

    def guide(self, values: Values) -> ModelData:
        return starts.guide(self.data, values)

    def time_effects(self, values: Values) -> None:
        """A limit has no residual to search them with."""

    def sample(self, values: Values) -> Estimator | None:
        """A limit has no residual, so the sample keeps the readings, with the whole trend as one covariate."""
        data, mask = self.data, self.data.sites.mask
        times = sampled_times(data.sites, thresholds.SAMPLED_SHARE)
        if data.sites.count < thresholds.SAMPLED_VALUES or times.sum() < thresholds.SAMPLED_FEWEST:
            return None
        keep = mask & times[:, None]
        guide = self.guide(values)
        trend = (guide.y - guide.least_squares(values)[1][mask])[keep[mask]]
        design = np.vander(trend - trend.mean(), 1 + (np.ptp(trend) > 1e-6 * guide.y.std()))
        part = replace(data.subset(keep), X=design)
        return (
            replace(self, data=part, solver="auto", past=[])
            if (part.side == 0).sum() >= _SAMPLED_EXACT
            else None
        )
