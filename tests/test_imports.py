"""Imports point down the layers only, and the engine knows nothing of labels."""

import ast
from pathlib import Path

import xstlmm

PACKAGE = Path(xstlmm.__file__).parent
LAYERS = [
    "errors hooks",
    "memory progress files datasets",
    "engine",
    "stations",
    "model",
    "parallel plot",
    "accessor cli",
    "__init__ __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def imports():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{alias.name}".split(".")) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)


def test_imports_point_down():
    inner = {(part, name[1]) for part, name in imports() if name[0] == "xstlmm" and len(name) > 1}
    assert {(part, other) for part, other in inner if part != other and RANK[other] >= RANK[part]} == set()


def test_the_engine_imports_no_labelled_arrays():
    assert not {name[0] for part, name in imports() if part == "engine"} & {
        "xarray",
        "pandas",
        "dask",
        "pyproj",
    }
