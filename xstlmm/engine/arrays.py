"""Type aliases and block sizes shared by the engine."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Values = Mapping[str, float]
"""Covariance parameters by name."""
Tick = Callable[[int], object]
"""Told how many more units of a long job are done."""


def silent(done: int) -> None:
    """The `Tick` that shows nothing."""


def blocks(count: int, size: float) -> Iterator[slice]:
    """Slices that cover ``range(count)`` in runs of ``size``, and of one at least."""
    step = max(1, int(min(size, count)))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
