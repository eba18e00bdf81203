"""One station's record with what screening found in it."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.screening import shift_labels
from xstlmm.plot.axes import time_axis, titled


def draw_screen(model: FittedModel, flags: xr.Dataset, station: int, axes: Any) -> None:
    """The values beside those that were expected and any adjusted ones; and their scores."""
    panel, network = model.panel, model.panel.network

    def read(name: str) -> np.ndarray:
        return np.broadcast_to(network.read(flags[name]) if name in flags else 0, panel.y.shape)[:, station]

    outlier, stuck = (read(name).astype(bool) for name in ("outlier", "stuck"))
    offset, steps = read("offset"), read("step_size")
    steps = np.where(shift_labels(network.time_labels) == read("shift_time"), read("shift_size"), steps)
    for ax, values in zip(axes, (panel.y[:, station], read("score")), strict=True):
        times, lone = time_axis(ax, network), outlier & ~stuck
        ax.plot(times, values, ".", color="tab:blue", markersize=4, label="measured")
        ax.plot(times[lone], values[lone], "o", color="tab:red", fillstyle="none", label="outlier")
        if stuck.any():
            ax.plot(times[stuck], values[stuck], "x", color="tab:purple", markersize=4, label="stuck")
        for time in times[steps != 0]:
            ax.axvline(time, color="tab:orange")
    for time, size in zip(times[steps != 0], steps[steps != 0], strict=True):
        place = {"xycoords": ("data", "axes fraction"), "xytext": (3, -3), "textcoords": "offset points"}
        axes[1].annotate(
            titled(f"step of {size:+.3g}", model.unit), (time, 1), va="top", fontsize="small", **place
        )
    if offset.any():
        adjusted = np.where(outlier | (offset == 0), np.nan, panel.y[:, station] - offset)
        axes[0].plot(times, adjusted, ".", color="tab:orange", markersize=3, label="adjusted")
    axes[0].plot(times, read("expected"), color="0.6", linewidth=0.7, zorder=1, label="expected")
    axes[0].set(xlabel="", ylabel=titled(panel.response, panel.attrs.get("units")))
    axes[0].set_title(titled(f"station {network.ids[station]}"), loc="left")
    axes[0].legend(ncols=5, fontsize="small", frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    axes[1].axhline(0, color="0.6", linewidth=0.7)
    axes[1].set_yscale("symlog", linthresh=10, linscale=2, subs=[2, 5])
    axes[1].autoscale_view()
    axes[1].yaxis.set_major_formatter("{x:g}")
    axes[1].set(ylabel="score", xlim=axes[0].get_xlim())
