"""What the pictures share: getting axes, labels with units, map axes and time axes."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import ModelError
from xstlmm.extras import need
from xstlmm.stations.layout import Layout
from xstlmm.stations.network import Network
from xstlmm.stations.space import unwrap
from xstlmm.wording import counted


def pyplot() -> Any:
    """matplotlib's pyplot, or an error that names the extra."""
    return need("matplotlib.pyplot", "A picture")


def axes_for(given: Any, count: int, size: tuple[float, float], rows: int = 1) -> Any:
    """The user's axes or new ones: one Axes if ``count`` is 1, else a flat array."""
    if given is None:
        given = pyplot().subplots(rows, count // rows, figsize=size, layout="constrained")[1]
    found = np.ravel(given)
    if len(found) != count:
        raise ModelError(
            f"This picture has {counted(count, 'panel(s)')}, but ax= holds {len(found)} axes. Give {count}, or none."
        )
    return found[0] if count == 1 else found


def titled(name: object, unit: object = None) -> str:
    """A label, with any unit in brackets. A dollar sign stays one."""
    return (str(name) if unit in (None, "", "1") else f"{name} [{unit}]").replace("$", r"\$")


def eastings(x: np.ndarray, layout: Layout, beside: np.ndarray | None = None) -> np.ndarray:
    """x to draw: longitudes without a seam, on the same side of it as those in ``beside``."""
    if not layout.geographic:
        return x
    if beside is not None:
        return unwrap(x, (np.nanmin(beside) + np.nanmax(beside)) / 2)
    turned = unwrap(x, 180.0 if np.nanmin(x) < 0 else 0.0)
    return turned if np.nanmax(turned) - np.nanmin(turned) < np.nanmax(x) - np.nanmin(x) - 90 else x


def as_map(ax: Any, layout: Layout, coords: xr.Dataset, y: np.ndarray) -> None:
    """Label the axes, and give a kilometre the same length along both."""
    ax.set_xlabel(titled(layout.x, coords[layout.x].attrs.get("units")))
    ax.set_ylabel(titled(layout.y, coords[layout.y].attrs.get("units")))
    middle = (np.nanmin(y) + np.nanmax(y)) / 2
    ax.set_aspect(1 / max(np.cos(np.radians(middle)), 0.2) if layout.geographic else 1)
    ax.locator_params(nbins=5)


def time_axis(ax: Any, network: Network) -> np.ndarray:
    """Label the x axis as time, and return where each of the network's times lies on it."""
    labels, name = network.time_labels, network.layout.time
    ax.set_xlabel(titled(name, network.time_unit if network.numeric_time else None))
    if labels.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8, minticks=3))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if labels.dtype.kind in "Mfiu":
        return labels
    if labels.dtype.kind == "O":  # matplotlib knows no model calendars, so ticks are named by hand.
        ticks = np.unique(np.linspace(0, len(labels) - 1, 4).astype(int))
        ax.set_xticks(network.times[ticks], [label.strftime("%Y-%m-%d") for label in labels[ticks]])
    return network.times
