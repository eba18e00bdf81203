"""The gaps of data that stay lazy, filled lazily: one task for the stations that each neighbourhood answers for."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.data import ModelData
from xstlmm.engine.predict.kriging import Cells
from xstlmm.engine.sites import Places
from xstlmm.errors import collect_warnings, warn_once
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.filling import Gaps, Timeline, Unfilled, check_covariates, labelled
from xstlmm.model.results.request import Request
from xstlmm.model.running import delayed_part
from xstlmm.parallel.lazy import told
from xstlmm.parallel.locks import order_locks_on_cluster
from xstlmm.parallel.neighbourhoods import kriged_marginals
from xstlmm.parallel.schedulers import in_task
from xstlmm.stations.covariates import from_time, is_from_time
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.terms import Centred
from xstlmm.stations.panel import Panel
from xstlmm.stations.readings import at_stations
from xstlmm.stations.targets.physical import Possible
from xstlmm.stations.targets.target import Target, columns_at
from xstlmm.stations.values import is_text

_CELLS = 1e6
"""The most in one task, of which a neighbourhood has several if many stations without data lie near it."""


def _variables_at(panel: Panel, labels: np.ndarray) -> dict[str, Array]:
    """The covariates at times that the data lack. One that is stored along time is missing there."""
    network, found = panel.network, {}
    for name, values in panel.readings.variables.items():
        if is_from_time(name, network.layout):
            found[name] = from_time(name, network.layout, network.clock, labels)
        else:
            found[name] = values if len(values) == 1 else np.full((1, 1), "" if is_text(values) else np.nan)
    return found


def _read(scale_columns: Array, y: Array, matrix: Callable[[Any], Array]) -> tuple[Array, Array]:
    return y, np.concatenate([matrix(y.shape), scale_columns], axis=2)


@dataclass(frozen=True, eq=False)
class _Job:
    """What all tasks share. It holds no data, so it travels light."""

    request: Request
    timeline: Timeline
    design: Design
    scale: Centred | None
    possible: Possible
    unfilled: Unfilled
    token: str

    def __call__(
        self,
        on_neighbourhoods: Sequence[Callable[..., Any]],
        places: Places,
        further: dict[str, Array],
        read: tuple[Array, Array],
        part: ModelData,
    ) -> Array:
        """The request's stack (k, M, s), from the stations' response and columns, and their neighbourhood's data."""
        y, columns = read
        timeline = self.timeline
        if len(timeline.added):
            shape = len(timeline.added), len(places)
            y = timeline.joined(y, np.full(shape, np.nan), 0)
            columns = timeline.joined(columns, columns_at(self.design, self.scale, further, shape), 0)
        gaps = np.isnan(y)
        stack = np.array(self.request.measured(y))
        with in_task(), collect_warnings() as found:
            if gaps.any():
                cells = Cells(places, timeline.times, lambda times, index: columns[times, index])
                marginals = kriged_marginals(on_neighbourhoods, cells, self.request.kind, part, gaps)
                predicted = self.request.predicted(marginals)
                np.copyto(stack, predicted, where=gaps)
                self.possible.check(stack[0], gaps)
            if count := timeline.empty_long_gaps(stack, ~gaps, np.isfinite(places.points[:, 0])):
                self.unfilled.mention(count, at_least=True)
        warn_once(found, told(self.token))
        return stack


def fill_lazily(model: FittedModel, request: Request, gaps: Gaps) -> xr.Dataset:
    """A tiled fit's filled data, as dask arrays."""
    posterior, panel = model.posterior, model.panel
    timeline = Timeline.of(panel.network, gaps)
    model.check_times(timeline.times, posterior.family)
    check_covariates(panel)
    order_locks_on_cluster()
    further = _variables_at(panel, timeline.added) if len(timeline.added) else {}
    remarks = Possible.of(panel), Unfilled.of([panel], timeline), uuid.uuid4().hex
    job = _Job(request, timeline, panel.design, panel.scale, *remarks)

    places = model.places(Target.at_fitted(panel))
    partition = posterior.partition
    numbers = np.maximum(
        partition.neighbourhood_of(places), 0
    )  # Any neighbourhood leaves a place without a position empty.
    stacks, order, posteriors = [], [], [posterior, *posterior.at_each(model.perturbations)]
    for number, stations in enumerate(partition.neighbourhoods):
        part = delayed_part(posterior.data, stations)
        own = np.flatnonzero(numbers == number)
        for index in (own[run] for run in blocks(len(own), max(len(stations), _CELLS / len(timeline.times)))):
            read = panel.readings.delayed(index, partial(_read, panel.H[:, index]))
            variables = {name: at_stations(values, index) for name, values in further.items()}
            task = dask.delayed(
                partial(
                    job, [each.on_neighbourhood(number) for each in posteriors], places[index], variables
                ),
                name="stlmm-predict",
                pure=False,
            )
            shape = request.size, len(timeline.times), len(index)
            stacks.append(da.from_delayed(task(read, part), shape, float))
            order.append(index)
    stack = da.concatenate(stacks, axis=2)[..., np.argsort(np.concatenate(order))]
    return labelled(panel, request, timeline.frame(panel.network), stack)
