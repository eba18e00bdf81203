"""``fit.plot``."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xstlmm.errors import DataError
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results import screening, validation
from xstlmm.model.results.filling import filled_arrays
from xstlmm.model.results.request import Request
from xstlmm.plot.axes import as_map, axes_for, eastings, time_axis, titled
from xstlmm.plot.maps import draw_map
from xstlmm.plot.screen import draw_screen
from xstlmm.plot.variogram import draw_variogram
from xstlmm.stations.values import as_text
from xstlmm.wording import near_names

_MOST_POINTS = 20_000


class FitPlots:
    """Each picture draws into ``ax``, as many matplotlib axes as it has panels, or into new ones; it returns them.

    Of a fit with several responses, all but `variogram` draw the one that ``response`` names.
    """

    def __init__(self, model: FittedModel) -> None:
        self._model, self._panel = model, model.panel
        self._spatial = len(model.panel.network.times) == 1

    def variogram(self, *, ax: Any = None) -> Any:
        """The empirical (dots) and fitted (lines) semivariogram, against distance and against lag. Two panels.

        The dotted line is the sill, and the brackets under it mark the station and the time effects' variances.
        A spatial fit has the first panel alone. Several responses have such a row for each pair, without the marks.
        """
        rows, (columns, width) = (
            math.comb(len(self._model.views) + 1, 2),
            (1, 6) if self._spatial else (2, 11),
        )
        axes = axes_for(ax, rows * columns, (width, 1.4 + 3 * rows), rows=rows)
        draw_variogram(self._model, np.ravel(axes))
        return axes

    def map(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        time: Any = None,
        kind: str = "observation",
        response: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The prediction and its standard error at one time, by default the first, with the stations. Two panels.

        ``target``, ``time`` and ``kind`` are as for `Fit.predict`.
        """
        model = self._model.view(response, "plot.map")
        axes = axes_for(ax, 2, (11, 3.9))
        draw_map(model, target, time, kind, axes)
        return axes

    def _station(self, station: Any) -> int:
        if self._spatial:
            raise DataError(
                "A spatial fit has no record of a station to draw. Use plot.map or plot.residuals."
            )
        wanted = str(as_text(np.ravel(station))[0])
        ids = self._panel.network.ids
        if not (found := np.flatnonzero(ids == wanted)).size:
            raise DataError(f"There is no station {wanted!r}. {near_names(wanted, ids.tolist())}")
        return int(found[0])

    def screen(self, station: Any, *, flags: xr.Dataset | None = None, ax: Any = None) -> Any:
        """The record of the station with this id, with its faults and adjusted values, over its scores. Two panels.

        ``flags`` is the result of `Fit.screen`, which is otherwise computed.
        """
        self._model.require_one_response("plot.screen")
        index = self._station(station)
        if flags is not None and not {"outlier", "score", "expected", "shift_time", "shift_size"} <= set(
            getattr(flags, "data_vars", ())
        ):
            raise DataError("flags= is no result of fit.screen(). Give that, or leave it out.")
        axes = axes_for(ax, 2, (9, 5), rows=2)
        draw_screen(
            self._model,
            screening.screen(self._model, screening.THRESHOLD) if flags is None else flags,
            index,
            axes,
        )
        return axes

    def series(
        self, station: Any, *, interval: float = 0.95, response: str | None = None, ax: Any = None
    ) -> Any:
        """The record of the station with this id, with its gaps filled and their interval. One panel."""
        model = self._model.view(response, "plot.series")
        panel, network, name = model.panel, model.panel.network, model.panel.response
        wanted = network.ids[index := self._station(station)]
        arrays = filled_arrays(model, Request.of(interval=interval), None, network.ids == wanted)[..., index]
        ax = axes_for(ax, 1, (9, 3.6))
        times = time_axis(ax, network)
        measured = panel.y[:, index]
        mean, _, lower, upper, _ = arrays
        ax.fill_between(
            times,
            lower,
            upper,
            color="tab:orange",
            alpha=0.25,
            linewidth=0,
            label=f"{100 * interval:g}% interval",
        )
        ax.plot(times, mean, color="0.6", linewidth=0.7)
        ax.plot(times, measured, ".", color="tab:blue", markersize=4, label="measured")
        ax.plot(
            times,
            np.where(np.isnan(measured), mean, np.nan),
            ".",
            color="tab:orange",
            markersize=4,
            label="filled",
        )
        ax.set(ylabel=titled(name, panel.attrs.get("units")))
        ax.set_title(titled(f"station {wanted}"), loc="left")
        ax.legend(ncols=3, fontsize="small", frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
        return ax

    def residuals(self, *, response: str | None = None, ax: Any = None) -> Any:
        """Standardised leave-one-out residuals: against normal quantiles, the prediction and time, and mapped.

        Four panels. Of more than 20,000 points, the largest and an even sample of the rest are drawn.
        A spatial fit has no panel for time.
        """
        model, network = self._model.view(response, "plot.residuals"), self._panel.network
        found = validation.residuals(model, None)
        raw, score = (network.read(found[name]) for name in ("raw", "standardised"))
        data = model.posterior.data
        predicted = model.on_panel(data.transform.forward(data.y, model.posterior.values)) - raw
        time, station = np.nonzero(np.isfinite(score))
        order = np.argsort(score[time, station])
        ranks = np.arange(len(order))
        ranks = ranks[(ranks % -(-len(order) // _MOST_POINTS) == 0) | (np.minimum(ranks, ranks[::-1]) < 500)]
        cells = (time[order[ranks]], station[order[ranks]])
        style = {"markersize": 2, "alpha": 0.5, "rasterized": True}

        axes = axes_for(ax, 3, (14, 4)) if self._spatial else axes_for(ax, 4, (10, 7), rows=2)
        axes[0].plot(special.ndtri((ranks + 0.5) / len(order)), score[cells], ".", **style)
        axes[0].axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        axes[0].set_xlabel("normal quantile")
        axes[1].plot(predicted[cells], score[cells], ".", **style)
        axes[1].set_xlabel(titled(f"leave-one-out prediction of {model.panel.response}", model.unit))
        if not self._spatial:
            axes[2].plot(time_axis(axes[2], network)[cells[0]], score[cells], ".", **style)
        for panel in axes[:-1]:
            panel.set_ylabel("standardised residual")
        counts = np.bincount(station, minlength=len(network.x))
        spread = np.sqrt(
            np.bincount(station, score[time, station] ** 2, len(counts))[counts > 0] / counts[counts > 0]
        )
        drawn = axes[-1].scatter(
            eastings(network.x, network.layout)[counts > 0],
            network.y[counts > 0],
            c=spread,
            s=18,
            cmap="magma_r",
            vmin=0,
            edgecolors="0.25",
            linewidths=0.3,
        )
        axes[-1].figure.colorbar(drawn, ax=axes[-1], label="root mean square residual", shrink=0.8)
        as_map(axes[-1], network.layout, network.frame.coords, network.y)
        return axes
