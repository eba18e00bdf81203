"""The CF layouts of station files: orthogonal, incomplete, contiguous ragged and indexed ragged."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import DataError, LayoutError, warn
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import Readings, as_column
from xstlmm.io.tables.columns import is_given
from xstlmm.io.tables.positions import Axes
from xstlmm.io.tables.table import distinct_names
from xstlmm.io.zones import as_zones, zone_seconds
from xstlmm.stations.clock import holds_dates, time_labels
from xstlmm.stations.layout import DEGREES, Layout, Stated
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.recognition.search import has_attributes, require
from xstlmm.stations.values import as_text
from xstlmm.wording import agreeing, counted


@dataclass(frozen=True, eq=False)
class StationFile:
    """A file's Dataset, with the layout of its stations.

    In a ragged file, `index` gives the station of each reading. `time` names the times, whatever their
    dimensions, and is empty if there are none.
    """

    ds: xr.Dataset
    layout: Layout
    time: str
    index: xr.Variable | None
    source: str

    @property
    def axes(self) -> Axes:
        """The positions."""
        unit = None if self.layout.geographic or self.layout.unit == DEGREES else self.layout.unit
        return Axes(self.layout.x, self.layout.y, self.layout.crs, unit)

    def ids(self, by_position: bool) -> np.ndarray:
        """The stations' ids, made distinct. Without any: their numbers, or their positions."""
        x, y = (self.ds.variables[name].values for name in (self.layout.x, self.layout.y))
        if self.layout.id is None:
            made = (
                (f"{a:.7g} {b:.7g}" for a, b in zip(x, y, strict=True))
                if by_position
                else map(str, range(len(x)))
            )
            return np.array(distinct_names(made))
        given = as_text(self.ds.variables[self.layout.id].values)
        ids = np.array(distinct_names(given.tolist()))
        if (ids != given).any():
            warn(
                f"{self.layout.id!r} in {self.source} gives {counted((ids != given).sum(), 'station(s)')} the id "
                f"of another, such as {str(given[ids != given][0])!r}. They were kept apart, as "
                f"{str(ids[ids != given][0])!r}."
            )
        return ids


def places(ds: xr.Dataset, options: ReadOptions, *, time: bool = True) -> Layout:
    """The layout that the accessor would find, with errors that name this function's options."""
    if len(options.station) > 1 or len(options.time) > 1:
        raise LayoutError("In a NetCDF file, station= and time= each take one name.")
    named = options.time[0] if options.time and time else None
    try:
        return find_places(
            ds, Stated(next(iter(options.station), None), named, options.x, options.y, options.crs)
        )
    except LayoutError as error:
        raise LayoutError(str(error).replace("ds.stlmm(", "open_stations(path, ")) from error


def ragged_index(ds: xr.Dataset, source: str) -> tuple[str, str, xr.Variable] | None:
    """In a ragged file: the variable that links readings to stations, their dimension, and the links."""
    links = [
        (str(name), variable)
        for name, variable in ds.variables.items()
        if variable.ndim == 1 and rules.RAGGED_MARKS & set(variable.attrs)
    ]
    if not links:
        return None
    if len(links) > 1:
        raise LayoutError(
            f"{source} has several ragged levels ({', '.join(name for name, _ in links)}), as profiles do. "
            "Select one level, and save it as stations by times."
        )
    name, link = links[0]
    contiguous = "sample_dimension" in links[0][1].attrs
    other = str(link.attrs["sample_dimension" if contiguous else "instance_dimension"])
    numbers = np.nan_to_num(pd.to_numeric(link.values, errors="coerce"), nan=0 if contiguous else -1).astype(
        int
    )
    if other not in ds.dims or other in link.dims:
        raise LayoutError(
            f"{name!r} in {source} points to the dimension {other!r}, which it cannot. Mend the file."
        )
    size = ds.sizes[other]
    if (
        (numbers.min(initial=0) < 0 or numbers.sum() > size)
        if contiguous
        else numbers.max(initial=-1) >= size
    ):
        found = (
            f"counts {counted(numbers.sum(), 'reading(s)')}"
            if contiguous
            else f"holds the index {numbers.max()}, counted from 0"
        )
        raise DataError(
            f"{name!r} in {source} {found}, but {other!r} has the length {size:,}. Mend the file."
        )
    if not contiguous:
        return name, other, xr.Variable(link.dims, numbers)
    index = np.repeat(np.arange(len(numbers)), numbers)
    return (
        name,
        str(link.dims[0]),
        xr.Variable(other, np.pad(index, (0, size - len(index)), constant_values=-1)),
    )


def reading_times(ds: xr.Dataset, options: ReadOptions, station: str | None, sample: object = None) -> str:
    """The variable with a time for each reading: along `sample`, or else on `station` and one more."""
    if options.time and options.time[0] not in ds.dims:
        require(ds, options.time[0], "The time")
    found = [
        str(name)
        for name, value in ds.variables.items()
        if (value.dims == (sample,) if sample else value.ndim == 2 and station in value.dims)
        if (
            name in options.time
            if options.time
            else holds_dates(value) or has_attributes(value, rules.TIME) or name == "time"
        )
    ]
    best = [name for name in found if has_attributes(ds.variables[name], rules.TIME)] or found
    best = [name for name in best if rules.plain(name) == "time"] or best
    if len(best) > 1:
        raise LayoutError(
            f"Several variables could be the time: {', '.join(best)}. Choose one: time={best[0]!r}."
        )
    return best[0] if best else ""


def single_station(ds: xr.Dataset, layout: Layout, fallback: str) -> tuple[xr.Dataset, Layout]:
    """A file of one station, with a station dimension. Its id is a scalar, an attribute or `fallback`."""
    ds = ds.squeeze(layout.place_dims).reset_coords()
    scalars = {str(name): value for name, value in ds.variables.items() if not value.ndim}
    marked = [
        name for name, value in scalars.items() if rules.plain(value.attrs.get("cf_role")) in rules.ID_ROLES
    ]
    named = [name for role in rules.ID_NAMES for name in scalars if rules.plain(name) == role]
    texts = (as_text(scalars[name].values).item() for name in marked + named)
    attributes = (str(ds.attrs[role]) for role in ("station_id", "station", "site_id") if role in ds.attrs)
    id_ = next((text for text in (*texts, *attributes) if text), fallback)
    bounds = ds.variables[layout.time].attrs.get("bounds") if layout.time else None
    variables = {
        name: value
        if name in (layout.time, layout.grid_mapping, bounds)
        else value.set_dims(("station", *value.dims))
        for name, value in ds.variables.items()
        if name != "station" and (value.dims != (name,) or name == layout.time)
    }
    ds = xr.Dataset(variables, {"station": [id_]}, ds.attrs)
    return ds, replace(layout, place_dims=("station",), id="station")


def as_readings(file: StationFile, by_position: bool, binned: bool) -> Readings:
    """Every cell of a file that has a station and a time. To be `binned`, a period counts from its start."""
    ds = file.ds
    layout = file.layout
    dim = file.layout.place_dims[0]
    index = xr.Variable(dim, np.arange(ds.sizes[dim])) if file.index is None else file.index
    time = ds.variables[file.time]
    bounds = ds.variables.get(time.attrs.get("bounds"))
    period = None
    if binned and bounds is not None and bounds.dims[:-1] == time.dims and bounds.dtype == time.dtype:
        time = xr.Variable(time.dims, bounds.values.min(axis=-1), encoding=time.encoding)
        if time.dtype.kind == "M":
            seconds = np.ptp(bounds.values, axis=-1) / np.timedelta64(1, "s")
            period = xr.Variable(time.dims, np.where(seconds > 0, seconds, np.nan))
    sizes = {**index.sizes, **time.sizes}

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.to_base_variable().set_dims(sizes).values.ravel()

    station, times = flat(index), flat(time)
    keep = (station >= 0) & (times != "" if times.dtype.kind == "U" else ~pd.isna(times))
    if not keep.any():
        raise DataError(f"{file.source} has no readings with a time in {file.time!r}.")
    properties = {}
    values = {}
    of_time = set()
    lost = []
    for name, variable in ds.variables.items():
        variable = variable.squeeze([d for d in variable.dims if d not in (dim, *sizes) and ds.sizes[d] == 1])
        if name == file.time or (name == layout.id and name in (dim, "station")) or not variable.ndim:
            continue
        if variable.dims == (dim,):
            properties[str(name)] = variable.values
        elif set(variable.dims) <= set(sizes):
            if variable.dims == (name,):  # counts the readings
                continue
            column = as_column(flat(variable))
            if (
                set(variable.dims) == set(sizes)
                and (stray := is_given(column) & ~keep).any()
                and column.dtype.kind == "f"
            ):
                warn(
                    f"{counted(stray.sum(), 'value(s)')} of {name!r} in {file.source} "
                    f"{agreeing(stray.sum(), '(has|have) no station or time and (was|were)')} left out."
                )
            values[str(name)] = column[keep]
            of_time |= {str(name)} if file.index is None and dim not in variable.dims else set()
        elif set(sizes) <= set(variable.dims) and not holds_dates(variable):
            lost.append(repr(name))
    if lost:
        warn(
            f"{', '.join(lost)} in {file.source} "
            f"{agreeing(len(lost), '(has|have) further dimensions and (was|were)')} left out. Select one level first."
        )
    stations = pd.DataFrame(properties, index=file.ids(by_position).astype(object))
    attrs = {name: dict(ds.variables[name].attrs) for name in (*properties, *values)}
    labels = time_labels(xr.Variable("reading", times[keep]), file.time)
    offset = time.encoding.get("zone", "") if labels.dtype.kind == "M" else ""
    zone = as_zones(np.zeros(len(labels), int), [offset])
    labels = labels if zone is None else labels + np.timedelta64(int(zone_seconds(offset)), "s")
    return Readings(
        stations,
        file.axes,
        station[keep],
        labels,
        values,
        attrs,
        lambda _: file.source,
        frozenset(of_time),
        zone,
        period=None if period is None else flat(period)[keep],
    )
