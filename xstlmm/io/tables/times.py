"""Which columns of a table give the time, and their values."""

import re

import numpy as np
import pandas as pd

from xstlmm.errors import LayoutError, warn
from xstlmm.io.netcdf.times import decode_times
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.dates import (
    checked_zones,
    day_number,
    from_seconds,
    is_date,
    read_clock,
    read_dates,
)
from xstlmm.io.tables.ids import find_ids
from xstlmm.io.tables.numerals import Numerals, is_code, is_number
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.vocabulary import bracketed, key, words
from xstlmm.io.zones import Stamps, is_zone
from xstlmm.stations.units import known_unit

_EPOCH = np.datetime64(0, "us")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")


def find_time(table: Table, options: ReadOptions, *, by_content: bool = True) -> list[str]:
    """The columns that give the time, from the largest unit to the smallest; none if there is no time."""
    if options.time:
        return table.require(options.time, "time")
    spelt = [name for name in table.names if known.DIGITS_OF_DATE.fullmatch(key(name))]
    dated = [name for name in (*table.named(known.DATES), *spelt) if _holds_dates(table, name)]
    if dated:
        choices = [[name, *_clock(table, name)] for name in dated]
        # Local times repeat when summer time ends; local days are what daily values refer to.
        timed = [names for names in choices if len(names) > 1 or _has_clock(table, names[0])]
        return next((names for names in timed if _is_utc(names[0])), (timed or choices)[0])
    year, month, day, dayofyear = (table.named(keys)[:1] for keys in known.DATE_PARTS.values())
    if year and month and not _holds_dates(table, month[0]):
        return [*year, *month, *day, *_clock(table, year[0])] if day else [*year, *month]
    if year and (dayofyear or day):
        return [*year, *(dayofyear or day), *_clock(table, year[0])]
    if by_content and (name := _by_content(table)):
        return [name, *_clock(table, name)]
    counters = [name for name in table.named(known.COUNTERS) if not _is_temperature(table, name)]
    return (year or counters or [n for n in table.named(known.DATES) if key(n) != "datum"])[:1]


def _is_temperature(table: Table, name: str) -> bool:
    return known_unit(table.attrs.get(name, {}).get("units") or bracketed(name)) in ("degC", "degF", "K")


def check_counter(
    table: Table, name: str, time: np.ndarray, station: np.ndarray, options: ReadOptions
) -> None:
    """Warn if a column T, taken for the time, has values that the stations neither share nor pass in order."""
    if options.time or key(name) != "t" or time.dtype.kind != "f":
        return
    order = np.argsort(station, kind="stable")
    steps = np.diff(time[order])[np.diff(station[order]) == 0]
    ordered = (steps >= 0).all() or (steps <= 0).all()
    cells = len(np.unique(time)) * (station.max() + 1)
    shared = station.any() and 0.6 * cells < len(time) <= cells
    if not (shared or (ordered and (name == "t" or (not station.any() and (time % 1 == 0).all())))):
        warn(
            f"{name!r} was taken as the time, since no column of {table.source} holds dates. Confirm that with "
            f"time={name!r}; if it is a temperature, name the time's columns with time=."
        )


def _sample(table: Table, name: str) -> list[str]:
    cells = table.rows[name].iloc[:: max(len(table.rows) // 40, 1)].dropna()
    return [text for text in map(str, cells) if text.lower() not in known.MISSING]


def _holds_dates(table: Table, name: str) -> bool:
    sample = _sample(table, name)
    return (
        " since " in str(table.attrs.get(name, {}).get("units"))
        or sum(map(is_date, sample)) > len(sample) / 2
    )


def _has_clock(table: Table, name: str) -> bool:
    clocks = (re.search(r"\d:\d\d(?::\d\d)?|(?<=\d{8})\d+", text) for text in _sample(table, name))
    return any(clock and clock[0].strip("0:") for clock in clocks)


def _is_utc(name: str) -> bool:
    return bool(known.UTC_WORDS & set(words(name)))


def _clock(table: Table, date: str) -> list[str]:
    """The columns that add the time of day and the time zone to a column of dates."""
    zones = [] if _is_utc(date) else [name for name in table.named(known.ZONES) if _names_zones(table, name)]
    zones = sorted(zones, key=lambda name: not all(map(is_zone, _sample(table, name))))[:1]
    if _has_clock(table, date):
        marked = any(re.search(r":\d\d[\d.]* ?(?:[+-]\d|Z|[A-Z]{3})", text) for text in _sample(table, date))
        return [] if marked else zones
    clocks = [
        name
        for name in table.named(known.CLOCKS)
        if name != date and _sample(table, name) and not _holds_dates(table, name)
    ]
    clocks = sorted(clocks, key=lambda name: _is_utc(name) != _is_utc(date))[:1]
    if not clocks:
        return []
    finer = _minutes(table, clocks[0]) if all(map(is_number, _sample(table, clocks[0]))) else []
    return [*clocks, *finer, *([] if _is_utc(clocks[0]) else zones)]


def _names_zones(table: Table, name: str) -> bool:
    return any(key(text) not in ("local", "lst", "ldt", "lt", "time") for text in _sample(table, name))


def _minutes(table: Table, hour: str) -> list[str]:
    """The columns of minutes and seconds. Only its place after the hour tells mm or min from a measurement."""
    names = table.names
    at = names.index(hour) + 1
    short = {"mm": key(hour) == "hh" or "MM" in names, "min": not table.named(("max",))}
    minutes = table.named(known.MINUTES)[:1] or [
        name
        for name in names[at : at + 1]
        if short.get(key(name.removesuffix("_2")))
        and all(re.fullmatch(r"[0-5]?\d(\.0)?", text) for text in _sample(table, name))
    ]
    after = [names[place + 1] for place, name in enumerate(names[:-1]) if name in minutes]
    return [*minutes, *(name for name in after if key(name) in known.SECONDS)]


def _by_content(table: Table) -> str | None:
    captions = table.names[: len(table.heads) > 1]  # those of a header's rows stand above the dates
    captions = [name for name in captions if not any(map(is_number, _sample(table, name)))]
    dated = [
        name
        for name in table.names[:200]
        if (name in captions or not (is_code(name) or key(name) in known.IDS)) and _holds_dates(table, name)
    ]
    found = [
        name
        for name in dated
        if not all(map(is_number, _sample(table, name))) or {"date", "time", "timestamp"} & set(words(name))
    ] or [name for name in dated if _runs_through_dates(table, name)]
    starts, ends = (
        [n for n in found if side & set(words(n))] for side in (known.START_WORDS, known.END_WORDS)
    )
    others = [name for name in found if name not in starts + ends]
    if len(starts) == len(ends) == len(others) == 1:  # the day or month that a period stands for
        return others[0]
    if (
        len(found) == 2
        and len(starts) == 1
        and table.rows[starts[0]].nunique() * 2 > table.rows[found].nunique().max()
    ):
        return starts[0]
    if len(found) > 1:
        raise LayoutError(
            f"Several columns of {table.source} hold dates: {', '.join(map(repr, found[:10]))}. "
            f"Choose one: time={found[0]!r}."
        )
    return found[0] if found else None


def _runs_through_dates(table: Table, name: str) -> bool:
    """Whether a column of digits holds only dates, and is no property of stations, as an id or a position is."""
    sample = _sample(table, name)
    if not all(is_date(text) and text.removesuffix(".0").isdecimal() for text in sample):
        return False
    cells = table.rows[[*find_ids(table, ReadOptions())[:1], name]].drop_duplicates()
    if cells.shape[1] == 1 or len(cells) == len(table.rows) > 1 == len(set(sample)):
        return len(cells) > 1
    return bool(cells.iloc[:, 0].duplicated().any())


def other_end(table: Table, clock: list[str]) -> list[str]:
    """The column with the end of each row's period if the time is its start, or the reverse."""
    for own, other in ((known.START_WORDS, known.END_WORDS), (known.END_WORDS, known.START_WORDS)):
        if len(clock) == 1 and own & set(words(clock[0])):
            return [
                n for n in table.names if n not in clock and other & set(words(n)) and _holds_dates(table, n)
            ][:1]
    return []


def marks_ends(table: Table, clock: list[str]) -> bool:
    """Whether the times close their periods: by their name, or because the hours run from 1 to 24."""
    if any({"end", "ending", "ende"} & set(words(name)) for name in clock):
        return True
    hours = [name for name in clock[1:] if key(name) in known.CLOCKS] or clock[:1]
    if not table.is_text(hours[0]) and hours == clock[:1]:
        return False
    hour = r"(?:.*[ T]){0}:00(:00)?" if hours == clock[:1] else r"{0}(:?00){{0,2}}"
    labels = table.labels(hours[0])[1][:3000]
    last, first = (any(map(re.compile(hour.format(n)).fullmatch, labels)) for n in ("24", "00?"))
    return last and not first


def read_time(table: Table, names: list[str], options: ReadOptions) -> Stamps:
    """The time of each row, as dates or numbers; missing where a cell is empty."""
    first, *rest = names
    zone = None
    numerals = Numerals(table, ReadOptions(decimal=options.decimal))
    if table.rows[first].dtype.kind == "M" or table.rows[first].dtype == object:
        times = table.rows[first].to_numpy()
    elif _holds_dates(table, first) and " since " not in str(table.attrs.get(first, {}).get("units")):
        times, zone = read_dates(table, first, options.dayfirst)
    else:
        values, bad = numerals.read(first)
        table.refuse(
            first,
            bad | np.isinf(values),
            "which is no date. Write dates as 2020-01-31, or name the right column with time=.",
        )
        if key(first) in known.DATE_PARTS["year"] or (rest and _within(values, 1000, 2999)):
            times, rest = _from_parts(numerals, values, names)
        else:
            times = _from_numbers(table, first, values)
    if rest and times.dtype.kind != "M":
        raise LayoutError(
            f"{first!r} holds no dates to add {rest[0]!r} to. Give time= one column, or the year first."
        )
    for place, name in enumerate(rest):
        seconds, own = _seconds(numerals, name, place)
        times = times + from_seconds(seconds)
        zone = own if zone is None else zone
    return Stamps(times, zone)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return not ((values < low) | (values > high)).any()


def _from_numbers(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    attrs = table.attrs.get(name, {})
    if " since " in str(attrs.get("units")):
        return decode_times(values, attrs, name)
    dated = key(name) in known.DATES or {"date", "datum", "datetime", "time", "timestamp"} & set(words(name))
    if np.isnan(values).all() or not dated:
        return values
    digits = table.with_columns(**{name: values})  # such as 2.0200131E+07, as a spreadsheet writes 20200131
    if _within(values, 1e7, 1e12) and all(map(is_date, filter(None, digits.labels(name)[1]))):
        return read_dates(digits, name, None).time
    if key(name) not in ("time", "times", "timestep", "zeit") and _within(values, 10_000, 80_000):
        kind = "a spreadsheet's day numbers"
        dates = _SPREADSHEET_EPOCH + from_seconds(np.round(values * 86_400))
    elif _within(values, 3e8, 4e9):
        kind = "seconds since 1970"
        dates = _EPOCH + from_seconds(values)
    elif _within(values, 3e11, 4e12):
        kind = "milliseconds since 1970"
        dates = _EPOCH + from_seconds(values / 1000)
    else:
        return values
    rows = ~np.isnan(values)
    warn(
        f"{table.cell(name, rows)}. Its numbers were read as {kind}, which makes that one "
        f"{dates[rows][0].astype('M8[s]')}. If that is wrong, write the dates out."
    )
    return dates


def _from_parts(numerals: Numerals, years: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Dates from a year and a month and day, or a day of the year; and the columns that remain."""
    table = numerals.table
    year, *rest = names
    if not rest and not (_within(years, 1000, 2999) and _within(years % 1, 0, 0)):
        return years, []
    table.refuse(year, (years < 1000) | (years > 9999) | (years % 1 > 0), "which is no year of four digits.")
    ordinal = bool(rest) and key(rest[0]) in (*known.DATE_PARTS["dayofyear"], *known.DATE_PARTS["day"])
    used = rest[: 1 if ordinal else 2]
    parts = [years, *(_whole(numerals, name) for name in used), np.ones(len(years)), np.ones(len(years))][:3]
    given = ~np.isnan(sum(parts))
    codes, dates = pd.factorize(np.where(given, parts[0] * 1e6 + parts[1] * 1e3 + parts[2], 0).astype(int))
    fields = [(date // 10**6, date // 1000 % 1000, date % 1000) for date in dates.tolist()]
    if ordinal:
        days = [day_number(y, 1, 1) + d - 1 for y, d, _ in fields]
        days = [
            n if n < day_number(y + 1, 1, 1) else np.nan for n, (y, _, _) in zip(days, fields, strict=True)
        ]
    else:
        days = [day_number(*field) for field in fields]
    seconds = np.array(days, float)[codes] * 86_400
    table.refuse(
        [year, *used][-1],
        given & np.isnan(seconds),
        "which makes no date in that year. Mend or remove the row.",
    )
    return _EPOCH + from_seconds(seconds), rest[len(used) :]


def _whole(numerals: Numerals, name: str) -> np.ndarray:
    """A column of months, which may be names, or of days."""
    values, bad = numerals.read(name)
    if bad.any():
        codes, labels = numerals.table.labels(name)
        values = np.where(bad, np.array([known.MONTHS.get(key(label), 0) for label in labels])[codes], values)
    wrong = (values < 1) | (values > 366) | (np.floor(values) < values)
    numerals.table.refuse(name, wrong, "which is no month or day. Mend or remove the row.")
    return values


def _seconds(numerals: Numerals, name: str, place: int) -> tuple[np.ndarray, pd.Categorical | None]:
    """What a column adds to the date: a time of day, or hours, minutes or seconds by its place; and a zone."""
    table = numerals.table
    codes, labels = table.labels(name)
    empty = np.array([label.lower() in known.MISSING for label in labels])[codes]
    values, bad = numerals.read(name)
    zones = [""] * len(labels)
    if key(name) in known.ZONES:
        zones = ["" if label.lower() in known.MISSING else label for label in labels]
        seconds = np.zeros(len(codes))
    elif bad.any():
        clocks = [read_clock(label.removeprefix("0 days ")) for label in labels]
        seconds = np.array([clock[0] for clock in clocks])[codes]
        zones = ["UTC" if np.isnan(clock[0]) else clock[1] for clock in clocks]
    elif place == 0 and (
        not _within(values, 0, 24) or any(re.fullmatch(r"\d{4}", label) for label in labels)
    ):
        values = np.where((values >= 0) & (values <= 2400), values, np.nan)
        seconds = np.where(values % 100 < 60, values // 100 * 3600 + values % 100 * 60, np.nan)
    else:
        seconds = np.where((values >= 0) & (values <= 60), values * 3600 / 60.0**place, np.nan)
    table.refuse(
        name,
        np.isnan(seconds) & ~empty,
        "which is no time of day, such as 14:30. Mend it, or name the time's columns with time=.",
    )
    return seconds, checked_zones(table, name, codes, zones)
