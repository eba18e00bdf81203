"""A map of one time's prediction, beside its standard error."""

from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import DataError, collect_warnings
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results.prediction import predict
from xstlmm.model.results.request import Request
from xstlmm.plot.axes import as_map, eastings, titled
from xstlmm.stations.clock import show_time
from xstlmm.stations.space import convert, crs_units, read_positions
from xstlmm.stations.targets.target import Target


def draw_map(model: FittedModel, given: xr.Dataset | xr.DataArray, time: Any, kind: str, axes: Any) -> None:
    """Predict at one time, and draw it with the stations that reported then."""
    request = Request.of(kind)
    panel = model.panel
    target = Target.of(panel, given, time)
    if time is not None and len(target.times) != 1:
        raise DataError(
            f"time={time!r} selects {len(target.times)} times. A map shows one: give a single time."
        )
    first = target.dataset.isel({target.time_dim: [0]}).compute()
    with collect_warnings():  # The target has been warned about already.
        once = Target.of(panel, first)
    result = predict(model, once, request, None).isel({target.time_dim: 0})
    layout = target.layout
    network = panel.network
    shape = [result.sizes[dim] for dim in target.place_dims]
    x, y = (axis.reshape(shape) for axis in read_positions(first, layout))
    x = eastings(x, layout)

    stations = network.x, network.y
    if layout.crs and network.layout.crs:
        stations = tuple(axis / crs_units(layout) for axis in convert(network.layout, *stations, layout.crs))  # type: ignore[assignment]
    reporting = panel.used[network.times == target.times[0]].any(axis=0)
    shown = reporting if reporting.any() else panel.used.any(axis=0)
    shown = shown & (len(network.layout.place_dims) == 1)  # The fitted cells of a grid would hide the map.

    name = panel.response
    unit = panel.attrs.get("units")
    layers: list[tuple[Any, str, str]] = [
        (result[name], "RdYlBu_r", name),
        (np.sqrt(result[f"{name}_variance"]), "magma_r", "standard error"),
    ]
    for ax, (values, colours, title) in zip(axes, layers, strict=True):
        values = values.transpose(*target.place_dims).values
        # A cell on a station has no error at all, which would wash out the rest.
        style = {
            "cmap": colours,
            "vmin": np.nanpercentile(values, 0.1) if np.isfinite(values).any() else None,
        }
        if x.ndim == 2 and np.isfinite(x + y).all():
            drawn = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
        else:
            drawn = ax.scatter(x, y, c=values, s=30, **style)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.plot(
            eastings(stations[0], layout, x)[shown],
            stations[1][shown],
            "o",
            markersize=2.5,
            color="black",
            markeredgecolor="white",
            markeredgewidth=0.3,
        )
        ax.figure.colorbar(drawn, ax=ax, label=titled(title, unit), shrink=0.8)
        when = "" if network.timeless else f", {show_time(result[layout.time].values[()])}"
        ax.set(title=titled(title + when), **limits)
        as_map(ax, layout, first, y)
