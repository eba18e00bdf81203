"""An empty regular grid over the stations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, LayoutError, ModelError, SizeError
from xstlmm.stations.crs import system, to_wkt
from xstlmm.stations.frame import coordinates
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.space import convert, read_positions
from xstlmm.stations.units import KILOMETRES

MAX_CELLS = 100_000_000
KM_A_DEGREE = 111.195


def make_grid(
    ds: xr.Dataset,
    stated: Stated,
    spacing: float,
    *,
    margin: float | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
) -> xr.Dataset:
    """The cell centres of `StlmmAccessor.grid`, as ``lat`` and ``lon`` or as ``y`` and ``x``, and the CRS."""
    check_spacing(spacing)
    margin = spacing if margin is None else margin
    if not isinstance(margin, Real) or not 0 <= margin < math.inf:
        raise ModelError(f"margin={margin!r} must be a number of km, 0 or more.")
    stations = find_places(ds, stated)
    x, y = read_positions(ds, stations)
    wkt = to_wkt(crs) if crs is not None else stated.project or stations.crs
    if wkt and stations.crs is None:
        raise LayoutError(
            f"A grid in a CRS needs that of {stations.x!r} and {stations.y!r}: ds.stlmm(crs=...)."
        )
    if wkt:
        x, y = convert(stations, x, y, wkt)
    geographic = wkt is not None and system(wkt).geographic
    west, south, east, north = (
        _extent(x, y, geographic) if bounds is None else checked_box(bounds, geographic)
    )

    if geographic:
        km = KM_A_DEGREE * eastward_share(south, north), KM_A_DEGREE
    else:
        km = (system(wkt).kilometres if wkt else KILOMETRES.get(stations.unit or "", 1.0),) * 2
    reach = 2 * margin if bounds is None else 0
    steps = [spacing / length for length in km]
    spans = [east - west + reach / km[0], north - south + reach / km[1]]
    counts = [max(np.ceil(span / step - 1e-9), 2) for span, step in zip(spans, steps, strict=True)]
    middle = [(west + east) / 2, (south + north) / 2]
    if geographic:
        for axis, whole in enumerate((360, 180)):
            if counts[axis] * steps[axis] > whole:
                counts[axis] = max(np.ceil(whole / steps[axis]), 2)
                steps[axis] = whole / counts[axis]
        room = 90 - counts[1] * steps[1] / 2
        middle[1] = min(max(middle[1], -room), room)
    check_cell_count(counts[0], counts[1], spacing)
    names = ("lon", "lat") if wkt and geographic and not system(wkt).rotated else ("x", "y")
    axes = {names[i]: middle[i] + steps[i] * (np.arange(counts[i]) - (counts[i] - 1) / 2) for i in (1, 0)}
    layout = Layout(names[::-1], "", "", *names, None, wkt, geographic)
    layout = layout if wkt else replace(layout, unit=stations.unit)
    return xr.Dataset(coords=coordinates(xr.Dataset(coords=axes), layout, load=True)[0])


def _extent(x: np.ndarray, y: np.ndarray, geographic: bool) -> tuple[float, ...]:
    x = np.unique(x[~np.isnan(x)])
    y = y[~np.isnan(y)]
    if not x.size:
        raise DataError("No station has a position, so there is nothing to lay a grid over. Give bounds=.")
    west, east = x[0], x[-1]
    if geographic and east - west > 180:
        # The shortest arc that holds all longitudes is the circle without its widest gap.
        around = np.unique(x % 360)
        gaps = np.diff(around, append=around[0] + 360)
        if 360 - gaps.max() < east - west - 1e-9:
            west = (around[(gaps.argmax() + 1) % around.size] + 180) % 360 - 180
            east = west + 360 - gaps.max()
    return west, y.min(), east, y.max()


def eastward_share(south: float, north: float) -> float:
    """The length of a degree of longitude over that of one of latitude, in the middle of a grid."""
    return max(math.cos(math.radians((south + north) / 2)), 0.01)


def check_spacing(spacing: float) -> None:
    """Refuse one that is no length."""
    if not isinstance(spacing, Real) or not 0 < spacing < math.inf:
        raise ModelError(f"spacing={spacing!r} must be a positive number of km.")


def check_cell_count(columns: float, rows: float, spacing: float) -> None:
    """Refuse a grid that is too large to be meant."""
    if float(columns) * float(rows) > MAX_CELLS:
        raise SizeError(
            f"spacing={spacing:g} km gives a grid of {rows:,.0f} × {columns:,.0f} cells, more than "
            f"{MAX_CELLS:,}. Give a larger spacing (it is in km) or smaller bounds=."
        )


def checked_box(bounds: Sequence[float], geographic: bool) -> tuple[float, ...]:
    """Bounds as numbers, with the east beyond 180 if they cross that meridian."""
    problem = f"bounds={bounds!r} must be (west, south, east, north) in the grid's coordinates."
    try:
        west, south, east, north = map(float, bounds)
    except (TypeError, ValueError) as error:
        raise ModelError(problem) from error
    east += 360 if geographic and east < west else 0
    on_earth = not geographic or (south >= -90 and north <= 90 and max(abs(west), abs(east)) <= 540)
    if not (-math.inf < west < east < math.inf and -math.inf < south < north < math.inf and on_earth):
        raise ModelError(problem)
    return west, south, east, north
