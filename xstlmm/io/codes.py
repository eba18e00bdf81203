"""Numbers that stand for "missing": those that the user lists, and those that nothing else can be."""

from typing import Any

import numpy as np

from xstlmm.errors import warn
from xstlmm.io.options import ReadOptions
from xstlmm.stations.recognition.rules import FILL_VALUES
from xstlmm.wording import counted

LONGITUDES, LATITUDES, PLANE, LAND = (-180, 360), (-90, 90), (-np.inf, np.inf), (-90, 8000)
"""The limits within which a coordinate may be real though it equals a code. Those of land are heights in m."""
_CERTAIN = -880
"""A code below this, far from all other values, is no measurement."""


def without_fills(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Numbers as floats, with NaN for those that `missing=` lists, as far as float32 tells them apart."""
    values = values if values.dtype.kind == "f" else values.astype(float)
    for fill in options.missing_numbers:
        values = np.where(
            np.isclose(values, np.float64(fill), rtol=1e-7 if abs(fill) < 1e18 else 1e-2, atol=0),
            np.nan,
            values,
        )
    return values


def without_stray_fills(values: np.ndarray, options: ReadOptions, limits: tuple[float, float]) -> np.ndarray:
    """A coordinate with NaN for a listed code only where that is no place: beyond `limits`, or far from the rest.

    >>> without_stray_fills(np.array([-98.5, -99, -999]), ReadOptions(missing=("-99", "-999")), LONGITUDES)
    array([-98.5, -99. ,   nan])
    """
    masked = without_fills(values, options)
    coded = np.isnan(masked) & ~np.isnan(values)
    rest = masked[~np.isnan(masked)]
    if not coded.any():
        return masked
    low, high = limits
    if rest.size:
        room = max(np.ptp(rest), 10)
        low = max(low, rest.min() - room)
        high = min(high, rest.max() + room)
    elif np.isinf(limits).any():
        return masked
    return np.where(coded & (values >= low) & (values <= high), values, masked)


def without_unlisted_fills(name: str, values: Any, options: ReadOptions) -> Any:
    """A column with NaN for codes such as -999 that nobody listed, unless `missing=` is an empty list.

    Codes are a few numbers far below all others: with a customary one among them, or whole and repeated.
    """
    if options.keep_codes or values.dtype.kind != "f":
        return values
    coded = values < _CERTAIN
    if not coded.any() or (values[~coded] < _CERTAIN / 4).any():
        return values
    codes = np.unique(values[coded]).tolist()
    if len(codes) > 10 or np.isinf(codes[0]):
        return values
    customary = len(codes) <= 4 and np.isclose(np.c_[codes], FILL_VALUES, rtol=2e-7).any()
    rest = values[values >= _CERTAIN]
    repeated = all(map(float.is_integer, codes)) and 2 * len(codes) <= coded.sum() < len(rest)
    if not (customary or (repeated and np.ptp(rest) < (rest.min() - codes[-1]) / 4)):
        return values
    warn(
        f"{name!r} holds {' and '.join(f'{code:g}' for code in codes)} ({counted(coded.sum(), 'time(s)')}), "
        f"far below its "
        "other values. Such codes are read as missing. Confirm that with "
        f"missing={[float(f'{c:.7g}') for c in codes]}, or keep them with missing=[]."
    )
    return np.where(coded, np.nan, values)
