"""The other columns of a table: numbers or text, and measurements or properties of stations."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.io.codes import LAND
from xstlmm.io.tables.numerals import Numerals, is_code, is_marked_number
from xstlmm.io.tables.table import Table, categories
from xstlmm.io.tables.vocabulary import (
    HEIGHTS,
    MISSING,
    PROPERTIES,
    VALUES,
    bare,
    bracketed,
    is_flag,
    key,
    quantities,
    words,
)
from xstlmm.stations.units import known_unit
from xstlmm.wording import counted

_PADDED = re.compile(r"0\d+|\d{16,}")
# Words that make a property of what would be a quantity, as in annual_rain or sensor_height.
_OF_A_PLACE = {
    "annual",
    "mean",
    "normal",
    "clim",
    "height",
    "depth",
    "z",
    "distance",
    "dist",
    "offset",
    "limit",
    "poc",
}


def read_column(numerals: Numerals, name: str, station: np.ndarray | None) -> Any:
    """A column as numbers if most of its cells are, else as categories with "" for missing.

    Digits with leading zeros stay text if they are codes: by the column's name, or by being the same in
    all rows of a station. `station` is None for a column that is known to hold measurements.
    """
    table = numerals.table
    limits = LAND if key(name) in HEIGHTS else None
    if not table.is_text(name):
        column = table.rows[name].to_numpy()
        if column.dtype.kind not in "fiu":
            return column
        values = numerals.read(name, limits=limits)[0]
    else:
        codes, labels = table.labels(name)
        if station is not None and _holds_codes(name, codes, labels, station):
            return _text(codes, labels, numerals.options.missing)
        values, bad = numerals.read(name, limits=limits)
        count = (~np.isnan(values)).sum()
        # A few marks such as "M" or "Ice" may well outnumber the measurements.
        few_marks = count and len(set(codes[bad].tolist())) <= min(3, len(labels) // 4)
        if station is not None and bad.any() and (is_code(name) or not (count > bad.sum() or few_marks)):
            return _text(codes, labels, numerals.options.missing)
        if bad.any():
            marks = [labels[code][:20] for code in pd.unique(codes[bad])[:5]]
            warn(
                f"{table.cell(name, bad)}, which is no number. {counted(bad.sum(), 'such cell(s) (was|were)')} "
                f"read as missing. If that is right, pass missing={marks}; if not, replace them by numbers."
            )
    table.refuse(name, np.isinf(values), "which is infinite. Mend it, or pass missing=['inf', '-inf'].")
    return values


def holds_numbers(table: Table, name: str) -> bool:
    """Whether most of the distinct cells of a column are numbers, with or without a mark."""
    if not table.is_text(name):
        return table.rows[name].dtype.kind in "fiu"
    labels = [label for label in table.rows[name].cat.categories[:200] if label.lower() not in MISSING]
    labels = [label for label in labels if label.lower() not in ("t", "tr", "trace")]
    return 2 * sum(map(is_marked_number, labels)) > len(labels)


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
    given = is_given(values)
    named = key(name) in PROPERTIES
    if not named and (len(first) == len(station) or not given.any()):
        return None
    first = first_rows(station, given) if named else first
    plain = values.codes if isinstance(values, pd.Categorical) else values
    same = (plain == plain[first][station]) | (~given if named else ~given & ~given[first][station])
    return values[first] if same.all() else None


def stays_measured(table: Table, name: str, constant: Any, wanted: bool) -> bool:
    """Whether a column with one number at each station is a measurement all the same, as rain is in a dry spell."""
    if constant.dtype.kind != "f" or key(name) in PROPERTIES or is_code(name) or is_flag(name):
        return False
    given = constant[~np.isnan(constant)]
    attrs = table.attrs.get(name, {})
    named = quantities(f"{bare(name)} {attrs.get('standard_name', '')}") or key(name) in VALUES
    if _OF_A_PLACE & set(words(name)) and not any(word.startswith("snow") for word in quantities(name)):
        return False
    same = len(np.unique(given)) == 1
    if named:
        return bool(wanted or same or (given == 0).any() or len(table.rows) <= 3 * len(constant))
    if wanted:
        return same and (len(given) > 1 or not given.any())
    cell = table.rows[name].iloc[0]  # an indicator is written 0, and an amount 0.0
    return not given.any() and bool(re.search(r"[.,]", str(cell)))


def usual_values(
    name: str,
    values: Any,
    station: np.ndarray,
    places: np.ndarray | None,
    ids: np.ndarray,
    settled: np.ndarray,
) -> Any:
    """Each station's most frequent value, if a column is a property that changed now and then; else None.

    It is one if it changes only where a station moved, or if its name says so and it holds few values. The rows
    that are `settled`, at the station's usual position, decide.
    """
    given = is_given(values)
    named = key(name) in PROPERTIES
    if not named and (places is None or places.max() < len(ids) or not given.all()):
        return None
    codes = pd.factorize(values)[0]
    counts = pd.DataFrame({"station": station, "value": codes})[given].value_counts()
    if not 0 < len(counts) <= min(3 * len(ids), len(station) / 3):
        return None
    if not named and places is not None and (codes != codes[first_rows(places)][places]).any():
        return None
    pairs = counts.index.to_frame(index=False)
    there = pd.DataFrame({"station": station, "value": codes})[given & settled].value_counts()
    ranked = pd.concat([there.index.to_frame(index=False), pairs])
    usual = ranked.drop_duplicates("station").set_index("station")["value"].reindex(range(len(ids)))
    result = values[first_rows(station, codes == usual.to_numpy()[station])]
    if values.dtype.kind == "f" and len(changed := pairs["station"][pairs["station"].duplicated()]):
        warn(
            f"{name!r} changes at {counted(changed.nunique(), 'station(s)')}, such as "
            f"{str(ids[changed.iloc[0]])!r}, where it is mostly {result[changed.iloc[0]]:g}. Each station keeps "
            "its most frequent value. To tell its periods apart, list the column in station= too."
        )
    return result


def column_attrs(table: Table, name: str) -> dict[str, Any]:
    """A column's attributes, with the unit that its name gives in brackets."""
    unit = bracketed(name)
    is_unit = known_unit(unit) or re.search(r"[/%°]|^degree", unit)
    return ({"units": unit} if is_unit else {}) | table.attrs.get(name, {})
