"""The options of a fit, a tiny network that suits them all, and few sets of them that hold every pair."""

import warnings
from contextlib import contextmanager
from itertools import combinations
from unittest import mock

import dask
import numpy as np

import xstlmm
from tests.networks import grid, network
from xstlmm.engine.partition import vecchia
from xstlmm.engine.validate.shrinkage import WEIGHTS

FORMULA = "rain ~ height"
LOW, HIGH = 0.6, 2.2
OPTIONS = {
    "covariance": ["flexible", "separable", "independent", "gneiting", "auto"],
    "space_correlation": ["matern"],
    "time_correlation": ["matern", "spherical", "ar(2)"],
    "method": ["ml", "wls"],
    "solver": ["dense", "spectral", "markov", "sequential", "tiled"],
    "transform": ["sqrt", "boxcox"],
    "varying": [("height",), ("time", "harmonics(time, 7, 1)")],
    "anisotropy": [True],
    "drift": [True],
    "distance_covariates": ["height"],
    "local_variance": [True],
    "scale": ["height + harmonics(time, 9, 1)"],
    "learn": [True],
    "noise": ["error"],
    "bounds": [(LOW, HIGH)],
    "detection_limit": ["limit"],
    "robust": [True],
    "parameter_uncertainty": [True],
}
SETTINGS = [(name, value) for name, values in OPTIONS.items() for value in values]
PAIRS = [pair for pair in combinations(SETTINGS, 2) if pair[0][0] != pair[1][0]]


def readings(stations=9, times=10):
    """Some values lie at each bound and below their limit, and one station and one time are empty."""
    ds = network(stations + 1, times + 1, seed=3).drop_vars("z")
    rng = np.random.default_rng(0)
    rain = (ds.rain / ds.rain.median()).clip(LOW, HIGH).assign_attrs(units="mm")
    rain[4], rain[:, 6] = np.nan, np.nan
    return ds.assign(
        rain=rain,
        error=(rain.dims, rng.uniform(0.001, 0.02, rain.shape)),
        limit=("station", np.where(np.arange(stations + 1) % 3, np.nan, 0.8)),
    )


def target():
    return grid(2, 3).fillna(900.0)


def described(options):
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def fitted(ds, options, **more):
    """After a short search. Learning is held at weights with which it matters, but tiles take none."""
    held = dict.fromkeys(WEIGHTS, 0.4 * (options.get("solver") != "tiled")) if options.get("learn") else {}
    return ds.stlmm.fit(FORMULA, **{"max_iterations": 2, "fixed": held} | options | more)


@contextmanager
def in_miniature():
    """Tiles so small that the network has several, and no warning but that of a search cut short."""
    sizes = {"TILE": 4, "ANCHORS": 2, "NEIGHBOURS": 3}
    with (
        mock.patch.multiple(vecchia, **sizes),
        dask.config.set(scheduler="synchronous"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", xstlmm.StlmmWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="xstlmm")
        warnings.simplefilter("ignore", xstlmm.ConvergenceWarning)
        yield


class _Started(Exception):
    pass


def refusal(ds, options):
    """The error with which the options are refused before any covariance is factorised, or None."""
    with mock.patch("xstlmm.engine.covariance.matrix.CovarianceMatrix.__init__", side_effect=_Started):
        try:
            fitted(ds, options)
        except xstlmm.StlmmError as error:
            return error
        except _Started:
            pass
    return None


def covering(allowed):
    """Sets of options that between them hold every one of the `allowed` pairs, and no other pair."""
    allowed = [frozenset(pair) for pair in allowed]
    rng, left, rows = np.random.default_rng(0), dict.fromkeys(allowed), []
    possible = set(allowed)

    def grown(row):
        for index in rng.permutation(len(SETTINGS)):
            pairs = {frozenset((SETTINGS[index], held)) for held in row}
            if pairs <= possible and pairs & left.keys():
                row = row | {SETTINGS[index]}
        return row

    def covered(row):
        return left.keys() & set(map(frozenset, combinations(row, 2)))

    while left:
        best = max((grown(next(iter(left))) for _ in range(100)), key=lambda row: len(covered(row)))
        left = dict.fromkeys(pair for pair in left if not pair <= best)
        rows.append(dict(setting for setting in SETTINGS if setting in best))
    return rows
