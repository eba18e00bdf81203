"""Exact leave-out predictions, with the covariance held and the coefficients re-estimated.

With P the REML projection, the errors of a left-out group g are ``P_gg⁻¹ (P y)_g`` and have covariance
``P_gg⁻¹``. Large groups are cheaper to predict from a new factorisation of the rest.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array, Tick, blocks, silent
from xstlmm.engine.data import ModelData
from xstlmm.engine.estimate.pseudo.data import PseudoData
from xstlmm.engine.estimate.tiled.posterior import TiledPosterior
from xstlmm.engine.linalg import whitener
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.kriging import Cells, krige_whole
from xstlmm.engine.solvers.base import FLOP
from xstlmm.engine.threads import cores, side_by_side

_ESTIMABLE = 1e-9
_SMALL_GROUP = 150
_LARGE_SHARE, _HOLE = 0.04, 20
"""If tiled, a group is large above this share of the values, and makes a hole above so many of a tile's stations."""


def leave_out(posterior: Posterior, labels: Array, tick: Tick = silent) -> tuple[Array, Array]:
    """The error (observed less predicted) and its variance for each observation (n,), on the transformed scale.

    Observations with the same label are left out together; those with a negative one never. Both results are NaN
    for these, and for a group without which the coefficients cannot be estimated.
    """
    if isinstance(posterior, TiledPosterior):
        return _in_tiles(posterior, labels, tick)
    sites, gls = posterior.sites, posterior.gls
    solved = gls.solved[:, sites.mask]
    error, variance = np.full((2, sites.count), np.nan)
    scale = np.ones(sites.count) * posterior.data.scale_at(posterior.data.scale.values(), posterior.values)
    if len(np.unique(labels[labels >= 0])) == (labels >= 0).sum():
        diagonal = posterior.solver().precision_diagonal()
        projected = diagonal - (solved[1:] ** 2).sum(axis=0)
        np.divide(1, projected, out=variance, where=(projected > _ESTIMABLE * diagonal) & (labels >= 0))
        tick(int((labels >= 0).sum()))
        return solved[0] * variance * scale, variance * scale**2

    anew = []
    for group, precision in _precision_blocks(posterior, _groups(labels)):
        if estimable(posterior, group):
            if precision is None:
                anew.append(group)
                continue
            white = whitener(precision - solved[1:, group].T @ solved[1:, group])[0]
            error[group] = white.T @ (white @ solved[0, group]) * scale[group]
            variance[group] = (white**2).sum(axis=0) * scale[group] ** 2
        tick(len(group))
    roomy = cores() * posterior.plans[0].cost.memory < posterior.memory / 2
    for group, found in zip(
        anew, (side_by_side if roomy else map)(partial(refitted, posterior), anew), strict=True
    ):
        error[group], variance[group] = found
        tick(len(group))
    return error, variance


def _groups(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    order = order[labels[order] >= 0]
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def estimable(posterior: Posterior, group: Array) -> bool:
    """Whether a fit has coefficients without these values."""
    return keeps_rank(posterior.data, group)


def keeps_rank(data: ModelData, group: Array) -> bool:
    """The design is orthonormal, so the other rows keep its rank unless these hold a whole direction."""
    rows = data.rows(group)[1] @ data.to_design
    return np.linalg.eigvalsh(rows.T @ rows).max(initial=0) < 1 - _ESTIMABLE and len(group) < data.sites.count


def _in_patch(labels: Array, core: int, neighbourhood: Posterior) -> Array:
    """Groups that have no value at the first ``core`` stations are skipped, unless all at once cost less."""
    time, station = np.nonzero(neighbourhood.sites.mask)
    if len(np.unique(labels)) < len(labels) and not _follow(_groups(labels), time):
        labels = np.where(np.isin(labels, labels[station < core]), labels, -1)
    return np.array(leave_out(neighbourhood, labels))


def _in_tiles(posterior: TiledPosterior, labels: Array, tick: Tick) -> tuple[Array, Array]:
    """A group is left out within each patch. If it is large, or makes a hole so wide that the patch would lack
    neighbours, the rest is tiled anew instead."""
    data, tiling, (time, station) = posterior.data, posterior.data.tiling, np.nonzero(posterior.sites.mask)
    reporting, sizes = posterior.sites.mask.sum(axis=1), np.bincount(labels[labels >= 0])
    wide = sizes > _LARGE_SHARE * len(labels)
    for group in _groups(np.where(np.isin(labels, np.flatnonzero(sizes > _HOLE)), labels, -1)):
        some = group[np.bincount(time[group], minlength=len(reporting))[time[group]] < reporting[time[group]]]
        together = np.unique(
            time[some] * len(tiling.cores) + tiling.owner[station[some]], return_counts=True
        )[1]
        wide[labels[group[0]]] |= together.max(initial=0) > _HOLE
    anew = np.isin(labels, np.flatnonzero(wide))
    near, found = np.where(anew, -1, labels), np.full((2, len(labels)), np.nan)
    if (near >= 0).any():
        found = posterior.by_value(
            lambda number: partial(
                _in_patch, near[data.rows_of(tiling.neighbourhoods[number])], len(tiling.cores[number])
            ),
            silent if anew.any() else tick,
        )
    for group in _groups(np.where(anew, labels, -1)):
        if estimable(posterior, group):
            found[:, group] = refitted(posterior, group)
        tick(len(group))
    return found[0], found[1]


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


def _precision_blocks(posterior: Posterior, groups: list[Array]) -> Iterator[tuple[Array, Array | None]]:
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
        forms = solver.quadratic_forms(solver.own_cells(), sites.times)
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
    posterior: Posterior, groups: list[Array], time: Array, station: Array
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


def refitted(posterior: Posterior, group: Array, rest: Posterior | None = None) -> tuple[Array, Array]:
    """A group's errors and their variances, from a new posterior of the ``rest``."""
    data = posterior.data
    sites = data.measured if isinstance(data, PseudoData) else data.sites
    held = np.zeros(sites.mask.shape, bool)
    held[tuple(index[group] for index in np.nonzero(sites.mask))] = True
    target = sites.subset(held)
    y, X = data.rows(group)
    columns = np.column_stack([X, *(column[group] for column in data.scale.values())])
    design = np.zeros((*target.mask.shape, columns.shape[1]))
    design[target.mask] = columns
    cells = Cells(target.places, target.times, lambda times, places: design[times, places])
    rest = rest or posterior.refitted(data.subset(~held))
    mean, variance = (part[target.mask] for part in krige_whole(rest, cells, "observation", target.mask))
    if target.noise is not None:
        scale = data.scale_at(columns.T[X.shape[1] :], posterior.values)
        variance += target.noise[target.mask] * scale**2
    return data.transform.forward(y, posterior.values) - mean, variance
