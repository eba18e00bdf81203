"""Times moved to the start of their bins."""

import datetime
import re

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, ModelError

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "Q": 3, "QS": 3, "QE": 3, "Y": 12, "YS": 12, "YE": 12}
_MONDAY = (1970, 1, 5)


def parse_freq(freq: str) -> tuple[int, int]:
    """The width of a bin as (seconds, 0) or (0, months).

    >>> parse_freq("15min"), parse_freq("QS")
    ((900, 0), (0, 3))
    """
    match = re.fullmatch(r"([1-9]\d{0,4})? ?([A-Za-z]+)", freq.strip())
    count, unit = (int(match[1] or 1), match[2]) if match else (0, "")
    if unit not in _MONTHS and unit.lower() not in _SECONDS:
        raise ModelError(
            f"freq={freq!r} is no width of a bin. Give a count and one of s, min, h, D, W, MS, QS or YS, "
            "such as '1h' or '10min'."
        )
    return count * _SECONDS.get(unit.lower(), 0), count * _MONTHS.get(unit, 0)


def bin_starts(times: np.ndarray, freq: str, later: int = 0) -> np.ndarray:
    """The start of each time's bin, or of a `later` one. Bins are counted from 1970-01-01, weeks from a Monday."""
    seconds, months = parse_freq(freq)
    origin = _MONDAY if seconds and seconds % _SECONDS["w"] == 0 else (1970, 1, 1)
    if times.dtype.kind == "M":
        if months:
            counted = (times.astype("M8[M]").astype(int) // months + later) * months
            return counted.astype("M8[M]").astype("M8[us]")
        start = np.datetime64(datetime.date(*origin), "us")
        step = np.timedelta64(seconds, "s")
        return start + ((times - start) // step + later) * step
    if times.dtype.kind != "O":
        raise DataError(
            f"freq={freq!r} needs dates, but the times are numbers such as {times[0]}. Round them."
        )
    codes, dates = pd.factorize(times)
    first = type(dates[0])(*origin, calendar=dates[0].calendar)
    if months:
        counts = [(((date.year - 1970) * 12 + date.month - 1) // months + later) * months for date in dates]
        return np.array([first.replace(year=1970 + n // 12, month=n % 12 + 1) for n in counts])[codes]
    width = datetime.timedelta(seconds=seconds)
    return np.array([first + ((date - first) // width + later) * width for date in dates])[codes]
