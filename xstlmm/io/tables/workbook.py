"""The sheets of a workbook as text tables, so that titles, headers and notes are found as in any other."""

import csv
import datetime
import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from xstlmm.errors import FileError
from xstlmm.extras import need
from xstlmm.io.tables.numerals import is_number, unmistakable
from xstlmm.io.unpacking import Content


def sheets(content: Content) -> Iterator[Content]:
    """Each visible sheet that has cells."""
    calamine = need("python_calamine", f"The workbook {content.name}")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.data))
        shown = [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible]
        cells = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in shown}
    except calamine.CalamineError as error:
        raise FileError(f"{content.name} cannot be read as a workbook: {error}. Is it complete?") from error
    filled = {name: rows for name, rows in cells.items() if rows}
    if not filled:
        raise FileError(f"The workbook {content.name} is empty.")
    for name, rows in filled.items():
        # Beside numbers typed as text with a comma, the point of a true number must not read as thousands.
        commas = any(isinstance(c, str) and "," in c and is_number(c) for row in rows for c in row)
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows([_text(cell, commas) for cell in row] for row in rows)
        sheet = replace(content, kind="sheet", data=text.getvalue().encode())
        yield sheet if len(filled) == 1 else replace(sheet, name=f"{content.name}/{name}", loose=True)


def _text(cell: Any, commas: bool) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return unmistakable(text, ".") if commas else text
    if isinstance(cell, datetime.datetime):  # stored as a fraction of a day, which misses the second
        return (cell + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return str(int(cell)) if isinstance(cell, bool) else " ".join(str(cell).split("\n"))
