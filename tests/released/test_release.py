"""The two promises: what the last release offered still works, and what it stored still opens."""

import json

import numpy as np
import pytest
import xarray as xr

import xstlmm
from tests.networks import network
from tests.released.formats import VERSIONS
from tests.released.programs import DATA, RELEASES, interface, results, run

PROGRAMS = [(release, name) for release, programs in RELEASES.items() for name in programs]
NETWORK = DATA / "e27f59a" / "network.nc"


def pinned(release, name):
    return json.loads((DATA / release / f"{name}.json").read_text())


@pytest.mark.parametrize(("release", "name"), PROGRAMS)
def test_a_saved_fit_gives_the_numbers_that_it_gave(release, name):
    found = results(xstlmm.open_fit(DATA / release / f"{name}.nc"))
    for key, expected in pinned(release, "results")[name].items():
        # A pivoted root of a matrix, and so a draw of the later models, can differ between machines.
        if release == "e27f59a" or not key.startswith("draws"):
            np.testing.assert_allclose(found[key], expected, rtol=1e-7, atol=1e-8, err_msg=key)


@pytest.mark.parametrize(("version", "name"), [(v, name) for v, names in VERSIONS.items() for name in names])
def test_a_fit_of_a_later_format_gives_the_numbers_that_it_gave(version, name):
    folder = DATA / f"version_{version}"
    found = results(xstlmm.open_fit(folder / f"{name}.nc"))
    for key, expected in json.loads((folder / "results.json").read_text())[name].items():
        # A pivoted root of a matrix, and so a draw, can differ between machines.
        if not key.startswith("draws"):
            np.testing.assert_allclose(found[key], expected, rtol=1e-5, atol=1e-7, err_msg=key)


@pytest.mark.parametrize(("release", "name"), [pair for pair in PROGRAMS if pair[1] != "auto"])
def test_a_program_reaches_the_same_optimum_or_a_better_one(release, name):
    """A new fit with ``covariance="auto"`` may choose another model."""
    found, expected = results(run(release, name, xr.load_dataset(NETWORK))), pinned(release, "results")[name]
    gain = expected.get("likelihood.objective", [0])[0] - found.get("likelihood.objective", [0])[0]
    assert gain > -1e-4
    for key in expected:
        if gain < 1e-3 and key.startswith(("predict", "fill", "aggregate")):
            np.testing.assert_allclose(found[key], expected[key], rtol=5e-3, err_msg=key)


def test_a_seed_gives_the_draws_that_it_gave():
    xr.testing.assert_allclose(network(), xr.load_dataset(NETWORK))


@pytest.mark.parametrize("release", RELEASES)
def test_every_call_takes_the_arguments_that_it_took(release):
    calls = interface()["calls"]
    for name, arguments in pinned(release, "calls").items():
        required = [argument[0] for argument in arguments if not argument[2]]  # These may gain a default.
        calls[name] = [[key, kind, "" if key in required else default] for key, kind, default in calls[name]]
        positional = [argument for argument in arguments if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert calls[name][: len(positional)] == positional, name
        assert all(argument in calls[name] for argument in arguments), name
        added = [argument for argument in calls[name] if argument not in arguments]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_the_flags_that_it_took(release):
    flags = interface()["flags"]
    for command, expected in pinned(release, "flags").items():
        assert set(expected) <= set(flags[command]), command
