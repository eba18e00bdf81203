"""The search for the variables that hold positions, times and ids, by the tables in `rules`."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.caching import cached_property
from xstlmm.errors import FormulaError, LayoutError
from xstlmm.stations.clock import holds_dates
from xstlmm.stations.recognition import rules
from xstlmm.stations.recognition.rules import Rule, plain
from xstlmm.wording import near_names


def has_attributes(variable: xr.Variable, rule: Rule) -> bool:
    """Whether a variable's CF attributes give it the rule's role."""
    attrs = variable.attrs
    return (
        plain(attrs.get("standard_name", "")) in rule.standard_names
        or plain(attrs.get("units", "")) in rule.units
        or plain(attrs.get("axis", "")) == rule.axis
    )


def has_role(name: object, variable: xr.Variable, rule: Rule) -> bool:
    """Whether its attributes do, or its name."""
    return has_attributes(variable, rule) or plain(name) in rule.names


def require_terms(names: Iterable[str], role: str, variables: Collection[Any]) -> None:
    """Refuse a variable of a model that the data lack, and offer the nearest that they have."""
    for name in names:
        if name not in variables:
            raise FormulaError(f"{name!r} ({role}) is not in the data. {near_names(name, variables)}")


def require(ds: xr.Dataset, name: str, what: str) -> None:
    """The same for a part of the layout."""
    if name not in ds.variables:
        raise LayoutError(f"{what} {name!r} is not in the data. {near_names(name, ds.variables)}")


@dataclass(frozen=True)
class Search:
    """A search among the variables that can describe `variable`, or any variable if that is None.

    `known` maps roles to the names that the fitted data used: these count as recognised, and settle ties.
    Without `load`, lazy candidates are not compared.
    """

    ds: xr.Dataset
    variable: str | None
    known: Mapping[str, str]
    load: bool = True

    @cached_property
    def variables(self) -> dict[str, xr.Variable]:
        everything = {name: value for name, value in self.ds.variables.items() if isinstance(name, str)}
        bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in everything.values()}
        dims = set(self.ds.dims if self.variable is None else everything[self.variable].dims)
        return {
            name: value
            for name, value in everything.items()
            if name != self.variable and name not in bounds and set(value.dims) <= dims
        }

    def position(self, rule: Rule) -> str | None:
        """The variable with a role in the position."""
        numeric = {name: value for name, value in self.variables.items() if value.dtype.kind in "fiuOUS"}
        drifting = self._drifting([n for n, value in numeric.items() if has_role(n, value, rule)], rule)
        numeric = {name: value for name, value in numeric.items() if name not in drifting}
        by_attributes = [name for name, value in numeric.items() if has_attributes(value, rule)]
        by_name = [name for name in numeric if plain(name) in rule.names]
        known = [name for name in numeric if name == self.known.get(rule.role)]
        # A scalar, such as a projection's central longitude, yields to whatever has a dimension.
        tiers = [known, self._without_derived(by_attributes, by_name), by_name]
        tiers = [[name for name in tier if numeric[name].ndim] for tier in tiers] + tiers
        return self._choose(tiers, rule.role, "x" if rule in (rules.LONGITUDE, rules.X) else "y")

    def _drifting(self, names: list[str], rule: Rule) -> list[str]:
        """The positions that change in time, where a nominal one stands beside them, as on a mooring."""
        if len(names) < 2:
            return []
        times = [v for v in self.variables.values() if holds_dates(v) or has_attributes(v, rules.TIME)]
        axes = [set(time.dims) for time in times if time.ndim]
        moving = [name for name in names if any(axis <= set(self.variables[name].dims) for axis in axes)]
        renamed = not any(plain(name) in rule.names for name in moving)
        nominal = any(
            "axis" in (attrs := self.variables[name].attrs)
            or "nominal" in plain(f"{name} {attrs.get('long_name')}")
            or (renamed and plain(name) in rule.names)
            for name in names
            if name not in moving
        )
        return [name for name in moving if nominal and name != self.known.get(rule.role)]

    def _without_derived(self, marked: list[str], named: list[str]) -> list[str]:
        """Arithmetic keeps attributes, so a covariate made from a position looks like another. Beside the one that
        has a position's name, such a rival is a data variable against a coordinate, or has quite other values."""
        originals = [name for name in marked if name in named] or [n for n in marked if n in self.ds.coords]
        if len(originals) != 1 or len(marked) == 1:
            return marked
        original = self.variables[originals[0]]

        def derived(name: str) -> bool:
            rival = self.variables[name]
            if not set(original.dims) <= set(rival.dims) or self._is_listed(name) > self._is_listed(
                originals[0]
            ):
                return False
            if originals[0] in self.ds.coords and name not in self.ds.coords:
                return True
            if {original.dtype.kind, rival.dtype.kind} - set("fiu") or original.chunks or rival.chunks:
                return False
            return bool((abs(rival - original) > 0.1 * abs(original)).mean() > 0.5)

        return [name for name in marked if name in originals or not derived(name)]

    def time(self, taken: Iterable[object]) -> str | None:
        """The time coordinate, on a dimension that is not `taken`."""
        along = {n: v for n, v in self.variables.items() if v.ndim == 1 and v.dims[0] not in taken}
        marked = [name for name, value in along.items() if has_attributes(value, rules.TIME)]
        dates = [name for name, value in along.items() if holds_dates(value)]
        axes = [name for name, value in along.items() if value.dims == (name,)]
        named = [name for name in along if plain(name) in rules.TIME_NAMES]
        tiers = [
            [name for name in along if name == self.known.get("time")],
            [name for name in axes if name in marked or name in dates],
            marked,
            dates,
            [name for name in axes if name in named],
            [name for name in named if plain(along[name].dims[0]) in rules.TIME_NAMES or name == "time"],
        ]
        return self._choose(tiers, "time", "time")

    def stray_time(self, dims: tuple[str, ...]) -> str | None:
        """A time that is no axis: a scalar if `dims` is empty, else one time for each place."""
        found = [
            name
            for name, value in self.variables.items()
            if value.dims == dims
            and (
                name in ("time", self.known.get("time"))
                or has_attributes(value, rules.TIME)
                or (plain(name) in rules.TIME_NAMES and holds_dates(value))
            )
        ]
        return min(found, key=lambda name: name not in ("time", self.known.get("time")), default=None)

    def ids(self, dim: str) -> str | None:
        """The variable that names the stations."""
        along = {name: value for name, value in self.variables.items() if value.dims == (dim,)}
        names = {plain(name): name for name in along}
        found = [
            *(name for name in along if name == self.known.get("id")),
            *(name for name, value in along.items() if plain(value.attrs.get("cf_role")) in rules.ID_ROLES),
            *([dim] if dim in along else []),
            *(names[name] for name in rules.ID_NAMES if name in names),
        ]
        stacked = dim in self.ds.xindexes and self.ds.xindexes.is_multi(dim)
        return next((name for name in found if not (stacked and name == dim)), None)

    def _choose(self, tiers: list[list[str]], role: str, option: str) -> str | None:
        found = next((tier for tier in tiers if tier), [])
        tests: tuple[Callable[[str], bool], ...] = (self._is_listed, self._spans_data)
        for test in tests:
            if len(found) > 1:
                found = [name for name in found if test(name)] or found
        if not all(self._agree(found[0], other) for other in found[1:]):
            raise LayoutError(
                f"Several variables could be the {role}, and they differ: {', '.join(map(repr, found))}. "
                f"Choose one: ds.stlmm({option}={found[0]!r})."
            )
        return found[0] if found else None

    def _is_listed(self, name: str) -> bool:
        users = self.ds.data_vars if self.variable is None else [self.variable]
        return any(
            name in str(user.attrs.get("coordinates", user.encoding.get("coordinates", ""))).split()
            for user in (self.ds.variables[user] for user in users)
        )

    def _spans_data(self, name: str) -> bool:
        dims = set(self.variables[name].dims)
        return any(dims < set(self.ds.variables[user].dims) for user in self.ds.data_vars)

    def _agree(self, first: str, second: str) -> bool:
        a, b = self.variables[first], self.variables[second]
        if a.dims != b.dims:
            return False
        if not self.load and (a.chunks or b.chunks):
            return True
        if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
            return bool(np.allclose(a.values, b.values, rtol=2e-7, atol=0, equal_nan=True))
        return a.equals(b)
