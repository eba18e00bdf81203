"""The options of a fit, checked and as plain data."""

import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.families import NONSEPARABLE, CovarianceSpec
from xstlmm.engine.covariance.parameters import plain_values
from xstlmm.engine.observation.transforms import POWER, SCALE, TRANSFORMS
from xstlmm.engine.solvers.planner import SOLVERS
from xstlmm.engine.validate.shrinkage import WEIGHTS
from xstlmm.errors import ModelError, collect_warnings, require_one_of
from xstlmm.memory import DEFAULT_BUDGET, parse_budget
from xstlmm.model.censoring import Bounds, checked_bounds, checked_limit
from xstlmm.model.matrices import LABELS, flattened
from xstlmm.model.measurement import conformed
from xstlmm.model.responses import joined, responses_of
from xstlmm.model.reuse import Origins, basis_of, origins_of, with_scale
from xstlmm.model.surfaces import carried
from xstlmm.stations.layout import Stated
from xstlmm.stations.panel import Panel
from xstlmm.wording import did_you_mean

TILED, AUTO = "tiled", "auto"
CHOICES = (
    "distance_covariates",
    "space_correlation",
    "time_correlation",
    "anisotropy",
    "varying",
    "drift",
    "local_variance",
    "scale",
    "learn",
    "parameter_uncertainty",
)
"""What ``covariance="auto"`` chooses beside the family, unless it is stated."""
TRANSIENT = ("scale_basis", "surfaces", "origins", "unstated")
"""The fields that tell how the options were given. No user gives them, and no file holds them as options."""
_OWN: dict[str, Any] = {
    "transform": None,
    "bounds": checked_bounds,
    "detection_limit": checked_limit,
    "noise": None,
}
"""The options that may be mappings by response, with what makes a value plain data."""
_LISTS = {
    "varying": "station covariates or terms of time",
    "distance_covariates": "names of station covariates",
}
_TILES_HELP = 200
"""With fewer stations, a lazy response is read at once unless tiles are asked for: they would be no smaller."""


def whole_number(option: str, value: object) -> int:
    """The value of an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ModelError(f"{option}={value!r} will not do. Give a whole number of 1 or more.")
    return int(value)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `StlmmAccessor.fit` that describe the model. All of them can be written as JSON."""

    covariance: str = "product_sum"
    space_correlation: str = "exponential"
    time_correlation: str = "exponential"
    method: str = "reml"
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    solver: str = "auto"
    transform: str | None = None
    varying: tuple[str, ...] = ()
    anisotropy: bool = False
    drift: bool = False
    distance_covariates: tuple[str, ...] = ()
    local_variance: bool = False
    scale: str | None = None
    learn: bool = False
    noise: str | None = None
    bounds: Bounds | None = None
    detection_limit: float | str | None = None
    robust: bool = False
    parameter_uncertainty: bool = False
    wls_iterations: int = 1
    max_iterations: int = 200
    memory: int = DEFAULT_BUDGET
    by_response: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each response that a mapping names, its own options. The fields of these are then None."""
    scale_basis: str | None = None
    surfaces: str | None = None
    origins: Origins = field(default_factory=dict)
    unstated: tuple[str, ...] = ()

    @classmethod
    def of(cls, **given: Any) -> "FitOptions":
        """Check what can be checked without the data."""
        known = [option.name for option in fields(cls) if option.name not in TRANSIENT]
        for name in given:
            if name not in known:
                hint = did_you_mean(name, known) or f"They are {', '.join(known)}."
                raise ModelError(f"{name!r} is not an option of a fit. {hint}")
        if given.get("covariance") == AUTO:
            given["unstated"] = tuple(name for name in CHOICES if name not in given)
        given["by_response"] = _by_response(given)
        given |= {name: flattened(given.get(name), name) for name in ("start", "fixed")}
        labelled = given.get("fixed")
        for name in ("start", "fixed"):
            given[name] = plain_values(given.get(name), name)
        given |= {
            "fixed": with_scale(labelled, given["fixed"], given.get("transform")),
            "origins": origins_of(labelled),
            "scale_basis": basis_of(labelled),
        }
        for name in {"wls_iterations", "max_iterations"} & set(given):
            given[name] = whole_number(name, given[name])
        for name in (option.name for option in fields(cls) if option.type is bool):
            if not isinstance(switch := given.get(name, False), bool | np.bool_):
                raise ModelError(
                    f"{name}={switch!r} will not do. Give True, and any known parameters in fixed=."
                )
            given[name] = bool(switch)
        given["surfaces"] = carried(labelled, given["fixed"], given["local_variance"])
        given |= {option: _names(option, given.get(option)) for option in _LISTS}
        given["memory"] = parse_budget(given.get("memory"))
        given["bounds"] = checked_bounds(given.get("bounds"))
        given["detection_limit"] = checked_limit(given.get("detection_limit"))
        return cls(**given).checked()

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "FitOptions":
        """The options among a function's arguments."""
        return cls.of(
            **{option.name: arguments[option.name] for option in fields(cls) if option.name in arguments}
        )

    def checked(self) -> "FitOptions":
        """These options, if they go together."""
        self._check()
        self._check_learning()
        for response in self.by_response:
            self.of_response(response).checked()
        return self

    def of_response(self, response: str) -> "FitOptions":
        """Those of one response among several. What is fixed of its Box-Cox transform is also under the plain names."""
        own = replace(self, by_response={}, **self.by_response.get(response, {}))
        fixed = {
            name: self.fixed[key]
            for name in (POWER, SCALE)
            if (key := name_for(name, response)) in self.fixed
        }
        bases = json.loads(self.scale_basis or "{}").get(LABELS, {})
        return replace(own, fixed=self.fixed | fixed, scale_basis=bases.get(response, self.scale_basis))

    def require_responses(self, responses: Sequence[str]) -> None:
        """Refuse a mapping that names any other response."""
        for name in sorted(self.by_response.keys() - set(responses)):
            raise ModelError(
                f"{next(iter(self.by_response[name]))}= names {name!r}, which is not among the responses "
                f"{list(responses)}. {did_you_mean(name, responses)}".rstrip()
            )

    def for_responses(self, responses: Sequence[str]) -> "FitOptions":
        """The options of one model of these responses. Refuses what several cannot take."""
        self.require_responses(responses)
        if len(responses) == 1:
            return self.of_response(responses[0]) if self.by_response else self
        cures = {
            "method='wls'": self.method == "wls" and "Use method='reml'",
            f"covariance={self.covariance!r}": self.covariance in NONSEPARABLE
            and "Use covariance='flexible'",
            "learn=True": self.learn and "Use local_variance=True",
            "robust=True": self.robust and "Mask the outliers that each response's own fit.screen() finds",
        }
        for option, cure in cures.items():
            if cure:
                raise ModelError(
                    f"{option} takes one response, and this fit has {', '.join(map(repr, responses))}. {cure}, or fit "
                    "each by itself with fit_many."
                )
        return replace(self, unstated=tuple(name for name in self.unstated if name not in ("learn", "scale")))

    def _check_learning(self) -> None:
        if self.covariance == AUTO and self.method == "wls":
            raise ModelError(
                "covariance='auto' compares likelihoods, which method='wls' lacks. Use method='reml'."
            )
        if self.learn and self.covariance in ("independent", *NONSEPARABLE):
            raise ModelError(
                f"learn=True has no field to learn in covariance={self.covariance!r}. Use 'flexible' or 'product_sum'."
            )
        for name, weight in self.weights.items():
            if not (self.learn or "learn" in self.unstated) or not 0 <= weight <= 1:
                raise ModelError(
                    f"fixed has {name}={weight!r}. It needs learn=True, and lies between 0 and 1."
                )

    @property
    def weights(self) -> dict[str, float]:
        """Those weights of learning that are fixed."""
        return {name: self.fixed[name] for name in WEIGHTS if name in self.fixed}

    def _check(self) -> None:
        spec = self.spec
        require_one_of("method", self.method, ("reml", "ml", "wls"))
        require_one_of("solver", self.solver, ("auto", *SOLVERS, TILED))
        if self.solver == TILED and self.untileable:
            raise ModelError(
                f"solver='tiled' cannot take {self.untileable}. Leave that out, or use solver='auto' on fewer stations."
            )
        if self.transform is not None:
            require_one_of("transform", self.transform, TRANSFORMS, ", or None")
        if not isinstance(self.noise, str | None):
            raise ModelError(
                f"noise={self.noise!r} will not do. Put the variances in the Dataset, and give their name."
            )
        for entry in self.varying:
            if not entry.strip():
                raise ModelError(f"varying has {entry!r}. Give station covariates or terms of time.")
        if not isinstance(self.scale, str | None):
            raise ModelError(f"scale={self.scale!r} will not do. Give terms as text, such as 'elevation'.")
        if self.scale is not None and self.noise:
            raise ModelError(
                "scale= would multiply the known variances of noise= too. Use one of the two; learn=True finds "
                "each station's further noise."
            )
        if self.method != "wls" and self.wls_iterations != 1:
            raise ModelError(f"wls_iterations={self.wls_iterations} needs method='wls', not {self.method!r}.")
        if self.method == "wls" and (spec.varying or spec.anisotropy or self.scale or self.noise):
            raise ModelError(
                "A variogram by distance and lag shows no varying=, anisotropy=, scale= or noise=. Use method='reml'."
            )
        if self.method == "wls" and (self.distance_covariates or self.local_variance):
            raise ModelError(
                "A variogram by distance and lag shows no distance_covariates= or local_variance=. Use method='reml'."
            )
        if self.method == "wls" and self.non_gaussian:
            raise ModelError(
                f"{self.non_gaussian} needs a likelihood, which method='wls' lacks. Use method='reml'."
            )

    @property
    def non_gaussian(self) -> str:
        """The options that can make readings other than Gaussian."""
        given = {
            "bounds=": self.bounds,
            "detection_limit=": self.detection_limit,
            "robust=True": self.robust or None,
        }
        given |= {
            f"{name}=": True for own in self.by_response.values() for name in own if f"{name}=" in given
        }
        return " and ".join(option for option, value in given.items() if value is not None)

    @property
    def limit_variable(self) -> str | None:
        """The variable that holds the detection limits, if one does."""
        return self.detection_limit if isinstance(self.detection_limit, str) else None

    @property
    def untileable(self) -> str:
        """The options that the tiled solver cannot take."""
        needs = {
            "method='wls'": self.method == "wls",
            f"covariance={self.covariance!r}": self.covariance in NONSEPARABLE,
            **{f"fixed={{{name!r}: {weight:g}}}": weight > 0 for name, weight in self.weights.items()},
        }
        return " and ".join(option for option, given in needs.items() if given)

    @property
    def spec(self) -> CovarianceSpec:
        """The covariance that is chosen; for "auto", the one to start from."""
        given = {option.name: getattr(self, option.name) for option in fields(CovarianceSpec)}
        return CovarianceSpec(**given | ({"covariance": "flexible"} if self.covariance == AUTO else {}))

    def panel(self, dataset: xr.Dataset, formula: str | Sequence[str], stated: Stated) -> Panel:
        """The arrays that this model needs, with any limits and known variances in its terms."""
        if self.by_response or not isinstance(formula, str):
            return self._panel_of_each(dataset, formula, stated)
        panel = self.panel_as_given(dataset, formula, stated)
        if (data := conformed(panel, self.limit_variable, self.noise, self.transform)) is None:
            return panel
        with collect_warnings():  # These data have just been remarked on.
            return self.panel_as_given(data, formula, panel.stated)

    def _panel_of_each(self, dataset: xr.Dataset, given: Any, stated: Stated) -> Panel:
        formulas = list(given) if isinstance(given, list | tuple) else [given]
        responses = responses_of(formulas, dataset.variables)
        self.for_responses(responses)
        pairs = zip(responses, formulas, strict=True)
        panels = [self.of_response(response).panel(dataset, formula, stated) for response, formula in pairs]
        return joined(panels) if len(panels) > 1 else panels[0]

    def panel_as_given(self, dataset: xr.Dataset, formula: str, stated: Stated) -> Panel:
        """The same with nothing converted, for data that a fit already holds."""
        return Panel.of(
            dataset,
            formula,
            stated,
            varying=self.varying,
            distance_covariates=self.distance_covariates,
            scale=self.scale,
            scale_basis=self.scale_basis,
            noise=self.noise,
            limit=self.limit_variable,
            planar=self.anisotropy,
            lazy_from=np.inf
            if self.untileable or self.non_gaussian
            else {TILED: 0, "auto": _TILES_HELP}.get(self.solver, np.inf),
        )


def _by_response(given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Take the mappings by response out of the given options, and add them to any that a saved fit has."""
    found = {response: dict(own) for response, own in given.get("by_response", {}).items()}
    for option, plain in _OWN.items():
        if isinstance(given.get(option), Mapping):
            for response, value in given.pop(option).items():
                found.setdefault(str(response), {})[option] = value
        for own in found.values():
            if plain and option in own:
                own[option] = plain(own[option])
    return found


def _names(option: str, given: Any) -> tuple[str, ...]:
    names = () if given is None else (given,) if isinstance(given, str) else given
    if (
        isinstance(names, Mapping)
        or not np.iterable(names)
        or not all(isinstance(name, str) for name in names)
    ):
        raise ModelError(f"{option}={given!r} will not do. Give {_LISTS[option]}, such as ['elevation'].")
    return tuple(dict.fromkeys(map(str, names)))
