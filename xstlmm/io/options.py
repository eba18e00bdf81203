"""The options of the readers, checked once."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from xstlmm.errors import ModelError, require_one_of
from xstlmm.io.bins import parse_freq
from xstlmm.memory import DEFAULT_BUDGET, parse_budget
from xstlmm.stations.crs import to_wkt

_CHOICES = {"duplicates": ("mean", "first"), "decimal": (".", ","), "dayfirst": (True, False)}
_METHODS = ("mean", "sum", "min", "max")
_LISTS = ("station", "time", "variables", "missing")


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The keywords of `open_stations`, with lists as tuples of text, `crs` as WKT and `memory` in bytes.

    `keep_codes` says that `missing` was given as an empty list, or as the empty text that a command line can pass.
    """

    station: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    sites: Any = None
    variables: tuple[str, ...] = ()
    name: str | None = None
    duplicates: str | None = None
    freq: str | None = None
    how: str | dict[str, str] | None = None
    dayfirst: bool | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    memory: int = DEFAULT_BUDGET
    keep_codes: bool = False

    @classmethod
    def of(cls, **values: Any) -> "ReadOptions":
        """From a user's values; None leaves an option at its default."""
        known = [field.name for field in fields(cls) if field.name != "keep_codes"]
        for option in values:
            if option not in known:
                raise ModelError(f"{option}= is no option for files. The options are {', '.join(known)}.")
        given = {key: _checked(key, value) for key, value in values.items() if value is not None}
        if "how" in given and "freq" not in given:
            raise ModelError("how= says what a bin of times holds. Give its width too, as in freq='1D'.")
        return cls(**given, keep_codes=given.get("missing") in ((), ("",)))

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that the user has named."""
        return (*self.station, *self.time, *self.variables, *filter(None, (self.x, self.y)))

    @property
    def missing_numbers(self) -> list[float]:
        """The numbers among `missing`."""
        found = []
        for text in self.missing:
            try:
                found.append(float(text.replace(",", ".")))
            except ValueError:
                continue
        return found


def _checked(option: str, value: Any) -> Any:
    if option == "sites":
        return value
    if option == "crs":
        return to_wkt(value)
    if option == "memory":
        return parse_budget(value)
    if option == "how":
        methods = {str(name): how for name, how in value.items()} if isinstance(value, Mapping) else None
        for method in [value] if methods is None else methods.values():
            require_one_of("how", method, _METHODS, ", or a mapping of variables to these")
        return value if methods is None else methods
    if option in _CHOICES:
        if not isinstance(value, str | int) or value not in _CHOICES[option]:
            raise ModelError(f"{option}={value!r} must be {' or '.join(map(repr, _CHOICES[option]))}.")
        return value
    if option in _LISTS:
        items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        if not all(isinstance(item, str | numbers.Real) for item in items):
            raise ModelError(f"{option}={value!r} must be a text or a number, or a list of them.")
        return tuple(map(str, items))
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"{option}={value!r} must be a text that is not empty.")
    if option == "freq":
        parse_freq(value)
    return value
