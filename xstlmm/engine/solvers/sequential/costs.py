"""The cost model of one span: operations, seconds and bytes.

The operation counts follow the matrix products of `sweep`, `adjoint` and `span_filter`. The constants in the
seconds are empirical. They choose the solver and the cuts between spans, and so change no result beyond
rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.solvers.base import FLOP
from xstlmm.engine.solvers.sequential.gaps import sparse_times
from xstlmm.engine.solvers.sequential.scaling import block_gaps
from xstlmm.engine.solvers.sequential.sweep import FEW_MODES


class SpanSize(NamedTuple):
    """The dimensions of one span, or of many if the fields are arrays.

    ``block`` is the mean number of gaps in a gap's block. ``neighbours`` counts the adjacent spans, and
    ``active`` the stations that report after the span.
    """

    modes: Any
    profiles: Any
    times: Any
    gaps: Any
    block: Any
    neighbours: Any = 0
    active: Any = 0

    @classmethod
    def of(cls, mask: Array, shared: int, profiles: int, neighbours: int = 0, active: int = 0) -> "SpanSize":
        """From the mask (T, S) of a span's own stations, with ``shared`` time effects and ``profiles`` of rank one."""
        modes = mask.shape[1] + shared
        reports = mask.sum(axis=1)
        gaps = np.where(sparse_times(reports, modes), reports, modes - reports)
        block = float(gaps @ np.maximum(gaps, block_gaps(modes))) / max(gaps.sum(), 1)
        return cls(modes, profiles, len(mask), float(gaps.sum()), block, neighbours, active)

    @property
    def effects(self) -> Any:
        """q, the number of random effects."""
        return 1.0 * self.modes * (self.profiles + self.neighbours)

    def work(self, redone: float = 0.0) -> tuple[Any, Any]:
        """The operations and seconds of one likelihood with derivatives, if the share ``redone`` is not stored."""
        modes, _, times, gaps, block, neighbours, active = self
        effects, state = self.effects, (self.profiles + 1.0) * active
        width, cells = modes + effects, 1.0 * times * modes
        forward = gaps * (4 * modes * width + effects**2 + block * (6 * modes + 2 * width + block))
        backward = gaps * (8 * modes * width + 2 * effects * width + block * (8 * modes + 4 * width))
        between_spans = 8 * effects**3 + effects * state * (8 * effects + 5 * state)
        flops = forward * (1 + 4 * redone) + backward + 100 * cells * modes + 30.0 * modes**3 + between_spans
        blocks = gaps / np.maximum(block, 1) + times / 100
        passes = 3.5e-7 * cells * (1 + neighbours / 8) + 3e-8 * gaps * width + 3e-8 * state**2
        return flops, 1.5e-3 * (1 + neighbours) + flops * FLOP + passes + blocks * (
            2e-4 + 6e-9 * modes * width
        )

    @property
    def _segments(self) -> float:
        """About the number of segments, which is also the number of blocks in each."""
        return float(np.sqrt(min(self.times, self.gaps / block_gaps(self.modes) + self.times / 12))) + 2

    @property
    def block_bytes(self) -> float:
        """The bytes of all the sweep's blocks, which may be stored or recomputed."""
        width = self.modes + self.effects
        states = 2 * (self.modes <= FEW_MODES) * self._segments**2 * self.modes * width
        return float(8 * (self.gaps * (self.modes + width + 2 * self.block) + states) + 1)

    @property
    def persistent_bytes(self) -> float:
        """The bytes that the span always holds."""
        states = self._segments * self.modes * (self.modes + self.effects)
        state = (self.profiles + 1) * self.active
        between_spans = 6 * self.effects**2 + state * (2 * self.effects + state)
        return float(8 * (states + between_spans + self.times * (50 * self.modes + 6 * self.effects)))

    @property
    def temporary_bytes(self) -> float:
        """The bytes of work space while the span is worked on."""
        width = self.modes + self.effects
        return float(8 * width * (self._segments * (3 * self.modes + 12 * self.block) + 18 * width))
