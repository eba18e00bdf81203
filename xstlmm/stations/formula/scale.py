"""The terms of ``scale=``. What they learn from data travels with the parameters, so these suit any data."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xstlmm.errors import DataError
from xstlmm.stations.clock import NUMBERS
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.parse import Formula
from xstlmm.stations.formula.rank import check_rank
from xstlmm.stations.formula.terms import Centred, Variables
from xstlmm.stations.network import Network
from xstlmm.stations.units import same_units

BASIS = "scale_basis"
"""The coordinate of a fit's parameters that holds `Scale.basis`."""
CLAMPED = json.dumps({"limits": {}})
"""The basis of a scale that is yet to be learned, and whose columns are then held within their fitted ranges."""


@dataclass(frozen=True, eq=False)
class Scale(Centred):
    """The columns of the log standard deviation.

    ``basis`` is JSON: the centres, knots and levels, the variables' units and the origin of time. ``elapsed`` holds the
    time from that origin to the network's own, for each name of time. The centred columns are held within the
    ``limits`` (2, q), which are infinite unless the basis has some.
    """

    basis: str
    elapsed: dict[str, float]
    limits: np.ndarray

    @classmethod
    def of(
        cls,
        formula: Formula,
        network: Network,
        labelled: Variables,
        variables: Mapping[str, np.ndarray],
        used: np.ndarray,
        basis: str | None,
    ) -> "Scale":
        """Learned from the `used` cells, but for the terms that another fit's `basis` holds."""
        clock = network.clock
        known = json.loads(basis or "{}")
        timed = {"time"} if clock.calendar == NUMBERS else {"time", network.layout.time}
        units = {
            name: clock.unit if name in timed else str(labelled[name].attrs.get("units", ""))
            for name in formula.covariates
            if name in timed or name in labelled
        }
        for name, unit in known.get("units", {}).items():
            if unit and units.get(name) and not same_units(unit, units[name]):
                raise DataError(
                    f"{name!r} (named in scale=) is in {units[name]!r}, but the given parameters are for {unit!r}. "
                    "Convert it, and set its units attribute."
                )
        origin = known.get("origin", clock.start)
        elapsed = dict.fromkeys(timed & set(formula.covariates), clock.start - origin)
        variables = _later(variables, elapsed)
        design = Design.learn(formula, variables, used, known.get("factors"))
        rows = design.matrix(variables, used.shape)[used]  # type: ignore[arg-type]
        if np.isnan(rows).any():
            raise DataError(
                f"The terms of scale= have a level here that the given parameters lack; they know {design.levels}. "
                "Mask its values, or fit these data anew."
            )
        centres = dict(zip(design.columns[1:], rows[:, 1:].mean(axis=0).tolist(), strict=True))
        if centres.keys() - known.get("centres", {}).keys():
            check_rank(design, rows)
        centres = {name: known.get("centres", centres).get(name, centres[name]) for name in centres}
        state = {"centres": centres, "origin": origin, "units": units, "factors": design.state}
        centre, limits = np.array(list(centres.values())), [[-np.inf, np.inf]] * len(centres)
        if "limits" in known:
            seen = zip(centres, rows[:, 1:].T - centre[:, None], strict=True)
            limits = [known["limits"].get(name, [column.min(), column.max()]) for name, column in seen]
            state["limits"] = dict(zip(centres, limits, strict=True))
        return cls(design, centre, json.dumps(state), elapsed, np.reshape(limits, (-1, 2)).T)

    def matrix(self, variables: Mapping[str, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """(*shape, q), from variables on the network's clock."""
        return super().matrix(_later(variables, self.elapsed), shape).clip(*self.limits)


def _later(variables: Mapping[str, np.ndarray], elapsed: Mapping[str, float]) -> dict[str, np.ndarray]:
    return {**variables, **{name: variables[name] + shift for name, shift in elapsed.items()}}
