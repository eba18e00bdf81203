import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstlmm
from tests.model.models import MODELS, SOLVERS, awkward
from tests.model.oracle import agree, blup, cells, flat
from tests.networks import PARAMETERS, grid, network, same

# Unsorted and repeated; before, at, between and beyond the fitted times.
TIMES = pd.Timestamp("2020-01-25") + pd.to_timedelta([4, -3, 0, 2, 7.25, 4, 30, 10], "D")


def stations(count):
    """The fitted stations, and so many others."""
    others = network(count, 2, seed=5).assign_coords(station=[f"n{index}" for index in range(count)])
    return xr.concat([ds.drop_dims("time") for ds in (others, awkward())], "station")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["observation", "signal", "trend"])
@pytest.mark.parametrize("target", [stations(2), stations(45), grid()], ids=["few", "many", "grid"])
def test_predictions_are_the_papers_blup(solver, model, kind, target):
    found = (
        awkward()
        .stlmm.fit("z ~ height", solver=solver, **MODELS[model])
        .predict(target, time=TIMES, kind=kind)
    )
    mean, covariance = blup(cells(awkward(), "z"), cells(target, times=TIMES), MODELS[model]["fixed"], kind)
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), covariance.diagonal())
    assert not (found.z_variance < 0).any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_fill_keeps_measurements_and_predicts_gaps(solver):
    ds = awkward()
    found = ds.stlmm.fill("z ~ height", solver=solver, interval=0.9, **MODELS["general"])
    mean, covariance = blup(cells(ds, "z"), cells(ds), MODELS["general"]["fixed"])
    agree(flat(found.z), mean)
    agree(flat(found.z_variance), covariance.diagonal())
    xr.testing.assert_equal(found.z.where(found.z_variance == 0).variable, ds.z.variable)
    agree(found.z_upper - found.z, 1.6448536269514722 * np.sqrt(found.z_variance))
    assert (found.z.units, found.z_variance.units) == ("degC", "degC2")


@pytest.mark.parametrize("covariance", ["gneiting", "cressie_huang", "separable", "independent"])
def test_prediction_equals_leaving_the_cells_out(covariance):
    ds = network()
    fit = ds.stlmm.fit("z ~ height", covariance=covariance)
    rest = ds.isel(station=slice(1, None)).stlmm.fit(
        "z ~ height", covariance=covariance, fixed=fit.parameters
    )
    expected = fit.cross_validate()[["z", "z_variance"]].isel(station=[0])
    same(rest.predict(ds.isel(station=[0])).where(expected.z.notnull()), expected, 1e-8)


@pytest.mark.parametrize("solver", ["spectral", "markov"])
def test_a_small_memory_budget_changes_nothing(solver):
    ds, target = network(40, 90, 0.01), grid(30, 40)
    roomy, cramped = (
        ds.stlmm.fit("z ~ height", fixed=PARAMETERS, solver=solver, memory=size) for size in (None, "4 MB")
    )
    same(cramped.predict(target), roomy.predict(target))


def test_filling_does_not_overflow_a_transform_at_the_measured_cells():
    ds = network()
    vast = PARAMETERS | {"time_variance": 2000.0, "time_range": 1e4}
    filled = ds.assign(z=np.exp(ds.z / 10)).stlmm.fill("z", transform="log", fixed=vast)
    assert np.isfinite(filled.to_array()).all()


def test_a_cell_without_its_covariate_is_left_out_and_counted():
    ds = network(missing=0)
    ds["wind"] = ds.rain.where(np.arange(12) != 3 + 0 * ds.rain)
    fit = ds.stlmm.fit("z ~ wind", fixed=PARAMETERS)
    assert fit.n_obs == 14 * 11
    assert "14 measured cells" in repr(fit)
    xr.testing.assert_equal(fit.fill().z.variable, ds.z.variable)


def test_a_target_reuses_the_fitted_levels_and_is_checked_first():
    ds = network()
    fit = ds.stlmm.fit("z ~ region + scale(height)", fixed=PARAMETERS)
    east = ds.isel(station=ds.region == "east")
    same(fit.predict(east), fit.predict(ds).sel(station=east.station))
    with pytest.raises(xstlmm.StlmmError, match="north"):
        fit.predict(east.assign_coords(region="north"))
    with pytest.raises(xstlmm.StlmmError, match="height"):
        fit.predict(east.drop_vars("height"))


def test_grids_in_another_crs_are_placed_by_rioxarray(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    ds = network()
    fit, target = ds.stlmm.fit("z", fixed=PARAMETERS), ds.stlmm.grid(25, crs="EPSG:32632")
    fit.predict(target).to_netcdf(tmp_path / "maps.nc")
    with rioxarray.open_rasterio(f"netcdf:{tmp_path / 'maps.nc'}:z_variance") as raster:
        assert raster.rio.crs.to_epsg() == 32632
        agree(np.abs(raster.rio.resolution()), 25_000)


def test_a_gridded_input_fills_as_its_stations_do():
    field = network().stlmm.fit("z", fixed=PARAMETERS).simulate(grid(3, 4), draws=1, seed=0)[0]
    cloudy = field.where(np.random.default_rng(0).random(field.shape) > 0.3).to_dataset()
    filled = cloudy.stlmm.fill("z", fixed=PARAMETERS)
    assert filled.z.dims == ("time", "lat", "lon")
    agree(
        flat(filled.z),
        flat(cloudy.stack(station=["lat", "lon"]).reset_index("station").stlmm.fill("z", fixed=PARAMETERS).z),
    )


def test_arma_refuses_times_between_its_steps_and_a_huge_result_is_refused():
    fit = network().stlmm.fit("z", time_correlation="ar(1)")
    with pytest.raises(xstlmm.ModelError, match="regular steps"):
        fit.predict(grid(), time="2020-01-26T12")
    with pytest.raises(xstlmm.SizeError, match="chunks="):
        fit.predict(grid(300, 300), time=pd.date_range("2020", periods=5000))
