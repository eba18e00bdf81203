"""The best linear unbiased predictors of some of the random effects."""

from functools import partial

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.kernels import Field, WhiteKernel
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.neighbourhood import Neighbourhood
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.basis import cross_product
from xstlmm.engine.sites import Places


def _carried(covariance: Covariance, places: Places, times: Array, posterior: Neighbourhood) -> Array:
    return cross_product(posterior, covariance, posterior.solved[:1], places, times)[0]


def _local(posterior: Posterior, covariance: Covariance, places: Places, times: Array) -> Array:
    """By each place's own neighbourhood."""
    groups = posterior.partition.by_neighbourhood(places)
    result = np.empty((len(times), len(places)))
    jobs = [(number, partial(_carried, covariance, places[index], times)) for number, index in groups]
    for (_, index), found in zip(groups, posterior.map(jobs), strict=True):
        result[:, index] = found
    return result


def _averaged(posterior: Posterior, covariance: Covariance, places: Places, times: Array) -> Array:
    """The mean of what all neighbourhoods make of it."""
    count = len(posterior.partition.cores)
    job = partial(_carried, covariance, places, times)
    return sum(posterior.map((number, job) for number in range(count)), np.zeros((len(times), 1))) / count


def predicted_effect(posterior: Posterior, effect: str, places: Places, times: Array) -> Array:
    """(M, G): the sum of the terms that make one effect.

    Neighbourhoods differ a little on the effects that all places share. These are given as their mean,
    and the differences go to the interaction, or without one to the nugget, so that the effects still add up.
    """
    whole = posterior.covariance
    terms = [term for term in whole.terms if term.effect == effect]
    joint = effect == "interaction"
    local = {term.effect for term in whole.terms if isinstance(term.kernel.base, Field | WhiteKernel)}
    local |= {"interaction"} if whole.interaction else set()
    if effect not in local and not terms:
        return np.zeros((len(times), len(places)))
    if effect not in local:
        return _averaged(posterior, whole.only(terms, interaction=False), places, times)
    absorbs = effect == ("interaction" if "interaction" in local else "nugget")
    shared = [term for term in whole.terms if absorbs and term.effect not in local]
    found = _local(posterior, whole.only(terms + shared, interaction=joint), places, times)
    if shared:
        found -= _averaged(posterior, whole.only(shared, interaction=False), places, times)
    return found
