"""Random effects that the trend already holds, as ``C(time.month)`` holds the time effects of a single year.

The restricted likelihood is the same for any variance of theirs, so a search would follow its rounding errors.
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import RankOne
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.kernels import ConstantKernel, Slope
from xstlmm.engine.covariance.terms import Term
from xstlmm.engine.data import ModelData


def absorbed(family: Family, data: ModelData, columns: int) -> list[str]:
    """The variances all of whose effects lie in the span of the design's ``columns``.

    One random effect of each term is tried: unless all lie in the span, almost none does.
    """
    times, stations = data.sites.mask.shape
    terms = [
        term
        for term in family.covariance.terms
        if (isinstance(term.correlation, RankOne) and columns >= stations)
        or (isinstance(term.kernel, ConstantKernel | Slope) and columns >= times)
    ]
    if not terms:
        return []
    random = np.random.default_rng(0)
    effects = np.column_stack([_effect(term, data, random) for term in terms])
    span = np.linalg.qr(data.X)[0]
    left = np.linalg.norm(effects - span @ (span.T @ effects), axis=0) / np.linalg.norm(effects, axis=0)
    outside = {term.name for term, share in zip(terms, left, strict=True) if share > 1e-8}
    return [name for name in dict.fromkeys(term.name for term in terms) if name not in outside]


def _effect(term: Term, data: ModelData, random: np.random.Generator) -> Array:
    """(n,): values that the term could take at the observed cells."""
    sites, kernel, correlation = data.sites, term.kernel, term.correlation
    in_time, in_space = random.normal(size=len(sites.times)), random.normal(size=len(sites.places))
    if isinstance(correlation, RankOne):
        in_time = correlation.at(sites.times)
    if isinstance(kernel, ConstantKernel | Slope):
        in_space = kernel.basis(sites.places, {})[0]
    scale = {name: random.normal() / np.abs(column).max() for name, column in data.scale.items()}
    return np.outer(in_time, in_space)[sites.mask] * data.own_scale(scale)
