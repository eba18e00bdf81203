"""Polygons in longitude and latitude, where they may span the antimeridian or enclose a pole."""

from contextlib import suppress
from typing import Any

import numpy as np

from xstlmm.errors import LayoutError, warn
from xstlmm.stations.crs import system, transform, wgs84

_SEGMENTS = 500
"""A ring is cut into about so many pieces, since a straight edge is curved in another CRS."""
_JUMP = 300
"""An edge over more degrees of longitude than this is meant to go the short way, unless it ends on the map's rim."""


def _jumps(lon: np.ndarray) -> np.ndarray:
    """The whole turns by which each edge of a ring in degrees leaps across the antimeridian."""
    steps = np.diff(lon)
    rim = np.abs(lon) > 180 - 1e-6
    leaps = (np.abs(steps) > _JUMP) & (np.abs(steps) < 360 - 1e-6) & ~(rim[1:] & rim[:-1])
    return np.sign(steps) * leaps


def _rings(shape: Any) -> list[list[Any]]:
    """For each polygon of a geometry, its outline and then its holes."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shape))
    return [
        list(shapely.get_rings(part)) for part in parts if part.geom_type == "Polygon" and not part.is_empty
    ]


def _leaps(lon: np.ndarray) -> bool:
    """Whether a ring in degrees leaps. A plain box could as well span the world, and is taken as it is drawn."""
    return bool(_jumps(lon).any()) and len(lon) > 5


def crosses_antimeridian(shapes: np.ndarray) -> bool:
    """Whether any of these geometries in degrees leaps between 180° E and 180° W, as after ``to_crs(4326)``."""
    import shapely

    bounds = shapely.bounds(shapes)
    wide = shapes[bounds[:, 2] - bounds[:, 0] > _JUMP]
    rings = [shapely.get_coordinates(ring)[:, 0] for shape in wide for part in _rings(shape) for ring in part]
    for lon in rings:
        if _jumps(lon).any() and not _leaps(lon):
            warn(
                f"A polygon has an edge from {lon.min():g}° to {lon.max():g}° of longitude, which is taken the long "
                f"way round. To cross the antimeridian, give it longitudes beyond 180, such as {lon.min() + 360:g}.",
                topic="antimeridian",
            )
            break
    return any(map(_leaps, rings))


def _unwrapped(ring: Any, crs: str) -> np.ndarray:
    """The (n, 2) outline of what a ring encloses, with longitudes that run on beyond ±180."""
    import shapely

    facts = system(crs)
    x, y = shapely.get_coordinates(ring).T
    if facts.geographic and _leaps(x):
        x = x - 360 * np.append(0, np.cumsum(_jumps(x)))
    line = shapely.linestrings(x, y)
    x, y = shapely.get_coordinates(shapely.segmentize(line, line.length / _SEGMENTS + 1e-9)).T
    lon, lat = transform(crs, wgs84(), x, y)
    polar = np.abs(lat) > 90 - 1e-7
    plain = facts.geographic and not facts.rotated
    if not plain and not polar.all() and len(np.unique(np.sign(lat[polar]))) == 1:
        # A pole has no longitude of its own, so a ring that touches one is opened there.
        order = np.roll(np.arange(len(lon)), -polar.argmax())
        kept = order[~polar[order]]
        return _capped(np.unwrap(lon[kept], period=360), lat[kept], lat[polar][0])
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) < 180:
        return np.column_stack([lon, lat])
    return _capped(lon, lat, (0 if plain else _enclosed_pole(ring, crs)) or lat.mean())


def _enclosed_pole(ring: Any, crs: str) -> float:
    """The latitude of the pole inside a ring, or 0 if its CRS cannot tell."""
    import shapely

    for pole in (90.0, -90.0):
        with suppress(LayoutError):
            if shapely.contains_xy(
                shapely.Polygon(ring), *transform(wgs84(), crs, np.zeros(1), np.full(1, pole))
            ):
                return pole
    return 0.0


def _capped(lon: np.ndarray, lat: np.ndarray, side: float) -> np.ndarray:
    """A line closed along the pole on that side of the equator."""
    pole = np.copysign(90.0, side)
    return np.column_stack([[*lon, lon[-1], lon[0]], [*lat, pole, pole]])


def _area(ring: Any, crs: str) -> Any:
    """What a ring encloses, cut at the antimeridian and brought within ±180."""
    import shapely

    outline = _unwrapped(ring, crs)
    whole = shapely.make_valid(shapely.Polygon(outline))
    first, last = (int((end + 180) // 360) for end in (outline[:, 0].min(), outline[:, 0].max()))
    if first == last == 0:
        return whole
    moved = (
        shapely.make_valid(shapely.transform(whole, lambda xy, turn=turn: xy - np.array([360 * turn, 0])))
        for turn in range(first, last + 1)
    )
    return shapely.union_all([part.intersection(shapely.box(-180, -90, 180, 90)) for part in moved])


def in_degrees(shapes: np.ndarray, crs: str) -> np.ndarray:
    """Geometries in a CRS as the same parts of the globe on WGS 84, within ±180 of longitude."""
    import shapely

    found = np.empty(len(shapes), object)
    for number, shape in enumerate(shapes):
        areas = [[_area(ring, crs) for ring in part] for part in _rings(shape)]
        found[number] = shapely.union_all(
            [outline.difference(shapely.union_all(holes)) if holes else outline for outline, *holes in areas]
        )
    return found
