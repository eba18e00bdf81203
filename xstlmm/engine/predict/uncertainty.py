"""What the error of the estimated covariance parameters adds to the error of a prediction.

Let m(θ) be a prediction, v(θ) its kriging variance, and B the covariance of the estimate of θ. Estimation adds about
``a = m′ B m′`` to the mean squared error (Kackar and Harville, 1984). The variance at the estimate is too small by as
much again (Prasad and Rao, 1990), so the corrected variance is ``v + 2a``. The error over its root is taken to be
Student's t, with Satterthwaite's ``2 (v + 2a)² / (v′ B v′)`` degrees of freedom.

With ``B = R R'`` both forms are sums of squared derivatives along the columns of R. These are finite differences
between whole posteriors, so every solver, partition and observation model has them. Any sites are held.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.coregional import matrices, matrix_at, rank_constraints
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter
from xstlmm.engine.linalg import covariance_root
from xstlmm.engine.posterior import Posterior

_FEWEST_DEGREES = 3.0
"""The smallest whole number that leaves Student's t a variance."""
_KNOTS = 32
"""The scale of a draw from Student's t is interpolated among so many degrees of freedom."""
_STEP = 1e-3
"""Of the finite differences, in standard errors."""
_LOG_SPREAD, _VARIANCE_SPREAD = 2.0, 3.0
"""The standard deviations of weak priors: of the logarithm of a range, and of a variance over the total variance.
They keep B finite where the data say nothing, and where a derivative would be extrapolated without limit."""
_ON_BOUND = 0.1
"""The share of its large-sample variance that an estimate on a bound keeps. It was chosen by simulation: with none,
intervals of long means from five stations are too narrow, and with all they are too wide."""


def _prior_spreads(posterior: Posterior, parameters: Sequence[Parameter]) -> Array:
    family, values, extent = posterior.family, posterior.values, Extent(posterior.sites)
    totals: dict[int, float] = {}
    for variance in (family.parameters[name] for name in family.names(Kind.VARIANCE)):
        if not variance.signed:
            response = variance.entry.row if variance.entry else 0
            totals[response] = totals.get(response, 0) + values[variance.name] * extent.slope_square(variance)

    def spread(parameter: Parameter) -> float:
        kind, entry = parameter.kind, parameter.entry
        if kind is Kind.VARIANCE:
            total = np.sqrt(totals[entry.row] * totals[entry.column]) if entry else totals[0]
            return float(_VARIANCE_SPREAD * total / extent.slope_square(parameter))
        if kind.logarithmic:
            return _LOG_SPREAD * values[parameter.name]
        return 90.0 if kind is Kind.ANGLE else kind.highest - kind.lowest

    return np.array([spread(parameter) for parameter in parameters])


def perturbations(posterior: Posterior, names: Sequence[str]) -> list[dict[str, float]]:
    """The parameters at which `derivatives` needs results: a base, then a step from it along each column of R.

    ``names`` are the estimated parameters. The base is the estimate, moved off any bound so that all steps are legal.
    """
    if not names:
        return []
    parameters = [posterior.family.parameters[name] for name in names]
    estimate = np.array([posterior.values[name] for name in names])
    lowest, highest = np.array([(p.domain.lowest, p.domain.highest) for p in parameters]).T
    information = posterior.parametric.evaluate(names).information()
    information = information + np.diag(2 / _prior_spreads(posterior, parameters) ** 2)
    root = covariance_root(information)[0]
    variances = (root**2).sum(axis=1)
    # A correlation of 1 is a bound too.
    for form in rank_constraints(posterior.family, posterior.values, names):
        if np.count_nonzero(form) > 1:
            information += 2 * (1 / _ON_BOUND - 1) / ((form @ root) ** 2).sum() * np.outer(form, form)
    bound = ((estimate <= lowest) | (estimate >= highest)) & (variances > 0)
    information[bound, bound] += 2 * (1 / _ON_BOUND - 1) / variances[bound]
    # A triangular root is unique, so equal fits take equal steps.
    steps = np.asarray(np.linalg.qr(covariance_root(information)[0].T, mode="r"))
    steps *= _STEP * np.where(steps.diagonal() < 0, -1, 1)[:, None]
    reach = 2 * np.linalg.norm(steps, axis=0)
    base = np.clip(estimate, lowest + reach, highest - reach)
    whole = posterior.family.parameters
    units = {name: p.entry.unit for name, p in whole.items() if p.entry}
    reaches = dict.fromkeys(whole, 0.0) | dict(zip(names, reach, strict=True))
    for matrix in matrices(whole.values()).values():  # No step may take a matrix below an eigenvalue of zero.
        room = (matrix_at(matrix, reaches) / matrix_at(matrix, units)).sum(axis=1)
        for index in np.flatnonzero(room):
            base[names.index(matrix[index][index])] += room[index] * units[matrix[index][index]]
    points = np.vstack([base, base + steps]).tolist()
    return [posterior.values | dict(zip(names, point, strict=True)) for point in points]


def derivatives(results: Iterable[Array]) -> Iterator[Array]:
    """Those of any array along each column of R, from its values at the `perturbations`."""
    remaining = iter(results)
    base = next(remaining, None)
    return ((result - base) / _STEP for result in remaining)


def student_scales(degrees: Array, ranks: Array) -> Array:
    """``√(ν/χ²)`` (c, ...), which makes a normal draw Student's t, for values with ν ``degrees`` of freedom.

    All values of one draw take χ² at its probability among the uniform ``ranks`` (c,), as in a multivariate t.
    """
    knots = _FEWEST_DEGREES / np.linspace(0, 1, _KNOTS + 1)[1:] ** 2
    table = np.ones((len(ranks), _KNOTS + 1))
    table[:, 1:] = np.sqrt(special.chdtri(knots, ranks[:, None]) / knots)
    position = _KNOTS * np.sqrt(_FEWEST_DEGREES / np.where(degrees > 0, degrees, np.inf))
    left = np.minimum(position.astype(int), _KNOTS - 1)
    return 1 / (table[:, left] + (position - left) * np.diff(table)[:, left])


class Correction(NamedTuple):
    """For some predictions: the variance ``added`` to theirs, 2a, and the ``doubt`` about theirs, ``v′ B v′``."""

    added: Any = 0.0
    doubt: Any = 0.0

    @classmethod
    def of(cls, changes: Iterable[Array], start: "Correction | None" = None) -> "Correction":
        """From the `derivatives` (2, ...) of means and variances. That of independent errors can be the ``start``."""
        added, doubt = start or cls()
        for mean, variance in changes:
            added, doubt = added + 2 * mean**2, doubt + variance**2
        return cls(added, doubt)

    def relative(self, variance: Array) -> tuple[Any, Any]:
        """The factor by which these variances grow, and the degrees of freedom. Certain values stay so."""
        if not np.ndim(self.added):
            return 1.0, np.inf
        with np.errstate(all="ignore"):
            factor = np.where(variance > 0, 1 + self.added / variance, 1)
            degrees = np.where(variance > 0, 2 * (variance + self.added) ** 2 / self.doubt, np.inf)
        return factor, np.maximum(degrees, _FEWEST_DEGREES)


NONE = Correction()
"""For parameters that are taken as known."""
