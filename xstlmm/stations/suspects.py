"""Likely mistakes in data that are about to be fitted: stray or copied stations, staggered stamps and directions."""

import re

import numpy as np
from scipy.spatial import KDTree

from xstlmm.errors import warn
from xstlmm.stations.clock import show_time
from xstlmm.stations.panel import Panel
from xstlmm.stations.recognition.rules import plain
from xstlmm.stations.units import RADIANS
from xstlmm.wording import counted, listed

_STRAY = 10
"""A station is stray at this many times the distance from the middle within which three quarters lie."""
_STRAY_KM = 500
_NEAR = 0.05
"""The share of the stations' mean spacing within which a copied record would pass for a lack of noise."""
_DIRECTION = re.compile(
    r"(^|_)(direction|dir|wdir|wd|winddir|winddirection|wdf\d|drct|mwd|azimuth|bearing|heading)(_|\d|$)"
)


def check_panel(panel: Panel) -> None:
    """Warn of all these."""
    _check_positions(panel)
    _check_copies(panel)
    _check_stamps(panel)
    _check_direction(panel)


def check_nondetects(panel: Panel) -> None:
    """Warn of a response that was read with non-detects, for a fit that censors nothing."""
    if isinstance(limits := panel.attrs.get("detection_limit"), str) and limits.endswith("_detection_limit"):
        warn(
            f"{panel.response!r} was read with non-detects, which this fit takes as measured at their limits. To "
            f"censor them, pass detection_limit={limits!r}."
        )


def at_null_island(x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Which of the places x, y are at (0, 0), outside the network of the stations at lon and lat."""
    there = (x == 0) & (y == 0)
    others = np.column_stack([(lon + 180) % 360 - 180, lat])
    others = others[np.abs(others).sum(axis=1) > 0]
    if not there.any() or len(others) < 2:
        return there & False
    tree = KDTree(others)
    return there & (tree.query([0, 0])[0] > max(2, 3 * np.median(tree.query(others, 2)[0][:, 1])))


def _check_positions(panel: Panel) -> None:
    network = panel.network
    fitted = panel.used.any(axis=0)
    layout = network.layout
    points = network.points[fitted]
    x = network.x[fitted]
    y = network.y[fitted]
    if len(layout.place_dims) > 1:
        return
    away = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    usual = np.sort(away)[3 * (len(away) - 1) // 4]
    stray = (away > max(_STRAY * usual, _STRAY_KM * (network.space_unit == "km"))) & (
        len(away) > 4 and usual > 0
    )
    if layout.geographic:
        stray |= at_null_island(x, y, x, y)
    if stray.any():
        worst = np.where(stray, away, -1).argmax()
        warn(
            f"{counted(stray.sum(), 'station(s) (lies|lie)')} far from the rest, such as "
            f"{str(network.ids[fitted][worst])!r} at "
            f"({x[worst]:.7g}, {y[worst]:.7g}), {away[worst]:,.0f} {network.space_unit} from their middle. Check "
            f"{layout.x!r} and {layout.y!r} for a lost sign, a swap or a mark of an unknown position, and correct "
            "them or leave those stations out."
        )


def _check_copies(panel: Panel) -> None:
    """Warn of close stations that have one record between them."""
    network = panel.network
    fitted = np.flatnonzero(panel.used.any(axis=0))
    if len(network.layout.place_dims) > 1:
        return
    points = network.points[fitted]
    reach = _NEAR * np.linalg.norm(np.ptp(points, axis=0)) / np.sqrt(len(points))
    distance, nearest = KDTree(points).query(points, 4, distance_upper_bound=reach + 1e-9)
    own, rank = np.nonzero(np.isfinite(distance) & (nearest != np.arange(len(points))[:, None]))
    if not own.size:
        return
    pairs = np.unique(np.sort(fitted[np.column_stack([own, nearest[own, rank]])]), axis=0)
    stations, columns = np.unique(pairs.ravel(), return_inverse=True)
    records = np.where(panel.used[:, stations], panel.readings.at(stations), np.nan).T
    copies = pairs[[_same_record(records[a], records[b]) for a, b in columns.reshape(-1, 2)]]
    if len(copies):
        first, second = copies[0]
        counts = panel.used.sum(axis=0)
        shorter = np.unique([min(b, a, key=lambda station: counts[station]) for a, b in copies])
        warn(
            f"{counted(len(copies), 'pair(s) of close stations (has|have)')} identical values of "
            f"{panel.response!r}, such as {str(network.ids[first])!r} and {str(network.ids[second])!r}, "
            f"{np.linalg.norm(network.points[first] - network.points[second]):.2g} {network.space_unit} apart. A copy "
            "of a record passes for a measurement without noise, which makes the nugget and the intervals too "
            f"small. Leave out one of each pair: {listed(network.ids[shorter].tolist(), 20)}.",
            topic=f"copies of {panel.response}",
        )


def _same_record(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two series agree at nearly all their shared times, up to rounding. Dry days agree anyway."""
    shared = ~np.isnan(first + second) & ((first != 0) | (second != 0))
    first, second = first[shared], second[shared]
    if len(np.unique(first)) < 5:
        return False
    slack = 1e-6 * np.abs(first)
    agrees = np.abs(first - second) <= slack
    for fine, coarse in ((first, second), (second, first)):
        for decimals in (1, 2, 3):
            if 0.1**decimals < 0.2 * fine.std():
                agrees |= np.abs(fine.round(decimals) - coarse) <= slack
    return bool(agrees.mean() >= 0.9)


def _check_stamps(panel: Panel) -> None:
    """Warn if many neighbouring times are far closer than any station's own step, and share no station."""
    rows = np.flatnonzero(panel.used.any(axis=1))
    used, times = panel.used[rows], panel.network.times[rows]
    apart = ~(used[1:] & used[:-1]).any(axis=1)
    if not apart.size or apart.mean() < 0.05:
        return
    own = np.diff(times[used[:, used.sum(axis=0).argmax()]])
    close = apart & (np.diff(times) < 0.2 * (own.min() if own.size else 0))
    if own.size > 2 and close.sum() >= max(0.05 * len(times), 3):
        first, second = map(show_time, panel.network.time_labels[rows[close.argmax() :][:2]])
        warn(
            f"The stations of {panel.response!r} report at staggered times, such as {first} and {second}, so "
            f"{close.sum():,} steps are split, with gaps that are none. If these are the same times, round them: "
            "open_stations(..., freq=), or ds.groupby(ds.time.dt.round(...)).mean()."
        )


def _check_direction(panel: Panel) -> None:
    """Warn of angles on both sides of the seam of their circle. Within one arc, they are numbers like any other."""
    unit = plain(panel.attrs.get("units", ""))
    names = (panel.response, *(panel.attrs.get(key, "") for key in ("standard_name", "long_name")))
    named = any(_DIRECTION.search(plain(name)) for name in names)
    angle = unit in (
        *RADIANS,
        "degree",
        "degrees",
        "deg",
        "degree_true",
        "degrees_true",
        "degt",
        "arc_degree",
    )
    angle |= panel.attrs.get("units") == "°" or (named and (unit in ("", "1") or "deg" in unit))
    if not angle:
        return
    values = panel.readings.extremes if panel.readings.lazy else panel.y[panel.used]
    tens = any(re.search(r"(^|_)(10_?s?|tens)(_of)?_deg", plain(text)) for text in (unit, panel.response))
    turn = 2 * np.pi if unit in RADIANS else 36 if tens else 360
    if 0.75 * turn < np.ptp(values) <= 1.001 * turn:
        warn(
            f"{panel.response!r} looks like a direction, with values from {values.min():.4g} to {values.max():.4g}. "
            "It is fitted as a plain number, so values on either side of north average to south. Fit its sine and "
            "cosine, or the components of the vector, and take np.arctan2 of their predictions."
        )
