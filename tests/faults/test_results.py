"""Results follow CF and UDUNITS, and print on any console."""

import io

import numpy as np
import pytest

import xstlmm
from tests.faults.helpers import held, strict
from tests.networks import PARAMETERS, grid, network

pytestmark = strict


@pytest.mark.parametrize(
    "unit",
    [
        "mm per day",
        "kg m⁻² s⁻¹",
        "µg m-3",
        "m s**-1",
        "%",
        "0.1 mm",
        "m2/s",
        "1e-6",
        "W m^-2 sr-1",
        "m.s-1",
        "km²",
    ],
)
def test_udunits_reads_a_variance_as_the_square(unit):
    cf_units = pytest.importorskip("cf_units")
    ds = network(4, 4)
    ds.z.attrs["units"] = unit
    fit, root = held(ds), cf_units.Unit(unit.replace("⁻²", "-2").replace("⁻¹", "-1"))
    for written in (fit.fill().z_variance.units, fit.parameters.nugget.units):
        assert cf_units.Unit(written) == root**2


@pytest.mark.parametrize(
    ("dim", "method"),
    [
        ("space", "area: mean"),
        ("lon", "longitude: mean"),
        ("lat", "latitude: mean"),
        (["lon", "date", "lat"], "time: area: mean"),
    ],
)
def test_cell_methods_name_what_cf_allows(dim, method):
    ds = network().rename(time="date")
    ds.z.attrs["cell_methods"] = "date: maximum (interval: 1 hour)"
    found = held(ds).aggregate(grid(), dim).z
    assert (
        found.cell_methods
        == f"{'date' if 'date' in found.dims else 'time'}: maximum (interval: 1 hour) {method}"
    )


def test_a_packed_valid_range_is_not_inherited():
    ds = network()
    ds.height.attrs["valid_max"], ds.height.encoding["scale_factor"] = np.int16(300), 10.0
    found = held(ds).fill()
    assert found.height.attrs == {"units": "m"}
    assert found.Conventions == "CF-1.9"


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "koi8-r"])
def test_everything_prints_on_a_narrow_console(encoding, monkeypatch):
    ds = network().rename(z="θ")
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", console)
    with pytest.raises(xstlmm.SizeError) as refusal:
        ds.stlmm.grid(1e-4)
    print(
        ds.stlmm,
        held(ds, "θ"),
        ds.stlmm.fit_many("θ", by="region", fixed=PARAMETERS),
        refusal.value,
        flush=True,
    )
    assert b"14 stations x 12 times" in console.buffer.getvalue()
