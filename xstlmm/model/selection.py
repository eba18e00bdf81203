"""``covariance="auto"``: one change at a time, which AIC proposes and held-out data decide on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array, Tick, Values
from xstlmm.engine.covariance.families import SPATIAL
from xstlmm.engine.covariance.kernels import RATIO
from xstlmm.engine.covariance.parameters import Extent, Kind
from xstlmm.engine.linalg import SingularCovarianceError
from xstlmm.engine.optimize.estimator import Estimator
from xstlmm.engine.optimize.label_switching import upright
from xstlmm.engine.optimize.newton.search import Optimum
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.validate.confounding import blurs_the_mean, displaces_the_mean
from xstlmm.engine.validate.holdout import FOLDS, mean_scores, relative, standard_error
from xstlmm.engine.validate.trials import Sample, trial
from xstlmm.errors import StlmmError, collect_warnings
from xstlmm.model.candidates import changed, changes, described, is_dispensable_scale
from xstlmm.model.model import Model
from xstlmm.model.options import CHOICES, TILED, FitOptions
from xstlmm.wording import counted

_FEWEST = {"values": 300, "stations": 8, "times": 6}  # With less, held-out scores are noise.
_FEW_STATIONS = 30
"""Up to here a change must gain a standard error, and cost the held-out stations nothing; and so must the first model
against the product-sum. AIC is no guide there, since it rewards fitting the quirks of one station."""
_OTHER_PANEL = {"varying", "scale", "anisotropy", "distance_covariates"}
_LARGER_STATE, _TRIED_WORKLOAD = {"drift", "time_correlation"}, 1.2e9
"""These changes need the Markov solver with a larger state, and are tried up to this `Sites.workload`."""
_SLOW, _FREE_WORKLOAD = _LARGER_STATE | {"space_correlation", "anisotropy"}, 2e8
"""These slow every use of the fit. Above this workload they must be `_DECISIVE`, and lose nothing."""
_UNCERTAIN_STATIONS, _UNCERTAIN_WORKLOAD = 20, 2e9
"""Predictions allow for the parameters' errors below both. They are then repeated for each parameter."""
_DECISIVE, _NOISE = 20, 0.003
"""A change that lowers AIC by so much may raise CRPS by this share, which is within the noise of the folds. Any
other change must lower it by as much."""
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
    sample: Estimator
    optimum: Optimum
    aic: float
    scores: list[Array] = field(default_factory=list)

    @property
    def values(self) -> dict[str, float]:
        return upright(self.optimum.values, self.sample)

    @property
    def posterior(self) -> Posterior:
        return self.sample.posterior(self.optimum.values, self.optimum.result)


def plain_options(asked: FitOptions, model: Model) -> FitOptions:
    """The first model: the flexible family, for small data the product-sum, and at one time the spatial model."""
    if "parameter_uncertainty" in asked.unstated:
        asked = replace(asked, parameter_uncertainty=_needs_parameter_uncertainty(model))
    if len(model.panel.network.times) == 1:
        return replace(asked, covariance=SPATIAL)
    return replace(asked, covariance="product_sum" if _too_small(model) else "flexible")


def _needs_parameter_uncertainty(model: Model) -> bool:
    """Whether the data are so few that the errors of the covariance parameters widen the intervals noticeably."""
    sites = model.data.sites
    few = len(sites.places) < _UNCERTAIN_STATIONS or sites.count < _FEWEST["values"]
    return few and sites.workload <= _UNCERTAIN_WORKLOAD


def _too_small(model: Model) -> str:
    mask = model.data.sites.mask
    sizes = {"values": int(mask.sum()), "stations": mask.shape[1], "times": mask.shape[0]}
    counting = ["stations"] if len(model.panel.network.times) == 1 else _FEWEST
    return " and ".join(f"{sizes[what]} {what}" for what in counting if sizes[what] < _FEWEST[what])


class Selection:
    """The search among models, from ``first``. Only the ``unstated`` options change; ``fixed`` is in its units."""

    def __init__(self, first: Model, unstated: tuple[str, ...], fixed: Values, tick: Tick) -> None:
        self.unstated, self.fixed, self.tick = unstated, fixed, tick
        self.model, self.values, self.rows = first, dict[str, float](), list[Row]()
        self.compared, self._extent = 0, Extent(first.data.sites)
        self.longest = self._extent.finite()
        start = described({"covariance": first.options.covariance})
        if small := _too_small(first):
            self.rows.append(Row(start, True, f"{small} are too few to choose by"))
            return
        self._sample = Sample.of(self._estimator(first))
        try:
            best = self._scored(self._fitted(first, None))
        except SingularCovarianceError:  # The whole may still be regular, and says why if it is not.
            self.rows.append(Row(start, True, "the sample's covariance is singular, so nothing was compared"))
            return
        self.keep, self.compared = self._sample.keep, int(self._sample.keep.sum())
        self._workload, self._few = first.data.sites.workload, len(first.data.sites.places) <= _FEW_STATIONS
        self.rows.append(Row(start, True, "the first model", best.aic, mean_scores(best.scores)))
        for change in changes(first):
            if set(change) <= {*unstated, "covariance", "fixed"}:
                best = self._better(best, change)
                self.longest = self._extent.finite(best.values.get(RATIO, 1.0))
        self.model, self.values = best.model, best.values

    def _estimator(self, model: Model) -> Estimator:
        options = model.options
        solver = "auto" if options.solver == TILED else options.solver
        fixed = {name: options.fixed[name] for name in options.fixed.keys() & {"time_smoothness"}} | dict(
            self.fixed
        )
        partition = Partition(model.data.sites, solver, options.memory)
        given = model.data, partition, options.spec, options.start, fixed
        return Estimator(*given, tick=self.tick, longest=self.longest)

    def _fitted(self, model: Model, best: _Rival | None) -> _Rival:
        whole = self._estimator(model)
        if lacking := sorted(whole.fixed.keys() - whole.family.parameters.keys()):
            raise StlmmError(f"it lacks the fixed {lacking[0]!r}")
        if model.options.solver not in ("auto", TILED):
            _ = whole.plans  # Refuses a model that the solver which was asked for cannot take.
        part = whole.on(self._sample.keep)
        found = trial(part, best.values if best else {}, restricted=model.options.method == "reml")
        new = [name for name in found.values if best and name not in best.optimum.values]
        variances = set(new) & set(part.family.names(Kind.VARIANCE))
        if best and variances and not any(found.values[name] for name in variances):
            # What such a search gained is what the last one left.
            found = replace(found, objective=max(found.objective, best.optimum.objective))
        return _Rival(model, part, found, part.aic(found))

    def _scored(self, rival: _Rival, most: int = FOLDS) -> _Rival:
        restricted = rival.model.options.method == "reml"
        return replace(
            rival, scores=self._sample.scores(rival.sample, rival.optimum, most, restricted=restricted)
        )

    def _rival(self, best: _Rival, change: dict[str, Any]) -> _Rival:
        """The best model with one change, fitted to the sample. Raises if that cannot be done."""
        panel, options = best.model.panel, changed(best.model.options, change)
        if change.keys() & _LARGER_STATE and self._workload > _TRIED_WORKLOAD:
            raise StlmmError("too slow for data of this size")
        if change.keys() & _OTHER_PANEL:
            with collect_warnings():  # These data have been remarked on.
                panel = options.panel(panel.data, panel.formulas, panel.stated)
        # Without the covariates in its distance, a field may have passed for a nugget: that is no start.
        return self._fitted(Model(panel, options), None if "distance_covariates" in change else best)

    def _better(self, best: _Rival, change: dict[str, Any]) -> _Rival:
        """The model with this change if it wins, or else the one without."""
        name, simpler = described(change), "covariance" in change
        try:
            rival = self._rival(best, change)
            if rival.aic >= best.aic and not (simpler and self._few):
                self.rows.append(Row(name, False, "AIC is no lower", rival.aic))
                return best
            decisive = rival.aic < best.aic - _DECISIVE
            slow = bool(change.keys() & _SLOW) and self._workload > _FREE_WORKLOAD
            if slow and not decisive:
                self.rows.append(Row(name, False, "AIC falls too little for a slower model", rival.aic))
                return best
            pair = rival.posterior, best.posterior
            if displaces_the_mean(*pair) or (
                is_dispensable_scale(change, best.model) and blurs_the_mean(*pair)
            ):
                self.rows.append(Row(name, False, "the scale would stand in for the mean", rival.aic))
                return best
            rival = self._scored(rival, len(best.scores))
        except StlmmError as error:
            self.rows.append(Row(name, False, f"not tried: {error}"))
            return best
        rivalled = best.scores[: len(rival.scores)]
        scores, reference = mean_scores(rival.scores), mean_scores(rivalled)
        loss, noise = relative(scores, reference), standard_error(rival.scores, rivalled)
        if "local_variance" in change:  # Its many weights follow the held-out stations too.
            kept = loss <= -noise
        elif not self._few:
            kept = loss <= (0 if slow or simpler else _NOISE if decisive else -_NOISE)
        elif simpler:
            kept = loss <= noise
        else:
            kept = loss <= -noise and relative(scores[:1], reference[:1]) <= _NOISE
        note = f"CRPS {loss:+.2%} ± {noise:.2%} on {counted(len(rivalled), 'fold(s)')}"
        self.rows.append(Row(name, bool(kept), note, rival.aic, scores))
        return rival if kept else best

    def table(self, options: FitOptions, held: Values) -> xr.Dataset:
        """What `Fit.selection` gives. ``options`` and the ``held`` ranges are those of the final fit."""
        names, kept, notes, aic, scores = zip(*self.rows, strict=True)
        titles = ("held-out stations", "held-out blocks of time")
        columns: dict[str, tuple[Any, Mapping[str, str]]] = {
            "kept": (np.array(kept), {"long_name": "whether the change is part of the model"}),
            "aic": (np.array(aic), {"long_name": "AIC on the compared values"}),
            **{
                f"{part}_crps": (
                    column,
                    {"long_name": f"mean CRPS of {title}", "units": self.model.panel.unit},
                )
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
            {"options": json.dumps(chosen), "compared_values": self.compared}
            | ({"held_ranges": ", ".join(held)} if held else {}),
        )
