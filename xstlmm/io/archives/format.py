"""What a producer's format is declared with.

Patterns are regular expressions that ignore letter case. In those that are matched against lines, a space stands
for any gap between cells, so that a file which a spreadsheet has saved again is still known.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from xstlmm.io.readings import CALM, EXTREME, Readings
from xstlmm.io.tables.table import Table

NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
COUNTS = {"removed_missing": "coded as missing", "removed_failed": "flagged as failed"}
"""The attributes that count what was removed from a variable, and what they mean."""


@cache
def line_pattern(pattern: str) -> re.Pattern[str]:
    """A pattern for the start of a line. A space before `?` is a gap that may be absent."""
    gap = r'[ \t,;|"_]'
    spaced = re.sub(r" (\?)?", lambda match: f"{gap}{'*' if match[1] else '+'}", pattern)
    return re.compile(rf'^[ \t#"]*+(?:{spaced})', re.IGNORECASE | re.MULTILINE)


def naming(*names: str) -> str:
    """The pattern of a header with these columns, in any order."""
    return "".join(rf"(?=.{{0,3000}}?\b(?:{name})\b)" for name in names).replace("_", r"[_\x20]")


def spells(pattern: str, name: str) -> bool:
    """Whether a pattern is that of a whole name, in which spaces and underscores may have been swapped."""
    spellings = {name, name.replace("_", " "), name.replace(" ", "_")}
    return any(re.fullmatch(pattern, text, re.IGNORECASE) for text in spellings)


def columns_like(table: Table, *patterns: str) -> list[str]:
    """The first column that matches each pattern, for those that any does."""
    found = ([name for name in table.names if spells(pattern, name)] for pattern in patterns)
    return [names[0] for names in found if names]


@dataclass(frozen=True)
class Element:
    """A measured quantity.

    The file holds `divisor` times its value in `units`, or one of the codes `missing`, or the code `trace` for
    an amount too small to measure. `kind` is "amount" for what adds up over time, "direction", or "min" or "max".
    A direction may have a code for a `calm`. An element with `hours` covers so many before its stamp, whatever the
    rest of its row does; NaN stands for one step.
    """

    units: str = ""
    divisor: float = 1
    kind: str = ""
    missing: tuple[float, ...] = ()
    trace: float | None = None
    title: str = ""
    calm: float | None = None
    hours: float | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        """The CF attributes, and those that guide the binning."""
        attrs = {"units": self.units, "long_name": self.title or self.kind * (self.kind == "direction")}
        attrs["cell_methods"] = "time: sum" if self.kind == "amount" else ""
        attrs[EXTREME] = self.kind if self.kind in ("min", "max") else ""
        return {name: text for name, text in attrs.items() if text} | (
            {} if self.calm is None else {CALM: self.calm}
        )

    def physical(self, stored: np.ndarray) -> np.ndarray:
        """Stored numbers in `units`."""
        return np.where(stored == self.trace, 0, stored) / self.divisor


DIRECTION = Element("degree", kind="direction")
DIRECTION_OR_CALM = Element("degree", kind="direction", calm=0)
"""A direction in which north is 360."""


def lookup(elements: Mapping[str, Element], name: str) -> Element | None:
    """The first element whose pattern is that of a whole name."""
    return next((e for pattern, e in elements.items() if spells(pattern, name)), None)


@dataclass(frozen=True)
class Flag:
    """Where a value's quality is: the `column`, with {} for the value's name, and the pattern of a `failed` one."""

    column: str
    failed: str


@dataclass(frozen=True, eq=False)
class Format:
    """A format of readings, or of a station list.

    Attributes
    ----------
    start, depth : str, int
        The pattern of the table's first line, and the most lines that may stand above it.
    mark : str
        The pattern of a further line by which the format is known.
    confirms : callable
        Has the last word on text that the patterns match.
    columns : tuple of str
        The names of the columns, if the first line is data.
    headless : bool
        Whether no line of names may stand above it, which would make the file a user's own table.
    row : str
        For rows that no separator divides: their pattern, with a group named after each column.
    ragged : bool
        Whether rows may lack their last cells.
    end : str
        The line that closes the table.
    preamble, file_name : tuple of str, str
        Patterns for the lines above the table and for the file's name. Their named groups become columns.
    listing : str
        The pattern of the rows of a station list in the preamble.
    mend : callable
        Sets right what no declaration can, before the rest applies.
    station : tuple of str
        Patterns for the id's column, of which the first to match counts. A ``+`` joins two columns.
    digits : tuple of int
        The fewest digits in each column of the id, for leading zeros that a spreadsheet lost.
    time : tuple of str
        Patterns for the time's columns, as far as they are there. Without any, they are found as in any table.
    ending : callable
        Whether a table's times are the ends of the periods that were measured.
    instrument : str
        The pattern of a dropped column that tells a station's instruments apart.
    quantity : tuple of str
        Patterns for the column that names the element of each row, and for that of its value.
    keeps_value : bool
        Whether the only element of some files is also given under the name of the column of values.
    elements, described : mapping, callable
        The elements by the pattern of their names, and further ones from the preamble and the table.
    missing, marks : tuple of float, str
        The codes, and the pattern of the words, that mean missing in every element.
    dropped : str
        The pattern of the columns that are left out.
    renamed : mapping
        Earlier names of columns, which take the present ones where files have both.
    companions : str
        The pattern of the names of the files that come with these and hold no readings.
    places : mapping
        For a station list: the pattern of the column of each property, such as `lon` or `elevation`.
    read : callable
        Replaces all of the above for a layout that is no table. It takes the text, the file's name and the wanted
        variables, and gives the readings and the counts of what it removed.
    """

    name: str
    start: str
    depth: int = 10
    mark: str = ""
    confirms: Callable[[str], bool] | None = None
    columns: tuple[str, ...] = ()
    headless: bool = False
    row: str = ""
    ragged: bool = False
    end: str = ""
    preamble: tuple[str, ...] = ()
    file_name: str = ""
    listing: str = ""
    mend: Callable[[Table], Table] | None = None
    station: tuple[str, ...] = ("station",)
    digits: tuple[int, ...] = ()
    time: tuple[str, ...] = ()
    ending: Callable[[Table], bool] | None = None
    instrument: str = ""
    quantity: tuple[str, ...] = ()
    keeps_value: bool = False
    elements: Mapping[str, Element] = field(default_factory=dict)
    described: Callable[[str, Table], Mapping[str, Element]] | None = None
    missing: tuple[float, ...] = ()
    marks: str = ""
    flag: Flag | None = None
    dropped: str = ""
    renamed: Mapping[str, str] = field(default_factory=dict)
    companions: str = ""
    places: Mapping[str, str] | None = None
    read: Callable[[bytes, str, tuple[str, ...]], tuple[Readings, Mapping[Any, int]]] | None = None
