"""Lazy prediction: one task factorises, a few reduce Σ⁻¹ for runs of times, and one a chunk predicts."""

import math
import uuid
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import literal
from dask.highlevelgraph import HighLevelGraph

from xstlmm.engine.arrays import blocks
from xstlmm.engine.predict.kriging import Cells, Kriging, Stage
from xstlmm.engine.predict.marginals import Marginals
from xstlmm.engine.solvers.base import Solver
from xstlmm.errors import LayoutError, SizeError, collect_warnings, warn_once
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.request import Request
from xstlmm.parallel.locks import order_locks_on_cluster
from xstlmm.parallel.neighbourhoods import Kriged, NeighbourhoodTasks, merged
from xstlmm.parallel.schedulers import in_task
from xstlmm.parallel.shares import Share, label
from xstlmm.stations.targets.conform import as_dataset
from xstlmm.stations.targets.physical import Possible
from xstlmm.stations.targets.target import Target

Member = tuple[FittedModel, Share]
_CHUNK = 32e6
_MOST_CHUNKS = 500_000
"""Each takes about 8 kB and a millisecond in the graph."""
_MERGED = 32
"""Chunks of a tiled prediction are worked out together, up to this share of the memory budget."""


def chunk_sizes(
    target: Target, given: xr.Dataset | xr.DataArray, chunks: Any, memory: float
) -> tuple[tuple[int, ...], ...]:
    """Along time and each place dimension: ``chunks``, else the target's own, else automatic ones."""
    sizes = dict(zip(target.dims, target.shape, strict=True))
    wanted: dict[Any, Any] = dict.fromkeys((target.time_dim, *target.place_dims), "auto")
    for variable in as_dataset(given).variables.values():
        wanted |= {dim: own for dim, own in variable.chunksizes.items() if sum(own) == sizes.get(str(dim))}
    if isinstance(chunks, Mapping) and not set(chunks) <= set(sizes):
        raise LayoutError(
            f"chunks names {set(chunks) - set(sizes)}, but the result's dimensions are {target.dims}."
        )
    wanted |= (
        chunks if isinstance(chunks, Mapping) else {} if chunks is None else dict.fromkeys(sizes, chunks)
    )
    try:
        found = da.core.normalize_chunks(
            tuple(wanted.values()), [sizes[dim] for dim in wanted], int(min(_CHUNK, memory / 32)), float
        )
    except (ValueError, TypeError, ZeroDivisionError, NotImplementedError) as error:
        raise LayoutError(
            f"chunks={chunks!r} will not do ({error}). Give sizes, as in chunks={{'time': 12}}."
        ) from None
    if (count := math.prod(map(len, found))) > _MOST_CHUNKS:
        raise SizeError(
            f"The result would have {count:,} chunks, more than {_MOST_CHUNKS:,}. Give larger chunks=, or fewer times."
        )
    return found


def _factorise(kriging: Kriging, *after: Any) -> tuple[Kriging, Solver | None]:
    """It runs ``after`` all else that chunks need. A chunk is then ready as soon as its stage is, and frees it."""
    with in_task():
        solver = kriging.solver()
        _ = kriging.posterior.gls
    return kriging, solver


def _reduce(times: np.ndarray, factorised: tuple[Kriging, Solver | None]) -> Stage:
    kriging, solver = factorised
    with in_task():
        return next(kriging.stages(solver, times))[1]


def _predict_share(
    model: FittedModel, target: Target, stages: Sequence[Stage | Kriged], request: Request
) -> np.ndarray:
    cells, index = model.cells(target, model.posterior.family)
    result = np.full((request.size, *cells.shape), np.nan)
    for stage in stages:
        if isinstance(stage, Kriged):
            cells.design(slice(0, 1), slice(0, 1))  # Reading the covariates remarks on them.
            result[..., stage.places] = request.predicted(stage.marginals)
            continue
        rows = np.flatnonzero(np.isin(cells.times, stage.times))
        run = slice(rows[0], rows[-1] + 1)
        some: Cells = cells.during(run)
        for times, places, *moments in stage.part(np.searchsorted(stage.times, some.times)).predict(some):
            marginals = Marginals.of(
                model.posterior, request.kind, some.times[times], some.places[places], moments
            )
            result[:, run][:, times, places] = request.predicted(marginals)
    Possible.of(model.panel).check(result[0])
    return result[:, index]


@lru_cache(maxsize=64)
def told(token: str) -> set[str]:
    """What this process has warned of for one graph, so that its chunks do not each say the same."""
    return set()


def _target(
    dataset: xr.Dataset, lazy: dict[str, Any], share: Share, model: FittedModel, blocks: list[np.ndarray]
) -> Target:
    pairs = zip(lazy.items(), blocks, strict=True)
    return share.target(
        model, dataset.assign({name: (dims, block, attrs) for (name, (dims, attrs)), block in pairs})
    )


def _predict_chunk(
    token: str,
    dataset: xr.Dataset,
    lazy: dict[str, Any],
    shares: list[Share],
    shape: tuple[int, ...],
    request: Request,
    blocks: list[np.ndarray],
    models: list[FittedModel],
    stages: list[list[Stage | Kriged]],
) -> np.ndarray:
    result = np.full(shape, np.nan)
    with in_task(), collect_warnings() as found:
        for share, model, own in zip(shares, models, stages, strict=True):
            share.paste(
                result, _predict_share(model, _target(dataset, lazy, share, model, blocks), own, request)
            )
    # All else was remarked on when the graph was built.
    subjects = {*lazy, *(model.panel.response for model in models)}
    topics = {f"{check} of {name}" for check in ("fills", "range", "min", "max") for name in subjects}
    warn_once([warning for warning in found if warning.topic in topics], told(token))
    return result


def lazy_stack(
    members: Sequence[Member],
    dataset: xr.Dataset,
    dims: tuple[str, ...],
    sizes: tuple[tuple[int, ...], ...],
    request: Request,
) -> da.Array:
    """The request's stack (k, M, *places), from fits that each answer for a share of the Dataset's cells."""
    order_locks_on_cluster()
    token = uuid.uuid4().hex
    count = request.size
    name = f"stlmm-predict-{token}"
    graph = dict[Any, Any]()
    stage_of = np.zeros((len(members), sum(sizes[0])), int)
    needed = set[Any]()
    crowded = False
    tiled = dict[int, NeighbourhoodTasks]()
    for index, (model, share) in enumerate(members):
        target = share.target(model, dataset)
        times, position = np.unique(target.times, return_inverse=True)
        model.check_times(times, model.posterior.family)
        needed |= set(target.dataset.variables)
        graph[f"stlmm-fit-{token}", index] = (literal(model),)
        if not (only := model.posterior.only) or model.perturbations:
            tiled[index] = NeighbourhoodTasks(model, share, target, request.kind)
            continue
        kriging = Kriging(only, request.kind, model.places(target, covariates=False))
        stage_of[index, share.times] = position // kriging.stage_length
        crowded |= len(members) * len(times) > 2 * kriging.stage_length
        graph[f"stlmm-factorise-{token}", index] = (
            partial(_factorise, kriging),
            [(f"stlmm-fit-{token}", other) for other in range(len(members))],
        )
        for number, run in enumerate(blocks(len(times), kriging.stage_length)):
            graph[f"stlmm-reduce-{token}", index, number] = (
                partial(_reduce, times[run]),
                (f"stlmm-factorise-{token}", index),
            )

    # A chunk holds the stages of all its times. If all stages are too much to hold, chunks are first made to end
    # where stages do, so that each stage can be let go.
    asked = sizes
    if tiled:
        sizes = merged(sizes, members[0][0].posterior.memory / _MERGED / 8 / count)
    if crowded:
        ends = np.flatnonzero(np.diff(stage_of).any(axis=0)) + 1
        sizes = (tuple(np.diff(np.union1d(np.cumsum([0, *sizes[0]]), ends)).tolist()), *sizes[1:])

    # Lazy covariates reach each task as blocks; all else is cut out for it now.
    dataset = dataset.drop_vars([key for key in dataset.data_vars if key not in needed and dataset[key].ndim])
    lazy = {str(key): value.variable for key, value in dataset.items() if value.chunks} | {
        str(key): value.variable for key, value in dataset.coords.items() if value.chunks
    }
    arrays = [
        variable.chunk(
            {dim: sizes[dims.index(str(dim))] if dim in dims else -1 for dim in variable.dims}
        ).data
        for variable in lazy.values()
    ]
    labels = {key: (variable.dims, variable.attrs) for key, variable in lazy.items()}
    dataset = dataset.drop_vars(list(lazy))
    edges = [[slice(*pair) for pair in pairwise(np.cumsum([0, *axis]).tolist())] for axis in sizes]
    for block in np.ndindex(*map(len, sizes)):
        slices = [axis[number] for axis, number in zip(edges, block, strict=True)]
        shares = {index: part for index, (_, share) in enumerate(members) if (part := share.part(slices))}
        shape = (count, *(part.stop - part.start for part in slices))
        piece = dataset.isel(dict(zip(dims, slices, strict=True)), missing_dims="ignore")
        inputs = [
            (array.name, *(block[dims.index(dim)] if dim in dims else 0 for dim in own))
            for array, (own, _) in zip(arrays, labels.values(), strict=True)
        ]
        fits = [(f"stlmm-fit-{token}", index) for index in shares]
        stages = []
        for fit, (index, part) in zip(fits, shares.items(), strict=True):
            if index in tiled:
                key = (f"stlmm-patch-{token}", index, *block)
                making = partial(_target, piece, labels, part)
                stages.append(tiled[index].add(graph, key, part, slices, making, fit, inputs))
            else:
                numbers = np.unique(stage_of[index, slices[0]][part.times]).tolist()
                stages.append([(f"stlmm-reduce-{token}", index, number) for number in numbers])
        chunk = partial(_predict_chunk, token, piece, labels, list(shares.values()), shape, request)
        graph[name, 0, *block] = (chunk, inputs, fits, stages)
    return da.Array(
        HighLevelGraph.from_collections(
            name, graph, [*arrays, *(part for tasks in tiled.values() for part in tasks.parts.values())]
        ),
        name,
        ((count,), *sizes),
        meta=np.empty((0,) * (len(dims) + 1)),
    ).rechunk(((count,), *asked))


def predict_lazily(
    model: FittedModel,
    target: Target,
    given: xr.Dataset | xr.DataArray,
    request: Request,
    chunks: Any,
) -> xr.Dataset:
    """One fit's predictions, as dask arrays."""
    sizes = chunk_sizes(target, given, chunks, model.posterior.memory)
    dims = (target.time_dim, *target.place_dims)
    share = Share(dims, np.ones(len(target.times), bool), np.ones([sum(axis) for axis in sizes[1:]], bool))
    with collect_warnings():  # The target has been warned about already.
        stack = lazy_stack([(model, share)], target.dataset, dims, sizes, request)
    return request.labelled(model.panel.response, model.panel.attrs, label(target, stack))
