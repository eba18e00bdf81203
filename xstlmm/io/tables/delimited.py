"""Text files to tables."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, FileError, warn
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.header import SPACES, Header, find_header, is_comment, leading_header, split_row
from xstlmm.io.tables.numerals import is_code, is_number
from xstlmm.io.tables.table import Table, categories, distinct_names
from xstlmm.io.tables.vocabulary import IDS, MISSING, TOTALS, key
from xstlmm.wording import counted

_SAMPLE_LINES = 1500
_SAMPLE_BYTES = 1 << 20
_COMMENT = re.compile(rb"\n(?:#[ #\t][^\n]*|#(?=\n)|```[^\n]*)")
_REMARK = 12
"""The most words in a remark at the end of a row whose cells are set apart by spaces."""
_EMPTY = ["", "NA", "NaN", "nan", "N/A", "null"]


def read_tables(
    data: bytes, options: ReadOptions, source: str, *, above: int | None = None, ragged: bool = False
) -> list[Table]:
    """The table in clean text, or several where the header comes again, as in files that were joined.

    Text that is known to be whole and to start with the names states the number of lines that stood `above`
    them. In a `ragged` table, rows may lack their last cells.
    """

    def header_of(text: bytes) -> Header:
        end = max(text.rfind(b"\n", 0, _SAMPLE_BYTES), 0) if len(text) > _SAMPLE_BYTES else len(text)
        lines = text[:end].decode().split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
        return find_header(lines, options.names, source) if above is None else leading_header(lines[:250])

    tables = []
    skipped = above or 0
    header = header_of(data)
    if above is None:
        _check_end(data, header, source)
    preamble = tuple(
        line.decode(errors="ignore") for line in data[:_SAMPLE_BYTES].split(b"\n")[: header.line]
    )
    for section in _sections(data, header):
        own = header if len(section) == len(data) else header_of(section)
        table = _parse(section, own, skipped, options, source, ragged)
        tables += [replace(table, preamble=preamble)] if len(table.rows) else []
        remarks = re.search(rb"(\n#.*)+\n$", section[-10_000:])  # they stand above the next header
        preamble = tuple(remarks[0].decode(errors="ignore").strip().split("\n")) if remarks else preamble
        skipped += section.count(b"\n")
    if not tables:
        raise DataError(f"{source} has a header, but no rows of data.")
    return tables


def cut_short(source: str, line: int) -> FileError:
    """The error for a file that ends amid a line."""
    return FileError(f"{source} is cut short in line {line:,}. Download it again, or remove that line.")


def _check_end(data: bytes, header: Header, source: str) -> None:
    """Refuse a last row that has no line end and fewer cells than each of the rows before it."""
    *before, last = data[-_SAMPLE_BYTES:].decode(errors="replace").rsplit("\n", 50)
    if not last.strip() or not header.sample or is_comment(last):
        return
    *full, found = (
        split_row(line, header.separator) for line in (*before[1:][-len(header.sample) :], last) if line
    )
    if not full or len(found) >= min(map(len, full)) or key(found[0]) in TOTALS:
        return
    if len(found) > 1 or any(row[0].startswith(found[0]) for row in full) or is_number(found[0]):
        raise cut_short(source, data.count(b"\n") + 1)


def _sections(data: bytes, header: Header) -> Iterator[bytes]:
    *above, names = data[:_SAMPLE_BYTES].split(b"\n")[: header.line + 1]
    separator = header.separator.encode()
    opening = (
        b"\n" + separator.join(names.split(separator)[:3]) if len(header.names) > 2 else b"\n" + names + b"\n"
    )
    if header.separator == SPACES or header.rows[0] is not header.names:
        opening = b"\n" + names + b"\n"
    starts = [0]
    at = sum(map(len, above)) + len(above)
    while (at := data.find(opening, at + 1)) >= 0:
        starts.append(at + 1)
    return (data[start:end] for start, end in pairwise([*starts, len(data)]))


def _parse(
    data: bytes, header: Header, skipped: int, options: ReadOptions, source: str, ragged: bool
) -> Table:
    offset = -1
    for _ in range(header.start):
        offset = data.find(b"\n", offset + 1) % (len(data) + 1)
    if _COMMENT.search(data, offset):
        data = data[:offset] + _COMMENT.sub(b"\n", data[offset:])
    heads = header.rows
    names = header.names
    if header.sample and all(
        len(row) == len(names) + 1 and row[0] == str(number) for number, row in enumerate(header.sample[:20], 1)
    ) and header.sample[0][-1]:  # fmt: skip
        names, heads = ["", *names], [["", *row] for row in heads]  # R writes no name above its row numbers
    width = max([len(names), *map(len, header.sample)]) + 1
    if header.separator == SPACES and re.search(rb"[a-z] +[A-Za-z]+ *\n", data[offset:]):
        width += _REMARK
    first = skipped + header.start + 1
    mark, floats = _float_columns(header, names, options)
    try:
        frame = _read(data, offset + 1, header.separator, width, floats, mark, first, source)
    except (FileError, ValueError):  # text among the numbers, further down
        floats = set()
        frame = _read(data, offset + 1, header.separator, width, floats, mark, first, source)
    labels = distinct_names(
        name or f"column_{at + 1}" for at, name in enumerate(names + [""] * (width - len(names)))
    )
    columns = {
        label: frame[at].to_numpy()
        if at in floats
        else categories(frame[at].cat.codes.to_numpy(), frame[at].cat.categories.tolist())
        for at, label in enumerate(labels)
    }
    rows = pd.DataFrame(columns, index=pd.RangeIndex(first, first + len(frame)), copy=False)
    table = Table(rows, (source,), decimal=mark if floats else None)
    table = _trimmed(table, names, header.separator, None if ragged else data[offset + 1 :])
    units = dict(zip(labels, header.units, strict=False))
    return replace(
        table,
        attrs={
            name: {"units": units[name].strip("()[]")}
            for name in table.names
            if units.get(name, "").strip("-")
        },
        heads=tuple(dict(zip(labels, row, strict=False)) for row in heads),
    )


def _float_columns(header: Header, names: list[str], options: ReadOptions) -> tuple[str, set[int]]:
    """The decimal mark and the columns of a long file that pandas can safely read as numbers, for speed."""
    if len(header.sample) < 200:
        return ".", set()
    found: dict[str, set[int]] = {".": set(), ",": set()}
    texts = {key(name) for name in (*options.station, *options.time)} | set(IDS)
    for at, name in enumerate(names):
        cells = {row[at] for row in header.sample if at < len(row)}.difference(_EMPTY)
        if len(cells) < 50 or key(name) in texts or is_code(name):
            continue
        for mark, columns in found.items():
            number = rf"-?\d+(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
            sure = rf"[{mark}](?!\d{{3}}$)|^-?0[{mark}]"
            if all(re.fullmatch(number, cell) for cell in cells) and any(
                re.search(sure, cell) for cell in cells
            ):
                columns.add(at)
    mark = options.decimal or max(found, key=lambda mark: len(found[mark]))
    return mark, found[mark]


def _read(
    data: bytes, offset: int, separator: str, width: int, floats: set[int], mark: str, first: int, source: str
) -> pd.DataFrame:
    # A first row of the full width keeps pandas from judging the width by a short or empty one.
    stream = io.BytesIO(separator.encode().join([b'""'] * width) + b"\n" + memoryview(data)[offset:])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                dtype={at: float if at in floats else "category" for at in range(width)},
                decimal=mark if floats else ".",
                keep_default_na=False,
                na_values=dict.fromkeys(floats, _EMPTY),
                skip_blank_lines=False,
                skipinitialspace=True,
            ).iloc[1:]
    except pd.errors.ParserError as error:
        if match := re.search(r"in line (\d+), saw", str(error)):
            problem = (
                f"Line {first + int(match[1]) - 2} of {source} has more cells than the header has names."
            )
        elif match := re.search(r"starting at row (\d+)", str(error)):
            problem = f"Line {first + int(match[1]) - 1} of {source} opens a quotation that never ends."
        else:
            problem = f"{source} is no regular table ({str(error).strip()})."
        raise FileError(
            f"{problem} Mend it, and put text that holds {separator!r} in double quotes."
        ) from error


def _trimmed(table: Table, names: list[str], separator: str, text: bytes | None) -> Table:
    """The table without empty rows, empty unnamed columns, and the notes and totals below the data.

    Rows that lack cells are judged by their `text`, if that is given.
    """
    rows = table.rows
    filled = {
        name: (rows[name] != "" if table.is_text(name) else rows[name].notna()).to_numpy() for name in rows
    }
    counts = sum(filled.values(), np.zeros(len(rows), int))
    keep = counts > 0
    notes = []
    for row in np.flatnonzero(keep)[:0:-1][:30]:
        cell = next(str(rows[name].iloc[row]) for name in rows if filled[name][row])
        worded = separator == SPACES and counts[row] < len(names)
        worded = worded and not re.search(r"\d", " ".join(map(str, rows.iloc[row])))
        if not (
            key(cell) in TOTALS
            or ((counts[row] == 1 or worded) and not is_number(cell) and not is_date(cell))
        ):
            break
        keep[row] = False
        notes.append(f"{cell[:40]!r} in {table.where(row)}")
    if notes:
        warn(
            f"{counted(len(notes), 'row(s) of totals or notes below the data (was|were)')} left out, from {notes[-1]}."
        )
    beyond = table.names[len(names) :]
    remarks = _remarks(table, len(names), keep) if separator == SPACES and filled[beyond[0]].any() else None
    for name in beyond:
        table.refuse(
            name,
            filled[name] & keep & (True if remarks is None else remarks == ""),
            f"beyond the last column of the header. Put text and numbers that hold {separator!r} in double quotes.",
        )
    short = keep & (counts < sum(map(bool, names))) & (separator == SPACES)
    if text is not None and short.any() and not _aligned(text.split(b"\n"), short, keep & ~short):
        raise FileError(
            f"There are too few cells in {table.where(short.argmax())}, and spaces do not tell which are "
            "missing. Write NA in empty cells, or separate them by commas."
        )
    named = [label for label, name in zip(table.names, names, strict=False) if name or filled[label].any()]
    more = {} if remarks is None else {distinct_names([*named, "remark"])[-1]: remarks}
    return replace(table, rows=rows[named].assign(**more)).select(keep)


def _aligned(lines: list[bytes], short: np.ndarray, full: np.ndarray) -> bool:
    """Whether cells stand in fixed columns, which shows that the short rows lack only their last ones."""

    def ends(row: int) -> list[int]:
        return [cell.end() for cell in re.finditer(rb"[^\s*#]+", lines[row])]

    if not full.any() or b"  " not in lines[full.argmax()]:
        return False
    usual = ends(int(full.argmax()))
    return all((own := ends(row)) == usual[: len(own)] for row in np.flatnonzero(short).tolist())


def _remarks(table: Table, width: int, keep: np.ndarray) -> pd.Categorical | None:
    """The words, such as "Provisional", that follow the last column. None if text has shifted the cells instead."""
    rows = table.rows
    extra = rows.iloc[:, width:].astype(str)
    noted = (extra.iloc[:, 0] != "").to_numpy() & keep
    for name in filter(table.is_text, table.names[:width]):
        worded = (
            rows[name].map(lambda cell: cell[:1].isalpha() and cell.lower() not in MISSING).to_numpy(bool)
        )
        if (worded & noted).any() and not (worded & keep & ~noted).any():
            return None
    if not noted.any() or any(
        re.match(r"[-+.\d]", cell) or cell.lower() in MISSING for cell in extra.iloc[noted, 0]
    ):
        return None
    texts = np.full(len(rows), "", object)
    texts[noted] = [" ".join(cells).strip() for cells in extra[noted].to_numpy()]
    return categories(*pd.factorize(texts))
