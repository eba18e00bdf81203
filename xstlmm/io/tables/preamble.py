"""What the lines above a table say of its one station."""

import re
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import pandas as pd

from xstlmm.errors import warn
from xstlmm.io.tables import vocabulary as known
from xstlmm.io.tables.dates import is_date
from xstlmm.io.tables.header import LOGGER, separator_of, split_row
from xstlmm.io.tables.numerals import is_number, read_angle
from xstlmm.io.tables.table import SINCE, Table
from xstlmm.io.tables.vocabulary import bracketed, key

_NAMES = ("stationname", "sitename", "stationsnamn", "stationsname", "name", "station", "site")
_KEYS = {
    "station": (
        "grdcno",
        "stationsnummer",
        "klimatnummer",
        *(k for k in known.IDS if k not in (*_NAMES, "location")),
    ),
    "name": _NAMES,
    "units": (*known.UNITS, "enhet"),
    "lon": known.LONGITUDES,
    "lat": known.LATITUDES,
    "elevation": (*known.HEIGHTS, "stationelevation", "stationshohe", "altitud", "hojd"),
}
_PAIR = re.compile(r"([^:=;,|\t]+?)\s*[:=;,|\t][\s:=;,|]*([^;|\t]*[^\s;,|])")
_LABELLED = r"\b(?:{})\b\.? ?(\([^)]*\))?[\s:=;,|]*"
_ANGLE = r"([+-]?(?:\d+[°º: ] ?)?(?:\d+['′: ] ?)?\d+(?:[.,]\d+)?[°º'′″]*(?: ?[NSEW]\b)?)"
_LONGITUDE, _LATITUDE = (
    re.compile(_LABELLED.format(names) + _ANGLE, re.IGNORECASE)
    for names in ("long?|longitude?", "lat|latitude?")
)
_METRES = r"([+-]?\d+(?:[.,]\d+)?) ?(m|met(?:er|re)s|ft|feet)"
_HEIGHT = re.compile(
    _LABELLED.format("elev|elevation|altitude?") + _METRES + rf"?\b|(){_METRES} a\.?m?\.?s\.?l", re.IGNORECASE
)


@dataclass
class Preamble:
    """A station's id, name and unit, and its `places`: one, or several that each hold from a date."""

    facts: dict[str, str] = field(default_factory=dict)
    places: list[dict[str, float | str]] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table) -> "Preamble":
        """From lines such as ``Latitude: 47.4``, and from small tables with a row of names."""
        found = cls()
        lines = [line.lstrip("# \t") for line in table.preamble]
        rows = [
            _trimmed(split_row(line, separator_of(line))) if separator_of(line) != " " else []
            for line in lines
        ]
        if rows and rows[0][:1] == [LOGGER]:
            found.facts |= {"station": rows[0][1], "logger": LOGGER}
        for at, (line, row) in enumerate(zip(lines, rows, strict=True)):
            if len(row) > 2 and not any(is_number(cell) or is_date(cell) for cell in row):
                for cells in takewhile(lambda cells, row=row: len(cells) == len(row), rows[at + 1 :]):  # type: ignore[misc]
                    found._take(dict(zip(row, cells, strict=True)))
            elif (pair := _PAIR.match(line.replace('"', ""))) and not _LATITUDE.search(pair[2]):
                found._take({pair[1]: pair[2]})
        found.places = found.places or _places_in_prose("\n".join(lines).replace('"', ""))
        return found

    def _take(self, cells: dict[str, str]) -> None:
        named = {role: name for role, keys in _KEYS.items() for name in reversed(cells) if key(name) in keys}
        for role in {"station", "name", "units"} & set(named):
            self.facts.setdefault(role, cells[named[role]])
        if {"lon", "lat"} <= set(named):
            height = named.get("elevation", "")
            place = _place(
                *((bracketed(named[axis]), cells[named[axis]]) for axis in ("lon", "lat")),
                (bracketed(height), cells.get(height, "")),
            )
            since = min(filter(is_date, cells.values()), default="")
            self.places += [own | {SINCE: since} for own in place]

    @property
    def located(self) -> bool:
        """Whether it places one station, and does not list several."""
        return len(self.places) == 1 or (bool(self.places) and all(place.get(SINCE) for place in self.places))

    def listed(self, station: str, source: str) -> pd.DataFrame:
        """The station's rows in a table of sites."""
        if len(self.places) > 1 and not self.located:
            last = self.places[-1]
            warn(
                f"The lines above the table of {source} give several places. The station was put at the last, "
                f"({last['lon']:g}, {last['lat']:g}). To choose another, or to give its dates, use sites=."
            )
        named = {"name": self.facts["name"]} if "name" in self.facts else {}
        return pd.DataFrame(self.places if self.located else self.places[-1:]).assign(
            station=station, **named
        )


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]


def _places_in_prose(text: str) -> list[dict[str, float | str]]:
    lons, lats = _LONGITUDE.findall(text), _LATITUDE.findall(text)
    heights = [(f"{m[0]} {m[2] or m[5]}", m[1] or m[4]) for m in _HEIGHT.findall(text)] or [("", "")]
    if not lons or len(lons) != len(lats):
        return []
    count = max(len(lons), len(heights))  # an earlier site may have only its height and a grid reference
    padded = (items[:1] * (count - len(items)) + items for items in (lons, lats, heights))
    places = [place for parts in zip(*padded, strict=True) for place in _place(*parts)]
    return [place for at, place in enumerate(places) if str(place) not in map(str, places[at + 1 :])]


def _place(*cells: tuple[str, str]) -> list[dict[str, float | str]]:
    """The place, if it is one, at a longitude, latitude and height that each come with a note of their unit."""
    (_, lon), (_, lat), (unit, height) = cells
    x, y = (
        read_angle(text) * (-1 if re.search(r"\b(w|west|s|south)\b", note.lower()) and text[:1] != "-" else 1)
        for (note, _), text in zip(cells, (lon, lat), strict=False)
    )
    if not (abs(x) <= 360 and abs(y) <= 90):
        return []
    level = float(height.replace(",", ".")) if re.fullmatch(r"[+-]?\d+([.,]\d+)?", height) else np.nan
    metres = level * (0.3048 if re.search(r"\b(ft|feet)\b", unit.lower()) else 1)
    place: dict[str, float | str] = {"lon": x, "lat": y}
    return [place | ({"elevation": metres} if level > -880 else {})]
