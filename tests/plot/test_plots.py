import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import PARAMETERS, grid, network

plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return network().stlmm.fit("z ~ height", fixed=PARAMETERS)


def test_variogram_shows_the_data_the_model_and_the_components(fit):
    by_distance, by_lag = fit.plot.variogram()
    dots, curve = by_distance.lines[:2]
    np.testing.assert_array_equal(dots.get_ydata(), fit.variogram().semivariance[0])
    np.testing.assert_allclose(curve.get_ydata(), fit.semivariogram(curve.get_xdata(), 0))
    assert (by_distance.get_xlabel(), by_lag.get_xlabel()) == ("distance [km]", "lag [days]")
    marks = {text.get_text() for ax in (by_distance, by_lag) for text in ax.texts}
    assert marks == {
        "space_variance 2",
        "space_nugget 0.5",
        "time_variance 1",
        "time_nugget 0.3",
        "nugget 0.4",
    }


def test_map_draws_into_the_given_axes(fit):
    given = plt.subplots(2)[1]
    mean, error = fit.plot.map(grid(), time="2020-01-30", ax=given)
    expected = fit.predict(grid(), time="2020-01-30").squeeze()
    assert [mean, error] == list(given)
    np.testing.assert_allclose(mean.collections[0].get_array().filled(np.nan), expected.z)
    np.testing.assert_allclose(error.collections[0].get_array().filled(np.nan), np.sqrt(expected.z_variance))
    assert len(mean.lines[0].get_xdata()) == network().z.sel(time="2020-01-30").count()


def test_stations_are_drawn_in_a_projected_targets_units(fit):
    target = network().stlmm.grid(40, crs="EPSG:32632").assign(height=500.0)
    x = fit.plot.map(target)[0].lines[0].get_xdata()
    assert target.x.min() < x.min() < x.max() < target.x.max()


def test_series_shows_measured_and_filled_values(fit):
    line = fit.plot.series("s03").lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.fill().z.sel(station="s03"))
    assert line.axes.get_ylabel() == "z [degC]"
    with pytest.raises(xstlmm.DataError, match="s99"):
        fit.plot.series("s99")


def test_residuals_are_the_standardised_ones(fit):
    values = fit.residuals().standardised.values
    np.testing.assert_allclose(
        fit.plot.residuals()[0].lines[0].get_ydata(), np.sort(values[np.isfinite(values)])
    )


def test_network_and_gaps():
    ds = network()
    stations, gaps = ds.stlmm.plot()
    np.testing.assert_allclose(stations.collections[0].get_array(), 100 * ds.z.notnull().mean("time"))
    assert gaps.collections[0].get_array().sum() == ds.z.count()


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (
            xr.date_range("2001-02-25", periods=12, calendar="noleap", use_cftime=True),
            {"covariance": "independent"},
        ),
        (np.arange(12.0), {"covariance": "separable", "transform": "log", "anisotropy": True}),
    ],
)
def test_every_picture_renders_for_other_calendars_and_families(times, options):
    ds = network().assign_coords(time=times)
    plots = ds.stlmm.fit("rain", **options).plot
    for axes in (
        plots.variogram(),
        plots.map(ds),
        [plots.series("s00")],
        plots.residuals(),
        ds.stlmm.plot("rain"),
    ):
        axes[0].figure.canvas.draw()
        assert all(ax.get_xlabel() and ax.has_data() for ax in axes)


def test_without_matplotlib_the_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        fit.plot.variogram()
