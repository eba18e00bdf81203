"""Cells of a grid that hold a code in place of a value, and that xarray's decoding leaves as numbers."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xstlmm.errors import collect_warnings, warn, warn_once
from xstlmm.stations.recognition.rules import FILL_VALUES, HUGE_FILL
from xstlmm.stations.values import RANGES, decoded

_ENDS = (-32768, -32767, -32766, -2147483648, -2147483647, 32767, 65535, 2147483647, 4294967295)
"""The ends of the integer types."""
_CODES = (*_ENDS, *(fill for fill in FILL_VALUES if not 0 < fill < 9999))
_MOST_CODES = 20
"""More distinct values than this outside a valid range are no codes, and suggest that the range is wrong."""
PERCENT = ("%", "percent", "percentage", "pct")


def _limits(attrs: dict) -> np.ndarray:
    """The two ends of the declared valid range, in their own type; none if there is no usable one."""
    ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    ends = (
        ends.strip("{}[]() ").replace(",", " ").split() if isinstance(ends, str) else np.ravel(ends).tolist()
    )
    with suppress(ValueError, TypeError):
        low, high = (None if end is None else np.array(end, float).item() for end in ends)
        if low is not None or high is not None:
            return np.array([-np.inf if low is None else low, np.inf if high is None else high])
    return np.empty(0)


def _valid_range(variable: xr.Variable, stored: np.dtype, scale: float, offset: float) -> tuple[float, float]:
    """In unpacked values. By CF, a range is in packed numbers; producers who mean otherwise give it as floats."""
    limits = _limits(variable.attrs)
    if not limits.size:
        return -np.inf, np.inf
    if stored.kind in "iu" and (stored.kind == "u" or "_Unsigned" in variable.encoding) and limits[1] < 0:
        limits[1] += 256.0**stored.itemsize
    declared = [np.asarray(variable.attrs[key]) for key in RANGES[:3] if key in variable.attrs]
    if stored.kind in "iu" and declared[0].dtype.kind != "f":
        limits = np.sort((limits + np.array([-0.5, 0.5])) * scale + offset)
    return limits[0] - 1e-6 * abs(limits[0]), limits[1] + 1e-6 * abs(limits[1])


def _is(values: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    return np.isin(values, np.array(codes, values.dtype))


@dataclass(frozen=True)
class _Masking:
    """Sets the voids of one block to NaN. ``told`` keeps the blocks from repeating a warning."""

    name: str
    valid: tuple[float, float]
    trusted: bool
    default_fill: tuple[float, float]
    packing: tuple[float, float]
    averaged: bool
    told: set[str] = field(default_factory=set)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.result_type(values.dtype, np.float32))
        with collect_warnings() as found:
            values[(values > self.default_fill[0]) & (values < self.default_fill[1])] = np.nan
            self._mask_invalid(values)
            self._mask_codes(values)
        warn_once(found, self.told)
        return values

    def _mask_invalid(self, values: np.ndarray) -> None:
        outside = (values < self.valid[0]) | (values > self.valid[1])
        if outside.any() and (not self.trusted or len(np.unique(values[outside])) > _MOST_CODES):
            warn(
                f"{self.name!r} holds values outside its valid_range, such as {values[outside][0]:g}, which are "
                f"{'read as missing' if self.trusted else 'taken as they are'}. Mask them if they are codes, and "
                "delete that attribute if it is wrong.",
                topic=f"valid range of {self.name}",
            )
        values[outside & self.trusted] = np.nan

    def _mask_codes(self, values: np.ndarray) -> None:
        """A customary code is a void if no other value comes near it, so a depth of -999 m among depths stays."""
        scale, offset = self.packing
        stored = values if self.packing == (1, 0) else np.rint((values - offset) / scale)
        low, high = (extreme.reduce(stored, None, initial=np.nan) for extreme in (np.fmin, np.fmax))
        if self.averaged and high in (255, 999):
            others = np.unique(stored[stored < high - 1])
            if len(others) > 2 and others[-1] < high / 2:
                warn(
                    f"{self.name!r} holds {high:g}, far above its other values, which may be an undeclared fill value "
                    "and is taken as measured. If it is one, declare it as the file's nodata or _FillValue.",
                    topic=f"high values of {self.name}",
                )
        if not (low <= -99 or high >= 9999):
            return
        huge = np.isfinite(stored) & (np.abs(stored) >= HUGE_FILL)
        huge &= len(np.unique(stored[huge])) <= 3  # More are measured, as are molecules in a column of air.
        coded = huge | _is(stored, _CODES)
        rest = stored[~coded & ~np.isnan(stored)]
        low, high = float(rest.min(initial=0)), float(rest.max(initial=0))
        found = stored[coded].astype(float)
        size = np.abs(found)
        # How many times further from zero than all the rest a code must lie. Skewed data reach high values honestly.
        ends = _is(found, _ENDS)
        factor = np.select([size >= HUGE_FILL, found <= -9999, ends | (found < 0)], [1e3, 1.25, 3], 20)
        void = coded.copy()
        void[coded] = ((found < factor * low) | (found > factor * high)) & (
            bool(rest.size) | ends | (found < -880) | (size >= HUGE_FILL)
        )
        if void.any():
            warn(
                f"{self.name!r} holds {stored[void][0]:.7g}, which looks like an undeclared fill value. Such cells "
                "are read as missing. Declare it as the file's nodata or _FillValue.",
                topic=f"fills of {self.name}",
            )
            values[void] = np.nan


def without_voids(variable: xr.Variable, name: str, *, averaged: bool = False) -> xr.Variable:
    """A grid's field with NaN for NetCDF's default fill, values outside its valid range, and undeclared codes.

    It stays lazy if it is. A range is applied only to values as their file had them, or to integers, since the
    attribute outlives a change of unit. With `averaged`, doubtful codes are named, since a mean would hide them.
    """
    from netCDF4 import default_fillvals

    variable = decoded(variable)
    if variable.dtype.kind not in "fiu":
        return variable
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(np.ravel(encoding.get(k, v))[0]) for k, v in (("scale_factor", 1), ("add_offset", 0))
    )
    low, high = _valid_range(variable, stored, scale, offset)
    data = variable.data
    if stored == "i1" and "_Unsigned" not in encoding and low >= -0.6 and 128 < high < 256:
        data = (
            data.astype(np.float32) % 256
        )  # NetCDF-3 has no unsigned bytes, and such a range stands for them.
    if stored.itemsize == 1 and str(variable.attrs.get("units")).lower() in PERCENT and np.isinf(high):
        high = 199.5 * scale + offset if scale >= 1 else high  # Codes for water, cloud and sea start at 200.
    if stored.itemsize == 1 and np.isinf([low, high]).all() and not averaged:
        return variable
    fill = (np.nan, np.nan)
    if "dtype" in encoding and stored.itemsize > 1 and (stored.kind == "f" or "_FillValue" not in encoding):
        value = float(default_fillvals.get(stored.str[1:], np.nan))
        slack = abs(scale) * (1e-6 * value if stored.kind == "f" else 0.5)
        fill = (value * scale + offset - slack, value * scale + offset + slack)
    trusted = "dtype" in encoding or variable.dtype.kind in "iu"
    masking = _Masking(name, (low, high), trusted, fill, (scale, offset), averaged)
    dtype = np.result_type(data.dtype, np.float32)
    if variable.chunks:
        data = data.map_blocks(masking, dtype=dtype, meta=np.empty((0,) * variable.ndim, dtype))
    elif not np.array_equal(masked := masking(data), data, equal_nan=True):
        data = masked
    attrs = {key: value for key, value in variable.attrs.items() if key not in RANGES}
    return xr.Variable(variable.dims, data, attrs)
