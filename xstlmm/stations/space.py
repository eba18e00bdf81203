"""Positions as points in km, between which Euclidean distance is the model's distance."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.stations.crs import system, to_wkt, transform, wgs84
from xstlmm.stations.layout import DEGREES, RADIAN, Layout
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.units import KILOMETRES, kilometres
from xstlmm.stations.values import decoded, numbers

_ADVICE = "If they are projected, state the CRS: ds.stlmm(x=..., y=..., crs='EPSG:...')."


def constant_in_time(variable: xr.Variable, name: str, time_dim: str) -> xr.Variable:
    """The numbers of a station's property, which a table may have repeated at each time."""
    variable = decoded(variable)
    values = numbers(variable, name)
    if time_dim not in variable.dims:
        return xr.Variable(variable.dims, values)
    axis = variable.dims.index(time_dim)
    low, high = (extreme.reduce(values, axis, initial=np.nan) for extreme in (np.fmin, np.fmax))
    moved = np.flatnonzero(high - low > 2e-7 * np.abs(high))
    if moved.size:
        raise DataError(
            f"{name!r} must be constant in time, but goes from {np.ravel(low)[moved[0]]:.8g} to "
            f"{np.ravel(high)[moved[0]]:.8g} at station number {moved[0]}. Take one value, "
            f"ds[{name!r}].mean({time_dim!r}), or split a station that moved in two."
        )
    return xr.Variable([dim for dim in variable.dims if dim != time_dim], low)


def read_positions(ds: xr.Dataset, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of every place, flat, and both NaN where either is. Angles on the Earth are in degrees."""
    sizes = {dim: ds.sizes[dim] for dim in layout.place_dims}
    axes = []
    for name in (layout.x, layout.y):
        variable = constant_in_time(ds.variables[name], name, layout.time_dim)
        variable = variable.squeeze([dim for dim in variable.dims if dim not in sizes])
        axes.append(variable.set_dims(sizes).values.ravel())
    known = np.isfinite(axes[0]) & np.isfinite(axes[1])
    x, y = (np.where(known, axis, np.nan) for axis in axes)
    if layout.geographic and layout.unit == RADIAN:
        x, y = np.degrees(x), np.degrees(y)
    if layout.geographic:
        _check_degrees(layout, x[known], y[known])
    return x, y


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether positions lie within the range of longitudes and latitudes."""
    return not ((np.abs(x) > 360).any() or (np.abs(y) > 90).any())


def _check_degrees(layout: Layout, x: np.ndarray, y: np.ndarray) -> None:
    if (np.abs(y) > 90).any():
        swapped = f"Are {layout.x!r} and {layout.y!r} swapped? " if could_be_degrees(y, x) else ""
        raise LayoutError(
            f"The latitude {layout.y!r} reaches {y[np.abs(y).argmax()]:g}, beyond 90 degrees. "
            f"{swapped}Mark unknown positions as NaN. {_ADVICE}"
        )
    if (np.abs(x) > 540).any():
        raise LayoutError(
            f"The longitude {layout.x!r} reaches {x[np.abs(x).argmax()]:g}, beyond 360 degrees. "
            f"Mark unknown positions as NaN. {_ADVICE}"
        )


def crs_units(layout: Layout) -> float:
    """How many of its CRS's units make one unit of a layout's x and y: 1000 for km in a CRS of metres."""
    if layout.crs is None or layout.geographic:
        return 1.0
    facts = system(layout.crs)
    scan = facts.cf.get("perspective_point_height", 0) / 1000 if layout.unit == RADIAN else 0
    ratio = (scan or kilometres(layout.unit) or facts.kilometres) / facts.kilometres
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio  # "ft" is also written for the survey foot


def _check_unit(layout: Layout) -> None:
    if not layout.crs or layout.geographic or layout.unit in (None, DEGREES, "1"):
        return
    facts = system(layout.crs)
    if not kilometres(layout.unit) and crs_units(layout) == 1 and plain(layout.unit) != plain(facts.unit):
        warn(
            f"{layout.x!r} and {layout.y!r} are in {layout.unit!r}, which is no known length, so they are taken in "
            f"the unit of {facts.name}, the {facts.unit}. If they are not, set their units, such as 'km' or '100 m'."
        )


def convert(layout: Layout, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, ...]:
    """Positions of a layout that has a CRS, in another CRS and its own unit."""
    scale = crs_units(layout)
    return transform(layout.crs or crs, crs, x * scale, y * scale)


def unwrap(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """Longitudes within 180 degrees of a centre; those that are already keep their bits."""
    return longitudes - 360 * np.round((longitudes - centre) / 360)


def _earth_points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    axes = transform(wgs84(), "EPSG:4978", unwrap(lon, 0), lat, np.zeros_like(lon))
    return np.stack(axes, axis=-1) / 1000


@dataclass(frozen=True)
class Space:
    """How distance is measured: as chords, in the projected CRS `plane`, or between bare x and y.

    Attributes
    ----------
    plane : str or None
        The WKT of the plane.
    unit : str
        The unit of the points: km, unless bare x and y have no known unit.
    note : str
        How distances are measured, in a few words.
    bare : bool
        Whether the stations have no CRS, so that x and y are taken as they stand.
    """

    plane: str | None
    unit: str
    note: str
    bare: bool = False

    @classmethod
    def of(cls, layout: Layout, x: np.ndarray, y: np.ndarray, project: str | None, planar: bool) -> "Space":
        """The space for stations at x and y; `planar` asks for two dimensions in any case."""
        if layout.crs is None:
            if project:
                raise LayoutError(f"project= needs the CRS of {layout.x!r} and {layout.y!r}: state crs= too.")
            if layout.unit in KILOMETRES:
                return cls(None, "km", "planar distance", bare=True)
            note = f"planar distance in the unit of {layout.x} and {layout.y}, which have no CRS"
            return cls(None, layout.unit or f"{layout.x} units", note, bare=True)
        if layout.unit == DEGREES and not layout.geographic and could_be_degrees(x, y):
            raise LayoutError(
                f"crs= says that {layout.x!r} and {layout.y!r} are in {system(layout.crs).name}, but they "
                "hold degrees. To measure distances in that CRS, use project= instead."
            )
        if layout.geographic and not project:
            if not planar:
                return cls(None, "km", "chord distance on WGS 84")
            centre = np.nansum(_earth_points(*convert(layout, x, y, wgs84())), axis=0)
            lon = np.degrees(np.arctan2(centre[1], centre[0]))
            lat = np.degrees(np.arctan2(centre[2], np.hypot(centre[0], centre[1])))
            plane = to_wkt(f"+proj=aeqd +lon_0={lon:.3f} +lat_0={lat:.3f} +datum=WGS84")
            return cls(plane, "km", f"planar distance, azimuthal equidistant about ({lon:.1f}, {lat:.1f})")
        plane = project or layout.crs
        _check_stretch(plane, *convert(layout, x, y, plane))
        return cls(plane, "km", f"planar distance in {system(plane).name}")

    def points(self, layout: Layout, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The points, of shape (places, 2) as east and north, or (places, 3) for chords."""
        _check_unit(layout)
        if self.bare:
            return np.stack([x, y], axis=-1) * KILOMETRES.get(layout.unit or "", 1.0)
        if self.plane is None:
            return _earth_points(*convert(layout, x, y, wgs84()))
        plane = system(self.plane)
        x, y = convert(layout, x, y, self.plane)
        east_north = {("west", "south"): (-x, -y), ("south", "west"): (-y, -x)}
        return (
            np.stack(east_north.get((plane.directions[0], plane.directions[1]), (x, y)), -1)
            * plane.kilometres
        )


def _check_stretch(plane: str, x: np.ndarray, y: np.ndarray) -> None:
    """Warn if a km of the plane, amid the stations, is far from a km on the ground."""
    if np.isnan(x).all():
        return
    step = 1 / system(plane).kilometres
    corner = np.nanmean(x) + step * np.array([0, 1, 0]), np.nanmean(y) + step * np.array([0, 0, 1])
    ground = _earth_points(*transform(plane, wgs84(), *corner))
    lengths = np.linalg.norm(ground[1:] - ground[0], axis=1)
    worst = lengths[np.abs(lengths - 1).argmax()]
    if abs(worst - 1) > 0.1:
        warn(
            f"At these stations 1 km in {system(plane).name} is {worst:.2f} km on the ground, and ranges "
            "are distorted alike. Measure in a local CRS, with ds.stlmm(project=...)."
        )
