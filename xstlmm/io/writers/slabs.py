"""A lazy result, computed a part at a time. Only this process writes, so a cluster needs no shared disk."""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np
import xarray as xr

from xstlmm.progress import dask_progress, progress_bar

CELLS = 20_000_000


def slabs(
    result: xr.Dataset, dims: Sequence[Hashable], progress: bool | None, cells: float = CELLS
) -> Iterator[tuple[dict[Hashable, slice], xr.Dataset]]:
    """The place and values of parts of about so many `cells`, in whole chunks. The last of `dims` runs fastest."""
    chunks = result.unify_chunks().chunksizes
    edges = {dim: np.cumsum([0, *chunks.get(dim, [1] * result.sizes[dim])]) for dim in dims}
    room = cells / math.prod(max(np.diff(edges[dim]), default=1) for dim in dims)
    cuts = {}
    for dim in reversed(dims):
        count = len(edges[dim]) - 1
        together = int(max(min(room, count), 1))
        room = room / together if together == count else 1
        cuts[dim] = [slice(int(a), int(b)) for a, b in pairwise([*edges[dim][:-1:together], edges[dim][-1]])]
    parts = [dict(zip(dims, part, strict=True)) for part in product(*(cuts[dim] for dim in dims))]
    shown = progress if chunks else False
    several = len(parts) > 1
    with progress_bar(several and shown, "Predicting", "parts", len(parts)) as tick:
        for part in parts:
            with dask_progress(not several and shown, "Predicting"):
                slab = result.isel(part).compute()
            yield part, slab
            tick(1)


def widest_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions of the variables, in the order of the one that has most."""
    fields = sorted(result.data_vars.values(), key=lambda field: -field.ndim)
    return list(dict.fromkeys(dim for field in fields for dim in field.dims))
