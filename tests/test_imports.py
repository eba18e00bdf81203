"""Imports point down the layers only, and the engine knows nothing of labels."""

import ast
from pathlib import Path

import pytest

import xstlmm

PACKAGE = Path(xstlmm.__file__).parent
LAYERS = {
    "xstlmm": [
        "wording",
        "errors",
        "caching extras memory progress files datasets",
        "engine",
        "stations",
        "io",
        "model",
        "parallel plot",
        "fit",
        "fits",
        "accessor cli",
        "__init__ __main__",
    ],
    "xstlmm.engine": [
        "arrays threads thresholds",
        "linalg sites",
        "covariance",
        "solvers observation",
        "data",
        "gls partition stacking",
        "likelihood",
        "neighbourhood",
        "posterior",
        "optimize predict inference",
        "validate",
    ],
}


def imports():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down(folder):
    rank = {name: level for level, names in enumerate(LAYERS[folder]) for name in names.split()}
    inner = {
        tuple(name.removeprefix(f"{folder}.").split(".")[0] for name in pair)
        for pair in imports()
        if all(name.startswith(f"{folder}.") for name in pair)
    }
    assert inner
    assert {(part, other) for part, other in inner if part != other and rank[other] >= rank[part]} == set()


def test_the_engine_imports_no_labelled_arrays():
    used = {name.split(".")[0] for module, name in imports() if module.startswith("xstlmm.engine")}
    assert not used & {"xarray", "pandas", "dask", "pyproj"}
