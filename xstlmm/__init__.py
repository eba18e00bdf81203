"""Exact, fast spatio-temporal linear mixed models for station data in xarray.

Importing the package registers the accessor ``ds.stlmm``. Everything else is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xstlmm import datasets
from xstlmm.accessor import StlmmAccessor
from xstlmm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileError,
    FormulaError,
    LayoutError,
    ModelError,
    SizeError,
    StlmmError,
    StlmmWarning,
)
from xstlmm.hooks import HOOKS

if TYPE_CHECKING:
    from xstlmm.model.comparison import compare
    from xstlmm.model.fit import Fit
    from xstlmm.parallel.fits import Fits
    from xstlmm.parallel.opening import open_fit
    from xstlmm.stations.readers.opening import open_stations

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "Fit",
    "Fits",
    "FormulaError",
    "LayoutError",
    "ModelError",
    "SizeError",
    "StlmmAccessor",
    "StlmmError",
    "StlmmWarning",
    "compare",
    "datasets",
    "open_fit",
    "open_stations",
]

_ON_USE = {
    "Fit": "model.fit",
    "Fits": "parallel.fits",
    "compare": "model.comparison",
    "open_fit": "parallel.opening",
    "open_stations": "stations.readers.opening",
}


def _load(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"xstlmm.{module}"), name)


def __getattr__(name: str) -> Any:
    if name not in _ON_USE:
        raise AttributeError(f"module 'xstlmm' has no attribute {name!r}")
    return _load(_ON_USE[name], name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


HOOKS["plots"] = lambda *arguments: _load("plot.fit", "FitPlots")(*arguments)
HOOKS["predict_lazily"] = lambda *arguments: _load("parallel.lazy", "predict_lazily")(*arguments)
