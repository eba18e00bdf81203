"""Finding a Dataset's layout: from stated names, then from CF attributes, then from names."""

from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from xstlmm.errors import DataError, LayoutError
from xstlmm.stations.crs import find_crs, system, wgs84
from xstlmm.stations.layout import DEGREES, RADIAN, Layout, Stated
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.recognition.search import Search, has_attributes, has_role, require
from xstlmm.stations.units import KILOMETRES, RADIANS, kilometres, known_unit


def find_layout(ds: xr.Dataset, stated: Stated, variable: str | None = None) -> Layout:
    """Find the layout of a Dataset, or of one variable: stated names, then CF attributes, then names."""
    if variable in ds.variables:
        _check_shape(ds, str(variable))
    layout = find_places(ds, stated, variable)
    subject = "The data" if variable is None else repr(variable)
    if not layout.place_dims:
        raise DataError(f"{subject} has one station, and a model needs two or more.")
    if layout.time_dim:
        return layout
    search = Search(ds, variable, {})
    if stray := search.stray_time(layout.place_dims):
        raise LayoutError(
            f"{stray!r} lies along {layout.place_dims[0]!r}, as the positions do: these are single readings, "
            "not stations by times. xstlmm.open_stations(ds.to_dataframe()) unstacks them."
        )
    dims = ds.dims if variable is None else ds.variables[variable].dims
    raise LayoutError(
        f"{subject} has the dimensions {tuple(dims)}, and none has a time coordinate. Name it, "
        "ds.stlmm(time='...'), or give the dimension one, ds.assign_coords(time=...). For a spatial model, "
        "select along it or average over it."
    )


def _check_shape(ds: xr.Dataset, variable: str) -> None:
    """Name the real cause where a variable is not stations by times, though the Dataset has both."""
    dims = ds.variables[variable].dims
    ragged = any(rules.RAGGED_MARKS & set(v.attrs) for v in ds.variables.values())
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
        crs = wgs84()
        grid_mapping = None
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
        has_role(name, variable, rule) for rule in (rules.LONGITUDE, rules.LATITUDE)
    )


def _is_angle(ds: xr.Dataset, x: str, y: str, unit: str | None) -> bool:
    """Whether positions are angles on the Earth. A satellite's x and y are radians too."""
    return unit == DEGREES or (unit == RADIAN and (_in_degrees(ds, x) or _in_degrees(ds, y)))


def _is_rotated(ds: xr.Dataset, x: str, crs: str) -> bool:
    return system(crs).rotated and not has_role(x, ds.variables[x], rules.LONGITUDE)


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
