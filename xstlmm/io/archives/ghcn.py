"""NOAA's Global Historical Climatology Network, daily; after its readme.txt and readme-by_year.txt."""

from collections import Counter

import numpy as np
import pandas as pd

from xstlmm.errors import FileError
from xstlmm.io.archives.format import DIRECTION, NUMBER, Element, Flag, Format, lookup, naming
from xstlmm.io.readings import Columns, Readings
from xstlmm.io.tables.delimited import cut_short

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
_MISSING, _ID = -9999, "[A-Z]{2}[0-9A-Z][0-9A-Z_-]{8}"
_COMPANIONS = r"ghcnd-(countries|states|inventory|version)\.txt|status.*\.txt|mingle-list\.txt"
# A line of a .dly file: id, year, month and element, then for each of 31 days a value and three flags.
_KEY, _LINE = 21, 269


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
    return np.frombuffer(b"".join(line.ljust(_LINE) for line in lines.values()), np.uint8).reshape(-1, _LINE)


def _damaged(source: str, line: int) -> FileError:
    return FileError(f"Line {line:,} of {source} is not laid out as in GHCN-Daily. Download the file again.")


def _integers(letters: np.ndarray, source: str) -> np.ndarray:
    """The numbers that the last axis spells. The first axis runs over lines."""
    numbers, negative = np.zeros(letters.shape[:-1], np.int32), np.zeros(letters.shape[:-1], bool)
    for place in np.ascontiguousarray(np.moveaxis(letters, -1, 0)):
        digit = place - np.uint8(ord("0"))
        minus, known = place == ord("-"), digit < 10
        if (wrong := ~(known | minus | (place == ord(" ")))).any():
            raise _damaged(source, int(np.nonzero(wrong)[0][0]) + 1)
        numbers, negative = 10 * numbers + digit * known, negative | minus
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
    letters = _lines(data, source)
    (station, ids), (element, names) = _texts(letters[:, :11]), _texts(letters[:, 17:_KEY])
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
    cells, stored, removed = letters[:, _KEY:].reshape(-1, 31, 8), {}, Counter[tuple[str, str]]()
    for code, name in enumerate(names):
        if not wanted or name.casefold() in map(str.casefold, wanted):
            lines = element == code
            values, dated = _integers(cells[lines, :, :5], source), real[row[lines]]
            failed = (cells[lines, :, 6] != ord(" ")) & (values != _MISSING)
            removed[name, "removed_missing"] = int(((values == _MISSING) & dated).sum())
            removed[name, "removed_failed"] = int((failed & dated).sum())
            grid = np.full(real.shape, _MISSING, np.int16 if np.abs(values).max() < 1 << 15 else np.int32)
            grid[row[lines]] = np.where(failed, _MISSING, values)
            stored[name] = grid[real]
    elements = {name: lookup(_ELEMENTS, name) or Element() for name in stored}

    def column(name: str) -> np.ndarray:
        return np.where(stored[name] == _MISSING, np.nan, stored[name]) / elements[name].divisor

    places = np.repeat(station[first], real.sum(axis=1)).astype(np.min_scalar_type(len(ids)))
    attrs = {name: element.attrs for name, element in elements.items()}
    readings = Readings(
        pd.DataFrame(index=pd.Index(ids, object)), None, places,
        days[real].astype("M8[us]"), Columns(list(stored), column), attrs, lambda _: source,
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
    # Only the padding of its numbers tells this, in tenths, from an export of Climate Data Online in whole units.
    Format(
        "GHCN-Daily by station",
        start=naming("STATION", "DATE", "[A-Z0-9]{4}.ATTRIBUTES"),
        mark=naming(_ID) + r'.*[,;\t"](?=[\x20\d-]{5}(?:[",;\t]|$))\x20+-?\d',
        elements=_ELEMENTS,
        missing=(_MISSING,),
        flag=Flag("{}.ATTRIBUTES", "[^,]*,[^,]+,.*"),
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
