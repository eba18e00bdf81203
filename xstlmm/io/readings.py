"""Readings one by one, before they have a common time axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError
from xstlmm.io.tables.positions import Axes, settle
from xstlmm.io.tables.table import categories, merge_attrs


@dataclass(frozen=True, eq=False)
class Readings:
    """N readings at S stations.

    Attributes
    ----------
    stations : DataFrame
        The positions and other properties, indexed by the S ids.
    station, time : ndarray
        The (N,) places in `stations`, and times.
    values : dict
        The (N,) measurements, with text as categories.
    attrs : dict
        The attributes of properties and measurements.
    where : callable
        Says where a reading came from.
    of_time : frozenset
        The names in `values` that depend on time alone.
    """

    stations: pd.DataFrame
    axes: Axes
    station: np.ndarray
    time: np.ndarray
    values: dict[str, Any]
    attrs: dict[str, dict[str, Any]]
    where: Callable[[int], str]
    of_time: frozenset[str] = field(default_factory=frozenset)


def as_column(values: np.ndarray) -> Any:
    """An array as `Readings` holds it."""
    if values.dtype.kind == "U" or (
        values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string"
    ):
        return categories(*pd.factorize(values.astype(object)))
    return values


def join_readings(parts: Sequence[Readings], sources: Sequence[str]) -> Readings:
    """The readings of several files, with stations matched by id."""
    first = parts[0]
    if len(parts) == 1:
        return first
    attrs: dict[str, dict[str, Any]] = {}
    for part, source in zip(parts, sources, strict=True):
        if (part.axes.crs, part.axes.unit) != (first.axes.crs, first.axes.unit):
            raise LayoutError(
                f"{source} has its positions in another CRS or unit than {sources[0]}. Convert them."
            )
        if _calendar(part.time) != _calendar(first.time):
            raise DataError(f"{source} has its times in another calendar than {sources[0]}. Convert them.")
        for name, more in part.attrs.items():
            merge_attrs(attrs.setdefault(name, {}), more, name, source)
    x, y = first.axes.x, first.axes.y
    listed = pd.concat([part.stations.rename(columns={part.axes.x: x, part.axes.y: y}) for part in parts])
    codes, ids = pd.factorize(listed.index.to_numpy(object))
    offsets = np.cumsum([0, *(len(part.stations) for part in parts)])
    rows = np.concatenate([part.station + offset for part, offset in zip(parts, offsets, strict=False)])
    stations = listed.groupby(codes).first().set_axis(ids)
    every = np.concatenate([np.arange(len(listed)), rows])
    stations[x], stations[y] = settle(
        ids, codes[every], listed[x].to_numpy(float)[every], listed[y].to_numpy(float)[every],
        "Give it another id in the later files to keep the places apart.",
    )  # fmt: skip
    ends = np.cumsum([len(part.time) for part in parts])

    def where(row: int) -> str:
        place = int(np.searchsorted(ends, row, side="right"))
        return parts[place].where(row - ends[place] + len(parts[place].time))

    names = dict.fromkeys(name for part in parts for name in part.values)
    return replace(
        first,
        stations=stations,
        station=codes[rows],
        time=np.concatenate([part.time for part in parts]),
        values={name: _join_column(parts, name) for name in names},
        attrs=attrs,
        where=where,
        of_time=frozenset.union(*(part.of_time for part in parts)),
    )


def _calendar(times: np.ndarray) -> str:
    return getattr(times[0], "calendar", "dates" if times.dtype.kind == "M" else "numbers")


def _join_column(parts: Sequence[Readings], name: str) -> Any:
    frames = [
        pd.DataFrame(
            {name: np.asarray(part.values[name])} if name in part.values else {}, index=range(len(part.time))
        )
        for part in parts
    ]
    return as_column(pd.concat(frames)[name].to_numpy())
