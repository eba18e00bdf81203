"""Parquet files to tables."""

import json
import re
from dataclasses import replace
from urllib.parse import unquote

from xstlmm.errors import FileError
from xstlmm.extras import need
from xstlmm.io.tables.table import Table, from_frame
from xstlmm.io.unpacking import Content
from xstlmm.memory import require_room


def read_parquet(content: Content, budget: int) -> Table:
    """A file's columns, and those that the folders of a partitioned set give as ``name=value``."""
    parquet, arrow = (
        need(name, f"The Parquet file {content.name}") for name in ("pyarrow.parquet", "pyarrow")
    )
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content.data))
        size = 8 * file.metadata.num_rows * file.metadata.num_columns
        require_room(size, budget, f"Reading {content.name}", "Split it")
        stored = file.read()
        for place, column in enumerate(stored.schema):
            if arrow.types.is_decimal(column.type):  # by way of text, for the nearest float
                numbers = stored[place].cast(arrow.string()).cast(arrow.float64())
                stored = stored.set_column(place, column.name, numbers)
        frame = stored.to_pandas()
    except (arrow.ArrowException, OSError) as error:
        raise FileError(f"{content.name} cannot be read as Parquet: {error} Is it complete?") from error
    folders = {name: unquote(value) for name, value in re.findall(r"([^/=]+)=([^/]*)/", content.name)}
    table = from_frame(frame.assign(**{n: v for n, v in folders.items() if n not in frame}), content.name)
    units = json.loads((stored.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get("units")
    stated = units if isinstance(units, dict) else {}
    return replace(table, attrs={name: {"units": stated[name]} for name in table.names if name in stated})
