"""The contents of some files, sorted by what they are."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from xstlmm.errors import FileError, warn
from xstlmm.io.archives.catalogue import recognise
from xstlmm.io.archives.reader import Archives
from xstlmm.io.files import find_files
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.delimited import read_tables
from xstlmm.io.tables.parquet import read_parquet
from xstlmm.io.tables.positions import find_axes
from xstlmm.io.tables.shapes import has_times, names_places
from xstlmm.io.tables.table import Table, from_frame
from xstlmm.io.tables.text import NoTableError, clean_text
from xstlmm.io.tables.workbook import sheets
from xstlmm.io.unpacking import Content, contents
from xstlmm.wording import agreeing, counted


@dataclass
class Gathered:
    """NetCDF and Zarr `datasets`, `archives` in a producer's format, other `tables`, and station `lists`.

    `skipped` names what lay beside them and holds no readings, and `loose` what the user did not name.
    """

    archives: Archives
    datasets: list[Content] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    lists: list[Table] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    loose: set[str] = field(default_factory=set)

    def skip(self, names: list[str], reason: str) -> None:
        """Leave out files that the user may have meant."""
        self.skipped += names
        if names:
            warn(
                f"{counted(len(names), 'file(s) or sheet(s)')}, such as {names[0]}, "
                f"{agreeing(len(names), f'(was|were) left out: {reason}')}."
            )


def gather(path: Any, options: ReadOptions) -> Gathered:
    """Read everything behind a path, a pattern, a list of these or a DataFrame."""
    found = Gathered(Archives(options))
    if isinstance(path, pd.DataFrame):
        return replace(found, tables=[from_frame(path)])
    others: list[tuple[Content, bytes | Table | None]] = []
    for content in _readable(path, options):
        body = _body(content, options)
        head = ",".join(body.names).encode() if isinstance(body, Table) else body
        if content.kind == "other":
            found.skipped.append(content.name)
        elif body is not None and head and (form := recognise(head)):
            found.lists += found.archives.add(form, content, body)
        else:
            others.append((content if content.kind == "dataset" else replace(content, data=b""), body))
    while others:
        _sort(*others.pop(0), found, options)
    _set_aside(found, options)
    if not (found.archives.formats or found.datasets or found.tables or found.lists):
        shown = f", only {found.skipped[0]} and {len(found.skipped) - 1} more" if found.skipped else ""
        raise FileError(f"{path} holds no station data{shown}. Name a file of readings, or its folder.")
    return found


def _readable(path: Any, options: ReadOptions) -> Iterator[Content]:
    """The contents, without the file that `sites=` names."""
    named = options.sites is not None and not isinstance(options.sites, pd.DataFrame)
    sites = {file.resolve() for file in find_files(options.sites)} if named else set()
    files = find_files(path)
    for content in contents(files, options.memory):
        if content.path and (content.loose or len(files) > 1) and content.path.resolve() in sites:
            continue
        yield from sheets(content) if content.kind == "workbook" else [content]


def _body(content: Content, options: ReadOptions) -> bytes | Table | None:
    """The clean text of a content, or its table; None if it has neither."""
    if content.kind == "parquet":
        return read_parquet(content, options.memory)
    if content.kind == "sheet":
        return content.data
    try:
        return clean_text(content.data, options.encoding, content.name) if content.kind == "text" else None
    except NoTableError:
        if content.loose:
            return None
        raise


def _sort(content: Content, body: bytes | Table | None, found: Gathered, options: ReadOptions) -> None:
    """File a content that is in no producer's format."""
    if content.loose:
        found.loose.add(content.name)
    if found.archives.accompanied_by(content.file_name):
        found.skipped.append(content.name)
    elif content.kind == "dataset":
        found.datasets.append(content)
    elif isinstance(body, Table):
        found.tables.append(body)
    else:
        try:
            found.tables += read_tables(body or b"", options, content.name)
        except NoTableError:
            if not content.loose:
                raise
            found.skip([content.name], "no table was found there")


def _set_aside(found: Gathered, options: ReadOptions) -> None:
    """Among tables that the user did not name, take those of places as lists, and leave out strangers."""
    timeless = [t for t in found.tables if t.source in found.loose and not has_times(t, options)]
    if found.archives.formats or len(timeless) < len(found.tables):
        places = [table for table in timeless if find_axes(table, replace(options, sites=table))]
        found.lists += places
        found.tables = [table for table in found.tables if table not in timeless]
        found.skip([table.source for table in timeless if table not in places], "(it has|they have) no times")
    long = [table for table in found.tables if names_places(table, options)]
    if 2 * sum(len(table.rows) for table in long) > sum(len(table.rows) for table in found.tables):
        nameless = [table for table in found.tables if table not in long and table.source in found.loose]
        found.tables = [table for table in found.tables if table not in nameless]
        found.skip([table.source for table in nameless], "(it names|they name) no stations, as the rest do")
    if found.archives.formats:
        strangers = [t.source for t in found.tables] + [content.name for content in found.datasets]
        found.skip(
            [name for name in strangers if name in found.loose],
            "(it is|they are) not in the format of the rest",
        )
        found.tables = [table for table in found.tables if table.source not in found.loose]
        found.datasets = [content for content in found.datasets if not content.loose]
