"""Means, totals and trends of predictions: each is a weighted sum of cells, and only the weights differ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.learned import rows_among
from xstlmm.engine.predict.series import room_for_series
from xstlmm.engine.predict.sums import Sums
from xstlmm.engine.predict.totals import Summand, Totals
from xstlmm.engine.threads import blas_threads
from xstlmm.errors import DataError, ModelError, warn
from xstlmm.memory import require_room
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.groups import Groups, Reduction
from xstlmm.model.results.request import Request
from xstlmm.progress import progress_bar
from xstlmm.stations.clock import Clock
from xstlmm.stations.frame import position_attrs
from xstlmm.stations.targets.conform import as_dataset
from xstlmm.stations.targets.target import Target

_MATCHED = (
    "approximate: from a distribution with the exact mean and variance, as the sums are too large to simulate"
)


class Part(NamedTuple):
    """A model that answers for a box of the whole target: its own ``target``, at these ``times`` and ``places``."""

    model: FittedModel
    target: Target
    times: Array
    places: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)


def require_room_to_aggregate(model: FittedModel, target: Target) -> None:
    """Refuse at once a target whose cells cannot all be held."""
    cells = len(target.times) * len(target.points)
    size = 8.0 * cells * (len(model.data.to_design) + 11 + 2 * len(model.perturbations))
    size += 0 if model.data.transform.predicted.linear else room_for_series(cells)
    require_room(size, model.posterior.memory, f"Aggregating {cells:,} cells", "Take fewer times at once")


class Aggregation:
    """A reduction of one target, for any models that answer for it."""

    def __init__(self, target: Target, given: xr.Dataset, reduction: Reduction, clock: Clock) -> None:
        self.target, self.how, self.clock = target, reduction.how, clock
        self.groups = Groups(target, given, reduction, clock.zone)
        self.over_time = target.time_dim in self.groups.reduced
        self.along = [dim for dim in target.place_dims if dim in self.groups.reduced]
        if self.how == "trend" and not (self.over_time and np.ptp(target.times)):
            raise ModelError(
                f"how='trend' needs {target.time_dim!r} in dim, and a target with two times or more."
            )
        weights, self._weighs_times = self._weights(reduction.weights, given)
        self._matched = set[str]()
        self.members = self.groups.members.scaled(self.groups.members.of(weights))

    def _weights(self, weights: xr.DataArray | str | None, given: xr.Dataset) -> tuple[Array, bool]:
        """Those of the cells (M, G), and whether they weigh the times of a total or a trend, not its places."""
        target = self.target
        if weights is None:
            return np.broadcast_to(target.cell_area, (len(target.times), len(target.points))), False
        if isinstance(weights, str) and weights in given.variables:
            weights = given[weights]
        if not isinstance(weights, xr.DataArray):
            raise DataError(
                f"weights={weights!r} will not do. Give a DataArray on the target's dimensions, or the "
                f"name of one in the target."
            )
        values = target.read(weights)
        if values.dtype.kind not in "biuf" or np.isinf(values).any() or (values < 0).any():
            raise DataError(
                f"The weights {weights.name or ''} must be finite numbers of 0 or more; NaN counts as 0."
            )
        return np.nan_to_num(values.astype(float)), not set(self.along) & set(weights.dims)

    def _sums(self, valid: Array) -> tuple[Sums, Array]:
        """The sums over the valid cells (M, G), and where (P, B) they have a result."""
        members = self.members
        sums = members.scaled(members.of(valid))
        total = sums.pool(sums.weights)
        if self.how == "mean":
            return sums.scaled(sums.spread(_ratio(np.ones(total.shape), total))), total > 0
        if not self.over_time:
            return sums, total > 0
        # Each time has its own mean over the region, and these make the series that is summed or regressed.
        rows = len(sums.times)
        steps = replace(sums, period=np.arange(rows), shape=(rows, sums.shape[1]))
        regions = replace(sums, region=np.arange(sums.shape[1]))
        present, asked = steps.pool(sums.weights), steps.pool(members.weights)
        weight = 1.0 * (present > 0)
        if self._weighs_times:
            weight *= _ratio(asked, steps.pool(self.groups.members.weights))
        if self.how == "sum":
            defined = (total > 0) & (regions.pool((asked > 0) & (present == 0)) == 0)
        else:
            years = self.target.times[sums.times, None] / (self.clock.year or 1)
            years = years - regions.spread(_ratio(regions.pool(weight * years), regions.pool(weight)))
            square = regions.pool(weight * years**2)
            defined = square > 1e-24 * regions.pool(weight) * (1 + np.abs(self.target.times).max()) ** 2
            weight *= _ratio(years, regions.spread(square))
        return sums.scaled(steps.spread(_ratio(weight, present)) * sums.spread(defined)), defined

    def stack(self, parts: Sequence[Part], request: Request, progress: bool | None) -> Array:
        """The request's stack (k, P, B). The errors of different parts are taken as independent."""
        shape = self.members.shape
        valid = np.zeros((len(self.target.times), len(self.target.points)), bool)
        result = np.full((request.size, *shape), np.nan)
        if not parts:
            return result
        title = f"Aggregating {parts[0].model.panel.response}"
        count = len(parts) * shape[0] * shape[1]
        with progress_bar(progress, title, "results", count) as tick, blas_threads(single=False):
            predictives = []
            for model, target, times, places in parts:
                predictive, index = model.predictive(target, request.kind)
                predictives.append((predictive, index))
                valid[np.ix_(times, places)] |= predictive.joint.valid[index]
            sums, defined = self._sums(valid)
            summands = []
            for part, (predictive, index) in zip(parts, predictives, strict=True):
                own = _within(sums, part, index, valid.shape)
                summands.append(Summand(predictive, own.scaled(own.of(predictive.joint.valid))))
            _mention_shared_effects(parts, summands, sums)
            totals = Totals(summands, tick)
            result[:2, defined] = totals.mean[defined], totals.variance[defined]
            for chosen, distribution in totals.distributions(defined) if request.size > 2 else ():
                result[2:, chosen] = request.beyond_moments(distribution)
        if totals.matched:
            self._matched.add(parts[0].model.panel.response)
        return result

    def _cell_methods(self) -> str:
        """The reduced dimensions are gone, so CF allows only their standard names, and "area" for all of space."""
        target, space = self.target, ""
        if len(self.along) == len(target.place_dims):
            space = "area: "
        elif self.along:
            space = (
                position_attrs(target.layout)[self.along[0] == target.place_dims[0]]["standard_name"] + ": "
            )
        note = " (comment: over the given places)" if self.along and len(target.place_dims) == 1 else ""
        if self.how == "mean" or not self.over_time:
            return f"{'time: ' * self.over_time}{space}{self.how}{note}"
        return (space and f"{space}mean{note}") + (" time: sum" if self.how == "sum" else "")

    def labelled(
        self,
        response: str,
        attrs: Mapping[Any, Any],
        request: Request,
        stack: Array,
        extra: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """The Dataset of a stack (k, *extra, P, B)."""
        if self.how == "trend":
            per = "year" if self.clock.year else self.clock.unit
            title = attrs.get("long_name", response)
            known = "units" in attrs and (self.clock.year or self.clock.units)
            attrs = {"long_name": f"trend of {title} per {per.removesuffix('s')}"} | (
                {"units": f"{attrs['units']} {per}-1"} if known else {}
            )
        result = request.labelled(response, attrs, self.groups.label(stack, extra))
        own = result[response].attrs
        if methods := f"{own.get('cell_methods', '')} {self._cell_methods().strip()}".strip():
            own["cell_methods"] = methods
        for name in list(result.data_vars)[2:] if response in self._matched else ():
            result[name].attrs["comment"] = _MATCHED
        return result


def _mention_shared_effects(parts: Sequence[Part], summands: Sequence[Summand], sums: Sums) -> None:
    """Warn if a result takes a place from several fits, none of which has measured its station effect."""
    if len(parts) < 2 or summands[0].predictive.kind == "trend":
        return
    shape = sums.shape[0], len(sums.places)
    fits = np.zeros(shape, int)
    for part, (predictive, own) in zip(parts, summands, strict=True):
        posterior = predictive.posterior
        if any(
            term.effect == "station" and term.weight(posterior.values) for term in posterior.covariance.terms
        ):
            unknown = rows_among(posterior.sites.places, predictive.cells.places)[own.places] < 0
            columns = replace(own, region=np.flatnonzero(np.isin(sums.places, part.places)), shape=shape)
            fits += columns.pool((own.weights != 0) & unknown) > 0
    if (most := int(fits.max(initial=0))) > 1:
        response = parts[0].model.panel.response
        warn(
            f"A result for {response!r} spans {most} fits at a place without a station. They share that place's "
            "station effect, but their errors are taken as independent, so the variance of a mean or a total may be "
            f"up to {most} times too small, and that of a trend too large. For intervals, aggregate within each "
            "fit's period, or make one fit of the whole period.",
            topic=f"shared effects of {response}",
        )


def _within(sums: Sums, part: Part, index: Array, shape: tuple[int, ...]) -> Sums:
    """The sums over a part's box, in terms of its cells. ``index`` gives the cells' time for each of its own."""
    time, place = np.full(shape[0], -1), np.full(shape[1], -1)
    time[part.times] = index
    place[part.places] = np.arange(len(part.places))
    rows, columns = np.flatnonzero(time[sums.times] >= 0), np.flatnonzero(place[sums.places] >= 0)
    return Sums(
        sums.weights[np.ix_(rows, columns)],
        time[sums.times[rows]],
        sums.period[rows],
        place[sums.places[columns]],
        sums.region[columns],
        sums.shape,
    )


def aggregate(
    model: FittedModel,
    given: xr.Dataset | xr.DataArray,
    target: Target,
    reduction: Reduction,
    request: Request,
    progress: bool | None,
) -> xr.Dataset:
    """The reduction of one model's predictions, skipping the cells that cannot be predicted."""
    require_room_to_aggregate(model, target)
    panel = model.panel
    aggregation = Aggregation(target, as_dataset(given, panel), reduction, panel.network.clock)
    whole = Part(model, target, np.arange(len(target.times)), np.arange(len(target.points)))
    return aggregation.labelled(
        panel.response, panel.attrs, request, aggregation.stack([whole], request, progress)
    )
