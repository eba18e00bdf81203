import numpy as np
import pytest
import scipy.stats

import xstlmm
from tests.model.oracle import agree, cells
from tests.networks import PARAMETERS, network

ONE_WAY = dict.fromkeys(("space_variance", "time_variance", "time_nugget"), 0) | {
    "space_range": 1,
    "time_range": 1,
}


def test_independent_errors_give_classical_least_squares():
    ds = network()
    table = cells(ds, "z")
    X, y = np.column_stack([table.one, table.height, table.day, table.day**2]), table.z.to_numpy()
    beta, (squares,) = np.linalg.lstsq(X, y)[:2]
    df = len(y) - 4
    error = np.sqrt(squares / df * np.linalg.inv(X.T @ X).diagonal())
    found = ds.stlmm.fit("z ~ height + time + I(time**2)", covariance="independent").coefficients
    agree([found.estimate, found.std_error, found.df], [beta, error, [df] * 4])
    agree(found.p_value, 2 * scipy.stats.t.sf(np.abs(beta / error), df))
    agree(found.upper, beta + scipy.stats.t.ppf(0.975, df) * error)
    test = ds.stlmm.fit("z ~ height + poly(time, 2)", covariance="independent").f_tests.isel(term=-1)
    statistic = (np.linalg.lstsq(X[:, :2], y)[1][0] - squares) / 2 / (squares / df)
    agree(
        [test.statistic, test.numerator_df, test.denominator_df, test.p_value],
        [statistic, 2, df, scipy.stats.f.sf(statistic, 2, df)],
    )


def test_a_balanced_one_way_model_has_the_analysis_of_variances_answers():
    ds = network(20, 10, missing=0)
    fit = ds.stlmm.fit("z ~ height + time", covariance="sum", fixed=ONE_WAY)
    np.testing.assert_allclose(fit.coefficients.df.sel(term=["height", "time"]), [18, 179], rtol=2e-3)
    nugget, station = fit.parameters.nugget, fit.parameters.space_nugget
    agree(fit.parameter_errors.nugget, nugget * np.sqrt(2 / 179), 2e-3)
    agree(
        fit.parameter_errors.space_nugget,
        np.sqrt(2 * (nugget + 10 * station) ** 2 / 18 + 2 * nugget**2 / 179) / 10,
        2e-3,
    )
    agree(fit.variance_shares.nugget, nugget / (nugget + station))
    assert fit.parameter_errors.time_range.isnull()
    agree([fit.aic, fit.bic], [fit.objective + 4, fit.objective + 2 * np.log(197)])


def test_known_parameters_give_z_tests():
    found = network().stlmm.fit("z ~ height", fixed=PARAMETERS).coefficients
    assert np.isinf(found.df).all()
    agree(found.p_value, 2 * scipy.stats.norm.sf(abs(found.statistic)))


def test_the_limits_of_the_appendix_recover_each_component():
    fit = network().stlmm.fit("z", fixed=PARAMETERS)
    limits = [0, 1e-12, np.inf]
    c = fit.covariance(limits, limits).transpose("distance", "lag").values
    found = {
        "space_variance": c[1, 2],
        "space_nugget": c[0, 2] - c[1, 2],
        "time_variance": c[2, 1],
        "time_nugget": c[2, 0] - c[2, 1],
        "interaction_variance": c[1, 1] - c[2, 1] - c[1, 2],
        "nugget": c[0, 0] - (c[1, 1] + c[2, 0] + c[0, 2] - c[2, 1] - c[1, 2]),
    }
    assert found == pytest.approx({name: PARAMETERS[name] for name in found})
    assert c[2, 2] == 0
    agree(fit.semivariogram(limits, limits).transpose("distance", "lag"), c[0, 0] - c)


def test_compare_ranks_and_refuses():
    ds = network(20, 20)
    fits = [ds.stlmm.fit("z ~ height", covariance=name) for name in ("independent", "product_sum")]
    table = xstlmm.compare(fits)
    assert table.model.values.tolist() == ["product_sum", "independent"]
    agree(table.aic, [fits[1].aic, fits[0].aic])
    agree(xstlmm.compare([fits[0], ds.stlmm.fit("z ~ scale(height)", covariance="independent")]).delta, 0)
    others = {
        "different fixed effects": ds.stlmm.fit("z ~ time", fixed=PARAMETERS),
        "different data": ds.isel(time=slice(9)).stlmm.fit("z ~ height", fixed=PARAMETERS),
        "same method": ds.stlmm.fit("z ~ height", fixed=PARAMETERS, method="ml"),
    }
    for words, other in others.items():
        with pytest.raises(xstlmm.ModelError, match=words):
            xstlmm.compare([fits[0], other])
    by_ml = xstlmm.compare(
        {"with": others["same method"], "without": ds.stlmm.fit("z", fixed=PARAMETERS, method="ml")}
    )
    assert by_ml.n_parameters.sel(model=["with", "without"]).values.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, {}),
        (
            {"anisotropy": True, "space_correlation": "matern"},
            {"space_smoothness": 1.2, "anisotropy_angle": 60, "anisotropy_ratio": 0.4},
        ),
        ({"time_correlation": "periodic"}, {"time_period": 7, "time_range": 30}),
        ({"time_correlation": "arma(2,0)"}, {"time_ar1": 0.9, "time_ar2": -0.4}),
        ({"varying": "height"}, {"height_slope_variance": 4e-6, "height_slope_nugget": 2e-6}),
        (
            {"covariance": "flexible"},
            {
                "interaction_nugget": 1,
                "transient_variance": 2,
                "transient_range": 400,
                "station_range": 60,
                "time_effect_range": 12,
            },
        ),
    ],
)
def test_simulated_parameters_are_recovered(options, more):
    truth = {
        name: value
        for name, value in (PARAMETERS | more).items()
        if name != "time_range" or "time_ar1" not in more
    }
    ds = network(45, 110, missing=0)
    fit = ds.assign(z=ds.stlmm.simulate(truth, seed=3, **options)).stlmm.fit("z", **options)
    assert fit.converged
    assert (
        0
        <= ds.assign(z=ds.stlmm.simulate(truth, seed=3, **options))
        .stlmm.fit("z", fixed=truth, **options)
        .objective
        - fit.objective
        < 30
    )
    for name in {"interaction_variance", "nugget", "space_range", *more} - {
        "station_range",
        "time_effect_range",
    }:
        assert (
            abs(fit.parameters[name] - truth[name]) < 3.5 * fit.parameter_errors[name] < 2 * abs(truth[name])
        ), name


@pytest.mark.parametrize(
    ("transform", "forward", "slope"),
    [
        ("log", np.log, lambda y: 1 / y),
        ("log1p", np.log1p, lambda y: 1 / (1 + y)),
        ("sqrt", np.sqrt, lambda y: 0.5 / np.sqrt(y)),
    ],
)
def test_a_transforms_likelihood_has_its_jacobian(transform, forward, slope):
    ds = network()
    found, by_hand = (
        ds.stlmm.fit("rain", transform=transform),
        ds.assign(rain=forward(ds.rain)).stlmm.fit("rain"),
    )
    agree(found.log_likelihood, by_hand.log_likelihood + np.log(slope(ds.rain)).sum())


def test_boxcox_finds_the_power_and_domains_are_checked():
    ds = network(25, 30)
    ds["y"] = (np.log(ds.rain) * 4 + 12) ** 2
    fit = ds.stlmm.fit("y", transform="boxcox")
    power = fit.parameters.boxcox_lambda.item()
    assert power == pytest.approx(0.5, abs=0.12)
    for step in (-0.01, 0.01):
        assert (
            ds.stlmm.fit("y", transform="boxcox", fixed={"boxcox_lambda": power + step}).objective
            > fit.objective
        )
    ds["rain"] = np.floor(ds.rain)
    with pytest.raises(xstlmm.DataError, match=r"'rain'.*lowest 0.*'sqrt'"):
        ds.stlmm.fit("rain", transform="log")
    assert np.isfinite(ds.stlmm.fit("rain", transform="sqrt").log_likelihood)
