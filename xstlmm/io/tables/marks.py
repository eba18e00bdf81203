"""Numbers with a mark: non-detects such as <0.8, traces of rain, and footnote signs as in 9.4*."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xstlmm.errors import warn
from xstlmm.io.flags import MOST_LEVELS, without_failed
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import LIMIT, Columns, Readings
from xstlmm.io.reductions import implied
from xstlmm.io.tables.numerals import is_code, is_number
from xstlmm.io.tables.table import NONDETECT, Table, categories
from xstlmm.io.tables.vocabulary import LIMITS, MISSING, PROPERTIES, key, quantities
from xstlmm.stations.quantities import unit_kind
from xstlmm.wording import counted

_BELOW = re.compile(r"(?:<=?|[≤＜]) ?(.+)")
_BELOW_FLAG = re.compile(r"(\w+[:, ] ?)?(<=?|≤|LT)")
_TRACE = re.compile(r"t|tr\.?|traces?|ip", re.IGNORECASE)
_NOTED = re.compile(r"(.+?) ?([*#†$]+)")
_UNDETECTED = re.compile(r"n\.?d\.?|bdl|bld|not detected|non-?detect|< ?[a-z]{2,3}", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([+-]?[\d.,]+) ?([^\d\s.,].*)")
_ANY = re.compile(
    rf"^(?:[<≤＜]|(?:{_TRACE.pattern}|{_UNDETECTED.pattern})$)|\d ?[*#†$]+$", re.IGNORECASE | re.MULTILINE
)
_CLASS = re.compile(r"[\d.,]+ ?(?:-|–|to) ?[\d.,]+")


def unmarked(table: Table, names: Iterable[str], options: ReadOptions, variable: str | None = None) -> Table:
    """The table with plain numbers in the given columns, but for marks that `missing=` lists.

    A trace becomes 0, and a non-detect its limit. A further column, named with `NONDETECT`, is 1 in its rows.
    The columns of a wide table are all known to hold one `variable`.
    """
    columns: dict[str, Any] = {}
    notes = {}
    for name in names:
        if not table.is_text(name) or (not variable and (is_code(name) or key(name) in PROPERTIES)):
            continue
        table = _without_unit(table, name)
        if not _ANY.search("\n".join(table.rows[name].cat.categories)):
            continue
        if any(map(_UNDETECTED.fullmatch, table.rows[name].cat.categories)):
            table = _with_listed_limits(table, name, options)
        codes, labels = table.labels(name)
        traces = _may_hold_traces(variable or name, labels)
        cells, marks = zip(*(_split(label, traces, options.missing) for label in labels), strict=True)
        if not any(marks) or not (variable or _holds_measurements(name, cells, marks, codes)):
            continue
        columns[name] = categories(codes, cells)
        if "<" in marks:
            columns[name + NONDETECT] = (np.array(marks) == "<")[codes].astype(float)
        if (noted := np.array([mark not in ("", "<", "T") for mark in marks])[codes]).any():
            notes[name] = noted, marks[codes[noted.argmax()]]
    for name, (rows, mark) in list(notes.items())[:1]:
        signs = counted(
            sum(rows.sum() for rows, _ in notes.values()), "number(s) with such a sign (was|were)"
        )
        warn(
            f"{table.cell(name, rows)}. {signs} kept; see the file's notes for its meaning. To leave them out, "
            f"list the sign, as in missing=[{mark!r}]."
        )
    limited = {name.removesuffix(NONDETECT) for name in columns if name.endswith(NONDETECT)}
    return replace(table.with_columns(**columns), measured=table.measured | limited) if columns else table


def _without_unit(table: Table, name: str) -> Table:
    """The table with the unit that every cell of a measurement repeats, as in 12.5 °C, among its attributes."""
    given = (label for label in table.rows[name].cat.categories if label.lower() not in MISSING)
    if not _WITH_UNIT.fullmatch(next(given, "")):
        return table
    codes, labels = table.labels(name)
    parts = {label: _WITH_UNIT.fullmatch(label) for label in labels if label.lower() not in MISSING}
    units = {match and match[2] for match in parts.values()}
    numbers = {label: match[1] for label, match in parts.items() if match}
    measured = quantities(name) or any(re.search(r"[.,]", number) for number in numbers.values())
    if len(units) != 1 or not (unit := units.pop()) or not (measured and unit_kind(unit)):
        return table  # such as the classes 2m and 10m
    table = table.with_columns(**{name: categories(codes, (numbers.get(label, "") for label in labels))})
    return replace(table, attrs=table.attrs | {name: table.attrs.get(name, {}) | {"units": unit}})


def _with_listed_limits(table: Table, name: str, options: ReadOptions) -> Table:
    """The table with each "ND" or "<LOD" as below the limit that another column gives in its row."""
    own = (other for other in table.names if key(other) in (key(name) + limit for limit in LIMITS))
    for limit in [other for other in (*own, *table.named(LIMITS)) if other != name][:1]:
        (codes, labels), (of_limit, limits) = table.labels(name), table.labels(limit)
        named = [bool(_UNDETECTED.fullmatch(label)) and label not in options.missing for label in labels]
        rows = np.array(named)[codes] & np.array([*map(is_number, limits)])[of_limit]
        cells = categories(
            np.where(rows, len(labels) + of_limit, codes), [*labels, *(f"<{text}" for text in limits)]
        )
        return table.with_columns(**{name: cells})
    return table


def _split(label: str, traces: bool, missing: tuple[str, ...]) -> tuple[str, str]:
    """A cell without its mark, and the mark: "<", "T" for a trace or a listed sign, a footnote's sign, or ""."""
    if label in missing:
        return label, ""
    if (below := _BELOW.fullmatch(label)) and is_number(below[1]):
        return below[1], "<"
    if _TRACE.fullmatch(label) and (traces or len(label) > 2):
        return "0", "T"
    if (noted := _NOTED.fullmatch(label)) and is_number(noted[1]):
        return ("", "T") if noted[2] in missing else (noted[1], noted[2])
    return label, ""


def _may_hold_traces(name: str, labels: list[str]) -> bool:
    """Whether T can stand for a trace: in an amount, or in an unknown quantity that is never negative."""
    if _is_amount(name):
        return True
    return not quantities(name) and not any(re.match(r"-(?!99)\d", label) for label in labels)


def _is_amount(name: str) -> bool:
    return implied(name, {})[0] == "sum" or any(word.startswith("snow") for word in quantities(name))


def _holds_measurements(name: str, cells: tuple[str, ...], marks: tuple[str, ...], codes: np.ndarray) -> bool:
    """Whether a column holds quantities, and not flags such as T and F, or classes such as <5 and 5-10."""
    numbers = np.array([*map(is_number, cells)])
    texts = [
        cell
        for cell, number in zip(cells, numbers, strict=True)
        if not number and cell.lower() not in MISSING
    ]
    if not (numbers & (np.array(marks) == "")).any():
        bounded = any(_CLASS.fullmatch(text) or text[0] in ">≥" for text in texts)
        return not bounded and (bool(set(marks) - {"T", ""}) or _is_amount(name))
    return len(texts) <= (3 if "<" in marks or _is_amount(name) else 1) or bool(numbers[codes].mean() > 0.5)


def nondetects(table: Table, names: Iterable[str]) -> np.ndarray:
    """Which cells of some columns, one column after another, were written as below a limit."""
    return np.concatenate(
        [table.rows.get(name + NONDETECT, np.zeros(len(table.rows))) == 1 for name in names]
    )


def with_flags(
    table: Table, name: str, values: np.ndarray, flags: Iterable[str], options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """A column's values without those that its flags reject, and the rows of its non-detects."""
    below = nondetects(table, [name])
    for flag in flags:
        codes, labels = table.labels(flag)
        if len(labels) <= MOST_LEVELS:
            below |= np.array([bool(_BELOW_FLAG.fullmatch(label)) for label in labels])[codes]
            values = values if options.keep_codes else without_failed(name, values, flag, codes, labels)
    return values, below


def with_limits(readings: Readings, below: Mapping[str, np.ndarray]) -> Readings:
    """The readings with the detection limits of each variable that has values in the rows `below`."""
    own = readings.values
    limited = {
        name + LIMIT: name
        for name, rows in below.items()
        if rows.any() and not np.isnan(own[name][rows]).all()
    }
    if not limited:
        return readings

    def column(name: str) -> Any:
        if name not in limited:
            return own[name]
        listed = own[name] if name in own and own[name].dtype.kind == "f" else np.nan
        return np.where(below[limited[name]], own[limited[name]], listed)

    attrs = dict(readings.attrs)
    for limit, name in limited.items():
        known = attrs.get(name, {})
        attrs[limit] = {"long_name": f"detection limit of {name}"} | {
            k: known[k] for k in {"units"} & {*known}
        }
        attrs[name] = known | {"detection_limit": limit}
    stations = readings.stations.drop(columns=list(limited), errors="ignore")
    return replace(readings, stations=stations, values=Columns([*own, *limited], column), attrs=attrs)
