"""Starting values for several responses, from the values of each alone and the correlations of their residuals."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.coregional import correlation_of, entries_of, matrices, name_for
from xstlmm.engine.covariance.correlations import RankOne
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.kernels import ConstantKernel
from xstlmm.engine.data import ModelData
from xstlmm.engine.observation.transforms import ANY_POWER, POWER

_PRIOR_PAIRS = 5  # A correlation is shrunk as if it had so many more pairs that show none.
_LEAST = 0.05  # No eigenvalue of a correlation matrix starts lower.


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / size * len(first) / (len(first) + _PRIOR_PAIRS)) if size else 0.0


def _mean(grid: Array, axis: int) -> Array:
    counts = np.isfinite(grid).sum(axis, keepdims=True)
    return np.asarray(np.nansum(grid, axis, keepdims=True) / np.where(counts, counts, np.nan))


def _correlations(data: ModelData) -> Array:
    """(3, R, R): of the residuals' means by time, of those by station, and of what these leave.

    Each series of the sparser of two responses is paired with the other's nearest.
    """
    places, size = data.sites.places, len(data.responses)
    grid = np.where(data.sites.mask, data.least_squares({POWER: ANY_POWER})[1], np.nan)
    found, parts, points = np.zeros((3, size, size)), {}, {}
    for k in np.unique(places.response):
        own, points[k] = grid[:, places.response == k], places.points[places.response == k]
        in_time = _mean(own, 1)
        by_station = _mean(own - in_time, 0)
        parts[k] = in_time, by_station, own - in_time - by_station
    for i, j in combinations(sorted(parts, key=lambda k: len(points[k])), 2):
        nearest = KDTree(points[j]).query(points[i])[1]
        paired = parts[j][0], parts[j][1][:, nearest], parts[j][2][:, nearest]
        found[:, i, j] = found[:, j, i] = list(map(_correlation, parts[i], paired))
    sizes, axes = np.linalg.eigh(found + np.eye(size))
    return np.array(list(map(correlation_of, axes * np.maximum(sizes, _LEAST)[:, None] @ axes.mT)))


def joined(data: ModelData, family: Family, alone: Mapping[int, Values]) -> dict[str, float]:
    """From the values of some responses ``alone``, by their index. The first gives those that all share, and stands in
    for any response that the data lack."""
    first, sizes = next(iter(alone)), np.array(list(data.responses.values()))
    known = [k if k in alone else first for k in range(len(data.responses))]
    in_time, by_station, rest = _correlations(data)
    found = {name: alone[first].get(name, 0.0) for name in family.parameters}
    for label, k in zip(data.responses, known, strict=True):
        found[name_for(POWER, label)] = alone[k].get(POWER, 0.5)
    terms = {term.name: term for term in family.covariance.terms}
    for name, matrix in matrices(family.parameters.values()).items():
        term, correlation = terms.get(name), rest
        if term and isinstance(term.correlation, RankOne):
            correlation = by_station
        elif term and term.kernel.base == ConstantKernel():
            correlation = in_time
        deviations = np.sqrt([alone[k][name] for k in known]) * sizes / sizes[known]
        found |= entries_of(matrix, correlation * np.outer(deviations, deviations))
    return {name: found[name] for name in family.parameters}
