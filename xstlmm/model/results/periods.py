"""The periods that `aggregate` reduces over, and the steps of them that a time axis lacks."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstlmm.errors import ModelError, SizeError, collect_warnings, warn
from xstlmm.stations.clock import DAY, labels_named, show_time, ticks, time_labels, wall_clock
from xstlmm.stations.panel import Panel
from xstlmm.stations.steps import Step
from xstlmm.stations.targets import conform
from xstlmm.stations.values import ZONE, plain_values, time_marks
from xstlmm.wording import agreeing, counted

_MOST_PERIODS = 1_000_000


def resampled(labels: np.ndarray, zone: str | None, freq: Any) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the periods that xarray's ``resample`` makes, and each time's position among them.

    Periods follow the clocks of `zone`, and all labels are in UTC.
    """
    if labels.dtype.kind not in "mMO":
        raise ModelError(
            f"freq={freq!r} needs dates, but the times are numbers. Give by= a variable that labels the periods."
        )
    order = np.argsort(ticks(labels), kind="stable")
    try:
        length = np.ptp(pd.date_range("2001-01-01", periods=2, freq=freq).to_numpy("M8[us]").view(np.int64))
        if np.ptp(ticks(labels)) > _MOST_PERIODS * float(length):
            raise SizeError(f"freq={freq!r} makes more than {_MOST_PERIODS:,} periods. Give a longer one.")
        if labels.dtype.kind == "O":
            counts = xr.DataArray(order, {"time": labels[order]}).resample(time=freq).count().fillna(0)
            periods, sizes = counts["time"].values, counts.values
        else:
            index: Any = pd.Index(labels[order])
            found: Any = pd.Series(0, index.tz_localize("UTC").tz_convert(zone) if zone else index).resample(
                freq
            )
            size = found.size()
            periods = (size.index.tz_convert(None) if zone else size.index).to_numpy()
            sizes = size.to_numpy()
    except SizeError:
        raise
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise ModelError(
            f"freq={freq!r} will not do for these times. Give a frequency of pandas, such as '7D', 'MS', 'YS-OCT' "
            "for water years, or 'QS-DEC' for seasons."
        ) from error
    return periods, np.repeat(np.arange(len(periods)), sizes.astype(int))[np.argsort(order)]


def _part(labels: np.ndarray, zone: str | None, part: str) -> np.ndarray | None:
    """A part of dates, such as the month."""
    found = labels_named(xr.Dataset({"time": ("time", labels)}), f"time.{part}", zone)
    return None if found is None else found.values


def _out_of_season(labels: np.ndarray, absent: np.ndarray, zone: str | None) -> np.ndarray:
    """Which absent steps lie in a month, weekday or hour that the axis leaves out of every year, week or day."""
    found = np.zeros(len(absent), bool)
    for part, cycle in (("month", 365 * DAY), ("dayofweek", 7 * DAY), ("hour", DAY)):
        if labels.dtype.kind in "MO" and np.diff(ticks(labels)).min() < cycle <= np.ptp(ticks(labels)):
            found |= ~np.isin(np.asarray(_part(absent, zone, part)), np.asarray(_part(labels, zone, part)))
    return found


def _omitted(
    labels: np.ndarray, absent: np.ndarray, zone: str | None, keys: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Which absent steps belong to some result, and which of them are out of season.

    Each key labels the groups: at the increasing `labels`, and then at the `absent` steps if it is known there.
    """
    after = np.searchsorted(ticks(labels), ticks(absent))
    joins = np.ones((2, len(absent)), bool)
    for key in keys:
        beside = key[[after - 1, after],]
        joins &= beside == key[len(labels) :] if len(key) > len(labels) else beside[0] == beside[1]
    seasonal = _out_of_season(labels, absent, zone)
    return np.where(seasonal, joins.all(axis=0), joins.any(axis=0)), seasonal


def _check_ends(labels: np.ndarray, step: Step, zone: str | None, freq: Any, parts: list[str]) -> None:
    """Warn if the first or the last period, of `freq` and these `parts` of dates, reaches beyond the axis."""
    cut = []
    for end, side in ((0, -1), (-1, 1)):
        near, far = ticks(labels)[end] + side * step.size * np.array([0.5, 1.5])
        beyond = step.labels(labels, min(near, far), max(near, far))[:1].astype(labels.dtype)
        both = np.concatenate([labels[[end]], beyond])
        keys = [key for part in parts if (key := _part(both, zone, part)) is not None]
        if freq is not None:
            periods = resampled(labels, zone, freq)[0]
            longer, codes = resampled(np.concatenate([labels, beyond]), zone, freq)
            keys.append(np.array([periods[end], longer[codes[-1]]]))
        if keys and all(key[0] == key[-1] for key in keys) and not _out_of_season(labels, beyond, zone).all():
            cut.append(f"{'before' if side < 0 else 'after'} {show_time(wall_clock(both, zone)[0])}")
    if cut:
        warn(
            f"The time axis lacks the steps {' and '.join(cut)}, so the {agreeing(len(cut), 'total(s) (is|are)')} "
            "for only a part of the period. Drop such a result, or give time= the whole period.",
            topic="incomplete periods",
        )


def times_to_reduce(
    panel: Panel,
    given: xr.Dataset | xr.DataArray,
    time: Any,
    dims: list[Any],
    by: list[Any],
    weights: Any,
    freq: Any,
    how: str,
) -> Any:
    """The ``time=`` of a reduction over time.

    A total over the fitted times gains the steps that they skip. Where that is not possible, or may not be meant,
    the omission is named in a warning, as it is for the mean of a calendar period.
    """
    network = panel.network
    with collect_warnings():  # The target gives them when it is made.
        placed = conform.place(panel, conform.as_dataset(given, panel))
        ds, layout = conform.add_time(panel, *placed, time)
    if freq is None and layout.time_dim not in dims:
        return time
    zone = network.clock.zone or time_marks(ds.variables[layout.time]).get(ZONE)
    labels, rows = np.unique(time_labels(ds.variables[layout.time], layout.time), return_index=True)
    parts = [
        part
        for entry in by
        if isinstance(entry, str) and entry not in ds.variables
        for stem, _, part in [entry.partition(".")]
        if stem in ("time", layout.time)
    ]
    step = Step.of(labels, zone)
    if step is None or how == "trend" or (how == "mean" and freq is None and not parts):
        return time
    if how == "sum" and (freq is not None or time is None):
        _check_ends(labels, step, zone, freq, parts)
    absent = labels[:0]
    with suppress(SizeError):
        absent = step.lacking(labels).astype(labels.dtype)
    if len(absent) and time is not None:  # To leave out fitted times is a choice.
        absent = step.apart(absent, np.unique(network.time_labels))
    if not len(absent):
        return time

    both = np.concatenate([labels, absent])
    keys = [key for part in parts if (key := _part(both, zone, part)) is not None]
    keys += [] if freq is None else [resampled(both, zone, freq)[1]]
    arrays: list[Any] = [
        ds[entry] if isinstance(entry, str) and entry in ds.variables else entry for entry in (*by, weights)
    ]
    timed = [isinstance(array, xr.DataArray) and layout.time_dim in array.dims for array in arrays]
    for array in (array for array, varies in zip(arrays[:-1], timed, strict=False) if varies):
        if array.shape == ds.variables[layout.time].shape:
            keys.append(plain_values(array.variable)[rows])
    omitted, seasonal = _omitted(labels, absent, zone, keys)
    if not omitted.any():
        return time

    fitted = time is None and np.array_equal(ticks(labels), np.unique(ticks(network.time_labels)))
    # Weights, labels and covariates that change in time are unknown at the absent steps.
    known = not any(timed) and not any(
        layout.time_dim in ds.variables[name].dims
        if name in ds.variables
        else network.layout.time_dim in panel.data.variables[name].dims
        for name in conform.needed(panel)
    )
    if how == "sum" and fitted and known and omitted.sum() <= len(labels) and not seasonal[omitted].any():
        whole = np.unique(np.concatenate([labels, absent[omitted]]))
        return xr.DataArray(whole, dims="time", attrs={ZONE: zone} if zone else {})
    warn(
        f"The axis {layout.time!r} skips {counted(omitted.sum(), 'step(s)')}, such as "
        f"{show_time(wall_clock(absent[omitted], zone)[0])}, which the {'total' if how == 'sum' else 'mean'} "
        "leaves out. To include absent steps, add them to the target's times or to time=.",
        topic="absent times",
    )
    return time
