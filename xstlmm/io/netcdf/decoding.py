"""NetCDF files to Datasets of plain values: unpacked, with NaN for missing and with dates for times."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, FileError, SizeError, warn
from xstlmm.io import codes
from xstlmm.io.flags import MOST_LEVELS, flags_of, without_failed
from xstlmm.io.netcdf.stores import open_stored
from xstlmm.io.netcdf.times import decode_times
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import LIMIT
from xstlmm.io.reductions import speed_of
from xstlmm.io.tables.vocabulary import HEIGHTS, is_flag, key
from xstlmm.io.unpacking import Content
from xstlmm.memory import format_size
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.search import has_role
from xstlmm.stations.units import RADIANS
from xstlmm.stations.values import as_text, decoded
from xstlmm.wording import counted

_FILLS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_STORAGE = (*_FILLS, *_LIMITS, "scale_factor", "add_offset", "_Unsigned", "_Encoding", "_ChunkSizes")


def open_netcdf(path: Content, options: ReadOptions) -> xr.Dataset:
    """A file in memory, decoded. With `variables=`, the other measurements are not read."""
    try:
        with open_stored(path) as stored:
            raw = stored.drop_vars(_unwanted(stored, options.variables))
            if raw.nbytes > options.memory:
                raise SizeError(
                    f"{path.name} holds {format_size(raw.nbytes)}, more than the memory budget of "
                    f"{format_size(options.memory)}. Read fewer variables=, or raise memory=."
                )
            raw = raw.load()
        for parent in raw.variables.values():
            bounds = raw.variables.get(str(parent.attrs.get("bounds", parent.attrs.get("climatology"))))
            if bounds is not None:  # CF gives bounds the units and calendar of their coordinate
                inherited = {
                    name: parent.attrs[name] for name in ("units", "calendar") if name in parent.attrs
                }
                bounds.attrs = (inherited if " since " in str(inherited.get("units")) else {}) | bounds.attrs
        variables = {name: _decode(raw, str(name), options) for name in raw.variables}
    except (SizeError, DataError, FileError):
        raise
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError, LookupError) as error:
        raise FileError(f"{path.name} cannot be read as NetCDF or Zarr: {error}. Is it complete?") from error
    if not options.keep_codes:
        _apply_flags(variables)
    listed = {
        name
        for attrs in (raw.attrs, *(variable.attrs for variable in raw.variables.values()))
        for name in str(attrs.pop("coordinates", "")).split()
        if name in variables
    }
    for variable in variables.values():
        if names := [name for name in str(variable.attrs.pop("coordinates", "")).split() if name in listed]:
            variable.encoding["coordinates"] = " ".join(names)
    return xr.Dataset(variables, attrs=raw.attrs).set_coords(sorted(listed))


def _apply_flags(variables: dict[Any, xr.Variable]) -> None:
    """Blank the values that a flag rejects: an ancillary variable, or one that is named as a column of flags."""
    flags = {
        name for name, value in variables.items() if is_flag(str(name)) or "flag_meanings" in value.attrs
    }
    for dims in {variables[flag].dims for flag in flags} - {()}:
        alike = [name for name, value in variables.items() if value.dims == dims and name not in dims]
        measured = [
            name
            for name in alike
            if variables[name].dtype.kind == "f"
            and name not in flags
            and not _role(variables[name], name, ReadOptions())
        ]
        for name, named in flags_of(alike, measured).items():
            variable = variables[name]
            for flag in str(variable.attrs.get("ancillary_variables", "")).split() or named:
                if flag in flags and flag in alike and (levels := _levels(variables[flag])):
                    kept = without_failed(name, variable.values.ravel(), flag, *levels)
                    variable.values = kept.reshape(variable.shape)


def _levels(flag: xr.Variable) -> tuple[np.ndarray, list[str]] | None:
    """A flag as codes into its labels, which are its ``flag_meanings`` if it has any; None if they are many."""
    codes, levels = pd.factorize(flag.values.ravel(), use_na_sentinel=False)
    if not 0 < len(levels) <= MOST_LEVELS:
        return None
    words = str(flag.attrs.get("flag_meanings", "")).split()
    meanings = dict(zip(_numbers(flag.attrs.get("flag_values", [])), words, strict=False))
    return codes, [
        meanings.get(level, text) for level, text in zip(levels, as_text(levels).tolist(), strict=True)
    ]


def _unwanted(raw: xr.Dataset, wanted: tuple[str, ...]) -> list[str]:
    """Variables that can only be measurements: of the shape of a wanted one, and with no other role."""
    shapes = {raw.variables[name].dims for name in wanted if name in raw.variables}
    speeds = {speed_of(name, list(map(str, raw.variables))) for name in wanted}
    roles = (rules.LONGITUDE, rules.LATITUDE, rules.X, rules.Y, rules.TIME)
    return [
        str(name)
        for name, variable in raw.variables.items()
        if name not in wanted and variable.ndim > 1 and variable.dims in shapes
        if not any(has_role(name, variable, rule) for rule in roles)
        if " since " not in str(variable.attrs.get("units"))
        if not (is_flag(str(name)) or "flag_meanings" in variable.attrs or str(name).endswith(LIMIT))
        if name not in speeds
    ]


def _decode(raw: xr.Dataset, name: str, options: ReadOptions) -> xr.Variable:
    variable = raw.variables[name].to_base_variable()
    dims, values, encoding = variable.dims, variable.values, {}
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STORAGE}
    if values.dtype == "S1" and dims and _counts_letters(raw, dims[-1]):
        dims = dims[:-1]
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "SUOT":
        return xr.Variable(
            dims, as_text(values.astype(object) if values.dtype.kind == "T" else values), attrs
        )
    if values.dtype.kind in "fiu" and not rules.CRS_MARKS & set(attrs):
        values = _unpacked(variable, name, options)
        role = _role(variable, name, options)
        if role in (codes.LONGITUDES, codes.LATITUDES) and rules.plain(attrs.get("units")) in RADIANS:
            values = np.degrees(values)
            attrs["units"] = "degrees_east" if role == codes.LONGITUDES else "degrees_north"
        if " since " in str(attrs.get("units")):
            values = decode_times(values, attrs, name)
            if offset := re.search(r"\d:\d\d[\d.]* ?([+-]\d\d?(:?\d\d)?)$", attrs["units"].strip()):
                encoding["zone"] = offset[1]
            attrs = {
                key: value for key, value in attrs.items() if key not in ("units", "calendar", "actual_range")
            }
    return xr.Variable(dims, values, attrs, encoding)


def _role(variable: xr.Variable, name: str, options: ReadOptions) -> tuple[float, float] | None:
    """The limits of a coordinate of places, by its kind; None for any other variable."""
    kinds = ((rules.LONGITUDE, codes.LONGITUDES), (rules.LATITUDE, codes.LATITUDES))
    for rule, limits in (*kinds, (rules.X, codes.PLANE), (rules.Y, codes.PLANE)):
        if has_role(name, variable, rule):
            return limits
    return codes.PLANE if name in (options.x, options.y) else codes.LAND if key(name) in HEIGHTS else None


def _counts_letters(raw: xr.Dataset, dim: Any) -> bool:
    users = [variable for variable in raw.variables.values() if dim in variable.dims]
    return raw.sizes[dim] > 0 and all(user.dtype == "S1" and user.dims[-1] == dim for user in users)


def _numbers(value: Any) -> np.ndarray:
    """An attribute as numbers, though it may be stored as text."""
    numbers = pd.to_numeric(np.ravel(value.rstrip("f") if isinstance(value, str) else value), errors="coerce")
    return numbers[~np.isnan(numbers)]


def _unpacked(variable: xr.Variable, name: str, options: ReadOptions) -> np.ndarray:
    from netCDF4 import default_fillvals

    stored, attrs = _with_its_sign(variable.values, variable.attrs)
    fills = [fill for key in _FILLS for fill in _numbers(attrs.get(key, []))]
    # The library writes its default wherever nothing was stored. Bytes have no value to spare for it.
    if stored.dtype.itemsize > 1 and ("_FillValue" not in attrs or stored.dtype.kind == "f"):
        written = variable.dtype.newbyteorder("=")
        fills += (
            np.array([default_fillvals.get(written.str[1:], np.nan)], written).astype(stored.dtype).tolist()
        )
    with np.errstate(over="ignore"):
        missing = np.isin(stored, np.array(fills, stored.dtype) if stored.dtype.kind == "f" else fills)
    packing = {key: attrs[key] for key in ("scale_factor", "add_offset") if key in attrs}
    values = decoded(xr.Variable(variable.dims, stored, packing)).values
    role = _role(variable, name, options)
    if variable.dims != (name,) and rules.plain(name) not in rules.TIME.names:
        if role != codes.LONGITUDES:  # files keep the range of one convention and the values of the other
            missing = missing | _invalid(stored, values, attrs, missing, name)
        if options.missing_numbers:
            known = np.where(missing, np.nan, values)
            kept = (
                codes.without_stray_fills(known, options, role)
                if role
                else codes.without_fills(known, options)
            )
            missing = np.isnan(kept)
    return np.where(missing, np.nan, values) if missing.any() else values


def _with_its_sign(stored: np.ndarray, attrs: Mapping) -> tuple[np.ndarray, Mapping]:
    """Integers, fills and limits as unsigned or signed, where `_Unsigned` or a range too wide for bytes says so."""
    if stored.dtype.kind not in "iu":
        return stored, attrs
    top = np.append(_numbers(attrs.get("valid_range", attrs.get("valid_max", []))), 0).max()
    bottom = np.append(_numbers(attrs.get("valid_range", attrs.get("valid_min", []))), 0).min()
    wide = stored.dtype == "i1" and bottom >= 0 and 127 < top <= 255 and top.dtype.kind in "iu"
    kind = {"true": "u", "false": "i"}.get(
        str(attrs.get("_Unsigned")).lower(), "u" if wide else stored.dtype.kind
    )
    if kind == stored.dtype.kind:
        return stored, attrs
    meant = np.dtype(f"{kind}{stored.dtype.itemsize}")
    numbers = {name: _numbers(attrs[name]) for name in (*_FILLS, *_LIMITS) if name in attrs}
    whole = {name: value.astype(meant) for name, value in numbers.items() if value.dtype.kind in "iu"}
    return stored.astype(meant), {**attrs, **whole}


def _invalid(stored: np.ndarray, values: np.ndarray, attrs: Mapping, missing: np.ndarray, name: str) -> Any:
    """Where values lie outside their declared range, which is in packed numbers if it has their type."""
    limits = _numbers(attrs.get("valid_range", []))
    low, high = (
        (limits[:1], limits[1:])
        if limits.size == 2
        else (_numbers(attrs.get(key, [])) for key in _LIMITS[1:])
    )
    if not (low.size or high.size):
        return False
    packed = stored.dtype.kind in "iu" and (low if low.size else high).dtype.kind in "iu"
    compared = stored if packed else values
    low, high = (np.append(limit, end)[0] for limit, end in ((low, -np.inf), (high, np.inf)))
    outside = ((compared < low - 1e-7 * abs(low)) | (compared > high + 1e-7 * abs(high))) & ~missing
    if outside.any():
        warn(
            f"{name!r} holds {counted(outside.sum(), 'value(s)')} outside its declared valid range of {low:g} to "
            f"{high:g}, such as {compared[outside][0]:g}. Such values were read as missing; xarray.open_dataset "
            "keeps them."
        )
    return outside
