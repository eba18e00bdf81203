"""The separator and the header of a text table, found from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from xstlmm.errors import FileError
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.numerals import is_marked_number, is_number
from xstlmm.io.tables.table import tidy
from xstlmm.io.tables.text import NoTableError
from xstlmm.io.tables.vocabulary import DATE_PARTS, DATES, MISSING, ROLES, key

SPACES = " "
LOGGER = "TOA5"
"""The first cell of a Campbell logger's file, in a line that describes the station."""
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_COMMENTS = ("#", "```")
_UNITS_LIKE_NUMBERS = ("1", "1e-3", "0.001", "1e-6")
_DEPTH = 300

Row = list[str]


@dataclass(frozen=True)
class Header:
    """The top of a table.

    `rows` are all rows of the header, of which `names` names the columns and `units` may give their units.
    `line` is the number of lines above the names, `start` the number above the data, and `sample` holds the
    first rows of data.
    """

    separator: str
    names: Row
    units: Row
    rows: list[Row]
    line: int
    start: int
    sample: list[Row]


def find_header(lines: list[str], stated: tuple[str, ...], source: str) -> Header:
    """The header under the separator that gives the most known names, and then the most even rows."""
    known = ROLES | {key(name) for name in stated}
    best: tuple[tuple[int, bool, float], str, int, list[Row]] | None = None
    for separator in _SEPARATORS:
        rows = [split_row(line, separator) for line in lines]
        body = [
            row for row, line in zip(rows, lines, strict=True) if any(row) and not line.startswith(_COMMENTS)
        ]
        widths = Counter(len(row) for row in body if len(row) > 1)
        if not widths:
            continue
        # The later rows have the say, as a long preamble may outnumber the data.
        later = Counter(len(row) for row in [row for row in body if len(row) > 1][-widths.total() // 3 :])
        width = max(later, key=lambda width: (later[width], width))
        merits = {line: _merit(rows[line], lines[line], width, known) for line in _candidates(lines)}
        line = max(merits, key=lambda line: merits[line])
        score = (merits[line][0], separator != SPACES, widths[width] / len(body))
        divided = separator == SPACES and len(re.findall('[;|]|","', lines[line])) > 1
        if merits[line][1] and not divided and (best is None or score > best[0]):
            best = score, separator, line, rows
    if best is None:
        shown = next((line.strip()[:60] for line in lines if line.strip()), None)
        raise NoTableError(
            f"{source} is empty." if shown is None else
            f"{source} starts with {shown!r}, and has no header of column names set apart by commas, "
            "semicolons, tabs, bars or spaces."
        )  # fmt: skip
    (roles, *_), separator, line, rows = best
    if not roles and sum(map(is_date, rows[line])) == 1:
        raise FileError(f"{source} has data in line {line + 1}, but no column names above. Add a header.")
    return _surroundings(separator, _below_preamble(line, rows, lines), rows, lines)


def _below_preamble(line: int, rows: list[Row], lines: list[str]) -> int:
    """The line of names above the dated rows, if `line` has known names only because it describes the station."""

    def timed(at: int) -> bool:
        return any(key(cell) in (*DATES, *DATE_PARTS["year"]) for cell in rows[at])

    def width(at: int) -> int:
        return max((place + 1 for place, cell in enumerate(rows[at]) if cell), default=0)

    def worded(at: int) -> bool:
        return not any(is_number(cell) or is_date(cell) for cell in rows[at][:40])

    for start in [] if timed(line) else range(min(line + 80, len(rows) - 1), line + 1, -1):
        if worded(start) or not worded(start - 1) or width(start) < 2:
            continue
        dated = any(map(is_date, rows[start][:40]))
        above = [
            at
            for at in range(max(start - 2, line + 1), start)
            if width(at) >= width(start)
            and width(at) != width(line)
            and rows[at][0] not in ("", rows[line][0])
            if worded(at) and (dated or timed(at)) and not is_comment(lines[at])
            if any(len(row) != len(rows[line]) or not any(row) for row in rows[line : at + 1])
        ]
        if above:
            return max(above, key=lambda at: (timed(at), -abs(width(at) - width(start))))
    return line


def leading_header(lines: list[str]) -> Header:
    """The header of a table that is known to start with its names."""
    separator = separator_of(lines[0])
    return _surroundings(separator, 0, [split_row(line, separator) for line in lines], lines)


def separator_of(line: str) -> str:
    """The separator of a line that is known to have several cells."""
    separator = max(_SEPARATORS[:-1], key=line.count)
    return separator if line.count(separator) > 1 else SPACES


def _candidates(lines: list[str]) -> list[int]:
    """The lines that may name the columns: the first that are no comments, and comments just above them."""
    plain = [line for line, text in enumerate(lines) if text.strip() and not text.startswith(_COMMENTS)]
    if not plain:
        return [0]
    above = [line for line in range(max(plain[0] - 3, 0), plain[0]) if lines[line].startswith("#")]
    return plain[:_DEPTH] + above


def split_row(line: str, separator: str) -> Row:
    """The cells of a line."""
    line = line.removeprefix("#")
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return [tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _merit(row: Row, line: str, width: int, known: set[str]) -> tuple[int, bool, bool]:
    """How well a row would name the columns: its known names, whether it is wide enough, and if it is full."""
    filled = sum(map(bool, row))
    if filled < 2 or len(row) < width - 1 or (line.startswith("#") and len(row) != width) or row[0] == LOGGER:
        return 0, False, False
    roles = len(
        {key(cell) for cell in row[:40] + row[40:][-10:] if cell[:1] and not cell[0].isdigit()} & known
    )
    # "Date,2020-01-31" above a table is a remark, and "Latitude,47.4" too.
    if roles == 1 and (filled <= width / 2 or sum(map(is_date, row[:40])) == 1):
        roles = 0
    return roles, bool(roles) or not line.startswith("#"), filled >= width - 1


def _surroundings(separator: str, line: int, rows: list[Row], lines: list[str]) -> Header:
    names = rows[line]
    first = line
    while (
        first and len(rows[first - 1]) == len(names) and sum(map(bool, rows[first - 1])) >= len(names) - 1 > 1
    ):
        first -= 1
    below = [at for at in range(line + 1, len(rows)) if any(rows[at]) and not is_comment(lines[at])]
    heads = 0
    while heads < min(8, len(below) - 1) and _is_head(
        rows[below[heads]], [rows[at] for at in below[heads + 1 :][:20]]
    ):
        heads += 1
    more = [
        _under(lines[at], lines[line], rows[at]) if separator == SPACES else rows[at] for at in below[:heads]
    ]
    units = next((row for row in more if not all(re.fullmatch(r"\d+[sdn]", cell) for cell in row)), [])
    start = below[heads - 1] + 1 if heads else line + 1
    sample = [rows[at] for at in below[heads:]]
    return Header(separator, names, units, [*rows[first : line + 1], *more], line, start, sample)


def _under(line: str, names: str, row: Row) -> Row:
    """The cells of a row, each put under the nearest name if spaces leave some of them out."""
    own, above = ([sum(word.span()) for word in re.finditer(r"[^\s#]+", text)] for text in (line, names))
    if len(own) != len(row) or len(row) >= len(above):
        return row
    places = {
        min(range(len(above)), key=lambda at: abs(above[at] - middle)): cell
        for middle, cell in zip(own, row, strict=True)
    }
    return [places.get(at, "") for at in range(len(above))] if len(places) == len(row) else row


def is_comment(line: str) -> bool:
    """Whether a line among the data is a comment; "#12" may be a station."""
    return line.startswith(("# ", "##", "#\t", "```")) or line == "#"


def _is_head(row: Row, following: list[Row]) -> bool:
    """Whether a row below the names still describes the columns, as units or the stations' positions do."""
    if any(is_date(cell) and not is_number(cell) for cell in row[:40]):
        return False
    if key(row[0]) in ROLES and is_date(following[-1][0]):
        return True
    if any(is_marked_number(cell) and cell not in _UNITS_LIKE_NUMBERS for cell in row):
        return False
    if row[0].lower() not in MISSING and is_date(following[-1][0]):
        return True
    for column, cell in enumerate(row[:40]):
        cells = [other[column] for other in following if column < len(other) and other[column]]
        quantities = sum(is_number(other) or is_date(other) for other in cells) > len(cells) / 2
        if quantities and (cell == "-" or cell.lower() not in MISSING) and not is_number(cell):
            return True
    return False
