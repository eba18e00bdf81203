"""Which columns of a table name the station."""

import re

import numpy as np
import pandas as pd

from xstlmm.io.options import ReadOptions
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.table import Table
from xstlmm.io.tables.vocabulary import key
from xstlmm.stations.recognition import rules


def find_ids(table: Table, options: ReadOptions, places: np.ndarray | None = None) -> list[str]:
    """The columns that together name a station; none if no name is known.

    `places` numbers the position of each row, where rows are readings. It tells a column that only counts
    the rows from one of ids.
    """
    if options.station:
        return table.require(options.station, "station")
    marked = [
        name for name, attrs in table.attrs.items() if rules.plain(attrs.get("cf_role")) in rules.ID_ROLES
    ]
    found = [name for name in marked + table.named(known.IDS) if any(table.labels(name)[1])]
    if places is not None and 2 * (places.max() + 1) <= len(places):
        found = [name for name in found if key(name) != "id" or not table.rows[name].is_unique]
    elif len(found) > 1 and key(found[0]) == "id" and table.rows[found[0]].is_unique:
        found = found[1:] if 2 * table.rows[found[1]].nunique() <= len(table.rows) else found
    if found and key(found[0]) in known.LOCAL_IDS:
        return [*table.named(known.ID_PREFIXES), found[0]]
    return found[:1]


def read_ids(table: Table, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the ids in order of appearance. Several columns are joined by hyphens."""
    codes, labels = table.labels(names[0])
    for name in names[1:]:
        more, texts = table.labels(name)
        codes, pairs = pd.factorize(codes * len(texts) + more)
        labels = [f"{labels[pair // len(texts)]}-{texts[pair % len(texts)]}" for pair in pairs]
    return codes, np.array(labels, dtype=object)


def number_places(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The number of each row's position, in order of appearance."""
    columns, rows = (pd.factorize(axis, use_na_sentinel=False)[0] for axis in (x, y))
    return pd.factorize(columns * (rows.max() + 1) + rows)[0]


def ids_of_places(table: Table, places: np.ndarray, taken: list[str]) -> np.ndarray:
    """Ids for numbered positions: the first column of words that has one for each, else their numbers."""
    count = places.max() + 1
    for name in table.names:
        if name not in taken and table.is_text(name) and table.rows[name].nunique() == count:
            codes, labels = table.labels(name)
            if (codes == places).all() and all(any(map(str.isalpha, label)) for label in labels):
                return np.array(labels, dtype=object)
    return np.arange(count).astype(str).astype(object)


def match_ids(ids: np.ndarray, known_ids: np.ndarray) -> np.ndarray:
    """The place of each id among the known ones, or -1.

    Where that is unambiguous, letter case and the leading zeros that a spreadsheet lost do not count. Nor do
    the EEA's prefix of a country and the hyphen in NOAA's ids, which their own lists write differently.
    """
    exact = {text: place for place, text in enumerate(known_ids)}
    loose: dict[str, int] = {}
    for text, place in exact.items():
        loose[_loose(text)] = -1 if _loose(text) in loose else place
    found = np.array([exact.get(text, -1) for text in ids], int)
    taken = set(found.tolist()) - {-1}
    near = np.array([loose.get(_loose(text), -1) for text in ids], int)
    return np.where((found >= 0) | np.isin(near, list(taken)), found, near)


def _loose(text: str) -> str:
    text = re.sub(r"^[A-Z]{2}/|(?<=^\w{6})-(?=\d{5}$)", "", text)
    return text.casefold().removesuffix(".0").lstrip("0")
