"""Data in which some values are pseudo-values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstlmm.caching import cached_property
from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.data import ModelData, fields_of
from xstlmm.engine.observation.corroboration import corroborated
from xstlmm.engine.observation.transforms import POWER
from xstlmm.engine.sites import Sites


class _ChangingSites(Sites):
    """All noise counts as changing in time, whatever it is now, so that one solver serves every sweep."""

    @cached_property
    def station_noise(self) -> Array:  # type: ignore[override]
        return np.zeros(len(self.places))

    @cached_property
    def cell_noise(self) -> Array | None:  # type: ignore[override]
        return self.noise


@dataclass(frozen=True, eq=False, kw_only=True)
class PseudoData(ModelData):
    """Each pseudo-value is the transformed y plus its ``shift``, and has the ``extra`` noise beside the ``known``.

    Where ``side`` is -1 or 1, y is a limit that the true value lies below or above. The ``heavy`` values' noise has
    the tails of Student's t with the variance ``tail``, which is 0 unless the fit is robust. All arrays are (n,).
    """

    side: Array
    tail: float
    heavy: Array
    known: Array
    shift: Array
    extra: Array
    settled: bool = False

    @classmethod
    def of(cls, data: ModelData, side: Array, tail: float) -> "PseudoData":
        """With every value taken as it stands."""
        zeros = np.zeros(len(side))
        sites = data.sites
        known = zeros if sites.noise is None else sites.noise[sites.mask]
        own = {
            "side": side,
            "tail": tail,
            "heavy": side == 0,
            "known": known,
            "shift": zeros,
            "extra": zeros,
        }
        return cls(**fields_of(data, ModelData), **own).moved(zeros, zeros).judged()  # type: ignore[arg-type]

    def moved(self, shift: Array, extra: Array) -> "PseudoData":
        """With other pseudo-values."""
        sites = _ChangingSites(**fields_of(self.sites, Sites) | {"noise": self.on_grid(self.known + extra)})
        return replace(self, sites=sites, shift=shift, extra=extra, settled=False)

    def judged(self, absent: Array | bool = False) -> "PseudoData":
        """If robust, with tails for all readings but those that their neighbours bear out. The absent have no say."""
        if not self.tail:
            return replace(self, heavy=np.zeros(len(self.y), bool))
        z = np.where(absent, np.nan, self.transform.forward(self.y, {POWER: 0.5}))
        return replace(self, heavy=(self.side == 0) & ~corroborated(self.sites, z))

    @property
    def measured(self) -> Sites:
        """The sites with the known noise alone."""
        return Sites(
            **fields_of(self.sites, Sites) | {"noise": self.on_grid(self.known) if self.known.any() else None}
        )

    @cached_property
    def log_jacobian(self) -> float:  # type: ignore[override]
        """Of the transform. A censored value has a probability, which needs none."""
        return self.transform.log_jacobian(self.y[self.side == 0])

    def least_squares(self, values: Values) -> tuple[Array, Array]:
        return self.regress(self.transform.forward(self.y, values) + self.shift)

    def subset(self, keep: Array) -> "PseudoData":
        rows = keep[self.sites.mask]
        part: Any = replace(super().subset(keep), side=self.side[rows], known=self.known[rows])  # type: ignore[call-arg]
        return part.moved(self.shift[rows], self.extra[rows]).judged()
