"""Formulas that describe the covariance: the terms of time in ``varying=``, and those of ``scale=``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, FormulaError
from xstlmm.stations.checks import check_values
from xstlmm.stations.clock import DAY, show_time
from xstlmm.stations.covariates import from_time, is_from_time, read_covariate
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.parse import Formula, parse
from xstlmm.stations.formula.rank import check_rank
from xstlmm.stations.layout import Layout
from xstlmm.stations.network import Network
from xstlmm.stations.recognition.search import require_terms
from xstlmm.stations.values import is_missing

Variables = Mapping[Any, xr.Variable]
MAX_TIME_COLUMNS = 24
"""Each column of time adds an unknown for every station."""


def parse_terms(text: str, option: str) -> Formula:
    """The right side of a formula, with an intercept whether or not it asks for one."""
    if "~" in re.sub(r"`[^`]*`", "", terms := text.strip().removeprefix("~")):
        raise FormulaError(f"{option} has {text!r}. Give the terms alone, with no response.")
    parsed = parse(f"_ ~ {terms}")
    if not any(parsed.terms):
        raise FormulaError(f"{option} has {text!r}, which holds no variable. Give terms, or leave it out.")
    return replace(parsed, terms=((), *filter(None, parsed.terms)))


def parse_entry(text: str, option: str, variables: Variables) -> Formula:
    """The same, where a variable's name may stand without backticks."""
    return parse_terms(f"`{text}`" if text in variables else text, option)


def stored_names(formula: Formula, layout: Layout) -> list[str]:
    """The variables of some terms that do not follow from the time axis."""
    return [name for name in formula.covariates if not is_from_time(name, layout)]


def read_terms(
    formula: Formula, option: str, network: Network, variables: Variables
) -> dict[str, np.ndarray]:
    """The variables of some terms, as arrays that broadcast to (time, place)."""
    names = stored_names(formula, network.layout)
    require_terms(names, f"named in {option}=", variables)
    found = {name: read_covariate(network.frame, variables[name], name) for name in names}
    for name, values in found.items():
        check_values(name, values)
    return found | _from_labels(formula, network, network.time_labels)


@dataclass(frozen=True, eq=False)
class Centred:
    """A design's columns without the intercept, each less its mean over the cells that it was learned from."""

    design: Design
    centre: np.ndarray

    @classmethod
    def learn(cls, formula: Formula, variables: Mapping[str, np.ndarray], used: np.ndarray) -> "Centred":
        """From variables that broadcast to the `used` cells."""
        design = Design.learn(formula, variables, used)
        rows = design.matrix(variables, used.shape)[used]  # type: ignore[arg-type]
        check_rank(design, rows)
        return cls(design, rows[:, 1:].mean(axis=0))

    @property
    def columns(self) -> tuple[str, ...]:
        """Their names."""
        return self.design.columns[1:]

    def matrix(self, variables: Mapping[str, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """(*shape, q)."""
        return self.design.matrix(variables, shape)[..., 1:] - self.centre


@dataclass(frozen=True, eq=False)
class TimeTerms:
    """One entry of ``varying=`` that depends on time alone, as a function of the clock's times.

    `stored` names any variables on time, which are known at the network's times only.
    """

    source: str
    network: Network
    stored: list[str]
    centred: Centred
    known: np.ndarray

    @classmethod
    def learn(cls, source: str, network: Network, variables: Variables, used: np.ndarray) -> "TimeTerms":
        """Centred over the `used` times (T,)."""
        formula = parse_entry(source, "varying", variables)
        values = read_terms(formula, "varying", network, variables)
        for name in (stored := stored_names(formula, network.layout)):
            if (lacking := is_missing(values[name])[:, 0] & used).any():
                raise DataError(
                    f"{name!r} (named in varying=) is missing on {show_time(network.time_labels[lacking.argmax()])}. "
                    "Fill it, or mask the measurements of that time."
                )
        centred = Centred.learn(formula, values, used[:, None])
        if len(centred.columns) > MAX_TIME_COLUMNS:
            raise FormulaError(
                f"varying has {source!r}, which makes {len(centred.columns)} columns at every station. Use "
                f"{MAX_TIME_COLUMNS} or fewer, such as 'harmonics(time, 365.25, 2)', or drift=True."
            )
        return cls(source, network, stored, centred, centred.matrix(values, (len(used), 1))[:, 0])

    def at(self, times: np.ndarray) -> np.ndarray:
        """(..., q), with NaN where the terms are not defined."""
        times = np.asarray(times)
        network = self.network
        rows = np.minimum(np.searchsorted(network.times, times), len(network.times) - 1)
        found = self.known.take(rows, axis=0)
        other = network.times[rows] != times
        if self.stored:
            found[other] = np.nan
        elif other.any():
            distinct, index = np.unique(times[other], return_inverse=True)
            values = _from_labels(self.centred.design.formula, network, _labels(network, distinct))
            found[other] = self.centred.matrix(values, (len(distinct), 1))[index, 0]
        return found

    def column(self, index: int, times: np.ndarray) -> np.ndarray:
        """One column of `at`."""
        return self.at(times)[..., index]

    def require_defined(self, times: np.ndarray) -> None:
        """Refuse target times at which the terms have no value."""
        if (undefined := np.isnan(self.at(times)).any(axis=-1)).any():
            raise DataError(
                f"varying has {self.source!r}, which is not known on "
                f"{show_time(_labels(self.network, times[undefined])[0])}. Fit data whose time axis holds that time, "
                "with the response missing there, or use terms in `time`, such as harmonics(time, ...)."
            )


def _from_labels(formula: Formula, network: Network, labels: np.ndarray) -> dict[str, np.ndarray]:
    timed = (name for name in formula.covariates if is_from_time(name, network.layout))
    return {name: from_time(name, network.layout, network.clock, labels) for name in timed}


def _labels(network: Network, times: np.ndarray) -> np.ndarray:
    """Times on the clock as labels again."""
    first = network.time_labels[:1]
    elapsed = times - network.times[0]
    if network.numeric_time:
        return first + elapsed
    steps = np.rint(elapsed * DAY).astype("m8[us]")
    return (
        first + steps.astype(object)
        if first.dtype.kind == "O"
        else first.astype(f"{first.dtype.kind}8[us]") + steps
    )


def split_varying(
    varying: Sequence[str], variables: Variables, layout: Layout
) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """The entries that name station covariates; and those of time, each with the variables that it reads."""
    on_stations, on_time = [], {}
    for entry in varying:
        names = stored_names(parse_entry(entry, "varying", variables), layout)
        require_terms(names, "named in varying=", variables)
        if all(variables[name].dims == (layout.time_dim,) for name in names):
            on_time[entry] = names
        elif entry in variables:
            on_stations.append(entry)
        else:
            raise FormulaError(
                f"varying has {entry!r}. Give terms that depend on time alone, or the name of one station "
                "covariate; put any other in the Dataset first."
            )
    return tuple(on_stations), on_time


def slope_names(terms: Sequence[TimeTerms], taken: Sequence[str]) -> dict[str, tuple[TimeTerms, list[int]]]:
    """Each term's columns, under its first word, such as ``harmonics``. One that comes again is numbered."""
    found: dict[str, tuple[TimeTerms, list[int]]] = {}
    for entry in terms:
        for label, columns in list(entry.centred.design.terms.items())[1:]:
            stem = re.sub(r"\W+", "_", re.sub(r"^[CI]\(", "", label).split("(")[0]).strip("_") or "term"
            names = (f"{stem}{count if count > 1 else ''}" for count in range(1, 1000))
            name = next(name for name in names if name not in (*found, *taken))
            found[name] = entry, [column - 1 for column in columns]
    return found
