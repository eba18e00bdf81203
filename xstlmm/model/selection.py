"""``covariance="auto"``: one change at a time, which AIC proposes and held-out data decide on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array, Tick, Values
from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.pseudo.estimator import PseudoEstimator
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.validate.holdout import FOLDS, mean_scores, relative
from xstlmm.engine.validate.trials import Sample, cost_of, trial
from xstlmm.errors import SizeError, StlmmError, collect_warnings
from xstlmm.model.candidates import changed, changes, described
from xstlmm.model.model import Model
from xstlmm.model.options import CHOICES, TILED, FitOptions
from xstlmm.wording import counted

_FEWEST = {"values": 300, "stations": 8, "times": 6}  # With less, held-out scores are noise.
_DEAR, _DEARER = 3.0, 2.5
"""A change is not tried if one likelihood of all the data would take so many seconds by the solvers' cost models, and
so many times as long as without it."""
_CHEAP, _BUDGET = 0.3, 1.6
"""Slower trials, by one likelihood of the sample, share this budget."""
_DECISIVE, _NOISE = 20, 0.003
"""A change that lowers AIC by so much may raise CRPS by this share, which is within the noise of the folds. One
that more than doubles the time of a fit must gain as much for each further doubling."""
_UNKNOWN = np.full(2, np.nan)


class Row(NamedTuple):
    """One line of the table. The scores are the held-out stations' and blocks'."""

    change: str
    kept: bool
    note: str
    aic: float = np.nan
    scores: Array = _UNKNOWN


@dataclass(frozen=True, eq=False)
class _Rival:
    model: Model
    optimum: Optimum
    aic: float
    cost: float
    trial_cost: float
    scores: list[Array] = field(default_factory=list)


def plain_options(asked: FitOptions, model: Model) -> FitOptions:
    """The first model: the flexible family, or for small data the product-sum."""
    return replace(asked, covariance="product_sum" if _too_small(model) else "flexible")


def _too_small(model: Model) -> str:
    mask = model.data.sites.mask
    sizes = {"values": int(mask.sum()), "stations": mask.shape[1], "times": mask.shape[0]}
    return " and ".join(f"{sizes[what]} {what}" for what, least in _FEWEST.items() if sizes[what] < least)


def _whole_cost(estimator: Estimator, options: FitOptions) -> float:
    """That of all the data; infinite if only the tiled solver has the memory."""
    try:
        return cost_of(estimator)
    except SizeError:
        if options.solver not in ("auto", TILED) or options.untileable:
            raise
        return np.inf


class Selection:
    """The search among models, from ``first``. Only the ``unstated`` options change; ``fixed`` is in its units."""

    def __init__(self, first: Model, unstated: tuple[str, ...], fixed: Values, tick: Tick) -> None:
        self.unstated, self.fixed, self.tick = unstated, fixed, tick
        self.model, self.values, self.rows = first, dict[str, float](), list[Row]()
        self.compared = 0
        start = described({"covariance": first.options.covariance})
        if small := _too_small(first):
            self.rows.append(Row(start, True, f"{small} are too few to choose by"))
            return
        self._sample = Sample.of(self._estimator(first))
        self.compared = int(self._sample.keep.sum())
        best = self._scored(self._fitted(first, None))
        self._first_cost, self._budget = best.trial_cost, _BUDGET
        self.rows.append(Row(start, True, "the first model", best.aic, mean_scores(best.scores)))
        for change in changes(first):
            if set(change) <= {*unstated, "covariance", "fixed"}:
                best = self._better(best, change)
        self.model, self.values = best.model, dict(best.optimum.values)

    def _estimator(self, model: Model) -> Estimator:
        options = model.options
        solver = "auto" if options.solver == TILED else options.solver
        fixed = {name: options.fixed[name] for name in options.fixed.keys() & {"time_smoothness"}} | dict(
            self.fixed
        )
        kind: Any = PseudoEstimator if isinstance(model.data, PseudoData) else Estimator
        return kind(model.data, options.spec, options.start, fixed, solver, options.memory, tick=self.tick)

    def _fitted(self, model: Model, best: _Rival | None) -> _Rival:
        whole = self._estimator(model)
        if lacking := sorted(whole.fixed.keys() - whole.family.parameters.keys()):
            raise StlmmError(f"it lacks the fixed {lacking[0]!r}")
        part, cost = self._sample.narrowed(whole), _whole_cost(whole, model.options)
        if best is not None:
            self._afford(cost > max(_DEAR, _DEARER * best.cost), cost_of(part))
        found = trial(part, best.optimum.values if best else {}, restricted=model.options.method == "reml")
        new = [name for name in found.values if best and name not in best.optimum.values]
        variances = set(new) & set(part.family.names(Kind.VARIANCE))
        if best and variances and not any(found.values[name] for name in variances):
            # What such a search gained is what the last one left.
            found = replace(found, objective=max(found.objective, best.optimum.objective))
        return _Rival(model, found, found.objective + 2 * len(part.free), cost, cost_of(part))

    def _afford(self, dear: bool, trial_cost: float) -> None:
        """Charge a trial that is much slower than the first to the budget, or refuse it."""
        charge = trial_cost if trial_cost > max(_CHEAP, _DEARER * self._first_cost) else 0.0
        if dear or charge > self._budget:
            raise StlmmError("too slow for data of this size")
        self._budget -= charge

    def _scored(self, rival: _Rival, most: int = FOLDS) -> _Rival:
        part = self._sample.narrowed(self._estimator(rival.model))
        return replace(rival, scores=self._sample.scores(part, rival.optimum, most))

    def _better(self, best: _Rival, change: dict[str, Any]) -> _Rival:
        """The model with this change if it wins, or else the one without."""
        panel, name = best.model.panel, described(change)
        try:
            options = changed(best.model.options, change)
            if change.keys() & {"varying", "scale", "anisotropy"}:
                with collect_warnings():  # These data have been remarked on.
                    panel = options.panel(panel.data, panel.formula, panel.stated)
            rival = self._fitted(Model(panel, options), best)
            rival = self._scored(rival, len(best.scores)) if rival.aic < best.aic else rival
        except StlmmError as error:
            self.rows.append(Row(name, False, f"not tried: {error}"))
            return best
        if rival.aic >= best.aic:
            self.rows.append(Row(name, False, "AIC is no lower", rival.aic))
            return best
        scores, count = mean_scores(rival.scores), len(rival.scores)
        loss = relative(scores, mean_scores(best.scores[:count]))
        slower = max(np.log2(max(rival.trial_cost, _CHEAP / 3) / max(best.trial_cost, _CHEAP / 3)) - 1, 0)
        kept = bool(loss <= _NOISE * ((rival.aic < best.aic - _DECISIVE) - slower))
        self.rows.append(
            Row(name, kept, f"CRPS {loss:+.2%} on {counted(count, 'fold(s)')}", rival.aic, scores)
        )
        return rival if kept else best

    def table(self, options: FitOptions, unit: str) -> xr.Dataset:
        """What `Fit.selection` gives. ``options`` are those of the final fit."""
        names, kept, notes, aic, scores = zip(*self.rows, strict=True)
        titles = ("held-out stations", "held-out blocks of time")
        columns: dict[str, tuple[Any, Mapping[str, str]]] = {
            "kept": (np.array(kept), {"long_name": "whether the change is part of the model"}),
            "aic": (np.array(aic), {"long_name": "AIC on the compared values"}),
            **{
                f"{part}_crps": (column, {"long_name": f"mean CRPS of {title}", "units": unit})
                for part, title, column in zip(
                    ("station", "block"), titles, np.transpose(scores), strict=True
                )
            },
            "note": (np.array(notes), {}),
        }
        chosen = {name: getattr(options, name) for name in ("covariance", *CHOICES, "fixed")}
        return xr.Dataset(
            {name: ("candidate", *column) for name, column in columns.items()},
            {"candidate": np.array(names)},
            {"options": json.dumps(chosen), "compared_values": self.compared},
        )
