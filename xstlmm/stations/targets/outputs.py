"""Predictions as a Dataset that follows CF."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.stations.recognition import rules
from xstlmm.stations.units import square_units

_KINDS = {"observation": "prediction", "signal": "prediction without the nugget", "trend": "fitted trend"}


def _cell_methods(text: str, result: xr.DataArray) -> str:
    """Inherited cell methods, in the names that CF allows the result: its dimensions, or standard names."""
    standard = {"area": "area", "time": "time"}
    for rule in (rules.LONGITUDE, rules.LATITUDE, rules.TIME):
        standard |= dict.fromkeys(rule.names, rule.standard_names[0])

    def allowed(match: re.Match[str]) -> str:
        name = match[1]
        if name is None or name in result.dims or (name in result.coords and not result[name].ndim):
            return match[0]
        return f"{standard.get(rules.plain(name), name)}:"

    return re.sub(r"\(.*?\)|(\w+):", allowed, text)


def result_dataset(
    response: str,
    attrs: Mapping[Any, Any],
    mean: xr.DataArray,
    variance: xr.DataArray,
    lower: xr.DataArray | None = None,
    upper: xr.DataArray | None = None,
    *,
    level: float | None = None,
    kind: str = "observation",
    quantiles: Mapping[float, xr.DataArray] | None = None,
    chances: Mapping[float, xr.DataArray] | None = None,
) -> xr.Dataset:
    """``<response>``, ``<response>_variance`` and, if given, ``_lower``, ``_upper``, ``_quantile`` and ``_exceedance``.

    Of the response's `attrs` only those that still hold are kept: its names, units and cell methods.
    `level` is the probability of the interval. `quantiles` are by probability, and `chances` by threshold.
    No array is computed.
    """
    what = _KINDS.get(kind, kind)
    title = str(attrs.get("long_name", response))
    units = {"units": str(attrs["units"])} if "units" in attrs else {}
    squared = {key: square_units(text) for key, text in units.items()}
    interval = "interval" if level is None else f"{100 * level:g}% interval"
    bound = units if level is None else {**units, "interval_level": float(level)}
    kept = {key: str(attrs[key]) for key in ("standard_name", "cell_methods") if key in attrs}
    if "cell_methods" in kept:
        kept["cell_methods"] = _cell_methods(kept["cell_methods"], mean)
    parts: dict[str, tuple[xr.DataArray | None, dict[str, Any]]] = {
        response: (mean, {"long_name": title, **kept, **units, "comment": what}),
        f"{response}_variance": (variance, {"long_name": f"error variance of {title}", **squared}),
        f"{response}_lower": (lower, {"long_name": f"lower end of the {interval} of {title}", **bound}),
        f"{response}_upper": (upper, {"long_name": f"upper end of the {interval} of {title}", **bound}),
    }
    placed = {key: value for key, value in mean.attrs.items() if key == "grid_mapping"}
    variables = {
        name: xr.Variable(array.dims, array.data, {**own, **placed})
        for name, (array, own) in parts.items()
        if array is not None
    }
    axes = {}
    for name, axis, arrays, own, along in (
        ("quantile", "quantile", quantiles, {"long_name": f"quantile of {title}", **units}, {"units": "1"}),
        (
            "exceedance",
            "threshold",
            chances,
            {"long_name": f"probability of {title} above the threshold", "units": "1"},
            units,
        ),
    ):
        if arrays:
            stack = np.stack([array.data for array in arrays.values()])
            variables[f"{response}_{name}"] = xr.Variable((axis, *mean.dims), stack, {**own, **placed})
            axes[axis] = xr.Variable(axis, list(arrays), {"long_name": axis, **along})
    if " " not in response:  # CF lists names with spaces between them
        variables[response].attrs["ancillary_variables"] = " ".join(list(variables)[1:])
    if response in axes:
        raise LayoutError(f"The response {response!r} has the name of a dimension of the result. Rename it.")
    for name in {*variables, *axes} & set(map(str, mean.dims)):
        raise LayoutError(f"The result {name!r} has the name of one of the target's dimensions. Rename one.")
    coords = mean.coords.to_dataset().drop_vars([*variables, *axes], errors="ignore").drop_encoding()
    coords = coords.assign_coords(axes)
    for dim in set(coords.dims) & set(coords.variables):
        if coords.variables[dim].dtype.kind == "f":
            coords.variables[dim].encoding["_FillValue"] = None  # CF allows an axis no missing values
    # CF allows 64-bit integers, in which xarray writes times, from version 1.9 on.
    return coords.assign(variables).assign_attrs(Conventions="CF-1.9", source="xstlmm")
