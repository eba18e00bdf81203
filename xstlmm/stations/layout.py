"""A Dataset's layout: its stations, times, positions and CRS, and the parts of it that a user states."""

from dataclasses import dataclass, fields
from typing import Any

from xstlmm.errors import LayoutError
from xstlmm.stations.crs import system, to_wkt

DEGREES, RADIAN = "degrees", "radians"


@dataclass(frozen=True)
class Stated:
    """The parts of a layout that the user states; None leaves a part to be found.

    `station` is the station dimension or the variable of ids, and `time` the time coordinate or its
    dimension. `crs` is the CRS of `x` and `y`, and `project` one to measure distances in; both are WKT.
    """

    station: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    project: str | None = None

    @classmethod
    def of(cls, **values: Any) -> "Stated":
        """From a user's values, with each CRS in any form that pyproj accepts."""
        parts = [field.name for field in fields(cls)]
        given = {part: value for part, value in values.items() if value is not None}
        for part, value in given.items():
            if part not in parts:
                raise LayoutError(f"{part}= is no part of a layout. The parts are {', '.join(parts)}.")
            if part in ("crs", "project"):
                given[part] = to_wkt(value, part)
            elif not isinstance(value, str):
                raise LayoutError(f"{part}= takes a name in the Dataset, not a {type(value).__name__}.")
        if "project" in given and system(given["project"]).geographic:
            raise LayoutError(
                f"project= needs a projected CRS, but {system(given['project']).name} is geographic. "
                "To say what the positions are in, use crs=."
            )
        return cls(**given)


@dataclass(frozen=True)
class Layout:
    """Where a Dataset keeps its places and times.

    Attributes
    ----------
    place_dims : tuple of str
        The station dimension, or the two of a grid as (y, x).
    time_dim, time : str
        The time dimension and its coordinate. `find_places` leaves them empty if there is none.
    x, y, id : str
        The variables with the positions, and with the stations' names if there are any.
    crs : str or None
        The CRS of x and y, as WKT.
    geographic : bool
        Whether x and y are longitude and latitude.
    unit : str or None
        The unit of x and y as far as their attributes and names tell it.
    grid_mapping : str or None
        The variable that declares the CRS.
    """

    place_dims: tuple[str, ...]
    time_dim: str
    time: str
    x: str
    y: str
    id: str | None
    crs: str | None
    geographic: bool
    unit: str | None = None
    grid_mapping: str | None = None
