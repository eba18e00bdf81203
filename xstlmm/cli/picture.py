"""A picture of a fit's map, in a file."""

from pathlib import Path
from typing import Any

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.extras import need
from xstlmm.files import replacing
from xstlmm.fit import Fit

_PIXELS = 600
"""A picture shows no more cells than this along either side."""


def new_figure(path: str | Path) -> Any:
    """An empty figure, if matplotlib is there and writes the format that a name promises."""
    figure = need("matplotlib.figure", "A picture").Figure(figsize=(11, 3.7), layout="constrained")
    if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise FileError(f"{path} names no format of pictures. End the name in .png, .pdf or .svg.")
    return figure


def save_map(figure: Any, fit: Fit, grid: xr.Dataset, time: Any, path: str | Path) -> None:
    """Draw the prediction at one time beside its standard error."""
    coarse = grid.thin({dim: -(-size // _PIXELS) for dim, size in grid.sizes.items() if dim != "time"})
    fit.plot.map(coarse, time=time, ax=figure.subplots(1, 2))
    with replacing(path) as draft:
        figure.savefig(draft, dpi=100, bbox_inches="tight")
    print(f"Wrote {path}")
