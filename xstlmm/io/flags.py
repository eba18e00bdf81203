"""Flags beside measurements, in a table or NetCDF file of no known archive."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from xstlmm.errors import warn
from xstlmm.io.tables.vocabulary import FLAG_WORDS, VALUES, is_flag, key, words
from xstlmm.stations.checks import is_customary_fill
from xstlmm.stations.recognition.rules import plain
from xstlmm.wording import counted

MOST_LEVELS = 30
"""A column with more distinct values is no flag."""
_FAILED = re.compile(
    r"invalid|not_valid|bad(_data|_value)?|fail(ed|ure)?|reject(ed)?|erroneous|missing(_\w+)?"
)
_GENERAL = {"data", "value", "result", "code", "control", "is", "measurement"}


def flags_of(columns: Sequence[str], measured: Collection[str]) -> dict[str, list[str]]:
    """The columns that flag each measurement: by its name, as ``v_qc`` does, or without naming any.

    One flag without a name stands for the column of values, or else for the row. Of several, each stands for
    the measurement before it.
    """
    found: dict[str, list[str]] = {}
    named: dict[str, list[str]] = {}
    bare = {}
    for name in columns:
        if is_flag(name):
            stem = [word for word in words(re.sub(r"(?<=[a-z])_\d+$", "", name)) if word not in FLAG_WORDS]
            if set(stem) <= _GENERAL:
                bare[name] = next(reversed(found), "")
            else:
                named.setdefault("".join(stem), []).append(name)
        elif name in measured:
            found[name] = []
    row = [name for name in found if key(name) in VALUES][:1] or list(found)
    several = len(set(bare.values())) > 1
    for flag, before in bare.items():
        for name in filter(None, [before] if several else row):
            found[name].append(flag)
    return {name: own + named.get(key(name), []) for name, own in found.items()}


def without_failed(
    name: str, values: np.ndarray, flag: str, codes: np.ndarray, labels: list[str]
) -> np.ndarray:
    """Measurements with NaN where a flag, given as codes into its labels, says that they are none."""
    given = ~np.isnan(values)
    failed = np.array([_says_failed(flag, label, labels) for label in labels])[codes] & given
    usual = np.bincount(codes[given & ~failed], minlength=len(labels)).argmax()
    sound = values[given & (codes == usual)]
    for code in range(len(labels)):
        if code != usual and _are_codes(values[rows := given & (codes == code)], sound):
            failed |= rows
    if not failed.any():
        return values
    first = int(failed.argmax())
    warn(
        f"{counted(failed.sum(), 'value(s)')} of {name!r} that {flag!r} marks as not valid, such as "
        f"{values[first]:g} with the flag {labels[codes[first]]!r}, became NaN. To keep them, pass missing=[]."
    )
    return np.where(failed, np.nan, values)


def _says_failed(flag: str, label: str, labels: list[str]) -> bool:
    if not {"valid", "validity"} & set(words(flag)):
        return bool(_FAILED.fullmatch(plain(label)))
    if label == "0":  # where all are 0, that is the code of a sound value
        return any(other.isdecimal() and other != "0" for other in labels)
    return bool(re.fullmatch(r"-\d+|f|false|n|no", label.lower()) or _FAILED.fullmatch(plain(label)))


def _are_codes(values: np.ndarray, sound: np.ndarray) -> bool:
    """Whether the values under one flag are a few codes, far from those under the usual flag."""
    distinct = np.unique(values)
    if not (sound.size and 0 < distinct.size <= 10):
        return False
    room = 3 * np.ptp(sound)
    coded = [is_customary_fill(value) or (value <= -90 and value % 1 == 0) for value in distinct]
    return bool((coded & ((distinct < sound.min() - room) | (distinct > sound.max() + room))).all())
