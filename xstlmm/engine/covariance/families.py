"""The covariance families: how each one's parameters make the terms."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.arma import Arma, regular_step
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE, Correlation, Decay, RankOne
from xstlmm.engine.covariance.kernels import ANGLE, RATIO, ConstantKernel, Field, Kernel, Slope, WhiteKernel
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.covariance.nonseparable import NONSEPARABILITY, CressieHuang, Gneiting, Interaction
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.covariance.terms import Covariance, Term, Weight
from xstlmm.errors import ModelError, require_one_of

SPACE_CORRELATIONS = ("exponential", "spherical", "gaussian", "matern")
TIME_CORRELATIONS = (*SPACE_CORRELATIONS, "tent", "periodic", "arma(p,q)")
SPATIAL = "spatial"
NONSEPARABLE = ("gneiting", "cressie_huang")
_ARMA = re.compile(r"arma\((\d),(\d)\)|ar\((\d)\)|ma\((\d)\)")


class Limit(NamedTuple):
    """A ``range``, and for each variance that decays with it the one that this turns into as the range goes to zero."""

    range: str
    variances: dict[str, str]


@dataclass(frozen=True, eq=False)
class Family:
    """A covariance and its parameters, in the order in which they are shown; and what a search should know of them.

    Attributes
    ----------
    limits
        Fields that can take over from other terms. Where their range is vague, it is tried elsewhere.
    exchangeable
        Pairs of parameters that make a further start when all change places.
    ordered
        Pairs that give the same covariance when all change places. The first pair are ranges in time, which are
        reported in falling order.
    endless
        A field whose range, if it ends on a bound, is reported just within it.
    ties
        For each range that the next simpler family lacks, the one that it equals there.
    """

    covariance: Covariance
    parameters: dict[str, Parameter]
    limits: tuple[Limit, ...] = ()
    exchangeable: dict[str, str] = field(default_factory=dict)
    ordered: dict[str, str] = field(default_factory=dict)
    endless: Limit | None = None
    ties: dict[str, str] = field(default_factory=dict)

    def names(self, *kinds: Kind) -> list[str]:
        """The parameters of these kinds."""
        return [name for name, parameter in self.parameters.items() if parameter.kind in kinds]


@dataclass(frozen=True)
class TimeSlope:
    """A term of time whose slopes differ from place to place. Its ``columns`` share their parameters.

    ``source`` is the entry of ``varying`` that it comes from.
    """

    name: str
    source: str
    columns: tuple[RankOne, ...]


@dataclass(frozen=True)
class CovarianceSpec:
    """The covariance that was asked for. Making one checks it."""

    covariance: str = "product_sum"
    space_correlation: str = "exponential"
    time_correlation: str = "exponential"
    anisotropy: bool = False
    varying: tuple[str, ...] = ()
    drift: bool = False
    distance_covariates: tuple[str, ...] = ()
    local_variance: bool = False

    def __post_init__(self) -> None:
        require_one_of("covariance", self.covariance, FAMILIES, ", or 'auto' in a fit")
        require_one_of("space_correlation", self.space_correlation, SPACE_CORRELATIONS)
        if self.arma_order is None:
            arma = ", or 'arma(p,q)' with orders such as 'arma(2,1)'"
            require_one_of("time_correlation", self.time_correlation, TIME_CORRELATIONS[:-1], arma)
        if self.covariance == "gneiting" and self.space_correlation == "spherical":
            raise ModelError(
                "covariance='gneiting' is not positive definite with space_correlation='spherical'. "
                "Use 'exponential', 'gaussian' or 'matern'."
            )
        if self.covariance in NONSEPARABLE and self.arma_order:
            raise ModelError(
                f"covariance={self.covariance!r} needs a time range, which ARMA lacks. Use 'exponential'."
            )
        if self.covariance == "independent" and (self.varying or self.anisotropy):
            raise ModelError(
                "covariance='independent' takes neither varying= nor anisotropy=. Use 'product_sum'."
            )
        if self.covariance == "independent" and self.distance_covariates:
            raise ModelError(
                "covariance='independent' has no distance for distance_covariates=. Use 'product_sum'."
            )
        if self.covariance in NONSEPARABLE and self.local_variance:
            raise ModelError(
                f"local_variance=True is not available for covariance={self.covariance!r}. Use 'flexible'."
            )
        for name in self.distance_covariates:
            if f"station_{name}" in self.distance_covariates:
                raise ModelError(
                    f"distance_covariates has {name!r} and 'station_{name}', whose parameters would share a name. "
                    "Rename one of them."
                )

    def require_valid_in(self, dimensions: int) -> None:
        """Refuse a correlation that is not positive definite with these covariates beside so many coordinates."""
        if (total := dimensions + len(self.distance_covariates)) <= 3:
            return
        if self.covariance in NONSEPARABLE:
            option, cure = f"covariance={self.covariance!r}", "covariance='flexible'"
        elif self.space_correlation == "spherical":
            option, cure = "space_correlation='spherical'", "space_correlation='exponential'"
        else:
            return
        plane = "measure in a plane, with ds.stlmm(project=...), and " * (dimensions == 3)
        raise ModelError(
            f"{option} is positive definite in three dimensions at most, and with distance_covariates="
            f"{list(self.distance_covariates)} distance has {total}. Use {cure}; or {plane}give one covariate."
        )

    @property
    def arma_order(self) -> tuple[int, int] | None:
        """(p, q), if the time correlation is ARMA."""
        match = _ARMA.fullmatch(str(self.time_correlation).lower().replace(" ", ""))
        order = (int(match[1] or match[3] or 0), int(match[2] or match[4] or 0)) if match else (0, 0)
        return order if any(order) else None

    def family(
        self, times: Array, time_slopes: Sequence[TimeSlope] = (), basis: RadialBasis | None = None
    ) -> Family:
        """The family, for data at these times. What ``varying`` lists beside terms of time is on stations.

        Any local variances are on the ``basis``; without one, only the family's parameters are of use.
        """
        timed = {slope.source for slope in time_slopes}
        on_stations = [name for name in self.varying if name not in timed]
        builder = FamilyBuilder(self, times, station_covariates(on_stations, self.distance_covariates))
        FAMILIES[self.covariance](builder)
        for column, name in enumerate(on_stations):
            builder.add(f"{name}_slope_variance", f"{name}_slope", builder.in_time(), Slope(column))
            builder.add(f"{name}_slope_nugget", f"{name}_slope", WHITE, Slope(column))
        for slope in (slope for slope in time_slopes if slope.source in self.varying):
            builder.add_time_slope(slope)
        if self.drift:
            slow = Decay("exponential", builder.declare("drift_time_range", Kind.DURATION, guess=30.0))
            builder.add("drift_variance", "drift", slow, builder.field("drift_space_range"))
            builder.add("drift_nugget", "drift", slow, WhiteKernel())
            builder.search["ordered"] = {
                "drift_time_range": "time_range",
                "drift_space_range": "space_range",
                "drift_variance": "interaction_variance",
                "drift_nugget": "interaction_nugget",
            }
            if "limits" in builder.search:
                builder.search["limits"] += (Limit("drift_space_range", {"drift_variance": "drift_nugget"}),)
        return builder.finish(basis if self.local_variance else None)

    @property
    def nested(self) -> "CovarianceSpec | None":
        """The next simpler covariance that this one contains."""
        if self.drift:
            return replace(self, drift=False)
        return replace(self, covariance="product_sum") if self.covariance == "flexible" else None


def station_covariates(varying: Sequence[str], distance: Sequence[str]) -> tuple[str, ...]:
    """The names of the columns of `Places.covariates`: those whose slopes vary, then the others in the distance."""
    return tuple(dict.fromkeys((*varying, *distance)))


class FamilyBuilder:
    """Collects a family's terms, and declares each parameter as it is first used.

    A range's ``guess`` is where its search starts, as a multiple of the range that the data suggest.
    """

    def __init__(self, spec: CovarianceSpec, times: Array, covariates: Sequence[str] = ()) -> None:
        self.spec, self.times, self.covariates = spec, times, covariates
        self.terms: list[Term] = []
        self.parameters: dict[str, Parameter] = {}
        self.interaction: tuple[Weight, Interaction] | None = None
        self.search: dict[str, Any] = {}
        """The attributes of the `Family` that guide a search."""

    def declare(self, name: str, kind: Kind, column: int | None = None, guess: float = 1.0) -> str:
        """A parameter, by its name."""
        self.parameters.setdefault(name, Parameter(name, kind, column, guess=guess))
        return name

    def add(self, name: str, effect: str, correlation: Correlation, kernel: Kernel) -> None:
        """A term with the variance ``name``."""
        decays = (kernel.decay if isinstance(kernel, Field) else None, correlation)
        ranges = tuple(decay.range for decay in decays if isinstance(decay, Decay))
        slope = kernel.column if isinstance(kernel, Slope) else None
        self.parameters[name] = Parameter(name, Kind.VARIANCE, slope, ranges)
        self.terms.append(Term(name, effect, Weight((name,)), correlation, kernel))

    def add_time_slope(self, slope: TimeSlope) -> None:
        """For each column, a field of slopes and each station's own slope."""
        effect = f"{slope.name}_slope"
        square = sum(float((column.at(self.times) ** 2).mean()) for column in slope.columns)
        for part, kernel in {"variance": self.field(f"{effect}_range"), "nugget": WhiteKernel()}.items():
            name = f"{effect}_{part}"
            for column in slope.columns:
                self.add(name, effect, column, kernel)
            self.parameters[name] = replace(self.parameters[name], square=square)

    def field(self, reach: str = "space_range", guess: float = 1.0, *, station: bool = False) -> Field:
        """The chosen correlation in space, with this range. That of the ``station`` effects has its own stretches."""
        shape = self.spec.space_correlation
        decay = Decay(shape, self.declare(reach, Kind.DISTANCE, guess=guess))
        if shape == "matern":
            decay = replace(decay, smoothness=self.declare("space_smoothness", Kind.SMOOTHNESS))
        if self.spec.anisotropy:
            self.declare(ANGLE, Kind.ANGLE)
            self.declare(RATIO, Kind.RATIO)
        columns = {
            f"{'station_' * station}{name}_distance": self.covariates.index(name)
            for name in self.spec.distance_covariates
        }
        stretches = tuple(
            (self.declare(name, Kind.STRETCH, column), column) for name, column in columns.items()
        )
        return Field(decay, self.spec.anisotropy, stretches)

    def in_time(self, reach: str = "time_range", guess: float = 1.0) -> Correlation:
        """The chosen correlation in time, with this range. ARMA has none, and is the same for any."""
        if order := self.spec.arma_order:
            ar, ma = (
                tuple(self.declare(f"time_{part}{lag + 1}", Kind.COEFFICIENT) for lag in range(count))
                for part, count in zip(("ar", "ma"), order, strict=True)
            )
            return Arma(ar, ma, regular_step(self.times))
        shape = self.spec.time_correlation
        reach = self.declare(reach, Kind.DURATION, guess=guess)
        if shape == "periodic":
            return Decay("exponential", reach, period=self.declare("time_period", Kind.PERIOD))
        smoothness = self.declare("time_smoothness", Kind.SMOOTHNESS) if shape == "matern" else None
        return Decay(shape, reach, smoothness)

    def finish(self, basis: RadialBasis | None = None) -> Family:
        """The family, with its parameters in the order of their kinds, and with local variances on any basis."""
        ordered = sorted(self.parameters.values(), key=lambda parameter: list(Kind).index(parameter.kind))
        covariance = Covariance(tuple(self.terms), self.interaction)
        covariance = covariance.localised(basis) if basis else covariance
        return Family(covariance, {parameter.name: parameter for parameter in ordered}, **self.search)


def _independent(model: FamilyBuilder) -> None:
    model.add("nugget", "nugget", WHITE, WhiteKernel())


def _spatial(model: FamilyBuilder) -> None:
    """For one time. Both terms are white in time, so that they make one matrix."""
    model.add("space_variance", "station", WHITE, model.field())
    _independent(model)


def _main_effects(model: FamilyBuilder, in_space: Field, in_time: Correlation) -> None:
    model.add("space_variance", "station", CONSTANT, in_space)
    model.add("space_nugget", "station", CONSTANT, WhiteKernel())
    model.add("time_variance", "time", in_time, ConstantKernel())
    model.add("time_nugget", "time", WHITE, ConstantKernel())


def _sum(model: FamilyBuilder) -> None:
    _main_effects(model, model.field(station=True), model.in_time())
    _independent(model)


def _product_sum(model: FamilyBuilder) -> None:
    _main_effects(model, model.field(station=True), model.in_time())
    model.add("interaction_variance", "interaction", model.in_time(), model.field())
    _independent(model)


def _flexible(model: FamilyBuilder) -> None:
    in_space, evolving = model.field(), model.in_time()
    # Station effects are usually more local than the evolving field, and common time effects last longer.
    _main_effects(
        model, model.field("station_range", 1 / 3, station=True), model.in_time("time_effect_range", 3.0)
    )
    model.add("interaction_variance", "interaction", evolving, in_space)
    model.add("interaction_nugget", "interaction", evolving, WhiteKernel())
    model.add("transient_variance", "interaction", WHITE, model.field("transient_range", 2 / 3))
    _independent(model)
    stations = Limit("station_range", {"space_variance": "space_nugget"})
    model.search = {
        "limits": (
            Limit("transient_range", {"transient_variance": "nugget"}),
            stations,
            Limit("time_effect_range", {"time_variance": "time_nugget"}),
            Limit("space_range", {"interaction_variance": "interaction_nugget"}),
            Limit(
                "time_range", {"interaction_variance": "transient_variance", "interaction_nugget": "nugget"}
            ),
        ),
        "exchangeable": {"transient_range": "space_range", "transient_variance": "interaction_variance"},
        "endless": stations,
        "ties": {
            "station_range": "space_range",
            "transient_range": "space_range",
            "time_effect_range": "time_range",
        },
    }


def _separable(model: FamilyBuilder) -> None:
    variance = model.declare("variance", Kind.VARIANCE)
    space, time = (model.declare(f"{axis}_nugget_share", Kind.SHARE) for axis in ("space", "time"))
    in_space, evolving = model.field(), model.in_time()
    model.terms += [
        Term("interaction_variance", "interaction", Weight((variance,), (space, time)), evolving, in_space),
        Term(
            "interaction_nugget", "interaction", Weight((variance, space), (time,)), evolving, WhiteKernel()
        ),
        Term("transient_variance", "interaction", Weight((variance, time), (space,)), WHITE, in_space),
        Term("nugget", "nugget", Weight((variance, space, time)), WHITE, WhiteKernel()),
    ]


def _nonseparable(model: FamilyBuilder, kind: type[Interaction]) -> None:
    _main_effects(model, model.field(station=True), model.in_time())
    model.interaction = Weight((model.declare("interaction_variance", Kind.VARIANCE),)), kind(model.field())
    if kind is Gneiting:
        model.declare(NONSEPARABILITY, Kind.SHARE)
    _independent(model)


FAMILIES: dict[str, Callable[[FamilyBuilder], None]] = {
    "product_sum": _product_sum,
    "separable": _separable,
    "sum": _sum,
    "independent": _independent,
    SPATIAL: _spatial,
    "flexible": _flexible,
    "gneiting": lambda model: _nonseparable(model, Gneiting),
    "cressie_huang": lambda model: _nonseparable(model, CressieHuang),
}
