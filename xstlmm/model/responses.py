"""Several responses in one model: which options they take, and whether their panels go together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from xstlmm.errors import FormulaError, LayoutError
from xstlmm.stations.formula.parse import formula_variables
from xstlmm.stations.panel import Panel

MOST_RESPONSES = 4


def responses_of(formulas: Sequence[Any], variables: Mapping[Any, Any]) -> list[str]:
    """The response of each formula of one model, if no formula has another's."""
    if not 0 < len(formulas) <= MOST_RESPONSES:
        raise FormulaError(
            f"A fit takes one formula, or a list of up to {MOST_RESPONSES}, and this list has {len(formulas)}. "
            "fit_many fits any number of responses, each by itself."
        )
    found = [(formula, *formula_variables(formula, variables)) for formula in formulas]
    for one, other in combinations(found, 2):
        if one[1] == other[1]:
            raise FormulaError(
                f"{one[1]!r} is the response of both {one[0]!r} and {other[0]!r}. Give each response one formula."
            )
        for (formula, response, covariates), (_, name, _) in ((one, other), (other, one)):
            if name in covariates:
                raise FormulaError(
                    f"{name!r} is a response, and also in {formula!r}, the formula of {response!r}. Take it out "
                    f"there: a joint fit already lets {name!r} inform {response!r}, and bears its gaps."
                )
    return [response for _, response, _ in found]


def joined(panels: Sequence[Panel]) -> Panel:
    """The panel of a model of several responses, which holds each one's own."""
    panels = [panel.loaded() if panel.readings.lazy else panel for panel in panels]
    first = min(panels, key=lambda panel: panel.response)
    for panel in panels:
        for other in (other for other in panels if other is not panel and other.response in panel.data):
            raise FormulaError(
                f"{other.response!r} is a response, and also named in the options of {panel.response!r}. Take it "
                "out there."
            )
        ours, theirs = first.network, panel.network
        if not (
            (ours.layout.place_dims, ours.layout.time_dim)
            == (theirs.layout.place_dims, theirs.layout.time_dim)
            and np.array_equal(ours.points, theirs.points, equal_nan=True)
            and np.array_equal(ours.times, theirs.times)
        ):
            raise LayoutError(
                f"{first.response!r} and {panel.response!r} lie on different dimensions or coordinates. Put both on "
                "one list of stations and one time axis, with NaN where a station lacks one, as from xr.merge."
            )
    used = np.logical_or.reduce([panel.used for panel in panels])
    for terms in first.time_terms:
        terms.require_defined(first.network.times[used.any(axis=1)])
    return replace(
        first,
        joint=tuple(panels),
        formula="; ".join(panel.formula for panel in panels),
        response=" and ".join(panel.response for panel in panels),
        attrs={},
        used=used,
        n_dropped=0,
        data=first.data.assign({name: panel.data.variables[name] for panel in panels for name in panel.data}),
    )
