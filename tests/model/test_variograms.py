import numpy as np
import pytest
import scipy.special
import xarray as xr

import xstlmm
from tests.model.models import awkward
from tests.model.oracle import agree, cells, covariance
from tests.networks import PARAMETERS, network

QUIET = dict.fromkeys(("space_variance", "space_nugget", "time_variance", "time_nugget"), 0.0) | {
    "interaction_variance": 1.0,
    "nugget": 0.1,
}
RANGES = {"space_range": 100.0, "time_range": 10.0}


def test_the_variogram_equals_a_list_of_pairs():
    ds, space_edges, time_edges = awkward(), [0, 60, 150, 220], [0, 1, 2.5, 6]
    table = cells(ds, "z")
    first, second = np.triu_indices(len(table), 1)
    unit = dict.fromkeys(PARAMETERS, 0) | {"space_variance": 1, "space_range": 3e3, "time_range": 1}
    distance = -1e3 * np.log(covariance(table, table, unit))[first, second]
    lag, squares = (
        np.abs(column.to_numpy()[first] - column.to_numpy()[second]) for column in (table.day, table.z)
    )
    found = ds.stlmm.variogram("z", space_edges=space_edges, time_edges=time_edges)
    for row, column in np.ndindex(4, 4):
        inside = (np.searchsorted(time_edges, lag) == row) & (
            np.searchsorted(space_edges, distance) == column
        )
        cell = found.isel(time_lag=row, space_lag=column)
        assert cell.pairs == inside.sum() > 0
        agree(
            [cell.semivariance, cell.distance, cell.lag],
            [np.mean(squares[inside] ** 2) / 2, distance[inside].mean(), lag[inside].mean()],
        )


def test_months_fall_into_one_class_a_step():
    ds = network(5, 40, missing=0).assign_coords(time=xr.date_range("2000-01", periods=40, freq="MS"))
    assert ds.stlmm.variogram("z").own_pairs[1:, 0].values.tolist() == [
        5 * (40 - step) for step in range(1, 16)
    ]
    with pytest.raises(xstlmm.ModelError, match="start at 0"):
        ds.stlmm.variogram("z", space_edges=[10, 20])


def test_wls_minimises_cressies_sum_over_a_given_variogram_and_iterates():
    ds = network(25, 30)
    variogram = ds.stlmm.variogram("z ~ height", space_edges=np.linspace(0, 200, 8), time_edges=range(8))
    fit = ds.stlmm.fit("z ~ height", method="wls", variogram=variogram)
    model = fit.semivariogram(variogram.distance, variogram.lag)
    agree(fit.objective, (variogram.pairs * (variogram.semivariance / model - 1) ** 2).sum())
    agree(fit.coefficients.estimate, ds.stlmm.fit("z ~ height", fixed=fit.parameters).coefficients.estimate)
    residuals = ds.assign(z=ds.z - fit.components().trend).stlmm.variogram(
        "z ~ 0", space_edges=variogram.space_lag, time_edges=range(8)
    )
    second = ds.stlmm.fit("z ~ height", method="wls", variogram=variogram, wls_iterations=2)
    agree(second.objective, ds.stlmm.fit("z ~ height", method="wls", variogram=residuals).objective, 1e-4)


@pytest.mark.parametrize("covariance", ["independent", "sum", "flexible", "gneiting", "cressie_huang"])
def test_wls_takes_every_family(covariance):
    fit, plain = (
        network().stlmm.fit("z", method="wls", covariance=name) for name in (covariance, "independent")
    )
    assert fit.converged
    assert fit.objective <= plain.objective


def matern(x, smoothness):
    from scipy.optimize import brentq

    def plain(x):
        return (
            2 ** (1 - smoothness)
            / scipy.special.gamma(smoothness)
            * x**smoothness
            * scipy.special.kv(smoothness, x)
        )

    return plain(x * brentq(lambda c: plain(c) - np.exp(-3), 0.1, 30))


def arma11(k, ar=0.6, ma=0.3):
    return (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2) * ar ** (k - 1)


@pytest.mark.parametrize(
    ("options", "more", "expected"),
    [
        (
            {"space_correlation": "gaussian", "time_correlation": "tent"},
            {},
            lambda h, u: np.exp(-3 * h**2) * np.maximum(1 - u, 0),
        ),
        (
            {"space_correlation": "matern", "time_correlation": "matern"},
            {"space_smoothness": 0.8, "time_smoothness": 2.5},
            lambda h, u: matern(h, 0.8) * matern(u, 2.5),
        ),
        (
            {"time_correlation": "periodic"},
            {"time_period": 7},
            lambda h, u: np.exp(-3 * (h + u)) * np.cos(20 * np.pi * u / 7),
        ),
        (
            {"time_correlation": "ARMA(1, 1)"},
            {"time_ar1": 0.6, "time_ma1": 0.3},
            lambda h, u: np.exp(-3 * h) * arma11(10 * u),
        ),
        (
            {"anisotropy": True},
            {"anisotropy_angle": 70, "anisotropy_ratio": 0.3},
            lambda h, u: np.exp(-3 * (h + u)),
        ),
        (
            {"covariance": "gneiting"},
            {"nonseparability": 0.6},
            lambda h, u: (1 + np.expm1(2) * u) ** -1.5 * np.exp(-3 * h / (1 + np.expm1(2) * u) ** 0.3),
        ),
        (
            {"covariance": "cressie_huang"},
            {},
            lambda h, u: (1 + np.expm1(1) * u) / ((1 + np.expm1(1) * u) ** 2 + np.expm1(1.5) * h**2) ** 2,
        ),
    ],
)
def test_correlations_follow_the_manual(options, more, expected):
    fixed = {
        name: value
        for name, value in (QUIET | RANGES | more).items()
        if name != "time_range" or "time_ar1" not in more
    }
    h, u = np.array([0.1, 0.5, 1, 2]), np.array([0.1, 0.3, 1, 1.5])
    agree(
        network().stlmm.fit("z", fixed=fixed, **options).covariance(100 * h, 10 * u), expected(h, u[:, None])
    )


def test_the_major_axis_points_clockwise_from_north():
    angle = np.radians(30)
    along, across = (
        50 * np.array([np.sin(angle), np.cos(angle)]),
        20 * np.array([np.cos(angle), -np.sin(angle)]),
    )
    x, y = np.array([[0, 0], along, across]).T
    ds = xr.Dataset(
        coords={"x": ("station", x, {"units": "km"}), "y": ("station", y, {"units": "km"}), "time": [0, 1]}
    )
    values = QUIET | RANGES | {"nugget": 0, "anisotropy_angle": 30, "anisotropy_ratio": 0.4}
    draws = ds.stlmm.simulate(values, anisotropy=True, seed=0, draws=40_000).isel(time=0)
    agree(np.corrcoef(draws.T)[0, 1:], np.exp(-1.5), 0.015)
