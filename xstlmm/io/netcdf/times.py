"""CF times, such as "days since 1970-01-01", as dates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError
from xstlmm.stations.units import known_unit

_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def decode_times(values: np.ndarray, attrs: Mapping[Any, Any], name: str) -> np.ndarray:
    """Numbers with units such as "days since 1970-01-01" as dates; NaN becomes a missing date."""
    unit, origin = (part.strip() for part in str(attrs["units"]).split(" since ", 1))
    calendar = str(attrs.get("calendar", "standard")).lower()
    codes, numbers = pd.factorize(values.ravel())
    months = {"month": 1, "year": 12}.get(unit.lower().removesuffix("s"))
    if seconds := _SECONDS.get(known_unit(unit) or ""):
        # Fractions of a day are not exact in binary, and would keep equal times apart.
        fine = seconds == 1 and (numbers % 1 != 0).any()
        numbers = np.round(numbers.astype(float) * seconds * (1000 if fine else 1))
        unit = "milliseconds" if fine else "seconds"
    try:
        if not (np.abs(numbers) < 2.0**63).all():
            raise OverflowError("a value is too large")
        dates = _dates(
            np.zeros(1) if months else numbers, f"{'days' if months else unit} since {origin}", calendar
        )
        if months:
            dates = _add_months(dates[0], np.floor(numbers * months + 1e-3).astype(int))
    except (ValueError, OverflowError, TypeError) as error:
        raise DataError(
            f"{name!r} cannot be read as dates in {attrs['units']!r} and the {calendar} calendar. Its values "
            f"run from {np.nanmin(values, initial=np.max(values)):g} to {np.nanmax(values, initial=0):g}. "
            "Mend the units, or list a fill value in missing=."
        ) from error
    blank = np.array([None if dates.dtype.kind == "O" else "NaT"], dates.dtype)
    return np.concatenate([dates, blank])[codes].reshape(values.shape)


def _dates(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    if not numbers.size:
        return np.array([], "M8[us]")
    whole = numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the choice between datetime64 and cftime
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        dates = coder.decode(xr.Variable("time", whole, {"units": units, "calendar": calendar})).values
    return dates.astype("M8[us]") if dates.dtype.kind == "M" else dates


def _add_months(origin: Any, months: np.ndarray) -> np.ndarray:
    """The first days of the months so many after that of the origin."""
    if isinstance(origin, np.datetime64):
        return (origin.astype("M8[M]") + months).astype("M8[us]")
    counts = (origin.month - 1 + months).tolist()
    return np.array([origin.replace(year=origin.year + n // 12, month=n % 12 + 1, day=1) for n in counts])
