"""A tiled fit's part of a lazy prediction: one task for each neighbourhood that a chunk touches."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.data import ModelData
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.predict.kriging import Cells, krige_from
from xstlmm.errors import collect_warnings
from xstlmm.model.fitted import FittedModel
from xstlmm.model.running import delayed_part
from xstlmm.parallel.shares import Share
from xstlmm.stations.targets.target import Target

Sizes = tuple[tuple[int, ...], ...]


class Kriged(NamedTuple):
    """The mean and variance (M, g) on the modelled scale, at the places with this ``index``."""

    places: Array
    mean: Array
    variance: Array


def merged(sizes: Sizes, cells: float) -> Sizes:
    """Chunks joined up to so many cells, along time first: a neighbourhood is factorised anew for each chunk."""
    found = list(sizes)
    for axis, own in enumerate(sizes):
        runs = blocks(len(own), cells / max(1, math.prod(map(max, found))))
        found[axis] = tuple(sum(own[run]) for run in runs)
    return tuple(found)


def _krige(cells: Cells, index: Array, kind: str, neighbourhood: Neighbourhood) -> Kriged:
    return Kriged(index, *krige_from(neighbourhood, cells.at(index), kind))


def _cells(
    numbers: Array, target_of: Callable[..., Target], model: FittedModel, blocks: list[Array]
) -> tuple[Cells, Array]:
    with collect_warnings():  # The chunk's own task remarks on its covariates.
        cells = model.cells(target_of(model, blocks), model.posterior.family)[0]
        cells.design(slice(0, 1), slice(0, 1))
    return cells, numbers


def _one(
    on_neighbourhood: Callable[..., Any], kind: str, number: int, found: tuple[Cells, Array], part: ModelData
) -> Kriged:
    cells, numbers = found
    return on_neighbourhood(partial(_krige, cells, np.flatnonzero(numbers == number), kind), part)


class NeighbourhoodTasks:
    """Builds those tasks. ``parts`` are the delayed data that they need."""

    def __init__(self, model: FittedModel, share: Share, target: Target, kind: str) -> None:
        self._posterior = model.posterior
        self._kind = kind
        self.parts = dict[int, Any]()
        numbers = self._posterior.partition.neighbourhood_of(model.places(target, covariates=False))
        self._numbers = np.full(share.places.shape, -1)
        self._numbers[np.ix_(*list(share.box.values())[1:])] = numbers.reshape(share.own.shape)

    def add(
        self, graph: dict[Any, Any], key: tuple[Any, ...], part: Share, slices: Sequence[slice], *making: Any
    ) -> list[Any]:
        """The keys of the `Kriged` that make up a chunk's ``part``.

        ``making`` is a function that gives the part's target, and the keys of its arguments: the fit and lazy blocks.
        """
        numbers = self._numbers[tuple(slices[1:])][np.ix_(*list(part.box.values())[1:])].ravel()
        posterior, keys = self._posterior, []
        graph[key] = (partial(_cells, numbers, making[0]), *making[1:])
        for number in np.unique(numbers[numbers >= 0]).tolist():
            if number not in self.parts:
                self.parts[number] = delayed_part(posterior.data, posterior.partition.neighbourhoods[number])
            keys.append((*key, number))
            graph[keys[-1]] = (
                partial(_one, posterior.on_neighbourhood(number), self._kind, number),
                key,
                self.parts[number].key,
            )
        return keys
