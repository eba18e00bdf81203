"""The text of a known format, cut into its preamble and its tables."""

import re
import unicodedata

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, FileError
from xstlmm.io.archives.endings import check_ending
from xstlmm.io.archives.format import Format, line_pattern
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.delimited import cut_short, read_tables
from xstlmm.io.tables.header import separator_of
from xstlmm.io.tables.table import Table, categories

HEAD = 1 << 20
"""The bytes within which a table starts."""


def plainly(data: bytes) -> bytes:
    """Text with one spelling for accents and spaces, as patterns expect."""
    if data.isascii():
        return data
    return unicodedata.normalize("NFC", data.decode(errors="ignore")).replace("\xa0", " ").encode()


def cut(form: Format, data: bytes, options: ReadOptions, source: str) -> tuple[str, list[Table]]:
    """The lines above the table, and the table or its sections."""
    data = plainly(data).replace(b"\x1a", b"")  # the end mark of DOS
    head = data[:HEAD].decode(errors="ignore")
    start = line_pattern(form.start).search(head)
    assert start is not None
    preamble = head[: start.start()]
    above = preamble.count("\n")
    body = data[len(preamble.encode()) :]
    if form.end:
        ends = line_pattern(f" ?{form.end}").search(tail := body[-1000:].decode(errors="ignore"))
        if ends is None:
            raise FileError(
                f"{source} is cut short: it lacks its last line, {form.end!r}. Download it again."
            )
        body = body[: len(body) - len(tail[ends.start() :].encode())]
    else:
        check_ending(form, body, above, source)
    if form.row:
        return preamble, [
            match_rows(form.row, body.decode(), above, source, complete=True, strict=form.places is None)
        ]
    if form.columns:
        separator = separator_of(head[start.start() :].lstrip().partition("\n")[0]).encode()
        above = above - 1
        body = separator.join(b'"%s"' % name.encode() for name in form.columns) + b"\n" + body
    return preamble, read_tables(body, options, source, above=above, ragged=form.ragged)


def match_rows(
    pattern: str, text: str, above: int, source: str, *, complete: bool = False, strict: bool = False
) -> Table:
    """The table of the lines that match a pattern.

    A `complete` text has such lines and ends with one. In a `strict` one, every line with a digit is one.
    """
    row = line_pattern(f"{pattern} ?$")
    lines = []
    found = []
    texts = text.split("\n")
    for number, line in enumerate(texts, above + 1):
        if match := row.match(line):
            lines.append(number)
            found.append(match.groupdict(""))
        elif complete and re.search(r"\d", line) and not line.startswith("#"):
            if number == above + len(texts):
                raise cut_short(source, number)
            if strict:
                raise FileError(
                    f"Line {number:,} of {source} is no row of its format: {line.strip()[:60]!r}. Mend it."
                )
    if complete and not found:
        raise DataError(f"{source} has a header, but no rows of data.")
    columns = {
        name: categories(*pd.factorize(np.array([cells[name] for cells in found], object)))
        for name in row.groupindex
    }
    return Table(pd.DataFrame(columns, index=lines), (source,))
