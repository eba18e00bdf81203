"""Covariances and kriging with dense matrices, from the manual's formulas. Nothing here comes from the package.

A list of cells is a dict of arrays: ``point`` (n, 2), ``station``, ``time`` and ``slopes`` (n, q).
"""

from functools import cache

import numpy as np
from scipy import optimize, special


def _matern(x, nu):
    apart = np.where(x > 0, x, 1)
    return np.where(x > 0, 2 ** (1 - nu) / special.gamma(nu) * apart**nu * special.kv(nu, apart), 1)


@cache
def _matern_rate(nu):
    return optimize.brentq(lambda x: _matern(x, nu) - np.exp(-3), 0.5, 30, xtol=1e-15)


def decay(shape, x, nu=None):
    """The correlation at x, a distance or lag over its range."""
    if shape == "matern":
        distinct, index = np.unique(x, return_inverse=True)
        return _matern(_matern_rate(nu) * distinct, nu)[index].reshape(x.shape)
    if shape in ("spherical", "tent"):
        return np.where(x < 1, 1 - x if shape == "tent" else 1 - 1.5 * x + 0.5 * x**3, 0)
    return np.exp(-3 * x ** {"exponential": 1, "gaussian": 2}[shape])


def _arma21(lag, p):
    weights = [1, p["time_ar1"] + p["time_ma1"]]
    while len(weights) < 800:
        weights.append(p["time_ar1"] * weights[-1] + p["time_ar2"] * weights[-2])
    by_lag = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    return by_lag[np.rint(lag).astype(int)] / by_lag[0]


def separations(a, b, p):
    """The distance, the lag, and whether the station is the same."""
    east, north = map(np.subtract.outer, a["point"].T, b["point"].T)
    angle, ratio = np.radians(p.get("anisotropy_angle", 0)), p.get("anisotropy_ratio", 1)
    along, across = north, east
    if angle:
        along, across = (
            north * np.cos(angle) + east * np.sin(angle),
            east * np.cos(angle) - north * np.sin(angle),
        )
    lag = np.abs(a["time"][:, None] - b["time"])
    return np.sqrt(along**2 + (across / ratio) ** 2), lag, a["station"][:, None] == b["station"]


def local_factor(points, basis, weights):
    """a at each point. The basis is (knots, width, the fitted stations' points)."""
    knots, width, stations = basis

    def surface(where):
        bumps = np.exp(-((where[:, None] - knots) ** 2).sum(axis=2) / (2 * width**2))
        return bumps @ weights / bumps.sum(axis=1)

    return np.exp(surface(points) - surface(stations).mean())


def family(name, space="exponential", time="exponential", varying=(), basis=None):
    """A family's covariance, as a function of two lists of cells and the parameters."""

    def covariance(a, b, p):
        h, u, own = separations(a, b, p)
        new = u == 0

        def local(surface):
            if f"local {surface} 0" not in p:
                return 1
            weights = [p[f"local {surface} {knot}"] for knot in range(len(basis[0]))]
            return np.outer(*(local_factor(cells["point"], basis, weights) for cells in (a, b)))

        own, own_at_station = own * local("nugget"), own * local("station_nugget")

        def stretched(prefix, h=h):
            for column, covariate in enumerate(("height", "slope")):
                gap = np.subtract.outer(a["slopes"][:, column], b["slopes"][:, column])
                h = np.hypot(h, p.get(f"{prefix}{covariate}_distance", 0) * gap)
            return h

        h, between_stations = (stretched(""), stretched("station_")) if a["slopes"].shape[1] > 1 else (h, h)

        def in_space(reach, h=h):
            return decay(space, h / p.get(reach, p["space_range"]), p.get("space_smoothness"))

        def in_time(reach):
            if time == "arma(2,1)":
                return _arma21(u, p)
            x = u / p.get(reach, p["time_range"])
            if time == "periodic":
                return np.exp(-3 * x) * np.cos(2 * np.pi * u / p["time_period"])
            return decay(time, x, p.get("time_smoothness"))

        if name == "independent":
            return p["nugget"] * own * new
        field, evolving = in_space("space_range") * local("field"), in_time("time_range")
        if name == "separable":
            s, t = p["space_nugget_share"], p["time_nugget_share"]
            return p["variance"] * ((1 - s) * field + s * own) * ((1 - t) * evolving + t * new)
        interaction = field * evolving
        if name == "gneiting":
            psi = 1 + (np.e**2 - 1) * u / p["time_range"]
            interaction = psi**-1.5 * in_space("space_range", h / psi ** (p["nonseparability"] / 2))
        if name == "cressie_huang":
            psi = 1 + (np.e - 1) * u / p["time_range"]
            interaction = psi / (psi**2 + (np.e**1.5 - 1) * (h / p["space_range"]) ** 2) ** 2
        total = p["space_variance"] * in_space("station_range", between_stations) * local("station_field")
        total += p["space_nugget"] * own_at_station
        total += p["time_variance"] * in_time("time_effect_range") + p["time_nugget"] * new
        total += p.get("interaction_variance", 0) * interaction + p["nugget"] * own * new
        if name == "flexible":
            total += p["interaction_nugget"] * own * evolving
            total += p["transient_variance"] * in_space("transient_range") * local("field") * new
        if "drift_variance" in p:
            slow = (
                p["drift_variance"] * in_space("drift_space_range") * local("field") + p["drift_nugget"] * own
            )
            total += slow * np.exp(-3 * u / p["drift_time_range"])
        for x, y, slope in zip(a["slopes"].T, b["slopes"].T, varying, strict=False):
            total += np.outer(x, y) * (
                p[f"{slope}_slope_variance"] * evolving + p[f"{slope}_slope_nugget"] * new
            )
        return total

    return covariance


PROFILES = {"constant": np.ones_like, "trend": lambda t: t / 6 - 1, "cycle": np.cos}


def listed(terms):
    """The covariance of (in time, in space) terms. The i-th has the parameters ``v{i}`` and ``s{i}``.

    In time: ``"white"``, a profile, or a shape with a label, whose parameters carry that label.
    """

    def covariance(a, b, p):
        h, u, own = separations(a, b, p)
        total = np.zeros(h.shape)
        for i, (time, space) in enumerate(terms):
            shape, _, label = time.partition(" ")
            if shape in PROFILES:
                first = np.outer(PROFILES[shape](a["time"]), PROFILES[shape](b["time"]))
            elif shape == "periodic":
                first = np.exp(-3 * u / p[f"t{label}"]) * np.cos(2 * np.pi * u / p[f"period{label}"])
            else:
                first = u == 0 if shape == "white" else decay(shape, u / p[f"t{label}"], p.get(f"nu{label}"))
            plain = {"own": own, "shared": 1, "slope": np.outer(a["slopes"][:, 0], b["slopes"][:, 0])}
            total += p[f"v{i}"] * first * (plain[space] if space in plain else decay(space, h / p[f"s{i}"]))
        return total

    return covariance


def derivative(function, p, name):
    """By a central difference of the fourth order, good to about eleven digits. A variance acts linearly."""
    if name.endswith(("variance", "nugget")):
        return function(p | {name: p[name] + 1}) - function(p)
    h = 1e-4 * (abs(p[name]) or 1)
    far_down, down, up, far_up = (function(p | {name: p[name] + step * h}) for step in (-2, -1, 1, 2))
    return (8 * (up - down) - (far_up - far_down)) / (12 * h)


def projection(sigma, X):
    """REML's P."""
    inverse = np.linalg.inv(sigma)
    return inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)


def deviance(sigma, X, y, restricted=True):
    """-2 log likelihood."""
    total = np.linalg.slogdet(sigma)[1] + y @ projection(sigma, X) @ y + len(y) * np.log(2 * np.pi)
    information = X.T @ np.linalg.solve(sigma, X)
    return total + restricted * (np.linalg.slogdet(information)[1] - X.shape[1] * np.log(2 * np.pi))


def kriging(sigma, X, y, cross, prior, new):
    """The mean and the error covariance of targets, from the universal kriging equations."""
    system = np.block([[sigma, X], [X.T, np.zeros((X.shape[1],) * 2)]])
    right = np.hstack([cross, new]).T
    weights = np.linalg.solve(system, right)
    return y @ weights[: len(y)], prior - right.T @ weights
