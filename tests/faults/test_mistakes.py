"""Likely mistakes draw a warning that points at the user's line, and sound data draw none."""

import numpy as np
import pytest
import xarray as xr

from tests.faults.helpers import SITE, fronts, held, strict, told
from tests.networks import PARAMETERS, grid, network

pytestmark = strict


def at(ds, name, index, value):
    ds[name].values[index] = value
    return ds


def seasonal(ds):
    return ds.assign(z=ds.z + 80 * np.sin(np.arange(ds.sizes["time"]) / 2))


SPOILT = {
    r"1 outlying.*212 at station 's04' on 2020-01-28": lambda ds: at(ds, "z", (4, 3), 212),
    r"3 outlying.*-150": lambda ds: at(ds, "z", ([1, 5, 8], [2, 2, 9]), [-150, 140, 120]),
    r"outlying.*'s02'": lambda ds: at(ds, "z", 2, ds.z[2] + 273),
    r"1 outlying.*-60 at": lambda ds: at(seasonal(ds), "z", (4, 3), -60),
    r"-9999 .* and -9998 ": lambda ds: at(ds, "z", ([1, 2, 3], 0), [-9999, -9998, -9999]),
    r"-1234 .* and -999 ": lambda ds: at(ds, "z", ([1, 2, 3], 0), [-999, -1234, -999]),
    r"far from the rest.*'s06' at \(0, 0\)": lambda ds: at(at(ds, "lon", 6, 0), "lat", 6, 0),
    r"far from the rest.*'s06' at \(.*, -4": lambda ds: at(ds, "lat", 6, -ds.lat[6]),
    r"direction.*sine": lambda ds: ds.assign(z=((ds.z - 15) * 20 % 360).assign_attrs(units="degrees")),
    r"direction.*cosine": lambda ds: ds.assign(z=(ds.z % (2 * np.pi)).assign_attrs(units="rad")),
}


@pytest.mark.parametrize("words", SPOILT)
def test_suspect_data(words):
    ds = SPOILT[words](network())
    for call in (ds.stlmm.fit, ds.stlmm.fit_many):
        with told(words) as caught:
            call("z ~ height", fixed=PARAMETERS)
        assert [warning.filename for warning in caught] == [__file__]


TARGETS = {
    r"far from all stations.*-47.1": SITE.assign_coords(lat=-47.1),
    r"'height' reaches 7000.*fitted": SITE.assign(height=7000.0),
    r"'height' reaches 0.9,": SITE.assign(height=0.9),
    r"'s01' lies at \(0, 0\)": at(at(network()[["height"]], "lon", 1, 0), "lat", 1, 0),
    r"values of the response 'z'.*ignored": network(start="2020-03-01"),
    r"holds 1 value of the response": at(network(), "z", (0, 0), 12),
}


def test_suspect_targets(tmp_path):
    for fit, chunks in zip(fronts(network(), tmp_path), (None, 12), strict=True):
        for words, target in TARGETS.items():
            with told(words) as caught:
                fit.predict(target, chunks=chunks).compute()
            assert [warning.filename for warning in caught] == [__file__]


def test_a_variogram_and_a_fill_judge_their_data_too():
    with told("outlying"):
        at(network(), "z", (4, 3), 212).stlmm.variogram("z")
    with told("'height' reaches 9000"):
        held(at(at(network(), "z", 4, np.nan), "height", 4, 9000)).fill()


def test_a_lazy_covariate_is_judged_once_when_it_is_computed():
    lazy = held(network()).predict((grid() * 9).chunk(lon=3))
    with told("'height' reaches") as caught:
        lazy.compute(scheduler="synchronous")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("attrs", "limit"),
    [
        ({"standard_name": "cloud_area_fraction", "units": "1"}, 1),
        ({"long_name": "Relative Humidity", "units": "percent"}, 100),
        ({"valid_max": 7}, 7),
        ({"standard_name": "precipitation_amount"}, 0),
    ],
)
def test_predictions_beyond_what_is_possible(attrs, limit, tmp_path):
    ds = network()
    short = ((ds.height - 600) / 4000 + ds.z / 500).clip(0).transpose(*ds.z.dims)
    ds["q"] = (limit * (1 - short) if limit else short).drop_attrs(deep=False).assign_attrs(attrs)
    fit = ds.stlmm.fit("q ~ height")
    for chunks in (None, 12):
        with told(f"physical limit of {limit},"):
            fit.predict(SITE.assign(height=-500.0), chunks=chunks).compute()


@pytest.mark.parametrize("size", [(3, 30), (30, 3), (5, 5), (20, 20)])
def test_gaussian_data_draw_no_warning(size):
    for seed in range(2):
        ds = network(*size, missing=0.1, seed=seed)
        fit = held(ds)
        assert fit.predict(ds).z.notnull().all()
        assert fit.fill().z.notnull().all()


def test_real_networks_draw_no_warning(shared):
    train, test, noaa = (
        xr.load_dataset(shared / "networks" / f"{name}.nc")
        for name in ("oregon_train", "oregon_test", "noaa_daily")
    )
    assert train.stlmm.fit("tmax ~ elevation + day + prcp").predict(test).tmax.count() == 2000
    for name in ("tmax", "precip"):
        fit = noaa.sel(time="1993").stlmm.fit(f"{name} ~ lat", covariance="independent")
        assert fit.fill()[name].notnull().all()
