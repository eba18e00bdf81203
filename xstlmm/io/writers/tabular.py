"""Results as tables, with a row for each cell."""

import gzip
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.extras import need
from xstlmm.io.writers.slabs import slabs, widest_dims
from xstlmm.stations.clock import show_time

_ROWS = 2_000_000
_FORMULA = re.compile(r"^(?=[\t\r]|\s*[=+\-@])")


def _in_columns(result: xr.Dataset) -> xr.Dataset:
    """Each quantile and each threshold as a variable of its own, so that a cell keeps its one row."""
    for dim, ending in (("quantile", "_quantile"), ("threshold", "_exceedance")):
        names = [name for name, field in result.items() if dim in field.dims]
        if names and all(str(name).endswith(ending) for name in names):
            levels = enumerate(result[dim].values.tolist())
            columns = {
                f"{n}_{level:.12g}": result[n].variable.isel({dim: k}) for k, level in levels for n in names
            }
            result = result.drop_dims(dim).assign(columns)
    return result


def _frames(result: xr.Dataset, progress: bool | None) -> Iterator[pd.DataFrame]:
    """The rows in parts: the dimensions, the other coordinates, and then the variables."""
    mappings = [n for n, v in result.variables.items() if {"crs_wkt", "grid_mapping_name"} & set(v.attrs)]
    bounds = [
        v.attrs["bounds"] for v in result.variables.values() if v.attrs.get("bounds") in result.variables
    ]
    result = _in_columns(result.drop_vars([*mappings, *bounds]))
    dims = widest_dims(result)
    result = result.drop_dims([dim for dim in result.dims if dim not in dims])
    result = result.assign_coords(
        {dim: np.arange(result.sizes[dim]) for dim in dims if dim not in result.coords}
    )
    names = list(dict.fromkeys([*dims, *result.coords, *result.data_vars]))
    for _, slab in slabs(result, dims, progress, _ROWS):
        sizes = {dim: slab.sizes[dim] for dim in dims}
        columns = {str(name): _column(slab.variables[name], sizes) for name in names}
        yield pd.DataFrame(columns)


def _column(variable: xr.Variable, sizes: dict) -> np.ndarray:
    values = variable.values
    if values.dtype.kind in "OS":  # dates of other calendars, and text
        texts = [
            v.decode()
            if isinstance(v, bytes)
            else ""
            if pd.isna(v)
            else show_time(v)
            if hasattr(v, "calendar")
            else str(v)
            for v in values.ravel()
        ]
        values = np.array(texts, object).reshape(values.shape)
    return xr.Variable(variable.dims, values).set_dims(sizes).values.ravel()


def as_plain_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    >>> as_plain_text("=A1"), as_plain_text("A=1")
    ("'=A1", 'A=1')
    """
    return _FORMULA.sub("'", text, count=1)


def write_text(result: xr.Dataset, path: Path, progress: bool | None, separator: str = ",") -> None:
    """A text table in UTF-8, compressed if its name ends in .gz."""
    dates = [
        v.values for v in result.variables.values() if v.dtype.kind == "M" and isinstance(v.dtype, np.dtype)
    ]
    exact = {unit: all(((v == v.astype(f"M8[{unit}]")) | np.isnat(v)).all() for v in dates) for unit in "Ds"}
    form = "%Y-%m-%d" if exact["D"] else "%Y-%m-%d %H:%M:%S" + ("" if exact["s"] else ".%f")
    with (
        path.open("wb") as raw,
        # Without a name, so that `gunzip -N` does not restore that of the hidden draft.
        gzip.GzipFile("", "wb", fileobj=raw) if path.suffix.lower() == ".gz" else raw as stream,
        io.TextIOWrapper(stream, encoding="utf-8", newline="") as file,
    ):
        for count, frame in enumerate(_frames(result, progress)):
            for name in frame.select_dtypes(
                exclude=["number", "bool", "datetime", "datetimetz", "timedelta"]
            ):
                frame[name] = frame[name].map({text: as_plain_text(text) for text in frame[name].unique()})
            frame.columns = frame.columns.map(as_plain_text)
            frame.to_csv(
                file, sep=separator, index=False, header=not count, date_format=form if dates else None
            )


def write_parquet(result: xr.Dataset, path: Path, progress: bool | None) -> None:
    """A Parquet file, with the units where pandas keeps a DataFrame's attributes."""
    parquet, arrow = (need(name, "Writing Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    units = {
        str(n): str(v.attrs["units"]) for n, v in _in_columns(result).variables.items() if "units" in v.attrs
    }
    tables = (arrow.Table.from_pandas(frame, preserve_index=False) for frame in _frames(result, progress))
    first = next(tables)
    schema = first.schema.with_metadata({"PANDAS_ATTRS": json.dumps({"units": units})})
    with parquet.ParquetWriter(path, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
