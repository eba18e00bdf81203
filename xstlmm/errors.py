"""The errors and warnings that xstlmm raises about a user's data or model."""

import os
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from xstlmm.wording import did_you_mean, printable

_PACKAGE = str(Path(__file__).parent) + os.sep


class StlmmError(ValueError):
    """Base of every error about the user's data or model."""

    def __str__(self) -> str:
        return printable(super().__str__())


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

    topic: str | None = None


class DataWarning(StlmmWarning):
    """The data are usable, but something in them looks wrong."""


class ConvergenceWarning(StlmmWarning):
    """The optimiser stopped before it reached an optimum."""


class ApproximationWarning(StlmmWarning):
    """No exact solver fits in memory, so an approximate one is used."""


class PerformanceWarning(StlmmWarning):
    """The fit will take long, and an option would be much faster."""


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


def warn(message: str, category: type[StlmmWarning] = DataWarning, *, topic: str | None = None) -> None:
    """Warn, pointing at the line that called the package. Warnings of one ``topic`` differ only in their figures."""
    warning = category(printable(message))
    warning.topic = topic
    if (found := _collected.get()) is not None:
        found.append(warning)
        return
    frames = enumerate((frame for frame, _ in traceback.walk_stack(sys._getframe())), 1)
    ours = [level for level, frame in frames if frame.f_code.co_filename.startswith(_PACKAGE)]
    warnings.warn(warning, stacklevel=ours[-1] + 1)


def warn_once(found: Iterable[StlmmWarning], told: set[str] | None = None) -> None:
    """Give the first collected warning of each topic or text, unless it is among those ``told``, which grow."""
    told = set() if told is None else told
    for warning in found:
        if (key := warning.topic or str(warning)) not in told:
            told.add(key)
            warn(str(warning), type(warning), topic=warning.topic)


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold the block's warnings back, and then give one of each."""
    with collect_warnings() as found:
        yield
    warn_once(found)


def require_one_of(option: str, value: object, known: Collection[str], more: str = "") -> None:
    """Refuse an option that is not among the known ones."""
    if not isinstance(value, str) or value not in known:
        choices = f"Use one of {', '.join(map(repr, known))}{more}."
        raise ModelError(f"{option}={value!r} is not known. {choices} {did_you_mean(value, known)}".rstrip())
