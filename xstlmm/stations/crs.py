"""Coordinate reference systems. They travel as WKT; pyproj's objects stay in this module's caches."""

import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.stations.recognition import rules
from xstlmm.stations.units import kilometres

_FALSE_ORIGIN = ("false_easting", "false_northing")


@dataclass(frozen=True)
class System:
    """What distances and labels need to know of a CRS."""

    name: str
    geographic: bool
    rotated: bool
    unit: str
    kilometres: float  # in one unit of a projected CRS
    directions: tuple[str, ...]
    cf: Mapping[str, Any]


def to_wkt(crs: Any, what: str = "crs") -> str:
    """WKT from anything that pyproj accepts."""
    import pyproj

    try:
        if isinstance(crs, str | int | np.integer):
            return _parse(str(crs))
        return _horizontal(pyproj.CRS.from_user_input(crs))
    except (pyproj.exceptions.CRSError, TypeError) as error:
        raise LayoutError(
            f"{what}={str(crs)[:80]!r} is no geographic or projected CRS. "
            "Give an EPSG code such as 'EPSG:32632', WKT, or a PROJ string."
        ) from error


@lru_cache(maxsize=64)
def _parse(text: str) -> str:
    import pyproj

    text = text.strip()
    if init := re.search(r"\+?init=(\w+:\w+)", text):
        # Further terms amend the named CRS. pyproj would read them too, but with a warning of its own.
        more = text.replace(init[0], "")
        if not set(more.split()) <= {"+no_defs", "+type=crs", "+wktext"}:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                return _horizontal(pyproj.CRS.from_user_input(f"+init={init[1].lower()} {more}"))
        text = init[1]
    return _horizontal(pyproj.CRS.from_user_input(int(text) if text.isdigit() else text))


def _horizontal(crs: Any) -> str:
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    if not (crs.is_geographic or crs.is_projected):
        raise TypeError(crs.type_name)
    return crs.to_wkt()


def wgs84() -> str:
    """The WKT of longitude and latitude on WGS 84."""
    return _parse("EPSG:4326")


@lru_cache(maxsize=64)
def system(wkt: str) -> System:
    """The facts about a CRS."""
    import pyproj

    crs = pyproj.CRS.from_wkt(wkt)
    cf: dict[str, Any] = {}
    with warnings.catch_warnings(), suppress(KeyError):  # pyproj wants every parameter of a rotated pole
        warnings.simplefilter("ignore")  # about parameters that CF cannot hold, which crs_wkt keeps
        cf = {key: value for key, value in crs.to_cf().items() if value is not None}
    axis = crs.axis_info[0]
    return System(
        name=crs.name if crs.name not in ("unknown", "undefined") else cf.get("grid_mapping_name", "a CRS"),
        geographic=crs.is_geographic,
        rotated=crs.is_geographic and crs.is_derived,
        unit=axis.unit_name,
        kilometres=axis.unit_conversion_factor / 1000,
        directions=tuple(axis.direction for axis in crs.axis_info[:2]),
        cf={**cf, "crs_wkt": wkt},
    )


@lru_cache(maxsize=64)
def in_unit(wkt: str, ratio: float) -> str:
    """A projected CRS with a unit `ratio` times as long. GDAL takes the unit from the CRS, and CF from x and y."""
    import pyproj

    whole = pyproj.CRS.from_wkt(wkt).to_json_dict()
    parts = whole.get("source_crs", whole)
    metres = system(wkt).kilometres * 1000 * ratio
    names = {1.0: "metre", 1000.0: "kilometre", 0.3048: "foot"}
    metres = next((size for size in names if abs(metres / size - 1) < 1e-12), metres)
    unit = {
        "type": "LinearUnit",
        "name": names.get(metres, f"{metres:.15g} metre"),
        "conversion_factor": metres,
    }
    for axis in parts["coordinate_system"]["axis"]:
        axis["unit"] = unit
    for parameter in parts["conversion"].get("parameters", ()):
        if re.search("easting|northing", parameter["name"], re.IGNORECASE):
            own = parameter["unit"]["conversion_factor"] if isinstance(parameter["unit"], dict) else 1
            parameter |= {"value": parameter["value"] * own / metres, "unit": unit}
    for part in (parts, parts["conversion"]):
        part.pop("id", None)
    return pyproj.CRS.from_json_dict(whole).to_wkt()


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Any:
    """pyproj's, with x before y."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(source: str, target: str, *axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Positions in another CRS; NaN stays NaN."""
    if source == target:
        return axes
    import pyproj

    known = np.isfinite(axes[0]) & np.isfinite(axes[1])
    result = np.full((len(axes), *known.shape), np.nan)
    # pyproj reads an array of one element as a scalar, which numpy deprecates.
    given = [axis[known].tolist() if known.sum() == 1 else axis[known] for axis in axes]
    try:
        result[:, known] = transformer(source, target).transform(*given, errcheck=True)
    except pyproj.exceptions.ProjError as error:
        raise LayoutError(
            f"Positions such as ({axes[0][known][:1].sum():g}, {axes[1][known][:1].sum():g}) cannot be taken "
            f"from {pyproj.CRS(source).name} to {pyproj.CRS(target).name}: {error}. Check the CRS and the "
            "units of the positions, and leave out those beyond the projection's reach."
        ) from error
    return tuple(result)


def find_crs(ds: xr.Dataset, variable: str | None) -> tuple[str | None, str | None]:
    """The CRS that a Dataset declares, as WKT, and the name of the variable that holds it."""
    users = [ds.variables[variable]] if variable is not None else list(ds.variables.values())
    named = [name for user in users for name in _grid_mappings(user) if name in ds.variables]
    holders = named or [
        str(name)
        for name, holder in ds.variables.items()
        if holder.ndim == 0 and (name in rules.CRS_NAMES or rules.CRS_MARKS & set(holder.attrs))
    ]
    found: dict[str, str] = {}
    for name in dict.fromkeys(holders):
        wkt = _declared(_origin_in_metres(ds, ds.variables[name].attrs), repr(name))
        if wkt is not None:
            found.setdefault(wkt, name)
    projected = {wkt: name for wkt, name in found.items() if not system(wkt).geographic}
    found = projected or found
    if len(found) > 1:
        raise LayoutError(
            f"Several variables declare a CRS: {', '.join(map(repr, found.values()))}. Choose one: "
            f"ds.stlmm(crs={system(next(iter(found))).name!r})."
        )
    if found:
        return next(iter(found.items()))
    declared = (
        _declared(_origin_in_metres(ds, attrs), "the attributes")
        for attrs in (*(user.attrs for user in users), ds.attrs)
    )
    return next((wkt for wkt in declared if wkt), None), None


def _grid_mappings(variable: xr.Variable) -> list[str]:
    """The names in a ``grid_mapping`` attribute, of the short form or of ``"crs: x y"``."""
    words = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", ""))).split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def _origin_in_metres(ds: xr.Dataset, attrs: Mapping[Hashable, Any]) -> Mapping[Hashable, Any]:
    """CF gives a false origin in the unit of x and y, and pyproj reads metres. Some producers write metres beside
    coordinates in km, which shows in that CF's reading puts them more than half the globe from the origin."""
    if not all(isinstance(np.ravel(attrs.get(key, 0))[0], np.number) for key in _FALSE_ORIGIN):
        return attrs
    origin: dict[Hashable, float] = {}
    for key, rule in zip(_FALSE_ORIGIN, (rules.X, rules.Y), strict=True):
        for name, axis in ds.variables.items() if key in attrs else ():
            marked = axis.attrs.get("standard_name") in rule.standard_names or rules.plain(name) in rule.names
            if marked and (size := kilometres(axis.attrs.get("units"))):
                value = float(np.ravel(attrs[key])[0])
                at_hand = axis.dtype.kind in "fiu" and not axis.chunks and axis.size
                if abs((float(np.fmax.reduce(axis.values, None)) if at_hand else 0) - value) * size > 20_000:
                    return attrs
                origin[key] = value * size * 1000
                break
    return {**attrs, **origin}


def _declared(attrs: Mapping[Hashable, Any], where: str) -> str | None:
    lower = {str(key).lower(): value for key, value in attrs.items()}
    for key in rules.CRS_ATTRIBUTES:
        if key in lower:
            value = lower[key]
            try:
                return to_wkt(int(value) if isinstance(value, float | np.floating) else value)
            except ValueError:
                continue  # free text, such as "unknown": the next attribute may do
    if "grid_mapping_name" not in attrs:
        return None
    if attrs["grid_mapping_name"] == "latitude_longitude" and not attrs.get("longitude_of_prime_meridian"):
        return wgs84()
    import pyproj

    try:
        return _from_cf(tuple((key, _hashable(value)) for key, value in attrs.items()))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise LayoutError(
            f"The grid mapping in {where} cannot be read ({error}). State it: ds.stlmm(crs='EPSG:...')."
        ) from error


def _hashable(value: Any) -> Any:
    return tuple(np.ravel(value).tolist()) if np.ndim(value) else np.asarray(value).item()


@lru_cache(maxsize=16)
def _from_cf(attrs: tuple[tuple[Hashable, Any], ...]) -> str:
    import pyproj

    return _horizontal(pyproj.CRS.from_cf({str(key): value for key, value in attrs}))
