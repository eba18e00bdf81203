"""Likely mistakes in a target: covariates far from the fitted ones, places at (0, 0), and unused measurements."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from xstlmm.errors import warn
from xstlmm.stations.covariates import is_from_time, read_covariate
from xstlmm.stations.frame import Frame
from xstlmm.stations.network import Network
from xstlmm.stations.panel import Panel
from xstlmm.stations.suspects import at_null_island
from xstlmm.stations.values import decoded, numbers, where_used
from xstlmm.wording import agreeing, counted

_WIDTHS = {False: 1.0, True: 3.0}
"""How many widths of the fitted range a covariate may lie outside it. One that changes in time has long tails."""
_SHRUNK = 20
"""A covariate that is this many times smaller than every fitted value is probably in another unit."""
_RADII, _FAR = 10, 2000
"""A target is far at so many radii of the network, and so many km."""


def fitted_ranges(panel: Panel) -> dict[str, tuple[float, float, bool]]:
    """Each numeric covariate's lowest and highest fitted value, and whether it changes in time."""
    network, found = panel.network, {}
    for name in panel.covariates:
        if (outer := panel.readings.outer.get(name)) is not None:
            found[name] = float(outer.min()), float(outer.max()), True
        elif not is_from_time(name, network.layout) and panel.data.variables[name].dtype.kind in "fiu":
            values = read_covariate(network.frame, panel.data.variables[name], name)
            seen = where_used(values, panel.used)
            found[name] = float(seen.min()), float(seen.max()), len(values) > 1
    return found


def check_range(name: str, values: np.ndarray, low: float, high: float, changing: bool) -> None:
    """Warn of a covariate far outside its fitted range."""
    least, most = (float(extreme.reduce(values, None, initial=np.nan)) for extreme in (np.fmin, np.fmax))
    margin = _WIDTHS[changing] * (high - low)
    if most > high + margin or least < low - margin or 0 < most < low / _SHRUNK:
        warn(
            f"Where it is to predict, {name!r} reaches {most if most > high + margin else least:.6g}, far outside "
            f"the fitted {low:.6g} to {high:.6g}, so the trend is extrapolated. Check its unit and its marks "
            "of missing values, or mask it there.",
            topic=f"range of {name}",
        )


def check_null_island(network: Network, x: np.ndarray, y: np.ndarray, ids: np.ndarray | None) -> None:
    """Warn of places at (0, 0), unless the stations surround it."""
    if (lost := at_null_island(x, y, network.x, network.y)).any() and len(x) > lost.sum():
        first = lost.argmax()
        warn(
            f"The target's place {first if ids is None else str(ids[first])!r} lies at (0, 0), far from the stations, "
            "which often stands for an unknown position. Give the right one, or NaN.",
            topic="null island",
        )


def check_distance(network: Network, points: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Warn if the whole target is far from the network, as after a lost sign or in a wrong CRS."""
    middle = np.nanmean(network.points, axis=0)
    away = np.linalg.norm(points - middle, axis=1)
    if network.space_unit != "km" or np.isnan(away).all():
        return
    nearest = np.nanargmin(away)
    if away[nearest] > max(_RADII * np.nanmax(np.linalg.norm(network.points - middle, axis=1)), _FAR):
        warn(
            f"The target lies far from all stations: its nearest place, ({x[nearest]:.7g}, {y[nearest]:.7g}), is "
            f"{away[nearest]:,.0f} km from their middle. Check its positions for a lost sign, a swap, or another CRS.",
            topic="distance",
        )


def check_measurements(
    panel: Panel,
    ds: xr.Dataset,
    frame: Frame,
    rows: np.ndarray,
    station: np.ndarray,
    lacking: Callable[[], np.ndarray],
) -> None:
    """Warn if the target holds values of the response that the fit lacks.

    `rows` and `station` index the panel, with -1 for none. An earlier result draws no remark. Nor does a test set:
    a target whose `lacking` covariates rule out just the cells that have no measurement.
    """
    name = panel.response
    if name not in ds.variables or f"{name}_variance" in ds.variables:
        return
    variable = decoded(ds.variables[name])
    if variable.dtype.kind not in "fiu" or not set(frame.place_dims) <= set(variable.dims) <= set(
        frame.sizes
    ):
        return
    if variable.chunks or variable.size > 2e7:
        count = math.inf if (rows < 0).any() or (station < 0).any() else 0
    else:
        given = np.broadcast_to(frame.compact(numbers(variable, name), variable.dims), frame.shape)
        fitted = np.where((rows >= 0)[:, None] & (station >= 0), panel.readings.at(station)[rows], np.nan)
        empty = np.isnan(given)
        new = int((~empty & ~np.isclose(given, fitted, 1e-6, 0)).sum())
        count = 0 if empty.any() and (empty == lacking()).all() else new
    if count:
        values = counted(count, "value(s)") if count < math.inf else "values"
        warn(
            f"The target holds {values} of the response {name!r} that "
            f"{agreeing(count, '(was|were) not fitted. (It is|They are)')} ignored: "
            "predictions rest on the fitted data alone. To use them, fit the joined data with fixed=fit.parameters; "
            f"otherwise drop them, target.drop_vars({name!r}).",
            topic=f"measurements of {name}",
        )
