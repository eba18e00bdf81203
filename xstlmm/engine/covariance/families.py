"""The covariance families: how each one's parameters make the terms."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.arma import Arma, regular_step
from xstlmm.engine.covariance.correlations import Constant, Correlation, Decay, White
from xstlmm.engine.covariance.kernels import ANGLE, RATIO, Field, Kernel, Own, Shared, Slope
from xstlmm.engine.covariance.nonseparable import NONSEPARABILITY, CressieHuang, Gneiting, Interaction
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.covariance.terms import Covariance, Slot, Term, Weight
from xstlmm.errors import ModelError, require_one_of

SPACE_CORRELATIONS = ("exponential", "spherical", "gaussian", "matern")
TIME_CORRELATIONS = (*SPACE_CORRELATIONS, "tent", "periodic", "arma(p,q)")
_ARMA = re.compile(r"arma\((\d),(\d)\)|ar\((\d)\)|ma\((\d)\)")


@dataclass(frozen=True, eq=False)
class Family:
    """A covariance and its parameters, in the order in which they are shown."""

    covariance: Covariance
    parameters: dict[str, Parameter]

    def names(self, *kinds: Kind) -> list[str]:
        """The parameters of these kinds."""
        return [name for name, parameter in self.parameters.items() if parameter.kind in kinds]


@dataclass(frozen=True)
class CovarianceSpec:
    """The user's choice of model. Making one checks it."""

    covariance: str = "product_sum"
    space_correlation: str = "exponential"
    time_correlation: str = "exponential"
    anisotropy: bool = False
    varying: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_one_of("covariance", self.covariance, FAMILIES)
        require_one_of("space_correlation", self.space_correlation, SPACE_CORRELATIONS)
        if self.arma_order is None:
            require_one_of(
                "time_correlation",
                self.time_correlation,
                TIME_CORRELATIONS[:-1],
                ", or 'arma(p,q)' with orders such as 'arma(2,1)'",
            )
        if self.covariance == "gneiting" and self.space_correlation == "spherical":
            raise ModelError(
                "covariance='gneiting' is not positive definite with space_correlation='spherical'. "
                "Use 'exponential', 'gaussian' or 'matern'."
            )
        if self.covariance in ("gneiting", "cressie_huang") and self.arma_order:
            raise ModelError(
                f"covariance={self.covariance!r} needs a time range, which ARMA lacks. Use 'exponential'."
            )
        if self.covariance == "independent" and (self.varying or self.anisotropy):
            raise ModelError(
                "covariance='independent' takes neither varying= nor anisotropy=. Use 'product_sum'."
            )

    @property
    def arma_order(self) -> tuple[int, int] | None:
        """(p, q), if the time correlation is ARMA."""
        match = _ARMA.fullmatch(str(self.time_correlation).lower().replace(" ", ""))
        order = (int(match[1] or match[3] or 0), int(match[2] or match[4] or 0)) if match else (0, 0)
        return order if any(order) else None

    def family(self, times: Array) -> Family:
        """The family, for data at these times."""
        builder = _Builder(self, times)
        FAMILIES[self.covariance](builder)
        for column, name in enumerate(self.varying):
            builder.add(f"{name}_slope_variance", f"{name}_slope", Slot.EVOLVING, Slope(column))
            builder.add(f"{name}_slope_nugget", f"{name}_slope", Slot.FRESH, Slope(column))
        return builder.finish()


class _Builder:
    """Collects terms, and declares each parameter as it is first used."""

    def __init__(self, spec: CovarianceSpec, times: Array) -> None:
        self.spec, self.times = spec, times
        self.terms: list[Term] = []
        self.parameters: dict[str, Parameter] = {}
        self.interaction: tuple[Weight, Interaction] | None = None

    def declare(self, name: str, kind: Kind, slope: int | None = None) -> str:
        self.parameters.setdefault(name, Parameter(name, kind, slope))
        return name

    def add(self, name: str, effect: str, slot: Slot, kernel: Kernel) -> None:
        self.declare(name, Kind.VARIANCE, kernel.column if isinstance(kernel, Slope) else None)
        self.terms.append(Term(name, effect, Weight((name,)), slot, kernel))

    def field(self, reach: str = "space_range") -> Field:
        shape = self.spec.space_correlation
        decay = Decay(shape, self.declare(reach, Kind.DISTANCE))
        if shape == "matern":
            decay = replace(decay, smoothness=self.declare("space_smoothness", Kind.SMOOTHNESS))
        if self.spec.anisotropy:
            self.declare(ANGLE, Kind.ANGLE)
            self.declare(RATIO, Kind.RATIO)
        return Field(decay, self.spec.anisotropy)

    def in_time(self, slot: Slot) -> Correlation:
        if slot in (Slot.FRESH, Slot.STATION):
            return White() if slot is Slot.FRESH else Constant()
        if order := self.spec.arma_order:
            ar, ma = (
                tuple(self.declare(f"time_{part}{lag + 1}", Kind.COEFFICIENT) for lag in range(count))
                for part, count in zip(("ar", "ma"), order, strict=True)
            )
            return Arma(ar, ma, regular_step(self.times))
        shape = self.spec.time_correlation
        reach = self.declare("time_range" if slot is Slot.EVOLVING else "time_effect_range", Kind.DURATION)
        if shape == "periodic":
            return Decay("exponential", reach, period=self.declare("time_period", Kind.PERIOD))
        return Decay(
            shape, reach, self.declare("time_smoothness", Kind.SMOOTHNESS) if shape == "matern" else None
        )

    def finish(self) -> Family:
        correlations = {
            slot: self.in_time(slot) for slot in Slot if any(term.slot is slot for term in self.terms)
        }
        for term in self.terms:
            if term.name in self.parameters:
                decays = (
                    term.kernel.decay if isinstance(term.kernel, Field) else None,
                    correlations[term.slot],
                )
                ranges = tuple(decay.range for decay in decays if isinstance(decay, Decay))
                self.parameters[term.name] = replace(self.parameters[term.name], ranges=ranges)
        ordered = sorted(self.parameters.values(), key=lambda parameter: list(Kind).index(parameter.kind))
        covariance = Covariance(tuple(self.terms), correlations, self.interaction)
        return Family(covariance, {parameter.name: parameter for parameter in ordered})


def _independent(model: _Builder) -> None:
    model.add("nugget", "nugget", Slot.FRESH, Own())


def _main_effects(
    model: _Builder, station_range: str = "space_range", time_slot: Slot = Slot.EVOLVING
) -> None:
    model.add("space_variance", "station", Slot.STATION, model.field(station_range))
    model.add("space_nugget", "station", Slot.STATION, Own())
    model.add("time_variance", "time", time_slot, Shared())
    model.add("time_nugget", "time", Slot.FRESH, Shared())


def _sum(model: _Builder) -> None:
    _main_effects(model)
    _independent(model)


def _product_sum(model: _Builder) -> None:
    _main_effects(model)
    model.add("interaction_variance", "interaction", Slot.EVOLVING, model.field())
    _independent(model)


def _flexible(model: _Builder) -> None:
    evolving = model.field()
    # ARMA has no range for the time effects to have their own of.
    _main_effects(model, "station_range", Slot.EVOLVING if model.spec.arma_order else Slot.COMMON)
    model.add("interaction_variance", "interaction", Slot.EVOLVING, evolving)
    model.add("interaction_nugget", "interaction", Slot.EVOLVING, Own())
    model.add("transient_variance", "interaction", Slot.FRESH, model.field("transient_range"))
    _independent(model)


def _separable(model: _Builder) -> None:
    variance = model.declare("variance", Kind.VARIANCE)
    space, time = (
        model.declare("space_nugget_share", Kind.SHARE),
        model.declare("time_nugget_share", Kind.SHARE),
    )
    model.terms += [
        Term(
            "interaction_variance",
            "interaction",
            Weight((variance,), (space, time)),
            Slot.EVOLVING,
            model.field(),
        ),
        Term("interaction_nugget", "interaction", Weight((variance, space), (time,)), Slot.EVOLVING, Own()),
        Term(
            "transient_variance", "interaction", Weight((variance, time), (space,)), Slot.FRESH, model.field()
        ),
        Term("nugget", "nugget", Weight((variance, space, time)), Slot.FRESH, Own()),
    ]


def _nonseparable(model: _Builder, kind: type[Interaction]) -> None:
    _main_effects(model)
    model.interaction = Weight((model.declare("interaction_variance", Kind.VARIANCE),)), kind(model.field())
    if kind is Gneiting:
        model.declare(NONSEPARABILITY, Kind.SHARE)
    _independent(model)


FAMILIES: dict[str, Callable[[_Builder], None]] = {
    "product_sum": _product_sum,
    "separable": _separable,
    "sum": _sum,
    "independent": _independent,
    "flexible": _flexible,
    "gneiting": lambda model: _nonseparable(model, Gneiting),
    "cressie_huang": lambda model: _nonseparable(model, CressieHuang),
}
