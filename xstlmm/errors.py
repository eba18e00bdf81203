"""The errors and warnings that xstlmm raises about a user's data or model."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class StlmmError(ValueError):
    """Base of every error about the user's data or model."""


class LayoutError(StlmmError):
    """Stations, times, positions or the CRS cannot be found, or are ambiguous."""


class DataError(StlmmError):
    """The values cannot be used as they are."""


class FormulaError(StlmmError):
    """The formula is malformed, not allowed, or does not suit the data."""


class ModelError(StlmmError):
    """An option or a parameter is invalid, or the covariance is singular."""


class SizeError(StlmmError):
    """The job does not fit in the memory budget."""


class FileError(StlmmError):
    """A file cannot be read or written."""


class StlmmWarning(UserWarning):
    """Base of every warning that xstlmm gives."""


class DataWarning(StlmmWarning):
    """The data are usable, but something in them looks wrong."""


class ConvergenceWarning(StlmmWarning):
    """The optimiser stopped before it reached an optimum."""


_collected: ContextVar[list[StlmmWarning] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[StlmmWarning]]:
    """Gather this thread's calls of `warn` in a list, in place of showing them."""
    found: list[StlmmWarning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[StlmmWarning] = DataWarning) -> None:
    """Warn, pointing at the first line outside the package."""
    if (found := _collected.get()) is not None:
        found.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_one_of(option: str, value: object, known: Collection[str], more: str = "") -> None:
    """Refuse an option that is not among the known ones."""
    if not isinstance(value, str) or value not in known:
        near = difflib.get_close_matches(str(value).lower(), known, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ModelError(
            f"{option}={value!r} is not known. Use one of {', '.join(map(repr, known))}{more}.{hint}"
        )
