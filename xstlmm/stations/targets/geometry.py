"""How a target's places relate to the fitted stations, and how large its cells are."""

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.stations.crs import system
from xstlmm.stations.layout import RADIAN, Layout
from xstlmm.stations.network import Network
from xstlmm.stations.space import convert, crs_units, unwrap
from xstlmm.stations.units import KILOMETRES, kilometres
from xstlmm.wording import counted

_NEARBY = 5000
"""Within so many metres of a station, a place with its id may be meant as that station."""
_METRES_A_DEGREE = 111_700.0


def rounding(layout: Layout, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How many metres each position may be off, judged by its last digit; 0.01 degrees or 1 km at the coarsest."""
    if layout.geographic:
        metres = _METRES_A_DEGREE
    else:
        metres = 1000 * (
            crs_units(layout) * system(layout.crs).kilometres if layout.crs else kilometres(layout.unit) or 0
        )
    found = np.zeros(len(x))
    axes = np.stack([x, y])
    for digit in 10.0 ** np.arange(-6, 4):
        if 1 <= digit * metres < 1200:
            # Single precision leaves a rounded number a little off its digits.
            slack = np.minimum(1e-7 * np.abs(axes), 0.01 * digit)
            found[(np.abs(axes - np.rint(axes / digit) * digit) <= slack).all(axis=0)] = digit * metres
    return np.sqrt(2) * found


def match_stations(
    network: Network, points: np.ndarray, ids: np.ndarray | None, slack: np.ndarray | float = 0.0
) -> np.ndarray:
    """For each point the index of the station within a metre, or -1. Among several, the id decides.

    A point with a station's id is also that station if rounding explains their distance: the station's own, or the
    point's `slack` in metres.
    """
    from scipy.spatial import cKDTree

    placed = np.flatnonzero(~np.isnan(network.x))
    stations = network.points[placed]
    # Where the unit is unknown, a millionth of the network's extent stands in for the metre.
    reach = 1e-3 if network.space_unit == "km" else 1e-6 * np.ptp(stations, axis=0).max() + 1e-100
    tree = cKDTree(stations)
    known = np.flatnonzero(~np.isnan(points[:, 0]))
    distances, nearest = tree.query(points[known], k=2, distance_upper_bound=reach)
    count = np.isfinite(distances).sum(axis=1)
    station = np.full(len(points), -1)
    station[known[count == 1]] = placed[nearest[count == 1, 0]]
    if ids is not None and network.layout.id is not None:
        for index in known[count == 2]:
            near = placed[tree.query_ball_point(points[index], reach)]
            same = near[network.ids[near] == ids[index]]
            station[index] = same[0] if same.size == 1 else -1
        own = pd.Index(network.ids[placed])
        named = np.flatnonzero(np.isin(ids, own[~own.duplicated(keep=False)]))
        namesake = placed[~own.duplicated(keep=False)][
            own.drop_duplicates(keep=False).get_indexer(ids[named])
        ]
        metres = np.linalg.norm(points[named] - network.points[namesake], axis=1) / reach
        close = (metres < _NEARBY) & (station[named] != namesake)
        named, namesake, metres = named[close], namesake[close], metres[close]
        allowed = np.broadcast_to(slack, len(points))[named] + 2
        rounded = metres <= allowed + rounding(network.layout, network.x[namesake], network.y[namesake])
        nearest = metres <= 1.001 * tree.query(points[named])[0] / reach
        # Ids that merely count the places say little, unless the positions agree with them.
        counting = set(own) <= set(map(str, range(len(network.ids) + 1)))
        same = rounded & (nearest | (not counting and station[named] < 0))
        station[named[same]] = namesake[same]
        if (doubtful := ~rounded & nearest & (not counting)).any():
            warn(
                f"{counted(doubtful.sum(), 'place(s) of the target (has|have)')} a fitted station's id "
                f"but not its position, such as "
                f"{str(ids[named[doubtful][0]])!r}, {metres[doubtful][0] * reach:.2g} {network.space_unit} away. "
                "Such a place is predicted as a new station. Give it the fitted position, or else another id.",
                topic="namesakes",
            )
    return station


def fitted_positions(
    network: Network, layout: Layout, x: np.ndarray, y: np.ndarray, station: np.ndarray
) -> dict[str, np.ndarray]:
    """A target's positions by the fit's names, in its CRS, unit and longitude convention. A `station` has its own."""
    fitted = network.layout
    if fitted.crs is None:
        scale = KILOMETRES.get(layout.unit or "", 1.0) / KILOMETRES.get(fitted.unit or "", 1.0)
    else:
        x, y = convert(layout, x, y, fitted.crs)
        scale = 1 / crs_units(fitted)
    if fitted.geographic:
        x = unwrap(x, (np.nanmin(network.x) + np.nanmax(network.x)) / 2)
    unit = np.pi / 180 if fitted.geographic and fitted.unit == RADIAN else 1.0
    return {
        name: unit * np.where(station >= 0, own[station], given * scale)
        for name, own, given in ((fitted.x, network.x, x), (fitted.y, network.y, y))
    }


def cell_areas(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The areas, in proportion, of the cells of a grid with these 2-D centres; their mean is 1."""
    lon, lat = np.radians(lon), np.radians(lat)
    if min(lon.shape) < 2:
        areas = np.cos(lat)
    else:
        # Steps between neighbours along each axis; the area is that of their parallelogram on the sphere.
        east = [_steps((np.diff(lon, axis=axis) + np.pi) % (2 * np.pi) - np.pi, axis) for axis in (0, 1)]
        north = [_steps(np.diff(lat, axis=axis), axis) for axis in (0, 1)]
        half = np.maximum(np.hypot(*north) / 2, 1e-12)
        if (lat == lat[:, :1]).all():  # the edges lie halfway between centres, however uneven these are
            padded = np.pad(lat, ((1, 1), (0, 0)), mode="reflect", reflect_type="odd")
            lat = (padded[:-2] + 2 * lat + padded[2:]) / 4
        top, bottom = (np.sin(np.clip(lat + side * half, -np.pi / 2, np.pi / 2)) for side in (1, -1))
        areas = np.abs(east[0] * north[1] - east[1] * north[0]) * (top - bottom) / half
    areas = np.nan_to_num(areas).ravel()
    return areas / areas.mean() if areas.any() else np.ones(areas.size)


def _steps(differences: np.ndarray, axis: int) -> np.ndarray:
    """At each centre, the mean of the differences on its two sides."""
    padded = np.pad(np.moveaxis(differences, axis, 0), ((1, 1), (0, 0)), mode="edge")
    return np.moveaxis(padded[:-1] + padded[1:], 0, axis) / 2
