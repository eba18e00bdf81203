"""Numbers in the spellings that tables use."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xstlmm.io.codes import without_fills, without_stray_fills
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.table import Table, categories
from xstlmm.io.tables.vocabulary import CODE_WORDS, IDS, MISSING, key, words

_GRAMMARS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DIGITS = {mark: str.maketrans(mark, ".", group + " '’") for mark, group in (".,", ",.")}
_UNSURE = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INFINITE = {"inf": np.inf, "+inf": np.inf, "infinity": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
_ANGLE = re.compile(
    r"([NSEW+-]?) ?(\d+(?:\.\d+)?)(?:[°º: ] ?(?:(\d+(?:\.\d+)?)(?:['′: ] ?(?:(\d+(?:\.\d+)?)[\"″']*)?)?)?)? ?([NSEW]?)"
)


def read_number(text: str, mark: str) -> float:
    """A text as a number with the given decimal mark; NaN if it is none.

    >>> read_number("1.234,5", ","), read_number("−1 200", "."), read_number("1,5", ".")
    (1234.5, -1200.0, nan)
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if _GRAMMARS[mark].fullmatch(text):
        return float(text.translate(_DIGITS[mark]))
    return _INFINITE.get(text.lower(), np.nan)


def is_number(text: str) -> bool:
    """Whether a text is a number with either decimal mark."""
    return not (np.isnan(read_number(text, ".")) and np.isnan(read_number(text, ",")))


def is_marked_number(text: str) -> bool:
    """The same, but it may have a sign such as those in <0.8 and 9.4*."""
    return is_number(text.lstrip("<>=≤≥ ").rstrip("*#"))


def read_angle(text: str) -> float:
    """Degrees from a text with a hemisphere, or with minutes and seconds; NaN if it is none.

    >>> read_angle("105.25 W"), read_angle("47°30'36\\"N")
    (-105.25, 47.51)
    """
    match = _ANGLE.fullmatch(text.upper().replace(",", "."))
    if not match:
        return np.nan
    before, degrees, minutes, seconds, after = match.groups("0")
    sign = -1 if {before, after} & {"S", "W", "-"} else 1
    return sign * (float(degrees) + float(minutes) / 60 + float(seconds) / 3600)


def is_code(name: str) -> bool:
    """Whether a column's name says that it holds codes or flags."""
    return words(name)[-1] in CODE_WORDS


def _both_ways(labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The labels as numbers with a decimal point, and with a decimal comma."""
    point = np.array([read_number(label, ".") for label in labels])
    return point, np.array([read_number(label, ",") for label in labels])


def _marks(point: np.ndarray, comma: np.ndarray) -> set[str]:
    """The decimal marks that some label can only be read with."""
    only = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
    return {mark for mark, labels in only.items() if labels.any()}


class Numerals:
    """Reads the columns of one table as numbers.

    Whether 1.234 is near one or near a thousand is settled by `decimal=`, else by the other cells of the
    column, else by the other columns.
    """

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options

    def read(
        self, name: str, *, angle: bool = False, limits: tuple[float, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column as numbers with NaN for missing, and the rows whose text is no number.

        A coordinate has `limits`, within which a number in `missing=` may be a real place.
        """
        if not self.table.is_text(name):
            values = self.table.rows[name].to_numpy()
            if values.dtype.kind not in "fiu":
                return np.full(len(values), np.nan), np.ones(len(values), bool)
            return self._without_fills(values, limits), np.zeros(len(values), bool)
        codes, labels = self.table.labels(name)
        listed = {text for text in self.options.missing if not (limits and is_number(text))}
        empty = np.array([label.lower() in MISSING or label in listed for label in labels])
        values = np.array([*map(read_angle, labels)]) if angle else np.full(len(labels), np.nan)
        values = np.where(
            np.isnan(values), self._numbers(name, codes, labels, empty | ~np.isnan(values)), values
        )
        values[empty] = np.nan
        return self._without_fills(values, limits)[codes], (np.isnan(values) & ~empty)[codes]

    def _without_fills(self, values: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
        if limits is None:
            return without_fills(values, self.options)
        return without_stray_fills(values, self.options, limits)

    def _numbers(self, name: str, codes: np.ndarray, labels: list[str], skip: np.ndarray) -> np.ndarray:
        labels = ["" if skipped else label for label, skipped in zip(labels, skip, strict=True)]
        if self.options.decimal:
            return np.array([read_number(label, self.options.decimal) for label in labels])
        point, comma = _both_ways(labels)
        unsure = ~np.isnan(point) & ~np.isnan(comma) & (point != comma)
        marks = (_marks(point, comma) or self.table_marks) if unsure.any() else {"."}
        if len(marks) != 1:
            # Without evidence for decimal commas, a point is a decimal point.
            doubt = unsure if marks else unsure & ["," in label for label in labels]
            self.table.refuse(
                name,
                doubt[codes],
                "in which the mark may set off decimals or thousands. Pass decimal='.' or decimal=','.",
            )
        first, second = (comma, point) if marks == {","} else (point, comma)
        return np.where(np.isnan(first), second, first)

    @cached_property
    def table_marks(self) -> set[str]:
        """The decimal marks that some cell of the table can only be read with."""
        marks = {self.table.decimal} if self.table.decimal else set()
        for name in self.table.names:
            if self.table.is_text(name) and not is_code(name):
                labels = self.table.rows[name].cat.categories[:2000]
                point, comma = _both_ways([label for label in labels if label.lower() not in MISSING])
                if (~np.isnan(point) | ~np.isnan(comma)).sum() > 0.5 * len(point):
                    marks |= _marks(point, comma)
        return marks


def read_alike(tables: Sequence[Table]) -> list[Table]:
    """Tables whose cells such as 1,234 keep their meaning when stacked.

    Each table's own decimal mark counts, and where it shows none, that of the others.
    """
    if len(tables) == 1 or not any(map(_has_commas, tables)):
        return list(tables)
    own = [Numerals(table, ReadOptions()).table_marks for table in tables]
    settled = []
    for table, marks in zip(tables, own, strict=True):
        columns = {}
        for name in filter(table.is_text, table.names):
            codes, labels = table.labels(name)
            if not is_code(name) and key(name) not in IDS and any(map(_UNSURE.fullmatch, labels)):
                found = _marks(*_both_ways(labels)) or marks or set().union(*own)
                if len(found) == 1:
                    columns[name] = categories(codes, (unmistakable(label, *found) for label in labels))
        for name in table.names:
            if table.rows[name].dtype.kind == "f" and any(n.is_text(name) for n in tables if name in n.rows):
                codes, labels = table.labels(name)
                columns[name] = categories(codes, (unmistakable(label, ".") for label in labels))
        settled.append(table.with_columns(**columns))
    return settled


def _has_commas(table: Table) -> bool:
    texts = (table.rows[name].cat.categories for name in filter(table.is_text, table.names))
    return table.decimal == "," or any("," in label and is_number(label) for text in texts for label in text)


def unmistakable(text: str, mark: str) -> str:
    """A number in a spelling that means the same under either decimal mark.

    >>> unmistakable("1,234", ","), unmistakable("1,234", ".")
    ('1,2340', '1234')
    """
    if not _UNSURE.fullmatch(text):
        return text
    return f"{text}0" if mark in text else text[:-4] + text[-3:]
