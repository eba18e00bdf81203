"""The cells of a regular grid, as GDAL places them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.io.labels import axis_attrs, crs_variable
from xstlmm.io.tables.positions import Axes
from xstlmm.stations.crs import system, transformer
from xstlmm.stations.layout import Layout
from xstlmm.stations.space import crs_units
from xstlmm.stations.targets.grid import (
    KM_A_DEGREE,
    check_cell_count,
    check_spacing,
    checked_box,
    eastward_share,
)

_UNEVEN = 0.02
"""The share of a cell by which a centre may lie off, as rounded coordinates do."""


@dataclass(frozen=True, eq=False)
class GridCells:
    """The centres along x and y in the unit of the CRS, and the signed steps between them."""

    x: np.ndarray
    y: np.ndarray
    steps: tuple[float, float]
    crs: str | None

    @classmethod
    def fit(cls, ds: xr.Dataset, layout: Layout) -> "GridCells | None":
        """The cells of a Dataset; None unless it is an evenly spaced grid."""
        along = [ds.variables[name] for name in (layout.x, layout.y)]
        if len(layout.place_dims) != 2 or {axis.ndim for axis in along} != {1} or max(map(len, along)) < 2:
            return None
        x, y = (np.asarray(axis.values, float) * crs_units(layout) for axis in along)
        axes = [np.unwrap(x, period=360) if layout.geographic else x, y]
        steps = [(axis[-1] - axis[0]) / max(axis.size - 1, 1) for axis in axes]
        for axis, step in zip(axes, steps, strict=True):
            if not (np.abs(axis - axis[0] - step * np.arange(axis.size)) <= _UNEVEN * abs(step)).all():
                return None
        return cls(axes[0], y, (steps[0] or abs(steps[1]), steps[1] or -abs(steps[0])), layout.crs)

    @classmethod
    def of(cls, ds: xr.Dataset, layout: Layout, title: str) -> "GridCells":
        """The same, with an error in place of None."""
        if cells := cls.fit(ds, layout):
            return cells
        raise LayoutError(
            f"{title} is no grid with evenly spaced {layout.x!r} and {layout.y!r}, so it has no raster's cells. "
            "Use it as it is, or interpolate it onto an even grid."
        )

    @property
    def geographic(self) -> bool:
        """Whether x and y are degrees."""
        return self.crs is not None and system(self.crs).geographic

    @property
    def dims(self) -> tuple[str, str]:
        """The names of the dimensions, as (y, x)."""
        return ("lat", "lon") if self.geographic and not system(str(self.crs)).rotated else ("y", "x")

    @property
    def affine(self) -> Any:
        """The map from a column and a row to the corner of that cell."""
        from affine import Affine

        dx, dy = self.steps
        x = self.x[0]
        y = self.y[0]
        return Affine(dx, 0, x - dx / 2, 0, dy, y - dy / 2)

    def box(self, crs: str | None = None) -> tuple[float, ...]:
        """The outer edges as (west, south, east, north), in another CRS if one is given."""
        dx, dy = abs(self.steps[0]) / 2, abs(self.steps[1]) / 2
        box = self.x.min() - dx, self.y.min() - dy, self.x.max() + dx, self.y.max() + dy
        if crs is None or self.crs is None or crs == self.crs:
            return box
        west, south, east, north = transformer(self.crs, crs).transform_bounds(*box)
        return west, south, east + 360 * (east < west), north

    def part(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "GridCells":
        """Some neighbouring rows and columns."""
        return replace(self, x=self.x[columns], y=self.y[rows])

    def changed(self, spacing: float | None, bounds: Sequence[float] | None, crs: str | None) -> "GridCells":
        """The cells of `open_grid` for its options."""
        if spacing is not None:
            check_spacing(spacing)
        crs = crs or self.crs
        geographic = crs is not None and system(crs).geographic
        west, south, east, north = own = self.box(crs)
        if bounds is not None:
            west, south, east, north = checked_box(bounds, geographic)
            turns = 360 * round((own[0] + own[2] - west - east) / 720) if geographic else 0
            if west + turns >= own[2] or east + turns <= own[0] or south >= own[3] or north <= own[1]:
                raise LayoutError(
                    f"bounds={tuple(bounds)} lie outside the raster, which covers "
                    f"({', '.join(f'{edge:.8g}' for edge in own)}) as (west, south, east, north). Give them in "
                    "the grid's coordinates."
                )
        if spacing is None and crs == self.crs:
            if bounds is None:
                return self
            x = west + (self.x - west) % 360 if geographic else self.x
            x = np.unique(x[(x >= west) & (x <= east)])
            y = self.y[(self.y >= south) & (self.y <= north)]
            if not (x.size and y.size):
                raise LayoutError(
                    f"bounds={tuple(bounds)} hold no centre of a cell. Widen them, or pass spacing=."
                )
            return GridCells(x, y, (abs(self.steps[0]), self.steps[1]), crs)
        if spacing is None:  # as many cells as the source has
            dx = dy = math.sqrt((own[2] - own[0]) * (own[3] - own[1]) / (self.x.size * self.y.size))
        elif geographic:
            dy = spacing / KM_A_DEGREE
            dx = dy / eastward_share(south, north)
        elif crs is None:
            raise LayoutError(
                "spacing= is in km, but the raster has no CRS to give its unit. State it with crs=."
            )
        else:
            dx = dy = spacing / system(crs).kilometres
        counts = [
            max(np.ceil(span / step - 1e-6), 1) for span, step in ((east - west, dx), (north - south, dy))
        ]
        check_cell_count(counts[0], counts[1], spacing or dx)
        x, y = west + dx * (np.arange(counts[0]) + 0.5), north - dy * (np.arange(counts[1]) + 0.5)
        return GridCells(x, y[np.abs(y) <= 90] if geographic else y, (dx, -dy), crs)

    def label(self, ds: xr.Dataset) -> xr.Dataset:
        """Fields on `dims`, with these cells' coordinates and CRS."""
        row, column = self.dims
        along_x, along_y = axis_attrs(Axes(column, row, self.crs))
        coords = {
            row: xr.Variable(row, self.y, along_y | {"axis": "Y"}),
            column: xr.Variable(column, self.x, along_x | {"axis": "X"}),
        }
        if self.crs is not None:
            coords["crs"] = crs_variable(self.crs)
            ds = ds.assign({name: field.assign_attrs(grid_mapping="crs") for name, field in ds.items()})
        return ds.assign_coords(coords)
