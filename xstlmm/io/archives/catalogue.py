"""Every declared format, and which of them a file is in."""

import re

from xstlmm.io.archives import dwd, ecad, eea, ghcn, gios, inmet, isd, knmi, midas, ndbc, openaq, usgs
from xstlmm.io.archives.cutting import HEAD, plainly
from xstlmm.io.archives.format import Format, line_pattern

FORMATS = tuple(
    form
    for producer in (ghcn, isd, ndbc, usgs, dwd, ecad, knmi, midas, inmet, eea, openaq, gios)
    for form in producer.FORMATS
)
_NAMES = re.compile(r"^(?:[^,;|\t\n]++[,;|\t]++){3}|^ *+(?:\S++ ++){7}", re.MULTILINE)
"""A line with more cells than a title has."""


def recognise(text: bytes) -> Format | None:
    """The format that clean text is in, judged by its first lines."""
    heads: dict[int, str] = {}
    for form in FORMATS:
        if form.depth not in heads:
            lines = text[: min(HEAD, 5000 * (form.depth + 2))].split(b"\n", form.depth + 1)[: form.depth + 1]
            heads[form.depth] = plainly(b"\n".join(lines)).decode()
        head = heads[form.depth]
        start = line_pattern(form.mark).search(head) and line_pattern(form.start).search(head)
        if not start or (form.headless and _NAMES.search(head[: start.start()])):
            continue
        if not form.confirms or form.confirms(plainly(text[:HEAD]).decode(errors="ignore")[start.start() :]):
            return form
    return None
