"""A table whose text is not yet interpreted, and which knows where each row came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError
from xstlmm.io.tables.vocabulary import key
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.units import same_units
from xstlmm.stations.values import as_text
from xstlmm.wording import near_names

_FILE = 1 << 40
NONDETECT, PERIOD, SINCE = " nondetect", "stlmm period", "stlmm since"
"""Columns that the readers add: the suffix of one that marks non-detects, the seconds that a row covers, and the
date from which a row of a station's history holds."""
# USGS puts the number of a site's series before the codes of the parameter and the statistic.
_SERIES = re.compile(rf"^\d+_(?=\d{{5}}(_\d{{5}})?(_cd|{NONDETECT})?$)")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, of dates, or of text as categories, with "" in empty cells.

    The index of `rows` is the line number, plus `_FILE` times the place of the file in `sources`. `heads`
    are all rows of the header, cell by column, and `decimal` the decimal mark of the columns that are
    numbers already. `measured` names columns that are known to hold measurements, even if they are constant.
    `preamble` holds the lines above the header.
    """

    rows: pd.DataFrame
    sources: tuple[str, ...]
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    heads: tuple[dict[str, str], ...] = ()
    decimal: str | None = None
    line: str = "line"
    measured: frozenset[str] = frozenset()
    preamble: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self.rows.columns)

    @property
    def source(self) -> str:
        """What to call the table in a message."""
        return self.sources[0] + (" and the other files" if len(set(self.sources)) > 1 else "")

    def where(self, row: Any) -> str:
        """The line and the file of a row, given by its place."""
        file, line = divmod(int(self.rows.index[row]), _FILE)
        return f"{self.line} {line} of {self.sources[file]}"

    def is_text(self, name: str) -> bool:
        """Whether a column is text."""
        return isinstance(self.rows[name].dtype, pd.CategoricalDtype)

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A column as codes into its distinct texts, in order of appearance."""
        column = self.rows[name]
        if self.is_text(name):
            codes, used = pd.factorize(column.cat.codes.to_numpy())
            return codes, column.cat.categories[used].tolist()
        codes, values = pd.factorize(column.to_numpy(), use_na_sentinel=False)
        return codes, ["" if pd.isna(v) else str(v).removesuffix(".0") for v in values]

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> None:
        """Raise for the first of the bad rows, if there is one."""
        if bad.any():
            raise DataError(f"{self.cell(name, bad)}, {problem}")

    def cell(self, name: str, rows: np.ndarray) -> str:
        """The first cell of some rows, for a message."""
        row = int(rows.argmax())
        return f"{name!r} holds {str(self.rows[name].iloc[row])[:60]!r} in {self.where(row)}"

    def find(self, name: str) -> str | None:
        """The column that a user means, in whatever letter case."""
        for same in (str, str.casefold, plain, key):
            found = [column for column in self.names if same(column) == same(name)]
            if len(found) == 1:
                return found[0]
        return None

    def require(self, names: Iterable[str], option: str) -> list[str]:
        """The columns that an option names."""
        found = []
        for name in names:
            column = self.find(name)
            if column is None:
                raise LayoutError(
                    f"{option}={name!r} is no column of {self.source}. {near_names(name, self.names)}"
                )
            found.append(column)
        return found

    def named(self, keys: Sequence[str]) -> list[str]:
        """The columns whose names have one of the keys, best first."""
        return sorted((name for name in self.names if key(name) in keys), key=lambda n: keys.index(key(n)))

    def with_columns(self, **columns: Any) -> "Table":
        """The table with further columns, or with others in the place of some."""
        return replace(self, rows=self.rows.assign(**columns))

    def with_constants(self, **texts: str) -> "Table":
        """The table with further columns that have one text each."""
        first = np.zeros(len(self.rows), np.int8)
        return self.with_columns(**{name: categories(first, [text]) for name, text in texts.items()})

    def select(self, rows: np.ndarray) -> "Table":
        """The table with some of its rows."""
        return self if rows.all() else replace(self, rows=self.rows[rows])


def tidy(text: str) -> str:
    """A cell without padding, and with one spelling for accents and spaces."""
    if text.startswith(("'=", "'+", "'-", "'@")):  # guarded against a spreadsheet's formulas
        text = text[1:]
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()


def categories(codes: np.ndarray, labels: Iterable[str]) -> pd.Categorical:
    """Text from codes into labels that may repeat or be padded; the code -1 is an empty cell."""
    merged, distinct = pd.factorize(np.array([*map(tidy, labels), ""], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object), validate=False)


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names, with a count after those that came before.

    >>> distinct_names(["a", "flag", "flag"])
    ['a', 'flag', 'flag_2']
    """
    names = list(names)
    taken = set(names)
    counts = dict.fromkeys(names, 0)
    result = []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name}_{counts[name]}" in taken:
            counts[name] += 1
        result.append(name if counts[name] == 1 else f"{name}_{counts[name]}")
    return result


def from_frame(frame: pd.DataFrame, source: str = "the DataFrame") -> Table:
    """The table of a DataFrame. An index counts as columns if it has names, dates or text."""
    index = frame.index
    levels = [
        (name or ("time" if index.dtype.kind == "M" else "index"), index.get_level_values(level))
        for level, name in enumerate(index.names)
        if (name is not None or index.dtype.kind not in "iu") and name not in list(frame.columns)
    ]
    columns = [*levels, *((name, frame.iloc[:, place]) for place, name in enumerate(frame.columns))]
    depth = frame.columns.nlevels
    cells = [
        [tidy(str(part)) for part in (name if isinstance(name, tuple) else [name] * depth)]
        for name, _ in columns
    ]
    names = distinct_names(cell[-1] or "column" for cell in cells)
    rows = pd.DataFrame({name: _column(values) for name, (_, values) in zip(names, columns, strict=True)})
    if rows.empty:
        raise DataError(f"There are no rows in {source}.")
    heads = tuple(
        {name: cell[level] for name, cell in zip(names, cells, strict=True)} for level in range(depth)
    )
    return Table(rows, (source,), heads=heads, line="row")


def _column(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if str(getattr(values.dtype, "tz", "UTC")) != "UTC":
        codes, stamps = pd.factorize(values)
        return categories(codes, (stamp.isoformat() for stamp in stamps))
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_localize(None).as_unit("us").to_numpy()
    if values.dtype.kind in "fiub":
        exact = isinstance(values.dtype, np.dtype) and values.dtype.kind != "b"
        return values.to_numpy() if exact else values.to_numpy(float, na_value=np.nan)
    try:
        codes, labels = pd.factorize(values)
    except TypeError:  # cells that hold lists
        codes, labels = pd.factorize(values.map(str))
    labels = np.asarray(labels, dtype=object)
    if labels.size and hasattr(labels[0], "calendar"):
        return values.to_numpy()
    return categories(codes, (as_text(np.array([v]))[0] if isinstance(v, bytes) else str(v) for v in labels))


def without_series(name: str) -> str:
    """A USGS column's name as it is at every site."""
    return _SERIES.sub("", name)


def stack_tables(tables: Sequence[Table]) -> Table:
    """The rows of several tables, with columns matched by name in any letter case."""
    if len(tables) == 1:
        return tables[0]
    spellings: dict[str, str] = {}
    renamed = []
    attrs = dict[str, dict[str, Any]]()
    spread = dict[str, dict[str, Any]]()
    for table in tables:
        short = [without_series(name) for name in table.names]
        names = [spellings.setdefault(name.casefold(), name) for name in short]
        names = names if len(set(names)) == len(names) else table.names
        renamed.append(replace(table, rows=table.rows.set_axis(names, axis=1)))
        for old, new in zip(table.names, names, strict=True):
            merge_attrs(attrs.setdefault(new, {}), table.attrs.get(old, {}), new, table.source)
        for quantity in table.attrs.keys() - table.names:
            merge_attrs(spread.setdefault(quantity, {}), table.attrs[quantity], quantity, table.source)
    index = np.concatenate([table.rows.index + _FILE * place for place, table in enumerate(tables)])
    rows = pd.DataFrame({name: _stack_column(renamed, name) for name in attrs}, index=index)
    measured = {spellings.get(without_series(n).casefold(), n) for table in tables for n in table.measured}
    sources = tuple(table.source for table in tables)
    return replace(tables[0], rows=rows, sources=sources, attrs=spread | attrs, measured=frozenset(measured))


def merge_attrs(known: dict[str, Any], more: dict[str, Any], name: str, source: str) -> None:
    """Add a further file's attributes of a variable, unless its units differ."""
    first, second = known.get("units"), more.get("units")
    if first and second and not same_units(first, second):
        raise DataError(
            f"{name!r} is in {second!r} in {source}, but in {first!r} before. Convert one of them."
        )
    known.update(more | known)


def _stack_column(tables: Sequence[Table], name: str) -> Any:
    if not any(name in table.rows and table.is_text(name) for table in tables):
        return pd.concat([table.rows.filter([name]) for table in tables])[name].to_numpy()
    codes = []
    labels = list[str]()
    for table in tables:
        own, texts = table.labels(name) if name in table.rows else (np.zeros(len(table.rows), int), [""])
        codes.append(own + len(labels))
        labels += texts
    return categories(np.concatenate(codes), labels)
