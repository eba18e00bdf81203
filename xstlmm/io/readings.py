"""Readings one by one, before they have a common time axis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import DataError, LayoutError
from xstlmm.io.tables.positions import Axes, usual_rows
from xstlmm.io.tables.table import categories, merge_attrs
from xstlmm.io.zones import as_zones
from xstlmm.stations.crs import system, transform, wgs84
from xstlmm.stations.units import kilometres

LIMIT = "_detection_limit"
"""The suffix of the variable that holds another's detection limits."""
CALM, EXTREME = "stlmm_calm", "stlmm_extreme"
"""Attributes of an archive's element that no result keeps: a direction's code for a calm, and "min" or "max"."""


@dataclass(frozen=True, eq=False)
class Readings:
    """N readings at S stations.

    Attributes
    ----------
    stations : DataFrame
        The positions and other properties, indexed by the S ids.
    axes : Axes or None
        Which of these are the positions, if there are any.
    station, time : ndarray
        The (N,) places in `stations`, and times as the clock showed them.
    values : mapping
        The (N,) measurements, with text as categories.
    attrs : dict
        The attributes of properties and measurements.
    where : callable
        Says where a reading came from.
    of_time : frozenset
        The names in `values` that depend on time alone.
    zone : Categorical or None
        The (N,) time zones, unless all are UTC or unknown.
    remarks : frozenset
        The names in `values` that are flags or codes, of which a cell keeps the first.
    period : ndarray or None
        The (N,) seconds that the readings cover from their times: negative if these are the ends, NaN if unknown.
    advice : str
        What else may tell repeated readings apart.
    """

    stations: pd.DataFrame
    axes: Axes | None
    station: np.ndarray
    time: np.ndarray
    values: Mapping[str, Any]
    attrs: dict[str, dict[str, Any]]
    where: Callable[[int], str]
    of_time: frozenset[str] = field(default_factory=frozenset)
    zone: pd.Categorical | None = None
    remarks: frozenset[str] = frozenset()
    period: np.ndarray | None = None
    advice: str = ""

    @property
    def longitudes(self) -> np.ndarray:
        """The (S,) longitudes; NaN where they are not known."""
        if self.axes is None or self.axes.crs is None:
            return np.full(len(self.stations), np.nan)
        x, y = self.stations[[self.axes.x, self.axes.y]].to_numpy(float).T
        facts = system(self.axes.crs)
        if facts.geographic and not facts.rotated:
            return x
        scale = (kilometres(self.axes.unit) or facts.kilometres) / facts.kilometres
        return transform(self.axes.crs, wgs84(), x * scale, y * scale)[0]


class Columns(Mapping[str, Any]):
    """Columns that are made when asked for, so that only one at a time takes memory."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names = dict.fromkeys(names)
        self._make = make

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class SparseColumns(Columns):
    """Columns of `size` numbers, known by the rows that are `given` and the values there."""

    def __init__(
        self, names: Sequence[str], given: Callable[[str], tuple[np.ndarray, np.ndarray]], size: int
    ) -> None:
        def make(name: str) -> np.ndarray:
            rows, values = given(name)
            column = np.full(size, np.nan)
            column[rows] = values
            return column

        super().__init__(names, make)
        self.given = given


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
    axes = next((part.axes for part in parts if part.axes), None)
    attrs: dict[str, dict[str, Any]] = {}
    for part, source in zip(parts, sources, strict=True):
        if part.axes and axes and (part.axes.crs, part.axes.unit) != (axes.crs, axes.unit):
            raise LayoutError(
                f"{source} has its positions in another CRS or unit than {sources[0]}. Convert them."
            )
        if _calendar(part.time) != _calendar(first.time):
            raise DataError(f"{source} has its times in another calendar than {sources[0]}. Convert them.")
        for name, more in part.attrs.items():
            merge_attrs(attrs.setdefault(name, {}), more, name, source)
    listed = pd.concat(
        part.stations.rename(columns={part.axes.x: axes.x, part.axes.y: axes.y})
        if part.axes and axes
        else part.stations
        for part in parts
    )
    codes, ids = pd.factorize(listed.index.to_numpy(object))
    own = np.split(codes, np.cumsum([len(part.stations) for part in parts])[:-1])
    counts = np.concatenate([np.bincount(p.station, minlength=len(p.stations)) + 1 for p in parts])
    cure = "Give it another id in the later files to keep the places apart."
    stations = usual_rows(ids, codes, listed, axes, counts, cure).set_axis(ids)
    periods = (np.full(len(part.time), np.nan) if part.period is None else part.period for part in parts)
    ends = np.cumsum([len(part.time) for part in parts])

    def where(row: int) -> str:
        place = int(np.searchsorted(ends, row, side="right"))
        return parts[place].where(row - ends[place] + len(parts[place].time))

    return replace(
        first,
        stations=stations,
        axes=axes,
        station=np.concatenate([codes[part.station] for part, codes in zip(parts, own, strict=True)]),
        time=np.concatenate([part.time for part in parts]),
        values=_join_values(parts),
        attrs=attrs,
        where=where,
        of_time=frozenset.union(*(part.of_time for part in parts)),
        zone=_join_zones(parts),
        remarks=frozenset.union(*(part.remarks for part in parts)),
        period=np.concatenate(list(periods)) if any(part.period is not None for part in parts) else None,
        advice="".join(dict.fromkeys(part.advice for part in parts)),
    )


def _calendar(times: np.ndarray) -> str:
    return getattr(times[0], "calendar", "dates" if times.dtype.kind == "M" else "numbers")


def _join_values(parts: Sequence[Readings]) -> Columns:
    names = [name for part in parts for name in part.values]
    sparse = [part.values for part in parts if isinstance(part.values, SparseColumns)]
    if len(sparse) < len(parts):
        return Columns(names, lambda name: _join(parts, name))
    *starts, size = np.cumsum([0, *(len(part.time) for part in parts)])

    def given(name: str) -> tuple[np.ndarray, np.ndarray]:
        found = [(start, *own.given(name)) for start, own in zip(starts, sparse, strict=True) if name in own]
        return np.concatenate([start + rows for start, rows, _ in found]), np.concatenate(
            [v for *_, v in found]
        )

    return SparseColumns(names, given, size)


def _join(parts: Sequence[Readings], name: str) -> Any:
    columns = [np.asarray(part.values[name]) if name in part.values else None for part in parts]
    kinds = {column.dtype for column in columns if column is not None}
    if all(kind.kind in "fiub" for kind in kinds):
        blank = np.array(np.nan, np.result_type(np.float32, *kinds))
    else:
        blank = np.array(None, np.result_type(*kinds) if {kind.kind for kind in kinds} == {"M"} else object)
    filled = [
        np.broadcast_to(blank, len(part.time)) if column is None else column
        for part, column in zip(parts, columns, strict=True)
    ]
    return as_column(np.concatenate(filled, dtype=blank.dtype))


def _join_zones(parts: Sequence[Readings]) -> pd.Categorical | None:
    if all(part.zone is None for part in parts):
        return None
    zones = [np.full(len(p.time), "", object) if p.zone is None else np.asarray(p.zone) for p in parts]
    codes, labels = pd.factorize(np.concatenate(zones))
    return as_zones(codes, labels.tolist())
