"""Variables as plain arrays: numbers with NaN for missing, or text with "" for missing."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError

# Attributes that describe how a file stored the values, or that point to other variables.
_STORAGE = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding", "_ChunkSizes"),
    *("coordinates", "grid_mapping", "bounds", "climatology", "geometry", "ancillary_variables"),
    "cell_measures",
}
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
# The attributes by which plain values remember their time zone, or the frequency of their periods.
ZONE, PERIOD = "stlmm_time_zone", "stlmm_period"


def as_text(values: np.ndarray) -> np.ndarray:
    """Labels as text: bytes decoded, padding stripped, whole numbers without a point, missing as "".

    >>> as_text(np.array([b"0101 ", None, 7.0], dtype=object)).tolist()
    ['0101', '', '7']
    """
    if values.dtype.kind == "U":
        return np.char.strip(values)
    codes, labels = pd.factorize(values.ravel())
    return np.array([*map(_text, labels), ""])[codes].reshape(values.shape)


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeDecodeError:
            label = label.decode("latin-1")
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else f"{label:.7g}"
    return str(label).strip(" \t\r\n\0")


def time_marks(variable: xr.Variable) -> dict[str, str]:
    """The time zone or the frequency of periods that a variable has, or had before it was made plain."""
    marks = {key: str(variable.attrs[key]) for key in (ZONE, PERIOD) if key in variable.attrs}
    if variable.ndim != 1 or variable.dtype.kind not in "OM" or variable.chunks:
        return marks
    index = variable.to_index()
    if isinstance(index, pd.PeriodIndex):
        return {PERIOD: index.freqstr}
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or index.empty:
        return marks
    # A zone's own name, the end of the path of its file, or its offset: the first that gives the same clock.
    local = index.tz_localize(None)
    for name in (
        str(index.tz),
        str(index.tz).rpartition("zoneinfo/")[2].rstrip("')"),
        index[0].isoformat()[-6:],
    ):
        with suppress(KeyError, ValueError, OSError):
            if index.tz_convert(name).tz_localize(None).equals(local):
                return {ZONE: name}
    return marks


def unzoned(variable: xr.Variable) -> np.ndarray:
    """A variable's values, with times in a zone as UTC. With pandas 2, xarray gives these as bare integers."""
    if variable.ndim == 1 and variable.dtype.kind in "OM" and not variable.chunks:
        index = variable.to_index()
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return index.tz_convert(None).to_numpy()
    return np.asarray(variable.values)


def plain_values(variable: xr.Variable) -> np.ndarray:
    """A variable's values in a dtype that NetCDF holds; dates are left as they are."""
    values = unzoned(variable)
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return as_text(values)
    if values.dtype.kind not in "OT":
        return values
    values = values.astype(object, copy=False)
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing].ravel())
    if kind in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"):
        return np.where(missing, np.nan, values).astype(float)
    if kind in ("string", "bytes"):
        return np.where(missing, "", values).astype(str if kind == "string" else bytes)
    if kind in ("datetime", "date") and not missing.any():
        return pd.to_datetime(values.ravel(), utc=True).tz_localize(None).to_numpy().reshape(values.shape)
    return values if hasattr(values[~missing].flat[0], "calendar") else as_text(values)


def plain_labels(array: xr.DataArray) -> np.ndarray:
    """Labels with bytes as text, and None or NaN where one is missing."""
    values = plain_values(array.variable)
    if values.dtype.kind not in "US":
        return values
    text = as_text(values)
    return np.where(text == "", None, text)  # type: ignore[call-overload]


def numbers_or_text(variable: xr.Variable, name: str) -> np.ndarray:
    """A response or covariate as float64 or as text."""
    values = plain_values(variable)
    if values.dtype.kind in "US":
        return as_text(values)
    if values.dtype.kind not in "fiub":
        raise DataError(
            f"{name!r} holds {variable.dtype} values, but must hold real numbers or text. Convert it; "
            "in a formula, `time` is the days since the first time."
        )
    return values.astype(float)


def numbers(variable: xr.Variable, name: str) -> np.ndarray:
    """A variable as float64; text is refused unless it spells numbers."""
    values = numbers_or_text(variable, name)
    try:
        return np.where(values == "", "nan", values).astype(float) if is_text(values) else values
    except ValueError as error:
        example = str(error).rpartition(": ")[2].removeprefix("np.str_(").removesuffix(")")
        raise DataError(
            f"{name!r} must hold numbers, but holds text such as {example}. Convert it, with NaN for missing."
        ) from error


def is_text(values: np.ndarray) -> bool:
    """Whether the values are categories."""
    return values.dtype.kind == "U"


def is_missing(values: np.ndarray) -> np.ndarray:
    """Where numbers are NaN or text is empty."""
    return values == "" if is_text(values) else np.isnan(values)


def decoded(variable: xr.Variable) -> xr.Variable:
    """A variable with the fill value and packing applied that its attributes still declare."""
    packing = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
    if variable.dtype.kind not in "fiu" or not any(key in variable.attrs for key in packing):
        return variable
    raw = xr.Dataset({"packed": xr.Variable(variable.dims, variable.data, variable.attrs)})
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False).variables[
        "packed"
    ]


def private(variable: xr.Variable, *, load: bool = True) -> xr.Variable:
    """A copy that shares nothing with the original, has no encoding, and can be written to NetCDF."""
    packed = {"scale_factor", "add_offset", "_Unsigned"} & {*variable.attrs, *variable.encoding}
    stale = {
        *_STORAGE,
        *(RANGES if packed else ()),
    }  # CF gives the valid range of packed values before unpacking
    variable = decoded(variable)
    data = variable.data if variable.chunks and not load else np.array(plain_values(variable))
    attrs = {str(key): _attribute(value) for key, value in variable.attrs.items() if key not in stale}
    attrs |= time_marks(variable)
    encoded = ("units", "calendar") if data.dtype.kind in "mMO" else ()  # xarray writes these for dates
    attrs = {key: value for key, value in attrs.items() if value is not None and key not in encoded}
    return xr.Variable(variable.dims, data, attrs, fastpath=True)


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if value is None or isinstance(value, str | int | float | np.number):
        return value
    flat = isinstance(value, list | tuple | np.ndarray) and all(
        np.isscalar(item) for item in np.ravel(np.array(value, dtype=object))
    )
    array = np.array(value) if flat else None
    return array if array is not None and array.ndim == 1 and array.dtype.kind in "fiu" else str(value)


def is_real(value: Any) -> bool:
    """Whether an option is one real number. A truth value and a duration are none."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def where_used(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The values that broadcast to any of the ``used`` cells (T, S). One that many cells share is given once."""
    return values[used.any(axis=tuple(axis for axis in (0, 1) if values.shape[axis] == 1), keepdims=True)]
