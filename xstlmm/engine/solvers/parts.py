"""Which models a solver can take.

Each solver lists in ``takes`` the kinds of component that it handles, and how many of each. `assign` matches a
model's components to that list, and `obstacle` words the refusal if some are left over.
"""

from collections import Counter
from collections.abc import Mapping
from enum import Enum

from xstlmm.engine.arrays import Values
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE, Correlation, RankOne
from xstlmm.engine.covariance.kernels import WhiteKernel
from xstlmm.engine.covariance.statespace import state_order
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.sites import Sites


class ComponentKind(Enum):
    """The kinds of component ``R ⊗ A``, with their wording in errors. A component can be of several kinds.

    A *shared* component is a time effect: one series common to all stations, so that A is a multiple of
    ``11'``.
    """

    NUGGET = "independent errors"
    WHITE = "effects that are new at each time"
    CONSTANT = "station effects"
    LOW_RANK = "effects that follow a known function of time"
    EXPONENTIAL = "a field that is exponential in time"
    MARKOV = (
        "fields that are exponential, periodic, or Matérn with 'time_smoothness' fixed at 0.5, 1.5 or 2.5"
    )
    GENERAL = "a field with any correlation in time"
    SHARED = "a time effect with its own range"
    SHARED_EXPONENTIAL = "exponential time effects"
    VECTOR_AUTOREGRESSION = "a learned transition between stations"
    INTERACTION = "a non-separable interaction"
    CELL_NOISE = "known noise that changes in time"


def _kinds(covariance: Covariance, component: Correlation, known: Values) -> set[ComponentKind]:
    """All the kinds that describe a component, given the ``known`` parameters."""
    if component is covariance.autoregression:
        return {ComponentKind.VECTOR_AUTOREGRESSION}
    order = state_order(component, known)
    shared = covariance.is_shared(component)
    holds = {
        ComponentKind.NUGGET: component == WHITE
        and set(map(type, covariance.components[component])) == {WhiteKernel},
        ComponentKind.WHITE: component == WHITE,
        ComponentKind.CONSTANT: component == CONSTANT,
        ComponentKind.LOW_RANK: isinstance(component, RankOne),
        ComponentKind.EXPONENTIAL: order == 1,
        ComponentKind.MARKOV: order > 0,
        ComponentKind.GENERAL: True,
        ComponentKind.SHARED: shared,
        ComponentKind.SHARED_EXPONENTIAL: covariance.is_time_effect(component) and order == 1,
    }
    return {part for part, true in holds.items() if true}


def assign(
    takes: Mapping[ComponentKind, float], covariance: Covariance, known: Values
) -> dict[Correlation, ComponentKind | None]:
    """Each component's kind: the first in ``takes`` that describes it and is not used up, or None.

    Shared components choose last, which leaves the general kinds to the fields.
    """
    found: dict[Correlation, ComponentKind | None] = {}
    for component in sorted(covariance.components, key=covariance.is_time_effect):
        kinds = _kinds(covariance, component, known)
        used = Counter(found.values())
        found[component] = next((part for part in takes if part in kinds and used[part] < takes[part]), None)
    return found


def obstacle(
    takes: Mapping[ComponentKind, float],
    needs: ComponentKind | None,
    covariance: Covariance,
    known: Values,
    sites: Sites,
) -> str | None:
    """Why a solver cannot take the model with these ``known`` parameters, or None if it can."""
    parts = assign(takes, covariance, known)
    names = dict.fromkeys(term.name for term in covariance.terms if parts[term.correlation] is None)
    refused = list(map(repr, names))
    others = {ComponentKind.INTERACTION: covariance.interaction, ComponentKind.CELL_NOISE: sites.cell_noise}
    refused += [part.value for part, given in others.items() if given is not None and part not in takes]
    if refused:
        return f"it takes {'; '.join(part.value for part in takes)}; but not {', '.join(refused)}"
    return None if needs is None or needs in parts.values() else f"it needs {needs.value}"
