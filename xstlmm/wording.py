"""The pieces that messages share: counts, lists, names that may have been meant, and signs that a console lacks."""

import difflib
import re
import sys
from collections.abc import Iterable, Sequence
from typing import SupportsFloat

_FORMS = re.compile(r"\((?:(e?s)|([\w' ]+)\|([\w' ]+))\)")


def agreeing(count: SupportsFloat, text: str) -> str:
    """Text in the singular or the plural. It marks an ending as ``(s)``, and whole words as ``(one|several)``.

    >>> agreeing(1, "(It is|They are) left out"), agreeing(2, "class(es)")
    ('It is left out', 'classes')
    """
    return _FORMS.sub(lambda form: form[2] or "" if count == 1 else form[1] or form[3], text)


def counted(count: SupportsFloat, text: str) -> str:
    """A count, and text that is `agreeing` with it.

    >>> counted(1, "station(s) (lies|lie) far off"), counted(1200, "station(s) (lies|lie) far off")
    ('1 station lies far off', '1,200 stations lie far off')
    """
    return f"{float(count):,.0f} {agreeing(count, text)}"


def listed(names: Sequence[object], most: int) -> str:
    """The first names in quotes, and dots for any others."""
    return ", ".join(map(repr, names[:most])) + (", ..." if len(names) > most else "")


def did_you_mean(name: object, names: Iterable[object], most: int = 1) -> str:
    """A question with the nearest names, in any letter case; empty if none is near."""
    lower = {str(known).lower(): str(known) for known in names}
    near = difflib.get_close_matches(str(name).lower(), lower, most)
    return f"Did you mean {' or '.join(repr(lower[known]) for known in near)}?" if near else ""


def near_names(name: object, names: Iterable[object]) -> str:
    """A sentence with the names that may have been meant, or else with those that there are."""
    known = list(map(str, names))
    return did_you_mean(name, known, 3) or f"There are: {', '.join(known[:20]) or 'none'}."


def printable(text: str) -> str:
    """Text that the console can encode: ``x`` for ``×`` if need be, and escapes for any other sign that it lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "×".encode(encoding, "ignore"):
        text = text.replace("×", "x")
    return text.encode(encoding, "backslashreplace").decode(encoding)
