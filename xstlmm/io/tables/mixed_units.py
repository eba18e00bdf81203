"""A column of values whose unit differs from row to row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.stations.quantities import convertible_kind, linear_map, usual_unit


def by_unit(
    name: str, values: np.ndarray, units: pd.Categorical
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Variables that each have one unit, with their attributes.

    Units of one kind are converted to the most frequent. Kinds that no factor links are kept apart.
    """
    counts = np.bincount(units.codes[~np.isnan(values)], minlength=len(units.categories))
    kinds: dict[str, list[int]] = {}
    for code in np.argsort(-counts, kind="stable").tolist():
        if counts[code] and (kind := convertible_kind(units.categories[code])):
            kinds.setdefault(kind, []).append(code)
    found: dict[str, tuple[np.ndarray, dict[str, Any]]] = {}
    for main, *others in kinds.values():
        unit = units.categories[main]
        # Rows that state no unit go with the most frequent one.
        own = np.where((units.codes == main) | ((units == "") & (not found)), values, np.nan)
        for code in others:
            factor, offset = linear_map(units.categories[code], unit) or (1, 0)
            own = np.where(units.codes == code, values * factor + offset, own)
        label = name if len(kinds) == 1 else f"{name}_{re.sub(r'[^A-Za-z0-9]+', '_', usual_unit(unit))}"
        found[label] = own, {"units": unit}
    if len(found) > 1:
        warn(
            f"{name!r} comes in units that no factor links: "
            f"{' and '.join(repr(attrs['units']) for _, attrs in found.values())}. They were kept apart, as "
            f"{' and '.join(map(repr, found))}. To fit them together, convert one and use combine_first."
        )
    return found or {name: (values, {})}
