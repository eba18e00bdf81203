"""A user's target brought into one form: with a CRS, a time axis, and the covariates that a fit needs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.stations.clock import NUMBERS, show_time, time_labels
from xstlmm.stations.covariates import is_from_time
from xstlmm.stations.crs import system, wgs84
from xstlmm.stations.foreign import plain_dataset
from xstlmm.stations.formula.uses import CLASSES, DIRECTION, QUANTITY, uses
from xstlmm.stations.layout import DEGREES, Layout, Stated
from xstlmm.stations.network import Network
from xstlmm.stations.one_time import NO_TIME
from xstlmm.stations.panel import Panel
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.recognition.search import Search
from xstlmm.stations.space import constant_in_time, could_be_degrees, read_positions, unwrap
from xstlmm.stations.targets.periods import requested_times, warn_if_naive
from xstlmm.stations.targets.size import require_room_for_places
from xstlmm.stations.targets.voids import without_voids
from xstlmm.stations.units import KILOMETRES, known_unit, same_units
from xstlmm.stations.values import PERIOD, RANGES, ZONE, time_marks
from xstlmm.wording import counted, near_names

RESAMPLED = "stlmm_resampled"
"""The attribute in which `open_grid` records a method of resampling that it chose itself."""
_SUITED = {
    CLASSES: ("mode", "nearest"),
    DIRECTION: ("circular", "nearest"),
    QUANTITY: ("mean", "linear", "nearest", "circular"),
}


def as_dataset(target: xr.Dataset | xr.DataArray, *panels: Panel) -> xr.Dataset:
    """A target as a plain Dataset, with any quantities in the units of the panels' covariates."""
    if isinstance(target, xr.DataArray):
        name = "values" if target.name is None or target.name in target.coords else target.name
        target = target.to_dataset(name=name)
    if not isinstance(target, xr.Dataset):
        raise LayoutError(
            f"A target is an xarray Dataset with positions, not a {type(target).__name__}. "
            "Open a file with xr.open_dataset, or convert a table with .to_xarray()."
        )
    fitted = {name: panel.data.variables[name].attrs for panel in panels for name in needed(panel)}
    return plain_dataset(target, {name: attrs["units"] for name, attrs in fitted.items() if "units" in attrs})


def place(panel: Panel, ds: xr.Dataset) -> tuple[xr.Dataset, Layout]:
    """The target with at least one place dimension, and its layout in terms that the fit can measure."""
    fitted = panel.network.layout
    layout = find_places(ds, Stated(), like=fitted)
    require_room_for_places(math.prod(ds.sizes[dim] for dim in layout.place_dims))
    if not layout.place_dims:
        dim = fitted.place_dims[0] if len(fitted.place_dims) == 1 else "station"
        ds = ds.set_coords([layout.x, layout.y])
        single = {
            name: ds.variables[name].set_dims((dim, *ds.variables[name].dims))
            for name in (layout.x, layout.y, dim)
            if name in ds.variables
        }
        ds = ds.assign_coords(single)
        layout = find_places(ds, Stated(), like=fitted)
    for dim in layout.place_dims:
        if not ds.sizes[dim]:
            raise DataError(f"The target is empty along {dim!r}. Check the selection.")
    names = f"{layout.x!r} and {layout.y!r}"
    if fitted.crs is None:
        if layout.geographic:
            raise LayoutError(
                f"The target's {names} are degrees, but the fitted {fitted.x!r} and {fitted.y!r} have "
                "no CRS. Fit with ds.stlmm(crs=...), or give the target the same x and y."
            )
        if layout.crs and not layout.unit:
            layout = replace(layout, unit=known_unit(system(layout.crs).unit))
        if fitted.unit in KILOMETRES and layout.unit in KILOMETRES:
            return ds, layout
        if layout.unit and fitted.unit and not same_units(layout.unit, fitted.unit):
            raise LayoutError(f"The target's {names} are in {layout.unit}, the fitted ones in {fitted.unit}.")
        return ds, replace(layout, unit=fitted.unit)
    if layout.crs is None:
        layout = _assume_crs(panel, ds, layout)
    elif layout.crs == wgs84() and layout.grid_mapping is None:
        # Positions that declare nothing are read as the fitted ones were.
        same_names = (layout.x, layout.y) == (fitted.x, fitted.y)
        if fitted.geographic and not system(fitted.crs).rotated:
            layout = replace(layout, crs=fitted.crs)
        elif same_names and not could_be_degrees(*read_positions(ds, replace(layout, geographic=False))):
            layout = replace(layout, crs=fitted.crs, geographic=False)
    return ds, layout


def _assume_crs(panel: Panel, ds: xr.Dataset, layout: Layout) -> Layout:
    """The layout of x and y that declare no CRS: that of the fit, where they can be in it."""
    network, fitted = panel.network, panel.network.layout
    if not fitted.geographic:
        return replace(layout, crs=fitted.crs, unit=layout.unit or fitted.unit)
    x, y = read_positions(ds, layout)
    if (
        layout.unit not in KILOMETRES
        and could_be_degrees(x, y)
        and (layout.x == fitted.x or _near(network, x, y))
    ):
        return replace(layout, crs=fitted.crs, geographic=True, unit=DEGREES)
    if panel.stated.project:
        return replace(layout, crs=panel.stated.project)
    raise LayoutError(
        f"The target's {layout.x!r} and {layout.y!r} have no CRS, and the fit is in longitude and latitude. "
        "Declare it: target.assign_attrs(crs='EPSG:...')."
    )


def _near(network: Network, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether some of the positions, read as degrees, lie within 5 degrees of the stations' box."""
    centre = network.x[~np.isnan(network.x)][0]
    inside = np.ones(x.shape, bool)
    for ours, theirs in ((unwrap(network.x, centre), unwrap(x, centre)), (network.y, y)):
        inside &= (theirs > np.nanmin(ours) - 5) & (theirs < np.nanmax(ours) + 5)
    return bool(inside.any())


def add_time(panel: Panel, ds: xr.Dataset, layout: Layout, time: Any) -> tuple[xr.Dataset, Layout]:
    """The target with a time axis: `time`, else its own, else its scalar time, else the fitted times.

    A fit of one time predicts at that time alone.
    """
    network = panel.network
    if network.timeless:
        if time is not None:
            raise DataError(
                f"time={time!r} has no meaning, since the fitted data have no time. Leave it out."
            )
        # Any time of the target is a dimension like any other, along which no covariate may vary.
        positions = {
            n: ds.variables[n] for n in (layout.x, layout.y) if layout.time_dim in ds.variables[n].dims
        }
        ds = ds.assign({n: constant_in_time(v, n, layout.time_dim) for n, v in positions.items()})
        axis = network.frame.coords.variables[NO_TIME]
        return ds.assign_coords({NO_TIME: axis}), replace(layout, time=NO_TIME, time_dim=NO_TIME)
    ds, layout = _with_times(panel, ds, layout, time)
    if len(network.times) == 1:
        labels = time_labels(ds.variables[layout.time], layout.time)
        if len(others := labels[network.clock.times(labels, layout.time) != network.times[0]]):
            fitted = show_time(network.time_labels[0])
            raise DataError(
                f"The fit is spatial: it has the one time {fitted}, and knows nothing of {show_time(others[0])}. "
                f"Pass time={fitted!r}, or fit data with several times."
            )
    return ds, layout


def _with_times(panel: Panel, ds: xr.Dataset, layout: Layout, time: Any) -> tuple[xr.Dataset, Layout]:
    network = panel.network
    name, clock = network.layout.time, network.clock
    search = Search(ds, None, {"time": name})
    own = layout.time or search.stray_time(())
    if own:
        variable = ds.variables[own]
        if clock.calendar == NUMBERS:
            clock.check_units(variable.attrs.get("units"), own)
        if clock.zone and time is None and variable.ndim and ZONE not in time_marks(variable):
            warn_if_naive(clock.adopt(time_labels(variable, own), own), clock, f"The target's {own!r}")
        if layout.time_dim and time is None:
            return ds, layout
    elif time is None and (stray := search.stray_time(layout.place_dims)):
        raise LayoutError(
            f"The target's {stray!r} gives each place a time of its own, but predictions are for all places "
            f"at all times. Drop it, pass time=np.unique(target[{stray!r}]), and select from the result."
        )
    elif time is None and (bare := {network.layout.time_dim, "time"} & set(ds.dims) - set(layout.place_dims)):
        raise LayoutError(f"The target's dimension {bare.pop()!r} has no coordinate. Assign its times.")

    if isinstance(time, slice):
        raise DataError(
            "time= takes a time or a list of times, not a slice. Try ds.time.sel(time=slice(...))."
        )
    if time is not None:
        steps = (
            clock.adopt(time_labels(variable, own), own) if own and variable.size > 1 else network.time_labels
        )
        labels = requested_times(time, clock, steps)
    else:
        labels = time_labels(variable, own) if own else network.time_labels
    if layout.time_dim:
        rows = match_times(
            clock.times(time_labels(variable, layout.time), layout.time), clock.times(labels, name)
        )
        if (rows >= 0).all():
            return ds.isel({layout.time_dim: rows}), layout
        positions = {
            n: ds.variables[n] for n in (layout.x, layout.y) if layout.time_dim in ds.variables[n].dims
        }
        ds = ds.drop_dims(layout.time_dim).assign(
            {n: v.mean(layout.time_dim, keep_attrs=True) for n, v in positions.items()}
        )
    elif own and time is not None:
        # Scalars that came with a scalar time, such as the day of the year, belong to that time alone.
        ds = ds.drop_vars([n for n in _on_time_only(panel) if n in ds.variables and not ds.variables[n].ndim])
    attrs = network.frame.coords.variables[name].attrs
    axis = xr.Variable(name, labels, {k: v for k, v in attrs.items() if k not in (*RANGES, PERIOD)})
    ds = ds.drop_vars([own or name, name], errors="ignore")
    if ds.sizes.get(name, labels.size) != labels.size:
        raise DataError(
            f"time= has {counted(labels.size, 'time(s)')}, but the target's {name!r} has {ds.sizes[name]}."
        )
    return ds.assign_coords({name: axis}), replace(layout, time=name, time_dim=name)


def match_times(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `times` of each wanted time, or -1."""
    index = {time: row for row, time in enumerate(times.tolist())}
    return np.array([index.get(time, -1) for time in wanted.tolist()], dtype=int)


def _on_time_only(panel: Panel) -> list[str]:
    dims = (panel.network.layout.time_dim,)
    return [name for name in needed(panel) if panel.data.variables[name].dims == dims]


def needed(panel: Panel) -> list[str]:
    """The covariates that a target must hold: all but those that follow from its times and positions."""
    layout = panel.network.layout
    names = panel.covariates
    return [name for name in names if not is_from_time(name, layout) and name not in (layout.x, layout.y)]


def covariates(panel: Panel, ds: xr.Dataset, layout: Layout, times: np.ndarray) -> dict[str, xr.Variable]:
    """The needed covariates: the target's own, or for those on time alone, the fitted data's."""
    network, found = panel.network, {}
    for name in needed(panel):
        fitted = panel.data.variables[name]
        if name in ds.variables:
            on_grid = len(layout.place_dims) == 2 and fitted.dtype.kind not in "US"
            found[name] = without_voids(ds.variables[name], name) if on_grid else ds.variables[name]
            _check_resampling(panel, name, found[name].attrs.get(RESAMPLED))
            _check_units(name, fitted.attrs.get("units"), found[name].attrs.get("units"))
        elif name in _on_time_only(panel):
            rows = match_times(network.times, times)
            if (rows < 0).any():
                raise DataError(
                    f"The target lacks the covariate {name!r}, and the fitted data do not have it at "
                    f"{show_time(ds.variables[layout.time].values[rows.argmin()])}. Give the target that "
                    "covariate on its own times, or fit with terms in `time`, such as harmonics(time, ...)."
                )
            values = network.frame.compact(fitted.values, fitted.dims)[rows, 0]
            found[name] = xr.Variable(layout.time_dim, values, fitted.attrs)
        else:
            raise DataError(
                f"The target lacks the covariate {name!r}, which the fit needs at every place and time to "
                f"predict. Add it, target.assign({name}=...). {near_names(name, ds.variables)}"
            )
    return found


def _check_resampling(panel: Panel, name: str, method: str | None) -> None:
    use = uses(panel.design.formula).get(name) if method else None
    if use and method not in _SUITED[use]:
        done = (
            "took it for classes, and kept the most frequent" if method == "mode" else "averaged its values"
        )
        warn(
            f"The formula takes {name!r} as {'' if use == CLASSES else 'a '}{use}, but open_grid {done} in each "
            f"cell. Open it with resampling={{{name!r}: {_SUITED[use][0]!r}}}.",
            topic=f"resampling of {name}",
        )


def _check_units(name: str, fitted: object, given: object) -> None:
    if not fitted or not given or same_units(fitted, given):
        return
    message = f"The target's {name!r} is in {given!r}, but was fitted in {fitted!r}."
    if known_unit(fitted) and known_unit(given):
        raise DataError(f"{message} Convert it, and set its units attribute.")
    warn(f"{message} Its values are used as they are: convert them if these units differ.")
