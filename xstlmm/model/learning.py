"""``learn=True`` with labels: whether it can be done, doing it, and its part of a saved fit."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xstlmm.engine.arrays import Tick, Values
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.optimize.estimation import Estimate
from xstlmm.engine.optimize.sampling import subsample
from xstlmm.engine.partition.base import Partition
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.sites import Sites
from xstlmm.engine.validate.holdout import relative
from xstlmm.engine.validate.shrinkage import TRANSITION, WEIGHTS, choose_shrinkage, with_empirical
from xstlmm.errors import FileError, StlmmError
from xstlmm.model.options import FitOptions
from xstlmm.model.selection import Row, Selection

_LEAST_GAIN = 0.003  # Learning slows cross-validation severalfold, so it must gain something.
_FEWEST_TIMES = 20
_WORKLOAD = 1e11
"""The most `Sites.workload` for which `auto` tries more than each station's own noise, at twenty likelihoods."""
_TRANSITION_TIMES = 4  # It tries a transition, the slowest part, with so many times for each station.
_KINDS = ("factors", "departures", "transitions")
_LOCAL = "local"


def _with(estimate: Estimate, posterior: Posterior) -> Estimate:
    solver = posterior.plans[0].solver.name if posterior.covariance.autoregression else estimate.solver
    if posterior.data.gaussian and not posterior.only:
        posterior.parametric = estimate.posterior  # It has the sums over all blocks that the summary needs.
    return replace(estimate, posterior=posterior, solver=solver)


def learned(estimate: Estimate, fixed: Values, tick: Tick) -> Estimate:
    """The estimate with an empirical covariance. Weights that are not ``fixed`` are chosen by held-out data."""
    posterior = estimate.posterior
    if (
        posterior.partition.approximation
    ):  # No matrix of all stations is formed, so only their own noise is learned.
        fixed = dict.fromkeys(WEIGHTS, 0.0)
    weights = fixed if set(WEIGHTS) <= set(fixed) else choose_shrinkage(posterior, fixed, tick).weights
    return _with(estimate, with_empirical(posterior, weights, tick))


def learned_if_better(
    estimate: Estimate, options: FitOptions, selection: Selection, tick: Tick
) -> tuple[Estimate, Row]:
    """The same, if held-out data gain by it. A large network learns only its stations' noise, judged on the sample."""
    posterior, name = estimate.posterior, "learn=True"
    if options.weights:
        return learned(estimate, options.weights, tick), Row(name, True, "its weights are fixed")
    try:
        replace(options, learn=True).checked()
        if options.non_gaussian:
            raise StlmmError(f"too slow with {options.non_gaussian}")
        if len(posterior.sites.times) < _FEWEST_TIMES:
            raise StlmmError(f"fewer than {_FEWEST_TIMES} times")
        judged, (times, stations) = posterior, posterior.sites.mask.shape
        weights = {TRANSITION: 0.0} if times < _TRANSITION_TIMES * stations else {}
        if posterior.partition.approximation or posterior.sites.workload > _WORKLOAD:
            data = subsample(posterior.data, selection.keep)
            judged = posterior.changed(data=data, partition=Partition(data.sites, memory=options.memory))
            weights = dict.fromkeys(WEIGHTS, 0.0)
        found = choose_shrinkage(judged, weights, tick)
        loss = relative(found.after, found.before)
        better = (
            _with(estimate, with_empirical(posterior, found.weights, tick))
            if loss < -_LEAST_GAIN
            else estimate
        )
    except StlmmError as error:
        return estimate, Row(name, False, f"not tried: {error}")
    before = " and ".join(f"{score:.4g}" for score in found.before)
    note = f"CRPS {loss:+.2%}, from {before} on folds of its own"
    return better, Row(name, better is not estimate, note, np.nan, found.after)


def empirical_dataset(empirical: EmpiricalCovariance) -> xr.Dataset:
    """The arrays, each named by its kind and its term."""
    arrays = {f"{kind}.{term}": array for kind in _KINDS for term, array in getattr(empirical, kind).items()}
    arrays |= {_LOCAL: np.ones((), "i1")} if empirical.local else {}
    return xr.Dataset(
        {name: (("station", "other_station")[: array.ndim], array) for name, array in arrays.items()},
        {"station": empirical.stations.ids, "time": empirical.times},
    )


def empirical_from(stored: xr.Dataset, weights: Values, sites: Sites) -> EmpiricalCovariance:
    """The reverse, for a fit at these sites."""
    rows = np.searchsorted(sites.places.ids, stored["station"].values)
    finite = all(np.isfinite(array).all() for array in stored.values())
    if not finite or not np.array_equal(sites.places.ids[rows], stored["station"].values):
        raise FileError("what was learned does not suit its stations")
    found: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in _KINDS}
    for name, array in stored.drop_vars(_LOCAL, errors="ignore").items():
        kind, _, term = str(name).partition(".")
        found[kind][term] = array.values
    times = stored["time"].values
    return EmpiricalCovariance(
        sites.places[rows], times, weights=dict(weights), local=_LOCAL in stored, **found
    )
