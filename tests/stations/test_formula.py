import formulaic
import numpy as np
import pytest

from tests.stations.samples import panel, stations
from xstlmm.errors import FormulaError, StlmmError
from xstlmm.stations.formula.parse import formula_variables


def table(fitted):
    frame = stations().to_dataframe(["time", "station"]).reset_index()[fitted.used.ravel()]
    return frame.assign(time=(frame.time - frame.time.min()).dt.days, month=frame.time.dt.month)


@pytest.mark.parametrize(
    "terms",
    [
        "rain + height + index + time",
        "0 + cover + rain",
        "cover * rain",
        "cover:rain",
        "rain + cover / index",
        "(rain + height + index)**2 - rain:index",
        "center(height) + scale(log(rain)) + I(rain ** 2)",
        "poly(height, 3) + poly(time, 2)",
        "bs(rain, df=5) + bs(height, knots=[500], degree=2)",
        "C(cover, Treatment('town'))",
    ],
)
def test_columns_equal_formulaics(terms):
    fitted = panel(f"v ~ {terms}")
    expected = formulaic.Formula(terms, _ordering="none").get_model_matrix(table(fitted))
    assert fitted.columns == tuple(expected.columns)
    np.testing.assert_allclose(fitted.X[fitted.used], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("cr(rain, knots=[2, 3])", "0 + cr(rain, knots=[2, 3])"),
        ("cc(time, knots=[3, 7], upper_bound=12)", "0 + cc(time, knots=[3, 7], upper_bound=12)"),
        ("cover:C(time.month)", "cover * C(month)"),
        ("cover:C(time.month) + cover - 1", "cover * C(month)"),
    ],
)
def test_same_span_as_formulaics(ours, theirs):
    fitted = panel(f"v ~ {ours}")
    expected = formulaic.model_matrix(theirs, table(fitted)).to_numpy(float)
    assert len(fitted.columns) == expected.shape[1]
    assert np.linalg.matrix_rank(np.hstack([fitted.X[fitted.used], expected]), 1e-9) == expected.shape[1]


def test_harmonics_and_arithmetic():
    fitted = panel("v ~ harmonics(time, 20 / 2, 2) + np.sqrt(rain) + I(rain^2 * pi) + I(cover == 'town')")
    angle, ds = 2 * np.pi * np.arange(12) / 10, stations()
    waves = [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
    expected = [np.ones(12), *waves, ds.rain[1] ** 0.5, ds.rain[1] ** 2 * np.pi, np.ones(12)]
    np.testing.assert_allclose(fitted.X[:, 1], np.transpose(expected), atol=1e-12)
    assert fitted.terms["harmonics(time, 20 / 2, 2)"] == [1, 2, 3, 4]


def test_odd_names():
    ds = stations().rename(v="Mean PM2.5 (ug/m3)", rain="air temp", height="PM2.5", index="class")
    assert panel("Mean PM2.5 (ug/m3)", ds).columns == ("Intercept",)
    odd = panel("Mean PM2.5 (ug/m3) ~ center(`air temp`) + PM2.5 + class", ds)
    np.testing.assert_array_equal(odd.X, panel("v ~ center(rain) + height + index").X)
    assert formula_variables("`a~b` ~ log(`c d`) * e - f") == ("a~b", ("c d", "e"))


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("v ~ __import__('os')", "not allowed"),
        ("v ~ I(rain - rain.mean())", r"rain.mean\(\)"),
        ("v ~ I((lambda: rain)())", "cannot be read|not allowed"),
        ("v ~ I([rain][0])", "not allowed"),
        ("v ~ I(rain ** 9**9**9)", "power"),
        ("v ~ poly(rain, 10000000)", "degree"),
        ("v ~ bs(rain, 1e9)", "df"),
        ("v ~ harmonics(time, 7, 1e9)", "order"),
        ("v ~ harmonics(time)", "period"),
        ("v ~ (a+b+c+d+e+f+g+h)**30", "expands"),
        ("v ~ " + "*".join("abcdefghijklmnopqrst"), "expands"),
        ("v ~ I(" + "-" * 5000 + "rain)", "nested|cannot be read"),
        ("v ~ rain^2", r"I\(x\*\*2\)"),
        ("v ~ (1 | station)", "Random effects"),
        ("log(v) ~ rain", "transform="),
        ("~ rain", "no response"),
        ("v ~", "cannot be read"),
        ("v ~ log(rain", "not closed"),
        ("v ~ heigth", "Did you mean 'height'"),
        ("v ~ v", "is the response"),
        ("v ~ log(cover)", "text"),
        ("v ~ center(log(time))", "where time is 0.0"),
        ("v ~ rain + height + I(height / 0.3048 + 7)", "collinear.*0.3048.*from 'height'\\."),
        ("v ~ harmonics(time, 2)", "sin1.*constant"),
    ],
)
def test_refusals(formula, text):
    with pytest.raises(FormulaError, match=text):
        panel(formula)


def test_offsets_and_scales_are_not_collinearity():
    fitted = panel("v ~ I(1e9 + rain) + I(1e-12 * height) + I(1990 + time) + I((1990 + time)**2)")
    assert len(fitted.columns) == 5


def test_any_text_gives_a_panel_or_our_error():
    words = "rain cover time 0 1 2 .5 'a' pi + - * / : ** ( ) ) , , [ ] { } ` = < df= "
    words += "C( I( bs( cc( poly( log( scale("
    rng, ds = np.random.default_rng(1), stations()
    for _ in range(2000):
        try:
            fitted = panel("v ~ " + " ".join(rng.choice(words.split(), rng.integers(1, 7))), ds)
        except StlmmError:
            continue
        assert np.isfinite(fitted.X[fitted.used]).all()
