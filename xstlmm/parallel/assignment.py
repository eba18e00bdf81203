"""A target, shared out among many fits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.parallel.batch import Batch
from xstlmm.parallel.lazy import Member
from xstlmm.stations.targets import conform
from xstlmm.stations.targets.target import Target


class Assignment:
    """The whole ``target`` on ``dims`` of ``shape``: time, and then those of places. ``dataset`` has its variables."""

    def __init__(self, batch: Batch, given: xr.Dataset | xr.DataArray, time: Any) -> None:
        grouping = batch.grouping
        extra = grouping.extra
        dataset = conform.as_dataset(given, *batch.panels)
        for dim in set(extra.dims) & set(dataset.dims):
            if dim in dataset.coords and np.isin(extra[dim], dataset[dim]).all():
                dataset = dataset.sel({dim: extra[dim].values})
            elif dim in dataset.coords or dataset.sizes[dim] != extra.sizes[dim]:
                raise LayoutError(
                    f"The target's {dim!r} lacks some of the fitted {extra[dim].values.tolist()}. Give all of them."
                )
        dataset = dataset.drop_vars(list(extra.dims), errors="ignore")
        dataset, _ = conform.add_time(grouping.panel, *conform.place(grouping.panel, dataset), time)
        self.batch, self.dataset = batch, dataset
        self.target = Target.of(
            grouping.panel, dataset.isel(dict.fromkeys(extra.dims, 0), missing_dims="ignore")
        )
        self.dims = (self.target.time_dim, *self.target.place_dims)
        self.shape = tuple(self.target.frame.sizes[dim] for dim in self.dims)
        self._codes = grouping.target_codes(self.target, dataset)

    def members(self, response: str) -> Iterator[tuple[list[Member], xr.Dataset]]:
        """For each position along the extra dimensions: the fits with their shares, and that part of the dataset."""
        grouping = self.batch.grouping
        for index in np.ndindex(*grouping.extra.sizes.values()):
            position = dict(zip(map(str, grouping.extra.sizes), index, strict=True))
            members = [
                (outcome.model, share)
                for key, outcome in self.batch.groups(response)
                if outcome.model
                and grouping.extra_index(key) == position
                and (share := grouping.share(key, self.dims, self.shape, self._codes))
            ]
            yield members, self.dataset.isel(position, missing_dims="ignore")
