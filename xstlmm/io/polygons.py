"""Polygons, and the share of each of a target's cells that they cover."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, FileError, LayoutError, warn
from xstlmm.extras import need
from xstlmm.io.globe import crosses_antimeridian, in_degrees
from xstlmm.stations.crs import system, to_wkt, wgs84
from xstlmm.stations.space import convert, read_positions, unwrap
from xstlmm.stations.targets.size import require_room_for_places
from xstlmm.stations.targets.target import Target
from xstlmm.stations.values import as_text
from xstlmm.wording import agreeing

REGION = "region"
_SLIVER = 1e-9
"""A smaller share of a cell is rounding along a common edge."""
_WIDE = 10
"""A cell of a projected grid that spans more degrees of longitude lies near a pole, and its edges are curved."""


class Cover(NamedTuple):
    """Each of the ``polygons`` covers the share ``shares`` of one of the ``places``. ``coords`` label the polygons."""

    places: np.ndarray
    polygons: np.ndarray
    shares: np.ndarray
    coords: dict[str, xr.Variable]


def is_polygons(given: object) -> bool:
    """Whether this is a GeoDataFrame or a GeoSeries."""
    return hasattr(given, "geom_type") and hasattr(given, "crs")


def _read(path: str | os.PathLike[str]) -> Any:
    file = Path(path).expanduser()
    if not file.exists():
        raise FileError(f"by names the file {str(path)!r}, which does not exist.")
    geopandas = need("geopandas", "Reading polygons")
    try:
        found = (
            geopandas.read_parquet(file) if "parquet" in file.suffix.lower() else geopandas.read_file(file)
        )
    except (RuntimeError, OSError, ValueError) as error:
        raise FileError(f"{str(path)!r} cannot be read as polygons: {error}") from error
    if not is_polygons(found):
        raise FileError(
            f"{str(path)!r} holds a table without geometry. Give a shapefile, GeoPackage or GeoJSON."
        )
    return found


def _labels(frame: Any) -> dict[str, xr.Variable]:
    """The index, and each column of numbers or text."""
    columns = {} if frame.ndim == 1 else dict(frame.select_dtypes(exclude="geometry").items())
    index = frame.index if frame.index.nlevels == 1 else np.arange(len(frame))
    found = {}
    for name, column in (columns | {REGION: index}).items():
        values = np.asarray(column)
        found[str(name)] = xr.Variable(REGION, values if values.dtype.kind in "biufM" else as_text(values))
    return found


def _corners(centres: np.ndarray, angle: bool = False) -> np.ndarray:
    """(G, 4) for a grid of centres. The edges lie halfway between them."""
    if angle:
        centres = np.unwrap(np.unwrap(centres, period=360, axis=1), period=360, axis=0)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    nodes = (padded[:-1, :-1] + padded[1:, :-1] + padded[:-1, 1:] + padded[1:, 1:]) / 4
    return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=-1).reshape(-1, 4)


def _outlines(target: Target, crs: str | None) -> np.ndarray:
    """(G, 4 or 1, 2): the corners of a grid's cells, or else the points, in this CRS."""
    layout = target.layout
    shape = [target.frame.sizes[dim] for dim in target.place_dims]
    x, y = read_positions(target.dataset, layout)
    if len(shape) == 2 and min(shape) > 1 and np.isfinite(x).all():
        x = _corners(x.reshape(shape), layout.geographic)
        y = _corners(y.reshape(shape))
        y = y.clip(-90, 90) if layout.geographic else y
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    if crs:
        x, y = convert(layout, x, y, crs)
    if crs and system(crs).geographic:
        first = unwrap(x[:, :1], 0)
        x = first + unwrap(x - first, 0)
    return np.stack([x, y], axis=-1)


def _cells(target: Target, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The places that have a position, and their cells or points as geometries in this CRS."""
    import shapely

    require_room_for_places(len(target.points), 700, "Laying polygons over the target")
    outlines = _outlines(target, crs)
    known = np.flatnonzero(np.isfinite(outlines).all(axis=(1, 2)))
    if outlines.shape[1] == 1:
        return known, shapely.points(outlines[known, 0])
    cells, own = shapely.polygons(outlines[known]), target.layout.crs
    if own and own != crs and (not system(own).geographic or system(own).rotated):
        wide = np.ptp(outlines[known, :, 0], axis=1) > _WIDE
        if wide.any():
            cells[wide] = in_degrees(shapely.polygons(_outlines(target, own)[known[wide]]), own)
    return known, cells


def _shapes(frame: Any, target: Target) -> tuple[np.ndarray, str | None]:
    """The polygons and a CRS for both: the target's if they share it, else longitude and latitude."""
    import shapely

    if strange := sorted(set(frame.geom_type.dropna()) - {"Polygon", "MultiPolygon", "GeometryCollection"}):
        raise DataError(
            f"by needs polygons, but got a {strange[0]}. Keep the polygons, or buffer the others."
        )
    if (frame.crs is None) != (target.layout.crs is None):
        lacking = "The polygons have no CRS, but the target has one. State it: polygons.set_crs('EPSG:...')."
        raise LayoutError(
            lacking
            if frame.crs is None
            else "The target has no CRS, but the polygons have one. State it with crs=."
        )
    shapes = np.array(frame.geometry.values)
    crs = target.layout.crs
    if crs and (
        not frame.crs.equals(crs, ignore_axis_order=True)
        or (frame.crs.is_geographic and crosses_antimeridian(shapes))
    ):
        shapes, crs = in_degrees(shapes, to_wkt(frame.crs)), wgs84()
    return shapely.make_valid(shapes), crs


def cover(polygons: Any, target: Target) -> Cover:
    """Of a GeoDataFrame or a path. A grid's cell counts by the share of it inside, and a point if it is inside."""
    frame = polygons if is_polygons(polygons) else _read(polygons)
    import shapely

    shapes, crs = _shapes(frame, target)
    known, cells = _cells(target, crs)
    points = not shapely.get_dimensions(cells).any()
    projected = crs != target.layout.crs and not target.layout.geographic
    tree = shapely.STRtree(cells)
    found = []
    for turn in (0, -360, 360) if crs and system(crs).geographic else (0,):
        turned = shapely.transform(shapes, lambda xy, turn=turn: xy + np.array([turn, 0]))
        shapely.prepare(turned)
        polygon, cell = tree.query(turned, "intersects")
        shares = np.ones(len(cell))
        if not points:
            cut = ~shapely.contains_properly(turned[polygon], cells[cell])
            edge = shapely.make_valid(cells[cell[cut]])
            parts = np.stack([shapely.intersection(turned[polygon[cut]], edge), edge])
            if projected:  # Degrees would give too much weight to the poleward side of its cells.
                parts = shapely.transform(parts, lambda xy: np.c_[xy[:, 0], np.sin(np.radians(xy[:, 1]))])
            shares[cut] = np.divide(*shapely.area(parts))
        found.append([part[shares > _SLIVER] for part in (known[cell], polygon, shares)])
    places, members, shares = map(np.concatenate, zip(*found, strict=True))
    # A place on the antimeridian meets a polygon on both sides of it.
    pairs, pair = np.unique(members * len(target.points) + places, return_inverse=True)
    members, places = np.divmod(pairs, len(target.points))
    shares = np.bincount(pair, shares).clip(max=1)
    outside = np.setdiff1d(np.arange(len(frame)), members)
    if len(outside) == len(frame):
        fault = "The polygon misses" if len(frame) == 1 else f"None of the {len(frame):,} polygons meets"
        raise DataError(
            f"{fault} the target. The extent is {frame.total_bounds.round(4).tolist()} "
            f"in {frame.crs.name if frame.crs else 'no CRS'}. Check that CRS, or use a target that covers it."
        )
    if len(outside):
        warn(
            f"{len(outside):,} of the {len(frame):,} polygons, such as {REGION} {frame.index.tolist()[outside[0]]!r}, "
            f"{agreeing(len(outside), '(holds|hold) no place of the target, so (its|their) results')} are NaN."
        )
    return Cover(places, members, shares, _labels(frame))
