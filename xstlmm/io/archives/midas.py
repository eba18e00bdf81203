"""MIDAS Open of the Met Office, in BADC-CSV: the preamble describes the station and every column."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from xstlmm.errors import warn
from xstlmm.io.archives.format import (
    DIRECTION,
    NUMBER,
    Element,
    Flag,
    Format,
    columns_like,
    line_pattern,
    naming,
)
from xstlmm.io.options import ReadOptions
from xstlmm.io.tables.ids import read_ids
from xstlmm.io.tables.numerals import Numerals
from xstlmm.io.tables.table import Table
from xstlmm.wording import agreeing, counted

_TIME = "ob_(end_)?time|ob_date"
_BOOKKEEPING = "id|id_type|met_domain_name|version_num|rec_st_ind|meto_stmp_time|midas_stmp_etime|.*_j"
_UNITS = {"1": "", "knots": "knot", "oktas": "okta", "hours": "h", "minutes": "min", "decametres": "dam"}


def _described(preamble: str, table: Table) -> dict[str, Element]:
    found = {}
    for name, title, unit in line_pattern(r'long_name (\w+) (.*?)"?[,;\t|]"?([^,;\t|"\n]*) ?$').findall(
        preamble
    ):
        if not re.fullmatch(f"{_BOOKKEEPING}|.*_(q|id|cnt|count|time)", name, re.IGNORECASE):
            amount = re.fullmatch(r"prcp_(amt|dur)|.*(sun_dur|irad_amt)", name, re.IGNORECASE)
            element = Element(
                _UNITS.get(unit.strip().lower(), unit.strip()), kind="amount" if amount else "", title=title
            )
            found[name] = replace(DIRECTION, title=title) if re.search(r"_dir(ection)?$", name) else element
    return found


def _best_versions(table: Table) -> Table:
    """Of a gauge's rows of one time, those of the checked version 1 and then those of the usual period."""
    numerals = Numerals(table, ReadOptions())
    rank = np.zeros(len(table.rows))
    times = [name for name in table.names if re.fullmatch(_TIME, name, re.IGNORECASE)]
    if not times:
        return table
    if version := table.find("version_num"):
        rank += 2 * (numerals.read(version)[0] == 1)
    for name in filter(None, map(table.find, ("ob_hour_count", "ob_day_cnt"))):
        codes = table.labels(name)[0]
        rank += codes == np.bincount(codes).argmax()
    gauges = (
        columns_like(table, "id") if table.rows[columns_like(table, "id_type")].nunique().sum() < 2 else []
    )
    time = read_ids(table, [times[0], *gauges])[0]
    best = np.zeros(time.max() + 1)
    np.maximum.at(best, time, rank)
    return table.select(rank == best[time])


def _checked(table: Table) -> Table:
    """The table as it is, with a warning of values that do not compare with the others."""
    numerals = Numerals(table, ReadOptions())
    for rain, period in pairwise(columns_like(table, "prcp_amt", "ob_day_cnt")):
        if (longer := (numerals.read(period)[0] > 1) & ~np.isnan(numerals.read(rain)[0])).any():
            warn(
                f"{table.cell(period, longer)}: {counted(longer.sum(), 'value(s)')} of {rain!r} "
                f"{agreeing(longer.sum(), '(is a total|are totals)')} of several "
                f"steps. Such totals are kept. To leave them out, use ds.where(ds.{period} == 1)."
            )
    for unit in columns_like(table, "wind_speed_unit_id"):
        if (metric := numerals.read(unit)[0] < 2).any():
            warn(
                f"{table.cell(unit, metric)}, the code of a wind that was reported in m/s. Speeds were kept as "
                "written, under the preamble's unit. Compare them with those of other rows."
            )
    return table


FORMATS = (
    Format(
        "MIDAS Open",
        start=naming("src_id", _TIME),
        mark="Conventions G BADC-CSV",
        depth=1000,
        end="end data",
        preamble=(
            rf"location G (?P<lat>{NUMBER}) (?P<lon>{NUMBER})",
            rf"height G (?P<elevation>{NUMBER})",
            r"observation_station G (?P<name>[\w-]+)",
        ),
        mend=lambda table: _checked(_best_versions(table)),
        station=("src_id",),
        time=(_TIME,),
        ending=lambda table: bool(columns_like(table, "ob_end_time")),
        instrument="id",
        described=_described,
        flag=Flag("{}_q", r"\d*1\d\d(\.0)?"),  # of the digits MESQL, the status S is 1 for a suspect value
        dropped=_BOOKKEEPING,
        companions=r".*(capability|change_log|release_log).*|00README.*",
    ),
    Format(
        "the station list of MIDAS Open",
        start=naming("src_id", "station_latitude", "station_longitude"),
        depth=200,
        end="end data",
        station=("src_id",),
        places={
            name: f"station_{column}"
            for name, column in {
                "lon": "longitude",
                "lat": "latitude",
                "elevation": "elevation",
                "name": "name",
            }.items()
        },
    ),
)
