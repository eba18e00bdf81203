"""The largest target. The positions of all its places are held at once, even for a lazy result."""

from xstlmm.errors import SizeError
from xstlmm.memory import format_size, usable_memory

BYTES_A_PLACE = 200
"""At the peak, while positions are converted and matched with the stations."""


def require_room_for_places(count: int, each: float = BYTES_A_PLACE, job: str = "Placing the target") -> None:
    """Refuse so many places at once if they would exhaust the memory."""
    if count * each > 1e8 and count * each > (room := usable_memory()):
        raise SizeError(
            f"{job} would take about {format_size(count * each)} for its {count:,} places, with or without chunks=, "
            f"and this process can have {format_size(room)}. Use coarser cells, or cut the target into parts of "
            f"at most {int(room / each / 2):,} places."
        )
