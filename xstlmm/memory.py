"""The memory budget: its default, its spellings and how sizes are shown."""

import math
import numbers
import os
from contextlib import suppress
from pathlib import Path

from xstlmm.errors import ModelError, SizeError

DEFAULT_BUDGET = 4_000_000_000


def parse_budget(memory: float | str | None) -> int:
    """Bytes from a number of bytes, a text such as ``"4 GB"``, or None for the default."""
    if memory is None:
        return DEFAULT_BUDGET
    size = math.nan
    if isinstance(memory, str):
        from dask.utils import parse_bytes

        try:
            size = parse_bytes(memory)
        except (ValueError, OverflowError):
            size = math.nan
    elif isinstance(memory, numbers.Real):
        size = float(memory)
    if not 1e6 <= size < math.inf:
        raise ModelError(f"memory={memory!r} is no usable budget: give 1 MB or more, in bytes or as '4 GB'.")
    return int(size)


def format_size(size: float) -> str:
    """A number of bytes as people read it.

    >>> format_size(2.5e9)
    '2.5 GB'
    """
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def usable_memory() -> float:
    """The bytes that this process may have: the machine's, or less by its container's or its own limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            with suppress(OSError):  # The libraries have taken some of the address space.
                allowed -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append(allowed)
    return min(limits) if min(limits) < math.inf else 32e9


def require_room(size: float, budget: float, job: str, cure: str) -> None:
    """Refuse a job whose estimated size in bytes is over the budget, or more than the machine has."""
    if size > budget:
        raise SizeError(
            f"{job} would take about {format_size(size)}, over the memory budget of {format_size(budget)}. "
            f"{cure}, or raise memory=."
        )
    if size > 1e9 and size > (room := usable_memory()):
        raise SizeError(
            f"{job} would take about {format_size(size)}, and this process can have {format_size(room)}. {cure}."
        )
