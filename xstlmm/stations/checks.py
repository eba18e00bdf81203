"""Checks of measured values: infinities, and fill values that nobody declared."""

import re

import numpy as np
from numpy.typing import ArrayLike

from xstlmm.errors import DataError, warn
from xstlmm.stations.recognition.rules import FILL_VALUES, HUGE_FILL
from xstlmm.wording import counted

_FILLS = np.array(FILL_VALUES)
_CODES = 10
_CODE = re.compile(r"(\d)\1+\d|9\d")  # such as 998, 7777 and 97


def check_values(name: str, values: ArrayLike) -> None:
    """Refuse infinities, and warn about values that look like undeclared fills.

    A value is suspect if it is a customary fill (-9999, -999.9, 9.97e36, ...), or a code beside one, is among
    the lowest or the highest of all, and lies well apart from the rest. Values that are not numbers pass.
    """
    values = np.asarray(values)
    if values.dtype.kind not in "fiu":
        return
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{name!r} holds {counted(infinite.sum(), 'infinite value(s)')}, such as {values[infinite][0]}. "
            f"Mark them as missing: ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    fills = _undeclared_fills(values[~np.isnan(values)].astype(float, copy=False))
    if fills:
        found = " and ".join(
            f"{fill:.7g} ({'once' if count == 1 else f'{count:,} times'})"
            for fill, (count, _) in fills.items()
        )
        innermost = {test[0]: test for _, test in fills.values()}
        tests = [f"ds[{name!r}] {test}" for test in innermost.values()]
        keep = tests[0] if len(tests) == 1 else " & ".join(f"({test})" for test in tests)
        warn(
            f"{name!r} holds {found}, which looks like an undeclared fill value and is taken as measured. "
            f"If it means missing, open the file with missing={[float(f'{fill:.7g}') for fill in fills]}, "
            f"or mask it: ds[{name!r}] = ds[{name!r}].where({keep}).",
            topic=f"fills of {name}",
        )


def is_customary_fill(value: float) -> bool:
    """Whether producers write this number for "missing"."""
    return abs(value) >= HUGE_FILL or bool((np.abs(_FILLS - value) <= 2e-7 * abs(value)).any())


def _codes_at_end(ends: np.ndarray, counts: np.ndarray) -> int:
    """How many of the outermost distinct values are codes: a customary fill, and its like on either side.

    A fill that is repeated also counts behind one or two stray values.
    """
    strays, taken = 0, 0
    for index, value in enumerate(ends):
        if is_customary_fill(value) and (taken or not strays or counts[index] > 1):
            taken = index + 1
        elif _CODE.fullmatch(f"{abs(value):.6g}".replace(".", "")):
            taken += 0 < taken == index
        elif (strays := strays + 1) > 2 or taken:
            break
    return taken


def _undeclared_fills(values: np.ndarray) -> dict[float, tuple[int, str]]:
    """Each suspect value, with its count and a comparison that only the other values pass."""
    suspects: dict[float, int] = {}
    if not values.size or (values.min() > -99 and values.max() < 99.9):
        return {}
    values, counts = np.unique(values, return_counts=True)
    for side in (1, -1):
        ends, times = values[::side][:_CODES], counts[::side][:_CODES]
        taken = _codes_at_end(ends[-side * ends > 0], times)
        suspects |= dict(zip(ends[:taken].tolist(), times[:taken].tolist(), strict=True))
        values, counts = values[::side][taken:][::side], counts[::side][taken:][::side]
    if not suspects or not values.size:
        return {}
    low, high = values.min(), values.max()
    fills = {}
    for value, count in suspects.items():
        edge = low if value < low else high
        # Skewed data reach high values honestly; a negative value among positive ones is no accident.
        apart = 0.0 if value < 0 <= low else (0.5 if value < 0 else 2.0) * (high - low)
        ordinary = abs(value) >= HUGE_FILL and abs(value) < 1e3 * max(abs(low), abs(high))
        if abs(value - edge) > max(apart, 0.1 * abs(value)) and not ordinary:
            fills[value] = (count, f"{'>' if value < low else '<'} {value - 0.01 * (value - edge):.4g}")
    return fills if any(map(is_customary_fill, fills)) else {}
