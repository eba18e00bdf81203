"""Time zones as tables write them, and the instants that clock readings in them stand for."""

import re
import zoneinfo
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from xstlmm.errors import warn

# Hours east of Greenwich.
_HOURS = {
    "Z": 0,
    "UT": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "WAT": 1,
    "CAT": 2,
    "SAST": 2,
    "EAT": 3,
    "PKT": 5,
    "WIB": 7,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "NST": -3.5,
    "NDT": -2.5,
    "BRT": -3,
    "ADT": -3,
    "MDT": -6,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "HDT": -9,
    "HAST": -10,
    "HADT": -9,
    "CHST": 10,
    "ART": -3,
    "CLT": -4,
    "CLST": -3,
    "COT": -5,
    "PET": -5,
    "ICT": 7,
    "MYT": 8,
    "PHT": 8,
    "WITA": 8,
    "WIT": 9,
    "NPT": 5.75,
    "TRT": 3,
}
# Names that several zones share: the hours of each, and a longitude at which it is used.
_SHARED: dict[str, dict[float, float]] = {
    "AST": {-4: -63, 3: 45},
    "BST": {1: -2, 6: 90},
    "CDT": {-5: -92, 9: 110, 10.5: 135},
    "CST": {-6: -92, 8: 110, 9.5: 135},
    "EDT": {-4: -78, 11: 148},
    "EST": {-5: -78, 10: 148},
    "GST": {4: 55, 10: 145, -2: -37},
    "IST": {5.5: 80, 2: 35, 1: -8},
    "MST": {-7: -110, 8: 105},
    "PST": {-8: -120, 8: 122, 5: 70},
    "SST": {-11: -170, 8: 104},
}
_FAR = 60
"""Degrees of longitude beyond which a zone is not that of a place."""


class Stamps(NamedTuple):
    """Times as a clock showed them, and the zone of each as text; None if there is no zone but UTC."""

    time: np.ndarray
    zone: pd.Categorical | None = None


def zone_seconds(text: str) -> float:
    """The offset from UTC of a zone such as "EST" or "+05:30"; NaN if it is unknown."""
    if re.fullmatch(r"[+-]?(\d|1[0-4])([.,](0+|50*|75))?", text):
        return 3600 * float(text.replace(",", "."))
    match = re.fullmatch(r"([A-Z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?", text.upper())
    if not match or (match[1] and match[1] not in _HOURS and match[1] not in _SHARED):
        return np.nan
    if match[2]:
        return int(f"{match[2]}1") * (int(match[3]) * 3600 + int(match[4] or 0) * 60)
    return 3600 * (next(iter(_SHARED[match[1]])) if match[1] in _SHARED else _HOURS.get(match[1], 0))


@cache
def _regions() -> dict[str, str]:
    """The names in the time zone database, such as Europe/Rome, by their capitals."""
    return {name.upper(): name for name in zoneinfo.available_timezones() if "/" in name}


def is_zone(text: str) -> bool:
    """Whether a text is an offset, a known abbreviation or a region."""
    return text.upper() in _regions() if "/" in text else not np.isnan(zone_seconds(text))


def as_zones(codes: np.ndarray, labels: list[str]) -> pd.Categorical | None:
    """The zones of rows, from codes into their names."""
    if all(zone_seconds(label) == 0 for label in set(labels)):
        return None
    merged, distinct = pd.factorize(np.array([label.upper() for label in labels], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object))


def offsets(
    zone: pd.Categorical, time: np.ndarray, station: np.ndarray, longitudes: np.ndarray
) -> np.ndarray:
    """The offset from UTC of each reading. Its station's longitude, which may be NaN, settles a name such as CST."""
    fixed = [
        _nearest(name, longitudes[station[zone.codes == code]]) if name in _SHARED else zone_seconds(name)
        for code, name in enumerate(zone.categories)
    ]
    shift = np.nan_to_num(fixed).astype(int).astype("m8[s]")[zone.codes]
    for code in np.flatnonzero(np.isnan(fixed)):
        rows = zone.codes == code
        shift[rows] = _by_rules(_regions()[zone.categories[code]], time[rows], station[rows])
    return shift


def _by_rules(region: str, time: np.ndarray, station: np.ndarray) -> np.ndarray:
    """The offsets in a region. A station's earlier rows of an hour that comes twice are in summer time."""
    local = pd.DatetimeIndex(time)
    same = pd.Series(station).groupby([station, time])
    summer = (2 * same.cumcount() < same.transform("size")).to_numpy()
    shift = local - local.tz_localize(region, summer, "NaT").tz_convert(None)
    if (skipped := shift.isna()).any():
        warn(
            f"The clocks of {region} skipped {local[skipped][0]}, so the times may not follow them. They were "
            "converted all the same. If they are in UTC or in standard time, name only their own column in time=."
        )
    return shift.fillna(shift.min() if not skipped.all() else pd.Timedelta(0)).to_numpy()


def _nearest(name: str, longitudes: np.ndarray) -> float:
    known = pd.unique(longitudes[~np.isnan(longitudes)])
    apart = {
        hours: np.median(np.abs((known - used + 180) % 360 - 180)) if known.size else np.inf
        for hours, used in _SHARED[name].items()
    }
    hours = min(apart, key=lambda hours: apart[hours])
    if longitudes.size and apart[hours] > _FAR:
        warn(
            f"The time zone {name} may be {' or '.join(f'UTC{other:+g}' for other in apart)}, and no position "
            f"tells which. It was taken as UTC{hours:+g}. If that is wrong, write the offset, as in +08:00."
        )
    return 3600 * hours
