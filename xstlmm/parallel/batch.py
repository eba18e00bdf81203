"""The outcome of many fits, as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstlmm.memory import DEFAULT_BUDGET
from xstlmm.model.fitted import FittedModel
from xstlmm.parallel.groups import Grouping, Key
from xstlmm.parallel.shares import Share
from xstlmm.stations.panel import Panel

OK = "ok"


@dataclass(frozen=True, eq=False)
class GroupResult:
    """One group's ``model``; or without one its ``measured`` values (M, *places), so that none are lost."""

    status: str
    model: FittedModel | None = None
    measured: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """For each response: its attributes, and an outcome for each of the `pieces` in turn."""

    grouping: Grouping
    attrs: dict[str, dict[str, Any]]
    outcomes: dict[str, list[GroupResult]]

    @property
    def models(self) -> list[FittedModel]:
        """All the fits."""
        return [outcome.model for found in self.outcomes.values() for outcome in found if outcome.model]

    @property
    def panels(self) -> list[Panel]:
        """Theirs."""
        return [model.panel for model in self.models]

    @property
    def memory(self) -> float:
        """The budget that they were given."""
        return min((model.posterior.memory for model in self.models), default=DEFAULT_BUDGET)

    def groups(self, response: str) -> Iterator[tuple[Key, GroupResult]]:
        """Each group with its outcome."""
        return zip(self.grouping.groups(), self.outcomes[response], strict=False)


@dataclass(frozen=True, eq=False)
class Piece:
    """The cells that one task gets, and those that it answers for. Cells without a label have no ``key``."""

    key: Key | None
    extra: dict[str, int]
    fitted: Share
    own: Share


def pieces(grouping: Grouping) -> list[Piece]:
    """The groups, and then the cells that belong to none."""
    found = [
        Piece(key, grouping.extra_index(key), grouping.fitted_share(key), grouping.own_share(key))
        for key in grouping.groups()
    ]
    for index in np.ndindex(*grouping.extra.sizes.values()):
        extra = dict(zip(map(str, grouping.extra.sizes), index, strict=True))
        found += [Piece(None, extra, share, share) for share in grouping.leftovers()]
    return found
