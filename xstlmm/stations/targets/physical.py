"""The values that a quantity can take, as far as its attributes tell, and predictions that leave them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xstlmm.errors import warn
from xstlmm.stations.panel import Panel
from xstlmm.stations.recognition.rules import plain

_SHARE = re.compile(
    r"relative_humidity|area_fraction|albedo$|^(mass|mole|volume)_fraction_|cloud_cover|saturation$"
)
_SHARE_NAMES = {"rh", "hurs", "relh", "rhum", "humidity", "clt", "tcc"}
_AMOUNT = re.compile(
    r"precipitation|rainfall|snowfall|snow_(thickness|amount)|concentration_of|^wind_speed|specific_humidity"
    r"|downwelling_shortwave|duration_of_sunshine|wave_significant_height|visibility|transport_in_river"
)
_CHANGE = re.compile(r"anomaly|tendency|change|difference")


def physical_limits(name: str, attrs: Mapping[Any, Any]) -> tuple[float, float]:
    """The lowest and the highest possible value.

    >>> physical_limits("x", {"standard_name": "relative_humidity", "units": "%"})
    (0.0, 100.0)
    """
    standard = plain(attrs.get("standard_name", ""))
    unit = str(attrs.get("units", "")).strip().lower()
    low = -np.inf
    high = np.inf
    percent = unit in ("%", "percent")
    titles = f"{standard} {plain(attrs.get('long_name', ''))} {plain(name)}".split()
    if not any(map(_CHANGE.search, titles)):
        if _SHARE.search(standard) or (
            percent and (plain(name) in _SHARE_NAMES or any(map(_SHARE.search, titles)))
        ):
            low = 0.0
            high = 100.0 if percent else 1.0 if unit in ("", "1", "m3 m-3") else np.inf
        elif _AMOUNT.search(standard):
            low = 0.0
    valid = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", low), attrs.get("valid_max", high)]))
    if valid.dtype.kind in "fiu" and valid.size == 2:
        low = max(low, float(valid[0]))
        high = min(high, float(valid[1]))
    return low, high


class Possible(NamedTuple):
    """The ``limits`` that every measured value of a response keeps, by "min" and "max", but for some ``slack``."""

    response: str
    limits: dict[str, float]
    slack: float

    @classmethod
    def of(cls, panel: Panel) -> "Possible":
        """From its attributes and its values."""
        values = panel.readings.extremes
        low, high = physical_limits(panel.response, panel.attrs)
        limits = {
            word: limit
            for word, limit, side in (("min", low, -1), ("max", high, 1))
            if np.isfinite(limit) and not (side * values > side * limit).any()
        }
        return cls(panel.response, limits, 1e-6 * float(np.nanstd(values)) if limits else 0.0)

    def check(self, predicted: np.ndarray, wanted: np.ndarray | None = None) -> None:
        """Warn of ``wanted`` predictions beyond a limit."""
        for word, limit in self.limits.items():
            side = 1 if word == "max" else -1
            beyond = (side * predicted > side * limit + self.slack) & (True if wanted is None else wanted)
            if beyond.any():
                warn(
                    f"Predictions of {self.response!r} reach {side * (side * predicted[beyond]).max():.5g}, beyond the "
                    f"physical limit of {limit:g}, of which the model knows nothing. Use .clip({word}={limit:g}) on "
                    + ("them, or fit with transform='sqrt'." if (limit, side) == (0, -1) else "them."),
                    topic=f"{word} of {self.response}",
                )
