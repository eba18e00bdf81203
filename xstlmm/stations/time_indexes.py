"""Indexes of zoned times and of periods, which xarray aligns by but cannot write."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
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


def _plain_variables(
    index: PandasIndex, variables: Mapping[Any, xr.Variable] | None = None
) -> dict[Any, Any]:
    return {
        name: xr.Variable(made.dims, plain_values(made), made.attrs, made.encoding)
        for name, made in PandasIndex.create_variables(index, variables).items()
    }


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
