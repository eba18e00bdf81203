"""Every declared format, and which of them a file is in."""

from xstlmm.io.archives import dwd, ecad, eea, ghcn, gios, inmet, isd, knmi, midas, ndbc, openaq, usgs
from xstlmm.io.archives.cutting import HEAD
from xstlmm.io.archives.format import Format, line_pattern

FORMATS = tuple(
    form
    for producer in (ghcn, isd, ndbc, usgs, dwd, ecad, knmi, midas, inmet, eea, openaq, gios)
    for form in producer.FORMATS
)


def recognise(text: bytes) -> Format | None:
    """The format that clean text is in, judged by its first lines."""
    heads: dict[int, str] = {}
    for form in FORMATS:
        if form.depth not in heads:
            lines = text[: min(HEAD, 5000 * (form.depth + 2))].split(b"\n", form.depth + 1)[: form.depth + 1]
            heads[form.depth] = b"\n".join(lines).decode(errors="ignore")
        if all(line_pattern(pattern).search(heads[form.depth]) for pattern in (form.start, form.mark)):
            return form
    return None
