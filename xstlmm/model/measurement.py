"""The variables of ``detection_limit=`` and ``noise=`` in the model's terms: their units, and limits at blank values.

They are converted before a fit, and kept in its data as converted, so a saved fit is never converted again.
"""

import numpy as np
import xarray as xr

from xstlmm.engine.observation.transforms import transform_for
from xstlmm.errors import DataError, warn
from xstlmm.stations.panel import Panel
from xstlmm.stations.quantities import linear_map, root_unit
from xstlmm.stations.units import same_units, square_units
from xstlmm.stations.values import numbers
from xstlmm.wording import counted


def _holding(variable: xr.Variable, values: np.ndarray, unit: str) -> xr.Variable:
    return xr.Variable(variable.dims, values, {"units": unit})


def _limits(panel: Panel, name: str) -> dict[str, xr.Variable]:
    limit, measured = (panel.data.variables[each] for each in (name, panel.response))
    if limit.dtype.kind not in "iuf":
        return {}
    found, given, unit = {}, limit.attrs.get("units"), panel.attrs.get("units")
    if given and unit and (change := linear_map(str(given), str(unit))) != (1, 0):
        if change:
            limit = found[name] = _holding(limit, change[0] * numbers(limit, name) + change[1], unit)
        else:
            warn(
                f"detection_limit={name!r} is in {given!r}, but {panel.response!r} is in {unit!r}, and no factor is "
                "known between them. The limits were used as they are. Convert them, and set their units attribute."
            )
    if set(limit.dims) != set(measured.dims):
        return found
    limits, y = numbers(limit.transpose(*measured.dims), name), numbers(measured, panel.response)
    blank = np.isnan(y) & np.isfinite(limits)
    if blank.any() and np.isnan(limits[~np.isnan(y)]).all():
        found[panel.response] = xr.Variable(measured.dims, np.where(blank, limits, y), measured.attrs)
    elif blank.any() and not (y > limits + 1e-6 * np.abs(limits)).any():
        warn(
            f"detection_limit={name!r} marks non-detects, and also stands at {counted(blank.sum(), 'blank value(s)')} "
            f"of {panel.response!r}, taken as missing. To censor blanks too, use "
            f"ds[{panel.response!r}].fillna(ds[{name!r}]); otherwise mask the limits there."
        )
    return found


def _noise(panel: Panel, name: str, transform: str | None) -> dict[str, xr.Variable]:
    noise, unit = panel.data.variables[name], str(panel.attrs.get("units", ""))
    given = str(noise.attrs.get("units", ""))
    modelled = {None: square_units(unit), "sqrt": unit}.get(transform, "1")
    if not given or not unit or same_units(given, modelled):
        return {}
    if (root := root_unit(given)) is None or (change := linear_map(root, unit)) is None:
        scale = f" on the scale of transform={transform!r}" if transform else ""
        warn(
            f"noise={name!r} is in {given!r}, but it was taken for a variance{scale}, in {modelled!r}. If it is a "
            "standard deviation, square it; then set its units attribute."
        )
        return {}
    variances = _holding(noise, change[0] ** 2 * numbers(noise, name), modelled)
    if transform is None:
        return {name: variances}
    if transform == "boxcox":
        raise DataError(
            f"noise={name!r} is in {given!r}, but transform='boxcox' needs variances on its own scale, which depends "
            "on the power. Use transform='log' or 'sqrt', for which they are converted."
        )
    # The delta method, by a secant over one standard deviation, which stays finite at a reading of zero.
    measured = panel.data.variables[panel.response]
    y = numbers(measured, panel.response)
    spread = np.sqrt(variances.set_dims(dict(measured.sizes)).transpose(*measured.dims).values)
    forward = transform_for(transform, np.ones(1)).forward
    with np.errstate(
        invalid="ignore", divide="ignore"
    ):  # Values outside the domain are refused later, by name.
        low = np.maximum(y - spread / 2, np.minimum(y, y / 2))
        converted = np.nan_to_num((forward(low + spread, {}) - forward(low, {})) ** 2, posinf=0)
    return {name: _holding(measured, converted, modelled)}


def conformed(panel: Panel, limit: str | None, noise: str | None, transform: str | None) -> xr.Dataset | None:
    """The panel's data with the named limits and variances in the model's terms; None if they already are.

    Limits that stand only at blank values mark these as non-detects.
    """
    changes = (_limits(panel, limit) if limit else {}) | (_noise(panel, noise, transform) if noise else {})
    coords = {name: changes.pop(name) for name in list(changes) if name in panel.data.coords}
    return panel.data.assign(changes).assign_coords(coords) if changes or coords else None
