"""The names and CF attributes of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.io.readings import LIMIT
from xstlmm.io.tables.positions import Axes
from xstlmm.io.tables.table import distinct_names
from xstlmm.stations.crs import system, wgs84
from xstlmm.stations.frame import position_attrs
from xstlmm.stations.layout import Layout
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.values import as_text, private
from xstlmm.wording import near_names

_ROLES = ("cf_role", "axis", "_CoordinateAxisType", "sample_dimension", "instance_dimension")
_POSITION_NAMES = ("longitude", "latitude", "projection_x_coordinate", "projection_y_coordinate")


def chosen(measured: Sequence[str], others: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The measurements that `variables=` asks for; it may name properties too, which are always kept."""
    found = []
    for name in wanted:
        names = [*measured, *others]
        matches = [name] if name in names else [known for known in names if plain(known) == plain(name)]
        if not matches:
            raise LayoutError(f"variables={name!r} is not in the data. {near_names(name, names)}")
        found += matches
    return [name for name in measured if name in found or name.removesuffix(LIMIT) in found or not wanted]


def station_variables(stations: pd.DataFrame, attrs: Mapping[str, dict[str, Any]]) -> dict[str, xr.Variable]:
    """The properties of stations, and their ids under the key ``_ids``."""
    variables = {}
    for name in stations:
        values = stations[name].to_numpy()
        values = as_text(values) if values.dtype.kind == "O" else values
        variables[name] = xr.Variable("station", values, attrs.get(name, {}))
    return variables | {"_ids": xr.Variable("station", stations.index.to_numpy().astype(str))}


def axis_attrs(axes: Axes) -> tuple[dict[str, str], dict[str, str]]:
    """The CF attributes of x and of y."""
    geographic = axes.crs is not None and system(axes.crs).geographic
    return position_attrs(Layout((), "", "", axes.x, axes.y, None, axes.crs, geographic, axes.unit))


def crs_variable(crs: str) -> xr.Variable:
    """The scalar that declares a CRS."""
    return xr.Variable((), np.int32(0), dict(system(crs).cf))


def label(
    coords: Mapping[str, xr.Variable],
    axes: Axes | None,
    measured: Mapping[str, xr.Variable],
    times: np.ndarray | None = None,
) -> xr.Dataset:
    """A CF Dataset with the coordinates `station`, `time`, and `lon` and `lat` or `x` and `y` if known.

    `coords` holds the positions, which also stay under their own names, and the ids as ``_ids``.
    """
    own = {"station": xr.Variable("station", coords["_ids"].values, {"cf_role": "timeseries_id"})}
    if times is not None:
        own["time"] = xr.Variable("time", times, {"standard_name": "time", "axis": "T"})
    sources = (axes.x, axes.y) if axes else ()
    renamed = set()
    if axes:
        attrs = axis_attrs(axes)
        positions = ("lon", "lat") if attrs[0]["standard_name"] == "longitude" else ("x", "y")
        for name, source, cf in zip(positions, sources, attrs, strict=True):
            own[name] = xr.Variable("station", coords[source].values.astype(float), cf)
        if axes.crs not in (None, wgs84()):
            own["crs"] = crs_variable(str(axes.crs))
        renamed = set(sources) & set(positions)
    rest = {name: value for name, value in {**coords, **measured}.items() if name not in ("_ids", *renamed)}
    names = distinct_names([*own, *rest])[len(own) :]
    data: dict[str, xr.Variable] = {}
    for name, (source, variable) in zip(names, rest.items(), strict=True):
        variable = xr.Variable(variable.dims, variable.data, _attrs(variable, source in sources))
        if name != source:
            variable.attrs.setdefault("long_name", source)
        if source in measured and "crs" in own:
            variable.attrs["grid_mapping"] = "crs"
        (data if source in measured else own)[name] = variable
    header = {"Conventions": "CF-1.8"} | ({} if times is None else {"featureType": "timeSeries"})
    return xr.Dataset(data, own, header)


def _attrs(variable: xr.Variable, position: bool) -> dict[Any, Any]:
    """Attributes that can be stored, without those that would compete with the result's own coordinates."""
    attrs = private(xr.Variable((), 0, variable.attrs)).attrs
    rival = position or attrs.get("standard_name") in _POSITION_NAMES
    dropped = (*_ROLES, "standard_name", "units") if rival else _ROLES
    return {key: value for key, value in attrs.items() if key not in dropped or (key, value) == ("axis", "Z")}
