"""The other columns of a table: numbers or text, and measurements or properties of stations."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.io.tables.numerals import Numerals, is_code
from xstlmm.io.tables.table import Table, categories
from xstlmm.io.tables.vocabulary import MISSING, PROPERTIES, bracketed, key
from xstlmm.stations.units import known_unit

_PADDED = re.compile(r"0\d+|\d{16,}")


def read_column(numerals: Numerals, name: str, station: np.ndarray | None) -> Any:
    """A column as numbers if most of its cells are, else as categories with "" for missing.

    Digits with leading zeros stay text if they are codes: by the column's name, or by being the same in
    all rows of a station. `station` is None for a column that is known to hold measurements.
    """
    table = numerals.table
    if not table.is_text(name):
        column = table.rows[name].to_numpy()
        if column.dtype.kind not in "fiu":
            return column
        values = numerals.read(name)[0]
    else:
        codes, labels = table.labels(name)
        if station is not None and _holds_codes(name, codes, labels, station):
            return _text(codes, labels, numerals.options.missing)
        values, bad = numerals.read(name)
        count = (~np.isnan(values)).sum()
        # A few marks such as "M" or "Ice" may well outnumber the measurements.
        few_marks = count and len(set(codes[bad].tolist())) <= min(3, len(labels) // 4)
        if station is not None and bad.any() and (is_code(name) or not (count > bad.sum() or few_marks)):
            return _text(codes, labels, numerals.options.missing)
        if bad.any():
            marks = [labels[code][:20] for code in pd.unique(codes[bad])[:5]]
            warn(
                f"{table.cell(name, bad)}, which is no number. {bad.sum():,} such cell(s) were read as missing. "
                f"If that is right, pass missing={marks}; if not, replace them by numbers."
            )
    table.refuse(name, np.isinf(values), "which is infinite. Mend it, or pass missing=['inf', '-inf'].")
    return values


def _holds_codes(name: str, codes: np.ndarray, labels: list[str], station: np.ndarray) -> bool:
    if is_code(name) and any("," in label for label in labels):
        return True
    padded = any(map(_PADDED.fullmatch, labels))
    return padded and (is_code(name) or bool((codes == codes[first_rows(station)][station]).all()))


def _text(codes: np.ndarray, labels: list[str], missing: Iterable[str]) -> pd.Categorical:
    # "None" and "NA" may be a category or a country; the other marks are never words.
    blank = (MISSING - {"none", "na", "-", "?"}) | {text.lower() for text in missing}
    return categories(codes, ("" if label.lower() in blank else label for label in labels))


def is_given(values: Any) -> np.ndarray:
    """Where a column is not missing."""
    return np.asarray(values != "") if isinstance(values, pd.Categorical) else ~pd.isna(values)


def first_rows(groups: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """The first row of each numbered group, taken from among `rows` where the group has one of them."""
    first = np.zeros(groups.max() + 1, int)
    for among in (np.arange(len(groups)), *([] if rows is None else [np.flatnonzero(rows)])):
        lowest = np.full(len(first), len(groups))
        np.minimum.at(lowest, groups[among], among)
        first = np.where(lowest < len(groups), lowest, first)
    return first


def per_station(name: str, values: Any, station: np.ndarray, first: np.ndarray) -> Any:
    """A column's value at each station if it has only one there, else None. `first` are their first rows."""
    given, named = is_given(values), key(name) in PROPERTIES
    if not named and (len(first) == len(station) or not given.any()):
        return None
    first = first_rows(station, given) if named else first
    plain = values.codes if isinstance(values, pd.Categorical) else values
    same = (plain == plain[first][station]) | (~given if named else ~given & ~given[first][station])
    return values[first] if same.all() else None


def column_attrs(table: Table, name: str) -> dict[str, Any]:
    """A column's attributes, with the unit that its name gives in brackets."""
    unit = bracketed(name)
    is_unit = known_unit(unit) or re.search(r"[/%°]|^degree", unit)
    return ({"units": unit} if is_unit else {}) | table.attrs.get(name, {})
