"""Whether the text of a known format stops amid its last row."""

import re

from xstlmm.errors import warn
from xstlmm.io.archives.format import Format
from xstlmm.io.tables.delimited import cut_short
from xstlmm.io.tables.header import SPACES, is_comment, separator_of, split_row
from xstlmm.io.tables.numerals import is_number
from xstlmm.io.tables.vocabulary import TOTALS, key

_TAIL = 1 << 17
_ROWS = 100
_HABIT = 8
"""The bytes and the rows that are compared with the last row, and how many rows that agree make a rule."""


def check_ending(form: Format, body: bytes, above: int, source: str) -> None:
    """Refuse a last row that falls short of those before it. `body` starts with the table's first line.

    A missing line end proves nothing, since some producers and many editors write none.
    """
    lines = body[-_TAIL:].decode(errors="ignore").split("\n")[not (form.columns or form.headless) :]
    lines = lines[len(body) > _TAIL :]
    rows = [line for line in lines if re.search(r"\d", line) and not is_comment(line) and line[0] != "#"]
    if not rows:
        return
    if lines[-1].isalpha() and key(lines[-1]) not in TOTALS:  # the first letters of an id
        rows.append(lines[-1])
    *before, last = rows[-_ROWS:]
    unended = lines[-1] == last
    if form.row:
        even = len(before) >= _HABIT and len(set(map(len, before))) == 1
        short = unended and even and len(last) < min(len(row.rstrip()) for row in before)
    else:
        first = body[:_TAIL].decode(errors="ignore").lstrip().partition("\n")[0]
        separator = separator_of(first)
        *others, cells = (split_row(row, separator) for row in (*(before or [first]), last))
        short = len(cells) < min(map(len, others)) and (unended or len(cells) > 1 or is_number(last.strip()))
        if unended and not short and any(cells[-2:]):
            cell = re.compile(r" *\S*$" if separator == SPACES else f"[^{separator}]*$")
            *ends, end = (match[0] for row in (*before, last) if (match := cell.search(row[-80:])))
            short = last.count('"') % 2 == 1 or _breaks_pattern(end, ends)
            if not short and _may_go_on(end, ends):
                warn(
                    f"{source} stops at {end!r} with no line end, so its last number may be cut short. "
                    "If it is whole, add the line end; if not, download the file again."
                )
    if short:
        raise cut_short(source, above + body.rstrip().count(b"\n") + 1)


def _decimals(number: str) -> int:
    """The letters from the decimal mark on."""
    return len(re.sub(r"^[^.,]*", "", number))


def _breaks_pattern(cell: str, others: list[str]) -> bool:
    """Whether a row's last cell lacks letters or decimals that it has in every other row."""
    filled = [other for other in others if other.strip()]
    if not filled or (not cell and len(filled) < len(others)):
        return False
    sure = len(filled) >= _HABIT or any(other.startswith(" ") for other in filled)
    numbers = all(is_number(other.strip(' "')) for other in filled)
    if len(set(map(len, filled))) == 1 and len(cell) < len(filled[0]):
        return sure or (not numbers and any(other.startswith(cell) for other in filled)) or cell == "-"
    if numbers and not is_number(cell.strip(' "')):
        return cell.strip() == "-" or (sure and not cell.strip())
    return (
        numbers and sure and len(set(map(_decimals, filled))) == 1 and _decimals(cell) < _decimals(filled[0])
    )


def _may_go_on(cell: str, others: list[str]) -> bool:
    """Whether a last cell is empty or a bare number, with fewer digits than some above it."""
    if not cell:
        return bool(others) and all(other and is_number(other.strip() or "0") for other in others)
    if not all(is_number(text) and text == text.strip() for text in (*filter(None, others), cell)):
        return False
    if _decimals(cell):
        return _decimals(cell) < max([2, *map(_decimals, others)])
    return any(len(cell.lstrip("-")) < len(other.lstrip("-")) for other in others)
