import warnings

import numpy as np
import pytest
import xarray as xr

from xstlmm.errors import DataError, DataWarning
from xstlmm.stations.checks import check_values

ORDINARY = np.linspace(-20, 40, 50)


@pytest.mark.parametrize("fills", [[-9999], [-999.9], [9.96921e36], [-99.9, 9999], [-9999, -999], [-3.4e38]])
def test_the_cure_removes_just_the_fills(fills):
    ds = xr.Dataset({"v": ("n", np.append(ORDINARY, fills).astype("f4"))})
    with pytest.warns(DataWarning, match="undeclared fill") as caught:
        check_values("v", ds.v.values)
    exec(str(caught[0].message).split("mask it: ")[1].rstrip("."), {"ds": ds})
    assert ds.v.isnull().values.tolist() == [False] * 50 + [True] * len(fills)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-999, 1000),
        [980.0, 991.2, 999.9],
        [0, 3, 620, 999],
        ORDINARY * 1e22,
        [np.nan],
        [],
        ["a"],
        [-9999],
    ],
)
def test_no_false_alarm(values):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_values("v", values)


def test_infinities():
    with pytest.raises(DataError, match="'v' holds 1 infinite"):
        check_values("v", [1.0, -np.inf])
