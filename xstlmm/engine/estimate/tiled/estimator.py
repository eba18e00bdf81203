"""The search of the tiled solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Values
from xstlmm.engine.estimate.tiled.data import TiledData
from xstlmm.engine.estimate.tiled.likelihood import TiledLikelihood, largest_plans
from xstlmm.engine.estimate.tiled.posterior import TiledPosterior
from xstlmm.engine.optimize.estimator import Estimator, sampled_runs, sampled_times
from xstlmm.engine.solvers.planner import Plan

_PILOT_TILES = 4  # A sample has the anchors and at least so many tiles,
_PILOT_TIMES = 1500  # and all times unless there are more than these,
_PILOT_CELLS = 1e6  # and beyond those tiles no more cells than these.


@dataclass(frozen=True, eq=False)
class TiledEstimator(Estimator):
    """Each term takes the exact solver that suits it."""

    data: TiledData

    @cached_property
    def plans(self) -> list[Plan]:
        """The plan of the largest term."""
        return largest_plans(self.data, self.family, self.fixed, self.memory)[:1]

    def name_of(self, plan: Plan) -> str:
        return "tiled"

    def likelihood(self, plan: Plan, *, restricted: bool) -> TiledLikelihood:
        searched = self.names, restricted, self.profiled
        return TiledLikelihood(self.data, self.family, plan, *searched, self.fixed, self.memory)

    def posterior(self, values: Values, result: Any = None) -> TiledPosterior:
        return TiledPosterior(self.data, self.family, values, self.memory, result)

    def guide(self, values: Values) -> TiledData:
        """The anchors and the first tiles, which lie far apart."""
        sites, tiles = self.data.sites, self.data.tiling.tiles
        times = np.ones(len(sites.times), bool)
        if len(times) > _PILOT_TIMES:
            times = sampled_times(sites, max(thresholds.SAMPLED_SHARE, 0.5 * _PILOT_TIMES / len(times)))
        stations = min(thresholds.SAMPLED_SHARE * sites.mask.size, _PILOT_CELLS) / times.sum()
        count = max(_PILOT_TILES, round(stations / len(tiles[-1])))
        return self.data.sample(np.concatenate(tiles[: count + 1]), times, values)

    def sample(self, values: Values) -> Estimator | None:
        guide = self.guide(values)
        if guide.sites.count < self.data.sites.count / 3:
            return replace(self, data=guide)
        runs = sampled_runs(guide, values)
        return None if runs is None else replace(self, data=TiledData.of(runs, self.data.runner))

    def time_effects(self, values: Values) -> None:
        """The sample already has a few tiles at many times."""
