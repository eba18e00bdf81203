"""``ds.stlmm.plot``: where the stations are, and when they report."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError
from xstlmm.plot.axes import as_map, axes_for, eastings, time_axis, titled
from xstlmm.stations.layout import Stated
from xstlmm.stations.network import Network
from xstlmm.stations.one_time import is_added
from xstlmm.stations.values import decoded
from xstlmm.wording import counted, near_names


class NetworkPlots:
    """Call it for both pictures side by side. ``variable`` defaults to the first on stations and times."""

    def __init__(self, dataset: xr.Dataset, stated: Stated) -> None:
        self._dataset, self._stated = dataset, stated

    def _reports(self, variable: str | None) -> tuple[str, Network, np.ndarray]:
        dataset = self._dataset
        if variable is not None and variable not in dataset.data_vars:
            raise DataError(
                f"{variable!r} is not in the data. {near_names(str(variable), dataset.data_vars)}"
            )
        network = Network.of(dataset, self._stated, variable)
        frame = network.frame
        dims = tuple(
            frame.place_dims if is_added(frame.coords.variables[network.layout.time]) else frame.sizes
        )
        measured = (str(name) for name, array in dataset.items() if set(array.dims) == set(dims))
        names = [variable] if variable else list(measured)
        if not names:
            raise DataError(f"No variable lies on {dims}, so there are no gaps to show. Add one.")
        return names[0], network, network.read(xr.DataArray(decoded(dataset.variables[names[0]]).notnull()))

    def __call__(self, variable: str | None = None, *, ax: Any = None) -> Any:
        """Draw `network` and `gaps` into two axes, and return these."""
        axes = axes_for(ax, 2, (11, 4.2))
        self.network(variable, ax=axes[0])
        self.gaps(variable, ax=axes[1])
        return axes

    def network(self, variable: str | None = None, *, ax: Any = None) -> Any:
        """Map the stations, coloured by the share of times at which they report. Returns the axes."""
        name, network, seen = self._reports(variable)
        ax = axes_for(ax, 1, (6, 4.5))
        style = {
            "s": 18,
            "vmin": 0,
            "vmax": 100,
            "cmap": "viridis_r",
            "edgecolors": "0.25",
            "linewidths": 0.3,
        }
        points = ax.scatter(
            eastings(network.x, network.layout), network.y, c=100 * seen.mean(axis=0), **style
        )
        ax.figure.colorbar(points, ax=ax, label="times with a value [%]", shrink=0.8)
        as_map(ax, network.layout, network.frame.coords, network.y)
        ax.set_title(titled(f"{counted(seen.any(axis=0).sum(), 'station(s)')} with {name}"))
        return ax

    def gaps(self, variable: str | None = None, *, ax: Any = None) -> Any:
        """Show which cells have a value, with stations in order of their first and last. Returns the axes."""
        name, network, seen = self._reports(variable)
        ax = axes_for(ax, 1, (7, 4.5))
        order = np.lexsort((seen[::-1].argmax(axis=0), seen.argmax(axis=0), ~seen.any(axis=0)))
        style = {"cmap": "Blues", "vmin": 0, "vmax": 1.3, "shading": "nearest", "rasterized": True}
        ax.pcolormesh(time_axis(ax, network), np.arange(1, len(order) + 1), seen.T[order], **style)
        ax.set(
            ylabel="stations, by first report", title=titled(f"{name}: {1 - seen.mean():.0%} missing (white)")
        )
        return ax
