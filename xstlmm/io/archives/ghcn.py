"""NOAA's Global Historical Climatology Network, daily; after its readme.txt and readme-by_year.txt."""

import re
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd

from xstlmm.errors import FileError, warn
from xstlmm.io.archives.format import (
    COUNTS,
    DIRECTION,
    NUMBER,
    Element,
    Flag,
    Format,
    columns_like,
    line_pattern,
    lookup,
    naming,
)
from xstlmm.io.readings import Readings, SparseColumns
from xstlmm.io.tables.delimited import cut_short
from xstlmm.io.tables.header import separator_of, split_row
from xstlmm.io.tables.table import Table, categories

_ELEMENTS = {
    "TMAX|TMIN|TAVG|TAXN|TOBS|ADPT|AWBT|MDTN|MDTX|MNPN|MXPN|S[NX]\\d\\d": Element("degC", 10),
    "PRCP|MDPR|EVAP|MDEV|WESF": Element("mm", 10, "amount"),
    "SNOW|MDSF": Element("mm", 1, "amount"),
    "SNWD": Element("mm"),
    "WESD|THIC": Element("mm", 10),
    "AWND|WSF[125GIM]": Element("m s-1", 10),
    "AWDR|WDF[125GIM]": DIRECTION,
    "ASLP|ASTP": Element("hPa", 10),
    "AC[MS][CH]|PSUN|RHAV|RHMN|RHMX": Element("%"),
    "FRGB|FRGT|FRTH|GAHT": Element("cm"),
    "WDMV|MDWM": Element("km", 1, "amount"),
    "TSUN": Element("min", 1, "amount"),
    "DA(EV|PR|SF|TN|TX|WM)|DWPR": Element("day"),
    "FMTM|PGTM|W[TV]\\d\\d": Element("1"),
}
_MISSING, _ID = -9999, r"[A-Z]{2}[0-9A-Z][\w-]{8}"
_COMPANIONS = r"ghcnd-(countries|states|inventory|version)\.txt|status.*\.txt|mingle-list\.txt"
# A line of a .dly file: id, year, month and element, then for each of 31 days a value and three flags.
_KEY, _LINE = 21, 269
_HOTTEST = 140
"""No air is so hot or so cold in degrees of either scale."""


@cache
def _element(name: str) -> Element:
    return lookup(_ELEMENTS, name) or Element()


def _in_capitals(table: Table) -> Table:
    """The table with its elements named as the archive names them."""
    labelled = {name: table.labels(name) for name in columns_like(table, "ELEMENT")}
    return table.with_columns(
        **{n: categories(c, map(str.upper, texts)) for n, (c, texts) in labelled.items()}
    )


def _in_tenths(text: str) -> bool:
    """Whether a table with a column for each element is the archive's own, and no export in ordered units.

    The archive pads its numbers. Where a spreadsheet took the padding away, it shows in temperatures that only
    tenths reach, or in the order of the columns: an export of Climate Data Online has the name before the date.
    """
    header, *lines = text.split("\n")[:3000]
    separator = separator_of(header)
    names = [name.upper() for name in split_row(header, separator)]
    scaled = {at: name for at, name in enumerate(names) if _element(name).divisor != 1}
    flagged = any(re.fullmatch(r"\w{4}.ATTRIBUTES", name) for name in names)
    padded = r'[,;\t"](?=[ \d-]{5}(?:[",;\t]|$)) +-?\d' if flagged else r'"(?=[ \d-]{5}") +-?\d+"'
    if any(_element(name).units for name in names) and any(re.search(padded, line) for line in lines[:10]):
        return True
    ordered = bool(line_pattern("STATION DATE LATITUDE LONGITUDE ELEVATION NAME ").match(header))
    if not (ordered or flagged) or not any(_element(name).units for name in names):
        return False
    rows = [split_row(line, separator) for line in lines]
    cells = {(name, row[at]) for row in rows for at, name in scaled.items() if at < len(row)}
    air = (re.fullmatch(r"-?(\d{1,3})([.,]0)?", c) for name, c in cells if name in ("TMAX", "TMIN", "TAVG"))
    if any(match and _HOTTEST < int(match[1]) < 999 for match in air):
        return True
    if any(re.search(r"[.,](\d\d|[1-9])", cell) for _, cell in cells) or names[:2] == ["STATION", "NAME"]:
        return False
    if scaled and not (ordered and flagged):
        warn(
            f"{next(iter(scaled.values()))} of GHCN-Daily may be in tenths or in whole units here, and was kept as "
            "written. To have it scaled, read the file as it was downloaded."
        )
    return ordered and flagged


def _lines(data: bytes, source: str) -> np.ndarray:
    """The letters of a .dly file, as (lines, columns)."""
    letters = np.frombuffer(data, np.uint8)
    if not len(data) % (_LINE + 1) and (letters[_LINE :: _LINE + 1] == ord("\n")).all():
        return letters.reshape(-1, _LINE + 1)[:, :_LINE]
    lines = {number: line.rstrip() for number, line in enumerate(data.split(b"\n"), 1) if line.strip()}
    for number, line in lines.items():
        if len(line) < _LINE - 3:  # an editor may have trimmed the blank flags of the last day
            raise cut_short(source, number)
        if len(line) > _LINE:
            raise _damaged(source, number)
    last = data.rpartition(b"\n")[2]
    if _LINE - 3 <= len(last) < _LINE and last[_KEY + 7 :: 8].strip() and b"-9999" not in last[-7:]:
        raise cut_short(source, data.count(b"\n") + 1)  # this value lacks the source that the others have
    return np.frombuffer(b"".join(line.ljust(_LINE) for line in lines.values()), np.uint8).reshape(-1, _LINE)


def _damaged(source: str, line: int) -> FileError:
    return FileError(f"Line {line:,} of {source} is not laid out as in GHCN-Daily. Download the file again.")


def _integers(letters: np.ndarray, source: str) -> np.ndarray:
    """The numbers that the last axis spells. The first axis runs over lines."""
    numbers, negative = np.zeros(letters.shape[:-1], np.int32), np.zeros(letters.shape[:-1], bool)
    for place in np.ascontiguousarray(np.moveaxis(letters, -1, 0)):
        digit = place - np.uint8(ord("0"))
        minus = place == ord("-")
        known = digit < 10
        if (wrong := ~(known | minus | (place == ord(" ")))).any():
            raise _damaged(source, int(np.nonzero(wrong)[0][0]) + 1)
        numbers = 10 * numbers + digit * known
        negative = negative | minus
    return np.where(negative, -numbers, numbers)


def _texts(letters: np.ndarray) -> tuple[np.ndarray, list[str]]:
    labels, first, codes = np.unique(
        np.ascontiguousarray(letters).view(f"S{letters.shape[1]}")[:, 0],
        return_index=True,
        return_inverse=True,
    )
    order = np.argsort(first)
    return np.argsort(order)[codes], [label.decode("latin-1") for label in labels[order]]


def _read_months(data: bytes, source: str, wanted: tuple[str, ...]) -> tuple[Readings, Counter]:
    """Every day of each month that a .dly file lists. Values stay small integers until they are asked for."""
    letters = _lines(data.upper(), source)
    station, ids = _texts(letters[:, :11])
    element, names = _texts(letters[:, 17:_KEY])
    year, month = _integers(letters[:, 11:15], source), _integers(letters[:, 15:17], source)
    if (wrong := (month < 1) | (month > 12) | (year < 1)).any():
        raise _damaged(source, int(wrong.argmax()) + 1)
    months = 12 * year + month - 1
    keys = station << 20 | months
    if not pd.Index(each := keys * len(names) + element).is_unique:  # repeats get readings of their own
        keys |= pd.Series(each).groupby(each).cumcount().to_numpy() << 44
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    starts = (months[first] - 12 * 1970).astype("M8[M]")[:, None]
    days = starts.astype("M8[D]") + np.arange(31)
    real = days < (starts + 1).astype("M8[D]")
    asked = [not wanted or name.casefold() in map(str.casefold, wanted) for name in names]
    lines = np.flatnonzero(np.array(asked)[element])
    lines = lines[np.lexsort((row[lines], element[lines]))]
    cells = letters[:, _KEY:].reshape(-1, 31, 8)
    values = _integers(cells[:, :, :5], source)[lines]
    dated = real[row[lines]]
    coded = (values == _MISSING) & dated
    failed = (cells[lines, :, 6] != ord(" ")) & dated & ~coded
    kept = dated & ~coded & ~failed
    *counts, sizes = (np.bincount(element[lines], m.sum(axis=1), len(names)) for m in (coded, failed, kept))
    ends = np.cumsum([0, *sizes]).astype(int)
    readings_of = (np.cumsum(real) - 1).astype(np.min_scalar_type(real.size)).reshape(real.shape)
    rows = readings_of[row[lines]][kept]
    values = values[kept]
    values = values.astype(np.int16 if np.abs(values).max(initial=0) < 1 << 15 else np.int32)
    spans = {name: slice(*ends[code : code + 2]) for code, name in enumerate(names) if asked[code]}
    removed = Counter[tuple[str, str]]()
    for kind, count in zip(COUNTS, counts, strict=True):
        removed.update({(name, kind): int(n) for name, n in zip(names, count, strict=True)})

    def given(name: str) -> tuple[np.ndarray, np.ndarray]:
        return rows[spans[name]].astype(int), values[spans[name]] / _element(name).divisor

    places = np.repeat(station[first], real.sum(axis=1)).astype(np.min_scalar_type(len(ids)))
    attrs = {name: _element(name).attrs for name in spans}
    readings = Readings(
        pd.DataFrame(index=pd.Index(ids, object)), None, places,
        days[real].astype("M8[us]"), SparseColumns(list(spans), given, len(places)), attrs, lambda _: source,
    )  # fmt: skip
    return readings, removed


FORMATS = (
    Format(
        "GHCN-Daily",
        start=rf"{_ID}\d{{6}}[A-Z][A-Z0-9]{{3}}[\s\d-]{{4}}\d",
        depth=2,
        read=_read_months,
        companions=_COMPANIONS,
    ),
    *(
        Format(
            "GHCN-Daily by year or station",
            start=start,
            columns=columns,
            headless=bool(columns),
            mend=_in_capitals,
            station=("ID",),
            time=("DATE(TIME)?",),
            quantity=("ELEMENT", "DATA_VALUE"),
            elements=_ELEMENTS,
            missing=(_MISSING,),
            flag=Flag("Q.FLAG", ".+"),
            dropped="[MQS].FLAG|OBS.TIME",
            companions=_COMPANIONS,
        )
        for start, columns in (
            ("ID DATE(TIME)? ELEMENT DATA_VALUE M.FLAG Q.FLAG", ()),
            (
                rf"{_ID} (\d{{8}}|\d{{4}}-\d\d-\d\d) [A-Z][A-Z0-9]{{3}} -?\d+(\.0)?( |$)",
                ("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"),
            ),
        )
    ),
    Format(
        "GHCN-Daily by station",
        start=naming("STATION", "DATE"),
        mark=naming(rf"{_ID}(?! \d{{4}}(-\d\d)? )"),  # the summaries of months and years look alike
        confirms=_in_tenths,
        elements=_ELEMENTS,
        missing=(_MISSING,),
        flag=Flag("{}.ATTRIBUTES", r"[^,]*,\s*[^,\s].*"),
        dropped=".*.ATTRIBUTES",
    ),
    Format(
        "the station list of GHCN-Daily",
        start=rf"{_ID} -?\d+[.,]\d{{4}} -?\d+[.,]\d{{4}} -?\d+[.,]\d ",
        headless=True,
        row=rf"(?P<station>{_ID}) (?P<lat>{NUMBER}) (?P<lon>{NUMBER}) (?P<elevation>{NUMBER})"
        r"(?:[\s,;](?P<state>[A-Z]{2})(?=[\s,;]))? ?(?P<name>.{0,30}).*",
        missing=(-999.9,),
        places={},
    ),
)
