"""The functions that open station files and prediction targets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xstlmm.errors import FileError
from xstlmm.io.gathering import gather
from xstlmm.io.netcdf.datasets import from_netcdf
from xstlmm.io.options import ReadOptions
from xstlmm.io.readings import join_readings
from xstlmm.io.tables.shapes import from_tables, table_readings
from xstlmm.io.tables.sites import id_columns, with_sites
from xstlmm.io.tables.table import SINCE, Table, stack_tables
from xstlmm.io.unstack import unstack

Source: TypeAlias = str | os.PathLike | Sequence[str | os.PathLike] | pd.DataFrame


def open_stations(
    path: Source,
    *,
    station: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    sites: Source | None = None,
    variables: str | Sequence[str] | None = None,
    name: str | None = None,
    duplicates: str | None = None,
    freq: str | None = None,
    how: str | Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    memory: float | str | None = None,
) -> xr.Dataset:
    """Read station files into a station × time Dataset.

    The layout is found from CF attributes, names and contents. Where a file leaves a doubt, the error names
    the option that settles it.

    Parameters
    ----------
    path : path, pattern, list of paths, or pandas.DataFrame
        NetCDF or Zarr in any of the four CF layouts for time series; tables, long or wide, as text, workbooks
        or Parquet; files of national archives in their own formats; or folders and zip files of these.
    station : str or list of str, optional
        The column or variable with the ids. Several columns are joined by hyphens.
    time : str or list of str, optional
        The column or variable with the times. Several columns run from the largest unit to the smallest,
        as in ``["date", "hour"]`` or ``["year", "month", "day"]``.
    x, y : str, optional
        The columns or variables with the positions.
    crs : optional
        The CRS of the positions, in any form that pyproj accepts.
    sites : path or pandas.DataFrame, optional
        A table with a row for each station, or an archive's station list, which gives positions and other
        properties. One that lies among the files is found.
    variables : str or list of str, optional
        The measurements to keep. Properties of stations are always kept.
    name : str, default "value"
        The name of a wide table's variable.
    duplicates : {"mean", "first"}, optional
        What to make of repeated readings of a station and time. By default they are an error.
    freq : str, optional
        The width of bins for the times, such as ``"10min"``, ``"1h"``, ``"1D"`` or ``"MS"``. A bin is
        labelled by its start. Bins of whole days follow the local clock of times that have a zone.
    how : {"mean", "sum", "min", "max"} or mapping of variables to these, optional
        What a bin holds. By default, what a variable's ``cell_methods``, standard name, name and unit imply:
        the sum of an amount, else the mean. The mean of directions is taken round the circle.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed only if no date in the table has a day above 12.
    missing : number, str or list of these, optional
        Further values that mean missing, such as ``[-9999, "M"]``. In a table, a code such as -999 far below
        all other values is taken as missing with a warning, and so is a value that a flag rejects, unless this
        list is empty.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if every number could be read both ways, as 1,234 can.
    encoding : str, optional
        The encoding of text that is neither Unicode nor Western European, such as ``"cp1251"``.
    memory : float or str, default "4 GB"
        The largest size of the result, and of what one file unpacks to, in bytes or as a text.

    Returns
    -------
    xarray.Dataset
        A CF timeSeries in memory, on ``(station, time)``, with ids as text, sorted times, and the coordinates
        ``lon`` and ``lat``, or ``x`` and ``y``, if positions are known. A gridded file keeps its own dimensions.
        A file without times, with one value for each station, gives a Dataset on ``station`` alone.
        A cell such as ``<0.8`` gives its limit as the value, and in ``<name>_detection_limit``.

    Raises
    ------
    StlmmError
        If a file cannot be read, is ambiguous, repeats readings, or exceeds the memory budget.

    Examples
    --------
    >>> table = pd.DataFrame(
    ...     {
    ...         "site": ["007", "007", "012"],
    ...         "lon": [8.57, 8.57, 6.13],
    ...         "lat": [47.38, 47.38, 46.25],
    ...         "date": ["2020-01-01", "2020-01-02", "2020-01-02"],
    ...         "tmax": [1.5, 2.0, 4.0],
    ...     }
    ... )
    >>> open_stations(table)["tmax"].sel(station="012").values
    array([nan,  4.])
    """
    options = ReadOptions.of(
        station=station, time=time, x=x, y=y, crs=crs, sites=sites, variables=variables, name=name,
        duplicates=duplicates, freq=freq, how=how, dayfirst=dayfirst, missing=missing, decimal=decimal,
        encoding=encoding, memory=memory,
    )  # fmt: skip
    return _open(path, options, target=False)


def open_target(path: Source, **options: Any) -> xr.Dataset:
    """Read the places, and perhaps the times, to predict at.

    Parameters
    ----------
    path : path, pattern, list of paths, or pandas.DataFrame
        Whatever `open_stations` reads, or a grid, a station file or a table of places without times.
    **options
        As for `open_stations`.

    Returns
    -------
    xarray.Dataset
        A grid as it is. Places without times lie along ``station``, in the order of the rows; with times,
        the result is that of `open_stations`.
    """
    return _open(path, ReadOptions.of(**options), target=True)


def _open(path: Source, options: ReadOptions, *, target: bool) -> xr.Dataset:
    found = gather(path, options)
    archives, tables, lists = found.archives, found.tables, found.lists
    if not (archives.formats or found.datasets or tables):
        tables, lists = lists, []
    if found.datasets and (tables or archives.formats):
        raise _no_table(found.datasets[0].name)
    stated = options.sites is not None
    sites = _sites(options, lists) if stated else stack_tables(lists) if lists else None
    options = replace(options, sites=sites)
    if found.datasets:
        result = from_netcdf(found.datasets, options, target=target)
    elif archives.formats:
        parts = archives.readings() + ([table_readings(tables, None, options)] if tables else [])
        readings = join_readings(parts, [part.where(0) for part in parts])
        if sites and (stated or id_columns(sites, readings.stations.index.to_numpy(), options)[1]):
            readings = with_sites(readings, sites, options)
        elif sites:
            found.skip(list(sites.sources), "(it lists|they list) none of the stations")
        result = archives.described(unstack(readings, options, lean=True))
    else:
        result = from_tables(tables, sites, options, target=target)
    return result.assign_attrs(skipped_files=", ".join(found.skipped)) if found.skipped else result


def _sites(options: ReadOptions, beside: list[Table]) -> Table:
    """The table that `sites=` names. The histories `beside` the readings outrank an archive's list of latest places."""
    found = gather(options.sites, replace(options, sites=None, station=(), time=(), variables=()))
    if found.datasets:
        raise _no_table(found.datasets[0].name)
    if not (tables := found.lists or found.tables):
        raise FileError(f"sites={options.sites!r} holds readings. Give the archive's list of stations.")
    return stack_tables([*tables, *(table for table in beside if found.lists and SINCE in table.names)])


def _no_table(name: str) -> FileError:
    return FileError(f"{name} is NetCDF or Zarr, where a table is needed. Open tables and these separately.")
