"""The largest target. The positions of all its places are held at once, even for a lazy result."""

import math
import os
from contextlib import suppress
from pathlib import Path

from xstlmm.errors import SizeError
from xstlmm.memory import format_size

BYTES_A_PLACE = 200
"""At the peak, while positions are converted and matched with the stations."""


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


def require_room_for_places(count: int, each: float = BYTES_A_PLACE, job: str = "Placing the target") -> None:
    """Refuse so many places at once if they would exhaust the memory."""
    if count * each > 1e8 and count * each > (room := usable_memory()):
        raise SizeError(
            f"{job} would take about {format_size(count * each)} for its {count:,} places, with or without chunks=, "
            f"and this process can have {format_size(room)}. Use coarser cells, or cut the target into parts of "
            f"at most {int(room / each / 2):,} places."
        )
