"""Indexes of zoned times and of periods, which xarray aligns by but cannot write.

A result must align with its input, resample by the same clock, and be writable by ``to_netcdf``. No public route of
xarray gives all three, so this module alone reaches into its indexes. ``tests/faults/test_times.py`` fails if the
parts that it relies on change, or if xarray learns to write such axes and the module is no longer needed.
"""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import PandasIndexingAdapter
from xarray.indexes import PandasIndex

from xstlmm.stations.values import PERIOD, ZONE, plain_values

_DERIVING = ("_replace", "concat")
"""The methods through which xarray makes one index from another."""


def time_indexes(ds: xr.Dataset) -> dict[Any, pd.Index]:
    """The indexes of zoned times or of periods."""
    found = {name: getattr(index, "index", None) for name, index in ds.xindexes.items() if name in ds.dims}
    return {
        name: index
        for name, index in found.items()
        if isinstance(index, pd.PeriodIndex) or getattr(index, "tz", None)
    }


def marked_index(variable: xr.Variable) -> pd.Index | None:
    """The index that plain values stand for, if their attributes mark a zone or a period."""
    if ZONE in variable.attrs and variable.dtype.kind == "M":
        return pd.DatetimeIndex(variable.values).tz_localize("UTC").tz_convert(variable.attrs[ZONE])
    if PERIOD in variable.attrs:
        return pd.PeriodIndex(variable.values.tolist(), freq=variable.attrs[PERIOD])
    return None


class _InUtc(PandasIndexingAdapter):
    """A zoned index that ``resample`` sees as such, and that gives every other reader plain times in UTC."""

    __slots__ = ()

    def __array__(self, dtype: Any = None, /, *, copy: bool | None = None) -> np.ndarray:
        return np.array(pd.DatetimeIndex(self.array).tz_convert(None).to_numpy(), dtype)

    def get_duck_array(self) -> np.ndarray:
        return np.asarray(self)


class _Kept(xr.Variable):
    """A coordinate whose data stay as they are. xarray's IndexVariable would do, but ``.dt`` fails on a zoned one."""

    __slots__ = ()

    def load(self, **options: Any) -> Self:
        return self

    def chunk(self, *arguments: Any, **options: Any) -> Self:
        return self.copy(deep=False)


def _plain_variable(index: pd.Index, made: xr.Variable) -> xr.Variable:
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return _Kept(made.dims, _InUtc(index, f"M8[{index.unit}]"), made.attrs, made.encoding)
    return xr.Variable(made.dims, plain_values(made), made.attrs, made.encoding)


def _plain_variables(
    index: PandasIndex, variables: Mapping[Any, xr.Variable] | None = None
) -> dict[Any, Any]:
    made = PandasIndex.create_variables(index, variables)
    return {name: _plain_variable(index.index, variable) for name, variable in made.items()}


def _derived(index: PandasIndex, method: str, *arguments: Any, **options: Any) -> PandasIndex:
    bound = inspect.getattr_static(PandasIndex, method).__get__(index, PandasIndex)
    return over_plain_values(bound(*arguments, **options))


def over_plain_values(index: PandasIndex) -> PandasIndex:
    """An index whose coordinate holds plain values, as do those of its selections, copies and concatenations.

    xarray aligns only indexes of one and the same class, so the methods are set on the instance, not in a subclass.
    """
    own = getattr(index, "__dict__", {})
    own["create_variables"] = partial(_plain_variables, index)
    own |= {name: partial(_derived, index, name) for name in _DERIVING if hasattr(PandasIndex, name)}
    return index
