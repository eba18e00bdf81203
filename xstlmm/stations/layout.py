"""Which dimensions and variables of a Dataset are its stations, times, positions and CRS."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from xstlmm.errors import DataError, LayoutError, printable
from xstlmm.stations import rules
from xstlmm.stations.crs import find_crs, system, to_wkt, wgs84
from xstlmm.stations.rules import plain
from xstlmm.stations.search import Search, has_attributes, require
from xstlmm.stations.units import KILOMETRES, RADIANS, kilometres, known_unit

DEGREES, RADIAN = "degrees", "radians"


@dataclass(frozen=True)
class Stated:
    """The parts of a layout that the user states; None leaves a part to be found.

    `station` is the station dimension or the variable of ids, and `time` the time coordinate or its
    dimension. `crs` is the CRS of `x` and `y`, and `project` one to measure distances in; both are WKT.
    """

    station: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    project: str | None = None

    @classmethod
    def of(cls, **values: Any) -> "Stated":
        """From a user's values, with each CRS in any form that pyproj accepts."""
        parts = [field.name for field in fields(cls)]
        given = {part: value for part, value in values.items() if value is not None}
        for part, value in given.items():
            if part not in parts:
                raise LayoutError(f"{part}= is no part of a layout. The parts are {', '.join(parts)}.")
            if part in ("crs", "project"):
                given[part] = to_wkt(value, part)
            elif not isinstance(value, str):
                raise LayoutError(f"{part}= takes a name in the Dataset, not a {type(value).__name__}.")
        if "project" in given and system(given["project"]).geographic:
            raise LayoutError(
                f"project= needs a projected CRS, but {system(given['project']).name} is geographic. "
                "To say what the positions are in, use crs=."
            )
        return cls(**given)


@dataclass(frozen=True)
class Layout:
    """Where a Dataset keeps its places and times.

    Attributes
    ----------
    place_dims : tuple of str
        The station dimension, or the two of a grid as (y, x).
    time_dim, time : str
        The time dimension and its coordinate. `find_places` leaves them empty if there is none.
    x, y, id : str
        The variables with the positions, and with the stations' names if there are any.
    crs : str or None
        The CRS of x and y, as WKT.
    geographic : bool
        Whether x and y are longitude and latitude.
    unit : str or None
        The unit of x and y as far as their attributes and names tell it.
    grid_mapping : str or None
        The variable that declares the CRS.
    """

    place_dims: tuple[str, ...]
    time_dim: str
    time: str
    x: str
    y: str
    id: str | None
    crs: str | None
    geographic: bool
    unit: str | None = None
    grid_mapping: str | None = None


def find_layout(ds: xr.Dataset, stated: Stated, variable: str | None = None) -> Layout:
    """Find the layout of a Dataset, or of one variable: stated names, then CF attributes, then names."""
    if variable in ds.variables:
        _check_shape(ds, str(variable))
    layout = find_places(ds, stated, variable)
    subject = "The data" if variable is None else repr(variable)
    if not layout.place_dims:
        raise DataError(f"{subject} has one station, and a model in space and time needs two or more.")
    if layout.time_dim:
        return layout
    search = Search(ds, variable, {})
    if layout.time or search.stray_time(()):
        raise DataError(f"{subject} has one time, and a model in space and time needs two or more.")
    if stray := search.stray_time(layout.place_dims):
        raise LayoutError(
            f"{stray!r} lies along {layout.place_dims[0]!r}, as the positions do: these are single readings, "
            "not stations by times. xstlmm.open_stations(ds.to_dataframe()) unstacks them."
        )
    dims = ds.dims if variable is None else ds.variables[variable].dims
    raise LayoutError(
        f"{subject} has the dimensions {tuple(dims)}, and none has a time coordinate. Name it, "
        "ds.stlmm(time='...'), or give the dimension one, ds.assign_coords(time=...)."
    )


def _check_shape(ds: xr.Dataset, variable: str) -> None:
    """Name the real cause where a variable is not stations by times, though the Dataset has both."""
    dims = ds.variables[variable].dims
    ragged = any({"sample_dimension", "instance_dimension"} & set(v.attrs) for v in ds.variables.values())
    time = ds.variables.get("time")
    if (ragged and len(dims) == 1) or (time is not None and time.ndim > 1 and time.dims == dims):
        raise LayoutError(
            f"{variable!r} lies on {dims}, where each station has times of its own. "
            "Open the file with xstlmm.open_stations(path), which puts them on one axis."
        )
    if len(dims) == 1 and any({*dims} < {*other.dims} for other in ds.variables.values()):
        raise DataError(f"{variable!r} lies on {dims[0]!r} alone, but a response needs stations and times.")


def find_places(
    ds: xr.Dataset,
    stated: Stated,
    variable: str | None = None,
    *,
    like: Layout | None = None,
    load: bool = True,
) -> Layout:
    """Find a layout that may have no time axis and a single place.

    The names in `like`, the layout of fitted data, count as recognised. Without `load`, nothing lazy is
    computed.
    """
    if variable is not None:
        require(ds, variable, "The variable")
    search = Search(ds, variable, _roles(like), load)
    crs, grid_mapping = (stated.crs, None) if stated.crs else find_crs(ds, variable)
    gridded_crs = crs is not None and (not system(crs).geographic or system(crs).rotated)
    x, y = _positions(search, stated, prefer_xy=gridded_crs or (like is not None and like.crs is None))
    unit = _unit(ds, x, y)
    if (
        _is_angle(ds, x, y, unit)
        and not stated.crs
        and (crs is None or (gridded_crs and not _is_rotated(ds, x, crs)))
    ):
        if has_attributes(ds.variables[x], replace(rules.X, standard_names=("grid_longitude",), axis=None)):
            raise LayoutError(f"{x!r} is a rotated longitude without its pole. State it: ds.stlmm(crs=...).")
        crs, grid_mapping = wgs84(), None
    elif kilometres(unit) and crs is not None and system(crs).geographic and not stated.crs:
        crs, grid_mapping = None, None

    x_dims, y_dims = (tuple(map(str, ds.variables[name].dims)) for name in (x, y))
    taken = {dims[0] for dims in (x_dims, y_dims) if len(dims) == 1}
    time = _stated_time(search, stated.time, taken) if stated.time else search.time(taken)
    time_dim = str(ds.variables[time].dims[0]) if time and ds.variables[time].ndim else ""
    place_dims = tuple(dim for dim in dict.fromkeys(y_dims + x_dims) if dim != time_dim)
    if len(place_dims) > 2:
        place_dims = tuple(dim for dim in place_dims if ds.sizes[dim] > 1)
    if len(place_dims) > 2:
        raise LayoutError(
            f"The positions {x!r} and {y!r} have the dimensions {place_dims}, but stations have one and a "
            "grid has two. Select along the others first, with ds.isel(...)."
        )
    if len(place_dims) == 2 and x_dims == y_dims and plain(place_dims[0]) in rules.X_NAMES:
        place_dims = place_dims[::-1]
    ids = _ids(search, stated.station, place_dims)
    return Layout(
        place_dims=place_dims,
        time_dim=time_dim,
        time=time or "",
        x=x,
        y=y,
        id=None if ids in (x, y) else ids,
        crs=crs,
        geographic=crs is not None and system(crs).geographic,
        unit=unit,
        grid_mapping=grid_mapping,
    )


def _roles(like: Layout | None) -> Mapping[str, str]:
    if like is None:
        return {}
    roles = {"time": like.time, "id": like.id or ""}
    lonlat = (like.unit == DEGREES or (like.unit == RADIAN and like.geographic)) and plain(
        like.x
    ) not in rules.X_NAMES
    return roles | dict(
        zip(("longitude", "latitude") if lonlat else ("x", "y"), (like.x, like.y), strict=True)
    )


def _positions(search: Search, stated: Stated, prefer_xy: bool) -> tuple[str, str]:
    for option, name in (("x=", stated.x), ("y=", stated.y)):
        if name is not None:
            require(search.ds, name, f"The position {option}".rstrip("="))
    pairs = [(rules.LONGITUDE, rules.LATITUDE), (rules.X, rules.Y)]
    variables = search.ds.variables.values()
    if not any(has_attributes(variable, rules.LONGITUDE) for variable in variables):
        # CF attributes outrank names: declared projected coordinates win over a bare "lon".
        prefer_xy |= any(
            variable.attrs.get("standard_name") == "projection_x_coordinate" for variable in variables
        )
    if stated.x or stated.y:
        prefer_xy = not _in_degrees(search.ds, stated.x or stated.y or "")
    for x_rule, y_rule in reversed(pairs) if prefer_xy else pairs:
        x, y = stated.x or search.position(x_rule), stated.y or search.position(y_rule)
        if x and y and x != y:
            return x, y
    subject = "" if search.variable is None else f" for {search.variable!r}"
    names = ", ".join(list(search.variables)[:20]) or "no variables"
    raise LayoutError(
        f"No pair of positions was found{subject} among {names}. "
        "Call them lon and lat, or name them: ds.stlmm(x='...', y='...'), with crs= if they are projected. "
        "If they are in a list of stations, pass it to open_stations as sites=."
    )


def _in_degrees(ds: xr.Dataset, name: str) -> bool:
    variable = ds.variables[name]
    return plain(variable.attrs.get("units", "")).startswith("deg") or any(
        has_attributes(variable, rule) or plain(name) in rule.names
        for rule in (rules.LONGITUDE, rules.LATITUDE)
    )


def _is_angle(ds: xr.Dataset, x: str, y: str, unit: str | None) -> bool:
    """Whether positions are angles on the Earth. A satellite's x and y are radians too."""
    return unit == DEGREES or (unit == RADIAN and (_in_degrees(ds, x) or _in_degrees(ds, y)))


def _is_rotated(ds: xr.Dataset, x: str, crs: str) -> bool:
    true_longitude = has_attributes(ds.variables[x], rules.LONGITUDE) or plain(x) in rules.LONGITUDE_NAMES
    return system(crs).rotated and not true_longitude


def _unit(ds: xr.Dataset, x: str, y: str) -> str | None:
    texts = [str(ds.variables[name].attrs.get("units", "")).strip() for name in (x, y)]
    lengths = {size: text for text in texts if (size := kilometres(text))}
    radians = {plain(text) in RADIANS for text in texts if text}
    if len(lengths) > 1 or len(radians) > 1:
        raise LayoutError(f"{x!r} is in {texts[0]} but {y!r} in {texts[1]}. Convert one of them.")
    for text in lengths.values():
        return known_unit(text) if known_unit(text) in KILOMETRES else text
    if any(radians):
        return RADIAN
    return DEGREES if _in_degrees(ds, x) or _in_degrees(ds, y) else texts[0] or None


def _stated_time(search: Search, name: str, taken: set[str]) -> str | None:
    ds = search.ds
    if name in ds.dims and name not in ds.variables:
        return search.time(set(ds.dims) - {name})
    require(ds, name, "The time")
    dims = ds.variables[name].dims
    if len(dims) > 1 or set(dims) & taken:
        raise LayoutError(
            f"time={name!r} has the dimensions {dims}, but must have one of its own. "
            "xstlmm.open_stations puts readings with their own times on one axis."
        )
    return name


def _ids(search: Search, station: str | None, place_dims: tuple[str, ...]) -> str | None:
    if station is not None:
        if station not in search.ds.dims:
            require(search.ds, station, "The station dimension or id")
        dims = (station,) if station in search.ds.dims else search.ds.variables[station].dims
        if dims != place_dims:
            raise LayoutError(
                f"station={station!r} lies on {dims}, but the positions lie on {place_dims}. "
                "Name the positions too, with x= and y=."
            )
        if station not in search.ds.dims or station in search.ds.variables:
            return station
    return search.ids(place_dims[0]) if len(place_dims) == 1 else None


def describe(ds: xr.Dataset, stated: Stated) -> str:
    """The layout and each variable's gaps as text, or why there is no layout. Computes nothing lazy."""
    try:
        return printable("\n".join(["<xstlmm layout>", *_description(ds, stated)]))
    except Exception as error:  # a repr must not raise, whatever the Dataset holds
        return f"<xstlmm layout: not found>\n  {error}"


def _description(ds: xr.Dataset, stated: Stated) -> list[str]:
    layout = find_places(ds, stated, load=False)
    places = " × ".join(f"{dim} ({ds.sizes[dim]:,})" for dim in layout.place_dims) or "one"
    rows = {"grid" if len(layout.place_dims) == 2 else "stations": places}
    if layout.id:
        rows["ids"] = layout.id
    rows["time"] = "none found; name it with ds.stlmm(time=...)"
    if layout.time_dim:
        time = ds.variables[layout.time]
        rows["time"] = f"{layout.time} ({time.size:,})"
        if time.size and not time.chunks:
            ends = (str(end).removesuffix(" 00:00:00") for end in time.to_index().sort_values()[[0, -1]])
            rows["time"] += ", " + " to ".join(ends)
    rows["positions"] = f"{layout.x}, {layout.y}" + (f" ({layout.unit})" if layout.unit else "")
    rows["CRS"] = system(layout.crs).name if layout.crs else "none; distances are planar"
    if stated.project:
        rows["projected to"] = system(stated.project).name
    lines = list(rows.items())
    for name in ds.data_vars:
        variable = ds.variables[name]
        if {layout.time_dim, *layout.place_dims} <= set(variable.dims) and name not in (layout.x, layout.y):
            lines.append((str(name), _gaps(variable)))
    width = max(len(label) for label, _ in lines)
    return [f"  {label:<{width}}  {text}" for label, text in lines]


def _gaps(variable: xr.Variable) -> str:
    if variable.chunks or variable.size > 50_000_000:
        return f"{variable.size:,} cells, not loaded"
    gaps = int(variable.copy(deep=False).isnull().sum())
    return f"{variable.size - gaps:,} values, {gaps:,} gaps ({gaps / max(variable.size, 1):.0%})"
