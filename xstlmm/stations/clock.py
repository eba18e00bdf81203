"""Time labels as numbers: days since the first time, in the labels' own calendar."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError
from xstlmm.stations.units import same_units
from xstlmm.stations.values import PERIOD, ZONE, time_marks, unzoned

NUMBERS, DURATIONS, NUMPY_DATES = "numbers", "durations", "datetime64"
DAY = 86_400_000_000
"""In microseconds."""
_DAYS_A_YEAR = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}
_UNITS_A_YEAR = {"year": 1, "month": 12, "week": 365.25 / 7, "day": 365.25, "hour": 8766, "minute": 525_960}
_UNITS_A_YEAR |= {"second": 31_557_600}
_ISO = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?Z?)?)?)?")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")


def holds_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds dates, decoded or not."""
    if (
        variable.dtype.kind == "M"
        or PERIOD in variable.attrs
        or " since " in str(variable.attrs.get("units", ""))
    ):
        return True
    if variable.dtype.kind != "O" or not variable.size or variable.chunks:
        return False
    first = unzoned(variable).flat[0]
    return hasattr(first, "calendar") or isinstance(first, np.datetime64 | datetime.date | pd.Period)


def time_labels(variable: xr.Variable, name: str) -> np.ndarray:
    """A time coordinate as a new array of datetime64, timedelta64, cftime dates or numbers."""
    labels = np.array(unzoned(variable)).ravel()
    if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise DataError(f"{name!r} has missing times. Drop them: ds.sel({name}=ds[{name!r}].notnull()).")
    if labels.dtype.kind == "U" and PERIOD in variable.attrs:
        return pd.PeriodIndex(labels.tolist(), freq=variable.attrs[PERIOD]).to_timestamp().to_numpy("M8[us]")
    if labels.dtype.kind in "fiu" and holds_dates(variable):
        try:
            return xr.decode_cf(xr.Dataset({"t": ("n", labels, variable.attrs)}))["t"].values
        except (ValueError, OverflowError):
            return labels  # such as "months since", which most calendars do not define
    if labels.dtype.kind in "fiumM" or not labels.size or hasattr(labels[0], "calendar"):
        return labels
    if all(isinstance(label, int | float) for label in labels):
        return labels.astype(float)
    return _as_dates(labels, NUMPY_DATES, name)


def wall_clock(labels: np.ndarray, zone: str | None) -> np.ndarray:
    """What the clocks of a zone show at times in UTC."""
    if zone is None:
        return labels
    return pd.DatetimeIndex(labels).tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy()


def in_utc(labels: np.ndarray, zone: str | None) -> np.ndarray:
    """The reverse. An hour that comes twice is the first, and one that is skipped is the next."""
    if zone is None:
        return labels
    first = np.ones(len(labels), bool)
    return pd.DatetimeIndex(labels).tz_localize(zone, first, "shift_forward").tz_convert(None).to_numpy()


def labels_named(ds: xr.Dataset, name: str, zone: str | None = None) -> xr.DataArray | None:
    """A variable, or a part of dates such as ``time.month``: by the clocks of `zone`, else of their own zone."""
    stem, _, part = name.rpartition(".")
    try:
        if name in ds.variables or stem not in ds.variables or ds.variables[stem].ndim != 1:
            return ds[name]
        variable = ds.variables[stem]
        local = wall_clock(time_labels(variable, stem), zone or time_marks(variable).get(ZONE))
        return (
            xr.Dataset({stem: (variable.dims, local)})[name]
            .reset_coords(drop=True)
            .drop_vars(variable.dims, errors="ignore")
            .rename(part)
        )
    except (KeyError, AttributeError):
        return None


def show_time(label: Any) -> str:
    """One time label, without an idle time of day."""
    return re.sub(r"[T ]00:00:00(\.0+)?$|(?<=:\d\d)\.0+$", "", str(label))


@dataclass(frozen=True)
class Clock:
    """A calendar, and the origin from which times are counted.

    `calendar` is a cftime calendar, or says that the labels are datetime64, durations or numbers. `origin`
    is in microseconds, or in `units` for numbers. Labels are in UTC if there is a `zone`, whose clocks then
    give the parts of a date.
    """

    calendar: str
    origin: float
    units: str | None = None
    zone: str | None = None

    @classmethod
    def of(cls, labels: np.ndarray, units: object = None, zone: str | None = None) -> "Clock":
        """The clock that starts at the earliest of the labels."""
        calendar = _calendar(labels)
        units = str(units) if calendar == NUMBERS and units else None
        return cls(calendar, ticks(labels).min().item(), units, zone if calendar == NUMPY_DATES else None)

    @property
    def unit(self) -> str:
        """The unit of times and of ranges in time."""
        return "days" if self.calendar != NUMBERS else (self.units or "time units").split(" since ")[0]

    @property
    def year(self) -> float | None:
        """The length of a year in that unit; None if it is not known."""
        if self.calendar == NUMBERS:
            return _UNITS_A_YEAR.get(self.unit.lower().removesuffix("s"))
        return _DAYS_A_YEAR.get(self.calendar, 365.25)

    @property
    def start(self) -> float:
        """The origin in the same unit; for dates, since 1970."""
        return self.origin if self.calendar == NUMBERS else self.origin / DAY

    def times(self, labels: np.ndarray, name: str) -> np.ndarray:
        """Labels of any calendar as times on this clock."""
        elapsed = ticks(self.adopt(labels, name)) - self.origin
        return elapsed if self.calendar == NUMBERS else elapsed / DAY

    def adopt(self, times: Any, name: str) -> np.ndarray:
        """Times in any form as labels of this clock's kind. A date keeps its year, month and day."""
        labels = np.ravel(np.asarray(times))
        if not labels.size or pd.isna(labels).any():
            raise DataError(f"{name!r} is empty or has missing times.")
        if labels.dtype.kind == "O" and isinstance(labels[0], datetime.timedelta):
            labels = pd.to_timedelta(labels).to_numpy()
        if labels.dtype.kind == "U" and self.calendar == NUMBERS:
            with suppress(ValueError):
                labels = labels.astype(float)
        given = _calendar(labels)
        if given == self.calendar and (given != NUMBERS or np.isfinite(labels).all()):
            return labels
        if {given, self.calendar} & {NUMBERS, DURATIONS}:
            kind = self.calendar if self.calendar in (NUMBERS, DURATIONS) else "dates, such as '2020-01-31'"
            raise DataError(f"{name!r} holds {show_time(labels[0])}, but the fitted times are {kind}.")
        return _as_dates(labels, self.calendar, name)

    def check_units(self, units: object, name: str) -> None:
        """Refuse numeric times that are counted in another unit."""
        if self.units and units and not (same_units(units, self.units) or same_units(units, self.unit)):
            raise DataError(f"{name!r} is in {units!r}, but the fitted times are in {self.units!r}.")


def _calendar(labels: np.ndarray) -> str:
    kinds = {"M": NUMPY_DATES, "m": DURATIONS, "f": NUMBERS, "i": NUMBERS, "u": NUMBERS}
    if labels.dtype.kind in kinds:
        return kinds[labels.dtype.kind]
    calendars = {getattr(label, "calendar", "") for label in labels}
    return calendars.pop() if len(calendars) == 1 else ""


def ticks(labels: np.ndarray) -> np.ndarray:
    """Numbers as they are, and all else in whole microseconds, so that equal labels give equal times."""
    if labels.dtype.kind in "mM":
        return labels.astype(f"{labels.dtype.kind}8[us]").astype(np.int64)
    if labels.dtype.kind != "O" or not labels.size:
        return labels.astype(float)
    epoch = labels[0].replace(year=1970, month=1, day=1).toordinal()
    parts = [(at.toordinal() - epoch, at.hour, at.minute, at.second, at.microsecond) for at in labels]
    return np.array(parts, np.int64) @ [86_400_000_000, 3_600_000_000, 60_000_000, 1_000_000, 1]


def _as_dates(labels: np.ndarray, calendar: str, name: str) -> np.ndarray:
    import cftime

    dates: list[Any] = []
    for label in labels:
        try:
            parts = _date_parts(label)
            if calendar == NUMPY_DATES:
                dates.append(datetime.datetime(*parts))
            else:
                dates.append(cftime.datetime(*parts, calendar=calendar))
        except (ValueError, TypeError, AttributeError) as error:
            within = "standard" if calendar == NUMPY_DATES else calendar
            raise DataError(
                f"{name!r} holds {show_time(label)!r}, which is no date in the {within} calendar. "
                "Give dates of that calendar, as objects or as text such as '2020-01-31 12:00'."
            ) from error
    if calendar == NUMPY_DATES:
        return np.array(dates, dtype="M8[us]")
    # xarray indexes only the subclass that belongs to the calendar.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return np.array([kind(*_date_parts(date)) for date in dates])


def _date_parts(label: Any) -> tuple[int, int, int, int, int, int, int]:
    if isinstance(label, str | bytes):
        text = (label.decode() if isinstance(label, bytes) else label).strip()
        text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", text)  # as pandas shows a week
        if match := _ISO.fullmatch(text):
            *whole, fraction = match.groups()
            parts = (int(part or default) for part, default in zip(whole, "111000", strict=True))
            year, month, day, hour, minute, second = parts
            return (year, month, day, hour, minute, second, int((fraction or ".")[1:7].ljust(6, "0")))
        label = pd.Period(text) if _QUARTER.fullmatch(text) else datetime.datetime.fromisoformat(text)
    if not hasattr(label, "calendar"):
        if not isinstance(label, datetime.date | np.datetime64 | pd.Period):
            raise TypeError(type(label))
        label = label.to_timestamp() if isinstance(label, pd.Period) else pd.Timestamp(label)
        label = label if label.tz is None else label.tz_convert("UTC")
    return (label.year, label.month, label.day, label.hour, label.minute, label.second, label.microsecond)
