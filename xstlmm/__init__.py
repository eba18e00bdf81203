"""Exact, fast spatio-temporal linear mixed models for station data in xarray.

Importing the package registers the accessor ``ds.stlmm``. Everything else is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xstlmm import datasets
from xstlmm.accessor import StlmmAccessor
from xstlmm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileError,
    FormulaError,
    LayoutError,
    ModelError,
    PerformanceWarning,
    SizeError,
    StlmmError,
    StlmmWarning,
)

if TYPE_CHECKING:
    from xstlmm.fit import Fit, compare
    from xstlmm.fits import Fits, open_fit
    from xstlmm.io.opening import open_stations
    from xstlmm.io.rasters import open_grid

__version__ = "0.1.0"
__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "Fit",
    "Fits",
    "FormulaError",
    "LayoutError",
    "ModelError",
    "PerformanceWarning",
    "SizeError",
    "StlmmAccessor",
    "StlmmError",
    "StlmmWarning",
    "compare",
    "datasets",
    "open_fit",
    "open_grid",
    "open_stations",
]

_ON_USE = {
    "Fit": "fit",
    "Fits": "fits",
    "compare": "fit",
    "open_fit": "fits",
    "open_grid": "io.rasters",
    "open_stations": "io.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_USE:
        raise AttributeError(f"module 'xstlmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xstlmm.{_ON_USE[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
