"""A fitted model: the state behind a `Fit`, and the estimates that follow from it directly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import xarray as xr

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.coregional import matrices, unseen
from xstlmm.engine.covariance.parameters import Extent, Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.inference import Inference
from xstlmm.engine.optimize.estimation import Estimate
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.predictive import Predictive
from xstlmm.engine.predict.uncertainty import perturbations
from xstlmm.engine.sites import Pairs
from xstlmm.errors import ModelError
from xstlmm.model.model import Model
from xstlmm.model.surfaces import described
from xstlmm.stations.targets.target import Target
from xstlmm.wording import did_you_mean

ESTIMATED, FIXED, LOWER, UPPER, IDLE = "estimated", "fixed", "on lower bound", "on upper bound", "no effect"


@dataclass(frozen=True, eq=False)
class FittedModel(Model):
    """A model with its estimate. It is plain data, and can go to a worker."""

    estimate: Estimate
    selection: xr.Dataset | None = None
    inherited: Sequence[Values] = ()
    """The `perturbations` of the fit whose parameters an update holds."""

    @cached_property
    def data(self) -> ModelData:
        """The cells that were fitted."""
        return self.posterior.data

    @property
    def posterior(self) -> Posterior:
        """What kriging works on."""
        return self.estimate.posterior

    @cached_property
    def _views(self) -> list["FittedModel"]:
        def view(part: Model) -> FittedModel:
            estimate = replace(self.estimate, posterior=self.posterior.showing(part.index))
            return FittedModel(part.panel, part.options, estimate, whole=self)

        return list(map(view, self._parts))

    @property
    def views(self) -> list["FittedModel"]:
        """For each response, a model with its panel and the posterior of all, whose results are that response's."""
        return self._views or [self]

    @property
    def entire(self) -> "FittedModel":
        """The fit that this one is a view of, or else itself."""
        return cast(FittedModel, self.whole or self)

    def view(self, response: str | None, job: str) -> "FittedModel":
        """One of the `views`, for a job that takes one response. The only one needs no name."""
        known = self.responses
        if response is None and len(known) > 1:
            raise ModelError(
                f"{job} takes one of the responses {known}. Name it, as in response={known[0]!r}."
            )
        if response is not None and not (isinstance(response, str) and response in known):
            hint = did_you_mean(response, known)
            raise ModelError(
                f"response={response!r} is not among this fit's responses, {known}. {hint}".rstrip()
            )
        return self.views[known.index(response) if response else 0]

    def require_one_response(self, job: str) -> None:
        """Refuse a job that has no meaning for several."""
        if self.panel.joint:
            raise ModelError(
                f"{job} needs a fit of one response, and this one has {self.responses}. Fit each by itself."
            )

    @property
    def approximation(self) -> str:
        """How the likelihood and the posterior are approximated. Empty if they are exact."""
        readings = self.data.observation.approximation
        ways = (
            self.posterior.partition.approximation,
            readings and f"the likelihood and the posterior, {readings}",
        )
        return "; ".join(filter(None, ways))

    @cached_property
    def surfaces(self) -> str | None:
        """Any local variances, as JSON."""
        if not self.options.local_variance:
            return None
        return described(
            self.posterior.family, self.posterior.values, self.panel.network, self.options.surfaces
        )

    @property
    def free(self) -> list[str]:
        """The parameters that were estimated."""
        return [name for name in self.posterior.family.parameters if name not in self.options.fixed]

    @cached_property
    def status(self) -> dict[str, str]:
        """For each parameter: fixed, on a bound, without effect because its variance is zero, or estimated."""
        posterior, found = self.posterior, {}
        extent = Extent(posterior.sites)
        acting = posterior.family.covariance.acting(posterior.values)
        for name, parameter in posterior.family.parameters.items():
            value = posterior.values[name]
            lower, upper = extent.bounds(parameter)
            if name in self.options.fixed:
                found[name] = FIXED
            elif name not in acting and parameter.kind not in (Kind.VARIANCE, Kind.SCALE, Kind.POWER):
                found[name] = IDLE
            else:
                low, high = value <= lower * (1 + 1e-9), value >= upper * (1 - 1e-9)
                found[name] = LOWER if low else UPPER if high else ESTIMATED
        idle = unseen(posterior.family, posterior.sites)
        for matrix in matrices(posterior.family.parameters.values()).values():
            for index, row in enumerate(matrix):
                idle |= set(row) - {row[index]} if found[row[index]] == LOWER else set()
        found |= {name: IDLE for name in idle if found[name] != FIXED}
        return found

    @cached_property
    def inference(self) -> Inference:
        """Over the parameters that were estimated and lie inside their bounds."""
        names = [name for name in self.free if self.status[name] == ESTIMATED]
        information = self.estimate.information
        if information is None:
            information = (
                self.posterior.parametric.evaluate(names).information() if names else np.zeros((0, 0))
            )
        else:
            inside = [self.free.index(name) for name in names]
            information = information[np.ix_(inside, inside)]
        return Inference(self.posterior, names, information)

    @cached_property
    def perturbations(self) -> list[dict[str, float]]:
        """The parameters at which predictions are repeated to allow for their errors; none unless that was asked.

        A Box-Cox power is held, since it sets the scale on which errors are measured.
        """
        if not self.options.parameter_uncertainty:
            return []
        parameters, values = self.posterior.family.parameters, self.posterior.values
        if points := self.entire.perturbations if self.whole else self.inherited:
            return [values | {name: float(point[name]) for name in parameters} for point in points]
        names = [name for name in self.free if self.status[name] != IDLE]
        return perturbations(
            self.posterior, [name for name in names if parameters[name].kind is not Kind.POWER]
        )

    def predictive(self, target: Target, kind: str) -> tuple[Predictive, Array]:
        """The joint distribution of a target's `cells`, with their index."""
        cells, index = self.cells(target, self.posterior.family)
        return Predictive(self.posterior, cells, kind, self.perturbations), index

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is the restricted one. A WLS fit reports that too."""
        return self.options.method != "ml"

    @property
    def deviance(self) -> float:
        """-2 log likelihood."""
        if self.options.method == "wls":
            return self.posterior.gls.deviance(self.data, self.posterior.values, restricted=True)
        return self.estimate.objective

    @property
    def parameter_count(self) -> float:
        """What AIC and BIC charge for: REML has no coefficients in its likelihood."""
        count = len(self.free) + (0 if self.restricted else len(self.panel.columns))
        return count + self.estimate.effective_weights if self.estimate.effective_weights else count

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.deviance + 2 * self.parameter_count

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with n - p values for REML."""
        count = self.posterior.sites.count - self.restricted * len(self.panel.columns)
        return self.deviance + self.parameter_count * float(np.log(count))

    @cached_property
    def variance_shares(self) -> dict[str, float]:
        """Each term's share of the variance of one value, averaged over the stations and times."""
        covariance = self.posterior.family.covariance
        values = self.posterior.values
        places = self.posterior.sites.places
        own = Pairs(places[places.response == self.index])
        times = self.posterior.sites.times
        sizes = dict[str, float]()
        for term in covariance.terms:
            size = term.kernel(own, values).mean() * term.correlation.between(times, times, values).mean()
            sizes[term.name] = sizes.get(term.name, 0.0) + term.weight(values) * float(size)
        if covariance.interaction:
            sizes["interaction_variance"] = covariance.interaction[0](values)
        return {name: size / sum(sizes.values()) for name, size in sizes.items()}
