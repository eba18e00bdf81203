"""The stations and times of a Dataset, as points and numbers."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xstlmm.errors import DataError
from xstlmm.stations.clock import NUMBERS, Clock, show_time, time_labels
from xstlmm.stations.frame import Frame, Framed, coordinates
from xstlmm.stations.layout import Layout, Stated
from xstlmm.stations.one_time import NO_TIME, with_time_axis
from xstlmm.stations.recognition.finder import find_layout
from xstlmm.stations.space import Space, read_positions
from xstlmm.stations.values import ZONE, as_text, decoded, time_marks
from xstlmm.wording import agreeing, counted


@dataclass(frozen=True, eq=False)
class Network(Framed):
    """S stations and T times, empty ones too.

    Attributes
    ----------
    points : ndarray (S, 2) or (S, 3)
        Points in `space_unit` whose Euclidean distances are the model's; NaN for an unknown position.
    times : ndarray (T,)
        Strictly increasing times in `time_unit`, from 0.
    time_labels : ndarray (T,)
        The labels of `times`.
    ids : ndarray (S,) of str
        The stations' names, or their numbers if they have none.
    x, y : ndarray (S,)
        The positions as given, but radians as degrees.
    """

    layout: Layout
    space: Space
    clock: Clock
    frame: Frame
    points: np.ndarray
    times: np.ndarray
    time_labels: np.ndarray
    ids: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def of(
        cls, ds: xr.Dataset, stated: Stated, variable: str | None = None, planar: bool = False
    ) -> "Network":
        """The network of a Dataset, or of one variable; `planar` asks for points in a plane."""
        ds, stated = with_time_axis(ds, stated, variable)
        layout = find_layout(ds, stated, variable)
        own = (*layout.place_dims, layout.time_dim)
        for dim in own:
            if not ds.sizes[dim]:
                raise DataError(
                    f"{variable or 'The data'!r} has no values: {dim!r} is empty. Check the selection."
                )
        measured = [
            ds.variables[name]
            for name in ([variable] if variable else ds.data_vars)
            if set(own) <= set(ds.variables[name].dims)
        ]
        dims = [str(dim) for dim in measured[0].dims if dim in own] if measured else own

        labels = time_labels(ds.variables[layout.time], layout.time)
        axis = ds.variables[layout.time]
        clock = Clock.of(labels, axis.attrs.get("units"), time_marks(axis).get(ZONE))
        times = clock.times(labels, layout.time)
        order = np.argsort(times, kind="stable")
        repeats = order[1:][np.diff(times[order]) == 0]
        if repeats.size:
            raise DataError(
                f"{layout.time!r} repeats {counted(repeats.size, 'time(s)')}, such as {show_time(labels[repeats[0]])}. "
                f"Keep one of each, ds.drop_duplicates({layout.time_dim!r}), or average them, "
                f"ds.groupby({layout.time!r}).mean()."
            )

        x, y = read_positions(ds, layout)
        space = Space.of(layout, x, y, stated.project, planar)
        coords, grid_mapping = coordinates(ds, layout, load=True)
        if clock.calendar == NUMBERS and clock.units:
            coords[layout.time].attrs["units"] = clock.unit  # a "since" that is no date would not open again
        frame = Frame(
            xr.Dataset(coords=coords),
            {dim: ds.sizes[dim] for dim in dims},
            layout.time_dim,
            layout.place_dims,
            grid_mapping,
            order if (np.diff(order) < 0).any() else None,
        )
        ids = as_text(coords[layout.id].values) if layout.id else np.arange(x.size).astype(str)
        network = cls(
            layout, space, clock, frame, space.points(layout, x, y), times[order], labels[order], ids, x, y
        )
        for values in measured if np.isnan(x).any() else ():
            network._check_placed(values)
        return network

    def _check_placed(self, values: xr.Variable) -> None:
        others = [dim for dim in values.dims if dim not in self.layout.place_dims]
        has_data = decoded(values).notnull().any(others).transpose(*self.layout.place_dims).values.ravel()
        lost = self.ids[has_data & np.isnan(self.x)]
        if lost.size:
            raise DataError(
                f"{counted(lost.size, 'station(s)')} with data, such as {str(lost[0])!r}, "
                f"{agreeing(lost.size, '(has|have)')} no position in "
                f"{self.layout.x!r} and {self.layout.y!r}. Give it, or leave such stations out: "
                f"ds.where((ds[{self.layout.x!r}] + ds[{self.layout.y!r}]).notnull())."
            )

    @property
    def timeless(self) -> bool:
        """Whether the data have no time at all, not even a scalar one."""
        return self.layout.time == NO_TIME

    def place_and_time(self, station: int, time: int) -> str:
        """A cell, as a message names it."""
        when = "" if self.timeless else f" on {show_time(self.time_labels[time])}"
        return f"station {str(self.ids[station])!r}{when}"

    @property
    def time_unit(self) -> str:
        """Days, or the unit of numeric times."""
        return self.clock.unit

    @property
    def numeric_time(self) -> bool:
        """Whether the times are plain numbers."""
        return self.clock.calendar == NUMBERS

    @property
    def space_unit(self) -> str:
        """Kilometres, unless x and y have neither a CRS nor a known unit."""
        return self.space.unit

    @property
    def distance_note(self) -> str:
        """How distances are measured, in a few words."""
        return self.space.note
