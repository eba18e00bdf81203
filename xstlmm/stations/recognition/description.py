"""What the repr of the accessor says of a Dataset."""

from collections.abc import Collection

import xarray as xr

from xstlmm.stations.crs import system
from xstlmm.stations.foreign import plain_dataset
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.stations.recognition.search import Search
from xstlmm.wording import counted, printable


def describe(ds: xr.Dataset, stated: Stated) -> str:
    """The layout and each variable's gaps as text, or why there is no layout. Computes nothing lazy."""
    try:
        return as_text(_description(plain_dataset(ds), stated))
    except Exception as error:  # a repr must not raise, whatever the Dataset holds
        return f"<xstlmm layout: not found>\n  {error}"


def as_text(lines: Collection[tuple[str, str]]) -> str:
    """The labels and texts of a layout, in two columns."""
    width = max(len(label) for label, _ in lines)
    return printable(
        "\n".join(["<xstlmm layout>", *(f"  {label:<{width}}  {text}" for label, text in lines)])
    )


def _description(ds: xr.Dataset, stated: Stated) -> list[tuple[str, str]]:
    layout = find_places(ds, stated, load=False)
    places = " × ".join(f"{dim} ({ds.sizes[dim]:,})" for dim in layout.place_dims) or "one"
    rows = {"grid" if len(layout.place_dims) == 2 else "stations": places}
    if layout.id:
        rows["ids"] = layout.id
    rows["time"] = "none found, so a fit is spatial; name one with ds.stlmm(time=...)"
    if not layout.time_dim and (scalar := layout.time or Search(ds, None, {}).stray_time(())):
        rows["time"] = f"{scalar}, a scalar, so a fit is spatial"
    if layout.time_dim:
        time = ds.variables[layout.time]
        rows["time"] = f"{layout.time} ({time.size:,})"
        if time.size and not time.chunks:
            ends = (str(end).removesuffix(" 00:00:00") for end in time.to_index().sort_values()[[0, -1]])
            rows["time"] += ", " + " to ".join(ends)
    rows["positions"] = f"{layout.x}, {layout.y}" + (f" ({layout.unit})" if layout.unit else "")
    rows["CRS"] = system(layout.crs).name if layout.crs else "none; distances are planar"
    if stated.project:
        rows["projected to"] = system(stated.project).name
    lines, dims = list(rows.items()), {layout.time_dim, *layout.place_dims} - {""}
    for name in ds.data_vars:
        variable = ds.variables[name]
        if dims <= set(variable.dims) and variable.ndim and name not in (layout.x, layout.y):
            lines.append((str(name), _gaps(variable)))
    return lines


def _gaps(variable: xr.Variable) -> str:
    if variable.chunks or variable.size > 50_000_000:
        return f"{variable.size:,} cells, not loaded"
    gaps = int(variable.copy(deep=False).isnull().sum())
    return (
        f"{counted(variable.size - gaps, 'value(s)')}, {counted(gaps, 'gap(s)')} "
        f"({gaps / max(variable.size, 1):.0%})"
    )
