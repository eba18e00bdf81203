"""A lazy prediction by a fit that is tiled or has uncertain parameters: a task for each neighbourhood of a chunk."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.data import ModelData
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.predict.kriging import Cells, krige_from
from xstlmm.engine.predict.marginals import Marginals
from xstlmm.engine.predict.uncertainty import Correction, derivatives
from xstlmm.errors import collect_warnings
from xstlmm.model.fitted import FittedModel
from xstlmm.model.running import delayed_part
from xstlmm.parallel.shares import Share
from xstlmm.stations.targets.target import Target

Sizes = tuple[tuple[int, ...], ...]


class Kriged(NamedTuple):
    """The distribution of the cells (M, g) at the places with this ``index``."""

    places: Array
    marginals: Marginals


def merged(sizes: Sizes, cells: float) -> Sizes:
    """Chunks joined up to so many cells, along time first: a neighbourhood is factorised anew for each chunk."""
    found = list(sizes)
    for axis, own in enumerate(sizes):
        runs = blocks(len(own), cells / max(1, math.prod(map(max, found))))
        found[axis] = tuple(sum(own[run]) for run in runs)
    return tuple(found)


def _marginals(
    cells: Cells, kind: str, wanted: Array | None, correction: Correction, neighbourhood: Neighbourhood
) -> Marginals:
    moments = krige_from(neighbourhood, cells, kind, wanted)
    return Marginals.of(neighbourhood, kind, cells.times, cells.places, moments, correction)


def kriged_marginals(
    on_neighbourhoods: Sequence[Callable[..., Any]],
    cells: Cells,
    kind: str,
    part: ModelData,
    wanted: Array | None = None,
) -> Marginals:
    """From one neighbourhood's data, and its `Posterior.on_neighbourhood` at the estimate and at any perturbations."""
    estimated, *perturbed = on_neighbourhoods
    job = partial(krige_from, cells=cells, kind=kind, wanted=wanted)
    correction = Correction.of(derivatives(each(job, part) for each in perturbed))
    return estimated(partial(_marginals, cells, kind, wanted, correction), part)


def _cells(
    numbers: Array, target_of: Callable[..., Target], model: FittedModel, blocks: list[Array]
) -> tuple[Cells, Array]:
    with collect_warnings():  # The chunk's own task remarks on its covariates.
        cells = model.cells(target_of(model, blocks), model.posterior.family)[0]
        cells.design(slice(0, 1), slice(0, 1))
    return cells, numbers


def _one(
    on_neighbourhoods: Sequence[Callable[..., Any]],
    kind: str,
    number: int,
    found: tuple[Cells, Array],
    part: ModelData,
) -> Kriged:
    cells, numbers = found
    index = np.flatnonzero(numbers == number)
    return Kriged(index, kriged_marginals(on_neighbourhoods, cells.at(index), kind, part))


class NeighbourhoodTasks:
    """Builds those tasks. ``parts`` are the delayed data that they need."""

    def __init__(self, model: FittedModel, share: Share, target: Target, kind: str) -> None:
        self._posterior = model.posterior
        self._posteriors = [model.posterior, *model.posterior.at_each(model.perturbations)]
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
                partial(
                    _one, [each.on_neighbourhood(number) for each in self._posteriors], self._kind, number
                ),
                key,
                self.parts[number].key,
            )
        return keys
