"""When a fit is tiled, and how its results say so."""

from functools import wraps
from inspect import isfunction
from typing import Any, TypeVar

import xarray as xr

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.tiled.data import TiledData
from xstlmm.engine.estimate.tiled.likelihood import largest_plans
from xstlmm.engine.solvers.planner import plans
from xstlmm.errors import ApproximationWarning, SizeError, warn
from xstlmm.memory import format_size
from xstlmm.model.fitted import FittedModel
from xstlmm.model.model import Model
from xstlmm.model.options import TILED
from xstlmm.model.running import DaskRunner

APPROXIMATION = "tiled solver: approximate in space, exact in time"
_Class = TypeVar("_Class")


def is_exact(model: FittedModel) -> bool:
    """Whether an exact solver made the fit."""
    return model.estimate.solver != TILED


def in_tiles(data: ModelData) -> TiledData:
    """The data, to be worked on through dask."""
    return data if isinstance(data, TiledData) else TiledData.of(data, DaskRunner())


def _exact_refusal(model: Model, family: Family, fixed: Values) -> SizeError | None:
    try:
        plans(family.covariance, fixed, model.data.sites, "auto", model.options.memory)
    except SizeError as refusal:
        return refusal
    return None


def needs_tiles(model: Model, family: Family, fixed: Values) -> bool:
    """Whether the tiled solver was asked for, or no exact one fits in memory."""
    return model.options.solver == TILED or _exact_refusal(model, family, fixed) is not None


def tiled_data(model: Model, family: Family, fixed: Values) -> TiledData | None:
    """The data for the tiled solver: if it was asked for, or with a warning if no exact solver fits in memory."""
    options, sites = model.options, model.data.sites
    if options.solver != "auto":
        return in_tiles(model.data) if options.solver == TILED else None
    if (refusal := _exact_refusal(model, family, fixed)) is None:
        return None
    if options.untileable:
        raise SizeError(f"{refusal} The approximate solver='tiled' cannot take {options.untileable}.")
    data = in_tiles(model.data)
    try:
        largest_plans(data, family, fixed, options.memory)
    except SizeError:
        raise refusal from None
    warn(
        f"No exact solver fits {model.panel.response!r} at {len(sites.places):,} stations × {len(sites.times):,} "
        f"times in the memory budget of {format_size(options.memory)}, so this fit uses the {APPROXIMATION}. "
        "Pass solver='tiled' to choose it without this warning, or raise memory= for an exact fit.",
        ApproximationWarning,
        topic="tiled",
    )
    return data


def marked(result: Any) -> Any:
    """A tiled fit's labelled result. It and each of its variables get the attribute ``approximation``."""
    result = result.copy(deep=False)
    for part in (result, *(result.data_vars.values() if isinstance(result, xr.Dataset) else ())):
        part.attrs["approximation"] = APPROXIMATION
    return result


def marking(cls: type[_Class]) -> type[_Class]:
    """Let a class's public methods and properties return `marked` results unless it is ``exact``."""

    def wrapped(method: Any) -> Any:
        @wraps(method)
        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            result = method(self, *arguments, **options)
            return (
                marked(result) if isinstance(result, xr.Dataset | xr.DataArray) and not self.exact else result
            )

        return call

    for name, member in list(vars(cls).items()):
        if isinstance(member, property) and not name.startswith("_"):
            setattr(cls, name, property(wrapped(member.fget)))
        elif isfunction(member) and not name.startswith("_"):
            setattr(cls, name, wrapped(member))
    return cls
