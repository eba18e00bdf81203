"""Libraries that only some jobs need."""

import importlib
from typing import Any

_EXTRAS = {"rasterio": "gis", "rioxarray": "gis", "geopandas": "gis", "zarr": "zarr"}
_EXTRAS |= {
    "pyarrow": "tables",
    "python_calamine": "tables",
    "matplotlib": "plot",
    "distributed": "distributed",
}


def need(module: str, purpose: str) -> Any:
    """A module of an extra, or an error with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS[module.partition(".")[0]]
        raise ImportError(f"{purpose} needs the extra {extra!r}: pip install 'xstlmm[{extra}]'.") from error
