"""Dates and times of day in the spellings that tables use."""

import datetime
import re
from functools import lru_cache

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, warn
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.vocabulary import MISSING, MONTHS, words
from xstlmm.io.zones import Stamps, as_zones, is_zone, zone_seconds
from xstlmm.wording import counted

_ZONE = r"(?:[A-Za-z]{1,4})?(?: ?[+-]\d\d?(?::?\d\d)?)?"
_CLOCK = re.compile(rf"(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(?:([AaPp])\.?[Mm]\.?)? ?({_ZONE})")
_SPLIT = re.compile(r"(.+?)(?:(?:,? +|(?<=\d)[T_]|(?<=\d{4}):)(\d\d?(?:[:h]\d\d| ?[AaPp][Mm]).*))?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(\d\d)(?:(\d\d)(?:[T _]?(\d\d):?(\d\d)?(\d\d)?Z?)?)?(?:\.0+)?")
_HOUR = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d)Z?")
_ISO = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*)?)(Z|[+-]\d\d(?::?\d\d)?|)")
_DIGITS = re.compile(r"(?:1[6-9]|2[01])\d{6}(?:\d\d){0,2}")
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,4})(?:\2 ?(\d{1,4}))?\.?")
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "mon", "tue", "wed", "thu", "fri", "sat", "sun"}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ADVICE = "Mend the cell, or write dates as 2020-01-31 or 2020-01-31 14:30."


@lru_cache(maxsize=4096)
def read_clock(text: str) -> tuple[float, str]:
    """The seconds from midnight of a time of day, or NaN if it is none; and its zone.

    >>> read_clock("1:30 PM"), read_clock("24:00"), read_clock("0100+01:00")
    ((48600.0, ''), (86400.0, ''), (3600.0, '+01:00'))
    """
    match = _CLOCK.fullmatch(re.sub(r"^(\d\d)(\d\d)(?!\d)", r"\1:\2", text))
    if not match or np.isnan(zone_seconds(match[5])):
        return np.nan, ""
    hour = int(match[1])
    minute = int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if hour > (12 if match[4] else 24) or minute > 59 or second >= 61:
        return np.nan, ""
    if match[4]:
        hour = hour % 12 + 12 * (match[4] in "Pp")
    return hour * 3600 + minute * 60 + second, match[5].strip()


def _split(text: str) -> tuple[str, str]:
    """The day and the time of day."""
    if match := _COMPACT.fullmatch(text):
        year, month, day, *clock = match.groups()
        return f"{year}-{month}-{day or 1}", ":".join(part or "00" for part in clock)
    match = _HOUR.fullmatch(text) or _SPLIT.fullmatch(text[:80])
    return (match[1], match[2] or "0") if match else ("", "0")


@lru_cache(maxsize=4096)
def _fields(text: str) -> tuple[str, int, int, str] | None:
    """The year, two more fields, and their order: "md", or the separator where the order is open."""
    if match := _NUMERIC.fullmatch(text):
        first, separator, second, third = match.groups()
        if third is None:
            year, month = (first, second) if len(first) == 4 else (second, first)
            return (year, int(month), 1, "md") if len(year) == 4 and separator in "-/" else None
        if len(first) == 4:
            return first, int(second), int(third), "md"
        return (third, int(first), int(second), separator) if len(third) in (2, 4) else None
    if match := re.fullmatch(r"(\d{4})年(\d\d?)月(\d\d?)日", text):
        return match[1], int(match[2]), int(match[3]), "md"
    parts = re.findall(r"[0-9]+|[^\W\d]+", " ".join(words(text)))
    names = [part for part in parts if not part.isdecimal() and part not in _FILLERS and part[-3:] != "day"]
    numbers = sorted((part for part in parts if part.isdecimal()), key=lambda part: len(part) == 4)
    if len(names) != 1 or names[0] not in MONTHS or len(numbers) not in (1, 2):
        return None
    day = int(numbers[0]) if len(numbers) == 2 else 1
    return (numbers[-1], MONTHS[names[0]], day, "md") if len(numbers[-1]) in (2, 4) else None


def day_number(year: int, month: int, day: int) -> float:
    """Days since 1970-01-01; NaN if there is no such date."""
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def _day(fields: tuple[str, int, int, str] | None, dayfirst: bool) -> float:
    if fields is None:
        return np.nan
    text, month, day, order = fields
    year = int(text) + (0 if len(text) == 4 else 1900 if int(text) >= 69 else 2000)
    return day_number(year, day, month) if dayfirst and order != "md" else day_number(year, month, day)


def is_date(text: str) -> bool:
    """Whether a text spells a date."""
    fields = _fields(_split(text)[0])
    return not (np.isnan(_day(fields, True)) and np.isnan(_day(fields, False)))


def from_seconds(seconds: np.ndarray) -> np.ndarray:
    """Seconds, which may be NaN, as durations."""
    return np.where(np.abs(seconds) < 1e12, np.round(seconds * 1e6), np.nan).astype("m8[us]")


def _read_fast(labels: list[str]) -> tuple[np.ndarray, list[str]] | None:
    """The dates and zones of labels that all are valid ISO dates, or all digits from the year down."""
    size = len(labels[0])
    if all(len(label) == size and _DIGITS.fullmatch(label) for label in labels):
        texts = labels
        zones = [""] * len(labels)
        form = "%Y%m%d%H%M"[: size - 2]
    elif all(matches := [*map(_ISO.fullmatch, labels)]):
        texts, zones = ([match[part] for match in matches if match] for part in (1, 2))
        form = "ISO8601"
    else:
        return None
    dates = pd.to_datetime(texts, format=form, errors="coerce")
    return None if dates.hasnans else (dates.as_unit("us").to_numpy(), zones)


def read_dates(table: Table, name: str, dayfirst: bool | None) -> Stamps:
    """A column of text as dates, with NaT in empty cells."""
    codes, labels = table.labels(name)
    if fast := _read_fast(labels):
        return Stamps(fast[0][codes], checked_zones(table, name, codes, fast[1]))
    days, clocks = zip(*map(_split, labels), strict=True)
    fields = [_fields(day) for day in days]
    if dayfirst is None:
        dayfirst = _find_order(table, name, codes, fields)
    numbers = {field: _day(field, dayfirst) for field in set(fields)}
    seconds = np.array([numbers[field] for field in fields]) * 86_400.0
    of_day, zones = zip(*map(read_clock, clocks), strict=True)
    dates = np.datetime64(0, "us") + from_seconds(seconds) + from_seconds(np.array(of_day))
    bad = np.isnat(dates) & [label.lower() not in MISSING for label in labels]
    ordered = any(field and field[3] != "md" for field in fields)
    order = f" with the {'day' if dayfirst else 'month'} first (see dayfirst=)" if ordered else ""
    zoned = [bool(re.search(r":\d\d ?[A-Za-z]{3,5}$", clock)) for clock in clocks] & np.isnan(of_day)
    table.refuse(name, (bad & zoned)[codes], "whose time zone is not known. Write its offset, as in -09:00.")
    table.refuse(name, bad[codes], f"which is no date{order}. {_ADVICE}")
    short = np.array([bool(field) and len(field[0]) == 2 for field in fields])  # type: ignore[index]
    if short.any():
        warn(
            f"{table.cell(name, short[codes])}, which was read as {dates[short][0].astype('M8[D]')}: a year of "
            "two digits is taken to come last and to lie in 1969 to 2068. If that is wrong, write four digits."
        )
    stated = ["UTC" if undated else zone for zone, undated in zip(zones, np.isnat(dates), strict=True)]
    return Stamps(dates[codes], checked_zones(table, name, codes, stated))


def checked_zones(table: Table, name: str, codes: np.ndarray, labels: list[str]) -> pd.Categorical | None:
    """The zones of rows, with a warning of those whose zone is unknown, or absent where others have one."""
    known = {label: is_zone(label) for label in set(labels)}
    zones = as_zones(codes, [label if known[label] else "" for label in labels])
    rows = np.array([not known[label] or (not label and zones is not None) for label in labels])[codes]
    if rows.any():
        warn(
            f"{table.cell(name, rows)}, which gives no known time zone. "
            f"{counted(rows.sum(), 'such time(s) (was|were)')} kept as written"
            f"{'' if zones is None else ', while the others became UTC'}. Write the zone's offset, as in -09:00, "
            "or its region, as in America/Anchorage."
        )
    return zones


def _find_order(table: Table, name: str, codes: np.ndarray, fields: list) -> bool:
    """Whether the day comes first: a field above 12 decides, and dates with dots have the day first."""
    open_ = np.array([bool(field) and field[3] != "md" for field in fields])
    unordered = [field for field, is_open in zip(fields, open_, strict=True) if is_open]
    days, months = (sum(field[place] > 12 for field in unordered) for place in (1, 2))
    if days or months:
        return days >= months
    if all(field[3] == "." or field[1] == field[2] for field in unordered):
        return True
    differ = open_ & [bool(field) and field[1] != field[2] for field in fields]
    raise DataError(
        f"{table.cell(name, differ[codes])}. Day and month are ambiguous, as no date has a day above 12. "
        "Pass dayfirst=True for day/month/year, or dayfirst=False for month/day/year."
    )
