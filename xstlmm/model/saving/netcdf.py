"""A Dataset in a NetCDF group and back, exactly: names, dtypes, calendars and attributes all survive."""

import json
import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import netCDF4_

from xstlmm.errors import FileError

_SAFE = re.compile(r"[A-Za-z][A-Za-z0-9_.]{0,99}")
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = "since 1970-01-01"
_LARGEST = 2e9
_SERIES = 32_000
"""The values in one stored chunk of whole series."""
LOCK = getattr(netCDF4_, "NETCDF4_PYTHON_LOCK", None) or threading.Lock()
"""The NetCDF library bears one thread at a time. This is the lock that xarray takes for it, if it can be found."""


def _encode(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Values that NetCDF holds, and the CF attributes that say what they mean."""
    kind = values.dtype.kind
    if kind in "mM":
        unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        dates = {"units": f"{unit} {_EPOCH}", "calendar": "proleptic_gregorian"}
        attrs = dates if kind == "M" else {"units": unit}
        return values.astype(np.int64), attrs
    if kind == "O":
        attrs = {"units": f"microseconds {_EPOCH}", "calendar": values.flat[0].calendar}
        return np.asarray(cftime.date2num(values, attrs["units"], attrs["calendar"]), np.int64), attrs
    if kind in "US":
        return (np.char.decode(values, "latin-1") if kind == "S" else values).astype(object), {}
    return values.astype({"b1": "i1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype.str[1:])), {}


def _decode(values: np.ndarray, dtype: np.dtype, attrs: dict[str, Any]) -> np.ndarray:
    if dtype.kind in "mMO":
        units = attrs.pop("units")
        calendar = attrs.pop("calendar", None)
        if dtype.kind == "O":
            return np.asarray(cftime.num2date(values, units, calendar), object)
    if dtype.kind == "S":
        return np.char.encode(values.astype(str), "latin-1")
    return values.astype(str if dtype.kind == "U" else dtype)


@contextmanager
def unlocked() -> Iterator[None]:
    """Let go of the held lock while lazy data are read, since their source may be a NetCDF file."""
    LOCK.release()
    try:
        yield
    finally:
        LOCK.acquire()


def _stream(array: Any, written: Any) -> None:
    """Write a dask array chunk by chunk."""
    from dask.array.core import slices_from_chunks

    for cells, index in zip(slices_from_chunks(array.chunks), np.ndindex(*array.numblocks), strict=True):
        with unlocked():
            values = array.blocks[index].compute()
        written[cells] = _encode(values)[0]


def _in_series(variable: xr.Variable, time_dim: str) -> tuple[xr.Variable, list[int]]:
    """The variable with all times in each of any dask chunks, and stored chunks that hold all times of a few places."""
    places = [dim for dim in variable.dims if dim != time_dim]
    if len(variable.chunksizes.get(time_dim, ())) > 1:
        variable = variable.chunk({time_dim: -1} | dict.fromkeys(places, "auto"))
    sizes = {time_dim: variable.sizes[time_dim], places[-1]: max(_SERIES // variable.sizes[time_dim], 1)}
    return variable, [min(sizes.get(dim, 1), size) for dim, size in variable.sizes.items()]


def write_dataset(group: Any, dataset: xr.Dataset, series_along: str | None = None) -> None:
    """Write the variables. A name that NetCDF might refuse is replaced; the attribute ``contents`` has the real one.

    With ``series_along`` the dimension of time, a few stations can later be read without the others.
    """
    names = dict.fromkeys([*dataset.dims, *dataset.variables])
    stored = {name: name if _SAFE.fullmatch(str(name)) else f"_{index}" for index, name in enumerate(names)}
    for dim, size in dataset.sizes.items():
        group.createDimension(stored[dim], size)
    contents = []
    for name, variable in dataset.variables.items():
        values, meaning = _encode(
            np.empty((1,) * variable.ndim, variable.dtype) if variable.chunks else variable.values
        )
        packable = values.ndim and values.size and values.dtype != object
        packed: dict[str, Any] = {"zlib": True, "complevel": 1, "fletcher32": True} if packable else {}
        if packable and variable.ndim > 1 and series_along in variable.dims:
            variable, packed["chunksizes"] = _in_series(variable, str(series_along))
        dims = [stored[dim] for dim in variable.dims]
        written = group.createVariable(
            stored[name], str if values.dtype == object else values.dtype, dims, **packed
        )
        written.set_auto_maskandscale(False)
        written.setncatts(
            {key: value for key, value in variable.attrs.items() if _SAFE.fullmatch(key)} | meaning
        )
        if variable.chunks:
            _stream(variable.data, written)
        else:
            written[...] = values
        entry = {"name": name, "stored": stored[name], "dims": variable.dims, "dtype": variable.dtype.str}
        contents.append(entry | {"coordinate": name in dataset.coords})
    group.setncattr("contents", json.dumps(contents))


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _InFile:
    """An array that stays in its file. That is opened for each reading, and must still have its ``stamp``."""

    path: str
    stamp: tuple[int, int]
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, cells: Any) -> np.ndarray:
        fault = "it has been replaced"
        try:
            with LOCK:
                if _stamp(self.path) == self.stamp:
                    with netCDF4.Dataset(self.path) as root:
                        root[self.name].set_auto_maskandscale(False)
                        return np.asarray(root[self.name][cells], self.dtype)
        except (OSError, RuntimeError) as error:
            fault = str(error)
        raise FileError(
            f"The data of this large tiled fit stay in {self.path}, which can no longer be read: {fault}. "
            "Open the fit again, and keep its file in place and unchanged."
        )


def _left_in_file(group: Any, stored: Any, dtype: np.dtype) -> Any:
    import dask.array as da

    path = group.filepath()
    source = _InFile(path, _stamp(path), f"{group.path}/{stored.name}", stored.shape, dtype)
    chunks = "auto" if isinstance(sizes := stored.chunking(), str) else tuple(sizes)
    return da.from_array(source, chunks, name=False, fancy=False, meta=np.empty((0,) * source.ndim, dtype))


def read_dataset(group: Any, lazy_from: float = math.inf) -> xr.Dataset:
    """What `write_dataset` wrote. A field of ``lazy_from`` numbers or more stays in the file, as a dask array."""
    variables: tuple[dict[str, xr.Variable], ...] = ({}, {})
    for entry in json.loads(group.getncattr("contents")):
        stored = group[entry["stored"]]
        dtype = np.dtype(entry["dtype"])
        if stored.size > _LARGEST or dtype.kind not in "biufmMOUS":
            raise FileError(f"its variable {entry['name']!r} claims {stored.size:,} values of type {dtype}")
        stored.set_auto_maskandscale(False)
        attrs = {key: stored.getncattr(key) for key in stored.ncattrs() if key != "_FillValue"}
        if stored.size >= lazy_from and stored.ndim > 1 and dtype.kind in "biuf" and not entry["coordinate"]:
            values = _left_in_file(group, stored, dtype)
        else:
            values = _decode(np.asarray(stored[...]), dtype, attrs)
        variables[bool(entry["coordinate"])][entry["name"]] = xr.Variable(
            entry["dims"], values, attrs, fastpath=True
        )
    return xr.Dataset(*variables)
