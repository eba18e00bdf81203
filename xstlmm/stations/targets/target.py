"""The places and times to predict at, in the terms of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.caching import cached_property
from xstlmm.errors import DataError
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import time_labels
from xstlmm.stations.covariates import from_time, is_from_time, read_covariate, read_station_values
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.terms import Centred
from xstlmm.stations.frame import Frame, Framed, coordinates
from xstlmm.stations.layout import Layout
from xstlmm.stations.panel import Panel
from xstlmm.stations.readings import at_stations
from xstlmm.stations.space import read_positions
from xstlmm.stations.targets import conform
from xstlmm.stations.targets.checks import (
    check_distance,
    check_measurements,
    check_null_island,
    check_range,
    fitted_ranges,
)
from xstlmm.stations.targets.geometry import cell_areas, fitted_positions, match_stations, rounding
from xstlmm.stations.values import as_text, is_missing, is_text, private

# The attribute by which a part of `Target.dataset` remembers the order of the whole's dimensions.
_TIME_FIRST = "stlmm_time_first"


@dataclass(frozen=True, eq=False)
class Target(Framed):
    """M times and G places.

    Attributes
    ----------
    points : ndarray (G, d)
        The places in the fit's space; NaN for an unknown position.
    station : ndarray (G,) of int
        The fitted station that a place is, or -1.
    times : ndarray (M,)
        The times on the fit's clock, in the order of the rows of `design`, `read` and `label`.
    dataset : Dataset
        The target with its time axis, CRS and covariates. Any part of it is a target again, with the same
        numbers.
    """

    layout: Layout
    frame: Frame
    points: np.ndarray
    station: np.ndarray
    times: np.ndarray
    dataset: xr.Dataset
    _columns: "_Fitted | _Columns"

    @classmethod
    def of(cls, panel: Panel, target: xr.Dataset | xr.DataArray, time: Any = None) -> "Target":
        """The target at its own times or at `time`; lacking both, at the fitted times."""
        network = panel.network
        ds, layout = conform.add_time(panel, *conform.place(panel, conform.as_dataset(target, panel)), time)
        labels = network.clock.adopt(time_labels(ds.variables[layout.time], layout.time), layout.time)
        times = network.clock.times(labels, layout.time)

        coords, grid_mapping = coordinates(ds, layout, load=False)
        time_first = _time_first(ds, layout)
        dims = (layout.time_dim, *layout.place_dims) if time_first else (*layout.place_dims, layout.time_dim)
        sizes = {dim: ds.sizes[dim] for dim in dims}
        frame = Frame(xr.Dataset(coords=coords), sizes, layout.time_dim, layout.place_dims, grid_mapping)
        stored = {
            name: private(frame.fit_dims(variable, name), load=False)
            for name, variable in conform.covariates(panel, ds, layout, times).items()
            if name not in coords
        }
        dataset = frame.coords.assign(stored).assign_attrs({_TIME_FIRST: int(time_first)})

        x, y = read_positions(ds, layout)
        points = network.space.points(layout, x, y)
        ids = as_text(coords[layout.id].values) if layout.id else None
        station = match_stations(network, points, ids, rounding(layout, x, y) if layout.id else 0.0)
        points[station >= 0] = network.points[station[station >= 0]]
        names = panel.covariates
        derived = {
            name: from_time(name, network.layout, network.clock, labels)
            for name in names
            if is_from_time(name, network.layout)
        }
        if {network.layout.x, network.layout.y} & set(names):
            derived |= {
                name: values[None]
                for name, values in fitted_positions(network, layout, x, y, station).items()
            }
        text = {name: panel.data.variables[name].dtype.kind in "US" for name in conform.needed(panel)}
        columns = _Columns(
            panel.design,
            panel.scale,
            panel.station_covariates,
            frame,
            dataset,
            derived,
            text,
            fitted_ranges(panel),
        )
        columns.check()
        check_distance(network, points, x, y)
        if layout.geographic and len(layout.place_dims) == 1:
            check_null_island(network, x, y, ids)
        check_measurements(
            panel, ds, frame, conform.match_times(network.times, times), station, columns.lacking
        )
        return cls(layout, frame, points, station, times, dataset, columns)

    @classmethod
    def at_fitted(cls, panel: Panel) -> "Target":
        """The fitted stations and times, in the panel's order; results are labelled like the input."""
        network = panel.network
        stations = np.arange(len(network.points))
        columns = _Fitted(panel)
        return cls(
            network.layout, network.frame, network.points, stations, network.times, panel.data, columns
        )

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of results."""
        return tuple(self.frame.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of `dims`."""
        return tuple(self.frame.sizes.values())

    @property
    def time_dim(self) -> str:
        """The time dimension."""
        return self.layout.time_dim

    @property
    def place_dims(self) -> tuple[str, ...]:
        """The dimensions over which places run, the last fastest."""
        return self.layout.place_dims

    @property
    def station_values(self) -> np.ndarray:
        """The (G, q) covariates that the covariance depends on."""
        return self._columns.station_values

    @cached_property
    def cell_area(self) -> np.ndarray:
        """The (G,) relative weights of places: the cell areas of a lon/lat grid, else ones."""
        if not self.layout.geographic or len(self.place_dims) < 2:
            return np.ones(len(self.points))
        shape = [self.frame.sizes[dim] for dim in self.place_dims]
        return cell_areas(*(axis.reshape(shape) for axis in read_positions(self.dataset, self.layout)))

    def design(
        self, times: slice | np.ndarray = slice(None), places: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """The formula's columns and then the scale's, as (m, g, ...), with NaN where a covariate is missing."""
        return self._columns.block(times, places)


def columns_at(
    design: Design, scale: Centred | None, variables: Mapping[str, np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """(*shape, ...): the formula's columns and then the scale's."""
    trend = design.matrix(variables, shape)
    return np.concatenate([trend, scale.matrix(variables, shape)], axis=2) if scale else trend


def _time_first(ds: xr.Dataset, layout: Layout) -> bool:
    if len(layout.place_dims) == 2 or _TIME_FIRST in ds.attrs:
        return len(layout.place_dims) == 2 or bool(ds.attrs[_TIME_FIRST])
    for variable in ds.variables.values():
        if {layout.time_dim, *layout.place_dims} <= set(variable.dims):
            return variable.dims.index(layout.time_dim) < variable.dims.index(layout.place_dims[0])
    return False


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The columns at the fitted cells."""

    panel: Panel

    @property
    def station_values(self) -> np.ndarray:
        return self.panel.station_values

    def block(self, times: slice | np.ndarray, places: slice | np.ndarray) -> np.ndarray:
        trend, scale = self.panel.X[:, places][times], self.panel.H[:, places][times]
        return np.concatenate([trend, scale], axis=2) if scale.size else trend


@dataclass(frozen=True, eq=False)
class _Columns:
    """The columns at other cells. Lazy covariates are computed when the first block is asked for.

    `derived` are the covariates that follow from times and positions. `text` names the others, which are in
    `dataset`, and says of each whether it was fitted as text. `ranges` are those of the fitted numbers.
    """

    design: Design
    scale: Centred | None
    station_covariates: tuple[str, ...]
    frame: Frame
    dataset: xr.Dataset
    derived: dict[str, np.ndarray]
    text: dict[str, bool]
    ranges: dict[str, tuple[float, float, bool]]

    def _read(self, lazy: bool) -> dict[str, np.ndarray]:
        found = {}
        for name, text in self.text.items():
            variable = self.dataset.variables[name]
            if bool(variable.chunks) == lazy:
                values = read_covariate(self.frame, variable, name)
                if is_text(values) and not text:
                    raise DataError(f"The target's {name!r} holds text, but was fitted as numbers.")
                check_values(name, values)
                found[name] = as_text(values) if text else values
        return found

    @cached_property
    def _eager(self) -> dict[str, np.ndarray]:
        return self.derived | self._read(lazy=False)

    @cached_property
    def _variables(self) -> dict[str, np.ndarray]:
        lazy = self._read(lazy=True)
        if lazy:
            self._check(lazy)
        return self._eager | lazy

    def _check(self, variables: dict[str, np.ndarray]) -> None:
        self.design.check_levels(self._eager | variables)
        if self.scale:
            self.scale.design.check_levels(self._eager | variables)
        for name in self.ranges.keys() & variables.keys():
            check_range(name, variables[name], *self.ranges[name])

    def check(self) -> None:
        self._check(self._eager)

    def lacking(self) -> np.ndarray:
        """Where a covariate that is at hand is missing; it broadcasts to (M, G)."""
        return reduce(np.logical_or, map(is_missing, self._eager.values()), np.zeros((1, 1), bool))

    @cached_property
    def station_values(self) -> np.ndarray:
        shape = [self.frame.sizes[dim] for dim in self.frame.place_dims]
        variables = {
            name: xr.Variable(self.frame.place_dims, self.derived[name].reshape(shape))
            if name in self.derived
            else self.dataset.variables[name]
            for name in self.station_covariates
        }
        return read_station_values(self.frame, variables, self.station_covariates)

    def block(self, times: slice | np.ndarray, places: slice | np.ndarray) -> np.ndarray:
        variables = {}
        for name, values in self._variables.items():
            values = at_stations(values, places)
            variables[name] = values[times] if values.shape[0] > 1 else values
        n_times, n_places = self.frame.shape
        shape = (np.arange(n_times)[times].size, np.broadcast_to(0, n_places)[places].size)
        return columns_at(self.design, self.scale, variables, shape)
