"""The bridge from labelled data to the engine: its data, target cells and units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.arma import Arma, require_on_steps
from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.correlations import RankOne
from xstlmm.engine.covariance.families import Family, TimeSlope
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.covariance.parameters import Kind, Parameter
from xstlmm.engine.data import OFFSET, InMemory, ModelData
from xstlmm.engine.predict.kriging import Cells
from xstlmm.engine.sites import Places, Sites
from xstlmm.engine.stacking import as_series, stacked
from xstlmm.errors import DataError
from xstlmm.model.censoring import Limits, with_readings
from xstlmm.model.options import FitOptions
from xstlmm.model.streaming import Lazy, lazy_transform
from xstlmm.model.surfaces import basis_from
from xstlmm.stations.formula.terms import Centred, TimeTerms, slope_names
from xstlmm.stations.panel import Panel
from xstlmm.stations.targets.target import Target
from xstlmm.stations.units import square_units


def _bracketed(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"


def stretch_unit(space: str, covariate: str) -> str:
    """Of the distance that one unit of a covariate counts for."""
    return space if covariate == "1" else f"{space}/{_bracketed(covariate)}"


def centre_of_covariates(values: Array, names: tuple[str, ...], varying: Sequence[str]) -> Array:
    """The stations' mean of each covariate of the covariance. A varying slope pivots there, whatever its origin."""
    for name, column in zip(names, values.T, strict=True):
        if np.ptp(column) == 0:
            option = "varying" if name in varying else "distance_covariates"
            raise DataError(
                f"{option} names {name!r}, which is {column[0]:g} at every station. Leave it out."
            )
    return values.mean(axis=0)


def time_slopes(terms: Sequence[TimeTerms], on_stations: Sequence[str]) -> tuple[TimeSlope, ...]:
    """The terms of time in ``varying=``, for the engine."""
    return tuple(
        TimeSlope(
            name,
            entry.source,
            tuple(RankOne(f"{name}:{entry.centred.columns[k]}", partial(entry.column, k)) for k in columns),
        )
        for name, (entry, columns) in slope_names(terms, on_stations).items()
    )


def scale_names(scale: Centred | None) -> list[str]:
    """The parameter of each column of the scale. NetCDF allows no slash in a name."""
    return [f"scale_{column}".replace("/", "÷") for column in (scale.columns if scale else ())]


@dataclass(frozen=True, eq=False)
class Model:
    """A panel and the options to fit it with. A station's id in the engine is its index in the panel.

    The model of one response among several has that of all as its ``whole``.
    """

    panel: Panel
    options: FitOptions
    whole: "Model | None" = field(default=None, kw_only=True)

    @property
    def responses(self) -> list[str]:
        """Their names, in the order of the formulas."""
        return [panel.response for panel in self.panel.joint or [self.panel]]

    @property
    def index(self) -> int:
        """That of its response in the engine, where they go by name, so that their order changes nothing."""
        return sorted(self.whole.responses).index(self.panel.response) if self.whole else 0

    @cached_property
    def _parts(self) -> list["Model"]:
        return [
            Model(panel, self.options.of_response(panel.response), whole=self) for panel in self.panel.joint
        ]

    @property
    def parts(self) -> list["Model"]:
        """For each of its responses, a model whose `data` are that one's alone."""
        if self.whole:
            return [self.whole.parts[self.whole.responses.index(self.panel.response)]]
        return self._parts or [self]

    @cached_property
    def _centre(self) -> Array:
        panel = (self.whole or self).panel
        return centre_of_covariates(
            panel.station_values[panel.used.any(axis=0)], panel.station_covariates, panel.varying
        )

    def _local_basis(self) -> RadialBasis:
        network = self.panel.network
        if self.options.surfaces:
            return basis_from(self.options.surfaces, network)
        return RadialBasis.of(network.points[(self.whole or self).panel.used.any(axis=0)])

    @cached_property
    def data(self) -> ModelData:
        """The cells that are used, without empty stations and times."""
        panel, options = self.panel, self.options
        if panel.joint:
            parts = sorted(self.parts, key=lambda part: part.index)
            return stacked({part.panel.response: part.data for part in parts})
        places = Places.at(panel.network.points, panel.station_values - self._centre)
        sites = Sites(places, panel.network.times, panel.used, panel.noise)
        scale = dict(zip(scale_names(panel.scale), panel.H[panel.used].T.copy(), strict=True))
        slopes = time_slopes(panel.time_terms, panel.varying)
        basis = self._local_basis() if options.local_variance else None
        if panel.readings.lazy:
            data = ModelData(sites.subset(), Lazy(panel), scale=scale, time_slopes=slopes, local_basis=basis)
            return replace(data, transform=lazy_transform(data, panel, options.transform, options.fixed))
        source = InMemory(panel.y[panel.used], panel.X[panel.used])
        data = ModelData(sites.subset(), source, scale=scale, time_slopes=slopes, local_basis=basis)
        return with_readings(data, self.limits, options.transform, options.fixed, robust=options.robust)

    @property
    def limits(self) -> Limits:
        """The bounds and the detection limits."""
        return Limits.of(self.panel, self.options.bounds, self.options.detection_limit)

    @cached_property
    def rows(self) -> Array | slice:
        """Where its response's observations stand among those of the `data`."""
        return np.flatnonzero(self.data.sites.response == self.index) if self.data.responses else slice(None)

    def on_panel(self, observed: Array) -> Array:
        """From one value per observation to (T, S), with NaN elsewhere."""
        result = np.full(self.panel.used.shape, np.nan)
        result[self.panel.used] = observed[self.rows]
        return result

    def places(self, target: Target, *, covariates: bool = True) -> Places:
        """A target's places. Without ``covariates``, no lazy one is computed, and they are given as zero."""
        count = len(target.points)
        matched = target.station >= 0
        ids = np.where(matched, target.station, len(self.panel.network.points) + np.arange(count))
        values = np.zeros((count, len(self._centre)))
        if covariates and self.panel.station_covariates:
            values = target.station_values - self._centre
            own = np.isin(ids, self.data.sites.places.station)
            values[own] = self.panel.station_values[target.station[own]] - self._centre
        return self.as_series(Places(target.points, ids, values))

    def as_series(self, places: Places) -> Places:
        """Stations, as the engine knows them for this response."""
        return as_series(places, self.index, self.data.sites.places.responses)

    def widened(self, design: Array) -> Array:
        """A design (..., p + h) of this response's trend and scale, among the columns of all responses."""
        if not self.whole:
            return design
        panel, columns, scale = self.panel, self.whole.panel.columns, list(self.data.scale)
        own = [columns.index(f"{panel.response}: {name}") for name in panel.columns]
        own += [
            len(columns) + scale.index(name_for(name, panel.response)) for name in scale_names(panel.scale)
        ]
        result = np.zeros((*design.shape[:-1], len(columns) + len(scale)))
        result[..., own] = design
        result[..., len(columns) + scale.index(OFFSET)] = np.log(self.data.responses[panel.response])
        return result

    def check_times(self, times: Array, family: Family) -> None:
        """Refuse target times at which the correlation is not defined."""
        for terms in (self.whole or self).panel.time_terms:
            terms.require_defined(times)
        for correlation in family.covariance.components:
            if isinstance(correlation, Arma):
                require_on_steps(times, self.data.sites.times[0], correlation.step)

    def cells(self, target: Target, family: Family) -> tuple[Cells, Array]:
        """A target's cells at its distinct times in order, and for each of its own times the index among these."""
        times, first, index = np.unique(target.times, return_index=True, return_inverse=True)
        self.check_times(times, family)
        in_order = np.array_equal(index, np.arange(len(index)))

        def design(rows: slice, places: Any) -> Array:
            return self.widened(target.design(rows if in_order else first[rows], places))

        return Cells(self.places(target), times, design), index

    @property
    def unit(self) -> str:
        """Of the response on the scale that is modelled."""
        own = self.panel.unit
        return {None: own, "sqrt": "1" if own == "1" else f"sqrt({own})"}.get(self.options.transform, "1")

    @property
    def variance_unit(self) -> str:
        """Its square."""
        own = self.panel.unit
        return own if self.options.transform == "sqrt" else square_units(self.unit)

    def _covariate_unit(self, name: str) -> str:
        panel = self.panel
        if name in ("time", panel.network.layout.time):
            return panel.network.time_unit
        return (
            str(panel.data.variables[name].attrs.get("units", "1")) if name in panel.data.variables else "1"
        )

    def slope_unit(self, name: str) -> str:
        """Of a slope on the named covariate, or term of time."""
        per = self._covariate_unit(name)
        return self.unit if per == "1" else f"{_bracketed(self.unit)}/{_bracketed(str(per))}"

    def parameter_unit(self, parameter: Parameter) -> str:
        """Of a covariance parameter."""
        network, name = self.panel.network, parameter.stem((self.whole or self).responses)
        if parameter.column is not None:
            covariate = self.panel.station_covariates[parameter.column]
            if parameter.kind is Kind.STRETCH:
                return stretch_unit(network.space_unit, self._covariate_unit(covariate))
            return square_units(self.slope_unit(covariate))
        stem = name.rpartition("_slope_")[0]
        if parameter.kind is Kind.VARIANCE and stem in (slope.name for slope in self.data.time_slopes):
            return square_units(self.slope_unit(stem))
        if parameter.kind is Kind.SCALE:
            per = self._covariate_unit(name.removeprefix("scale_"))
            return "1" if per == "1" else f"1/{_bracketed(per)}"
        return {
            Kind.VARIANCE: self.variance_unit,
            Kind.DISTANCE: network.space_unit,
            Kind.DURATION: network.time_unit,
            Kind.PERIOD: network.time_unit,
            Kind.ANGLE: "degree",
        }.get(parameter.kind, "1")
