"""The empirical and the fitted semivariogram, with the variance components marked."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.model.fitted import FittedModel
from xstlmm.model.matrices import DIMS
from xstlmm.model.variograms import pair_curve, pair_labels, residual_variogram
from xstlmm.plot.axes import pyplot, titled

_TINY = 1e-12
_CLASSES = {"distance": "space_lag", "lag": "time_lag"}


def draw_variogram(model: FittedModel, axes: Any) -> None:
    """A row of axes for each pair of responses."""
    empirical = residual_variogram(model, model.posterior.values, None, None)
    pairs = list(combinations_with_replacement(model.views, 2))
    for pair, row in zip(pairs, np.reshape(axes, (len(pairs), -1)), strict=True):
        labels = dict(zip(DIMS, (view.panel.response for view in pair), strict=True))
        _draw_pair(pair, empirical.sel(labels) if model.panel.joint else empirical, row)


def _draw_pair(pair: Sequence[FittedModel], empirical: xr.Dataset, axes: Any) -> None:
    """Against distance for a few lags, and against lag for a few distances."""
    (names, unit), (model, other) = pair_labels(*pair), pair
    title = (
        "semivariance" if not model.whole else f"{'cross-' * (model is not other)}semivariance\nof {names}"
    )
    panels = ("distance", "lag", "time_lag"), ("lag", "distance", "space_lag")
    for ax, (along, across, dim) in zip(axes, panels, strict=False):
        used = np.flatnonzero((empirical["pairs"] > 0).any([name for name in empirical.dims if name != dim]))
        spread = np.unique(np.round((len(used) - 1) * np.array([0, 1 / 15, 4 / 15, 1])).astype(int))
        chosen = used[spread] if len(used) else used
        reach = np.nan_to_num(float(empirical[along].max())) or float(empirical[_CLASSES[along]].max()) or 1.0
        fine = np.linspace(_TINY * reach, reach, 200)
        for index, colour in zip(
            chosen, pyplot().get_cmap("viridis")(np.linspace(0, 0.85, len(chosen))), strict=True
        ):
            row = empirical.isel({dim: index})
            held = float(row[across].weighted(row["pairs"]).mean())
            ax.plot(row[along], row["semivariance"], "o", color=colour, markersize=3.5)
            curve = _curve(pair, along, fine, held)
            ax.plot(fine, curve, color=colour, label=f"{held:.3g}")
        if not len(chosen):  # No station measures both, so there is only the model's curve.
            ax.plot(fine, _curve(pair, along, fine, 0.0), color="0.2", label="0")
        ax.set(
            xlabel=titled(along, empirical[along].attrs["units"]),
            ylabel=titled(title, unit),
        )
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "ncols": 4}
        small = {"fontsize": "small", "title_fontsize": "small", "columnspacing": 1, "handlelength": 1.2}
        if len(axes) > 1:
            ax.legend(title=titled(across, empirical[across].attrs["units"]), **above, **small)
        if not model.whole:
            _mark(model, ax, along, reach, np.inf if len(axes) > 1 else 0.0)


def _curve(pair: Sequence[FittedModel], along: str, separations: np.ndarray, held: float) -> np.ndarray:
    distance, lag = (separations, held) if along == "distance" else (held, separations)
    return pair_curve(pair, distance, lag, semivariance=True).values


def _mark(model: FittedModel, ax: Any, along: str, reach: float, other: float) -> None:
    """With the ``other`` separation infinite, the steps at 0+ and to infinity are this axis's two main effects.

    At one time it is zero, and they are the nugget and the field.
    """
    levels = _curve((model, model), along, np.array([0, _TINY * reach, np.inf]), other)
    prefix = "space" if along == "distance" else "time"
    top = max(ax.get_ylim()[1], min(1.1 * levels[2], 4 * ax.get_ylim()[1]))
    ax.set(xlim=(-0.02 * reach, 1.42 * reach), ylim=(0, top))
    ax.axhline(levels[2], color="0.5", linestyle=":", linewidth=1)
    for name, low, high in ((f"{prefix}_nugget", *levels[:2]), (f"{prefix}_variance", *levels[1:])):
        if name in model.posterior.values and high - low > 1e-3 * top and low < top:
            ax.errorbar(1.04 * reach, (low + high) / 2, (high - low) / 2, color="0.2", capsize=3, linewidth=1)
            text = f"{name} {high - low:.3g}"
            nugget = name.endswith("nugget")
            height = (low + min(high, top)) / 2
            ax.text(1.06 * reach, height, text, fontsize="x-small", va="top" if nugget else "center")
    if along == "distance" and "nugget" in model.posterior.values:
        ax.annotate(
            f"nugget {model.posterior.values['nugget']:.3g}", (1.06 * reach, 0.02 * top), fontsize="x-small"
        )
