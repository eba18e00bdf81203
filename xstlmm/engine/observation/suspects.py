"""What the readings alone say of each other: which look wrong, and which are borne out."""

from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.observation.corroboration import corroborated
from xstlmm.engine.observation.medians import at_natural_limit, gridded, gross_errors, upper_median
from xstlmm.engine.observation.stuck import stuck
from xstlmm.engine.sites import Sites

_CONTAMINATED = 0.04
"""Heavy tails, even those of rain, put a smaller share of the readings far from their neighbours."""


class Suspects(NamedTuple):
    """For each reading (n,): its ``error`` if it is gross or stuck, else 0; whether it is ``stuck``; whether it is
    ``certain`` to be wrong; and whether it is ``corroborated``. Sound readings' errors have the ``spread``.

    Stuck readings are certain to be wrong, and so are gross errors if there are more than heavy tails explain.
    """

    error: Array
    stuck: Array
    certain: Array
    corroborated: Array
    spread: float

    @classmethod
    def of(cls, sites: Sites, z: Array, exact: Any = True) -> "Suspects":
        """From the readings z (n,), NaN where withheld. Those that are not ``exact``, or at a natural limit, pass."""
        judged = exact & np.isfinite(z) & ~at_natural_limit(gridded(sites, z))[sites.mask]
        frozen = stuck(sites, z, judged)
        moving = np.where(frozen, np.nan, z)
        if not np.isfinite(moving).any():
            frozen, moving = np.zeros(len(z), bool), z
        for wary in (False, True):
            error, spread = gross_errors(sites, moving, judged, wary=wary)
            sizes = np.abs(np.sign(error) if wary else error)  # Common errors meet by chance at any size.
            error[borne_out := corroborated(sites, moving, sizes)] = 0
            if not (common := np.count_nonzero(error) > _CONTAMINATED * np.isfinite(z).sum()):
                break
        certain = frozen | ((error != 0) & common)
        error = np.where(frozen, z - _typical(sites, moving), error)
        return cls(error, frozen, certain, borne_out, spread)


def _typical(sites: Sites, z: Array) -> Array:
    """(n,): the median of each reading's time, or of all times."""
    middle = np.nan_to_num(upper_median(gridded(sites, z), 1), nan=np.nanmedian(z))
    return np.broadcast_to(middle, sites.mask.shape)[sites.mask]
