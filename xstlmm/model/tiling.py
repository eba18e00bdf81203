"""Which partition a fit takes, and how the results of an approximate fit say so."""

from contextlib import suppress
from functools import wraps
from inspect import isfunction
from typing import Any, TypeVar

import xarray as xr

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.partition.vecchia import Vecchia
from xstlmm.engine.solvers.planner import plans
from xstlmm.errors import ApproximationWarning, PerformanceWarning, SizeError, warn
from xstlmm.memory import format_size
from xstlmm.model.model import Model
from xstlmm.model.options import TILED
from xstlmm.model.running import DaskRunner
from xstlmm.wording import counted

_Class = TypeVar("_Class")
_SLOW, _FAR_FASTER = 300, 10
"""An exact fit draws a warning from so many seconds on, if tiles are so many times faster."""
_SEARCH, _SWEEPS = 20, 3
"""About so many evaluations make a search, with two more for each parameter; and so many sweeps, one with sites."""


def partition_for(model: Model, *, tiled: bool) -> Partition:
    """Tiles, which are worked on through dask; or all the stations at once."""
    sites, options = model.data.sites, model.options
    if tiled:
        return Vecchia(sites, memory=options.memory, runner=DaskRunner())
    return Partition(sites, options.solver, options.memory)


def _exact_refusal(model: Model, family: Family, fixed: Values) -> SizeError | None:
    try:
        plans(family.covariance, fixed, model.data.noisy_sites(), "auto", model.options.memory)
    except SizeError as refusal:
        return refusal
    return None


def needs_tiles(model: Model, family: Family, fixed: Values) -> bool:
    """Whether the tiled solver was asked for, or no exact one fits in memory."""
    return model.options.solver == TILED or _exact_refusal(model, family, fixed) is not None


def partition_of(model: Model, family: Family, fixed: Values) -> Partition:
    """Tiles if they were asked for, or with a warning if no exact solver fits in memory."""
    options, sites = model.options, model.data.sites
    if options.solver != "auto" or (refusal := _exact_refusal(model, family, fixed)) is None:
        return partition_for(model, tiled=options.solver == TILED)
    if options.untileable:
        raise SizeError(f"{refusal} The approximate solver='tiled' cannot take {options.untileable}.")
    tiles = partition_for(model, tiled=True)
    try:
        tiles.plans(family.covariance, fixed, model.data.noisy_sites())
    except SizeError:
        raise refusal from None
    warn(
        f"No exact solver fits {model.panel.response!r} at {len(sites.places):,} stations × "
        f"{counted(len(sites.times), 'time(s)')} in the memory budget of {format_size(options.memory)}, so this fit "
        f"uses the {tiles.approximation}. Pass solver='tiled' to choose it without this warning, or "
        "raise memory= for an exact fit.",
        ApproximationWarning,
        topic="tiled",
    )
    return tiles


def warn_if_slow(model: Model, family: Family, fixed: Values) -> None:
    """Warn of an exact fit that will take long by the solvers' cost models, where tiles would be far faster."""
    options, sites = model.options, model.data.noisy_sites()
    if options.solver == TILED or options.untileable:
        return
    free = len(family.parameters.keys() - fixed.keys())
    evaluations = (_SEARCH + 2 * free if free else 1) * (1 if model.data.gaussian else _SWEEPS)
    with suppress(SizeError):  # The fit then takes tiles by itself, or is refused.
        exact = plans(family.covariance, fixed, sites, options.solver, options.memory)[0].cost.seconds
        if exact * evaluations < _SLOW:
            return
        tiles = partition_for(model, tiled=True)
        # Each tile has one block of about the largest size, and a smaller one that is subtracted.
        tiled = tiles.plans(family.covariance, fixed, sites)[0].cost.seconds * len(tiles.blocks) / 2
        if exact > _FAR_FASTER * tiled:
            warn(
                f"An exact fit of {model.panel.response!r} at {len(sites.places):,} stations × "
                f"{counted(len(sites.times), 'time(s)')} will take roughly {exact * evaluations / 60:,.0f} minutes. "
                "Pass solver='tiled' for a fit that is approximate in space, and many times faster.",
                PerformanceWarning,
                topic="slow",
            )


def marked(result: Any, approximation: str) -> Any:
    """A labelled result with the attribute ``approximation``, on itself and on each of its variables."""
    result = result.copy(deep=False)
    for part in (result, *(result.data_vars.values() if isinstance(result, xr.Dataset) else ())):
        part.attrs["approximation"] = approximation
    return result


def marking(cls: type[_Class]) -> type[_Class]:
    """Let a class's public methods and properties return `marked` results unless it is ``exact``."""

    def wrapped(method: Any) -> Any:
        @wraps(method)
        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            result = method(self, *arguments, **options)
            return (
                marked(result, self._approximation)
                if isinstance(result, xr.Dataset | xr.DataArray) and not self.exact
                else result
            )

        return call

    for name, member in list(vars(cls).items()):
        if isinstance(member, property) and not name.startswith("_"):
            setattr(cls, name, property(wrapped(member.fget)))
        elif isfunction(member) and not name.startswith("_"):
            setattr(cls, name, wrapped(member))
    return cls
