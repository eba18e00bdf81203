"""Which columns of a table give the position, and one position for each station."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xstlmm.errors import LayoutError, warn
from xstlmm.io import codes
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.vocabulary import bracketed, key, words
from xstlmm.stations.crs import system, wgs84
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.space import could_be_degrees
from xstlmm.stations.units import KILOMETRES, RADIANS, kilometres, known_unit
from xstlmm.wording import counted

_AXES = (
    (rules.LONGITUDE, known.LONGITUDES),
    (rules.LATITUDE, known.LATITUDES),
    (rules.X, known.XS),
    (rules.Y, known.YS),
)


@dataclass(frozen=True)
class Axes:
    """The names of the positions, their CRS as WKT if it is known, and their unit unless that is an angle."""

    x: str
    y: str
    crs: str | None
    unit: str | None = None


def _candidates(table: Table, rule: rules.Rule, keys: tuple[str, ...]) -> list[str]:
    marked = [
        name
        for name in table.names
        if plain(table.attrs.get(name, {}).get("standard_name", "")) in rule.standard_names
        or plain(table.attrs.get(name, {}).get("units") or bracketed(name)) in rule.units
    ]
    worded = [name for name in table.names if rule.units and rule.role in words(name)]
    found = marked or [name for name in table.names if key(name) in keys] or worded
    return [
        name for name in found if "precise" not in words(name)
    ] or found  # a mooring drifts about its place


def find_axes(table: Table, options: ReadOptions) -> Axes | None:
    """The position's columns: those stated, else longitude and latitude, else x and y."""
    lons, lats, xs, ys = (_candidates(table, *axis) for axis in _AXES)
    projected = options.crs is not None and not system(options.crs).geographic
    angles, planes = list(zip(lons, lats, strict=False)), list(zip(xs, ys, strict=False))
    pairs = (planes or angles) if projected else (angles or planes)
    if options.x or options.y:
        if not any(table.find(name) for name in (options.x, options.y) if name) and options.sites is not None:
            return None
        x, y = (
            table.require([name], axis) if name else [] for name, axis in ((options.x, "x"), (options.y, "y"))
        )
        pairs = (
            [pair for pair in angles + planes if {*x, *y} <= set(pair)] if not (x and y) else [(x[0], y[0])]
        )
        if not pairs or x == y:
            raise LayoutError("x= and y= must name two different columns: pass both.")
    if not pairs:
        return None
    small = {
        pair: could_be_degrees(*read_pair(table, options, pair)) for pair in {*pairs, *planes} - set(angles)
    }
    if len(pairs) > 1:
        pairs = [pair for pair in pairs if small.get(pair, True) != projected] or pairs
    first = np.array(read_pair(table, options, pairs[0])) if len(pairs) > 1 else np.empty(0)
    if not all(np.allclose(first, read_pair(table, options, other), equal_nan=True) for other in pairs[1:]):
        raise LayoutError(
            f"Several pairs of columns of {table.source} could be the position: {', '.join(map(str, pairs))}. "
            f"Choose one: x={pairs[0][0]!r}, y={pairs[0][1]!r}, with crs= if it is projected."
        )
    pair = pairs[0]
    unit, other = (_length_unit(table, name) for name in pair)
    if unit and other and unit != other and pair not in angles:
        raise LayoutError(f"{pair[0]!r} is in {unit} but {pair[1]!r} in {other}. Convert one of them.")
    unit = None if pair in angles and not projected else unit or other
    # A pair within the range of degrees, beside another far beyond it, is the same places unprojected.
    degrees = (
        pair[0] in lons
        or _in_radians(table, pair[0])
        or (small.get(pair, False) and not all(small.values()) and not unit)
    )
    if projected and pair in angles and could_be_degrees(*read_pair(table, options, pair)):
        raise LayoutError(
            f"crs= is projected, but {pair[0]!r} and {pair[1]!r} hold degrees. Leave crs= out, or name the "
            "projected columns with x= and y=."
        )
    return Axes(*pair, options.crs or (wgs84() if degrees else None), unit)


def _unit_texts(table: Table, name: str) -> list[str]:
    return [str(table.attrs.get(name, {}).get("units", "")), bracketed(name), words(name)[-1]]


def _length_unit(table: Table, name: str) -> str | None:
    """A common length in its usual spelling, or another stated unit as written, for the fit to judge."""
    stated, in_brackets, last = _unit_texts(table, name)
    text = next((text for text in (stated, in_brackets) if kilometres(text)), None)
    if known_unit(text or last) in KILOMETRES:
        return known_unit(text or last)
    return text or (stated if stated and not plain(stated).startswith(("deg", "rad")) else None)


def _in_radians(table: Table, name: str) -> bool:
    return any(plain(text) in RADIANS for text in _unit_texts(table, name))


def read_pair(table: Table, options: ReadOptions, pair: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of each row, with angles in degrees."""
    numerals = Numerals(table, options)
    axes = []
    for name, names, limits in zip(
        pair, (known.LONGITUDES, known.LATITUDES), (codes.LONGITUDES, codes.LATITUDES), strict=True
    ):
        angle = key(name) in names
        values, bad = numerals.read(name, angle=angle, limits=limits if angle else codes.PLANE)
        table.refuse(
            name, bad | np.isinf(values), "which is no position. Write a number, or list it in missing=."
        )
        axes.append(np.degrees(values, dtype=float) if _in_radians(table, name) else values.astype(float))
    x, y = axes
    coded = np.isin(x, options.missing_numbers) & (np.isin(y, options.missing_numbers) | np.isnan(y))
    return np.where(coded, np.nan, x), np.where(coded, np.nan, y)


def usual_rows(
    ids: np.ndarray,
    station: np.ndarray,
    rows: pd.DataFrame,
    axes: Axes | None,
    weights: np.ndarray,
    cure: str,
) -> pd.DataFrame:
    """One row for each station that has any, by its number: that of the place with the greatest weight.

    Other rows fill its gaps, but give no height of another place. Those without weight raise no warning.
    """
    rows = rows.reset_index(drop=True)
    there = np.ones(len(rows), bool)
    if axes:
        x, y = (rows[name].to_numpy(float) for name in (axes.x, axes.y))
        counts = weights > 0
        usual = usual_positions(ids, station[counts], x[counts], y[counts], cure, weights[counts])[:, station]
        there = (np.isclose([x, y], usual, rtol=2e-7, atol=1e-6) | np.isnan([x, y]) | np.isnan(usual)).all(
            axis=0
        )
    for name in (name for name in rows if key(name) in known.HEIGHTS and rows[name].dtype.kind == "f"):
        rows[name] = rows[name].where(there)
        spread = rows[name][weights > 0].groupby(station[weights > 0]).agg(["min", "max"])
        if len(changed := spread[spread["max"] - spread["min"] > 1]):
            warn(
                f"{name!r} changes at {counted(len(changed), 'station(s)')}, such as {str(ids[changed.index[0]])!r}, "
                f"between {changed['min'].iloc[0]:g} and {changed['max'].iloc[0]:g}. Each station keeps the value "
                f"at most of its readings. {cure}"
            )
    order = np.lexsort((-weights, ~there))
    return rows.iloc[order].groupby(station[order]).first()


def usual_positions(
    ids: np.ndarray,
    station: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    cure: str,
    weights: np.ndarray | int = 1,
) -> np.ndarray:
    """The (2, S) positions that most rows of each station give, with a warning if a station moved."""
    rows = pd.DataFrame({"station": station, "x": x, "y": y, "weight": weights})
    counts = rows.groupby(["station", "x", "y"], sort=False)["weight"].sum()
    places = counts.sort_values(ascending=False, kind="stable").index.to_frame(index=False)
    usual = places.drop_duplicates("station")
    result = np.full((2, len(ids)), np.nan)
    result[:, usual["station"]] = usual[["x", "y"]].to_numpy().T
    apart = ~np.isclose(places[["x", "y"]], result[:, places["station"]].T, rtol=2e-7, atol=1e-6).all(axis=1)
    if apart.any():
        moved = places[apart]
        first = moved["station"].iloc[0]
        other = moved.iloc[0]
        warn(
            f"{counted(moved.station.nunique(), 'station(s)')} moved: {str(ids[first])!r} is at "
            f"({result[0, first]:.8g}, {result[1, first]:.8g}) and at ({other['x']:.8g}, {other['y']:.8g}). "
            f"Each was put where most of its readings are. {cure}"
        )
    return result
