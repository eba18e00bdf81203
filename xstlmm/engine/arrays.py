"""Type aliases shared by the engine, and a helper to work through long axes in blocks."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Values = Mapping[str, float]
"""Covariance parameters by name."""
Tick = Callable[[int], object]
"""A progress callback, which is given the number of units of work just finished."""


def silent(done: int) -> None:
    """The progress callback that does nothing."""


def blocks(count: int, size: float) -> Iterator[slice]:
    """Consecutive slices that cover ``range(count)``, each of length ``size`` at most, and one at least."""
    step = max(1, int(min(size, count)))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
