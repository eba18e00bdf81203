"""Local variances as they travel with a fit's parameters: as JSON, in one coordinate.

The knots are kept as the stations' positions were given, so they suit data that measure distance in another plane.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.local import RadialBasis
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.errors import LayoutError, warn
from xstlmm.stations.network import Network

SURFACES = "local_variances"
"""The name of that coordinate."""
_LAYOUT = ("crs", "geographic", "unit")


def described(family: Family, values: Values, network: Network, earlier: str | None) -> str:
    """The JSON of a fit. Its basis is that of the ``earlier`` JSON, if there is one, or else on its own stations."""
    surfaces = family.covariance.surfaces
    if earlier:
        found = json.loads(earlier)
    else:
        basis = next(iter(surfaces)).basis
        knots = np.nanargmin(cdist(basis.knots, network.points), axis=1)
        found = {name: getattr(network.layout, name) for name in _LAYOUT}
        found |= {"x": network.x[knots].tolist(), "y": network.y[knots].tolist()}
        found |= {"width": basis.width, "means": basis.means.tolist()}
    weights = {surface.name: [values[name] for name in surface.names] for surface in surfaces}
    return json.dumps(found | {"weights": weights, "parameters": list(family.parameters)})


def carried(given: Mapping[Any, Any] | None, names: Collection[str], wanted: bool) -> str | None:
    """The JSON on the values of a mapping, if these ``names`` are all the parameters that it was fitted with."""
    labels = (getattr(value, "coords", {}) for value in (given or {}).values())
    text = next((str(coords[SURFACES].item()) for coords in labels if SURFACES in coords), None)
    if not text or not set(json.loads(text)["parameters"]) <= set(names):
        return None
    if not wanted:
        warn(
            "The given parameters have local variances, which are left out. Give local_variance=True to keep them."
        )
    return text if wanted else None


def basis_from(text: str, network: Network) -> RadialBasis:
    """The basis, in this network's space."""
    found = json.loads(text)
    if (found["crs"] is None) != (network.layout.crs is None):
        raise LayoutError(
            "The given parameters have local variances, but either their positions or these lack a CRS. State crs= "
            f"for both, or estimate them anew with fixed=fit.parameters.drop_vars({SURFACES!r})."
        )
    layout = replace(network.layout, **{name: found[name] for name in _LAYOUT})
    knots = network.space.points(layout, np.array(found["x"]), np.array(found["y"]))
    return RadialBasis(knots, float(found["width"]), np.array(found["means"]))


def weights_from(text: str | None, covariance: Covariance) -> dict[str, float]:
    """The weights by their names, if it has those of all this covariance's surfaces."""
    known = json.loads(text)["weights"] if text else {}
    if not all(surface.name in known for surface in covariance.surfaces):
        return {}
    pairs = (zip(surface.names, known[surface.name], strict=True) for surface in covariance.surfaces)
    return {name: float(weight) for pair in pairs for name, weight in pair}
