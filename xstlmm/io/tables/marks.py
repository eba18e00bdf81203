"""Numbers with a mark: non-detects such as <0.8, traces of rain, and footnote signs as in 9.4*."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xstlmm.errors import warn
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import LIMIT, Columns, Readings
from xstlmm.io.reductions import implied
from xstlmm.io.tables.numerals import is_code, is_number
from xstlmm.io.tables.table import NONDETECT, Table, categories
from xstlmm.io.tables.vocabulary import MISSING, PROPERTIES, key, quantities
from xstlmm.wording import counted

_BELOW = re.compile(r"(?:<=?|[≤＜]) ?(.+)")
_TRACE = re.compile(r"t|tr\.?|traces?|ip", re.IGNORECASE)
_NOTED = re.compile(r"(.+?) ?([*#†$]+)")
_ANY = re.compile(r"^(?:[<≤＜]|(?:t|tr\.?|traces?|ip)$)|\d ?[*#†$]+$", re.IGNORECASE | re.MULTILINE)
_CLASS = re.compile(r"[\d.,]+ ?(?:-|–|to) ?[\d.,]+")


def unmarked(table: Table, names: Iterable[str], options: ReadOptions) -> Table:
    """The table with plain numbers in the given columns, but for marks that `missing=` lists.

    A trace becomes 0, and a non-detect its limit. A further column, named with `NONDETECT`, is 1 in its rows.
    """
    columns: dict[str, Any] = {}
    notes = {}
    for name in names:
        if not table.is_text(name) or is_code(name) or key(name) in PROPERTIES:
            continue
        if not _ANY.search("\n".join(table.rows[name].cat.categories)):
            continue
        codes, labels = table.labels(name)
        traces = _may_hold_traces(options.name or name, labels)
        cells, marks = zip(*(_split(label, traces, options.missing) for label in labels), strict=True)
        if not any(marks) or not _holds_measurements(options.name or name, cells, marks, codes):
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
    return len(texts) <= 3 or bool(numbers[codes].mean() > 0.5)


def nondetects(table: Table, names: Iterable[str]) -> np.ndarray:
    """Which cells of some columns, one column after another, were written as below a limit."""
    return np.concatenate(
        [table.rows.get(name + NONDETECT, np.zeros(len(table.rows))) == 1 for name in names]
    )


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
