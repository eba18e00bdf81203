"""A response and the columns of a formula at a network's stations and times."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, FormulaError, SizeError, warn
from xstlmm.memory import format_size
from xstlmm.stations.checks import check_values
from xstlmm.stations.covariates import from_time, is_from_time, read_covariate, read_station_values
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.parse import parse
from xstlmm.stations.formula.rank import check_rank
from xstlmm.stations.formula.scale import Scale
from xstlmm.stations.formula.terms import TimeTerms, parse_entry, split_varying
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.readings import (
    PanelArrays,
    can_stay_lazy,
    ends,
    learned_from,
    read_lazily,
    with_stand_ins,
)
from xstlmm.stations.recognition.search import require_terms
from xstlmm.stations.values import is_missing, numbers, private
from xstlmm.wording import counted

MAX_DESIGN_BYTES = 8e9


@dataclass(frozen=True, eq=False)
class Panel:
    """The arrays that a model is fitted to, for T times and S stations.

    Attributes
    ----------
    stated : Stated
        The layout with every part that was found filled in.
    readings : PanelArrays
        What `y` and `X` are made from.
    used : ndarray (T, S) of bool
        The cells that have a measurement and all covariates.
    n_dropped : int
        The measured cells that lack a covariate.
    station_covariates : tuple of str
        Those that the covariance depends on: the ones in `varying`, then the others that count towards distance.
    station_values : ndarray (S, q)
        Their values.
    time_terms : tuple of TimeTerms
        The other entries of the option ``varying``.
    scale : Scale or None
        The terms of the log standard deviation.
    H : ndarray (T, S, r)
        Their columns.
    noise : ndarray (T, S) or None
        Known measurement variances.
    data : Dataset
        A private copy of all that the panel was made from. With `formula` and `stated` it gives the same
        panel again, also after a trip through NetCDF.
    joint : tuple of Panel
        In a model of several responses, each one's own. This one then has their network, all their `data`, the cells
        that any of them has `used`, and in the order of their names all their `columns`.
    """

    network: Network
    stated: Stated
    formula: str
    response: str
    attrs: dict[str, Any]
    design: Design
    readings: PanelArrays
    used: np.ndarray
    n_dropped: int
    varying: tuple[str, ...]
    station_covariates: tuple[str, ...]
    station_values: np.ndarray
    time_terms: tuple[TimeTerms, ...]
    scale: Scale | None
    H: np.ndarray
    noise: np.ndarray | None
    data: xr.Dataset
    joint: tuple["Panel", ...] = ()

    @property
    def y(self) -> np.ndarray:
        """(T, S): the measured values, NaN in the gaps."""
        return self.readings.y

    @property
    def X(self) -> np.ndarray:
        """(T, S, p): the formula's columns; a row is NaN where a covariate is missing or a term is undefined."""
        return self.readings.X

    def loaded(self) -> "Panel":
        """With its own copy of all that was left unread."""
        _check_size(self.response, self.used.size, int(self.used.sum()), len(self.columns))
        data = self.data.compute().copy(deep=True)
        return replace(self, data=data, readings=self.readings.loaded(data, self.network.frame))

    @property
    def unit(self) -> str:
        """That of the response; "1" if it has none."""
        return str(self.attrs.get("units", "1"))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the p columns."""
        return (
            tuple(f"{panel.response}: {name}" for panel in self._by_name for name in panel.columns)
            if self.joint
            else self.design.columns
        )

    @property
    def _by_name(self) -> list["Panel"]:
        return sorted(self.joint, key=lambda panel: panel.response)

    @property
    def formulas(self) -> str | list[str]:
        """The `formula`, or in a model of several responses the list of them."""
        return [panel.formula for panel in self.joint] or self.formula

    @property
    def terms(self) -> dict[str, list[int]]:
        """The indices of each term's columns."""
        found, first = dict[str, list[int]](), 0
        for panel in self._by_name:
            found |= {
                f"{panel.response}: {term}": [first + k for k in own] for term, own in panel.terms.items()
            }
            first += len(panel.columns)
        return found if self.joint else self.design.terms

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables that a prediction needs at each of its cells."""
        scale = self.scale.design.formula.covariates if self.scale else ()
        return tuple(dict.fromkeys((*self.design.formula.covariates, *scale, *self.station_covariates)))

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        formula: str,
        stated: Stated,
        *,
        varying: Sequence[str] = (),
        distance_covariates: Sequence[str] = (),
        scale: str | None = None,
        scale_basis: str | None = None,
        noise: str | None = None,
        limit: str | None = None,
        planar: bool = False,
        lazy_from: float = np.inf,
    ) -> "Panel":
        """The panel of a formula; `planar` is the network's, and `limit` names detection limits to keep.

        With `lazy_from` stations or more, a response in a dask array stays there.
        """
        parsed = parse(formula, ds.variables)
        response = parsed.response
        spread = None if scale is None else parse_entry(scale, "scale", ds.variables)
        covariates = dict.fromkeys((*parsed.covariates, *(spread.covariates if spread else ())))
        require_terms([response], "the response", ds.variables)
        if response in (*covariates, *varying, *distance_covariates, noise, limit):
            raise FormulaError(f"{response!r} is the response, so it cannot be a covariate too.")
        network = Network.of(ds, stated, response, planar)
        layout, frame = network.layout, network.frame
        timed = [name for name in covariates if is_from_time(name, layout)]
        stored = [name for name in covariates if name not in timed]
        require_terms(
            [name for name in stored if name in parsed.covariates], "a term of the formula", ds.variables
        )
        require_terms(stored, "named in scale=", ds.variables)
        varying, on_time = split_varying(varying, ds.variables, layout)
        require_terms(distance_covariates, "named in distance_covariates=", ds.variables)
        on_stations = tuple(dict.fromkeys((*varying, *distance_covariates)))
        known, limits = ([] if name is None else [name] for name in (noise, limit))
        require_terms(known, "named in noise=", ds.variables)
        require_terms(limits, "named in detection_limit=", ds.variables)

        lazy: set[str] = set()
        if frame.shape[1] >= lazy_from and can_stay_lazy(ds.variables[response], frame):
            whole = {
                *learned_from(parsed),
                *(spread.covariates if spread else ()),
                *on_stations,
                *known,
                *map(str, frame.coords.variables),
            }
            lazy = {name for name in (response, *stored) if can_stay_lazy(ds.variables[name], frame)} - whole
        names = [response, *stored, *on_stations, *chain(*on_time.values()), *known, *limits]
        data = _private_data(ds, network, names, lazy)
        measured = data.variables[response]
        y = (
            read_lazily(frame, measured)
            if lazy
            else frame.compact(numbers(measured, response), measured.dims)
        )
        if y.shape != frame.shape:
            raise DataError(
                f"{response!r} lies on {measured.dims}, but a response needs {tuple(frame.sizes)}."
            )
        variables = {
            name: read_lazily(frame, data.variables[name])
            if name in lazy
            else read_covariate(frame, data.variables[name], name)
            for name in stored
        }
        outer = {name: ends(values) for name, values in {response: y, **variables}.items()}
        for name, values in outer.items():
            check_values(name, values)
        variables |= {name: from_time(name, layout, network.clock, network.time_labels) for name in timed}
        station_values = read_station_values(frame, data.variables, on_stations)

        used: np.ndarray = np.asarray(~np.isnan(y))
        n_measured = int(used.sum())
        lacking: list[str] = []
        for name, values in (*variables.items(), *zip(on_stations, station_values.T, strict=True)):
            if ((missing := np.asarray(is_missing(values))) & used).any():
                used = used & ~missing
                lacking = [*lacking, name]
        _check_response(response, outer[response] if lazy else y[used], used, lacking)
        design = Design.learn(parsed, with_stand_ins(variables, used), used)
        n_used = int(used.sum())
        _check_size(response, 0 if lazy else y.size, n_used, len(design.columns))
        readings = PanelArrays(design, y, variables, {name: outer[name] for name in lazy})
        check_rank(design, readings.rows(used))
        if 2 * n_used < n_measured:
            warn(
                f"{n_measured - n_used:,} of the {n_measured:,} values of {response!r} are left out, because "
                f"{' or '.join(map(repr, lacking))} is missing there. Fill that covariate, or do without it."
            )
        centred = (
            None
            if spread is None
            else Scale.of(spread, network, data.variables, variables, used, scale_basis)
        )
        H = np.empty((*frame.shape, 0)) if centred is None else centred.matrix(variables, frame.shape)
        for array in (H, used, station_values):
            array.flags.writeable = False
        return cls(
            network=network,
            stated=Stated(layout.id, layout.time, layout.x, layout.y, layout.crs, stated.project),
            formula=formula,
            response=response,
            attrs={key: value for key, value in measured.attrs.items() if key != "grid_mapping"},
            design=design,
            readings=readings,
            used=used,
            n_dropped=n_measured - n_used,
            varying=varying,
            station_covariates=on_stations,
            station_values=station_values,
            time_terms=tuple(
                TimeTerms.learn(text, network, data.variables, np.asarray(used.any(axis=1)))
                for text in on_time
            ),
            scale=centred,
            H=H,
            noise=None if noise is None else _known_noise(network, data.variables[noise], noise, used),
            data=data,
        )


def _private_data(
    ds: xr.Dataset, network: Network, names: Sequence[str], lazy: Collection[str]
) -> xr.Dataset:
    frame = network.frame
    variables = {
        name: private(frame.fit_dims(ds.variables[name], name), load=name not in lazy)
        for name in dict.fromkeys(names)
        if name not in frame.coords.variables
    }
    if frame.grid_mapping and names[0] in variables:
        variables[names[0]].attrs["grid_mapping"] = frame.grid_mapping
    return frame.coords.assign(variables)


def _known_noise(network: Network, variable: xr.Variable, name: str, used: np.ndarray) -> np.ndarray:
    noise = np.broadcast_to(network.frame.compact(numbers(variable, name), variable.dims), used.shape)
    if len(wrong := np.argwhere((noise < 0) | (used & ~np.isfinite(noise)))):
        time, station = wrong[0]
        raise DataError(
            f"noise={name!r} is {noise[time, station]:g} at {network.place_and_time(station, time)}, "
            f"the first of {counted(len(wrong), 'such cell(s)')}. Give a "
            "finite variance of 0 or more at every measured cell, or mask the measurement."
        )
    return noise


def _check_response(name: str, values: np.ndarray, used: np.ndarray, lacking: list[str]) -> None:
    where = f" where {' and '.join(map(repr, lacking))} is known" if lacking else ""
    if not used.any():
        raise DataError(f"{name!r} has no values{where}. Check the selection of stations and times.")
    if used.any(axis=0).sum() < 2:
        raise DataError(f"{name!r} has values at one station only{where}, and a model needs two or more.")
    if used.any(axis=1).sum() == 1 < len(used):
        raise DataError(
            f"{name!r} has values at one time only{where}, which say nothing of the other times. Select that "
            "time for a spatial model."
        )
    if values.min() == values.max():
        raise DataError(
            f"{name!r} is constant: every value{where} is {values[0]:g}, so there is nothing to fit."
        )


def _check_size(name: str, cells: int, n_used: int, n_columns: int) -> None:
    if n_used <= n_columns:
        raise DataError(
            f"{name!r} has {counted(n_used, 'usable value(s)')}, too few for the formula's "
            f"{counted(n_columns, 'coefficient(s)')}. Use fewer terms, or more data."
        )
    if (size := 8 * cells * n_columns) > MAX_DESIGN_BYTES:
        raise SizeError(
            f"The formula's {counted(n_columns, 'column(s)')} at {cells:,} cells would take {format_size(size)}. "
            "Use fewer terms, or fit regions or periods apart with fit_many(by=...)."
        )
