"""Exact leave-out predictions, with the covariance held and the coefficients re-estimated.

With P the REML projection, the errors of a left-out group g are ``P_gg⁻¹ (P y)_g`` and have covariance
``P_gg⁻¹``. Large groups are cheaper to predict from a new factorisation of the rest.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.data import ModelData
from xstlmm.engine.linalg import whitener
from xstlmm.engine.neighbourhood import Conditioned, Neighbourhood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.kriging import Cells, krige_from, krige_whole
from xstlmm.engine.solvers.base import FLOP
from xstlmm.engine.threads import cores, parallel_map

_ESTIMABLE = 1e-9
_SMALL_GROUP = 150
_LARGE_SHARE, _HOLE = 0.04, 20
"""If tiled, a group is large above this share of the values, and makes a hole above so many of a tile's stations."""


def leave_out(posterior: Posterior, labels: Array, tick: Tick = silent) -> Array:
    """(2, n): each reading less its prediction, on the transformed scale, and the variance of that. Sites are held.

    Readings with the same label are left out together; those with a negative one never. Both results are NaN
    for these, and for a group without which the coefficients cannot be estimated.

    A group is left out within each neighbourhood. If that would lack neighbours then, the rest is partitioned anew.
    """
    if posterior.only:
        return _within(labels, posterior.only, tick)
    anew, partition = _too_wide(posterior, labels), posterior.partition
    near, found = np.where(anew, -1, labels), np.full((2, len(labels)), np.nan)
    if (near >= 0).any():
        found = posterior.by_value(
            lambda number: partial(_for_core, near[posterior.rows_of(number)], len(partition.cores[number])),
            silent if anew.any() else tick,
        )
    for group in _groups(np.where(anew, labels, -1)):
        if estimable(posterior.data, group):
            found[:, group] = left_out_errors(posterior, group, posterior.subset(labels != labels[group[0]]))
        tick(len(group))
    return found


def _within(labels: Array, posterior: Neighbourhood, tick: Tick = silent) -> Array:
    data, solved = posterior.data, posterior.solved[:, posterior.sites.mask]
    found, anew = np.full((2, len(labels)), np.nan), []
    error, variance = found
    if len(np.unique(labels[labels >= 0])) == (labels >= 0).sum():
        diagonal = posterior.solver().precision_diagonal()
        projected = diagonal - (solved[1:] ** 2).sum(axis=0)
        np.divide(1, projected, out=variance, where=(projected > _ESTIMABLE * diagonal) & (labels >= 0))
        error[:] = solved[0] * variance
        tick(int((labels >= 0).sum()))
    else:
        for group, precision in _precision_blocks(posterior, _groups(labels)):
            if estimable(data, group):
                if precision is None:
                    anew.append(group)
                    continue
                white = whitener(precision - solved[1:, group].T @ solved[1:, group])[0]
                found[:, group] = white.T @ (white @ solved[0, group]), (white**2).sum(axis=0)
            tick(len(group))
    # So far these are of the site means, without the scale.
    scale = data.own_scale(posterior.values)
    found[:] = (
        error * scale - posterior.ep.mean,
        np.maximum(variance - posterior.ep.variance, 1e-13 * variance) * scale**2,
    )

    def refitted(group: Array) -> Array:
        return _errors(posterior, group, partial(krige_from, posterior.subset(labels != labels[group[0]])))

    roomy = cores() * posterior.plans[0].cost.memory < posterior.memory / 2
    for group, errors in zip(anew, (parallel_map if roomy else map)(refitted, anew), strict=True):
        found[:, group] = errors
        tick(len(group))
    return found


def _groups(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    order = order[labels[order] >= 0]
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def estimable(data: ModelData, group: Array) -> bool:
    """Whether the coefficients can be estimated without these rows.

    The design is orthonormal, so the other rows keep its rank unless these hold a whole direction.
    """
    rows = data.rows(group)[1] @ data.to_design
    return np.linalg.eigvalsh(rows.T @ rows).max(initial=0) < 1 - _ESTIMABLE and len(group) < data.sites.count


def _for_core(labels: Array, core: int, neighbourhood: Neighbourhood) -> Array:
    """Groups that have no value at the first ``core`` stations are skipped, unless all at once cost less."""
    time, station = np.nonzero(neighbourhood.sites.mask)
    if len(np.unique(labels)) < len(labels) and not _follow(_groups(labels), time):
        labels = np.where(np.isin(labels, labels[station < core]), labels, -1)
    return _within(labels, neighbourhood)


def _too_wide(posterior: Posterior, labels: Array) -> Array:
    """(n,): the readings of the groups that are large, or that make a wide hole in some neighbourhood."""
    partition, (time, station) = posterior.partition, np.nonzero(posterior.sites.mask)
    reporting, sizes = posterior.sites.mask.sum(axis=1), np.bincount(labels[labels >= 0])
    wide = sizes > _LARGE_SHARE * len(labels)
    for group in _groups(np.where(np.isin(labels, np.flatnonzero(sizes > _HOLE)), labels, -1)):
        some = group[np.bincount(time[group], minlength=len(reporting))[time[group]] < reporting[time[group]]]
        together = np.unique(
            time[some] * len(partition.cores) + partition.owner[station[some]], return_counts=True
        )[1]
        wide[labels[group[0]]] |= together.max(initial=0) > _HOLE
    return np.isin(labels, np.flatnonzero(wide))


def _follow(groups: list[Array], index: Array) -> bool:
    """Whether each group is all the observations with one value of the index."""
    counts = np.bincount(index)
    return all(np.ptp(index[group]) == 0 and counts[index[group[0]]] == len(group) for group in groups)


def _matched(groups: list[Array], index: Array, found: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
    """Such groups with their blocks, out of those for the index 0, 1 and so on, which are computed no further."""
    wanted = {int(index[group[0]]): group for group in groups}
    for position, block in zip(range(max(wanted, default=-1) + 1), found, strict=False):
        if position in wanted:
            yield wanted[position], block


def _precision_blocks(posterior: Neighbourhood, groups: list[Array]) -> Iterator[tuple[Array, Array | None]]:
    """Each group with its block of Σ⁻¹, or with None where a new factorisation is the cheaper way."""
    sites = posterior.sites
    time, station = np.nonzero(sites.mask)
    sizes = np.array([len(group) for group in groups], float)
    closed = (
        2 * (sizes**3).sum() * FLOP < len(groups) * posterior.plans[0].cost.seconds
        and 100 * sizes.max(initial=0) ** 2 < posterior.memory
    )
    if _follow(groups, time):
        solver = posterior.solver()
        forms = solver.quadratic_forms(solver.unit_vectors(), sites.times)
        for group, form in _matched(groups, time, forms):
            yield group, form[np.ix_(station[group], station[group])]
    elif _follow(groups, station) and closed and 40 * len(sites.times) ** 2 < posterior.memory:
        yield from _matched(groups, station, posterior.solver().station_blocks())
    else:
        yield from ((group, None) for group in groups if len(group) > _SMALL_GROUP)
        yield from _by_solving(
            posterior, [group for group in groups if len(group) <= _SMALL_GROUP], time, station
        )


def _by_solving(
    posterior: Neighbourhood, groups: list[Array], time: Array, station: Array
) -> Iterator[tuple[Array, Array]]:
    if not groups:
        return
    solver, mask = posterior.solver(), posterior.sites.mask
    for part in blocks(len(groups), min(256, 1e7 / mask.size) / max(map(len, groups))):
        cells = np.concatenate(groups[part])
        units = np.zeros((len(cells), *mask.shape))
        units[np.arange(len(cells)), time[cells], station[cells]] = 1
        gram, start = solver.gram(units), 0
        for group in groups[part]:
            span = slice(start, start := start + len(group))
            yield group, gram[span, span]


def _errors(posterior: Conditioned, group: Array, krige: Callable[[Cells, str, Array], Array]) -> Array:
    data, target = posterior.data, posterior.data.sites.of_rows(group)
    y, X = data.rows(group)
    columns = np.column_stack([X, *(column[group] for column in data.scale.values())])
    design = np.zeros((*target.mask.shape, columns.shape[1]))
    design[target.mask] = columns
    cells = Cells(target.places, target.times, lambda times, places: design[times, places])
    mean, variance = krige(cells, "observation", target.mask)[:, target.mask]
    if target.noise is not None:
        variance += target.noise[target.mask] * data.scale_at(columns.T[X.shape[1] :], posterior.values) ** 2
    return np.array([data.transform.take(group).forward(y, posterior.values) - mean, variance])


def left_out_errors(posterior: Posterior, group: Array, rest: Posterior) -> Array:
    """(2, g): the errors of some rows and their variances, by kriging from the ``rest``."""
    return _errors(posterior, group, partial(krige_whole, rest))
