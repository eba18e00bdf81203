"""The cells of a Dataset that one of several fits answers for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.caching import cached_property
from xstlmm.model.fitted import FittedModel
from xstlmm.stations.targets.target import Target


@dataclass(frozen=True, eq=False)
class Share:
    """Some ``times`` (M,) at some ``places``, a mask of one or two dimensions. ``dims`` names time, then those."""

    dims: tuple[str, ...]
    times: np.ndarray
    places: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.times.any() and self.places.any())

    @cached_property
    def box(self) -> dict[str, np.ndarray]:
        """The indices, along each dimension, of the smallest box that holds the share. A grid's has no holes."""
        indices = [np.unique(index) for index in np.nonzero(self.places)]
        if len(indices) > 1:
            # Two cells at least, so that it stays a grid.
            indices = [
                np.arange(max(min(i[0], n - 2), 0), max(i[-1] + 1, min(2, n)))
                for i, n in zip(indices, self.places.shape, strict=True)
            ]
        return dict(zip(self.dims, [np.flatnonzero(self.times), *indices], strict=True))

    @cached_property
    def own(self) -> np.ndarray:
        """The mask of places within the box."""
        return self.places[np.ix_(*list(self.box.values())[1:])]

    def part(self, slices: Sequence[slice]) -> "Share":
        """The share within a block of the Dataset."""
        return Share(self.dims, self.times[slices[0]], self.places[tuple(slices[1:])])

    def cut(self, dataset: xr.Dataset) -> xr.Dataset:
        """The box of a Dataset."""
        whole = {dim: len(index) == dataset.sizes[dim] for dim, index in self.box.items()}
        return dataset.isel({dim: index for dim, index in self.box.items() if not whole[dim]})

    def target(self, model: FittedModel, dataset: xr.Dataset) -> Target:
        """The box as a target. Its other places have no position, so nothing is computed for them."""
        target = Target.of(model.panel, self.cut(dataset))
        own = self.own.ravel()
        return replace(
            target,
            points=np.where(own[:, None], target.points, np.nan),
            station=np.where(own, target.station, -1),
        )

    def paste(self, whole: np.ndarray, values: np.ndarray) -> None:
        """Put the box's values (k, m, ...) into ``whole`` (k, M, ...), at the share's own places."""
        index: Any = (slice(None), *np.ix_(*self.box.values()))
        whole[index] = np.where(self.own, values.reshape(*values.shape[:2], *self.own.shape), whole[index])


def label(target: Target, stack: Any, extra: xr.Dataset | None = None) -> list[xr.DataArray]:
    """Label each array of a numpy or dask stack (k, *extra, M, *places) as the target's results."""
    template = target.label(np.broadcast_to(0.0, (len(target.times), len(target.points))))
    leading = [] if extra is None else list(extra.sizes)
    coords = template.coords if extra is None else template.coords.merge(extra.coords).coords
    variables = (
        xr.Variable([*leading, target.time_dim, *target.place_dims], stack[index])
        for index in range(len(stack))
    )
    return [
        xr.DataArray(variable.transpose(*leading, *template.dims), coords, attrs=template.attrs)
        for variable in variables
    ]
