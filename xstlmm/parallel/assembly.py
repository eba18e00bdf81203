"""One Dataset from the results of many fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import warning_once
from xstlmm.model.results import screening
from xstlmm.model.results.aggregation import Aggregation, Part, require_room_to_aggregate
from xstlmm.model.results.filling import Gaps, Timeline, added_arrays, filled_arrays
from xstlmm.model.results.groups import Reduction
from xstlmm.model.results.prediction import predict_arrays, require_room_for_result, wants_lazy
from xstlmm.model.results.request import Request
from xstlmm.model.results.several import merged
from xstlmm.parallel.assignment import Assignment
from xstlmm.parallel.batch import Batch, Piece, pieces
from xstlmm.parallel.lazy import Member, chunk_sizes, lazy_stack
from xstlmm.parallel.shares import label


def _paste(whole: np.ndarray, piece: Piece, times: np.ndarray, values: np.ndarray) -> None:
    """Put a piece's values (k, m, stations) for some of the ``times`` into (k, *extra, M, *places)."""
    own, fitted = replace(piece.own, times=times), replace(piece.fitted, times=times)
    values = values.reshape(len(values), *map(len, fitted.box.values()))
    inside = [np.searchsorted(fitted.box[dim], index) for dim, index in own.box.items()]
    member: Any = (slice(None), *piece.extra.values())
    own.paste(whole[member], values[np.ix_(np.arange(len(values)), *inside)])


@warning_once()
def filled(batch: Batch, request: Request, gaps: Gaps, progress: bool | None) -> xr.Dataset:
    """Each fit's own cells with their gaps filled. Cells without a fit keep their measured values."""
    grouping, parts = batch.grouping, []
    network, extra, dims = grouping.network, grouping.extra, grouping.dims
    timeline = Timeline.of(network, gaps)
    added = timeline.added
    frame = timeline.frame(network)
    places = [grouping.frame.sizes[dim] for dim in dims[1:]]
    order = np.arange(len(network.times)) if network.frame.order is None else network.frame.order
    codes = grouping.codes_at(added) if len(added) else {}
    leading = (request.size + 1, *extra.sizes.values())
    for response, outcomes in batch.outcomes.items():
        require_room_for_result(int(np.prod(leading)), len(order) + len(added), len(network.x), batch.memory)
        own, further = (np.full((*leading, len(times), *places), np.nan) for times in (order, added))
        for piece, outcome in zip(pieces(grouping), outcomes, strict=True):
            times = piece.own.times[order]
            if outcome.model is not None and piece.key is not None:
                _paste(own, piece, times, filled_arrays(outcome.model, request, progress))
                if (
                    len(added)
                    and (new := grouping.share(piece.key, dims, [len(added), *places], codes).times).any()
                ):
                    _paste(further, piece, new, added_arrays(outcome.model, added[new], request, progress))
            elif outcome.measured is not None:
                measured = outcome.measured[np.searchsorted(piece.own.box[dims[0]], order[times])]
                _paste(own, piece, times, np.stack([*request.measured(measured), 1 + 0 * measured]))
        own, further = (stack.reshape(*leading, -1, len(network.x)) for stack in (own, further))
        panels = [panel for panel in batch.panels if panel.response == response]
        stack = timeline.completed(panels, own, further, ~np.isnan(network.x))
        arrays = [
            frame.label(array, ("time", "place"), list(map(str, extra.sizes))).assign_coords(extra.coords)
            for array in stack
        ]
        parts.append(request.labelled(response, batch.attrs[response], arrays))
    return merged(parts)


def screened(batch: Batch, threshold: float) -> xr.Dataset:
    """What each fit finds in its own cells, on ``response``. Cells without a fit are not judged."""
    screening.check_threshold(threshold)
    for each in batch.models:
        each.entire.require_one_response("screen")
    grouping, parts = batch.grouping, []
    network, extra = grouping.network, grouping.extra
    places = [grouping.frame.sizes[dim] for dim in grouping.dims[1:]]
    order = np.arange(len(network.times)) if network.frame.order is None else network.frame.order
    leading = (len(screening.ARRAYS), *extra.sizes.values())
    require_room_for_result(
        len(batch.outcomes) * int(np.prod(leading)), len(order), len(network.x), batch.memory
    )
    for response, outcomes in batch.outcomes.items():
        stack = np.full((*leading, len(order), *places), np.nan)
        for piece, outcome in zip(pieces(grouping), outcomes, strict=True):
            if outcome.model is not None and piece.key is not None:
                _paste(
                    stack, piece, piece.own.times[order], screening.screen_arrays(outcome.model, threshold)
                )
        model = next((outcome.model for outcome in outcomes if outcome.model), None)
        words = (response, batch.attrs[response].get("units", ""), model.unit if model else "")
        stack = stack.reshape(*leading, len(order), -1)
        parts.append(screening.labelled(stack, threshold, network, words, list(map(str, extra.sizes))))
    whole = xr.concat(
        parts,
        "response",
        data_vars="all",
        coords="minimal",
        compat="override",
        combine_attrs="drop_conflicts",
    )
    return whole.assign_coords(extra.coords).assign_coords(response=list(batch.outcomes))


def _eager_stack(
    members: list[Member],
    dataset: xr.Dataset,
    shape: tuple[int, ...],
    request: Request,
    progress: bool | None,
) -> np.ndarray:
    targets = [share.target(model, dataset) for model, share in members]
    whole = np.full((request.size, *shape), np.nan)
    for (model, share), target in zip(members, targets, strict=True):
        share.paste(whole, predict_arrays(model, target, request, progress))
    return whole


@warning_once()
def at_target(
    batch: Batch,
    given: xr.Dataset | xr.DataArray,
    time: Any,
    request: Request,
    chunks: Any,
    progress: bool | None,
) -> xr.Dataset:
    """Each cell's prediction by the fit of its group. Cells of a failed group are NaN."""
    assignment = Assignment(batch, given, time)
    extra = batch.grouping.extra
    parts = []
    target = assignment.target
    dims = assignment.dims
    shape = assignment.shape
    lazy = wants_lazy(given, chunks)
    if not lazy:
        require_room_for_result(
            len(batch.outcomes) * int(np.prod(list(extra.sizes.values()))) * request.size,
            len(target.times),
            len(target.points),
            batch.memory,
        )

    for response in batch.outcomes:
        stacks: list[Any] = []
        for members, piece in assignment.members(response):
            if lazy:
                stacks.append(
                    lazy_stack(
                        members, piece, dims, chunk_sizes(target, given, chunks, batch.memory), request
                    )
                )
            else:
                stacks.append(_eager_stack(members, piece, shape, request, progress))
        stack = (
            np.stack(stacks, axis=1).reshape(-1, *extra.sizes.values(), *shape) if extra.sizes else stacks[0]
        )
        parts.append(request.labelled(response, batch.attrs[response], label(target, stack, extra)))
    return merged(parts)


@warning_once()
def aggregated(
    batch: Batch,
    given: xr.Dataset | xr.DataArray,
    time: Any,
    reduction: Reduction,
    request: Request,
    progress: bool | None,
) -> xr.Dataset:
    """The reduction of what `at_target` predicts. Each fit is a model of its own, so their errors are independent."""
    assignment = Assignment(batch, given, reduction.times(batch.grouping.panel, given, time))
    extra = batch.grouping.extra
    results = []
    for model in batch.models:
        require_room_to_aggregate(model, assignment.target)
    aggregation = Aggregation(assignment.target, assignment.dataset, reduction, batch.grouping.network.clock)
    numbers = np.arange(len(assignment.target.points)).reshape(assignment.shape[1:])
    for response in batch.outcomes:
        stacks = []
        for members, piece in assignment.members(response):
            parts = []
            for model, share in members:
                times, *box = share.box.values()
                parts.append(Part(model, share.target(model, piece), times, numbers[np.ix_(*box)].ravel()))
            stacks.append(aggregation.stack(parts, request, progress))
        results.append(
            aggregation.labelled(response, batch.attrs[response], request, np.stack(stacks, 1), extra)
        )
        if any(axis.kind != "extra" for axis in batch.grouping.axes):
            note = "The errors of separate fits are taken as independent."
            results[-1][f"{response}_variance"].attrs["comment"] = note
    return merged(results)
